"""Every output names the law of a random lead time, in the words of ``qrgap solve``."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qrgap
from qrgap.plots.canvas import image
from support import paper_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXPONENTIAL = "at most one order in transit, and a lead time is exponential."
ERLANG = "and a lead time is Erlang with 2 stages. The optimal policy knows the stage"
KEYS = {"capacity": 3, "lost_sale_cost": 9}


def words(text):
    """Return a file's text on one line, without the markup of SVG and the comments of .drn."""
    return " ".join(re.sub(r"<[^>]*>|// ", " ", text).split())


def text_of(name):
    if name.endswith(".xlsx"):
        return pd.read_excel(name, engine="openpyxl").to_csv()
    if name.endswith(".npz"):
        return str(np.load(name)["notes"])
    text = Path(name).read_text("utf-8")
    return text if name.endswith((".gexf", ".graphml")) else words(text)


@pytest.mark.parametrize(
    ("changes", "sentence"),
    [
        ({"primary_lead_time": 0.2}, EXPONENTIAL),
        ({"secondary_lead_time": 0.2, "lead_time_stages": 2}, ERLANG),
    ],
)
def test_a_sweep_names_it_before_and_after_it_is_saved(cli, changes, sentence):
    flags = *cli.flags(**KEYS, **changes), "--no-best-qr", "--policy=1,2,1"
    assert sentence in words(cli.text("solve", *flags))
    assert sentence in cli("sweep", *flags, "--vary=mu=1,2", "--output=a.csv", "--plot=a.svg").err
    cli.text("sweep", *flags, "--vary=mu=1,2", "--output=a.tex")
    cli.text("show", "a.csv", "--output=b.xlsx")
    cli.text("show", "b.xlsx", "--output=b.tex", "--plot=b.svg")
    for name in ("c.csv", "c.tex"):
        cli.text("summarize", "a.csv", f"--output={name}")
    # Earlier releases wrote no such column, and pandas keeps no attrs.
    older = pd.read_csv("a.csv").drop(columns="model_assumptions")
    older.to_csv("older.csv", index=False)
    cli.text("show", "older.csv", "--output=d.tex")
    Path("d.svg").write_bytes(image(qrgap.plot_sweep(older, "mu"), ".svg"))
    names = [path.name for path in Path().glob("?.*")]
    assert len(names) == 10
    assert [name for name in names if sentence not in text_of(name)] == []


@pytest.mark.parametrize(
    ("vary", "law"),
    [
        ({"lead_time_stages": [1, 2]}, "exponential or Erlang with 2 stages, depending on the row"),
        ({"lead_time_stages": [2, 3]}, "Erlang with 2 to 3 stages, depending on the row"),
        ({"primary_lead_time": [0, 0.1]}, "exponential"),
        ({"primary_lead_time": [0]}, None),
    ],
)
def test_each_row_has_its_own_law_and_the_note_has_all(folder, vary, law):
    model = paper_model(**KEYS, primary_lead_time=0.2)
    found = qrgap.sweep(model, vary, best_qr=False, output="a.csv")
    caveat = found.attrs.get("caveat")
    assert caveat == qrgap.load_sweep("a.csv").attrs.get("caveat")
    assert caveat is None if law is None else f"a lead time is {law}." in caveat
    ((key, values),) = vary.items()
    for value, cell in zip(values, found["model_assumptions"].fillna(""), strict=True):
        solved = qrgap.result_dict(qrgap.compare(model.replace(**{key: value}), best_qr=False))
        assert cell == " ".join(solved["optimal"]["notes"])


def test_a_sweep_with_nothing_to_assume_has_no_such_column():
    found = qrgap.sweep(paper_model(), {"mu": [1, 2]})
    assert "model_assumptions" not in (*found, *qrgap.summarize(found))


def test_graphs_exports_and_the_verifier_name_it(cli):
    flags = cli.flags(**KEYS, primary_lead_time=0.2)
    outputs = {"graph": ["g.svg", "g.gexf", "g.graphml", "g.json"], "export": ["e.npz", "e.drn"]}
    for command, names in outputs.items():
        for name in names:
            assert EXPONENTIAL in cli(command, *flags, f"--output={name}").err
            assert EXPONENTIAL in text_of(name), name
    assert EXPONENTIAL in cli("export", *flags, "--output=e.csv").err
    for stages, law in ((1, "exponential"), (2, "Erlang with 2 stages")):
        model = paper_model(**KEYS, primary_lead_time=0.2, lead_time_stages=stages)
        qrgap.save_certificate(qrgap.solve(model), "proof.json")
        assert f"That time is {law}" in qrgap.verify("proof.json")

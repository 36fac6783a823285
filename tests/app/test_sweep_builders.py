"""A builder's parameters in a sweep: how they are given, shown and refused."""

import csv
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qrgap
from qrgap.io.formats.scripts import Builder
from qrgap.sweeps.assumptions import stated_caveat
from qrgap.sweeps.grids import parameter_grid
from qrgap.sweeps.identity import identity
from support import paper_model

pytestmark = pytest.mark.filterwarnings("ignore:The optimum and the gaps hold")

SHELF = """
import qrgap
def shelf(K=4, h=1, top=19):
    print("chatter")
    return qrgap.System(
        variables={"stock": range(top + 1)},
        events=[qrgap.Event("demand", rate=8, to=lambda s: {"stock": s.stock - 1})],
        actions=[qrgap.Action("order", step={"stock": 1}, fixed_cost=K)],
        cost_rate=lambda s: h * s.stock,
        rests=lambda s: s.stock >= 1,
    )
def ten(_):
    return qrgap.FunctionPolicy(lambda s: {"order": 10 * (s.stock == 0)})
"""
exec(SHELF, DEFINED := {})
shelf = DEFINED["shelf"]


def shelf_cost(K=4, h=1, top=19):
    """Orders of Q arrive at once and the shelf is never empty."""
    return min(h * (q + 1) / 2 + 8 * K / q for q in range(1, top + 1))


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])


def test_one_event_of_a_model_is_changed_swept_and_set_in_latex(cli, write, examples):
    write(
        "restart.py",
        f"""
import qrgap
def restart(mu=1, fee=0, top=40):
    model = qrgap.load_model({str(examples / "lost-sales.toml")!r}).replace(disruption_rate=mu)
    system = model.to_system(max_stock=top)
    events = [e.replace(cost=fee) if e.name == "recovery" else e for e in system.events]
    return system.replace(events=events)
""",
    )
    vary = "--vary=mu=1,4", "--vary=fee=0,5"
    run = cli("sweep", "restart.py", *vary, "--output=t.tex", "--jobs=1")
    assert run.status == 0 and "cannot tell whether the builder has changed" in run.err
    text = Path("t.tex").read_text()
    rows = re.findall(r"^(\d) & (\d) & ([\d.]+) \\\\", text, re.MULTILINE)
    model, expected = qrgap.load_model(examples / "lost-sales.toml"), []
    for mu in (1, 4):
        unchanged = qrgap.solve(model.replace(disruption_rate=mu, capacity=40)).cost
        # No policy changes how often the supplier recovers: once in 1/mu + 1/12.
        expected += [(mu, fee, unchanged + fee / (1 / mu + 1 / 12)) for fee in (0, 5)]
    assert rows == [(str(mu), str(fee), f"{cost:.2f}") for mu, fee, cost in expected]
    assert "top~=~40" in text and "within these ranges: stock 0 to 40" in text


def test_the_command_prints_only_rows_with_a_policys_gap(cli, write):
    arguments = "--set=h=2", "--vary=k=4:14:5", "--policy=shelf.py:ten", "--plot=p.svg"
    run = cli("sweep", write("shelf.py", SHELF), *arguments)
    rows = list(csv.DictReader(io.StringIO(run.out)))
    assert [(row["K"], row["h"], row["top"]) for row in rows] == [
        (K, "2", "19") for K in ("4", "9", "14")
    ]
    gaps = [(11 + 0.8 * K) / shelf_cost(K, 2) - 1 for K in (4, 9, 14)]
    assert [float(row["ten_gap"]) for row in rows] == pytest.approx(gaps, abs=1e-8)
    assert "chatter" in run.err and "Gap of ten" in Path("p.svg").read_text("utf-8")


def test_rows_that_differ_in_their_ranges_show_them_whatever_columns_are_chosen(folder):
    with pytest.warns(UserWarning, match="In some rows the optimal policy reaches the end"):
        rows = qrgap.sweep(shelf, {"top": [5, 19]}, output="t.tex", columns="top,optimal_cost")
    assert rows.optimal_cost.tolist() == pytest.approx([shelf_cost(top=5), shelf_cost()])
    assert rows.proved_within.tolist() == ["stock 0 to 5", "stock 0 to 19"]
    assert rows.range_ends_reached.tolist() == ["stock = 5", None]
    assert re.search(r"5 & 9\.400 & stock 0 to 5 & stock = 5", Path("t.tex").read_text())


def test_a_table_gives_parameters_and_its_results_are_never_taken_for_models(cli, write):
    write("shelf.py", SHELF)
    write("t.csv", "drug;k;TOP;price\na;4,5;;7\nb;9;6;8\nc;dear;6;9\n")
    run = cli("sweep", "t.csv", "--base=shelf.py", "--vary=h=1,2", "--output=a.csv")
    assert run.status == 2 and 'no parameters of shelf, so no result uses them: "price"' in run.err
    costs = [shelf_cost(K, h, top) for K, top in ((4.5, 19), (9, 6)) for h in (1, 2)]
    rows = qrgap.load_sweep("a.csv")
    assert (rows.top[0], rows.optimal_cost[:4].tolist()) == (19, pytest.approx(costs))
    assert 'K is "dear"' in rows.error[4]
    assert "give the builder with --base" in cli.refusal("sweep", "a.csv")
    cli("sweep", "a.csv", "--base=shelf.py", "--output=b.csv")
    assert Path("b.csv").read_text() == Path("a.csv").read_text()
    frame = pd.DataFrame({"top": [6, None]})  # pandas makes 6.0 of the 6.
    with pytest.warns(UserWarning, match="reaches the end"):
        assert qrgap.sweep(frame, base=shelf).optimal_cost.tolist() == pytest.approx(
            [shelf_cost(top=6), shelf_cost()]
        )


def test_a_row_that_cannot_be_built_fails_alone_and_the_others_choose_the_columns():
    def hospital(lost=None):
        return paper_model(lost_sale_cost=lost)

    with pytest.warns(UserWarning, match="Row 1, lost = -1: hospital fails in line"):
        rows = qrgap.sweep(hospital, {"lost": [-1, None, 0.5]}, best_qr=False)
    assert rows.lost.tolist() == [-1, "none", 0.5]
    # Losing all of the demand of 2 costs 1, which is less than holding any stock.
    assert rows.optimal_fill_rate[1:].tolist() == [1, 0] and rows.optimal_cost[2] == pytest.approx(
        1
    )


def test_any_value_reaches_the_builder_and_gets_a_cell_of_its_own():
    seen = []

    def build(value=None, scale=np.float64(2)):  # noqa: B008
        seen.append(value)
        return shelf()

    values = ["10", {1: 0.5}, stats.poisson(3), lambda: 1, lambda: 2, object()]
    rows = qrgap.sweep(build, {"value": values}, jobs=1)
    assert seen[: len(values)] == values
    cells = ["10", "{1: 0.5}", "poisson(3)", "function 4", "function 5", "object"]
    assert rows.value.tolist() == cells


@pytest.mark.parametrize(
    ("default", "text", "values"),
    [
        ("1", "1:2,none", [1, 2, None]),
        ("True", "yes,false", [True, False]),
        ("'a'", "007, first in", ["007", "first in"]),
        ("(1, 2)", "[1,2],[3]", [[1, 2], [3]]),
        ("None", "{1:1},{1:0.5,2:0.5}", [{1: 1}, {1: 0.5, 2: 0.5}]),
    ],
)
def test_varied_text_is_read_as_the_default_is(default, text, values):
    builder = Builder(eval(f"lambda x={default}: x"))
    assert parameter_grid([("x", text)], 1, builder) == {"x": values}


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        (SHELF, "shelf.py --vary=tops=1,2", 'no parameter "tops". Did you mean "top"'),
        (SHELF, "shelf.py --vary=K=1,2 --set=K=3", "both --set and --vary"),
        (SHELF, "shelf.py --vary=K=1,x", 'K is "x"'),
        (SHELF, "shelf.py --vary=K=-1,-2", "No row can be built. Row 1, K = -1: shelf fails"),
        (SHELF, "shelf.py --policy=heuristic", "need the keys of a Model"),
        (SHELF, "shelf.py --policy=best-qr", "need the keys of a Model"),
        (SHELF, "shelf.py --holding-cost=2", "with --set NAME=VALUE"),
        (SHELF, "shelf.py --base=shelf.py", "Two base models"),
        (SHELF + "one = shelf()", "shelf.py:one --vary=K=1,2", "has no keys to vary"),
        (SHELF.replace("top", "upper_bound"), "shelf.py", "upper_bound is the name of a parameter"),
        (SHELF.replace("K=4", "K"), "shelf.py", "shelf needs K"),
    ],
)
def test_what_no_row_could_do_is_refused_at_once(cli, write, text, arguments, words):
    write("shelf.py", text.replace('    print("chatter")\n', ""))
    assert words in cli.refusal("sweep", *arguments.split())


def stop_after_one_row(done, _):
    if done:
        raise KeyboardInterrupt


def test_a_builder_that_reads_a_file_is_solved_again(folder):
    def build(h):
        return shelf(K=int(Path("K.txt").read_text()), h=h)

    options = {"vary": {"h": [1, 2]}, "output": "a.csv", "jobs": 1}
    Path("K.txt").write_text("4")
    with pytest.raises(KeyboardInterrupt):
        qrgap.sweep(build, progress=stop_after_one_row, **options)
    Path("K.txt").write_text("9")
    with pytest.warns(UserWarning, match="solved again.*the builder"):
        rows = qrgap.sweep(build, resume=True, **options)
    assert rows.optimal_cost.tolist() == pytest.approx([shelf_cost(9, 1), shelf_cost(9, 2)])


def test_a_list_of_systems_resumes_unless_one_has_changed(folder):
    options, seen = {"output": "a.csv", "jobs": 1}, []
    with pytest.raises(KeyboardInterrupt):
        qrgap.sweep([shelf(h=2), shelf()], progress=stop_after_one_row, **options)
    with pytest.raises(qrgap.InputError, match="its list of systems changed"):
        qrgap.sweep([shelf(h=3), shelf()], resume=True, **options)
    options["progress"] = lambda done, _: seen.append(done)
    rows = qrgap.sweep([shelf(h=2), shelf()], resume=True, **options)
    assert (seen, rows.optimal_cost.tolist()) == (
        [2],
        pytest.approx([shelf_cost(h=2), shelf_cost()]),
    )


def test_a_models_system_has_an_identity_that_follows_every_key():
    model = paper_model(secondary_lead_time=0.1, lost_sale_cost=5)
    keys = (key for key, value in model.to_dict().items() if isinstance(value, float))
    models = [model, *(model.replace(**{key: getattr(model, key) + 0.5}) for key in keys)]
    identities = [identity(each.to_system(max_stock=5)) for each in (*models, model)]
    assert None not in identities and len(set(identities)) == len(models) > 5


def test_an_assumption_of_only_some_rows_is_said_to_be_so():
    cells = {"model_assumptions": ["Time is in days. A lag is 1.", "Time is in days."]}
    assert stated_caveat(cells) == "Time is in days. In some rows: A lag is 1."

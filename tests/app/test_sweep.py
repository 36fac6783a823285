"""What a sweep reports: its grids, its columns and its files."""

import csv
import io
import itertools
import re
import shutil
import subprocess
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape

import qrgap
from qrgap.cli.sweep import _Progress
from qrgap.io.writing.latex_text import escaped
from qrgap.sweeps import solving
from qrgap.sweeps.grids import key_grid
from support import REFERENCE, exact, linear_program, paper_model

HEAD = "lambda,mu,alpha,h,K"
TEXTS = [
    "=1+1",
    "50% & up",
    "007",
    " a\tb ",
    "x\ry",
    "x\ny",
    "_x0041_",
    "\x07",
    "<é>",
    "#N/A",
    "[a]",
]


def table(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def optimum(model):
    return linear_program(model, model.capacity)


def rule_cost(model, *rule, top_up=True):
    return float(exact(model, qrgap.QRPolicy(*rule, top_up)).cost)


def test_a_frame_keeps_its_index_and_columns_and_gets_the_known_costs():
    known = [entry for entry in REFERENCE["paper_model"] if len(entry.get("rules", ())) > 1]
    source = pd.DataFrame(
        [
            entry["model"] | {key: entry["rules"][1][key] for key in ("q1", "q2", "r1")}
            for entry in known
        ]
    )
    source.index = [f"drug {n // 2}" for n in range(len(known))]
    source["kind"], source["capacity"] = pd.Categorical(["a"] * len(known)), np.nan
    before = source.copy()
    result = qrgap.sweep(source)
    pd.testing.assert_frame_equal(source, before)
    pd.testing.assert_series_equal(result["kind"], source["kind"])
    optimal = np.array([entry["optimal_cost"] for entry in known])
    rule = np.array([entry["rules"][1]["cost"] for entry in known])
    expected = {
        "optimal_cost": optimal,
        "best_qr_cost": optimal,
        "rule_cost": rule,
        "rule_excess_cost": rule - optimal,
        "rule_gap": rule / optimal - 1,
        "rule_gap_low": rule / optimal - 1,
    }
    for name, numbers in expected.items():
        assert list(result[name]) == pytest.approx(numbers, rel=1e-6), name
    assert (result.lower_bound < result.upper_bound).all()
    assert (result.rule_gap_low < result.rule_gap_high).all()
    assert result.best_qr_proved.all()
    assert result.error.isna().all()
    assert result.iloc[1][["best_q1", "best_q2", "best_r1"]].tolist() == [1, 317, 270]


def test_a_named_index_gives_keys_and_reaches_the_file(folder):
    source = pd.DataFrame({"drug": ["a", "b"], "mu": [0, 3], "h": 2}).set_index(["drug", "mu"])
    result = qrgap.sweep(source, base=paper_model(capacity=20), output="out.csv")
    models = [paper_model(disruption_rate=mu, holding_cost=2, capacity=20) for mu in (0, 3)]
    assert list(result.optimal_cost) == pytest.approx(list(map(optimum, models)))
    assert result.index.equals(source.index)
    assert result.columns[0] == "holding_cost"
    assert [row["drug"] for row in table(Path("out.csv").read_text())] == ["a", "b"]
    assert list(qrgap.sweep(models).optimal_cost) == list(result.optimal_cost)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"lambda": [1, 2]}, {}, "Give them in vary"),
        ({"lambda": 1, "mu": 1, "alpha": 1, "h": 1}, {}, "secondary_fixed_cost is missing"),
        (7, {}, "The source is 7"),
        (pd.DataFrame(), {}, "it is empty"),
        (paper_model(), {"vary": ["mu"]}, "Give a mapping"),
        (paper_model(), {"base": paper_model()}, "Two base models"),
        (paper_model(), {"policies": [(1, 2, 3)]}, "QRPolicy"),
        (paper_model(), {"progress": True}, "Give a function"),
        (paper_model(), {"decimal": ["."]}, "Give point or comma"),
    ],
)
def test_a_bad_argument_is_an_input_error(source, options, message):
    with pytest.raises(qrgap.InputError, match=message):
        qrgap.sweep(source, **options)


def test_a_grid_is_every_combination_with_the_last_key_fastest():
    result = qrgap.sweep(paper_model(), {"MU": np.array([0.5, 2]), "K": range(5, 11, 5), "h": 2})
    points = list(itertools.product([0.5, 2], [5, 10]))
    assert result.attrs["varied"] == ["disruption_rate", "secondary_fixed_cost"]
    assert list(result[result.attrs["varied"]].itertuples(index=False, name=None)) == points
    for (mu, k), cost in zip(points, result.optimal_cost, strict=True):
        model = paper_model(disruption_rate=mu, secondary_fixed_cost=k, holding_cost=2, capacity=30)
        assert cost == pytest.approx(optimum(model), rel=1e-7)


def test_a_path_reaches_a_phase_whose_name_has_dots(cli, write):
    def model(rate, demand=None):
        down = {"name": "a.rates", "available": False, "rates": {"a": 1}, "demand_rate": demand}
        phases = [{"name": "a", "available": True, "rates": {"a.rates": rate}}, down]
        return paper_model(phases=phases, capacity=20)

    qrgap.save_model(model(9), "m.toml")
    varied = table(cli.text("sweep", "m.toml", "--vary", "Phases.A.rates.a.rates=0.5,3"))
    path = write("t.csv", "phases.a.rates.a.rates,phases.a.rates.demand_rate\n0.5,\n,4")
    listed = table(cli.text("sweep", path, "--base", "m.toml"))
    assert [row["phases.a.rates.a.rates"] for row in varied] == ["0.5", "3"]
    expected = map(optimum, (model(0.5), model(3), model(0.5), model(9, 4)))
    assert [float(row["optimal_cost"]) for row in varied + listed] == pytest.approx(list(expected))


def test_flags_and_grids_win_over_a_table_and_show_in_its_rows(cli, write):
    path = write("t.csv", "drug,lambda,mu,alpha,K\na,2,7,1,10\nb,3,7,1,10")
    run = cli("sweep", path, "--holding-cost", 1, "--disruption-rate", 1, "--vary", "K=4,8")
    assert run.err.count("is replaced") == 2
    points = itertools.product([("a", 2), ("b", 3)], [4, 8])
    for row, ((drug, rate), k) in zip(table(run.out), points, strict=True):
        assert (row["drug"], row["disruption_rate"], row["secondary_fixed_cost"]) == (
            drug,
            "1",
            str(k),
        )
        model = paper_model(demand_rate=rate, secondary_fixed_cost=k, capacity=30)
        assert float(row["optimal_cost"]) == pytest.approx(optimum(model))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1, 9,27", [1, 9, 27]),
        ("0,5;1,5", [0.5, 1.5]),
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("1..3,10", [1, 2, 3, 10]),
        ("5:0:-2", [5, 3, 1]),
        ("0.001:1:x10", [0.001, 0.01, 0.1, 1]),
        ("[10, none]", [10, "none"]),
    ],
)
def test_the_ways_to_write_values(text, expected):
    assert key_grid([("capacity", text)], 1) == {"capacity": expected}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary mu", "Give KEY=VALUES"),
        ("--vary mu=", "a value is missing"),
        ("--vary mu=1,x", 'disruption_rate is "x"'),
        ("--vary K=1,000", "no thousands separator"),
        ("--vary h=0,5;1,125", "could mean 1125 or 1.125"),
        ("--vary K=1,2,...,10", "are not guessed"),
        ("--vary mu=1:5:0", "do not lead to its end"),
        ("--vary mu=0:5:x2", "do not lead to its end"),
        ("--vary mu=1:inf", "a finite number"),
        ("--vary capacty=1", 'Did you mean "capacity"'),
        ("--vary mu=1 --vary disruption_rate=2", "varied twice"),
        ("--vary q1=1,2", "there is no q2 or r1"),
        ("--vary phases.up.rates.down=1", "needs a model with phases"),
        ("--vary mu=1:1e30", "the limit is 1,000,000 rows"),
        ("--policy heuristc", 'Did you mean "heuristic"'),
        ("--policy heuristic:step=-1", "step is -1"),
        ("--time-limit -1", "time_limit is -1"),
        ("--method fast", "fast"),
        ("--jobs 0", "--jobs is 0"),
        ("--resume", "Give the same --output"),
        ("--output out.json", ".csv, .tsv, .xlsx or .tex"),
        ("--output no/out.csv", "there is no folder"),
        ("--plot out.png --no-best-qr", "no gap to draw"),
        ("--plot out.png --vary mu=1,2 --vary h=1,2 --vary K=1:65", "65 panels"),
    ],
)
def test_a_bad_option_is_refused_before_any_row(cli, folder, arguments, message):
    assert message in cli.refusal("sweep", *cli.flags(), *arguments.split())
    assert list(folder.iterdir()) == []


def test_a_huge_grid_is_refused_before_its_values_exist():
    sweep, model = qrgap.sweep, paper_model()
    tracemalloc.start()
    try:
        for vary in ({"mu": "1:900000", "K": range(1, 900_000)}, {"mu": range(10**30)}):
            with pytest.raises(qrgap.InputError, match="the limit is 1,000,000 rows"):
                sweep(model, vary)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_the_input_is_never_the_output(cli, write):
    path = write("t.csv", f"{HEAD}\n2,1,1,1,10")
    assert "would replace the input" in cli.refusal("sweep", path, "--output", "./t.csv")
    with pytest.raises(qrgap.InputError, match="would replace the input"):
        qrgap.sweep(path, output=path)


@pytest.mark.parametrize("top_up", [True, False])
def test_every_policy_gets_its_own_columns_and_obeys_the_top_up(cli, write, top_up):
    path = write("t.csv", f"{HEAD},K1,q1,q2,r1\n2,1,1,1,10,3,4,5,1\n2,1,1,1,10,3,,,")
    qrgap.save_policy(qrgap.QRPolicy(2, 2, 2), "holding.toml")
    policies = [f"--policy={p}" for p in ("3,4,0", "naive", "holding.toml", "optimal", "best-qr")]
    flag = "--top-up" if top_up else "--no-top-up"
    row, blank = table(cli.text("sweep", path, *policies, flag, "--case", 1))
    model = paper_model(primary_fixed_cost=3)

    def rule(prefix):
        return [int(row[f"{prefix}_{key}"]) for key in ("q1", "q2", "r1")]

    expected = {
        "rule_cost": rule_cost(model, 4, 5, 1, top_up=top_up),
        "naive_cost": rule_cost(model, *rule("naive"), top_up=top_up),
        "best_qr_cost": rule_cost(model, *rule("best"), top_up=top_up),
        "holding_2_cost": rule_cost(model, 2, 2, 2),
        "holding_cost": 1,
    }
    if top_up:
        expected["no_top_up_cost"] = rule_cost(model, *rule("no_top_up"), top_up=False)
    expected[f"qr_3_4_0{'' if top_up else '_without_top_up'}_cost"] = rule_cost(
        model, 3, 4, 0, top_up=top_up
    )
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected)
    assert int(row["best_q2"]) < int(row["best_r1"])
    assert (blank["rule_cost"], blank["error"]) == ("", "")


def test_each_kind_of_failure_stays_in_its_row(cli, write, monkeypatch):
    rows = ["2,1,1,1,10,1,1,", "1e15,1,1,1,10,,,", "2,1,1,1,10,,,"]
    run = cli("sweep", write("t.csv", "\n".join([f"{HEAD},q1,q2,r1", *rows])))
    partial, huge, good = (row["error"] for row in table(run.out))
    assert (run.status, partial, good) == (2, "the rule lacks r1. Give q1, q2 and r1, or none.", "")
    assert "the limit is 10,000,000" in huge
    run = cli("sweep", *cli.flags(), "--method", "value-iteration", "--max-iterations", 3)
    (row,) = table(run.out)
    assert (run.status, row["optimal_cost"]) == (1, "")
    assert "the bounds reached" in row["error"]
    monkeypatch.setattr(solving, "compare", lambda *_, **__: 1 / 0)
    with pytest.warns(UserWarning, match="ZeroDivisionError") as caught:
        assert qrgap.sweep(paper_model()).optimal_cost.isna().all()
    assert caught[0].filename == __file__


def test_an_unproved_search_is_marked_everywhere(cli, examples):
    arguments = "sweep", examples / "warning.toml", "--time-limit", 0
    run = cli(*arguments)
    assert (run.status, table(run.out)[0]["best_qr_proved"]) == (0, "False")
    assert "not proved" in run.err
    cli.text(*arguments, "--output", "out.tex")
    assert Path("out.tex").read_text().count(r"\dagger") == 4  # Three cells and the note.


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.xlsx"])
def test_an_output_fed_back_in_gets_fresh_results(cli, fixtures, name):
    path = fixtures / "tables/clean.csv"
    cli.text("sweep", path, "--policy", "naive", "--output", name)
    again = cli("sweep", name)
    assert again.out == cli.text("sweep", path)
    assert "results of an earlier sweep" in again.err


def test_a_users_column_with_a_results_name_is_kept(cli, write):
    run = cli("sweep", write("t.csv", f"error,input_error,Q1,{HEAD}\nmine,b,c,2,1,1,1,10"))
    (row,) = table(run.out)
    assert [row[k] for k in ("input_input_error", "input_error", "Q1", "error")] == [
        "mine",
        "b",
        "c",
        "",
    ]
    assert "no rule is evaluated" in run.err


def test_files_hold_the_same_text_and_every_digit(folder):
    source = pd.DataFrame({"drug": TEXTS, "mu": np.linspace(0.1, 3, len(TEXTS))})
    with pytest.warns(UserWarning, match="would take it for a formula"):
        result = qrgap.sweep(source, base=paper_model(), output="out.csv")
    qrgap.sweep(source, base=paper_model(), output="out.xlsx")
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbfdrug")
    printed = table(Path("out.csv").read_bytes().decode("utf-8-sig"))
    header, *cells = openpyxl.load_workbook("out.xlsx").active.rows
    assert [row["drug"] for row in printed] == TEXTS
    assert [(unescape(row[0].value), row[0].data_type) for row in cells] == [
        (t, "s") for t in TEXTS
    ]
    for name in ("disruption_rate", "optimal_cost", "lower_bound", "upper_bound"):
        place = [cell.value for cell in header].index(name)
        assert [float(row[name]) for row in printed] == list(result[name])
        assert [row[place].value for row in cells] == list(result[name])
    with pytest.warns(UserWarning, match="earlier sweep"):
        assert list(qrgap.sweep("out.xlsx").drug) == TEXTS
    assert sorted(path.name for path in folder.iterdir()) == ["out.csv", "out.xlsx"]


def test_latex_shows_text_as_text_and_only_proved_digits(cli, write):
    assert escaped("[50% & \\up_{}--]") == r"{[}50\% \& \textbackslash{}up\_\{\}-{}-]"
    path = write(
        "t.csv", f"a_b,{HEAD},q1,q2,r1\n50% & up,720,9,12,1,1000,20,300,250\nx,1,,1,1,1,,,"
    )
    assert cli("sweep", path, "--output", "out.tex", "--digits=6", "--width=9").status == 2
    text = Path("out.tex").read_text()
    assert r"50\% \& up & 720 &" in text and "& -- & -- \\\\ % " in text
    # The reference costs are 305.469447 and 306.6439995.
    assert r"305.469 & (1, 317, 270) & 0 & 0" in text and r"1.17455 & 0.384507 \\" in text
    options = "--method", "value-iteration", "--tolerance", 0.01, "--no-best-qr"
    cli("sweep", path, "--output", "out.tex", *options)
    assert Path("out.tex").read_text().count(" to ") == 3


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
@pytest.mark.parametrize("copies", [1, 5])
def test_latex_compiles(write, copies):
    source = pd.DataFrame({"#": [*TEXTS, "\\stop ^~{ α Ω-3 B₁₂ Ca²⁺ 5′ µg®"] * copies, "mu": 1e-7})
    qrgap.sweep(source, base=paper_model(), output="out.tex", policies={"50%": "naive"})
    write(
        "d.tex",
        r"\documentclass{article}\usepackage{longtable}\begin{document}\input{out}\end{document}",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "d.tex"]
    done = subprocess.run(command, capture_output=True, errors="replace", timeout=60)
    assert done.returncode == 0, done.stdout


def test_a_restricted_search_is_not_called_the_best_rule(cli):
    cli.text("sweep", *cli.flags(), "--case=1", "--no-top-up", "--output=t.tex", "--plot=p.svg")
    assert "Best Case 1 rule without top-up" in Path("t.tex").read_text().replace(r"\\{}", " ")
    cli.text("sweep", *cli.flags(), "--case=1", "--no-top-up", "--output=t.csv")
    title = qrgap.plot_sweep("t.csv").get_suptitle()
    assert title == "Gap of the best Case 1 $(Q_1,Q_2,R_1)$ rule without top-up"


@pytest.mark.parametrize("as_index", [False, True])
def test_a_tables_plot_names_its_drugs(as_index):
    drugs = pd.DataFrame({"ward": "A", "drug": ["insulin", "saline"], "K1": [0, 5]})
    drugs = drugs.set_index("drug") if as_index else drugs
    axes = qrgap.plot_sweep(qrgap.sweep(drugs, base=paper_model())).axes[0]
    assert [text.get_text() for text in axes.get_xticklabels()] == ["insulin", "saline"]
    gaps = qrgap.sweep(drugs, {"mu": [1, 2, 3]}, base=paper_model())
    curves = {line.get_label(): line.get_ydata() for line in qrgap.plot_sweep(gaps).axes[0].lines}
    assert list(curves) == ["drug = insulin", "drug = saline"]
    assert curves["drug = saline"] == pytest.approx(100 * gaps.best_qr_gap.to_numpy()[3:])


def test_an_error_names_its_point_of_the_grid(cli, write):
    run = cli("sweep", write("t.csv", "lambda,alpha,h,K\n2,1,1,10"), "--vary", "mu=1,-1")
    assert "t.csv, row 2, disruption_rate = -1: " in run.err


def test_the_time_left_ignores_the_start_and_ends_once_a_slow_row_outlasts_it(monkeypatch):
    lines, clock = [], iter([0, 100, 110, 114, 160])
    monkeypatch.setattr("qrgap.cli.sweep.time", SimpleNamespace(monotonic=clock.__next__))
    progress = _Progress(SimpleNamespace(show=lines.append))
    for done in (0, 2, 6, 6, 6):
        progress(done, 10)
    ends = ["", "", ", about 10 s left", ", about 6 s left", ""]
    assert [line.split("rows")[1] for line in lines] == ends


def test_the_plot_has_an_axis_for_each_varied_key(cli):
    varied = "--vary", "mu=1,2", "--vary", "K=5,10"
    out = cli.text("sweep", *cli.flags(), *varied, "--no-best-qr", "--policy=naive", "--plot=p.svg")
    assert len(table(out)) == 4
    drawing = Path("p.svg").read_text(encoding="utf-8")
    assert all(word in drawing for word in ("Disruption rate", "Secondary fixed", "Gap of naive"))


def test_a_sweep_ends_by_saying_what_it_wrote(cli):
    Path("t.csv").write_text("lambda,mu,alpha,h,K\n144,1,12,1,10\n144,2,12,1,10\n")
    assert cli("sweep", "t.csv", "--output", "out.csv").err.endswith("Wrote 2 rows to out.csv.\n")
    assert "Wrote" not in cli("sweep", "t.csv").err


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.XLSX"])
def test_a_table_in_place_of_a_model_is_pointed_to_the_sweep(name, tmp_path):
    (tmp_path / name).write_bytes(b"PK\3\4\0" if name == "t.XLSX" else b"lambda,mu\n144,1\n")
    with pytest.raises(qrgap.InputError, match=r"one model is needed.*qrgap sweep"):
        qrgap.load_model(tmp_path / name)
    with pytest.raises(qrgap.InputError, match="cannot be read"):
        qrgap.load_model(tmp_path / ("long" * 100 + name))


def test_a_sweep_says_that_the_optimum_sees_stages(cli, examples):
    path = examples / "erlang-up.toml"
    with pytest.warns(UserWarning) as caught:
        caveat = qrgap.sweep(path, best_qr=False).attrs["caveat"]
    assert [str(warning.message) for warning in caught] == [caveat]
    assert caveat in cli("sweep", path, "--no-best-qr").err


def test_the_rows_whose_blank_rate_is_the_bases_are_named(cli, write, examples):
    table = write("t.csv", "drug,mu,alpha\na,1,\nb,2,3\nc,NA,4\nd,5\n")
    notes = cli("sweep", table, "--base", examples / "small.toml").err
    assert re.search(r"disruption_rate is blank, and the base's \S+ is used, in row 4\.", notes)
    assert re.search(r"recovery_rate is blank, and the base's \S+ is used, in rows 2, 5\.", notes)

"""``qrgap paper``, and the paper's methods on the command line.

Costs are checked against the corrected closed forms, which share no code with the chain.
"""

import collections
import csv
import itertools
import math
import statistics
from importlib import resources
from pathlib import Path
from unittest import mock

import matplotlib
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

import qrgap
from qrgap.cli import progress
from qrgap.cli.main import cli as command
from qrgap.paper import figures
from qrgap.paper.rebuild import file_names
from support import close
from support.pages import COMPILING, PAGES, PAPER, shows

KEYS = ("secondary_fixed_cost", "disruption_rate", "demand_rate", "recovery_rate")
COPIED = (10000, 9, 3600, 12)
SMALL = [Path(__file__).parents[2] / "examples" / "small.toml"]


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new" / "folder"
    arguments = ["paper", "--output", str(folder)]
    # A user's dark style would put ink on every figure's edge.
    dark = matplotlib.rc_context({"figure.facecolor": "black", "savefig.facecolor": "black"})
    with dark, mock.patch.object(progress, "_QUIET_SECONDS", math.inf):
        ended = CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert ended.exit_code == 0, ended.output
    return folder, ended.stdout, ended.output


def rows(output, name, **wanted):
    with (output[0] / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def instance(row):
    return tuple(int(row[key]) for key in KEYS)


def rule(row, prefix=""):
    return tuple(int(row[prefix + key]) for key in ("q1", "q2", "r1"))


def cost(row, numbers):
    model = qrgap.Model(holding_cost=1, **dict(zip(KEYS, instance(row), strict=True)))
    return qrgap.closed_form_cost(model, qrgap.QRPolicy(*numbers))


def test_every_file_is_written_and_the_summary_is_printed(output):
    folder, printed, _ = output
    assert sorted(path.name for path in folder.iterdir()) == sorted(file_names("png"))
    assert (folder / "summary.txt").read_text(encoding="utf-8").startswith(printed)
    shown, inferred = printed.split("Inferred, not shown")
    assert "On 72 of 72 instances" in shown and '59 of the 72 printed "optimal"' in shown
    assert "equation 42" in inferred and "equation 42" not in shown


def test_the_manual_shows_what_is_printed(output):
    folder, _, screen = output
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    (block,) = (rest.partition("```")[0] for rest in manual.split(f"```console\n{PAPER}")[1:])
    assert shows(block, COMPILING.sub("", screen).replace(str(folder), "paper")), screen


def test_the_headline_count_can_be_recovered_from_the_audit(output):
    optima = rows(output, "audit", method="optimal")
    below = [row for row in optima if float(row["cost"]) + 0.0005 < float(row["optimal_cost"])]
    verdicts = collections.Counter(row["verdict"] for row in below)
    assert verdicts == {"below the optimum": 58, "exact": 1}
    text = " ".join(output[1].split())
    assert '58 of those have the verdict "below the optimum", and 1 has "exact"' in text


@pytest.mark.parametrize(
    ("method", "optimal", "mean", "largest"),
    [
        ("optimal", 5, "1.23%", "48.86%"),
        ("naive", 0, "567.68%", "3,861.35%"),
        ("traditional", 0, "1,108.90%", "12,590.88%"),
        ("heuristic", 0, "1.03%", "7.35%"),
    ],
)
def test_the_printed_rules_have_these_true_gaps(output, method, optimal, mean, largest):
    optima = {instance(row): cost(row, rule(row, "optimal_")) for row in rows(output, "table3")}
    printed = rows(output, "audit", method=method)
    gaps = [cost(row, rule(row)) / optima[instance(row)] - 1 for row in printed]
    assert (len(gaps), sum(gap < 1e-9 for gap in gaps)) == (72, optimal)
    assert (f"{statistics.mean(gaps):,.2%}", f"{max(gaps):,.2%}") == (mean, largest)
    (line,) = (line.split() for line in output[1].splitlines() if line.startswith(method))
    assert (line[1], line[2], line[4]) == (str(optimal), mean, largest)


def test_the_copied_instance_alone_has_a_large_gap_or_a_wrong_case_1(output):
    *_, second, first = sorted(
        rows(output, "audit", method="optimal"), key=lambda row: float(row["true_gap"])
    )
    assert (instance(first), f"{float(second['true_gap']):.1%}") == (COPIED, "2.9%")
    wrong = [row for row in rows(output, "audit", method="case1") if row["verdict"] != "exact"]
    assert list(map(instance, wrong)) == [COPIED]
    assert "71 of 72 in Case 1, 10 of 72 in Case 2, 14 of 72 in Case 3" in output[1]


@pytest.mark.parametrize(("method", "times"), [("naive", 51), ("traditional", 35)])
def test_the_printed_costs_of_the_rules_of_thumb_reach_many_times_the_exact(output, method, times):
    printed = rows(output, "audit", method=method)
    assert round(max(float(row["cost"]) / cost(row, rule(row)) for row in printed)) == times


def test_no_figure_is_blank_or_cut_off(output):
    for path in output[0].glob("*.png"):
        ink = imread(path)[:, :, :3].min(axis=2) < 0.9
        assert ink.mean() > 0.02, path
        assert not (ink[:, [0, -1]].any() or ink[[0, -1]].any()), path


@pytest.mark.parametrize(("extension", "opening"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_figures_come_in_vector_formats(folder, extension, opening):
    figures.save(figures.figure_2(), folder / f"figure.{extension}")
    assert (folder / f"figure.{extension}").read_bytes().startswith(opening)


def test_the_audit_keeps_the_print_and_adds_four_columns(output):
    text = (resources.files("qrgap.validation.paper") / "published.csv").read_text("utf-8")
    assert "Shourabizadeh" in text and "typeset article" in text
    source = list(csv.reader(line for line in text.splitlines() if line[0] != "#"))
    audit = rows(output, "audit")
    assert list(audit[0]) == [*source[0], "exact_cost", "optimal_cost", "true_gap", "verdict"]
    assert [list(row.values())[:-4] for row in audit] == source[1:]
    assert len(audit) == 72 * 7


def test_each_verdict_follows_from_the_closed_forms(output):
    optima = {instance(row): cost(row, rule(row, "optimal_")) for row in rows(output, "table3")}
    for row in rows(output, "audit"):
        optimum = optima[instance(row)]
        assert float(row["optimal_cost"]) == close(optimum)
        true, printed = cost(row, rule(row)), float(row["cost"])
        assert float(row["exact_cost"]) == close(true)
        assert float(row["true_gap"]) == close(true / optimum - 1, abs=1e-9)
        assert {
            "exact": abs(printed - true) < (0.01 if true > 600 else 0.001),
            "below the optimum": printed < optimum,
            "too low": optimum - 0.001 < printed < true - 0.001,
            "too high": printed > true + 0.001,
        }[row["verdict"]], row


def test_the_rules_of_thumb_are_the_printed_ones(output):
    ours = {instance(row): row for row in rows(output, "table3")}
    for method in ("naive", "traditional"):
        printed = rows(output, "audit", method=method)
        assert [rule(ours[instance(r)], f"{method}_") for r in printed] == list(map(rule, printed))


def test_no_neighbour_in_its_case_beats_a_rule_of_table_2(output):
    for row, case in itertools.product(rows(output, "table2"), (1, 2, 3)):
        best = rule(row, f"case{case}_")
        assert qrgap.QRPolicy(*best).case == case
        assert float(row[f"case{case}_cost"]) == close(least := cost(row, best))
        for near in itertools.product(*(range(n - 1, n + 2) for n in best)):
            if min(near[:2]) > 0 <= near[2] and qrgap.QRPolicy(*near).case == case:
                assert cost(row, near) >= least * (1 - 1e-9)


def test_nearly_every_printed_cost_is_reproduced(output):
    sources = collections.Counter(row["likely_source"] for row in rows(output, "inferred"))
    assert sources == {"printed formulas": 370, "one slip": 126, "copy": 4, "unexplained": 4}
    unexplained = {row["cost"] for row in rows(output, "inferred", likely_source="unexplained")}
    assert unexplained == {"82.665", "1812.912"}
    copies = {instance(row) for row in rows(output, "inferred", likely_source="copy")}
    assert copies == {COPIED}


def test_remarks_are_counted_from_table_3(output):
    checks = rows(output, "remarks")
    assert {int(row["remark"]) for row in checks} == set(range(1, 11))
    assert all(bool(row["counterexample"]) == (row["passed"] != row["trials"]) for row in checks)
    assert [row["remark"] for row in checks if row["supported"] == "False"] == ["1", "3", "3", "5"]
    r1 = [int(row["optimal_r1"]) for row in rows(output, "table3")]
    falls = sum(slow > fast for slow, fast in zip(r1[::2], r1[1::2], strict=True))
    (check,) = rows(output, "remarks", claim="R1 falls with α")
    assert (check["passed"], check["trials"]) == (str(falls), "36")


def test_settings_summarize_their_runs(output):
    runs = collections.defaultdict(list)
    for run in rows(output, "heuristic-runs"):
        assert float(run["cost"]) == close(cost(run, rule(run)))
        runs[tuple(run.values())[4:9]].append(run)
    for row in rows(output, "heuristic-settings"):
        gaps = [float(run["gap"]) for run in runs[tuple(row.values())[:5]]]
        assert (len(gaps), float(row["mean_gap"])) == (72, close(statistics.mean(gaps)))
    defaults = runs["(1, EOQ, EOQ)", "EOQ/10", "0.5", "exact", "True"]
    assert list(map(rule, defaults)) == [rule(r, "heuristic_") for r in rows(output, "table3")]


def test_the_default_settings_do_no_worse_than_the_authors_own_rules(output):
    printed = [float(row["true_gap"]) for row in rows(output, "audit", method="heuristic")]
    ours = [float(row["heuristic_gap"]) for row in rows(output, "table3")]
    assert statistics.mean(ours) <= statistics.mean(printed) and max(ours) <= max(printed)
    assert (f"{statistics.mean(ours):.2%}", f"{max(ours):.1%}") == ("0.07%", "1.0%")


def test_the_simulation_agrees_with_exact_costs_only_for_exponential_times(output):
    def errors(row):
        low, high = float(row["cost_low"]), float(row["cost_high"])
        return abs(float(row["cost"]) - cost(row, rule(row))) / ((high - low) / 4)

    assert max(map(errors, rows(output, "non-markov", times="exponential"))) < 4
    assert min(map(errors, rows(output, "non-markov", times="weibull", method="optimal"))) > 4


def test_a_bad_output_is_refused_before_any_work(cli, write, folder):
    assert "it is a file" in cli.refusal("paper", "--output", write("taken", "text"))
    assert "cannot be made a folder" in cli.refusal("paper", "--output", "taken/below")
    assert "Give the name of a folder" in cli.refusal("paper", "--output", "")
    assert "--seed is -1" in cli.refusal("paper", "--output", "out", "--seed", -1)
    (folder / "out" / "figure7.png").mkdir(parents=True)
    assert "is a folder" in cli.refusal("paper", "--output", "out")


def test_solve_gives_a_methods_settings_and_trace(cli):
    policy = "Heuristic:start=1,30,0,step=5,p=0.1"
    (entry,) = cli.json("solve", *cli.flags(), "--policy", policy, "--no-top-up")["policies"]
    method = entry["method"]
    assert entry["top_up"] is False
    assert method["settings"].items() >= {"start": [1, 30, 0], "step": 5, "p": 0.1}.items()
    assert (rule(method["trace"][0]), rule(method["trace"][-1])) == ((1, 30, 0), rule(entry))
    assert method["trace"][-1]["objective"] == close(entry["cost"])


def test_the_printed_formulas_are_an_objective_on_the_command_line(cli):
    # Table 3 prints 11.900 for this rule, whose true cost is 12.4271.
    policy = "heuristic:objective=printed,start=1,30,0,step=1"
    (entry,) = cli.json("solve", *SMALL, "--policy", policy)["policies"]
    assert (rule(entry), entry["method"]["settings"]["objective"]) == ((1, 30, 0), "printed")
    assert entry["method"]["trace"][-1]["objective"] == pytest.approx(11.900, abs=5e-4)
    assert entry["cost"] == pytest.approx(12.4271, abs=5e-5)


@pytest.mark.parametrize("flags", [("--no-top-up",), ("--expiry-rate", 1), ("--recovery-rate", 1)])
def test_an_objective_that_does_not_cover_the_model_names_one_that_does(cli, flags):
    message = cli.refusal("solve", *SMALL, *flags, "--policy", "heuristic:objective=printed")
    assert "Use the exact objective" in message and "qrgap.evaluate" not in message


def test_solve_refuses_a_method_that_the_model_leaves_undefined(cli, examples):
    assert "two phases" in cli.refusal("solve", examples / "warning.toml", "--policy", "naive")

"""The benchmark reports what happened: wrong answers, missed targets and absent peers."""

import importlib
import math

import pytest

from benchmarks.__main__ import main
from benchmarks.measure import NOT_INSTALLED, Absent, Measurement, in_turns, measure
from benchmarks.problems import example
from benchmarks.report import Report, duration
from benchmarks.sections import SECTIONS, growth, peers

COST = example("small").known_cost


def judged(peer, our_cost=COST, other=None):
    bounds = {"cost": our_cost, "lower": our_cost - 1e-10, "upper": our_cost + 1e-10}
    results = {"qrgap": Measurement(1, 0, 0, bounds), "peer": peer}
    report = Report("Race")
    peers.judge(report, "small", results | ({"other": other} if other else {}))
    return report


def result(seconds, cost=COST):
    return Measurement(seconds, 0, 0, {"cost": cost})


@pytest.mark.parametrize("cost", [COST * 1.0001, COST * 0.9999, math.nan])
def test_disagreement_is_a_failure(cost):
    (failure,) = judged(result(20, cost)).failures
    assert failure.startswith("peer gives")


def test_bounds_that_miss_the_reference_are_a_failure():
    assert "miss the reference" in judged(result(20), our_cost=COST * (1 + 1e-7)).failures[0]


@pytest.mark.parametrize(
    ("other", "verdict"),
    [
        (result(30), "| 20.0× | met |"),
        (result(9), "| 9.00× | **missed** |"),
        (Absent("over the budget"), "| 20.0× | met |"),
        (NOT_INSTALLED, "|  | **not measured** |"),
    ],
)
def test_lead_is_over_the_fastest_peer(other, verdict):
    report = judged(result(20), other=other)
    assert report.markdown().endswith(f"at least 10.0× {verdict}")
    assert not report.failures


def test_upper_limit_is_met_or_missed():
    report = Report("Limits")
    for seconds in (0.2, 0.21):
        report.at_most("Time", seconds, 0.2, duration)
    assert report.markdown().endswith(
        "200 ms | met |\n| Time | at most 200 ms | 210 ms | **missed** |"
    )


def test_growth_is_scaled_to_ten_times_the_states():
    assert growth.per_tenfold(9, 3) == pytest.approx(100)


@pytest.fixture
def maker(tmp_path, monkeypatch):
    def write(body):
        (tmp_path / "made.py").write_text(f"def job():\n    {body}\n")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        return "made:job"

    return write


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("import a_peer_that_is_missing", NOT_INSTALLED),
        ("raise MemoryError", Absent("too large: out of memory")),
        ("raise ValueError('oops')", Absent("ended with status 1: ValueError: oops", True)),
    ],
)
def test_job_with_no_answer_says_why(maker, body, expected):
    assert measure(maker(body), {}, {}) == expected


def test_job_over_its_budget_is_stopped(maker):
    hang = maker("import time; time.sleep(600)")
    assert measure(hang, {}, {}, budget=0.2) == Absent("over the budget of 0.2 s")


@pytest.mark.parametrize("name", SECTIONS)
@pytest.mark.parametrize("failures", [[], ["a wrong answer"]])
def test_exit_status_tells_of_failures(name, failures, monkeypatch, capsys):
    section = importlib.import_module(f"benchmarks.sections.{name}")
    monkeypatch.setattr(section, "run", lambda: Report("Title", failures=failures))
    assert main([name]) == len(failures)
    assert "## Title" in capsys.readouterr().out


def test_unknown_section_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["pears"])
    assert "Choose from peers" in capsys.readouterr().err


def test_rounds_keep_the_fastest_and_never_hide_a_crash():
    slow, fast = (Measurement(seconds, 0, 0, {}) for seconds in (2.0, 1.0))
    crash = Absent("crashed", is_fault=True)
    rounds = {"a": [slow, fast, slow], "b": [fast, crash], "c": [NOT_INSTALLED]}
    jobs = {name: iter(results).__next__ for name, results in rounds.items()}
    assert in_turns(jobs) == {"a": fast, "b": crash, "c": NOT_INSTALLED}

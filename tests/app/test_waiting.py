"""Nothing is lost by waiting: progress during a search, and the result so far on Ctrl-C."""

import json
import os
import signal
import time

import pytest

import qrgap
from qrgap.cli import progress
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.mdp.general.engine import GeneralRun
from support import close, linear_program, paper_model, rule_costs

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")
PHASES = [
    {"name": "normal", "available": True, "rates": {"warning": 1, "down": 0.1}},
    {"name": "warning", "available": True, "rates": {"normal": 3, "down": 3}},
    {"name": "down", "available": False, "rates": {"normal": 1}},
]
KEYS = {"demand_rate": 4, "holding_cost": 1, "secondary_fixed_cost": 30, "primary_fixed_cost": 1}
WARNED = qrgap.Model(**KEYS, phases=PHASES, capacity=9)
LATE = paper_model(primary_lead_time=0.3, primary_fixed_cost=1, capacity=6)
# The command, with a search that hangs in the step after it has first reported a rule.
HANGING = """
import sys, time
from qrgap.cli import main, progress
follow = progress.StatusLine.follow
def hang(status, standing):
    follow(status, standing)
    if standing.progress._rule is not None:
        status.say("hanging")
        time.sleep(100)
progress.StatusLine.follow = hang
main.main()
"""
SLOW_REPORT = """
import sys, time
from qrgap.cli.interrupts import end_promptly_on_interrupt, last_report
end_promptly_on_interrupt()
with last_report(lambda: (print("reporting", flush=True), time.sleep(100))):
    print("working", flush=True)
    time.sleep(100)
"""


class Standings(list):
    __call__ = follow = list.append


def standings(model, *policies, **options):
    final = qrgap.compare(model, policies, progress=(seen := Standings()), **options)
    return [each for each in seen if getattr(each, "scope", None) is not None], final


def test_every_result_so_far_has_bounds_that_hold_and_is_not_called_proved():
    optimum = linear_program(WARNED, 9)
    costs = {top_up: rule_costs(WARNED, 9, top_up) for top_up in (True, False)}
    found = [each for each in standings(WARNED)[0] if each.progress._rule]
    assert {each.scope.top_up for each in found} == {True, False}
    for standing in found:
        result, own = standing.so_far(), costs[standing.scope.top_up]
        rule, least = result.gaps[-1], min(own.values())
        assert (rule.top_up, rule.proved) == (standing.scope.top_up, False)
        assert result.best_qr.proved == (not standing.scope.top_up)
        assert rule.cost == close(own[rule.policy.q1, rule.policy.q2, rule.policy.r1])
        assert optimum * (1 - 1e-6) <= rule.lower_bound <= least
        assert rule.best_gap_bounds[0] - 1e-7 <= least / optimum - 1 <= rule.best_gap_bounds[1]
        kind = "with" if standing.scope.top_up else "without"
        assert f"did not end. So far, no rule {kind} top-up costs less than" in str(result)


def test_the_general_search_has_a_rule_before_its_first_node_and_ends_as_it_would_unwatched():
    seen, final = standings(LATE, case=1)
    first = next(each for each in seen if each.progress._rule).so_far().best_qr
    assert (first.nodes, first.proved, first.case, first.policy.case) == (0, False, 1, 1)
    assert first.lower_bound <= final.best_qr.cost <= first.cost
    assert qrgap.result_dict(final) == qrgap.result_dict(qrgap.compare(LATE, case=1))


def test_before_any_rule_the_result_has_the_optimum_and_the_given_policies():
    seen, final = standings(WARNED, "best-qr", qrgap.QRPolicy(2, 3, 1), "optimal")
    result = seen[0].so_far()
    assert (result.best_qr, result.optimal) == (None, final.optimal)
    assert [gap.cost for gap in result.policies] == [gap.cost for gap in final.policies[1:]]
    for kind in ("with", "without"):
        assert f"interrupted before it found a rule {kind} top-up." in str(result)
    assert qrgap.result_dict(result)["interrupted"] is True
    assert "interrupted" not in qrgap.result_dict(final)


def test_the_optimum_is_kept_when_no_rule_can_be_priced(monkeypatch):
    def too_large(*_):
        raise LimitError("It is too large.")

    monkeypatch.setattr(GeneralRun, "cost", too_large)
    optimal = qrgap.solve(LATE)
    result = qrgap.compare(LATE, time_limit=0)
    assert (result.best_qr, result.optimal.cost) == (None, optimal.cost)
    assert result.no_rule_reason.endswith("It is too large.")


def test_progress_names_the_search_its_rule_and_the_range_of_the_gap():
    standing, status = standings(WARNED, case=2, top_up=False)[0][0], progress.StatusLine()
    status.follow(standing)
    assert status.words() == "best Case 2 rule without top-up: none found yet"
    cost, rule = standing.optimum.cost, qrgap.QRPolicy(1, 2, 1, False)
    report = qrgap.Progress("best rule", 1200, 1.1239 * cost, 1.3301 * cost, _rule=rule)
    status.follow(standing._replace(progress=report))
    assert status.words() == (
        "best Case 2 rule without top-up: (1, 2, 1) so far, gap 12.3% to 33.1%, node 1,200"
    )


def read_until(terminal, words):
    text = b""
    while words.encode() not in text:
        text += (more := os.read(terminal, 4096))
        assert more, text
    return text.decode()


@posix
def test_a_terminal_gets_the_optimum_at_once_and_ctrl_c_the_result_so_far(process, folder):
    qrgap.save_model(WARNED, "m.toml")
    terminal, other_end = os.openpty()
    attach = f"import os; os.dup2(os.open({os.ttyname(other_end)!r}, os.O_RDWR), 2)"
    child = process("solve", "m.toml", "--certificate=c.json", code=attach + HANGING)
    try:
        said = read_until(terminal, "hanging")
        cost = said.partition("Proved: the optimal cost is ")[2].partition(".\r\n")[0]
        assert float(cost) == close(linear_program(WARNED, 9), 1e-7)
        child.send_signal(signal.SIGINT)
        assert "No file was written." in read_until(terminal, "Interrupted.")
    finally:
        os.close(terminal)
        os.close(other_end)
    assert child.wait(60) == 130
    out = child.stdout.read()
    assert out.startswith("Not proved: the cheapest rule with top-up found so far, (")
    assert "The best such rule's gap is in the range " in out
    assert ("[not proved]" in out, "The best rule," in out) == (True, False)
    assert [path.name for path in folder.iterdir()] == ["m.toml"]


@posix
def test_ctrl_c_under_json_prints_one_result_that_says_so(process):
    qrgap.save_model(LATE, "m.toml")
    child = process("solve", "m.toml", "--json", code=HANGING)
    assert "hanging\n" in child.stderr
    child.send_signal(signal.SIGINT)
    result = json.loads(child.stdout.read())
    assert (child.wait(60), result["interrupted"], result["best_qr"]["proved"]) == (
        130,
        True,
        False,
    )
    low, high = result["best_qr"]["best_gap_bounds"]
    assert low <= qrgap.compare(LATE).best_qr.gap <= high


@posix
def test_a_second_ctrl_c_does_not_wait_for_the_report(process):
    child = process(code=SLOW_REPORT)
    for line in ("working\n", "reporting\n"):
        assert child.stdout.readline() == line
        time.sleep(0.6 * (line == "reporting\n"))  # Any sooner, it counts as an echo of the first.
        child.send_signal(signal.SIGINT)
    assert (child.wait(20), child.stderr.read()) == (130, "\nInterrupted.\n")

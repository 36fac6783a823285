"""The paper's methods, against worked numbers and the oracles of `support`."""

import itertools
import math

import numpy as np
import pytest

import qrgap
from qrgap import InputError, QRPolicy
from qrgap.policies.named import split_name
from qrgap.policies.paper import enumeration as ranges
from qrgap.policies.paper import heuristic as descent
from qrgap.policies.paper.methods import method_dict, method_note
from support import EDGE_CASES, close, exact, paper_model, random_model, rule_costs, seeds


def model(fixed=10, mu=1, demand=144, alpha=12, **more):
    rates = {"disruption_rate": mu, "demand_rate": demand, "recovery_rate": alpha}
    return paper_model(**{"secondary_fixed_cost": fixed, "holding_cost": 1, **rates, **more})


def distance(target):
    return lambda _, rule: 1 + math.dist((rule.q1, rule.q2, rule.r1), target)


def test_naive_gives_equation_5_beside_the_true_cost():
    (gap,) = qrgap.compare(model(), "naive").policies
    assert gap.policy == QRPolicy(1, 53, 0)
    assert gap.method.approximate_cost == close(0.5 * 12 / 13 + (1440 / 53 + 26.5) / 13)
    assert gap.cost == close(float(exact(model(), gap.policy).cost))
    assert 0 < gap.gap_bounds[0] <= gap.gap <= gap.gap_bounds[1]


def test_a_whole_eoq_is_not_lost_to_rounding():
    assert math.sqrt(2 * 3 * 42 / 0.07) < 60
    assert qrgap.naive(model(3, demand=42, holding_cost=0.07)).policy.q2 == 60


def test_quantities_of_0_are_raised_to_1():
    assert qrgap.naive(model(0)).policy == QRPolicy(1, 1, 0)
    assert qrgap.traditional(model(mu=0)).policy == QRPolicy(2, 1, 1)


def test_traditional_counts_days_in_the_unit_of_time():
    daily = model(1000, 9 / 360, 2, 12 / 360, holding_cost=1 / 360)
    assert qrgap.traditional(daily, days=1).policy == QRPolicy(6, 514, 2)


def test_two_listed_phases_are_the_papers_in_either_order():
    phases = [
        {"name": "out", "available": False, "rates": {"in": 12}},
        {"name": "in", "available": True, "rates": {"out": 1}},
    ]
    listed = model().replace(disruption_rate=None, recovery_rate=None, phases=phases)
    assert qrgap.traditional(listed).policy == QRPolicy(2, 4, 1)
    phases[0]["demand_rate"] = 200
    for name in ("naive", "traditional", "heuristic:objective=approximate"):
        with pytest.raises(InputError, match="only for the paper's two phases"):
            qrgap.compare(listed.replace(phases=phases), name)


def test_the_trace_follows_the_algorithm():
    # Worked on paper: steps of 4, 2 and 1, along Q1, Q2 and R1 in turn.
    options = {"start": (1, 1, 0), "step": 4, "objective": distance((9, 3, 5))}
    found = qrgap.heuristic(model(), **options)
    moves = [(0, 1, 1, 0), (4, 5, 1, 0), (4, 9, 1, 0), (4, 9, 1, 4), (2, 9, 3, 4), (1, 9, 3, 5)]
    assert [move[:4] for move in found.trace] == moves
    assert (found.policy, found.stalls) == (QRPolicy(9, 3, 5), 0)
    assert qrgap.heuristic(model(), **options, unit_step=False).policy == QRPolicy(9, 3, 4)


@pytest.mark.parametrize(("step", "p"), [(1, 0.5), (4, 0.1), (3, 0.99)])
def test_the_last_step_is_1_however_the_step_shrinks(step, p):
    options = {"start": (1, 1, 0), "objective": distance((9, 3, 5))}
    assert qrgap.heuristic(model(), step=step, p=p, **options).policy == QRPolicy(9, 3, 5)


@pytest.mark.parametrize(("p", "stalls"), [(0.74, 0), (0.75, 1), (0.99, 5)])
def test_the_guard_ends_a_step_that_rounding_would_keep(p, stalls):
    assert qrgap.heuristic(model(), step=6, p=p).stalls == stalls


def test_a_search_that_does_not_end_raises(monkeypatch):
    monkeypatch.setattr(descent, "MAX_EVALUATIONS", 50)
    with pytest.raises(qrgap.ConvergenceError):
        qrgap.heuristic(model(), objective=lambda _, rule: -rule.q2)


@pytest.mark.parametrize("seed", seeds(8))
def test_the_heuristic_descends_by_true_costs_within_the_capacity(seed):
    tried = random_model(seed, capacity=7)
    found = qrgap.heuristic(tried, start=(1, 1, 0), step=3, top_up=seed % 2 == 0)
    costs = rule_costs(tried, 7, seed % 2 == 0)
    assert all(move.objective == close(costs[move[1:4]]) for move in found.trace)
    assert all(a.objective > b.objective for a, b in itertools.pairwise(found.trace))


@pytest.mark.parametrize("name", EDGE_CASES)
def test_the_heuristic_has_defaults_for_every_model(name):
    result = qrgap.compare(paper_model(**EDGE_CASES[name]), "heuristic", best_qr=False)
    assert result.policies[0].cost >= result.optimal.lower_bound


@pytest.mark.parametrize(
    ("changes", "start", "step"),
    [({}, (1, 53, 53), 5), ({"fixed": 0}, (1, 1, 0), 2), ({"capacity": 30}, (1, 30, 29), 3)],
)
def test_the_default_start_and_step_follow_the_eoq(changes, start, step):
    settings = qrgap.heuristic(model(**changes)).settings
    assert (settings["start"], settings["step"]) == (start, step)


@pytest.mark.parametrize("seed", seeds(6))
def test_enumeration_finds_the_cheapest_in_its_range(seed):
    tried = random_model(seed, capacity=7)
    costs = {k: v for k, v in rule_costs(tried, 7).items() if k[0] >= 2 and k[2] <= 3}
    found = qrgap.enumeration(tried, q1=(2, 9), q2=range(1, 99), r1=(0, 3))
    rule = found.policy
    assert costs[rule.q1, rule.q2, rule.r1] == close(min(costs.values()))
    assert found.evaluations == len(costs)


@pytest.mark.parametrize("q2", [(3, 9), range(9, 2, -2), [9, 3, 4]])
def test_enumeration_gives_ties_to_the_smallest(q2):
    assert qrgap.enumeration(model(mu=0), q1=1, q2=q2, r1=0).policy == QRPolicy(1, 3, 0)


@pytest.fixture(scope="module")
def up_to_12():
    tried = model(demand=12, capacity=12)
    return tried, rule_costs(tried, 12)


@pytest.mark.parametrize(
    ("q2", "values", "words"),
    [
        ((2, 8), range(2, 9), "2 to 8"),
        ([2, 8], range(2, 9), "2 to 8"),
        (range(8, 1, -1), range(2, 9), "2 to 8"),
        (np.array(7), [7], "7 to 7"),
        (range(2, 12, 3), [2, 5, 8, 11], "2 to 11 in steps of 3"),
        (range(11, 0, -3), [2, 5, 8, 11], "2 to 11 in steps of 3"),
        (range(2, 10**30, 3), [2, 5, 8, 11], "2 to 11 in steps of 3"),
        (np.linspace(2, 14, 5), [2, 5, 8, 11], "2 to 11 in steps of 3"),
        (range(2, 9, 6), [2, 8], "in {2, 8}"),
        (np.array([8, 2]), [2, 8], "in {2, 8}"),
        ({2, 8}, [2, 8], "in {2, 8}"),
        ([2, 8, 99], [2, 8], "in {2, 8}"),
        ([8, 1, 2, 8], [1, 2, 8], "in {1, 2, 8}"),
        ((1, 3, 4, 7), [1, 3, 4, 7], "in {1, 3, 4, 7}"),
        ((2**n for n in range(4)), [1, 2, 4, 8], "in {1, 2, 4, 8}"),
        ([1, *range(5, 13)], [1, *range(5, 13)], "at 9 values from 1 to 12"),
    ],
)
def test_enumeration_prices_the_values_given_and_says_which(up_to_12, q2, values, words):
    tried, costs = up_to_12
    found = qrgap.enumeration(tried, q1=(1, 2), q2=q2, r1=(0, 1))
    rules = list(itertools.product((1, 2), values, (0, 1)))
    assert found.policy == QRPolicy(*min(rules, key=costs.get))
    assert f"of the {len(rules)} with Q1 1 to 2, Q2 {words}, R1 0 to 1." in method_note(found, "")
    assert qrgap.enumeration(tried, **found.settings) == found
    consecutive = isinstance(values, range) or len(values) == 1
    in_json = [values[0], values[-1]] if consecutive else {"values": values}
    assert method_dict(found)["settings"]["q2"] == in_json


def test_enumeration_says_when_the_capacity_left_rules_out(up_to_12):
    found = qrgap.enumeration(up_to_12[0], q1=range(4, 13, 4), q2=5, r1={0, 6})
    assert "of the 4 with Q1 4 to 12 in steps of 4" in (note := method_note(found, ""))
    assert note.endswith("R1 in {0, 6} that fit the capacity.")


@pytest.mark.parametrize(
    ("q1", "message"),
    [
        (range(5, 1), "has no values"),
        ([], "has no values"),
        (range(10, -1, -5), "A value of q1 is 0. Give a whole number, 1 or more"),
        (np.array([1, 2.5]), "A value of q1 is 2.5"),
        (np.array([True, True]), "Give a number"),
        (np.ones((2, 2)), "Give a number"),
        ("123", "not text"),
        (b"123", "Give a number"),
        ({1: 5}, "Give a number"),
        ((10, 50, 10), "two ends and a step"),
        (itertools.count(1), "more values than the limit"),
        (range(1, 10**30, 7), "the limit"),
    ],
)
def test_enumeration_refuses_values_that_it_cannot_use(q1, message, monkeypatch):
    monkeypatch.setattr(ranges, "MAX_RULES", 100)
    with pytest.raises(InputError, match=message):
        qrgap.enumeration(model(), q1=q1, q2=1, r1=0)


@pytest.mark.parametrize(
    "options",
    [
        "start=1,30,0,step=5,p=0.1,unit_step=true",
        " Start = (1, 30, 0); STEP=5; p=0,1; unit-step = yes",
        "start=1/30/0 step=5.0 p=1e-1 unit_step=1,",
    ],
)
def test_options_may_be_typed_in_several_ways(options):
    expected = {"start": (1, 30, 0), "step": 5, "p": 0.1, "unit_step": True}
    assert split_name(f"heuristic:{options}") == ("heuristic", expected)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("naive", {"holding_cost": 0, "capacity": 99}, "undefined when holding_cost is 0"),
        ("naive", {"capacity": 52}, r"is \(1, 53, 0\), which does not fit"),
        ("traditional:days=0", {}, "days is 0"),
        ("heuristic:stpe=3", {}, 'Did you mean "step"'),
        ("heuristic:step", {}, "as step=VALUE"),
        ("heuristic:step=3,step=4", {}, "give step once"),
        ("heuristic:step=0", {}, "1 or more"),
        ("heuristic:step=1,unit_step=false", {}, "2 or more"),
        ("heuristic:p=1", {}, "would not shrink"),
        ("heuristic:p=nan", {}, "finite"),
        ("heuristic:start=1,2", {}, "Give Q1,Q2,R1"),
        ("heuristic:start=1,9,0", {"capacity": 5}, "above the capacity"),
        ("heuristic:objective=exakt", {}, 'Did you mean "exact"'),
        ("heuristic:top_up=maybe", {}, "true or false"),
        ("optimal:p=0.5", {}, "It takes none"),
        ("enumeration", {}, "needs a range for q1"),
        ("enumeration:q1=3..1,q2=1,r1=0", {}, "lower end first"),
        ("enumeration:q1=1..60..5,q2=1,r1=0", {}, "two ends and a step"),
        ("enumeration:q1=1,q2=10..20..30..40,r1=0", {}, "30..40"),
        ("enumeration:q1=1,q2=1,r1=-1", {}, "0 or more"),
        ("enumeration:q1=3,q2=1,r1=3..9", {"capacity": 5}, "No rule in the range"),
        ("enumeration:q1=1..1e30,q2=1..1728,r1=0..1728", {}, "the limit"),
    ],
)
def test_refusals_name_the_cause(name, changes, message):
    with pytest.raises(InputError, match=message):
        qrgap.compare(model(**changes), name)

import random

import pytest

import qrgap
from support import EDGE_CASES, case_of, close, exact, paper_model, random_model, rule_costs, seeds

KEYS = ("q1", "q2", "r1")
TOP = 12


def random_limits(rng):
    limits = {}
    for key in rng.sample(KEYS, rng.randint(1, 3)):
        first = rng.randint(key != "r1", 5)
        last = first + rng.randint(0, 3)
        limits[key] = rng.choice([(first, first), (first, last), (first, None), (None, last)])
    return limits


def meets(rule, case, limits):
    pairs = (limits.get(key, (None, None)) for key in KEYS)
    inside = (
        (a or 0) <= x and (b is None or x <= b) for x, (a, b) in zip(rule, pairs, strict=True)
    )
    return case in (None, case_of(*rule)) and all(inside)


def assert_equals_enumeration(model, top_up, rng):
    """Enumeration covers every rule if there is a capacity, and otherwise those up to TOP."""
    costs = rule_costs(model, model.capacity or TOP, top_up)
    for case in 3 * [None, None, 1, 2, 3]:
        limits = random_limits(rng)
        own = {rule: cost for rule, cost in costs.items() if meets(rule, case, limits)}
        if not own:
            with pytest.raises(qrgap.InputError, match=r"[Nn]o rule"):
                qrgap.best_qr(model, case, top_up, **limits)
            continue
        found = qrgap.best_qr(model, case, top_up, **limits)
        rule, least = found.policy, min(own.values())
        assert found.proved
        assert meets((rule.q1, rule.q2, rule.r1), case, limits)
        assert found.cost * (1 - 1e-9) <= found.lower_bound <= least + 1e-13
        assert found.cost <= least * (1 + 1e-9) + 1e-13
        if (rule.q1, rule.q2, rule.r1) in own:
            assert found.cost == close(own[rule.q1, rule.q2, rule.r1], 1e-11, 1e-13)
        for (q1, q2, r1), cost in own.items():
            if (q1, r1, q2) < (rule.q1, rule.r1, rule.q2) and cost < found.cost + 1e-10:
                smaller = qrgap.QRPolicy(q1, q2, r1, top_up)
                assert exact(model, smaller).cost != exact(model, rule).cost, (case, limits)


@pytest.mark.parametrize("top_up", [True, False])
@pytest.mark.parametrize("seed", seeds(20))
def test_a_limited_search_equals_enumeration(seed, top_up):
    model = random_model(seed, capacity=[None, TOP, 7][seed % 3])
    assert_equals_enumeration(model, top_up, random.Random(seed))


def test_a_tie_along_the_edge_of_a_case_goes_to_the_smaller_rule():
    model = paper_model(
        demand_rate=3,
        disruption_rate=0.25,
        recovery_rate=1,
        holding_cost=0.5,
        secondary_fixed_cost=5,
    )
    smaller, larger = (qrgap.QRPolicy(lot, lot, 0, top_up=False) for lot in (3, 4))
    assert exact(model, smaller).cost == exact(model, larger).cost
    assert qrgap.best_qr(model, 2, False, q1=(None, 4)).policy == smaller


@pytest.mark.parametrize("name", EDGE_CASES)
def test_ties_are_settled_within_the_limits(name):
    assert_equals_enumeration(paper_model(**EDGE_CASES[name]), True, random.Random(name))


@pytest.mark.parametrize("top_up", [True, False])
def test_a_q1_held_far_below_its_best_takes_few_regions(top_up):
    model = paper_model(demand_rate=144, primary_fixed_cost=30, secondary_fixed_cost=100)
    found = qrgap.best_qr(model, top_up=top_up, q1=2, q2=(None, 40))
    listed = qrgap.enumeration(model, q1=2, q2=(1, 40), r1=(0, 60), top_up=top_up)
    assert found.cost <= qrgap.evaluate(model, listed).cost * (1 + 1e-12)
    assert found.proved
    assert found.nodes < 300


def test_the_result_records_its_limits_and_says_what_it_covers():
    model = paper_model()
    found = qrgap.best_qr(model, q1=4, q2=(9, None), r1=range(3))
    assert found.limits == {"q1": (4, 4), "q2": (9, None), "r1": (0, 2)}
    assert found in {qrgap.best_qr(model, q1=[4, 4], q2=(9.0, None), r1=(None, 2))}
    for text in (str(found), found._repr_html_()):
        assert "Only rules with Q1 = 4 and Q2 at least 9 and R1 from 0 to 2 were searched" in text
        assert "Within those limits, no " in text
    free = qrgap.best_qr(model, q1=(1, None), r1=(None, None))
    assert free == qrgap.best_qr(model)
    assert free.cost < found.lower_bound
    assert "limits" not in str(free)


@pytest.mark.parametrize(
    ("capacity", "keys", "reason"),
    [
        (None, {"q1": 0}, "q1 is 0"),
        (None, {"r1": 2.5}, "whole number"),
        (None, {"q2": True}, "q2 is True"),
        (None, {"q1": (5, 4)}, "lower end first"),
        (None, {"q1": range(3, 3)}, "no values"),
        (None, {"q1": range(1, 9, 2)}, "step is not 1"),
        (None, {"q2": [1, 2, 3]}, "Give one number"),
        (None, {"q2": "1..5"}, "Give one number"),
        (None, {"case": 1, "q2": 5, "r1": (0, 5)}, "Case 1 needs Q2 < R1"),
        (4, {"case": 3, "q1": 3, "q2": 5, "r1": 2}, "Case 3 needs"),
        (8, {"q1": 5, "r1": (4, None)}, "Raise the capacity to 9"),
        (8, {"q1": 20}, "Raise the capacity to 20"),
        (None, {"r1": 10**12}, "limit"),
        (None, {"q1": 10**400, "case": 2}, "finite"),
        (None, {"q1": 10**30, "case": 2}, "limit"),
    ],
)
def test_bad_or_empty_limits_are_refused(capacity, keys, reason):
    with pytest.raises(qrgap.QRGapError, match=reason):
        qrgap.best_qr(paper_model(capacity=capacity), **keys)

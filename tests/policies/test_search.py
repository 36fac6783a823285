import itertools
import random

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.skip_free.dynamics import dynamics_of
from qrgap.policies.search import skip_free_search
from qrgap.policies.search.regions import R1, S, T, root_region
from qrgap.policies.search.skip_free_bounds import RelaxationStart, relax
from support import (
    EDGE_CASES,
    REFERENCE,
    ample_rule_costs,
    ample_stock,
    case_of,
    close,
    exact,
    linear_program,
    paper_model,
    random_model,
    rule_costs,
    seeds,
)

ORDER_COST = REFERENCE["extensions"][0]


def assert_equals_enumeration(model, top_up):
    least_capacity = {None: 1, 1: 3, 2: 1, 3: 2}
    cases = [case for case, least in least_capacity.items() if least <= (model.capacity or 3)]
    results = {case: qrgap.best_qr(model, case, top_up) for case in cases}
    costs = ample_rule_costs(model, top_up)
    for case, found in results.items():
        own = {rule: cost for rule, cost in costs.items() if case in (None, case_of(*rule))}
        rule, least = found.policy, min(own.values())
        assert (found.proved, found.case, found.top_up, rule.top_up) == (True, case, top_up, top_up)
        assert own[rule.q1, rule.q2, rule.r1] == close(found.cost, 1e-11, 1e-13)
        assert found.cost == close(least, abs=1e-13)
        true = exact(model, rule).cost
        assert found.cost * (1 - 1e-9) <= found.lower_bound <= min(true, least + 1e-13)
        for (q1, q2, r1), cost in own.items():
            if (q1, r1, q2) < (rule.q1, rule.r1, rule.q2) and cost < found.cost + 1e-10:
                smaller = qrgap.QRPolicy(q1, q2, r1, top_up)
                assert exact(model, smaller).cost != true, f"{smaller} ties with {rule}"


@pytest.mark.parametrize("entry", REFERENCE["extensions"] + REFERENCE["cases"])
def test_the_best_rule_has_its_reference_cost(entry):
    model, best = qrgap.Model(**entry["model"]), entry["best_qr"]
    found = qrgap.best_qr(model, entry.get("case"), entry.get("top_up", True))
    assert found.proved
    assert found.cost == close(best["cost"])
    assert found.cost * (1 - 1e-9) <= found.lower_bound <= best["cost"]
    assert (found.policy.q1, found.policy.q2, found.policy.r1) == (
        best["q1"],
        best["q2"],
        best["r1"],
    )


@pytest.mark.parametrize("entry", REFERENCE["paper_model"])
def test_in_the_papers_model_the_optimum_is_a_rule_and_its_own_proof(entry):
    found = qrgap.best_qr(qrgap.Model(**entry["model"]))
    assert (found.proved, found.nodes, found.policy.q1) == (True, 0, 1)
    assert found.cost == close(entry["optimal_cost"])


@pytest.mark.parametrize("top_up", [True, False])
@pytest.mark.parametrize("seed", seeds(30))
def test_the_search_equals_full_enumeration_in_every_case(seed, top_up):
    assert_equals_enumeration(random_model(seed), top_up)


@pytest.mark.parametrize("top_up", [True, False])
@pytest.mark.parametrize("name", EDGE_CASES)
def test_the_search_ends_with_the_best_rule_in_each_edge_case(name, top_up):
    assert_equals_enumeration(paper_model(**EDGE_CASES[name]), top_up)


@pytest.mark.parametrize("lifted", [False, True])
@pytest.mark.parametrize("seed", seeds(15))
def test_a_region_bounds_each_of_its_rules_from_below(seed, lifted):
    changes = {"expiry_rate": 0} if lifted else {}
    model = random_model(seed, capacity=None, allow_empty=False, **changes)
    rng = random.Random(seed)
    d, top_up = dynamics_of(model), seed % 3 > 0
    costs, optimum = rule_costs(model, 9, top_up), linear_program(model, ample_stock(model))
    for case in 3 * [None, 1, 2, 3]:
        region = root_region(model, case, top_up)
        for axis in (S, R1, T):
            low = rng.randint(region.low[axis], min(region.high[axis], region.low[axis] + 2))
            high = rng.choice([low, low + 2, region.high[axis]])
            high = low + 3 if lifted and axis == S else high
            region = region.cut(axis, low, min(high, region.high[axis]))
        start = region.policy(region.low).decisions(model)
        inside = [
            cost
            for (q1, q2, r1), cost in costs.items()
            if case in (None, case_of(q1, q2, r1))
            and all(
                a <= x <= b
                for a, x, b in zip(region.low, (q1 + r1, r1, q2, 0), region.high, strict=True)
            )
        ]
        # A cutoff just above the truth makes the bound as high as it can get.
        bound = relax(
            d, region, lifted, RelaxationStart(start, start.top), min(inside) + 1e-6
        ).bound
        assert bound <= min(inside) + 1e-12
        # Nor may it be idle. The relaxed problem allows only real policies, so its bound reaches
        # the optimum, less the holding cost of the units by which the region was lifted.
        floor = optimum - 1e-6 - lifted * model.holding_cost * (region.high[S] - region.low[S])
        assert (
            relax(d, region, lifted, RelaxationStart(start, start.top), floor).bound >= floor - 1e-9
        )


def test_the_lifted_bound_holds_where_running_out_early_pays():
    # A stock-out brings a large free order, which saves many top-ups.
    model = paper_model(primary_fixed_cost=60, secondary_fixed_cost=0, holding_cost=0.01)
    region = root_region(model, None, True).cut(S, 1, 6).cut(R1, 0, 0).cut(T, 40, 40)
    costs = [exact(model, qrgap.QRPolicy(q1, 40, 0)).cost for q1 in range(1, 7)]
    start = region.policy(region.low).decisions(model)
    relaxed = relax(dynamics_of(model), region, True, RelaxationStart(start, 40), float(max(costs)))
    assert relaxed.bound <= min(costs)


@pytest.mark.parametrize("seed", seeds(10))
def test_the_search_equals_enumeration_where_top_ups_are_dear(seed):
    model = random_model(seed, primary_fixed_cost=60, expiry_rate=0)
    if ample_stock(model) > 45:  # Enumeration would take minutes.
        model = model.replace(capacity=min(model.capacity or 20, 20))
    assert_equals_enumeration(model, True)


def test_dear_top_ups_need_no_node_for_each_order_up_to_level():
    # Any S up to 6,000 holds too little stock to be ruled out by its holding cost alone.
    phases = [
        {"name": "busy", "available": True, "rates": {"shut": 22.7}, "demand_rate": 1.032},
        {"name": "shut", "available": False, "rates": {"calm": 20.3}, "demand_rate": 0},
        {"name": "calm", "available": True, "rates": {"busy": 1.07, "shut": 0.534}},
    ]
    model = paper_model(demand_rate=0.344, holding_cost=0.02, primary_fixed_cost=473, phases=phases)
    found = qrgap.best_qr(model)
    assert found.proved
    assert found.nodes < 300


def test_a_neighbour_that_is_cheaper_by_less_than_the_tolerance_wins(monkeypatch):
    monkeypatch.setattr(skip_free_search, "_CLOSING_GAP", 5e-3)
    best = ORDER_COST["best_qr"]
    found = qrgap.best_qr(qrgap.Model(**ORDER_COST["model"])).policy
    assert (found.q1, found.q2, found.r1) == (best["q1"], best["q2"], best["r1"])


@pytest.mark.parametrize("seconds", [0, 3, 12])
def test_a_search_that_runs_out_of_time_is_not_proved_but_still_bounded(seconds, monkeypatch):
    monkeypatch.setattr(clock, "now", itertools.count().__next__)
    model = qrgap.Model(**ORDER_COST["model"])
    found = qrgap.best_qr(model, time_limit=seconds)
    assert not found.proved
    assert found.nodes <= 1 + 2 * seconds
    assert found.cost == close(qrgap.evaluate(model, found.policy).cost)
    best = ORDER_COST["best_qr"]["cost"]
    assert ORDER_COST["optimal_cost"] * (1 - 1e-9) <= found.lower_bound < best <= found.cost + 1e-9
    assert not qrgap.compare(model, time_limit=seconds).best_qr.proved


@pytest.mark.parametrize(
    ("capacity", "options", "reason"),
    [
        (2, {"case": 1}, "No rule of Case 1 fits a capacity of 2. Raise the capacity to 3"),
        (1, {"case": 3}, "No rule of Case 3 fits a capacity of 1. Raise the capacity to 2"),
        (None, {"case": 4}, "case is 4"),
        (None, {"case": np.array([1, 2])}, "case is "),
        (None, {"progress": True}, "progress is "),
        (None, {"time_limit": -1}, "time_limit is -1"),
    ],
)
def test_an_impossible_search_is_refused(capacity, options, reason):
    with pytest.raises(qrgap.InputError, match=reason):
        qrgap.best_qr(paper_model(capacity=capacity), **options)

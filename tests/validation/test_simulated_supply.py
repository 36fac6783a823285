"""The simulator on models with lead times, stock-outs, batch demand and packs."""

import itertools
import math
import random

import numpy as np
import pytest

import qrgap
from qrgap import Duration, FunctionPolicy, Model, QRPolicy, simulate
from qrgap.validation.simulation import answers

ONE_SUPPLIER = {"disruption_rate": 0, "recovery_rate": 1, "secondary_fixed_cost": 1e4}
LOST = Model(
    **ONE_SUPPLIER,
    demand_rate=5,
    holding_cost=1,
    primary_fixed_cost=10,
    lost_sale_cost=10,
    primary_lead_time=1,
)
OUTAGES = {"disruption_rate": 0.5, "recovery_rate": 1, "secondary_fixed_cost": 8}
BASE = Model(**OUTAGES, demand_rate=3, holding_cost=1, primary_fixed_cost=2, secondary_unit_cost=1)
STAGED = BASE.replace(
    lost_sale_cost=9, primary_lead_time=1, secondary_lead_time=0.3, lead_time_stages=3, capacity=12
)
WAITING = BASE.replace(backorder_cost=6, fixed_lead_time=8, demand_sizes={1: 0.6, 3: 0.4})


def holds(interval, value):
    return interval[0] <= value <= interval[1]


def near(interval, value):
    """Return whether `value` is within about four standard errors, which are small."""
    low, high = interval
    return abs((low + high) / 2 - value) <= high - low + 1e-12 < 0.2 * max(value, 1)


def mixed_case(seed):
    """Return a small model that mixes the keys, and a rule for it."""
    pick = random.Random(seed).choice
    form = ("served", "lost", "backordered")[seed % 3]
    keys = {
        "demand_sizes": pick([{1: 1}, {1: 0.6, 3: 0.4}, {1: 0.2, 2: 0.5, 5: 0.3}]),
        "pack_size": pick([1, 1, 2, 3]),
        "capacity": pick([None, 9]),
        "cv_down": pick([1, 1, 0.75, 1.5]),
        "cv_up": pick([1, 1, 0.75]),
    }
    if form == "backordered":
        keys |= {"backorder_cost": pick([2, 9]), "fixed_lead_time": pick([0, 0.4, 1.5])}
    else:
        keys |= {"primary_lead_time": pick([0, 0.3, 1]), "lead_time_stages": pick([1, 2, 3])}
        keys |= {"expiry_rate": pick([0, 0.2]), "waste_cost": 2}
    if form == "lost":
        keys |= {"lost_sale_cost": pick([4, 15]), "secondary_lead_time": pick([0, 0.2])}
    if form == "served":
        keys["allow_empty"] = pick([False, True])
        if keys["primary_lead_time"] and keys["capacity"]:
            keys["pack_size"] = 1
    r1 = pick([-2, 1, 4] if form == "backordered" else [0, 2, 4])
    r2 = pick({"served": [0], "lost": [-1, 0, 2], "backordered": [-4, 0, 3]}[form])
    if BASE.replace(**keys).is_simple:
        keys["pack_size"] = 2
    return BASE.replace(**keys), QRPolicy(pick([1, 5]), pick([1, 6]), r1, pick([True, False]), r2)


@pytest.mark.parametrize("seed", range(18))
def test_the_rule_and_the_optimum_cost_what_the_solver_says(seed):
    model, rule = mixed_case(seed)
    for found in simulate(model, [rule, "optimal"], horizon=1.5e5, seed=seed).policies:
        exact = qrgap.evaluate(model, found.policy)
        assert near(found.interval, exact.cost)
        assert near(found.fill_rate_interval, exact.fill_rate)
        assert near(found.stock_out_cost_interval, exact.stock_out_cost)
        parts = found.holding_cost, found.waste_cost, found.ordering_cost, found.stock_out_cost
        assert sum(parts) == pytest.approx(found.cost)


def test_intervals_hold_the_exact_values_about_19_times_in_20():
    hits = []
    for case in (1, 2, 4, 5):
        model, rule = mixed_case(case)
        exact = qrgap.evaluate(model, rule)
        for seed in range(25):
            (found,) = simulate(model, rule, horizon=1e4, seed=100 * case + seed).policies
            cost, fill = found.interval, found.fill_rate_interval
            hits.append([holds(cost, exact.cost), holds(fill, exact.fill_rate)])
    assert all(88 <= count <= 99 for count in np.sum(hits, axis=0))


@pytest.mark.parametrize("stages", [1, 3])
@pytest.mark.parametrize("times", ["fixed", [1.0]])
def test_a_fixed_lead_time_with_lost_sales_costs_what_renewal_theory_says(stages, times):
    # With Q > r, a cycle is a lead time, and then the fall from Q + (r − D)⁺ to r.
    model = LOST.replace(lead_time_stages=stages)
    run = simulate(model, QRPolicy(11, 1, 7, r2=-1), primary_lead=times, horizon=1e6)
    assert abs(run.cost - 13.64529329) < 4 * run.standard_error < 0.03


def test_backorders_cost_the_textbook_value():
    # Snyder and Shen's (r, Q) example with Poisson demand, as computed by stockpyl.
    keys = {"holding_cost": 20, "backorder_cost": 150, "primary_fixed_cost": 100}
    model = Model(**ONE_SUPPLIER, **keys, demand_rate=1.5, fixed_lead_time=2)
    run = simulate(model, QRPolicy(5, 1, 3), horizon=1e6)
    assert abs(run.cost - 107.9235806) < 4 * run.standard_error < 0.6


def test_each_order_arrives_after_exactly_the_fixed_lead_time():
    path = simulate(WAITING, QRPolicy(1, 1, 40, r2=38), horizon=2000, path=5000).policies[0].path
    placed = [(s.time + 8, s.quantity, f"{s.supplier} delivery") for s in path if s.quantity]
    arrived = [s for s in path if s.delivered]
    assert len(placed) > len(arrived) + 16 > 1000
    assert [(s.delivered, s.event) for s in arrived] == [p[1:] for p in placed[: len(arrived)]]
    assert np.allclose([s.time for s in arrived], [p[0] for p in placed[: len(arrived)]])
    assert any(s.backorders for s in path)
    for a, b in itertools.pairwise(path):
        assert b.stock - b.backorders == a.stock - a.backorders + b.delivered - b.demanded
        assert b.unserved == max(b.demanded - a.stock, 0)
        moving = [s.primary_in_transit + s.secondary_in_transit for s in (a, b)]
        assert moving[1] == moving[0] + b.quantity - b.delivered


def by_stage(s):
    late = (s.primary_stage == 2) | (s.event == "primary stage")
    urgent = (s.secondary_in_transit == 0) & (s.stock <= 1) & ~late & (s.position <= 4)
    due = s.available & (s.primary_in_transit == 0) & (s.position <= 3 + s.recovered)
    return {"primary": 5 * due, "secondary": 3 * urgent}


def by_position(s):
    low = s.position < 40
    return {"primary": 5 * (low & s.available), "secondary": 4 * (s.stock < 30)}


@pytest.mark.parametrize(("model", "function"), [(STAGED, by_stage), (WAITING, by_position)])
def test_a_function_and_its_table_agree_with_the_exact_cost(model, function):
    mine = FunctionPolicy(function)
    first, second = simulate(model, [mine, mine.to_table(model)], horizon=1e5).policies
    assert first.cost == second.cost
    assert near(first.interval, qrgap.evaluate(model, mine).cost)


def test_forgetting_answers_changes_nothing(monkeypatch):
    kept = simulate(STAGED, FunctionPolicy(by_stage), horizon=200).cost
    monkeypatch.setattr(answers, "_MOST_PAGES", 8)
    assert simulate(STAGED, FunctionPolicy(by_stage), horizon=200).cost == kept


def test_under_another_law_stages_go_by_age_and_the_table_lacks_no_state():
    times = {"primary_lead": [0.2, 1.8], "secondary_lead": Duration("lognormal", 1)}
    run = simulate(STAGED, "optimal", **times, horizon=3000, path=20000)
    assert "sees the order's age" in run.notes[1]
    (found,) = run.policies
    rows = set(zip(*(c.tolist() for c in found.policy.states.values()), strict=True))
    names, ages, placed, stage = list(found.policy.states), set(), 0, {"primary": 0, "secondary": 0}
    for a, b in itertools.pairwise(found.path):
        state = {"stock": b.stock, "phase": b.phase}
        for who in stage:
            arrives = b.event == f"{who} delivery"
            stage[who] = 0 if arrives else stage[who] + (b.event == f"{who} stage")
            state[f"{who}_stage"] = stage[who]
            state[f"{who}_in_transit"] = getattr(a, f"{who}_in_transit") * (not arrives)
        assert tuple(state[name] for name in names) in rows
        if b.event.startswith("primary"):
            ages.add((stage["primary"], round(b.time - placed, 3)))
        placed = b.time if b.supplier in ("primary", "both") else placed
    assert ages == {(1, 0.2), (2, 0.2), (0, 0.2), (1, 0.333), (2, 0.667), (0, 1.8)}


def test_gamma_lead_times_are_erlang_ones_to_the_rule():
    rule, shape = QRPolicy(6, 4, 4, r2=1), Duration("gamma", 1 / math.sqrt(3))
    model = STAGED.replace(lead_time_stages=1)
    run = simulate(model, rule, primary_lead=shape, secondary_lead=shape, horizon=2e5)
    assert near(run.interval, qrgap.evaluate(STAGED, rule).cost)
    assert not near(run.interval, qrgap.evaluate(model, rule).cost)


def test_an_optimum_that_mixes_is_shown_as_its_two_policies():
    model = BASE.replace(fill_rate_target=0.9, primary_lead_time=0.5)
    rules = [QRPolicy(9, 9, 9, r2=3), QRPolicy(1, 1, 0, r2=-1)]
    run = simulate(model, ["optimal", *rules], horizon=1e5)
    first, ample, scant, second = run.policies
    assert (first.name, second.name) == ("optimal (1 of 2)", "optimal (2 of 2)")
    assert (ample.meets_target, scant.meets_target) == (True, False)
    for found, part in zip((first, second), qrgap.solve(model).mixture, strict=True):
        assert near(found.interval, part.cost)
        assert near(found.fill_rate_interval, part.fill_rate)
    assert "mixes two policies" in run.notes[-1]


def test_stock_outs_that_were_never_seen_still_widen_the_interval():
    rule, model = QRPolicy(11, 1, 17), LOST.replace(lead_time_stages=30)
    (found,) = simulate(model, rule, primary_lead="fixed", horizon=2e4).policies
    assert found.fill_rate_interval[0] < 1 - 1e-4 < found.fill_rate
    dear = simulate(model.replace(lost_sale_cost=1e6), rule, primary_lead="fixed", horizon=2e4)
    assert dear.interval is None
    assert "stock-outs" in dear.policies[0].doubts[0]


def test_a_horizon_of_few_lead_times_gives_no_interval():
    (found,) = simulate(WAITING, QRPolicy(1, 1, 40, r2=38), horizon=2000).policies
    assert found.doubts == ("the horizon is 250 lead times, where 640 are needed",)
    assert found.fill_rate_interval is found.stock_out_cost_interval is None


@pytest.mark.parametrize(
    ("model", "times", "words"),
    [
        (BASE, {"primary_lead": "fixed"}, "has no primary_lead_time"),
        (LOST, {"secondary_lead": [1]}, "has no secondary_lead_time"),
        (WAITING, {"primary_lead": "exponential"}, "exactly fixed_lead_time"),
        (BASE.replace(cv_down=2), {"up": "fixed"}, "Remove the cvs"),
    ],
)
def test_times_that_would_be_ignored_are_refused(model, times, words):
    with pytest.raises(qrgap.InputError, match=words):
        simulate(model, QRPolicy(3, 3, 3), **times)


@pytest.mark.parametrize(
    ("model", "policy", "words"),
    [
        (BASE.replace(primary_lead_time=1), QRPolicy(3, 3, 3, r2=1), "r2 is 1"),
        (STAGED, QRPolicy(9, 3, 9), "above the capacity"),
        (STAGED, qrgap.StatePolicy({"stock": [0]}, {"primary": [1]}), "has the variables"),
        (STAGED, FunctionPolicy(lambda s: {"primary": 1}), "primary"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(model, policy, words):
    with pytest.raises(qrgap.InputError, match=words):
        simulate(model, policy, horizon=10)


def test_a_function_that_changes_its_answer_is_refused():
    def fickle(s):  # The simulator asks about one event at a time, and the solver about all.
        return {"primary": int(len(set(s.event)) == 1)}

    with pytest.raises(qrgap.InputError, match="illegal at stock"):
        simulate(STAGED, FunctionPolicy(fickle), horizon=10)


def test_a_rule_whose_cost_depends_on_the_start_is_refused():
    keys = {"backorder_cost": 5, "demand_sizes": {3: 1}, "pack_size": 2, "disruption_rate": 0}
    with pytest.raises(qrgap.InputError, match="class"):
        simulate(BASE.replace(**keys), QRPolicy(5, 1, 0), horizon=10)


def test_observed_lead_times_in_another_unit_get_a_notice():
    with pytest.warns(UserWarning, match="observed primary lead times average 30"):
        simulate(LOST, QRPolicy(11, 1, 7), primary_lead=[20, 40], horizon=10)

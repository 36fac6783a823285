"""`PeriodicModel` against reference values, a literal linear program, and the simulator."""

import math

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.inputs.errors import LimitError
from support import FULL, close, seeds
from support.periodic import REFERENCE, Periods, periodic_model, periodic_rule
from support.sources import ROOT

ENTRIES = REFERENCE if FULL else REFERENCE[:-1]  # The last is the daily drug, which takes seconds.
WEEKLY = qrgap.PeriodicModel(
    review_period=1,
    demand_rate=2,
    disruption_rate=0.1,
    recovery_rate=0.2,
    holding_cost=1,
    secondary_fixed_cost=8,
    primary_lead_time=1,
    lost_sale_cost=9,
)
WAITING = WEEKLY.replace(lost_sale_cost=None, backorder_cost=9)


def rule_of(keys):
    return qrgap.QRPolicy(**{key: value for key, value in keys.items() if key != "cost"})


@pytest.mark.parametrize("entry", ENTRIES)
def test_the_reference_values_hold(entry):
    model = qrgap.PeriodicModel(**entry["model"])
    assert qrgap.solve(model).cost == close(entry["optimal_cost"])
    for rule in entry.get("rules", ()):
        assert qrgap.evaluate(model, rule_of(rule)).cost == close(rule["cost"])
    if "good_rule" in entry:
        found = qrgap.best_qr(model)
        assert found.cost <= entry["good_rule"]["cost"] * (1 + 1e-9)
        assert not found.proved


@pytest.mark.parametrize("seed", seeds(16, 200))
def test_the_optimum_and_a_rules_cost_are_those_of_the_literal_definition(seed):
    model = periodic_model(seed)
    literal, rule = Periods(model, floor=-16), periodic_rule(model, seed)
    assert qrgap.solve(model).cost == close(literal.optimum(), 2e-6)
    cost = Periods(model, floor=-60).rule_cost(rule)
    assert qrgap.evaluate(model, rule).cost == close(cost)
    run = qrgap.simulate(model, rule, horizon=200_000 * model.review_period, seed=seed)
    assert abs(run.cost - cost) <= 4.5 * run.standard_error + 1e-9 * cost


@pytest.mark.parametrize("model", [WEEKLY, WAITING], ids=["lost", "backordered"])
def test_the_simulator_agrees_on_the_parts_and_the_fill_rate(model):
    policy = qrgap.solve(model).policy
    exact, run = qrgap.evaluate(model, policy), qrgap.simulate(model, policy, horizon=1e6)
    (found,) = run.policies
    for figure in ("holding_cost", "ordering_cost", "stock_out_cost", "secondary_order_rate"):
        assert getattr(found, figure) == close(getattr(exact, figure), 0.03)
    assert found.fill_rate_interval[0] - 1e-3 < exact.fill_rate < found.fill_rate_interval[1] + 1e-3


def test_the_floor_deepens_until_long_outages_fit():
    """With one supplier, backorders have a geometric tail, far below the cost over b."""
    model = WAITING.replace(secondary_fixed_cost=math.inf, primary_lead_time=0, capacity=12)
    rule = qrgap.QRPolicy(3, 1, 5)
    assert qrgap.evaluate(model, rule).cost == close(Periods(model, -500).rule_cost(rule))
    solution = qrgap.solve(model)
    assert solution.cost == close(Periods(model, -300).optimum(), 1e-6)
    assert qrgap.evaluate(model, solution.policy).cost == close(solution.cost)


@pytest.mark.parametrize(
    ("changes", "optimum"),
    [
        ({"demand_rate": 5, "secondary_fixed_cost": 2000, "lost_sale_cost": 50}, 7.785106216),
        (
            {"period_demand": {10: 1}, "secondary_fixed_cost": 500, "lost_sale_cost": 40},
            1.023480684,
        ),
        (
            {
                "period_demand": {0: 0.8, 5: 0.2},
                "secondary_fixed_cost": 600,
                "secondary_unit_cost": 3,
                "lost_sale_cost": 100,
                "primary_lead_time": 1,
            },
            8.355943079,
        ),
    ],
    ids=["Poisson", "steady", "lumpy"],
)
def test_the_box_holds_a_large_order_that_only_a_rare_outage_calls_for(changes, optimum):
    """The optima are from a separate value iteration, on stocks to 400, or 90 with a lead time."""
    keys = {"review_period": 1, "holding_cost": 1, "disruption_rate": 0.0002, "recovery_rate": 0.02}
    assert qrgap.solve(qrgap.PeriodicModel(**keys, **changes)).cost == close(optimum)


def test_the_search_leaves_a_rule_whose_neighbours_all_cost_the_same():
    """The optimum never uses the primary supplier, and with 4 a period Q1 = 1 to 4 are alike."""
    model = WEEKLY.replace(
        demand_rate=None,
        period_demand={4: 1},
        primary_lead_time=0,
        primary_fixed_cost=30,
        secondary_fixed_cost=20,
        lost_sale_cost=20,
    )
    literal = Periods(model.replace(capacity=24), floor=0)
    levels = range(4, 25, 4)
    least = min(literal.rule_cost(qrgap.QRPolicy(q1, q2, 0)) for q1 in levels for q2 in levels)
    assert qrgap.best_qr(model).cost <= least * (1 + 1e-9)


def test_results_name_their_ranges_unless_the_box_is_exact():
    assert "within these ranges: position 0 to" in str(qrgap.solve(WEEKLY))
    assert "within these ranges: stock -" in str(qrgap.solve(WAITING.replace(capacity=9)))
    assert "within these ranges" not in str(qrgap.solve(WEEKLY.replace(capacity=90)))


def test_a_function_may_order_far_past_the_optimums_box():
    def keep(s):
        return {"primary": np.where(s.available, np.maximum(200 - s.position, 0), 0)}

    cost = qrgap.evaluate(WEEKLY, qrgap.FunctionPolicy(keep)).cost
    assert cost == close(qrgap.evaluate(WEEKLY, qrgap.QRPolicy(1, 1, 199, r2=-1)).cost)


@pytest.mark.parametrize(
    ("model", "orders", "words"),
    [
        (WAITING.replace(primary_lead_time=0), lambda s: {}, "backorders grow"),
        (WEEKLY.replace(primary_lead_time=0), lambda s: {"secondary": 1}, "climbs without end"),
        (WEEKLY.replace(capacity=5), lambda s: {"secondary": 3}, "Take fewer"),
        (WEEKLY, lambda s: {"primary": 1 * (s.position < 4)}, "not allowed"),
    ],
)
def test_a_policy_with_no_cost_is_refused(model, orders, words):
    with pytest.raises(qrgap.InputError, match=words):
        qrgap.evaluate(model, qrgap.FunctionPolicy(orders))


def test_a_lead_time_near_a_whole_number_of_periods_is_taken_as_that():
    near = WEEKLY.replace(primary_lead_time=1.04)
    assert qrgap.solve(near).cost == close(qrgap.solve(WEEKLY).cost)
    assert "delivers after 1 period" in str(qrgap.solve(near))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"primary_lead_time": 2.5}, "Give 2 for 2 periods, or 3 for 3 periods"),
        ({"secondary_lead_time": 1.06}, "secondary_lead_time is 1.06"),
        ({"lost_sale_cost": None}, "Give lost_sale_cost"),
        ({"backorder_cost": 1}, "both given"),
        ({"period_demand": {0: 0.5, 1: 0.5}}, "period_demand and demand_rate"),
        ({"demand_rate": None, "period_demand": {0: 0.5, 1: 0.4}}, "add up to 0.9"),
        ({"demand_rate": None, "period_demand": {0: 1}}, "always 0"),
        ({"demand_rate": None}, "demand_rate is missing"),
        ({"orders_in_transit": 2}, "Give 1, or leave it out"),
        ({"review_period": 0}, "above 0"),
        ({"expiry_rate": 1}, "does not expire"),
        ({"allow_empty": True}, "may rest at 0 anyway"),
        ({"lead_time_stages": 2}, "stages are for random"),
        ({"fixed_lead_time": 1}, "are fixed"),
        ({"fill_rate_target": 0.9}, "cost alone"),
    ],
)
def test_keys_that_do_not_fit_are_refused_with_the_reason(changes, words):
    with pytest.raises(qrgap.InputError, match=words):
        WEEKLY.replace(**changes)


def test_many_orders_in_transit_past_the_limit_are_refused_with_the_remedy():
    model = qrgap.load_model(ROOT / "examples/daily-drug.toml").replace(orders_in_transit=None)
    with pytest.raises(LimitError, match="Give orders_in_transit = 1"):
        qrgap.solve(model)

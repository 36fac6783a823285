"""Derivatives on the general engine, against differences of the literal chain and program."""

import numpy as np
import pytest

import qrgap
from support import close, paper_model, seeds
from support.supply import ample_box, rule_classes, supply_model, supply_optimum, supply_rule

STEP = 1e-5


def numbers(keys):
    """Return, by the name of its derivative, the table and the key of each number that has one."""
    if "backorder_cost" in keys:
        keys.setdefault("fixed_lead_time", 0)
    if "fill_rate_target" in keys:
        keys.setdefault("lost_sale_cost", 0)
    found = {key: (keys, key) for key in keys if key.endswith(("rate", "cost", "time", "target"))}
    for phase in keys.get("phases", []):
        path = f"phases.{phase['name']}"
        found |= {f"{path}.rates.{to}": (phase["rates"], to) for to in phase["rates"]}
        if "demand_rate" in phase:
            found[f"{path}.demand_rate"] = phase, "demand_rate"
    return found


def moved(model, name, step):
    keys = model.to_dict()
    table, key = numbers(keys)[name]
    table[key] += step
    return qrgap.Model(**keys)


def movable(model):
    """Return the value of each number that the model allows to rise alone."""
    found = {}
    for name, (table, key) in numbers(model.to_dict()).items():
        try:
            moved(model, name, STEP)
        except qrgap.InputError:
            continue
        found[name] = table[key]
    return found


def difference(cost_of, model, name, step=STEP):
    """Return the slope on the side of `step`, to second order."""
    a, b, c = (cost_of(moved(model, name, i * step)) for i in range(3))
    return (4 * b - 3 * a - c) / (2 * step)


def rule_slopes(model, rule):
    def cost_of(model):
        (only,) = rule_classes(model, rule)
        return only.cost

    return {name: close(difference(cost_of, model, name), 1e-5, 1e-6) for name in movable(model)}


@pytest.mark.parametrize("seed", seeds(18))
def test_a_rules_derivatives_match_differences_of_its_plain_chain(seed):
    model = supply_model(seed)
    rule = supply_rule(model, seed, top=5)
    assert qrgap.derivatives(model, rule) == rule_slopes(model, rule)


def check_optimum(model):
    """Where policies tie the cost has a kink, and any slope between its two sides is right."""
    box, slopes, values = ample_box(model), qrgap.derivatives(model), movable(model)
    no_slope = {name for name, value in values.items() if value == 0 and "rate" in name}
    assert set(slopes) == set(values) - (no_slope if model.fill_rate_target else set())
    for name, slope in slopes.items():
        steps = (STEP, -STEP) if values[name] else (STEP,)
        sides = [difference(lambda m: supply_optimum(m, box), model, name, s) for s in steps]
        slack = 1e-4 * (1 + abs(slope))
        assert min(sides) - slack <= slope, name
        assert slope <= max(sides) + slack, name


def test_a_rate_of_0_has_the_slope_of_the_tied_policy_that_it_harms_least():
    """Holding is free, so several policies are optimal until stock can expire."""
    model = supply_model(87, most_states=100)
    assert (model.holding_cost, model.expiry_rate) == (0, 0)
    check_optimum(model)


@pytest.mark.parametrize("seed", seeds(6, 90))
def test_the_optimums_derivatives_match_differences_of_the_linear_program(seed):
    model = supply_model(seed, most_states=100)
    stricter = model.fill_rate_target and model.fill_rate_target + 1e-6
    if supply_optimum(model.replace(fill_rate_target=stricter)) is None:
        with pytest.raises(qrgap.InputError, match=r"No policy meets|the most that the capacity"):
            qrgap.derivatives(model)
    else:
        check_optimum(model)


def test_at_a_cost_of_zero_the_optimum_has_the_slope_of_the_tied_policy_that_pays_it_least():
    # Both suppliers are free, and the secondary one is needed only in the third of the time that
    # the primary one is down, for one pack per two demands.
    model = paper_model(secondary_fixed_cost=0, recovery_rate=2, pack_size=2)
    slopes = qrgap.derivatives(model)
    assert (slopes["secondary_fixed_cost"], slopes["primary_fixed_cost"]) == (close(1 / 3), 0)


def test_a_target_moves_with_the_units_demanded_when_those_depend_on_the_phases():
    phases = [
        {"name": "up", "available": True, "rates": {"down": 0.7}},
        {"name": "down", "available": False, "rates": {"up": 1.3}, "demand_rate": 3.1},
    ]
    keys = {"capacity": 6, "primary_lead_time": 0.3, "demand_sizes": {1: 0.7, 2: 0.3}}
    model = paper_model(phases=phases, fill_rate_target=0.8, **keys)
    assert len(qrgap.solve(model).mixture) == 2
    check_optimum(model)


@pytest.mark.parametrize("name", ["disruption_rate", "recovery_rate"])
@pytest.mark.parametrize(
    "keys",
    [
        {"primary_lead_time": 0.3, "capacity": 7},
        {"lost_sale_cost": 7.3, "secondary_lead_time": 0.2, "capacity": 7},
        {"backorder_cost": 3.1, "fixed_lead_time": 0.4},
        {"pack_size": 2, "cv_up": 0.75, "cv_down": 1.5},
        {"cv_up": 0.75, "cv_down": 1.5},
    ],
    ids=" ".join,
)
def test_the_derivative_at_a_rate_of_zero_is_the_one_from_the_right(name, keys):
    model = paper_model(primary_fixed_cost=1.1, **keys, **{name: 0})
    rule = qrgap.QRPolicy(3, 4, 1)
    assert qrgap.derivatives(model, rule) == rule_slopes(model, rule)
    expected = difference(supply_optimum, model, name, 1e-4)
    assert qrgap.derivatives(model)[name] == close(expected, 1e-4)


def test_the_slope_of_a_first_outage_counts_backorders_far_below_the_usual_floor():
    # Waiting always beats the premium. An outage of length T then costs b·λ·T²/2, or b·λ/α² = 80 on
    # average, and the optimum otherwise costs nothing.
    keys = {"demand_rate": 40, "disruption_rate": 0, "secondary_unit_cost": 1000}
    model = paper_model(backorder_cost=2, **keys)
    assert qrgap.derivatives(model)["disruption_rate"] == close(80, 1e-6)


@pytest.mark.parametrize("keys", [{"cv_up": 0.6}, {"cv_down": 2}, {"cv_up": 1.5, "cv_down": 0.75}])
def test_a_simple_model_with_cvs_has_the_slopes_of_its_two_rates(keys):
    model = paper_model(primary_fixed_cost=1.1, recovery_rate=1.7, capacity=6, **keys)
    rule = qrgap.QRPolicy(3, 4, 1)
    assert qrgap.derivatives(model, rule) == rule_slopes(model, rule)
    check_optimum(model)


def test_a_rate_of_zero_is_left_out_if_its_event_leaves_the_policy_no_way_to_rest():
    model = paper_model(pack_size=3)
    after_sales = qrgap.FunctionPolicy(
        lambda s: {"secondary": 3 * ((s.stock == 0) & (s.event == "demand"))}
    )
    assert set(qrgap.derivatives(model, after_sales)) == set(movable(model)) - {"expiry_rate"}


def test_a_rate_of_zero_is_left_out_if_any_rate_above_it_changes_the_cost_for_good():
    # Stock is 1 or 2 until the first expiry, and above 10 ever after.
    def order(s):
        first_expiry = (s.event == "expiry") & (s.stock < 5)
        return {"secondary": np.where(first_expiry, 12, 2 * (s.stock % 10 == 0))}

    model = paper_model(pack_size=2)
    slopes = qrgap.derivatives(model, qrgap.FunctionPolicy(order))
    assert slopes["holding_cost"] == close(1.5)
    assert set(slopes) == set(movable(model)) - {"expiry_rate"}


def test_the_optimal_table_has_the_optimums_slopes():
    model = paper_model(primary_lead_time=0.3, lost_sale_cost=30, primary_fixed_cost=3)
    assert qrgap.derivatives(model, qrgap.solve(model).policy) == {
        key: close(slope, 1e-6) for key, slope in qrgap.derivatives(model).items()
    }


def test_a_function_that_orders_from_both_suppliers_at_once_has_derivatives():
    # With a = 1/(λ + 2θ) and b = 1/(λ + θ), the cost is (13 + 2a + b)/(a + b).
    both = qrgap.FunctionPolicy(lambda s: dict.fromkeys(("primary", "secondary"), s.stock == 0))
    up = [{"name": "up", "available": True, "rates": {}}]
    slopes = qrgap.derivatives(paper_model(phases=up, primary_fixed_cost=3), both)
    assert slopes["demand_rate"] == close(13 / 2)
    assert (slopes["holding_cost"], slopes["expiry_rate"]) == (close(1.5), close(9.625))


@pytest.mark.parametrize(
    "keys",
    [
        {
            **{"demand_rate": 1.4, "disruption_rate": 0.68, "recovery_rate": 0.38},
            **{"holding_cost": 2.4, "secondary_fixed_cost": 2, "secondary_unit_cost": 2.9},
            **{"expiry_rate": 0.53, "demand_sizes": {1: 0.9, 5: 0.1}, "fill_rate_target": 0.8},
        },
        {"secondary_fixed_cost": 0},
        {"secondary_fixed_cost": 0, "fill_rate_target": 0.7, "demand_sizes": {1: 0.5, 3: 0.5}},
        {"holding_cost": 0, "capacity": 6, "secondary_fixed_cost": 0},
        {
            **{"demand_rate": 48, "recovery_rate": 52, "secondary_fixed_cost": 1000},
            **{"backorder_cost": 20, "fixed_lead_time": 0.02, "pack_size": 10},
        },
    ],
)
def test_the_optimums_slope_in_a_cost_of_0_is_the_one_from_the_right(keys):
    usual = {"demand_rate": 3, "disruption_rate": 1, "recovery_rate": 2, "holding_cost": 1}
    model = qrgap.Model(**usual | keys)
    slopes, cost = qrgap.derivatives(model), qrgap.solve(model, tolerance=1e-11).cost
    for key in (
        "primary_fixed_cost",
        "secondary_fixed_cost",
        "secondary_unit_cost",
        "holding_cost",
    ):
        if getattr(model, key) == 0:
            raised = qrgap.solve(model.replace(**{key: 1e-5}), tolerance=1e-11).cost
            assert slopes[key] == pytest.approx((raised - cost) / 1e-5, abs=1e-4), key

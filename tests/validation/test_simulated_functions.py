"""Simulated policies that tell events apart, or use both suppliers at once."""

import itertools

import numpy as np
import pytest

import qrgap
from qrgap import FunctionPolicy, QRPolicy, simulate
from support import paper_model

KEYS = {"expiry_rate": 0.25, "waste_cost": 2, "primary_fixed_cost": 1.5, "secondary_unit_cost": 0.5}
MODEL = paper_model(**KEYS)
AFTER = {"demand": (2, 1), "expiry": (3, 0), "recovery": (1, 2), "phase change": (0, 4)}


def by_event(s):
    primary, secondary = (
        np.select([s.event == name for name in AFTER], units)
        for units in zip(*AFTER.values(), strict=True)
    )
    low = s["stock"] <= 2
    return {
        "primary": primary * low * s.available,
        "secondary": np.where(~s.available & (s.position <= 0), 5, secondary * low),
    }


def test_both_suppliers_at_once_cost_what_renewal_theory_says():
    # Stock falls from 5 to 1 at a rate of 4, so a cycle lasts 5/4 and holds 3 units on average.
    keys = {"demand_rate": 4, "disruption_rate": 0, "holding_cost": 1, "secondary_fixed_cost": 10}
    model = paper_model(**keys, primary_fixed_cost=2, secondary_unit_cost=1)
    both = FunctionPolicy(
        lambda s: {
            "primary": 2 * (s.stock == 0) * s.available,
            "secondary": 3 * (s.stock == 0),
        }
    )
    low, high = simulate(model, both, horizon=1e5).interval
    assert low < 3 + (2 + 10 + 3) * 4 / 5 < high < 1.01 * low


def test_the_path_starts_from_stock_1_and_follows_the_function():
    path = simulate(MODEL, FunctionPolicy(by_event), horizon=2000, path=3000).policies[0].path
    assert path[0][1:] == ("start", "available", 1, 0, None)
    seen = set()
    for before, step in itertools.pairwise(path):
        up, changed = step.phase == "available", step.event == "phase change"
        event, stock = "recovery" if changed and up else step.event, before.stock - (not changed)
        primary, secondary = AFTER[event] if stock <= 2 else (0, 0)
        primary, secondary = primary * up, 5 if stock == 0 and not up else secondary
        assert (step.stock, step.quantity) == (stock + primary + secondary, primary + secondary)
        assert (step.supplier == "both") == bool(primary and secondary)
        seen.add((event, step.quantity > 0))
    assert seen >= {(event, True) for event in AFTER}


@pytest.mark.parametrize("keys", [{}, {"allow_empty": True}, {"capacity": 6}])
def test_a_function_and_its_table_agree_with_the_exact_cost(keys):
    model, mine = paper_model(**KEYS, **keys), FunctionPolicy(by_event)
    table = mine.to_table(model)
    assert isinstance(table, qrgap.StatePolicy)
    first, second = simulate(model, [mine, table], horizon=5e4).policies
    assert first.cost == second.cost
    assert abs(first.cost - qrgap.evaluate(model, mine).cost) < 4 * first.standard_error


def test_a_rule_written_as_a_function_merges_with_the_rule():
    def rule(s):
        tops_up = s.available & ((s.stock <= 2) | s.recovered)
        return {
            "primary": tops_up * np.maximum(5 - s.stock, 0),
            "secondary": 5 * (~s.available & (s.stock == 0)),
        }

    first, second = simulate(
        paper_model(), [QRPolicy(3, 5, 2), FunctionPolicy(rule)], horizon=1e4
    ).policies
    assert first.cost == pytest.approx(second.cost, rel=1e-12)


def test_an_order_in_a_state_that_is_never_reached_raises_no_doubt():
    def climbs(s):
        return {"primary": 2 * (s.stock < 50), "secondary": 9 * (s.stock == 53)}

    model = paper_model(phases=[{"name": "up", "available": True, "rates": {}}])
    found = simulate(model, FunctionPolicy(climbs), horizon=1e4).policies[0]
    assert found.doubts == ()
    assert found.mean_stock == pytest.approx(50.5, abs=0.05)


def test_a_function_that_changes_its_answer_is_refused():
    def fickle(s):
        return {"secondary": 3 * (s.stock == 0) * (s.stock.max() > 1)}

    with pytest.raises(qrgap.InputError, match="illegal at stock 0"):
        simulate(MODEL, FunctionPolicy(fickle))

"""Derivatives against differences. Exact fractions let the step be tiny with no cancellation."""

from fractions import Fraction

import pytest

import qrgap
from support import REFERENCE, close, exact, paper_model, random_model, random_rule, seeds


def numbers(keys):
    """Return, by the name of its derivative, the table and the key of each rate and cost."""
    found = {key: (keys, key) for key in keys if key.endswith(("_rate", "_cost"))}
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


@pytest.mark.parametrize("seed", seeds(20))
def test_a_rules_derivatives_match_exact_differences(seed):
    model, step = random_model(seed, 3), 2.0**-40
    rule = random_rule(model, seed, top=5)
    cost = exact(model, rule).cost
    assert qrgap.derivatives(model, rule) == {
        name: close((exact(moved(model, name, step), rule).cost - cost) / Fraction(step), abs=1e-8)
        for name in numbers(model.to_dict())
    }


@pytest.mark.parametrize("entry", [REFERENCE["paper_model"][1], *REFERENCE["extensions"]])
def test_the_optimums_derivatives_match_differences_of_new_solutions(entry):
    model, step = qrgap.Model(**entry["model"]), 1e-6
    slopes = qrgap.derivatives(model)
    assert set(slopes) == set(numbers(model.to_dict()))
    for name, slope in slopes.items():
        a, b, c = (qrgap.solve(moved(model, name, i * step)).cost for i in range(3))
        assert slope == close((4 * b - 3 * a - c) / (2 * step), 1e-5, 1e-5), name


@pytest.mark.parametrize("name", ["disruption_rate", "recovery_rate"])
def test_the_optimums_derivative_at_a_rate_of_zero_is_the_one_from_the_right(name):
    model = paper_model(demand_rate=7.3, primary_fixed_cost=1.1, **{name: 0})
    rise = qrgap.solve(moved(model, name, 1e-7)).cost - qrgap.solve(model).cost
    assert qrgap.derivatives(model)[name] == close(rise / 1e-7, 1e-5)


@pytest.mark.parametrize("demand", [3, 7.3, 41])
def test_a_derivative_that_cancels_is_zero_and_not_rounding_noise(demand):
    # Without a premium for the secondary supplier, outages cost nothing.
    model = paper_model(demand_rate=demand, primary_fixed_cost=10, holding_cost=0.37)
    slopes = qrgap.derivatives(model)
    assert (slopes["disruption_rate"], slopes["recovery_rate"]) == (0, 0)
    rule = qrgap.QRPolicy(q1=9, q2=9, r1=0, top_up=False)
    ring = [("a", "b", 0.7), ("b", "c", 1.3), ("c", "a", 2.9)]
    phases = [{"name": name, "available": True, "rates": {to: rate}} for name, to, rate in ring]
    slopes = qrgap.derivatives(paper_model(demand_rate=demand, phases=phases), rule)
    assert [slopes[f"phases.{name}.rates.{to}"] for name, to, _ in ring] == [0, 0, 0]


def test_a_derivative_that_underflows_is_0():
    # A stock-out takes 3,000 demands in one outage, which has a probability of (2/3)^3000.
    model = paper_model(holding_cost=0, capacity=3000)
    slopes = qrgap.derivatives(model, qrgap.QRPolicy(1, 3000, 2999))
    assert slopes["demand_rate"] == slopes["disruption_rate"] == slopes["recovery_rate"] == 0

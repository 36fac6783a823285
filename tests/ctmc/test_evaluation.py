import random

import numpy as np
import pytest

import qrgap
from support import (
    EDGE_CASES,
    REFERENCE,
    close,
    controller_of,
    exact,
    paper_model,
    random_model,
    random_rule,
    random_table,
    recurrent_classes,
    seeds,
)

RULES = [
    (entry["model"], rule)
    for entry in REFERENCE["paper_model"] + REFERENCE["extensions"]
    for rule in entry.get("rules", [])
]


def assert_exact(model, policy):
    found, true = qrgap.evaluate(model, policy), exact(model, policy)
    assert found.lower_bound <= true.cost <= found.upper_bound
    # With free holding a cost can lie below the 31 digits to which the price of an order is kept.
    rounding = 0 if model.holding_cost else 1e-28 * model.demand_rate * model.secondary_fixed_cost
    assert found.upper_bound - found.lower_bound <= 1e-9 * found.cost + rounding
    expected = {
        "cost": true.cost,
        "mean_stock": true.mean_stock,
        "primary_order_rate": true.primary_order_rate,
        "secondary_order_rate": true.secondary_order_rate,
        "secondary_unit_rate": true.secondary_unit_rate,
        "holding_cost": model.holding_cost * true.mean_stock,
        "waste_cost": model.waste_cost * model.expiry_rate * true.mean_stock,
        "primary_ordering_cost": model.primary_fixed_cost * true.primary_order_rate,
    }
    for name, value in expected.items():
        assert getattr(found, name) == close(value, 1e-11, 1e-140), name
    assert found.holding_cost + found.waste_cost + found.ordering_cost == close(true.cost, 1e-11)
    assert set(true.distribution) <= set(found.distribution)
    for state, probability in found.distribution.items():
        assert probability >= 0
        assert probability == close(true.distribution.get(state, 0), 1e-12, 1e-150), state


@pytest.mark.parametrize(("keys", "rule"), RULES)
def test_rules_cost_their_reference_values(keys, rule):
    found = qrgap.evaluate(qrgap.Model(**keys), qrgap.QRPolicy(rule["q1"], rule["q2"], rule["r1"]))
    assert found.cost == close(rule["cost"])
    assert found.lower_bound <= rule["cost"] <= found.upper_bound


@pytest.mark.parametrize("seed", seeds(50))
def test_a_rule_agrees_with_exact_fractions(seed):
    model = random_model(seed)
    assert_exact(model, random_rule(model, seed))


@pytest.mark.parametrize("name", EDGE_CASES)
def test_a_rule_agrees_with_exact_fractions_in_each_edge_case(name):
    model = paper_model(**EDGE_CASES[name])
    assert_exact(model, random_rule(model, name))


@pytest.mark.parametrize("seed", seeds(60))
def test_a_table_agrees_with_exact_fractions_or_has_several_classes(seed):
    model = random_model(seed)
    table = random_table(model, seed, orders=0.4, reach=[None, 2, 3][seed % 3])
    count = len(recurrent_classes(model, *controller_of(model, table)))
    if count == 1:
        assert_exact(model, table)
    else:
        with pytest.raises(qrgap.InputError, match=f"has {count} recurrent classes"):
            qrgap.evaluate(model, table)


@pytest.mark.parametrize("seed", seeds(25))
def test_probabilities_keep_their_digits_with_rates_15_orders_apart(seed):
    rng = random.Random(seed)
    keys = random_model(seed, 3, demand_rate=2.0 ** rng.choice([-25, 0, 25])).to_dict()
    for phase in keys.get("phases", []):
        phase["rates"] = {to: 2.0 ** rng.choice([-25, 0, 25]) for to in phase["rates"]}
    if "phases" not in keys:
        keys["disruption_rate"], keys["recovery_rate"] = rng.sample([2.0**-25, 2.0**25], 2)
    model = qrgap.Model(**keys)
    assert_exact(model, random_rule(model, seed, top=6))


def test_a_pure_cycle_spends_equal_time_at_each_stock():
    found = qrgap.evaluate(paper_model(disruption_rate=0), qrgap.QRPolicy(4, 1, 0))
    assert found.cost == close(2.5, 1e-14)
    assert found.distribution.array.tolist() == [[close(0.25, 1e-14), 0]] * 4


def test_a_very_rare_disruption_gives_no_negative_probability():
    model = paper_model(disruption_rate=1e-12, recovery_rate=1000)
    found = qrgap.evaluate(model, qrgap.QRPolicy(5, 5, 30))
    assert found.cost == close(33)
    assert found.distribution.array.min() >= 0
    assert found.distribution.array.sum() == close(1, 1e-14)


def test_probabilities_that_underflow_are_zero():
    found = qrgap.evaluate(paper_model(recovery_rate=1000), qrgap.QRPolicy(1, 5, 5000))
    assert found.distribution[1, "unavailable"] == found.distribution.array.min() == 0
    assert found.cost == close(5001 - 2 / 1000 / 1001)


@pytest.mark.parametrize("seed", seeds(25))
def test_the_generator_has_the_exact_distribution_and_cost(seed):
    model = random_model(seed)
    rule = random_rule(model, seed)
    chain, true = qrgap.chain(model, rule), exact(model, rule)
    generator = chain.generator.toarray()
    time = np.array([float(true.distribution.get(state, 0)) for state in chain.states])
    assert (generator - np.diag(generator.diagonal())).min() >= 0
    assert np.abs(generator.sum(axis=1)).max() < 1e-13
    assert np.abs(time @ generator).max() < 1e-13
    assert time @ chain.cost_rates == close(true.cost, 1e-12)
    values = qrgap.evaluate(model, rule).relative_values.array.ravel()
    assert chain.cost_rates + generator @ values == close(true.cost, 1e-7)

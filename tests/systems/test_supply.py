"""Lead times, stock-outs, batches and packs, against their literal restatement and known values."""

import json
from pathlib import Path

import pytest

import qrgap
from support import close, paper_model, random_model, random_rule, seeds
from support import exact as exact_rule
from support import linear_program as simple_optimum
from support.supply import (
    Supply,
    ample_box,
    rule_classes,
    supply_model,
    supply_optimum,
    supply_rule,
)

pytestmark = pytest.mark.usefixtures("general_engine")

_FILE = Path(__file__).parents[1] / "support/reference-supply.json"
KNOWN = [entry for group in json.loads(_FILE.read_text("utf-8")).values() for entry in group]
ONE_SUPPLIER = {"disruption_rate": 0, "recovery_rate": 1, "secondary_fixed_cost": 1e6}


def test_the_seeded_models_mix_every_key():
    models = [supply_model(seed) for seed in range(200)]
    later = {key for model in models for key in model.later_keys}
    assert len(later) == 11
    traits = {
        "transient": lambda m: m.transient_phases,
        "demand by phase": lambda m: len(set(Supply(m).demand.values())) > 1,
        "expiry, no capacity": lambda m: m.expiry_rate and m.primary_lead_time and not m.capacity,
        "two lead times": lambda m: m.primary_lead_time and m.secondary_lead_time,
        "empty": lambda m: m.allow_empty,
        "free holding": lambda m: m.holding_cost == 0,
        "never disrupted": lambda m: m.disruption_rate == 0,
        "never recovers": lambda m: m.recovery_rate == 0,
        "premium": lambda m: m.secondary_unit_cost and m.backorder_cost,
    }
    assert [name for name, has in traits.items() if not any(map(has, models))] == []


@pytest.mark.parametrize("seed", seeds(5, 40))
def test_the_oracle_agrees_with_that_of_the_simple_model(seed):
    model = random_model(seed)
    rule = random_rule(model, seed, top=5)
    assert rule_classes(model, rule)[0].cost == close(exact_rule(model, rule).cost)
    assert supply_optimum(model) == close(simple_optimum(model, ample_box(model)[1]), 1e-6, 1e-9)


def check_optimum(model, method):
    # With cheap backorders, the usual floor costs the oracle up to 2e-5 of the optimum.
    floor, top = ample_box(model)
    expected = supply_optimum(model, (min(floor, 4 * floor), top))
    if expected is None:
        with pytest.raises(qrgap.InputError, match="No policy meets the fill_rate_target"):
            qrgap.solve(model, method=method)
        return
    try:
        found, slack = qrgap.solve(model, method=method), 2e-8 * expected + 1e-10
    except qrgap.InputError as error:
        if "is the most that the capacity" not in str(error):
            raise
        assert supply_optimum(model.replace(fill_rate_target=model.fill_rate_target + 1e-5)) is None
        return
    assert found.lower_bound - slack <= expected <= found.upper_bound + slack
    blur = 1e-13 * found.limited_by_rounding
    assert found.upper_bound - found.lower_bound <= max(1e-9 * found.cost, blur)
    assert found.lower_bound <= found.cost <= found.upper_bound
    own = qrgap.evaluate(model, found.policy)
    assert own.cost == close(found.cost + found.mixing_saves, 2e-9)
    if found.mixture:
        assert model.meets_target(own.fill_rate)
        assert model.meets_target(sum(each.share * each.fill_rate for each in found.mixture))


@pytest.mark.parametrize("seed", seeds(200, 1500))
def test_the_optimum_is_that_of_the_linear_program(seed):
    check_optimum(supply_model(seed, most_states=600 if seed >= 200 else 250), "policy-iteration")


@pytest.mark.parametrize("seed", seeds(12, 120))
def test_value_iteration_finds_it_too(seed):
    check_optimum(supply_model(seed, most_states=100), "value-iteration")


def test_a_target_that_is_exactly_the_most_attainable_is_refused_with_a_remedy_that_works():
    # The one unit waits for a demand as long as for a delivery, so half of the demand is served.
    keys = {"primary_lead_time": 1, "secondary_lead_time": 1, "capacity": 1, **ONE_SUPPLIER}
    model = qrgap.Model(demand_rate=1, holding_cost=1, fill_rate_target=0.5, **keys)
    with pytest.raises(qrgap.InputError, match=r"0\.5 is the most that the capacity of 1.*by 1e-9"):
        qrgap.solve(model)
    assert qrgap.solve(model.replace(fill_rate_target=0.5 - 1e-9)).cost == close(0.5, 1e-8)
    check_optimum(supply_model(71, most_states=100), "value-iteration")


@pytest.mark.parametrize("seed", seeds(120, 1500))
def test_a_rule_runs_as_its_plain_chain_does(seed):
    model = supply_model(seed)
    rule = supply_rule(model, seed)
    plain, *others = rule_classes(model, rule)
    if others:
        with pytest.raises(qrgap.InputError, match=f"{len(others) + 1} closed classes"):
            qrgap.evaluate(model, rule)
        return
    found = qrgap.evaluate(model, rule)
    assert found.lower_bound - 1e-11 <= plain.cost <= found.upper_bound + 1e-11
    expected = {
        "cost": plain.cost,
        "fill_rate": plain.fill_rate,
        "stock_out_cost": plain.stock_out_cost,
        "mean_stock": plain.mean_stock,
        "primary_order_rate": plain.orders["primary"],
        "secondary_order_rate": plain.orders["secondary"],
        "secondary_unit_rate": plain.units["secondary"],
    }
    assert {key: getattr(found, key) for key in expected} == {
        key: close(value, 1e-8, 1e-10) for key, value in expected.items()
    }


@pytest.mark.parametrize("seed", seeds(24))
def test_the_mistakes_add_up_to_the_plain_chain_less_the_linear_program(seed):
    model = supply_model(seed, most_states=250)
    rules = (supply_rule(model, 100 * seed + attempt) for attempt in range(30))
    for rule in rules:
        plain, *others = rule_classes(model, rule)
        if not others and plain.fill_rate >= (model.fill_rate_target or 0):
            mistakes = qrgap.explain(model, rule).mistakes
            excess = plain.cost - supply_optimum(model)
            assert sum(each.cost for each in mistakes) == close(excess, abs=1e-7 * plain.cost)
            return
    with pytest.raises(qrgap.InputError, match=r"misses the target|closed classes"):
        qrgap.explain(model, rule)


def check_known(found, expected):
    # The known values are themselves good to about 1e-11.
    assert found.lower_bound * (1 - 1e-11) <= expected <= found.upper_bound * (1 + 1e-11)
    assert found.upper_bound - found.lower_bound <= 1e-9 * expected
    assert found.cost == close(expected)


@pytest.mark.parametrize("entry", KNOWN, ids=lambda entry: f"{entry['optimal_cost']:.6g}")
def test_known_costs_lie_inside_tight_bounds(entry):
    model = qrgap.Model(**entry["model"])
    check_known(qrgap.solve(model), entry["optimal_cost"])
    for known in [*entry.get("rules", []), *filter(None, [entry.get("best_qr")])]:
        rule = qrgap.QRPolicy(**{key: value for key, value in known.items() if key != "cost"})
        check_known(qrgap.evaluate(model, rule), known["cost"])


# From stockpyl 1.0.2, `r_q_poisson_exact`. The first two are examples of Snyder and Shen.
@pytest.mark.parametrize(
    ("h", "b", "fixed", "demand", "time", "r", "q", "cost"),
    [
        (20, 150, 100, 1.5, 2, 3, 5, "107.9235806"),
        (4, 28, 4, 12, 0.5, 6, 7, "28.24131284"),
        (1, 9, 64, 100, 1, 88, 123, "111.2741160"),
        (1, 9, 64, 1000, 1, 962, 389, "351.8424770"),
    ],
)
def test_one_supplier_with_backorders_is_the_classical_r_q_model(
    h, b, fixed, demand, time, r, q, cost
):
    keys = {"holding_cost": h, "backorder_cost": b, "primary_fixed_cost": fixed}
    model = qrgap.Model(demand_rate=demand, fixed_lead_time=time, **keys, **ONE_SUPPLIER)
    rule = qrgap.QRPolicy(q, 1, r)
    costs = [qrgap.solve(model).cost, qrgap.evaluate(model, rule).cost]
    costs += [rule_classes(model, rule)[0].cost] if demand < 1000 else []
    assert {f"{each:#.10g}" for each in costs} == {cost}


# From Storm, a linear program and a renewal formula, which agree.
@pytest.mark.parametrize(
    ("stages", "cost"), [(1, "17.61890528"), (2, "16.25710869"), (4, "15.19660323")]
)
def test_one_supplier_with_lost_sales_has_the_costs_that_peers_find(stages, cost):
    keys = {"demand_rate": 5, "holding_cost": 1, "primary_fixed_cost": 10, "lost_sale_cost": 10}
    model = qrgap.Model(primary_lead_time=1, lead_time_stages=stages, **keys, **ONE_SUPPLIER)
    assert f"{qrgap.solve(model).cost:.10g}" == cost


def test_backorders_in_large_packs_are_proved_on_a_small_box():
    # With W flat below the floor, and not repeated by the pack, no box closed these bounds.
    keys = {"demand_rate": 144, "recovery_rate": 12, "secondary_fixed_cost": 1000, "pack_size": 50}
    model = paper_model(primary_fixed_cost=20, backorder_cost=2, fixed_lead_time=0.04, **keys)
    found = qrgap.solve(model, max_iterations=22)
    assert found.cost == close(supply_optimum(model, (-500, 300)), 1e-7)

"""The simulator's restatement of several sites, held to exact costs."""

import numpy as np
import pytest

import qrgap
from support import FULL
from support.sites import random_sharing_rule, sharing_cost, tiny_network

SEEDS = range(200) if FULL else (0, 2, 5, 7, 9, 14)


def pooled(s, level):
    """The first site buys for both. It goes by the event too, as a table by state cannot."""
    total, up = s.a_stock + s.b_stock, s.available
    order = np.where((total <= 1) | s.recovered, np.maximum(level - total, 0), 0)
    return {
        "a_primary": order * up,
        "a_secondary": order * ~up,
        "a_to_b": (s.b_stock == 0) | ((s.event == "b demand") & (s.a_stock > 3)),
        "b_to_a": (s.a_stock + order == 0) * 1,
    }


def pair(**keys):
    sites = [{"name": "a", "demand_rate": 3, "expiry_rate": 0.3}, {"name": "b", "holding_cost": 2}]
    costs = {"holding_cost": 1, "secondary_fixed_cost": 9, "waste_cost": 2, "demand_rate": 1}
    moving = {"transfer_fixed_cost": 0.5, "transfer_unit_cost": 0.25, "secondary_unit_cost": 1}
    return qrgap.Network(sites=sites, disruption_rate=1, recovery_rate=2, **costs | moving | keys)


def is_near(estimate, exact):
    return abs(estimate.cost - exact) <= 4.5 * estimate.standard_error + 1e-9 * exact


@pytest.mark.parametrize("seed", SEEDS)
def test_the_rule_and_the_optimum_cost_what_literal_models_say(seed):
    network = tiny_network(seed)
    rule = random_sharing_rule(network, seed)
    by_rule, optimal = qrgap.simulate(network, [rule, "optimal"], seed=seed, horizon=3e4).policies
    assert is_near(by_rule, sharing_cost(network, rule))
    assert is_near(optimal, qrgap.solve(network).cost)
    assert optimal.standard_error < 0.01 * optimal.cost + 1e-12


def test_a_function_and_its_table_run_alike_and_the_parts_are_the_exact_ones():
    network, policy = pair(), qrgap.FunctionPolicy(pooled, {"level": 20})
    exact = qrgap.evaluate(network, policy)
    own, table = qrgap.simulate(network, [policy, policy.to_table(network)], horizon=1e5).policies
    assert is_near(own, exact.cost)
    assert table.cost == own.cost
    parts = own.holding_cost, own.waste_cost, own.ordering_cost, own.transfer_cost
    assert sum(parts) == pytest.approx(own.cost, rel=1e-12)
    moved = exact.parts["a_to_b"] + exact.parts["b_to_a"]
    assert own.transfer_cost == pytest.approx(moved, rel=0.02)
    assert own.waste_cost == pytest.approx(exact.parts["a_waste"], rel=0.02)


def test_intervals_hold_the_exact_cost_and_difference_95_times_in_100():
    network, runs = pair(), 600 if FULL else 60
    rules = [
        qrgap.SharingRule([qrgap.SiteRule(site, 2, 4, r1, lender_min=3) for site in "ab"])
        for r1 in (1, 3)
    ]
    costs = [sharing_cost(network, rule) for rule in rules]
    held = np.zeros(2)
    for seed in range(runs):
        run = qrgap.simulate(network, rules, seed=seed, horizon=15000)
        intervals = run.interval, run.differences[0].interval
        exact = costs[0], costs[1] - costs[0]
        held += [a <= x <= b for (a, b), x in zip(intervals, exact, strict=True)]
    assert (np.abs(held / runs - 0.95) <= 3 * (0.95 * 0.05 / runs) ** 0.5).all(), held


def test_policies_meet_the_same_demands_at_each_site():
    rules = [random_sharing_rule(pair(), seed) for seed in (1, 3)]
    run = qrgap.simulate(pair(), rules, horizon=100, path=400)
    first, second = ([s for s in p.path if "expiry" not in s.event][:150] for p in run.policies)
    assert [step.event for step in first] == [step.event for step in second]
    assert [s.time for s in first] == pytest.approx([s.time for s in second])


def test_a_function_that_changes_its_mind_is_refused():
    def fickle(s):
        return pooled(s, 6) if hasattr(s, "_cells") else {}

    with pytest.raises(qrgap.InputError, match="actions are illegal"):
        qrgap.simulate(pair(), qrgap.FunctionPolicy(fickle), horizon=10)


def test_lead_times_are_refused_and_other_outages_are_taken():
    rule = random_sharing_rule(pair(), 1)
    with pytest.raises(qrgap.InputError, match="orders arrive at once"):
        qrgap.simulate(pair(), rule, primary_lead="fixed")
    path = qrgap.simulate(pair(), rule, horizon=20, path=99, down="fixed").policies[0].path
    changes = [step for step in path if step.event == "phase change"]
    assert changes[1].time - changes[0].time == pytest.approx(0.5)

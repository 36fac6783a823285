"""The optimum of several sites, against a literal linear program and against its own argument."""

import functools
import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.general import fitting
from qrgap.ctmc.systems.kinds import family_of
from qrgap.ctmc.tables.build import tabulate
from qrgap.mdp.general.bellman import bellman_update, greedy_policy
from qrgap.mdp.stopping import proved
from support import close, linear_program, seeds
from support.sites import Literal, sites_optimum, tiny_network
from support.sources import ROOT

REFERENCE = json.loads((ROOT / "tests/support/reference-sites.json").read_text("utf-8"))


def alone(network):
    return sum(qrgap.solve(model).cost for model in network.models.values())


@pytest.mark.parametrize("entry", REFERENCE, ids=["hospitals", "capacities"])
def test_the_reference_costs_hold(entry):
    network = qrgap.Network(**entry["model"])
    optimal = qrgap.solve(network)
    assert optimal.cost == pytest.approx(entry["optimal_cost"], rel=1e-9)
    assert optimal.upper_bound - optimal.lower_bound <= 1e-9 * optimal.cost
    assert qrgap.evaluate(network, optimal.policy).cost == pytest.approx(optimal.cost, rel=1e-9)
    assert alone(network) == pytest.approx(entry["alone_cost"], rel=1e-9)


@pytest.mark.parametrize("seed", seeds(12, 100))
def test_the_optimum_is_that_of_a_literal_linear_program(seed):
    network = tiny_network(seed)
    optimal = qrgap.solve(network)
    expected = sites_optimum(network, most=13 if len(network.sites) == 2 else 11)
    assert optimal.cost == pytest.approx(expected, rel=1e-9)
    assert optimal.lower_bound <= expected * (1 + 1e-11) <= alone(network) * (1 + 1e-9)


@pytest.mark.parametrize("seed", seeds(12, 100))
def test_very_dear_transfers_leave_each_site_alone(seed):
    key = ("transfer_fixed_cost", "transfer_unit_cost")[seed % 2]
    network = tiny_network(seed).replace(**{key: 1e6})
    assert qrgap.solve(network).cost == pytest.approx(alone(network), rel=1e-9)


def test_value_iteration_and_a_fine_tolerance_agree():
    network = tiny_network(3)
    fine, plain = (
        qrgap.solve(network, tolerance=1e-14),
        qrgap.solve(network, method="value-iteration"),
    )
    assert fine.upper_bound - fine.lower_bound <= 1e-13 * fine.cost
    assert plain.lower_bound <= fine.cost <= plain.upper_bound


def settled(tables):
    """Return W after value iteration on this one box, which is not allowed to grow."""
    values = np.zeros(tables.size)
    for _ in range(150):
        drift = bellman_update(tables, values)[1]
        values = values + (drift - drift[0]) / (1.1 * tables.busiest)
    return values


def least_drift(network, tables, values, size, most):
    """Return the least b, by the definition, on all states with up to `most` units."""
    spec = Literal(network)

    def by_state(cells, numbers):
        *stocks, phases = (c.tolist() for c in tables.grid.columns(cells).values())
        return dict(zip(zip(zip(*stocks, strict=True), phases, strict=True), numbers, strict=True))

    stored = by_state(tables.row_cells, values)
    deciding = by_state(tables.actions.cell, greedy_policy(tables, values)[0])

    @functools.cache
    def value(stocks, phase):
        if (stocks, phase) in stored:
            return stored[stocks, phase]
        return deciding[tuple(min(x, size + 1) for x in stocks), phase]

    @functools.cache
    def after(stocks, phase):
        options = spec.options(stocks, spec.phases[phase][0], most + 3)
        return min(cost + value(end, phase) for end, cost in options.items())

    states = (state for state in spec.resting(most) if state[1] not in network.transient_phases)
    return min(spec.drift(state, value(*state), after) for state in states)


@pytest.mark.parametrize("seed", seeds(10, 100))
def test_a_small_box_bounds_the_drift_on_a_much_larger_one(seed):
    network, rng = tiny_network(seed), np.random.default_rng(seed)
    size = 1 + seed % (4 if len(network.sites) == 2 else 2)
    tables = tabulate(family_of(network).at(size))
    good = settled(tables)
    for values in (good, good + rng.normal(0, 0.05, len(good)), rng.normal(0, 5, len(good))):
        update = bellman_update(tables, values)[0]
        least = least_drift(network, tables, values, size, 3 * size + 5)
        assert min(update.lower, update.beyond) <= least + 1e-12
        assert proved(update).lower <= qrgap.solve(network).upper_bound


def test_without_the_boundary_jump_a_small_box_would_prove_more_than_the_optimum():
    network = tiny_network(6)
    description, optimum = family_of(network).at(3), sites_optimum(network, 9)
    for jump, holds in ((description.jump, True), (None, False)):
        tables = tabulate(replace(description, jump=jump))
        assert (proved(bellman_update(tables, settled(tables))[0]).lower <= optimum) == holds


def many(count, demand, fixed, transfer):
    keys = {"disruption_rate": 9, "recovery_rate": 12, "holding_cost": 1}
    keys |= {"demand_rate": demand, "secondary_fixed_cost": fixed}
    sites = [{"name": f"s{n}"} for n in range(count)]
    return qrgap.Network(sites=sites, transfer_fixed_cost=transfer, **keys)


@pytest.fixture
def small_boxes(monkeypatch):
    def checked(description):
        assert math.prod(map(len, description.system.variables.values())) < 250_000
        return tabulate(description)

    monkeypatch.setattr(fitting, "tabulate", checked)


@pytest.mark.parametrize("count", [4, 5])
def test_many_sites_with_free_transfers_are_one_site_and_their_last_units(count, small_boxes):
    network = many(count, 0.5, 4, 0)
    merged = network.models["s0"].replace(demand_rate=0.5 * count)
    assert qrgap.solve(network).cost == close(linear_program(merged, 8) + count - 1)


@pytest.mark.parametrize(("count", "word"), [(3, "Three may have"), (4, "four"), (5, "five")])
def test_many_large_sites_are_refused_at_the_manuals_limit(count, word, small_boxes):
    limit = re.search(rf"{word} (\d[\d,]+)", (ROOT / "docs/model.md").read_text("utf-8"))[1]
    with pytest.raises(qrgap.InputError, match=rf"the limit for {count} sites is {limit}\."):
        qrgap.solve(many(count, 720, 1000, 100))

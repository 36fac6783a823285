"""A box that is too small gives a loose lower bound, and never a wrong one.

The bound is the least drift b over all states, with W flat past the box. Here b is computed from
the literal definition on a much larger box, and may not fall below what the small one claims.
"""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.systems.kinds import family_of
from qrgap.ctmc.systems.model_family import ModelFamily
from qrgap.ctmc.tables.build import tabulate
from qrgap.mdp.general.bellman import bellman_update, minimize, update_from
from qrgap.mdp.stopping import proved
from support import paper_model, seeds
from support.supply import SUPPLIERS, State, Supply, supply_model, supply_optimum


def settled(tables, rounds=4000):
    """Return W after value iteration on this one box, which is not allowed to grow."""
    values = np.zeros(tables.size)
    any_plan = bellman_update(tables, values)[0].greedy
    for _ in range(rounds):
        best = minimize(tables.actions, tables.rows.row, values)[0]
        update, drift = update_from(any_plan, tables.rows, values, best, 0.0)
        if update.upper - update.lower <= 1e-7 * update.upper:
            break
        values = values + (drift - drift[0]) / (1.1 * tables.busiest)
    return values


class Flat:
    """W, flat past each cap and repeated by the pack below a floor, and its drift with no box."""

    def __init__(self, model, tables, values):
        self.spec, self.model = Supply(model), model
        columns = {k: v.tolist() for k, v in tables.grid.columns(tables.row_cells).items()}
        stocks, none = columns.get("stock") or columns["position"], [0] * tables.size
        orders = [
            list(
                zip(
                    columns.get(f"{s}_in_transit", none),
                    columns.get(f"{s}_stage", none),
                    strict=True,
                )
            )
            for s in SUPPLIERS
        ]
        self.values = dict(zip(map(State, stocks, columns["phase"], *orders), values, strict=True))
        self.floor, self.cap = min(stocks), max(stocks)
        self.most = [max(each)[0] for each in orders]
        self.far = 2 * (max(self.spec.sizes) + model.pack_size) + 6
        self.after = functools.cache(self._after)

    def value(self, state):
        orders = (
            (min(n, most), done) for (n, done), most in zip(state[2:], self.most, strict=True)
        )
        stock = min(state.stock, self.cap)
        while stock < self.floor:
            stock += self.model.pack_size
        return self.values[State(stock, state.phase, *orders)]

    def _after(self, state, suppliers=SUPPLIERS):
        if not suppliers:
            return self.value(state) if state.stock >= self.spec.lowest else math.inf
        top = max(state.position, 0) + self.cap + self.far
        choices = self.spec.quantities(state, suppliers[0], top)
        outcomes = (self.spec.order(state, suppliers[0], units) for units in choices)
        return min(cost + self.after(to, suppliers[1:]) for to, cost in outcomes)

    def drift(self, state):
        jumps = (m.rate * (self.after(m.to) - self.value(state)) for m in self.spec.events(state))
        return self.spec.cost_rate(state) + sum(jumps)

    def states(self):
        """Yield the states of the large box, and some that are very far out."""
        spec, model, pack = self.spec, self.model, self.model.pack_size
        low = self.floor - self.far if spec.backordered else spec.lowest
        stocks = [*range(low, self.cap + self.far), self.cap + 1000]
        orders = []
        for supplier, most in zip(SUPPLIERS, self.most, strict=True):
            units = (
                range(pack, max(most, self.cap) + 3 * pack, pack)
                if spec.lead_time[supplier]
                else ()
            )
            orders.append([(0, 0), *itertools.product(units, range(model.lead_time_stages))])
        phases = [name for name in spec.phases if name not in model.transient_phases]
        for state in itertools.starmap(State, itertools.product(stocks, phases, *orders)):
            if state.position <= spec.capacity:
                yield state

    def least_drifts(self):
        """Return the least b with the stock from the floor to the cap, and the least past them."""
        least = [math.inf, math.inf]
        for state in self.states():
            past = not self.floor <= state.stock <= self.cap
            least[past] = min(least[past], self.drift(state))
        return least


def overclaim(model, tables, values):
    """Return how far the box's claims exceed the true least drifts. It is 0 if they hold."""
    update = bellman_update(tables, values)[0]
    inside, past = Flat(model, tables, values).least_drifts()
    slack = 1e-10 * (1 + np.abs(values).max())
    claimed = update.beyond
    if model.backorder_cost:  # A position stands for those that are whole packs below it.
        claimed = min(claimed, update.lower)
    errors = [update.lower - inside, claimed - past if past < math.inf else 0.0]
    return max(0.0, max(errors) - slack)


def guesses(tables, seed):
    """Yield a W that has settled, one near it, and some that know nothing of the model."""
    rng, values = np.random.default_rng(seed), settled(tables, 300)
    yield values
    yield values + rng.normal(0, 0.3, tables.size)
    yield rng.uniform(-20, 20, tables.size)
    columns = [c for c in tables.grid.columns(tables.row_cells).values() if c.dtype.kind != "U"]
    yield sum(rng.normal(-3, 6) * c + rng.normal(0, 0.5) * c**2 for c in columns)


@pytest.mark.parametrize("seed", seeds(30, 900))
def test_no_state_past_a_small_box_has_a_drift_below_its_bound(seed):
    form = ("served", "lost", "backordered")[seed % 3]
    # A capacity just past the box is the hardest, since it takes choices away there.
    model = supply_model(seed, form, math.inf, capacity=(None, 9, None, 7, 2000)[seed % 5])
    size = 1 + seed // 2 % 3
    if model.holding_cost == 0 and form == "backordered":
        model = model.replace(holding_cost=1)
    tables = tabulate(family_of(model).at(size))
    assert [overclaim(model, tables, values) for values in guesses(tables, seed)] == [0] * 4


@pytest.mark.parametrize("seed", seeds(30, 600))
def test_the_optimum_lies_inside_the_bounds_of_a_small_box(seed):
    model = supply_model(seed, ("served", "lost", "backordered")[seed % 3], 250)
    tables = tabulate(family_of(model).at(1 + seed // 3 % 6))
    values = settled(tables, 300)
    bounds, optimum = proved(bellman_update(tables, values)[0]), supply_optimum(model)
    assert bounds.lower - 1e-8 <= optimum <= bounds.upper + 1e-8


def cut(description, **ranges):
    variables = description.system.variables | ranges
    return replace(description, system=replace(description.system, variables=variables))


def one_level_of_boundary(family, size, monkeypatch):
    monkeypatch.setattr(ModelFamily, "boundary_width", 1)
    return family.at(size)


def three_in_transit(family, size, _):
    return cut(family.at(size), primary_in_transit=range(4))


def no_boundary_below_the_floor(family, size):
    whole = family.at(size)
    top = whole.system.variables["position"].stop
    return cut(whole, position=range(whole.floors["position"], top))


def cap_below_the_cheapest_position(family, size, monkeypatch):
    monkeypatch.setattr(type(family.demand), "cheapest", lambda *_: 0)
    return family.at(size)


BATCHES = {"demand_rate": 48, "disruption_rate": 9, "recovery_rate": 12}
BATCHES |= {"secondary_fixed_cost": 100, "demand_sizes": {1: 0.6, 3: 0.25, 10: 0.15}}
PACKS = {"pack_size": 5, "holding_cost": 3, "lost_sale_cost": 30, "primary_fixed_cost": 1}
SAFEGUARDS = {
    "batches": (BATCHES, 12, one_level_of_boundary),
    "packs": (PACKS, 3, one_level_of_boundary),
    "transit": ({"demand_rate": 8, "primary_lead_time": 1}, 30, three_in_transit),
    "cheapest": ({"backorder_cost": 9, "fixed_lead_time": 5}, 2, cap_below_the_cheapest_position),
}


def settled_bound(description):
    tables = tabulate(description)
    return proved(bellman_update(tables, settled(tables))[0]).lower


@pytest.mark.parametrize(("keys", "size", "removed"), SAFEGUARDS.values(), ids=SAFEGUARDS)
def test_a_bound_holds_with_each_safeguard_and_is_false_without(keys, size, removed, monkeypatch):
    model = paper_model(**keys)
    optimum = qrgap.solve(model).cost
    assert settled_bound(family_of(model).at(size)) <= optimum * (1 + 1e-9)
    tables = tabulate(removed(family_of(model), size, monkeypatch))
    values = settled(tables)
    assert proved(bellman_update(tables, values)[0]).lower > 1.02 * optimum
    assert overclaim(model, tables, values) > 0.01


def test_without_the_boundary_below_the_floor_the_upper_bound_is_false():
    # Requests at the floor would vanish, and backorders there would stop growing.
    model = paper_model(backorder_cost=0.5, secondary_unit_cost=20, pack_size=2)
    optimum, uppers = supply_optimum(model), []
    for description in (family_of(model).at(1), no_boundary_below_the_floor(family_of(model), 1)):
        tables = tabulate(description)
        uppers.append(proved(bellman_update(tables, settled(tables))[0]).upper)
    assert uppers[1] < 0.9 * optimum < optimum <= uppers[0]


def test_with_expiry_and_a_lead_time_a_drift_that_keeps_falling_proves_nothing():
    model = paper_model(primary_lead_time=0.5, expiry_rate=1, holding_cost=0.1, lost_sale_cost=30)
    tables = tabulate(family_of(model).at(3))
    values = settled(tables)
    assert Flat(model, tables, values).least_drifts()[1] < -10
    assert bellman_update(tables, values)[0].beyond == -math.inf
    unchecked = tabulate(replace(family_of(model).at(3), scaling=None))
    assert overclaim(model, unchecked, values) > 10

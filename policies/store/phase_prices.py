"""A higher bound on every policy in a store, from prices that follow the bulkiest drugs.

One price asks only that the room suffice on average. Two further facts hold for every policy. Let e
be the joint phase of a few bulky drugs, the *leaders*, C the room, and y a drug's volume in stock.

1. The room suffices in each e. So μ(e)·(Σ y − C) may be added to the cost, for any μ ≥ 0.

2. An order needs its room to be free beforehand. Let F = C − Σ y over the *members*: all drugs but
   those leaders that can just now order for nothing. Then 0 ≤ F ≤ C, and in the long run −θ(e)·F²
   does not drift, for any θ ≥ 0. So anything below its drift may be added to the cost:

   - a member's fall, of volume v and at a rate of at most Λ, gives −θ·Λ·(2vF + v²);
   - members' orders, of volumes q, give at least θ·Σ q², since they leave F ≥ 0;
   - a change to e′ gives at least −max(θ′ − θ, 0)·C·F, and −2θ′·C·y more if a member leaves.

All of that is a sum over the drugs. Each then pays a price that depends on e, and a leader also
pays for the square of its order. Their optima add up to a bound for any μ and θ, which are only
tuned.

A *store* is a room that several drugs share. A drug's *phase* is the state of its supplier, a
*fall* is the loss of a unit to demand or expiry, and a *lot* is the size of an order.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.chain import stationary
from qrgap.ctmc.inputs.errors import QRGapError
from qrgap.ctmc.inputs.limits import MAX_PHASES
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.system import Action
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.phases import Phase, recurring_phases
from qrgap.ctmc.systems.shelf import ShelfFamily
from qrgap.ctmc.systems.store import Store
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.optimal import optimum_view
from qrgap.policies.store.one_drug import charged, mean_stock, solve_in_time, top_stock
from qrgap.policies.store.single_price import PriceBound, typical_price

_TINY = 1e-300  # In place of a divisor of 0.
_TOLERANCE = 1e-6  # Of each drug's optimum.
_MOST_LEADERS, _MOST_PHASES = 3, 8
_MOST_WORK = 1_700_000  # Stock levels times the square of the phases, for one drug by its clock.
_MOST_STATES = 60_000  # For one drug as a system.
_BLIND_SHARE = 0.03  # Of the room in use: the most for drugs that are too large to follow e.
_PLAIN_ROUNDS = 2  # With μ alone, before θ is tried.
# Rounding moves each rate and cost by a few parts in 1e16, and so a chain's cost by at most twice
# that for each of its 1e7 states.
_MARGIN = 1e-7
# In tuning, a price is multiplied by (room asked for / room) to a power. That power starts where
# the room asked for falls as the root of the price. It shrinks after an overshoot, and else grows.
_FIRST_POWER, _SHRINKING, _GROWING = 2.0, 0.7, 1.1
_MOST_USE_RATIO = 2  # A higher ratio, or one below its inverse, counts as this.
_LOWEST_PRICE_SHARE = 1e-3  # Of the first price.


class JointPhases(NamedTuple):
    """The recurring phases of some drugs' independent suppliers, as one chain."""

    rates: Floats
    shares: Floats  # Of time.
    phases: dict[int, Integers]  # By drug: its own phase in each.

    @classmethod
    def of_none(cls) -> JointPhases:
        """Return the chain of no suppliers, which has one phase."""
        return cls(np.zeros((1, 1)), np.ones(1), {})

    def including(self, drug: int, model: Model) -> JointPhases:
        """Return the chain with a drug's supplier too, whose phase then varies fastest."""
        if drug in self.phases:
            return self
        recurring = recurring_phases(model)
        own, names = list(recurring), [phase.name for phase in recurring.values()]
        rates = np.array([[p.rates.get(to, 0.0) for to in names] for p in recurring.values()])
        phases = {other: np.repeat(each, len(own)) for other, each in self.phases.items()}
        return JointPhases(
            np.kron(self.rates, np.eye(len(own))) + np.kron(np.eye(len(self.rates)), rates),
            np.outer(self.shares, stationary(rates)).ravel(),
            phases | {drug: np.tile(own, len(self.rates))},
        )


class DrugOptimum(NamedTuple):
    """A lower bound on a drug's cost, and what its optimum does in each joint phase."""

    bound: float
    stock: Floats  # The mean.
    orders: Floats  # By supplier: the rate of orders, over all time.
    lots: Floats  # By supplier: their mean size.


class ObservingDrug:
    """A drug that sees the joint phase of the `leaders`."""

    def __init__(self, drug: int, model: Model, leaders: JointPhases) -> None:
        self.model = model
        self.joint = leaders.including(drug, model)
        self.count = len(leaders.rates)
        self.own = [model.all_phases[e] for e in self.joint.phases[drug]]

    def _by_own_phase(self, values: Floats) -> Floats:
        """Repeat a value by the leaders' phase for each of this drug's phases within it."""
        return np.repeat(values, len(self.own) // self.count)

    def _with_clock(self, pace: Floats, **changes: float) -> Model:
        """Return the drug with the joint phases, and their rates divided by `pace`."""
        phases = [
            Phase(
                name=str(e),
                available=phase.available,
                rates={str(to): rates[to] / pace[e] for to in np.flatnonzero(rates)},
                demand_rate=self.model.demand_in(phase) / pace[e],
            )
            for e, (phase, rates) in enumerate(zip(self.own, self.joint.rates, strict=True))
        ]
        plain = {"disruption_rate": None, "recovery_rate": None, "cv_up": 1, "cv_down": 1}
        return self.model.replace(phases=phases, **plain, **changes)

    def _mean_stock(self, chances: Floats) -> Floats:
        """Return the mean stock in each of the leaders' phases, from chances by stock and phase."""
        stocks = np.arange(len(chances)) + (not self.model.allow_empty)
        given = stocks @ chances / np.maximum(chances.sum(axis=0), _TINY)
        weights = self.joint.shares.reshape(self.count, -1)
        means: Floats = (given.reshape(weights.shape) * weights).sum(axis=1) / weights.sum(axis=1)
        return means

    def by_clock(self, holding: Floats) -> DrugOptimum:
        """Solve a drug without expiry, whose positive holding cost depends on the joint phase.

        Count time in holding paid per unit. The holding cost is then 1 in every phase, so that the
        drug is a plain `Model`, and its clock runs at the mean of `holding`.
        """
        pace = self._by_own_phase(holding)
        found = solve_in_time(self._with_clock(pace, holding_cost=1), tolerance=_TOLERANCE)
        stock = self._mean_stock(optimum_view(found).evaluations[0].distribution.array)
        bound = found.lower_bound * float(self.joint.shares @ pace)
        return DrugOptimum(bound, stock, *np.zeros((2, 2, self.count)))

    def as_system(self, holding: Floats, curvature: Floats, lots: Floats) -> DrugOptimum:
        """Solve a drug whose order of n units also costs `curvature` × n², by the joint phase.

        That is replaced by its tangent at `lots`, which is never more. `holding` may be negative.
        """
        model, most = self._with_clock(np.ones(len(self.own))), self.model.capacity or 0
        system = ShelfFamily(model).at(most).system
        group = np.arange(len(self.own)) * self.count // len(self.own)  # The leaders' phase.
        rate = holding[group]
        # A system's costs may not be negative, so this is added and taken off again.
        shift = max(0.0, -holding.min()) * most * (1 + 1e-9)

        def tangent(action: Action, e: int, lot: float) -> Action:
            """Return `action` for the joint phase `e` alone, with the tangent at `lot` added."""
            fixed, when = action.fixed_cost, action.when
            assert not callable(fixed) and callable(when)
            lot = min(lot, (fixed / 2 / curvature[e]) ** 0.5) if curvature[e] else 0.0
            return Action(
                f"{action.name} {e}",
                action.step,
                lambda s: (group[s.phase] == e) & when(s),
                fixed - curvature[e] * lot**2,
                action.unit_cost + 2 * curvature[e] * lot,
            )

        names = [f"{a.name} {e}" for a in system.actions for e in range(self.count)]
        actions = [
            tangent(action, e, lot)
            for action, row in zip(system.actions, lots, strict=True)
            for e, lot in enumerate(row)
        ]
        system = replace(
            system, actions=actions, cost_rate=lambda s: rate[s.phase] * s.stock + shift
        )
        found = solve_in_time(system, tolerance=_TOLERANCE)
        seen = optimum_view(found).evaluations[0]
        orders, units = (
            np.reshape([rates[name] for name in names], lots.shape)
            for rates in (seen.action_rates, seen.unit_rates)
        )
        stock = self._mean_stock(np.asarray(seen.distribution).reshape(-1, len(self.own)))
        sizes = np.where(orders > 0, units / np.maximum(orders, _TINY), lots)
        return DrugOptimum(found.lower_bound * (1 - _MARGIN) - shift, stock, orders, sizes)


class _PhasePriceBound(NamedTuple):
    """The bound at one set of prices, and what the drugs do at those prices."""

    bound: float
    use: Floats  # By joint phase: the room that the drugs ask for at these prices.
    lots: dict[int, Floats]  # By drug: the mean order, by supplier and joint phase.


class _Lagrangian:
    """The store as separate drugs, which pay prices that follow the phases of the `leaders`.

    `tops` has the highest stock that each drug orders up to at the best single price.
    """

    def __init__(self, store: Store, tops: Sequence[int], leaders: JointPhases) -> None:
        self.store, self.leaders, self.room = store, leaders, float(store.room)
        self.volumes = [float(drug.volume) for drug in store.drugs]
        count = len(leaders.rates)
        self.systems: set[int] = set()  # The drugs that are solved as a `System`.
        # The drugs that see the leaders' phase. The others pay the lowest price at all times.
        self.observers: dict[int, ObservingDrug] = {}
        # By drug and joint phase: whether it is a member, and the highest rate at which it falls.
        self.members = np.ones((len(tops), count), bool)
        self.falls = np.zeros((len(tops), count))
        for i, (model, top) in enumerate(zip(store.models, tops, strict=True)):
            leads, most = i in leaders.phases, model.capacity or 0
            phases = count * (1 if leads else len(recurring_phases(model)))
            demands = np.array([model.demand_in(phase) for phase in model.all_phases])
            own = demands[leaders.phases[i]] if leads else demands.max()
            self.falls[i] = own + model.expiry_rate * most
            if not self.volumes[i] or phases > MAX_PHASES:
                continue
            if (leads or model.expiry_rate) and most * phases <= _MOST_STATES:
                self.systems.add(i)
            if i in self.systems or (not model.expiry_rate and top * phases**2 <= _MOST_WORK):
                self.observers[i] = ObservingDrug(i, model, leaders)
            if leads and i in self.systems and not model.primary_fixed_cost:
                self.members[i] = [not phase.available for phase in self.observers[i].own]

    def at(self, prices: Floats, uses_drift: bool, lots: dict[int, Floats]) -> _PhasePriceBound:
        """Return the bound with `prices` as μ or, if it `uses_drift`, with the matching θ.

        `lots` has, by drug, the order sizes at which to take the tangent of the squared order.
        """
        rates, shares, _ = self.leaders
        volumes, room = np.array(self.volumes), self.room
        flow, squares = (volumes**k @ (self.falls * self.members) for k in (1, 2))
        theta = np.zeros(len(prices))
        if uses_drift:
            theta = prices / np.where(flow > 0, 2 * flow, np.inf)
        mu = np.where(theta > 0, 0.0, prices)
        rho = 2 * theta * flow + room * (rates * np.maximum(theta - theta[:, None], 0)).sum(axis=1)
        terms = [-float(shares @ ((mu + rho) * room + theta * squares))]
        use, found = np.zeros(len(prices)), {}
        for i, (volume, member) in enumerate(zip(volumes, self.members, strict=True)):
            leaving = member * (rates @ (theta * ~member))
            curvature = np.zeros(len(prices))
            if i in self.leaders.phases:
                curvature = theta * member * volume**2
            price = mu + rho * member - 2 * room * leaving
            optimum = self._drug_optimum(i, price, curvature, lots.get(i))
            terms.append(optimum.bound)
            use += volume * optimum.stock * (member | (mu > 0))
            use += curvature * (optimum.orders * optimum.lots**2).sum(axis=0) / (shares * prices)
            found[i] = optimum.lots
        return _PhasePriceBound(math.fsum(terms) - _MARGIN * math.fsum(map(abs, terms)), use, found)

    def _drug_optimum(
        self, i: int, price: Floats, curvature: Floats, lots: Floats | None
    ) -> DrugOptimum:
        """Solve drug `i` at a `price` of room by joint phase, in the way that its size allows."""
        model, nothing = self.store.models[i], np.zeros((2, len(price)))
        if i not in self.observers:
            found = solve_in_time(charged(model, self.store.drugs[i].volume, float(price.min())))
            return DrugOptimum(found.lower_bound, nothing[0] + mean_stock(found), nothing, nothing)
        holding = model.holding_cost + self.volumes[i] * price
        if i in self.systems:
            return self.observers[i].as_system(
                holding, curvature, nothing if lots is None else lots
            )
        return self.observers[i].by_clock(holding)


def _lagrangian(store: Store, single_price: PriceBound) -> _Lagrangian | None:
    """Return the lagrangian with the most leaders that nearly all drugs can follow."""
    pairs = zip(store.drugs, single_price.solutions, strict=True)
    uses = np.array([float(drug.volume) * mean_stock(solution) for drug, solution in pairs])
    chains = [JointPhases.of_none()]
    for i in np.argsort(-uses, kind="stable")[:_MOST_LEADERS].tolist():
        if (
            uses[i]
            and len(chains[-1].rates) * len(recurring_phases(store.models[i])) <= _MOST_PHASES
        ):
            chains.append(chains[-1].including(i, store.models[i]))
    for leaders in chains[:0:-1]:
        found = _Lagrangian(store, list(map(top_stock, single_price.solutions)), leaders)
        if uses[list(found.observers)].sum() >= (1 - _BLIND_SHARE) * uses.sum():
            return found
    return None


def phase_price_bound(
    store: Store, single_price: PriceBound, rounds: int = 8, progress: Reporter | None = None
) -> float:
    """Return a bound on every policy that is at least the one of the best single price."""
    best = single_price.bound
    pairs = zip(store.drugs, single_price.solutions, strict=True)
    if not single_price.price and sum(d.volume * top_stock(s) for d, s in pairs) <= store.room:
        return best  # Each drug's own optimum fits.
    if best <= 0 or (lagrangian := _lagrangian(store, single_price)) is None:
        return best
    first = typical_price(store, single_price)
    prices = np.full(len(lagrangian.leaders.rates), first)
    powers, last_excess = np.full(len(prices), _FIRST_POWER), np.zeros(len(prices))
    # Prices for which a drug is past a limit, or too stiff, only end the tuning.
    with contextlib.suppress(QRGapError):
        uses_drift, trial = False, lagrangian.at(prices, False, {})
        for count in range(1, rounds + 1):
            excess = np.log(
                np.clip(trial.use / lagrangian.room, 1 / _MOST_USE_RATIO, _MOST_USE_RATIO)
            )
            powers *= np.where(excess * last_excess < 0, _SHRINKING, _GROWING)
            prices = np.maximum(prices * np.exp(powers * excess), _LOWEST_PRICE_SHARE * first)
            last_excess = excess
            before, trial = trial, lagrangian.at(prices, uses_drift, trial.lots)
            best = max(best, before.bound, trial.bound)
            if count == _PLAIN_ROUNDS and lagrangian.systems & set(lagrangian.leaders.phases):
                other = lagrangian.at(prices, True, trial.lots)
                if other.bound > trial.bound:
                    uses_drift, trial, last_excess = True, other, 0 * last_excess
            if progress is not None:
                progress(Progress("bound", count, best, math.inf))
    return best

"""One drug's least cost when its rent depends on other suppliers' phases, which it can see."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qrgap.ctmc.chain import stationary
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.system import Action
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.phases import Phase, recurring_phases
from qrgap.ctmc.systems.shelf import ShelfFamily
from qrgap.policies.optimal import optimum_view
from qrgap.policies.store.timed import solve_in_time

_TOLERANCE = 1e-6


class Joint(NamedTuple):
    """The recurring phases of some drugs' independent suppliers, as one chain."""

    rates: Floats
    shares: Floats  # Of time.
    phases: dict[int, Integers]  # By drug: its own phase in each.

    @classmethod
    def of_none(cls) -> Joint:
        return cls(np.zeros((1, 1)), np.ones(1), {})

    def including(self, drug: int, model: Model) -> Joint:
        """Return the chain with a drug's supplier too, whose phase then varies fastest."""
        if drug in self.phases:
            return self
        recurring = recurring_phases(model)
        own, names = list(recurring), [phase.name for phase in recurring.values()]
        rates = np.array([[p.rates.get(to, 0.0) for to in names] for p in recurring.values()])
        phases = {other: np.repeat(each, len(own)) for other, each in self.phases.items()}
        return Joint(
            np.kron(self.rates, np.eye(len(own))) + np.kron(np.eye(len(self.rates)), rates),
            np.outer(self.shares, stationary(rates)).ravel(),
            phases | {drug: np.tile(own, len(self.rates))},
        )


class Response(NamedTuple):
    """A lower bound on a drug's cost, and what its optimum does in each joint phase."""

    bound: float
    stock: Floats  # The mean.
    orders: Floats  # By supplier: the rate over all time, and then the mean size.
    lots: Floats


class Tenant:
    """A drug that sees the joint phase of the `leaders`."""

    def __init__(self, drug: int, model: Model, leaders: Joint) -> None:
        self.model, self.joint, self.count = (
            model,
            leaders.including(drug, model),
            len(leaders.rates),
        )
        self.own = [model.all_phases[e] for e in self.joint.phases[drug]]

    def _spread(self, values: Floats) -> Floats:
        return np.repeat(values, len(self.own) // self.count)

    def _with_clock(self, pace: Floats, **changes: Any) -> Model:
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
        given = stocks @ chances / np.maximum(chances.sum(axis=0), 1e-300)
        weights = self.joint.shares.reshape(self.count, -1)
        means: Floats = (given.reshape(weights.shape) * weights).sum(axis=1) / weights.sum(axis=1)
        return means

    def by_clock(self, holding: Floats) -> Response:
        """Solve a drug without expiry, whose positive holding cost depends on the joint phase.

        Count time in holding paid per unit. The holding cost is then 1 in every phase, so that the
        drug is a plain `Model`, and its clock runs at the mean of `holding`.
        """
        pace = self._spread(holding)
        found = solve_in_time(self._with_clock(pace, holding_cost=1), tolerance=_TOLERANCE)
        stock = self._mean_stock(optimum_view(found).evaluations[0].distribution.array)
        bound = found.lower_bound * float(self.joint.shares @ pace)
        return Response(bound, stock, *np.zeros((2, 2, self.count)))

    def as_system(self, holding: Floats, curvature: Floats, lots: Floats) -> Response:
        """Solve a drug whose order of n units also costs `curvature` × n², by the joint phase.

        That is replaced by its tangent at `lots`, which is never more. `holding` may be negative.
        """
        model, most = self._with_clock(np.ones(len(self.own))), self.model.capacity or 0
        system, group = (
            ShelfFamily(model).at(most).system,
            np.arange(len(self.own)) * self.count // len(self.own),
        )
        rate, shift = holding[group], max(0.0, -holding.min()) * most * (1 + 1e-9)

        def tangent(action: Action, e: int, lot: float) -> Action:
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
        sizes = np.where(orders > 0, units / np.maximum(orders, 1e-300), lots)
        return Response(found.lower_bound * (1 - 1e-7) - shift, stock, orders, sizes)

"""The dynamics, in the form that kernels read. Every policy is priced through these.

A state is (level, phase), with levels, layers and choices as in `qrgap.ctmc.decisions`. Counting in
levels spares the kernels a special case for `allow_empty`. Row 0 of an array of states is unused.

From a state, a demand or an expiry leads to the decision point one level down, and a change of
phase to the point at the same level in the new phase.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import ORDINARY, SECONDARY
from qrgap.ctmc.numerics.arithmetic import Flags, Floats
from qrgap.ctmc.numerics.compiled import inline
from qrgap.ctmc.systems.model import Model

UNBOUNDED = 2**60


class Dynamics(NamedTuple):
    """A model's numbers, by phase index."""

    demand: Floats
    switch: Floats  # The rate from each phase to each other.
    available: Flags
    counted: Flags  # The phases over which bounds are taken: the closed class.
    holding: float
    expiry: float
    waste: float
    primary_fixed: float
    secondary_fixed: float
    premium: float
    empty: int  # level − stock
    ceiling: int  # The level of the capacity, or UNBOUNDED.
    pair: tuple[int, ...]  # See `phase_count`.

    @property
    def allow_empty(self) -> bool:
        return bool(self.empty)

    @property
    def keeping(self) -> float:
        """The cost rate of one unit in stock, with its expected waste. Kernels use `cost_rate`."""
        return self.holding + self.expiry * self.waste


def dynamics_of(model: Model) -> Dynamics:
    """Return the dynamics of `model`."""
    phases, empty = model.all_phases, int(model.allow_empty)
    index = {phase.name: e for e, phase in enumerate(phases)}
    demand, switch = np.empty(len(phases)), np.zeros((len(phases), len(phases)))
    available, counted = np.empty(len(phases), bool), np.empty(len(phases), bool)
    for e, phase in enumerate(phases):
        demand[e], available[e] = model.demand_in(phase), phase.available
        counted[e] = phase.name not in model.transient_phases
        for to in phase.rates:
            switch[e, index[to]] = phase.rates[to]
    return Dynamics(
        demand,
        switch,
        available,
        counted,
        model.holding_cost,
        model.expiry_rate,
        model.waste_cost,
        model.primary_fixed_cost,
        model.secondary_fixed_cost,
        model.secondary_unit_cost,
        empty,
        min(UNBOUNDED, (model.capacity or UNBOUNDED) + empty),
        (0, 1) if len(phases) == 2 else (),
    )


@inline
def phase_count(d: Dynamics) -> int:
    """Return the number of phases.

    A tuple's length is part of its type. So a kernel is compiled once for two phases, with its
    loops over them unrolled, and once for any other number.
    """
    return len(d.pair) or len(d.demand)


@inline
def fall_rate(d: Dynamics, level: int, phase: int) -> float:
    """Return the rate of demands and expiries together."""
    return float(d.demand[phase] + d.expiry * (level - d.empty))


@inline
def cost_rate(d: Dynamics, level: int) -> float:
    """Return the cost per unit of time of holding stock and of its expected waste."""
    return (d.holding + d.expiry * d.waste) * (level - d.empty)


@inline
def layer_after(d: Dynamics, phase: int, to: int, layers: int) -> int:
    """Return the layer that a change of phase leads to. Most policies need only one layer."""
    return layers - 1 if d.available[to] and not d.available[phase] else ORDINARY


@inline
def fixed_cost(d: Dynamics, supplier: int) -> float:
    return d.secondary_fixed if supplier == SECONDARY else d.primary_fixed


@inline
def unit_cost(d: Dynamics, supplier: int) -> float:
    return d.premium if supplier == SECONDARY else 0.0


@inline
def order_cost(d: Dynamics, level: int, order: int) -> float:
    """Return the cost of placing `order` at `level`."""
    return fixed_cost(d, order & 1) + unit_cost(d, order & 1) * ((order >> 1) - level)

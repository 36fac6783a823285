"""The dynamics, in the form that kernels read. Every policy is evaluated through these.

A state is (level, phase), where the *phase* is the primary supplier's state. The *level* is the
stock, plus 1 with `allow_empty`, so that time passes from level 1 up and row 0 of an array of
states is unused. A *decision point* is a state just after an event. Its *layer* is RECOVERY if the
supplier has just become available, and else ORDINARY. The *choice* there is WAIT, or an integer
that codes an order's target level and supplier.

From a state, a demand or an expiry leads to the decision point one level down, and a change of
phase to the point at the same level in the new phase.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qrgap.ctmc.decisions import (
    ORDINARY,
    PRIMARY,
    RECOVERY,
    SECONDARY,
    WAIT,
    level_of,
    stock_of,
    supplier_of,
    target_of,
)
from qrgap.ctmc.inputs.limits import UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.compiled import also_inline, inline
from qrgap.ctmc.systems.model import Model, simple_model


class Dynamics(NamedTuple):
    """A model's numbers, by phase index."""

    demand: Floats
    switch: Floats  # The rate from each phase to each other.
    available: Flags
    counted: Flags  # The phases over which bounds are taken: the closed class.
    holding: float
    expiry: float  # The rate at which each unit expires.
    waste: float  # The cost of an expired unit.
    primary_fixed: float
    secondary_fixed: float
    premium: float  # The secondary supplier's cost per unit.
    allow_empty: bool
    ceiling: int  # The level of the capacity, or UNBOUNDED.
    pair: tuple[int, ...]  # See `phase_count`.

    @property
    def keeping(self) -> float:
        """The cost rate of one unit in stock, with its expected waste. Kernels use `cost_rate`."""
        return self.holding + self.expiry * self.waste


def dynamics_of(model: Model) -> Dynamics:
    """Return the dynamics of `model`."""
    if not model.is_simple:
        simple_model(model, "This")
    phases = model.all_phases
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
        model.allow_empty,
        min(UNBOUNDED, level_of(model, model.capacity or UNBOUNDED)),
        (0, 1) if len(phases) == 2 else (),
    )


@inline
def phase_count(dynamics: Dynamics) -> int:
    """Return the number of phases.

    A tuple's length is part of its type. So a kernel is compiled once for two phases, with its
    loops over them unrolled, and once for any other number.
    """
    return len(dynamics.pair) or len(dynamics.demand)


@inline
def fall_rate(dynamics: Dynamics, level: int, phase: int) -> float:
    """Return the rate of demands and expiries together."""
    return float(dynamics.demand[phase] + dynamics.expiry * stock_of(dynamics, level))


@inline
def cost_rate(dynamics: Dynamics, level: int) -> float:
    """Return the cost per unit of time of holding stock and of its expected waste."""
    return (dynamics.holding + dynamics.expiry * dynamics.waste) * stock_of(dynamics, level)


@inline
def layer_after(dynamics: Dynamics, phase: int, to: int, layers: int) -> int:
    """Return the layer that a change of phase leads to. Most policies need only one layer."""
    return layers - 1 if dynamics.available[to] and not dynamics.available[phase] else ORDINARY


@also_inline
def fixed_cost(dynamics: Dynamics, supplier: int) -> float:
    return dynamics.secondary_fixed if supplier == SECONDARY else dynamics.primary_fixed


@also_inline
def unit_cost(dynamics: Dynamics, supplier: int) -> float:
    return dynamics.premium if supplier == SECONDARY else 0.0


@also_inline
def purchase_cost(dynamics: Dynamics, supplier: int, orders: float, units: float) -> float:
    """Return the cost of `orders` orders for `units` units in all. Given rates, it is a rate."""
    return fixed_cost(dynamics, supplier) * orders + unit_cost(dynamics, supplier) * units


@inline
def order_cost(dynamics: Dynamics, level: int, order: int) -> float:
    """Return the cost of placing `order` at `level`."""
    return purchase_cost(dynamics, supplier_of(order), 1.0, target_of(order) - level)


def choice_costs(dynamics: Dynamics, levels: Integers, choices: Integers) -> Floats:
    """Return the cost of each of `choices` at its level, which for WAIT is 0."""
    units: Any = target_of(choices) - levels
    primary, secondary = (
        purchase_cost(dynamics, each, 1.0, units) for each in (PRIMARY, SECONDARY)
    )
    costs = np.where(supplier_of(choices) == SECONDARY, secondary, primary)
    return np.where(choices == WAIT, 0.0, costs)


EVENT_NAMES = ("demand", "expiry", "phase change")
EXPIRY, PHASE_CHANGE = 1, 2  # Places in EVENT_NAMES.


class Events(NamedTuple):
    """Parallel arrays with an entry for each event of positive rate, sorted by state."""

    level: Integers
    phase: Integers
    kind: Integers  # A place in EVENT_NAMES.
    rate: Floats
    # The decision point that the event leads to.
    to_level: Integers
    to_phase: Integers
    layer: Integers


def _recovers(dynamics: Dynamics) -> Integers:
    """Return 1 where a change [from phase, to phase] makes the supplier available, and else 0."""
    return (dynamics.available[:, None] < dynamics.available).astype(np.int64)


def events(dynamics: Dynamics, top: int, bottom: int = 1) -> Events:
    """List the events of every state from level `bottom` to level `top`."""
    everywhere = np.ones(len(dynamics.demand))
    rates = np.column_stack([dynamics.demand, dynamics.expiry * everywhere, dynamics.switch])
    phase, column = np.nonzero(rates)
    levels = np.arange(bottom, top + 1)
    level = np.repeat(levels, len(phase))
    phase, column = np.tile(phase, len(levels)), np.tile(column, len(levels))
    kind = np.minimum(column, PHASE_CHANGE)
    rate = rates[phase, column] * np.where(kind == EXPIRY, stock_of(dynamics, level), 1)
    moves = kind == PHASE_CHANGE
    to_phase = np.where(moves, column - PHASE_CHANGE, phase)
    listed = (
        level,
        phase,
        kind,
        rate,
        level - ~moves,
        to_phase,
        _recovers(dynamics)[phase, to_phase],
    )
    return (
        Events(*(field[rate > 0] for field in listed)) if dynamics.allow_empty else Events(*listed)
    )


def point_rates(dynamics: Dynamics, distribution: Floats) -> Floats:
    """Return how often per unit of time each decision point is met, by [layer, level, phase]."""
    rates = np.empty((2, *distribution.shape))
    recovery = dynamics.switch * _recovers(dynamics)
    np.matmul(distribution, recovery, out=rates[RECOVERY])
    np.matmul(distribution, dynamics.switch - recovery, out=rates[ORDINARY])
    rates[ORDINARY, :-1] += distribution[1:] * dynamics.demand
    if dynamics.expiry > 0:
        stock = stock_of(dynamics, np.arange(1, len(distribution)))
        rates[ORDINARY, :-1] += distribution[1:] * (dynamics.expiry * stock)[:, None]
    return rates

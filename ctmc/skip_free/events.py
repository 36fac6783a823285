"""The events: where each one leads before the controller acts, and how often."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import ORDINARY, RECOVERY, stock_of
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.skip_free.dynamics import Dynamics

DEMAND, EXPIRY, PHASE_CHANGE = 0, 1, 2
EVENT_NAMES = ("demand", "expiry", "phase change")


class Events(NamedTuple):
    """Parallel arrays with an entry for each event of positive rate, sorted by state."""

    level: Integers
    phase: Integers
    kind: Integers  # DEMAND, EXPIRY or PHASE_CHANGE
    rate: Floats
    # The decision point that the event leads to.
    to_level: Integers
    to_phase: Integers
    layer: Integers


def _recovers(dynamics: Dynamics) -> Integers:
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

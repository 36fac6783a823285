"""The Bellman minimum of a system whose lower bound allows a `Leap` after the actions.

A leap is a short list of actions of its own, so `minimize` prices it first. Where it beats resting,
its value takes the place of W, and `minimize` then goes through the system's actions as ever.
"""

from __future__ import annotations

import weakref

import numpy as np

from qrgap.ctmc.general.plan import Leaps, Plan
from qrgap.ctmc.numerics.arithmetic import (
    EPSILON,
    Numbers,
    added,
    difference,
    is_pairs,
    to_floats,
)
from qrgap.ctmc.tables.arrays import NONE, Moves, Tables
from qrgap.ctmc.tables.build import moves_of
from qrgap.ctmc.tables.grid import States
from qrgap.mdp.general.bellman import minimize

_KNOWN: weakref.WeakKeyDictionary[Tables, Moves] = weakref.WeakKeyDictionary()


def leap_moves(tables: Tables) -> Moves:
    """Return the moves of a leap, on the states where there may be one."""
    if tables not in _KNOWN:
        leap, cells = tables.description.leap, tables.moves.cell
        assert leap is not None
        high = leap.height(States(tables.grid, cells)) > leap.above
        _KNOWN[tables] = moves_of(tables.grid, cells[high], leap.actions)
    return _KNOWN[tables]


def greedy_plan(tables: Tables, values: Numbers) -> tuple[Numbers, Plan]:
    """Return V at every state, and the plan that attains it."""
    moves, row, leap = tables.moves, tables.rows.row, tables.description.leap
    if leap is None:
        best, steps = minimize(moves, row, values)
        return best, Plan(tables, steps, tables.points)
    own = leap_moves(tables)
    rests_at = row[states := moves.state_at[own.cell]]
    after, steps = minimize(own, rests_at, values)
    after = added(after, np.full(len(after), leap.cost))
    # Within rounding, resting wins.
    slack = (EPSILON**2 if is_pairs(values) else EPSILON) * np.abs(to_floats(after))
    wins = np.flatnonzero((rests_at == NONE) | (difference(after, values[rests_at]) < -slack))
    steps = steps[wins]
    landing, toll = row[moves.state_at[own.cell[wins] + steps @ own.offset]], steps @ own.unit
    row = row.copy()
    row[states[wins]] = len(values) + np.arange(len(wins))
    best, steps = minimize(moves, row, np.concatenate([values, after[wins]]))
    number = row[moves.state_at[moves.cell + steps @ moves.offset]] - len(values)
    leaps = Leaps(np.maximum(number, NONE), landing, toll + leap.cost)
    return best, Plan(tables, steps, tables.points, leaps)


def leap_roundings(tables: Tables) -> tuple[float, float]:
    """Return the roundings that a leap adds to V, and the unit cost of its longest lines."""
    if tables.description.leap is None:
        return 0.0, 0.0
    own = leap_moves(tables)
    return float(np.where(own.unit > 0, 6, 2).sum()) + 4, float(own.unit @ own.room.max(axis=1))

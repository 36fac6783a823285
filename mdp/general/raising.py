"""Two ways to propose a W whose least drift b is higher. No bound rests on this file.

**Sweeps.** A round of policy iteration looks one event ahead. So where a whole region should stop
taking an action, the region's edge moves by one state each round. A sweep goes through the rows in
the order of the events, and decides again in each at once, so it carries such a change across the
region.

A sweep lowers W(s) wherever b(s) is below a target, by just enough to raise b(s) to the target. If
the target is below the optimal cost, sweeps end with b ≥ target everywhere: a W that proves a lower
bound. No b rises above the larger of the target and its old value, so the greedy policy is still no
dearer than the one whose W the sweeps began with.

**Shrinking.** The least b is often in a remote state with a high cost rate c. Since b is concave in
W, and at least c where W = 0, θ · W has a drift of at least θ · b + (1 − θ) · c.

W stands for the relative values, and a state's drift b is its cost rate plus the expected change of
W. V is the least cost of the actions that are still to be offered, plus W where they end. A *row*
is a state in which time passes, and an action's *line* is a run of states one step apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.general.passes import blocks_for
from qrgap.ctmc.numerics.arithmetic import Floats, Indices
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.numerics.compiled import at, inline, kernel
from qrgap.ctmc.tables.arrays import NONE, ActionLines, Rows, Tables

_MOST_SWEEPS = 8  # Together they take about as long as a few rounds of policy iteration.
_BISECTIONS = 12


def best_shrinking(drifts: Floats, cost_rates: Floats) -> tuple[float, float]:
    """Return the θ below 1 that maximizes min (θ · b + (1 − θ) · c), and that minimum."""
    slopes, low, high = drifts - cost_rates, 0.0, 1.0
    for _ in range(_BISECTIONS):
        share = (low + high) / 2
        if slopes[(cost_rates + share * slopes).argmin()] > 0:
            low = share
        else:
            high = share
    return low, float((cost_rates + low * slopes).min())


class _Decisions(NamedTuple):
    """The best decisions found so far. n is the number of steps that an action takes."""

    value: Floats  # [state, action]: V before the action. One more column has V after the last.
    steps: Indices  # [state, action]: the best n ≥ 1, whether or not taking none is better
    end: Indices  # [state, action]: the state after those steps


def raise_drifts(tables: Tables, values: Floats, target: float, slack: float) -> Floats:
    """Return W after a few sweeps, or after the first that finds no b `slack` below `target`."""
    moves, rows, values = tables.actions, tables.rows, values.copy()
    states, actions = len(rows.row), len(moves.most)
    decisions = _Decisions(
        np.empty((states, actions + 1)),
        np.zeros((states, actions), np.int32),
        np.zeros((states, actions), np.int32),
    )
    decisions.value[:, actions] = np.where(rows.row == NONE, np.inf, values[rows.row])
    _decide_everywhere(moves, decisions)
    for _ in range(_MOST_SWEEPS):
        check_time()
        if _sweep(moves, rows, blocks_for(tables).order, target, decisions, values) <= slack:
            break
    return values


@kernel
def _decide_everywhere(moves: ActionLines, decisions: _Decisions) -> None:
    """Fill `decisions` from their last column, going backward along each action's lines."""
    for action in range(len(moves.most) - 1, -1, -1):
        for state in moves.lines[action]:
            _decide(moves, decisions, at(state), at(action))


@inline
def _decide(moves: ActionLines, decisions: _Decisions, state: int, action: int) -> None:
    """Choose among no step, one step, and one step more than is best from the next state."""
    value, steps, end = decisions
    after = action + at(1)
    best = value[state, after]
    if moves.room[action, state] > 0:
        following = moves.state_at[at(moves.cell[state] + moves.offset[action])]
        unit, further = moves.unit[action], steps[at(following), action]
        n, last, least = 1, following, unit + value[at(following), after]
        if 0 < further < moves.most[action]:
            far_end = end[at(following), action]
            longer = (further + 1) * unit + value[at(far_end), after]
            if longer < least:
                n, last, least = further + 1, far_end, longer
        steps[state, action], end[state, action] = n, last
        best = min(best, moves.fixed[action, state] + least)
    value[state, action] = best


@kernel
def _sweep(
    moves: ActionLines,
    rows: Rows,
    order: Indices,
    target: float,
    decisions: _Decisions,
    values: Floats,
) -> float:
    """Go once through the rows in `order`, and return the most by which a b was below `target`."""
    actions, largest = len(moves.most), 0.0
    for index in order:
        row = at(index)
        shortfall, leaving = target - rows.cost_rate[row], 0.0
        entry, end = at(rows.first[row]), at(rows.first[row + at(1)])
        while entry < end:
            change = decisions.value[at(rows.point[entry]), 0] - values[row]
            if len(rows.cost):
                change += rows.cost[entry]
            shortfall -= rows.rate[entry] * change
            leaving += rows.rate[entry]
            entry += at(1)
        if shortfall > 0.0 and leaving > 0.0:
            values[row] -= shortfall / leaving
            largest = max(largest, shortfall)
        state = at(rows.state[row])
        decisions.value[state, actions] = values[row]
        for action in range(actions - 1, -1, -1):
            _decide(moves, decisions, state, at(action))
    return largest

"""The Bellman operator of any system, in time linear in the states, and the bounds that it proves.

Go through the actions backward. After the last, V = W where the state rests, and ∞ elsewhere.
Before an action,

    V(s) = min( V'(s),  fixed(s) + min over 1 ≤ n ≤ most of n · unit + V'(s + n · step) ),

where V' is the value after it. The inner minimum is over a window that slides along the action's
line. With V before the first action,

    b(s) = cost rate(s) + Σ over events of rate · (the event's cost + V(point) − W(s)).

Every policy has a drift of at least b, so for any W

    min b  ≤  the optimal cost  ≤  the cost of the greedy policy  ≤  max b.

Rounding. No cost is negative, so every number on the way to a V(s) lies between min W and V(s),
give or take the unit cost of a whole line. An action's roundings, and the slack that lets waiting
win a tie, are a few times `roundoff` of that size.

W stands for the relative values, and b is the *drift*. A *row* is a state in which time passes, or
that *rests*, and a *point* is a state just after an event. An action's *line* is a run of states
that follow one another by one step, and `room` is the steps to its end.

The *box* is the finite set of states in the tables. Its last rows, the *boundary*, stand for all
states beyond it, and a policy *fits* if it is legal and never rests there. Some systems give the
lower bound a *jump*: one more choice after the actions, in place of what states beyond the box
could do.
"""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable

import numpy as np

from qrgap.ctmc.description import Rounding
from qrgap.ctmc.general.evaluation import EvaluatedPolicy, evaluate_policy
from qrgap.ctmc.general.tabulated import TabulatedPolicy, TakenJumps
from qrgap.ctmc.inputs.errors import ConvergenceError, UnfitPolicy
from qrgap.ctmc.numerics.arithmetic import (
    EPSILON,
    UNDERFLOW,
    Floats,
    Indices,
    Numbers,
    added,
    difference,
    enclose,
    is_pairs,
    plus,
    roundoff,
    times,
    to_floats,
)
from qrgap.ctmc.numerics.compiled import at, kernel
from qrgap.ctmc.tables.arrays import NONE, ActionLines, Rows, Tables, spans
from qrgap.ctmc.tables.build import moves_of
from qrgap.ctmc.tables.grid import States
from qrgap.mdp.problem import Update
from qrgap.mdp.stopping import nearly_solved


def minimize(moves: ActionLines, row: Indices, values: Numbers) -> tuple[Numbers, Indices]:
    """Return V at every state, and the steps of each action that attain it.

    Within rounding, no action wins a tie, and then the smaller n. A W of ∞ forbids its state.
    """
    best, steps = _minimize(moves, row, values)
    _compose(moves, steps)
    return best, steps


@kernel
def _minimize(moves: ActionLines, row: Indices, values: Numbers) -> tuple[Numbers, Indices]:
    """Return V at every state, and each action's best n at the state where that action starts."""
    states, actions = len(row), len(moves.most)
    best, steps = np.empty(states, values.dtype), np.zeros((states, actions), np.int32)
    for state in range(states):
        best[state] = np.inf if row[state] == NONE else values[row[state]]
    # The window's candidates, cheapest first: V', V' less the unit cost to the line's end, room.
    held, keys = np.empty(states, values.dtype), np.empty(states, values.dtype)
    rooms = np.empty(states, np.int32)
    zero = np.zeros(1, values.dtype)[0]
    for action in range(actions - 1, -1, -1):
        unit, most, head, tail = plus(zero, moves.unit[action]), moves.most[action], 0, 0
        fixed_costs, room_of, slides = moves.fixed[action], moves.room[action], most < states
        for index in moves.lines[action]:
            state = at(index)
            room, own, fixed = room_of[state], best[state], fixed_costs[state]
            if room == 0:
                head = tail = 0
            elif slides and head < tail and room - rooms[at(head)] > most:
                head += 1
            if fixed < np.inf and head < tail:
                n = room - rooms[at(head)]
                value = plus(plus(times(unit, n), fixed), held[at(head)])
                slack = roundoff(value) * abs(value.real)
                if own.real == np.inf or plus(value, -own).real < -slack:
                    best[state], steps[state, action] = value, n
            if own.real < np.inf:
                key = plus(own, times(unit, -room))
                while head < tail and plus(key, -keys[at(tail - 1)]).real <= 0.0:
                    tail -= 1
                if slides or head == tail:  # If the window never ends, only the cheapest counts.
                    held[at(tail)], keys[at(tail)], rooms[at(tail)] = own, key, room
                    tail += 1
    return best, steps


@kernel
def _compose(moves: ActionLines, steps: Indices) -> None:
    """Turn each action's n at the state where it starts into its n at the first action's state."""
    place, taken = np.arange(len(steps), dtype=np.int32), np.empty(len(steps), np.int32)
    for action in range(1, len(moves.most)):
        for state in range(len(steps)):
            n = steps[state, action - 1]
            if n:
                cell = moves.cell[place[state]] + n * moves.offset[action - 1]
                place[state] = moves.state_at[cell]
            taken[state] = steps[place[state], action]
        for state in range(len(steps)):
            steps[state, action] = taken[state]


@kernel
def drifts(
    rows: Rows,
    values: Numbers,
    best: Numbers,
    roundings: float,
    reach: float,
    rounding: Rounding,
    gain: float,
    excess: Floats,
) -> tuple[float, float, float, float]:
    """Return min b and max b, min b on the boundary, and the largest error.

    `values` is W, `best` is V, and `excess` is filled with b − gain.

    V is off by at most `roundings` · roundoff · (|V| + `reach`), and the tables' rates and costs
    by `rounding`.
    """
    lower, upper, beyond, noise = np.inf, -np.inf, np.inf, 0.0
    for row in range(len(rows.state)):
        value, size, spread = values[at(rows.row[at(rows.state[row])])], rows.cost_rate[row], 0.0
        total = plus(times(value, 0.0), size)
        for entry in range(at(rows.first[row]), at(rows.first[row + 1])):
            after, rate = best[at(rows.point[entry])], rows.rate[entry]
            # Differences, not values: W reaches 1e9 while b must be exact to 1e-6.
            change = plus(after, -value)
            size, spread = size + rate * abs(change.real), spread + rate * (abs(after.real) + reach)
            if len(rows.cost):
                change, size = plus(change, rows.cost[entry]), size + rate * rows.cost[entry]
            total = plus(total, times(change, rate))
        excess[row] = plus(total, -gain).real
        if rows.counted[row]:
            terms, unit = rows.first[row + 1] - rows.first[row], roundoff(value)
            error = ((terms + 4) * unit + rounding.rates) * size + roundings * unit * spread
            error += rounding.cost_rates * rows.cost_rate[row]
            low, high = enclose(total, error + UNDERFLOW)
            if row < len(values):
                lower, upper, noise = min(lower, low), max(upper, high), max(noise, error)
            else:
                beyond = min(beyond, low)
    return lower, upper, beyond, noise + UNDERFLOW


_JUMP_MOVES: weakref.WeakKeyDictionary[Tables, ActionLines] = weakref.WeakKeyDictionary()


def jump_moves(tables: Tables) -> ActionLines:
    """Return the moves of a jump, on the states where there may be one."""
    if tables not in _JUMP_MOVES:
        jump, cells = tables.description.jump, tables.actions.cell
        assert jump is not None
        high = jump.height(States(tables.grid, cells)) > jump.above
        _JUMP_MOVES[tables] = moves_of(tables.grid, cells[high], jump.actions)
    return _JUMP_MOVES[tables]


def greedy_policy(tables: Tables, values: Numbers) -> tuple[Numbers, TabulatedPolicy]:
    """Return V at every state, and the policy that attains it."""
    moves, row, jump = tables.actions, tables.rows.row, tables.description.jump
    if jump is None:
        best, steps = minimize(moves, row, values)
        return best, TabulatedPolicy(tables, steps, tables.points)
    own = jump_moves(tables)
    rests_at = row[states := moves.state_at[own.cell]]
    after, steps = minimize(own, rests_at, values)
    after = added(after, np.full(len(after), jump.cost))
    # Within rounding, resting wins.
    slack = (EPSILON**2 if is_pairs(values) else EPSILON) * np.abs(to_floats(after))
    wins = np.flatnonzero((rests_at == NONE) | (difference(after, values[rests_at]) < -slack))
    steps = steps[wins]
    landing, toll = row[moves.state_at[own.cell[wins] + steps @ own.offset]], steps @ own.unit
    row = row.copy()
    row[states[wins]] = len(values) + np.arange(len(wins))
    best, steps = minimize(moves, row, np.concatenate([values, after[wins]]))
    number = row[moves.state_at[moves.cell + steps @ moves.offset]] - len(values)
    jumps = TakenJumps(np.maximum(number, NONE), landing, toll + jump.cost)
    return best, TabulatedPolicy(tables, steps, tables.points, jumps)


def jump_roundings(tables: Tables) -> tuple[float, float]:
    """Return the roundings that a jump adds to V, and the unit cost of its longest lines."""
    if tables.description.jump is None:
        return 0.0, 0.0
    own = jump_moves(tables)
    return float(np.where(own.unit > 0, 6, 2).sum()) + 4, float(own.unit @ own.room.max(axis=1))


def bellman_update(
    tables: Tables, values: Numbers, gain: float = 0.0, last: TabulatedPolicy | None = None
) -> tuple[Update[TabulatedPolicy], Floats]:
    """Apply the Bellman operator, and return b − gain by row as well.

    If the `last` policy is greedy again, it is returned, since its chain is already built.
    """
    best, greedy = greedy_policy(tables, values)
    if last is not None and greedy.same_as(last):
        greedy = last
    elif last is not None:
        last.release()
    update, excess = update_from(greedy, tables.rows, values, best, gain)
    del best
    if not tables.description.has_boundary or greedy.fits:
        return update, excess
    update = update._replace(fits=False)
    if nearly_solved(update) and (evaluated := off_the_boundary(tables, values)) is not None:
        # Where the two policies' bounds overlap, only the width of its own makes it look dearer.
        blur = evaluated.bounds.width * (evaluated.bounds.lower <= update.upper)
        update = update._replace(fitted=evaluated.bounds.upper, noise=max(update.noise, blur))
    return update, excess


def update_from(
    greedy: TabulatedPolicy, rows: Rows, values: Numbers, best: Numbers, gain: float
) -> tuple[Update[TabulatedPolicy], Floats]:
    """Return the bounds and b − gain, where `best` is V at the points of `rows`."""
    tables = greedy.tables
    roundings, reach = jump_roundings(tables)
    roundings += float(np.where(tables.actions.unit > 0, 6, 2).sum())
    reach += max(0.0, -float(to_floats(values).min())) + tables.dearest_lines

    def bounds(of: Rows, excess: Floats) -> tuple[float, float, float, float]:
        return drifts(of, values, best, roundings, reach, tables.description.rounding, gain, excess)

    lower, upper, beyond, noise = bounds(rows, excess := np.empty(len(rows.state)))
    if not _rises_past_the_box(tables, rows, bounds):
        beyond = -np.inf
    return Update(greedy, lower, upper, beyond, noise), excess[: tables.size]


def _rises_past_the_box(
    tables: Tables, rows: Rows, bounds: Callable[[Rows, Floats], tuple[float, ...]]
) -> bool:
    """Return whether the part of b in proportion to the capped variable is never negative.

    That part is the cost rate and the event `description.scaling`, at the edge of the box. `bounds`
    applies `drifts` to some rows.
    """
    description, grid = tables.description, tables.grid
    if description.scaling is None or not description.caps:
        return True
    (name,) = description.caps
    boundary = grid.values(name, tables.actions.cell[rows.state[tables.size :]])
    edge = (tables.size + np.flatnonzero(boundary == grid.ranges[name][-1])).astype(np.int32)
    entries = spans(rows.first, edge)[0]
    # The event's rate is positive at the edge, so each row there has one such transition.
    entries = entries[tables.event[entries] == tables.event_names.index(description.scaling)]
    part = rows._replace(
        state=rows.state[edge],
        counted=rows.counted[edge],
        cost_rate=rows.cost_rate[edge],
        first=np.arange(len(edge) + 1),
        point=rows.point[entries],
        rate=rows.rate[entries],
        cost=rows.cost[entries] if len(rows.cost) else rows.cost,
    )
    lower, _, beyond, _ = bounds(part, np.empty(len(edge)))
    return min(lower, beyond) >= 0


def off_the_boundary(tables: Tables, values: Numbers) -> EvaluatedPolicy | None:
    """Evaluate the greedy policy among those that never rest below the floor, if there is a floor.

    A greedy policy may let backorders grow for as long as an outage lasts, which no box can hold.
    """
    if not tables.description.floors:
        return None
    row = tables.rows.row.copy()
    row[tables.rows.state[tables.size :]] = NONE
    policy = TabulatedPolicy(tables, minimize(tables.actions, row, values)[1], tables.points)
    with contextlib.suppress(ConvergenceError, UnfitPolicy):
        return evaluate_policy(policy, ties=True) if policy.fits else None
    return None

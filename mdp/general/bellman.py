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
"""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.description import Rounding
from qrgap.ctmc.numerics.arithmetic import (
    UNDERFLOW,
    Floats,
    Indices,
    Numbers,
    enclose,
    plus,
    roundoff,
    times,
)
from qrgap.ctmc.numerics.compiled import at, kernel
from qrgap.ctmc.tables.arrays import NONE, Moves, Rows


def minimize(moves: Moves, row: Indices, values: Numbers) -> tuple[Numbers, Indices]:
    """Return V at every state, and the steps of each action that attain it.

    Within rounding, no action wins a tie, and then the smaller n. A W of ∞ forbids its state.
    """
    best, steps = _minimize(moves, row, values)
    _compose(moves, steps)
    return best, steps


@kernel
def _minimize(moves: Moves, row: Indices, values: Numbers) -> tuple[Numbers, Indices]:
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
def _compose(moves: Moves, steps: Indices) -> None:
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
    """Return min b and max b, min b on the rim, and the largest error. Fill in b − gain.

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

"""What the actions can reach: their lines, the states that can rest, and a start's range."""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Indices, Integers
from qrgap.ctmc.numerics.compiled import at, kernel
from qrgap.ctmc.tables.arrays import NONE, Moves


@kernel
def lay_lines(following: Indices, room: Indices, lines: Indices) -> None:
    """Fill an action's `room` and `lines`, given the state one step after each, or NONE."""
    before = np.full(len(following), NONE, np.int32)
    for state in range(len(following)):
        if following[state] != NONE:
            before[at(following[state])] = state
    place = 0
    for end in range(len(following)):
        if following[end] == NONE:
            state, steps = end, 0
            while state != NONE:
                lines[at(place)], room[at(state)] = state, steps
                state, steps, place = before[at(state)], steps + 1, place + 1


@kernel
def spread_back(moves: Moves, marked: Flags) -> None:
    """Also mark each state from which the actions can lead to a marked one."""
    for action in range(len(moves.most) - 1, -1, -1):
        nearest, most = NONE, moves.most[action]
        rooms, fixed = moves.room[action], moves.fixed[action]
        for index in moves.lines[action]:
            state = at(index)
            room, was_marked = rooms[state], marked[state]
            if room == 0:
                nearest = NONE
            if not was_marked and nearest != NONE and room - nearest <= most:
                marked[state] = fixed[state] < np.inf
            if was_marked:
                nearest = room


@kernel
def reachable(moves: Moves, row: Indices, first: Integers, point: Indices, start: int) -> Flags:
    """Return the rows that some policy can reach from the row `start`."""
    actions, states = len(moves.most), len(row)
    reached = np.zeros(len(first) - 1, np.bool_)
    # A node is a state before an action, or after them all.
    seen = np.zeros((actions + 1, states), np.bool_)
    # The most steps that were left to an action on passing a state.
    left = np.zeros((actions, states), np.int32)
    waiting = [actions * states + np.argmax(row == start)]
    while waiting:
        action, state = divmod(waiting.pop(), states)
        if seen[action, state]:
            continue
        seen[action, state] = True
        if action < actions:
            waiting.append((action + 1) * states + state)
            steps = min(moves.most[action], moves.room[action, state])
            steps *= moves.fixed[action, state] < np.inf
            while steps > left[action, state]:
                left[action, state], steps = steps, steps - 1
                state = moves.state_at[moves.cell[state] + moves.offset[action]]
                waiting.append((action + 1) * states + state)
        elif row[state] != NONE:
            reached[row[state]] = True
            for transition in range(first[row[state]], first[row[state] + 1]):
                waiting.append(np.int64(point[transition]))
    return reached

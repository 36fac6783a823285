"""What the actions can reach: their lines, the states that can rest, and a start's range.

An action adds a fixed step to the state, up to `most` times. Its *lines* are the runs of states
that follow one another by one step, and a state's `room` is the steps to the end of its line.
`fixed` is the cost of starting an action, which is infinite where it may not start.

A *row* is a state in which time passes, and a *point* is a state just after an event. There each
action is offered in turn, and an *option* is a number of steps for each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers
from qrgap.ctmc.numerics.compiled import at, kernel
from qrgap.ctmc.tables.arrays import NONE, ActionLines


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
def spread_back(moves: ActionLines, marked: Flags) -> None:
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
def reachable(
    moves: ActionLines, row: Indices, first: Integers, point: Indices, start: int
) -> Flags:
    """Return the rows that some policy can reach from the row `start`.

    `row` is each state's row, or NONE. The events of row r lead to `point[first[r]:first[r + 1]]`.
    """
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


_COUNTLESS = 2**38  # Counts stop here, so that their sum over any box fits in 64 bits.


class Listed(NamedTuple):
    """Parallel arrays by option, sorted by point."""

    point: Integers  # An index into the points that were given.
    steps: Integers  # [option, action]
    end: Indices  # A state.
    cost: Floats


class Options:
    """The options that finish in a state that `ends` marks. `counts` has their number by state.

    An action leads from a place in its `lines` to the places just before it, so a running total
    counts its options, and a search finds those that can still finish.
    """

    def __init__(self, moves: ActionLines, ends: Flags) -> None:
        self.moves, self.counts = moves, ends.astype(np.int64)
        # By action: each state's place, whether it can finish afterward, and the places that can.
        self._stages: list[tuple[Indices, Flags, Integers]] = []
        for action in reversed(range(len(moves.most))):
            line = moves.lines[action]
            place = np.empty_like(line)
            place[line] = np.arange(len(line), dtype=np.int32)
            self._stages.insert(0, (place, self.counts > 0, np.flatnonzero(self.counts[line])))
            totals = np.concatenate([[0], np.cumsum(self.counts[line])])
            more = totals[place] - totals[place - self._reach(action, slice(None))]
            self.counts = np.minimum(self.counts + more, _COUNTLESS)

    def _reach(self, action: int, states: Indices | slice) -> Integers:
        """Return the most steps that `action` may take from each of `states`."""
        moves = self.moves
        most = np.minimum(moves.room[action, states], moves.most[action])
        return np.where(moves.fixed[action, states] < np.inf, most, 0)

    def of(self, points: Indices) -> Listed:
        """List the options of some states, each with the fewest steps of the first action first."""
        moves, owner = self.moves, np.flatnonzero(self.counts[points])
        state, cost = points[owner], np.zeros(len(owner))
        steps = np.zeros((len(owner), len(moves.most)), np.int64)
        for action, (places, finishes, live) in enumerate(self._stages):
            place = places[state]
            # The state's own place stands for no step at all.
            last = live.searchsorted(place) + finishes[state]
            counts = last - live.searchsorted(place - self._reach(action, state))
            parent = np.arange(len(state)).repeat(counts)
            landing = live[(last + counts.cumsum() - counts - 1)[parent] - np.arange(len(parent))]
            n, steps = place[parent] - landing, steps[parent]
            paid = np.where(n > 0, moves.fixed[action, state[parent]], 0.0) + moves.unit[action] * n
            steps[:, action], owner, cost = n, owner[parent], cost[parent] + paid
            state = moves.lines[action, landing]
        return Listed(owner, steps, state, cost)

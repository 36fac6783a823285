"""Every allowed way to act after an event: counted in linear time, and listed on demand."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers
from qrgap.ctmc.tables.arrays import Moves

_COUNTLESS = 2**38  # Counts stop here, so that their sum over any box fits in 64 bits.


class Listed(NamedTuple):
    """Parallel arrays by option, sorted by point."""

    point: Integers  # An index into the points that were given.
    steps: Integers  # [option, action]
    end: Indices  # A state.
    cost: Floats


class Options:
    """The options that finish in one of the states that `ends` marks.

    An action leads from a place in its `lines` to the places just before it, so a running total
    counts its options, and a search finds those that can still finish.
    """

    def __init__(self, moves: Moves, ends: Flags) -> None:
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

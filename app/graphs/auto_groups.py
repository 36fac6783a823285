"""The bands of ``group_by="auto"``: few groups, within which the policy's actions are alike.

Bands are cut one at a time, as a decision tree grows. Each cut is the one that, for each group it
adds, most lowers the entropy of the actions that follow an event, given the event and the group.

The *members* are the states to be grouped. A *position* is an index among a variable's values, and
a *band* is a run of positions. A *group* is the members that share a band of every variable. A
*move* is an event with the set of actions that follow, and its *flow* is how often it is made.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.graphs.groups import Bands, Members, sorted_runs

MOST_GROUPS = 60
# What a page shows well. A row is a band of the main variable, and a column fixes the others.
_ROWS, COLUMNS, _GROUPS = 5, 4, 16
_FEW_GROUPS = 6  # With fewer, even a small gain is worth a further row.
_FEWEST_GROUPS = 4  # If the actions need fewer, the main variable is cut at its quartiles too.
_MOST_LABELS = 8  # A variable of names is kept apart if no more of them recur.
# A cut must remove these shares of the entropy that is left, and of that at the start.
_LEAST_GAIN, _LEAST_GAIN_OVERALL = 0.08, 1e-4
_COLUMN_FACTOR = 3  # A further column makes arrows cross, and so must gain this many times more.
_ROUNDING = 1e-10  # A smaller gain is none.
# Rare states and moves must show, so weights follow only these powers of their frequencies.
_STATE_POWER, _MOVE_POWER = 0.7, 0.15
_RAREST_MOVE = 1e-8  # A move with less of the commonest one's flow counts as if it had this much.
# Among more values than this, cuts are tried only at quantiles of where the commonest moves occur.
_MOST_CANDIDATES, _COMMONEST_MOVES, _QUANTILES = 64, 16, (0, 0.02, 0.25, 0.5, 0.75, 0.98, 1)


class _MovesMade(NamedTuple):
    """Parallel arrays, with an entry for each state and each move that is made there."""

    state: Integers  # An index among the members.
    move: Integers
    weight: Floats


class _Cut(NamedTuple):
    """The start of a new band of one variable."""

    worth: float  # The entropy that it removes, for each group that it adds.
    variable: str
    start: int  # The position at which a new band starts.


def _moves_made(members: Members) -> _MovesMade:
    """Return the moves made in each state, with weights that favour rare states and moves."""
    blocks = []
    for edges, states, moves in members.transitions():
        order, starts = sorted_runs([states, moves])
        first = order[starts]
        blocks.append((states[first], moves[first], np.add.reduceat(edges.rate[order], starts)))
    state, move, rate = map(np.concatenate, zip(*blocks, strict=True))
    weight = members.weight[state] ** _STATE_POWER * rate
    flows, totals = np.bincount(move, members.weight[state] * rate), np.bincount(move, weight)
    flows = flows.clip(min=_RAREST_MOVE * flows.max(initial=0))
    scale = flows**_MOVE_POWER / np.where(totals > 0, totals, 1.0)
    return _MovesMade(state, move, weight * scale[move])


def _quantiles(positions: Integers, weights: Floats, shares: tuple[float, ...]) -> Integers:
    """Return the first positions at which the weights add up to each share of their total."""
    totals = np.bincount(positions, weights).cumsum()
    found: Integers = totals.searchsorted(np.array(shares) * totals[-1])
    return found.clip(min=positions.min())


def _candidates(positions: Integers, decisions: _MovesMade) -> Integers:
    """Return the positions at which a band may start. `positions` has one for each decision."""
    occurring = np.flatnonzero(np.bincount(positions))
    if len(occurring) <= _MOST_CANDIDATES:
        return occurring[1:]
    found = [occurring[1:2]]
    for move in np.argsort(-np.bincount(decisions.move, decisions.weight))[:_COMMONEST_MOVES]:
        own = decisions.move == move
        quantiles = _quantiles(positions[own], decisions.weight[own], _QUANTILES)
        found += [quantiles, quantiles + 1]
    return np.intersect1d(np.concatenate(found), occurring[1:])


def _pair_numbers(numbers: Integers, parts: Integers) -> Integers:
    """Return consecutive numbers for the distinct pairs of a number and a part."""
    pairs = numbers * (int(parts.max()) + 1) + parts
    result: Integers = (np.bincount(pairs) > 0).cumsum()[pairs] - 1
    return result


def _x_log_x(weights: Floats) -> Floats:
    result: Floats = weights * np.log(np.where(weights > 0, weights, 1.0))
    return result


class _Tree:
    """The bands so far, and the group and the column of each member under them.

    `main` is the variable whose bands are the rows. `apart` lists the variables of names, such as
    the phase, whose values are never merged. `starts` has the cuts so far of each of the others.
    """

    def __init__(self, members: Members, columns: int) -> None:
        self._members, self._decisions = members, _moves_made(members)
        box, positions = members.part.box, members.positions
        counts = {name: np.count_nonzero(np.bincount(each)) for name, each in positions.items()}
        self.main = max(counts, key=lambda name: (name not in box.labels, counts[name]))
        self.apart: list[str] = []
        self._column = np.zeros(len(members.cells), np.int64)
        for name in box.labels:
            if name != self.main and (self._column.max() + 1) * counts[name] <= _MOST_LABELS:
                self.apart.append(name)
                self._column = _pair_numbers(self._column, positions[name])
        self._group = self._column
        phases = self.group_count
        self._most_columns = max(columns, min(columns // 2 * phases, _MOST_LABELS))
        self._most_bands = max(_ROWS, 2 * phases)
        self._most_groups = max(_GROUPS, 5 * phases)
        self.starts: dict[str, list[int]] = {name: [] for name in counts if name not in self.apart}
        # By variable: where a cut may go, and between which candidates each decision lies.
        self._candidates, self._bins = {}, {}
        for name in self.starts:
            own = positions[name][self._decisions.state]
            self._candidates[name] = _candidates(own, self._decisions)
            self._bins[name] = self._candidates[name].searchsorted(own, side="right")
        events = np.array([move.event for move in members.moves], np.int64)
        self._event_of_move = (np.unique(events)[:, None] == events).astype(np.float64)

    @property
    def group_count(self) -> int:
        return int(self._group.max()) + 1

    def _weights(self, bins: Integers | int, count: int) -> Floats:
        """Return the decisions' weights by [group, move, bin], given each one's bin of `count`."""
        state, move, weight = self._decisions
        shape = self.group_count, self._event_of_move.shape[1], count
        index = (self._group[state] * shape[1] + move) * count + bins
        return np.bincount(index, weight, np.prod(shape)).astype(np.float64).reshape(shape)

    def _entropies(self, weights: Floats) -> Floats:
        """Return the total entropy for each entry of the last axis of `_weights`."""
        by_event = _x_log_x(self._event_of_move @ weights).sum(axis=(0, 1))
        result: Floats = by_event - _x_log_x(weights).sum(axis=(0, 1))
        return result

    def entropy(self) -> float:
        """Return the weighted entropy of the moves, given the event and the group."""
        return float(self._entropies(self._weights(0, 1))[0])

    def least_gains(self, first_entropy: float) -> dict[str, float]:
        """Return how much entropy a cut of each variable must remove."""
        small = max(_LEAST_GAIN_OVERALL * first_entropy, _ROUNDING)
        usual = max(small, _LEAST_GAIN * self.entropy())
        gains = dict.fromkeys(self.starts, _COLUMN_FACTOR * usual)
        gains[self.main] = small if self.group_count < _FEW_GROUPS else usual
        return gains

    def best_cut(self, name: str, least_gain: float) -> _Cut | None:
        """Return the best cut of a variable that gains enough and leaves few groups, if any."""
        candidates = self._candidates[name]
        if not len(candidates) or len(self.starts[name]) + 1 >= self._most_bands:
            return None
        weights = self._weights(self._bins[name], len(candidates) + 1)
        below = weights.cumsum(axis=2)[:, :, :-1]
        above = weights[:, :, ::-1].cumsum(axis=2)[:, :, -2::-1]
        whole = self._entropies(weights.sum(axis=2, keepdims=True))
        gains = whole - self._entropies(below) - self._entropies(above)
        counts = self._counts_after(self._group, name)
        fits = (gains > least_gain) & self._is_readable(name)
        if not fits.any():
            return None
        worths = np.where(fits, gains / np.maximum(counts - self.group_count, 1), 0)
        return _Cut(float(worths.max()), name, int(candidates[worths.argmax()]))

    def _is_readable(self, name: str) -> Flags:
        """Return whether each candidate cut of a variable leaves few groups and columns."""
        fits = self._counts_after(self._group, name) <= self._most_groups
        if name != self.main:
            fits &= self._counts_after(self._column, name) <= self._most_columns
        return fits

    def cut_off_lowest_values(self) -> None:
        """Give a variable's lowest value a band of its own, if some action is taken only there.

        An order at a stock-out is such an action. It is rare, but a reader looks for it first.
        """
        moves, decisions = self._members.moves, self._decisions
        for name, candidates in self._candidates.items():
            elsewhere = np.bincount(decisions.move, self._bins[name] > 0) > 0
            taken = {action for move in moves for action in move.actions}
            taken -= {
                each for move in itertools.compress(moves, elsewhere) for each in move.actions
            }
            if taken and len(candidates) and self._is_readable(name)[0]:
                self.cut(name, int(candidates[0]))

    def _counts_after(self, numbers: Integers, name: str) -> Integers:
        """Return how many groups, or columns, there would be after each candidate cut.

        `numbers` has each member's group, or its column.
        """
        positions, count = self._members.positions[name], int(numbers.max()) + 1
        lowest, highest = np.full(count, positions.max()), np.zeros(count, np.int64)
        np.minimum.at(lowest, numbers, positions)
        np.maximum.at(highest, numbers, positions)
        starts = self._candidates[name][:, None]
        result: Integers = count + ((lowest < starts) & (starts <= highest)).sum(axis=1)
        return result

    def cut(self, name: str, start: int) -> None:
        """Start a new band of the variable `name` at the position `start`."""
        is_above = (self._members.positions[name] >= start).astype(np.int64)
        self.starts[name].append(start)
        self._group = _pair_numbers(self._group, is_above)
        if name != self.main:
            self._column = _pair_numbers(self._column, is_above)


def auto_bands(members: Members, columns: int = COLUMNS) -> Bands:
    """Return bands that make at most MOST_GROUPS groups of `members`, and mostly far fewer.

    They make no more than `columns` columns, unless there are many phases.
    """
    tree = _Tree(members, columns)
    first = tree.entropy()
    tree.cut_off_lowest_values()
    while True:
        least_gains = tree.least_gains(first)
        cuts = [cut for name, least in least_gains.items() if (cut := tree.best_cut(name, least))]
        if not cuts:
            break
        best = max(cuts, key=lambda cut: cut.worth)
        tree.cut(best.variable, best.start)
    positions, starts = members.positions[tree.main], tree.starts[tree.main]
    for start in _quantiles(positions, members.weight, (0.5, 0.25, 0.75)).tolist():
        if tree.group_count < _FEWEST_GROUPS and start > positions.min() and start not in starts:
            tree.cut(tree.main, start)
    bands: dict[str, list[int] | None] = dict.fromkeys(tree.apart)
    bands |= {name: sorted(each) for name, each in tree.starts.items() if each}
    return bands or {tree.main: [int(positions.min())]}

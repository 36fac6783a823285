"""Fitting a policy to a system: a box that holds all it reaches, or why it is illegal.

The *box* is the finite range of the variables on which a system is built. A `Family` describes the
system at every size of box, a `Grid` numbers a box's *cells*, and `Tables` hold its arrays. A
variable is *capped* if only the box limits it. A *row* is a state in which time passes, and its
*flaw* says whether the policy next acts illegally or stops on the box's boundary. A *chooser* is
the policy as a function from states just after an event to each action's steps.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np

from qrgap.ctmc.description import Description, Family
from qrgap.ctmc.general.tabulated import (
    ILLEGAL,
    TabulatedPolicy,
    points_of,
    tabulate_policy,
    wanted_steps,
)
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, LimitError, UnfitPolicy
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.arithmetic import Indices, Integers
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.policy import BoundPolicy, Chooser
from qrgap.ctmc.system import Event
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.arrays import NONE, Tables
from qrgap.ctmc.tables.build import tabulate
from qrgap.ctmc.tables.grid import Grid, Points, States

_LONGEST_STRETCH = 130  # Twice through the most phases that a model may have.
_STATES_AT_ONCE = 40_000


def climbs_past(
    tabulated: TabulatedPolicy, chooser: Chooser, flawed_row: int, largest: Description
) -> bool:
    """Return whether the policy is sure to leave the box of `largest`, or to act illegally.

    The test is to find a stretch of events, on the way to `flawed_row`, that raises only capped
    variables, and does so again each time that it is repeated.
    """
    tables, grid = tabulated.tables, Grid(largest)
    rows = _way_to(tabulated, flawed_row)[-_LONGEST_STRETCH:]
    states = _values(tables.grid, tables.row_cells[rows])
    capped = np.array([name in tables.description.caps for name in grid.ranges])
    for length in range(1, len(rows)):
        for first in reversed(range(len(rows) - length)):
            rise = states[:, first + length] - states[:, first]
            if rise.any() and (rise >= 0).all() and not rise[~capped].any():
                stretch = itertools.pairwise(rows[first : first + length + 1])
                events = [_event_between(tabulated, *pair) for pair in stretch]
                return _always_rises(tables, chooser, grid, events, states[:, [first]], rise)
    return False


def _way_to(tabulated: TabulatedPolicy, row: int) -> list[int]:
    """Return the rows on a shortest way from a start to `row`."""
    from scipy.sparse import csgraph, csr_array

    chain = tabulated.chain
    links = csr_array((chain.rate, chain.to, chain.first), shape=(chain.size, chain.size))
    starts = np.flatnonzero(tabulated.tables.starts)
    before = csgraph.dijkstra(
        links, indices=starts, return_predecessors=True, unweighted=True, min_only=True
    )[1]
    way = [row]
    while before[way[-1]] >= 0 and len(way) < _LONGEST_STRETCH:
        way.append(int(before[way[-1]]))
    return way[::-1]


def _event_between(tabulated: TabulatedPolicy, row: int, next_row: int) -> int:
    """Return the place, among the system's events, of one that leads from `row` to `next_row`."""
    tables = tabulated.tables
    state = States(tables.grid, tables.row_cells[[row]])
    rates = [calls.numbers("rate", event.rate, state)[0] for event in tables.system.events]
    targets = tabulated.chain.to[tabulated.chain.first[row] : tabulated.chain.first[row + 1]]
    return int(np.flatnonzero(rates)[np.argmax(targets == next_row)])


def _always_rises(
    tables: Tables, chooser: Chooser, grid: Grid, events: list[int], start: Integers, rise: Integers
) -> bool:
    """Return whether `events` lead further along the line from `start` in the direction `rise`."""
    direction, leading = (rise // math.gcd(*rise.tolist()))[:, None], int(rise.argmax())
    highest = np.array([[span[-1]] for span in grid.ranges.values()])
    length = int(((highest - start)[rise > 0] // direction[rise > 0]).min())
    for block in range(0, length, _STATES_AT_ONCE):
        check_time()
        before = start + direction * np.arange(block, min(block + _STATES_AT_ONCE, length))
        after = before
        for number in events:
            if not (inside := (after <= highest).all(axis=0)).all():
                before, after = before[:, inside], after[:, inside]  # The others have left the box.
            event = grid.description.system.events[number]
            if (found := _after(tables, chooser, grid, event, after)) is None:
                return False
            after = found
        steps = (after[leading] - before[leading]) // direction[leading]
        if (steps <= 0).any() or (after != before + direction * steps).any():
            return False
    return length > 0


def _after(
    tables: Tables, chooser: Chooser, grid: Grid, event: Event, values: Integers
) -> Integers | None:
    """Return the states after `event` and the policy's actions, or None if it cannot happen."""
    if not values.size:
        return values
    names, states = list(grid.ranges), States(grid, _cells(grid, values))
    if not calls.numbers("rate", event.rate, states).all():
        return None
    values = values.copy()
    for name, change in calls.by_name("to", event.to, states, "").items():
        values[names.index(name)] = np.minimum(change, grid.ranges[name][-1])
    happened = np.full(len(states), grid.event_names.index(event.name))
    wanted = wanted_steps(tables, chooser, Points(grid, _cells(grid, values), happened))
    for action, units in zip(grid.description.system.actions, tables.units, strict=True):
        if action.name in wanted:
            steps = np.nan_to_num(wanted[action.name] // units).clip(0, grid.size).astype(np.int64)
            for name, change in action.step.items():
                values[names.index(name)] += change * steps
    lowest = np.array([[span[0]] for span in grid.ranges.values()])
    return values if (values >= lowest).all() else None


def _values(grid: Grid, cells: Indices) -> Integers:
    """Return the variables of some cells, indexed [variable, cell]."""
    return np.array([grid.values(name, cells) for name in grid.ranges])


def _cells(grid: Grid, values: Integers) -> Indices:
    """Return the cell of each column of `values`, which is indexed [variable, cell]."""
    cells = np.zeros(values.shape[1], np.int32)
    for (name, span), column in zip(grid.ranges.items(), values, strict=True):
        cells += (column - span[0]) * grid.strides[name]
    return cells


_SPARE = 4  # A box this many times larger than a policy needs is not kept for the next.
_ROWS_BEFORE_SUSPICION = 30_000  # A policy that outgrows such a box may be climbing without end.


class GrowingBox:
    """A system's tables, on a box that grows when it has to."""

    def __init__(self, family: Family) -> None:
        self.family, self.size = family, family.first_size()
        self._tables: Tables | None = None
        self._enough: int | None = None  # A size that held the last policy, and may hold the next.

    @property
    def tables(self) -> Tables:
        if self._tables is None:
            self._tables = tabulate(self.family.at(self.size))
        return self._tables

    def grow(self, least: int, wanted: int) -> None:
        """Take the largest size up to `wanted` that the limit allows, which must reach `least`."""
        self.size, self._tables = self._largest_size(least, wanted), None

    def _largest_size(self, least: int, wanted: int) -> int:
        """Return the largest size from `least` to `wanted` in the limits, or raise LimitError."""
        self.family.at(least)
        low, high = least, max(least, wanted)
        while low < high:
            middle = high if high == wanted else (low + high + 1) // 2
            try:
                self.family.at(middle)
                low = middle
            except LimitError:
                high = middle - 1
        return low

    def fitted(self, policy: BoundPolicy) -> TabulatedPolicy:
        """Return a policy, tabulated on a box that holds every state that it reaches."""
        if self._enough is not None and _SPARE * self._enough < self.size:
            self.size, self._tables = self._enough, None
        before = self.size, self._tables
        chooser = policy.choose
        self._check_room(policy.surely_reaches)
        if (hint := self.family.size_holding(policy.highest)) > self.size:
            self.grow(self.size, hint)
        while not (tabulated := tabulate_policy(self.tables, chooser)).fits:
            flaws = tabulated.flaws * tabulated.reached
            row = int(flaws.argmax())
            least, caps = self.size + 1, tabulated.tables.description.caps
            try:
                if flaws[row] == ILLEGAL:
                    least = max(least, size_needed(tabulated, chooser, row, bool(caps)))
                if tabulated.tables.size > _ROWS_BEFORE_SUSPICION and self._runs_away(
                    tabulated, chooser, row
                ):
                    raise LimitError
                self.grow(least, max(self.family.next_size(self.size, 0.0), least + least // 16))
            except (LimitError, UnfitPolicy) as error:
                self.size, self._tables = before
                if isinstance(error, UnfitPolicy):
                    raise
                raise UnfitPolicy(
                    f"The policy reaches {tabulated.tables.row_text(row)} and goes on past the "
                    f"limit of {MAX_STATES:,} states. Make it order less, or count in larger units."
                ) from None
        if tabulated.tables.description.caps and not tabulated.tables.description.floors:
            self._enough = max(self.used_by(tabulated) * 5 // 4, self.family.first_size())
        return tabulated

    def _runs_away(self, tabulated: TabulatedPolicy, chooser: Chooser, row: int) -> bool:
        """Return whether the policy is sure to outgrow even the largest box that is allowed."""
        largest = self.family.at(self._largest_size(self.size, MAX_STATES))
        return bool(largest.caps) and climbs_past(tabulated, chooser, row, largest)

    def _check_room(self, stock: int) -> None:
        """Refuse a policy that is sure to reach this stock, before a box is built in vain."""
        try:
            if stock > self.size:
                self.family.at(stock)
        except LimitError:
            raise UnfitPolicy(
                f"The policy reaches a stock of {stock:,} or more, and so goes past the limit of "
                f"{MAX_STATES:,} states. Make it order less, or count in larger units."
            ) from None

    def used_by(self, tabulated: TabulatedPolicy) -> int:
        """Return the largest value of a capped variable that the policy reaches, or the size."""
        tables = tabulated.tables
        cells, caps = tables.row_cells[tabulated.reached], tables.description.caps
        return max((int(tables.grid.values(name, cells).max()) for name in caps), default=self.size)


def size_needed(tabulated: TabulatedPolicy, chooser: Chooser, row: int, may_grow: bool) -> int:
    """Return the units of an action after an event in `row` that only a larger box would hold.

    If the choice there is illegal for any other cause, the policy is refused.
    """
    tables, moves = tabulated.tables, tabulated.tables.actions
    for entry in range(*tables.rows.first[row : row + 2]):
        state, points = tables.rows.point[entry], points_of(tables, [entry])
        opening = f"At {points._text(0)}, the policy"
        for index, action in enumerate(tables.system.actions):
            if not (n := int(tabulated.steps[tabulated.choice[entry], index])):
                continue
            units = int(tables.units[index])
            room, most = int(moves.room[index, state]), action.most or n
            if 0 < n <= min(room, most) and moves.fixed[index, state] < np.inf:
                state = moves.state_at[moves.cell[state] + n * moves.offset[index]]
                continue
            if n < 0:
                given = wanted_steps(tables, chooser, points).get(action.name, [n])[0]
                wanted = "a whole number" if units == 1 else f"a multiple of {units:,}"
                cause = f"gives {given} for {shown(action.name)}. Give {wanted}, 0 or more"
                raise _unfit(tabulated, f"{opening} {cause}")
            cause = f"takes {n * units:,} of {shown(action.name)}, "
            if not calls.flags("when", action.when, States(tables.grid, moves.cell[[state]]))[0]:
                cause += f"which is not allowed at {tables.text(state)}. Give 0 there"
            elif n > most:
                cause += f"and the most is {most:,}. Take fewer"
            elif may_grow and not _is_barred(tables, state, action.step, n):
                return n * units
            else:
                cause += f"and only {room * units:,} fit from {tables.text(state)}. Take fewer"
            raise _unfit(tabulated, f"{opening} {cause}")
        if tables.rows.row[state] == NONE:
            raise _unfit(
                tabulated,
                f"{opening} stops at {tables.text(state)}, where the system cannot rest. "
                "Take an action that leads to a resting state",
            )
    raise InputError("The policy gave different answers for one state. Make it repeatable.")


def _is_barred(tables: Tables, state: int, step: Mapping[str, int], n: int) -> bool:
    """Return whether n steps pass an end of a range that no larger box would move."""
    for name, change in step.items():
        span = tables.grid.ranges[name]
        end = int(tables.grid.values(name, tables.actions.cell[[state]])[0]) + n * change
        if end < span[0] or (end > span[-1] and name in tables.description.full):
            return True
    return False


def _unfit(tabulated: TabulatedPolicy, message: str) -> UnfitPolicy:
    """Return the refusal of a policy, with the further remedy of a `start` where that applies."""
    if tabulated.tables.description.starts is True and tabulated.tables.system.start is None:
        message += ", or give the system a `start` from which it never gets there"
    return UnfitPolicy(f"{message}.")

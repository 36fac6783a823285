"""Recognizing a policy that climbs past the limit on states, without building the largest box.

On a small box, take a way from the start to the rim. If some stretch of it raises the stock and
leaves all else as it was, repeat those events from every higher stock up to the limit, by calling
the system's functions. If the stock always rises, the policy reaches the limit.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from qrgap.ctmc.description import Description
from qrgap.ctmc.general.plan import Plan, wanted_steps
from qrgap.ctmc.numerics.arithmetic import Indices, Integers
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.policy import Chooser
from qrgap.ctmc.system import Event
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.arrays import Tables
from qrgap.ctmc.tables.grid import Grid, Points, States

_LONGEST_STRETCH = 130  # Twice through the most phases that a model may have.
_STATES_AT_ONCE = 40_000


def climbs_past(plan: Plan, chooser: Chooser, flawed_row: int, largest: Description) -> bool:
    """Return whether the policy is sure to leave the box of `largest`, or to act illegally."""
    tables, grid = plan.tables, Grid(largest)
    rows = _way_to(plan, flawed_row)[-_LONGEST_STRETCH:]
    states = _values(tables.grid, tables.row_cells[rows])
    capped = np.array([name in tables.description.caps for name in grid.ranges])
    for length in range(1, len(rows)):
        for first in reversed(range(len(rows) - length)):
            rise = states[:, first + length] - states[:, first]
            if rise.any() and (rise >= 0).all() and not rise[~capped].any():
                stretch = itertools.pairwise(rows[first : first + length + 1])
                events = [_event_between(plan, *pair) for pair in stretch]
                return _always_rises(tables, chooser, grid, events, states[:, [first]], rise)
    return False


def _way_to(plan: Plan, row: int) -> list[int]:
    """Return the rows on a shortest way from a start to `row`."""
    from scipy.sparse import csgraph, csr_array

    chain = plan.chain
    links = csr_array((chain.rate, chain.to, chain.first), shape=(chain.size, chain.size))
    starts = np.flatnonzero(plan.tables.starts)
    before = csgraph.dijkstra(
        links, indices=starts, return_predecessors=True, unweighted=True, min_only=True
    )[1]
    way = [row]
    while before[way[-1]] >= 0 and len(way) < _LONGEST_STRETCH:
        way.append(int(before[way[-1]]))
    return way[::-1]


def _event_between(plan: Plan, row: int, next_row: int) -> int:
    """Return the place, among the system's events, of one that leads from `row` to `next_row`."""
    tables = plan.tables
    state = States(tables.grid, tables.row_cells[[row]])
    rates = [calls.numbers("rate", event.rate, state)[0] for event in tables.system.events]
    targets = plan.chain.to[plan.chain.first[row] : plan.chain.first[row + 1]]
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
    cells = np.zeros(values.shape[1], np.int32)
    for (name, span), column in zip(grid.ranges.items(), values, strict=True):
        cells += (column - span[0]) * grid.strides[name]
    return cells

"""The arrays that hold a system.

The *box* is the product of the variables' ranges, and a *cell* is a flat index into it. A *state*
is a valid cell. It *rests* if time may pass in it. A *row* is a resting state, and W has one number
for each. A *transition* is an event of positive rate in a row. It leads to a state, the *point* at
which the controller then decides.

W stands for the relative values. A built-in system stores W only within limits, and the rows beyond
those are the *boundary*. Each takes the W of a row within the limits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qrgap.ctmc.description import Description
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers, Numbers
from qrgap.ctmc.system import System
from qrgap.ctmc.tables.grid import Grid, States

NONE = -1
_ENTRIES_AT_ONCE = 100_000


class ActionLines(NamedTuple):
    """Where the actions lead. A *line* is a run of states that follow one another by one step."""

    cell: Indices  # [state]
    state_at: Indices  # [cell]: its state, or NONE
    offset: Integers  # [action]: the change in the cell by one step
    most: Integers  # [action]: the most steps that it may take at once
    unit: Floats  # [action]: the cost of a step
    fixed: Floats  # [action, state]: the fixed cost, or infinity where it may not start
    room: Indices  # [action, state]: the steps to the end of its line
    lines: Indices  # [action]: the states, line by line, each from its end backward


class Rows(NamedTuple):
    """What happens at rest. The rows of the boundary come last, and have no W of their own."""

    row: Indices  # [state]: the row whose W it has, or NONE if it does not rest
    state: Indices  # [row]
    counted: Flags  # [row]: whether it weighs in the long run, and so in the bounds
    cost_rate: Floats  # [row]
    first: Integers  # [row]: its first transition. One more entry ends the last row's.
    point: Indices  # [transition]
    rate: Floats  # [transition]
    cost: Floats  # [transition], or empty if no event has a cost


@dataclass(frozen=True, eq=False)
class Tables:
    """A system on one box."""

    grid: Grid
    actions: ActionLines
    rows: Rows
    size: int  # The rows that are not on the boundary.
    event: Numbers  # [transition]: an index into `event_names`
    starts: Flags  # [row]: where a policy starts
    cost_parts: dict[str, Floats]  # By name and row. They add up to the cost rate.

    @property
    def description(self) -> Description:
        return self.grid.description

    @property
    def system(self) -> System:
        return self.description.system

    @property
    def event_names(self) -> tuple[str, ...]:
        return self.grid.event_names

    @property
    def action_names(self) -> tuple[str, ...]:
        return tuple(action.name for action in self.system.actions)

    @cached_property
    def row_cells(self) -> Indices:
        """The cell of each row that is not on the boundary."""
        return self.actions.cell[self.rows.state[: self.size]]

    @property
    def points(self) -> Indices:
        """The point of each transition that does not start on the boundary."""
        return self.rows.point[: self.rows.first[self.size]]

    @cached_property
    def decisions(self) -> Indices:
        """A number for each transition off the boundary, equal where point and event are.

        A policy decides alike after all of them, and with draws they are many.
        """
        if len(self.event_names) <= 1:
            return self.points
        is_large = len(self.rows.row) * len(self.event_names) >= 2**31
        numbers: Indices = self.points.astype("int64" if is_large else "int32")
        numbers *= len(self.event_names)
        numbers += self.event[: len(numbers)]
        return numbers

    @cached_property
    def all_decisions(self) -> Integers:
        """One transition for each of the numbers in `decisions`."""
        example = np.full(len(self.rows.row) * max(1, len(self.event_names)), NONE, np.int32)
        for start in range(0, len(self.points), _ENTRIES_AT_ONCE):
            part = self.decisions[start : start + _ENTRIES_AT_ONCE]
            example[part] = np.arange(start, start + len(part), dtype=np.int32)
        return np.asarray(example[example != NONE], np.int64)

    @cached_property
    def busiest(self) -> float:
        """The largest total rate of events in a row."""
        first = self.rows.first[:-1]
        return float(
            np.add.reduceat(self.rows.rate, first[first < len(self.rows.rate)]).max(initial=0)
        )

    @cached_property
    def dearest_lines(self) -> float:
        """The unit cost of taking every action along the whole of its longest line."""
        return float(self.actions.unit @ self.actions.room.max(axis=1))

    def rows_like(self, states: Any) -> Indices:
        """Return the row here whose W each of `states` takes. They may lie outside the box."""
        cells: Any = 0
        for name, span in self.grid.ranges.items():
            cells += (np.clip(states[name], span[0], span[-1]) - span[0]) * self.grid.strides[name]
        rows: Indices = self.rows.row[self.actions.state_at[cells]]
        return rows

    @property
    def row_states(self) -> States:
        """The rows that are not on the boundary, as a system's functions see them."""
        return States(self.grid, self.row_cells)

    @cached_property
    def units(self) -> Integers:
        """The units in one step of each action."""
        return np.array([self.description.units.get(n, 1) for n in self.action_names], np.int64)

    def text(self, state: int) -> str:
        """Return a state for a message."""
        return self.grid.text(self.actions.cell[state])

    def row_text(self, row: int) -> str:
        """Return a row's state for a message."""
        return self.text(self.rows.state[row])


def spans(first: Integers, rows: Indices) -> tuple[Integers, Integers]:
    """Return the entries of some `rows`, and where each row's entries start among them.

    Row r has the entries from `first[r]` up to `first[r + 1]`.
    """
    counts = first[rows + 1] - first[rows]
    starts = np.concatenate([[0], np.cumsum(counts)])
    return np.arange(starts[-1]) + np.repeat(first[rows] - starts[:-1], counts), starts

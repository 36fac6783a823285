"""A policy of any system as a table, in the system's own names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.tables.grid import Columns, Grid, Points, state_text


@dataclass(frozen=True, eq=False)
class ActionTable:
    """A row for each state just after an event. Where there is none, no action is taken."""

    states: Columns
    steps: Columns  # By action: its n.
    events: NDArray[np.str_] | None = None  # None if a row holds after any event.
    # What an engine knows besides. The variables that change by a constant with each step of any
    # action, and by action those changes, where they are not 0.
    followed: tuple[str, ...] = ()
    changes: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    everywhere: bool = False  # Whether every state that can follow an event has a row.
    pack: int | None = None  # The pack size, if these are the orders of a `Model`, in units.

    def __len__(self) -> int:
        return len(next(iter(self.states.values())))

    @property
    def highest(self) -> dict[str, int]:
        """The largest value of each variable that is a number."""
        return {k: int(c.max(initial=0)) for k, c in self.states.items() if c.dtype.kind == "i"}

    def __call__(self, points: Points) -> Columns:
        """Return each action's n at `points`."""
        grid, asked = points._grid, points._cells.astype(np.int64)
        keys = self._cells(grid)
        if self.events is not None:
            names = sorted({event.name for event in grid.description.system.events})
            keys = np.where(keys < 0, -1, keys * len(names) + self._event_numbers(grid, names))
            asked = asked * len(names) + np.searchsorted(names, points.event)
        if not len(keys):
            return {}
        order = np.argsort(keys, kind="stable")
        row = order[np.minimum(np.searchsorted(keys[order], asked), len(keys) - 1)]
        listed = keys[row] == asked
        return {name: column[row] * listed for name, column in self.steps.items()}

    def row_text(self, row: int) -> str:
        """Return a row's state for a message."""
        return state_text({name: column[row].item() for name, column in self.states.items()})

    def _cells(self, grid: Grid) -> Integers:
        """Return each row's cell, or −1 where the box would have to grow to hold it."""
        if set(self.states) != set(grid.ranges):
            raise InputError(
                f"The policy's table has the variables {', '.join(map(shown, self.states))}, and "
                f"the system has {', '.join(map(shown, grid.ranges))}. Give a table made for it."
            )
        cells, outside = np.zeros(len(self), np.int64), np.zeros(len(self), bool)
        for name, column in self.states.items():
            places = grid.find(name, column)
            may_grow = grid.description.has_rim and column.dtype.kind != "U"
            if (places < 0).any() and not may_grow:
                row = int(places.argmin())
                raise InputError(
                    f"The policy's table has a row for {self.row_text(row)}, and the system has no "
                    f"{name} of {shown(column[row].item())}. Remove the row, or widen the system."
                )
            cells, outside = cells + places * grid.strides[name], outside | (places < 0)
        return np.where(outside, -1, cells)

    def _event_numbers(self, grid: Grid, names: list[str]) -> Integers:
        assert self.events is not None
        for name in np.setdiff1d(self.events, names).tolist():
            raise InputError(
                f"The policy's table names the event {shown(name)}, which the system lacks. "
                + suggestion(name, names)
            )
        return np.searchsorted(names, self.events)

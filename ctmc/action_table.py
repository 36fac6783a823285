"""The action table: what a policy does in each state, in the system's own names.

Every engine returns a policy in this one form. A table always has rows. Where the state is (stock,
phase) and each decision is one order, it also has *bands*, which say the same in a few lines, and
its rows are then written out only if somebody reads them.

A *phase* is a state of the supplier, and a *recovery* is its return from a shortage. An action is
taken as a whole number of *steps*. `Points` are states just after an event. A `Grid` numbers the
*cells* of the *box*, which holds every combination of the variables' values.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.tables.grid import Columns, Grid, Points, state_text

SUPPLIERS = ("primary", "secondary")
_EVENTS_OF_BANDS = ("demand", "expiry", "phase change", "recovery")


class OrderBand(NamedTuple):
    """In `phase`, at any stock from `from_stock` to `to_stock`, order up to the stock `up_to`."""

    phase: str
    from_stock: int
    to_stock: int
    up_to: int
    supplier: str
    # True: only after a recovery. False: only after other events. None: after any event.
    after_recovery: bool | None


class ActionTable:
    """A row for each state just after an event. In a state with no row, no action is taken.

    Attributes
    ----------
    states, steps
        The columns: each variable's value, and each action's number of steps or units.
    events
        The event after which each row holds, or None if every row holds after any event.
    bands
        The same policy in bands, or None if it does not have that form.
    followed, changes
        The variables that change by a constant with each step of any action, and by action those
        constants, where they are not 0. Only an engine knows them.
    pack
        The pack size, if the actions are a `Model`'s orders, counted in units.
    impossible
        The actions that no state allows, such as an order from a supplier who does not exist.
    """

    def __init__(
        self,
        states: Columns,
        steps: Columns,
        events: NDArray[np.str_] | None = None,
        *,
        bands: Sequence[OrderBand] | None = None,
        followed: tuple[str, ...] = (),
        changes: Mapping[str, Mapping[str, int]] | None = None,
        pack: int | None = None,
        impossible: tuple[str, ...] = (),
    ) -> None:
        self.states = states
        self.steps = steps
        self.events = events
        self.bands = bands
        self.followed = followed
        self.changes = changes or {}
        self.pack = pack
        self.impossible = impossible

    def __len__(self) -> int:
        return len(next(iter(self.states.values())))

    @property
    def bands_for_any_event(self) -> Sequence[OrderBand] | None:
        """The bands, if the stock and the phase alone settle each order, and otherwise None."""
        if self.bands is None or any(band.after_recovery is not None for band in self.bands):
            return None
        return self.bands

    @property
    def defining_bands(self) -> Sequence[OrderBand] | None:
        """`bands_for_any_event` if the policy was given by its bands, and None if by its rows."""
        return None

    @property
    def acts(self) -> Flags:
        """Whether each row takes some action."""
        acts = np.zeros(len(self), np.bool_)
        for steps in self.steps.values():
            acts |= steps != 0
        return acts

    @property
    def acting_count(self) -> int:
        """The number of rows that take some action."""
        return int(self.acts.sum())

    def freeze(self) -> None:
        """Make the columns read-only."""
        for column in (*self.states.values(), *self.steps.values()):
            column.flags.writeable = False

    @property
    def highest(self) -> dict[str, int]:
        """The largest value of each variable that is a number."""
        numbers = {name: column for name, column in self.states.items() if column.dtype.kind == "i"}
        return {name: int(column.max(initial=0)) for name, column in numbers.items()}

    @property
    def lowest(self) -> dict[str, int]:
        """The smallest value of each variable that is a number, but at most 0."""
        numbers = {name: column for name, column in self.states.items() if column.dtype.kind == "i"}
        return {name: int(column.min(initial=0)) for name, column in numbers.items()}

    def acting_columns(self) -> dict[str, NDArray[np.str_] | Columns]:
        """Return the rows that take an action, under the keys that a policy file has for them."""
        acts = self.acts
        columns: dict[str, NDArray[np.str_] | Columns] = {}
        if self.events is not None:
            columns["events"] = self.events[acts]
        columns["states"] = {name: column[acts] for name, column in self.states.items()}
        columns["actions"] = {name: column[acts] for name, column in self.steps.items()}
        return columns

    def __call__(self, points: Points) -> Columns:
        """Look up `points`, and return each action's steps there."""
        grid = points._grid
        asked = points._cells.astype(np.int64)
        keys = self._cells(grid)
        if self.events is not None:
            names = sorted(grid.event_names)
            keys = np.where(keys < 0, -1, keys * len(names) + self._event_numbers(names))
            asked = asked * len(names) + np.searchsorted(names, points.event)
        if not len(keys):
            return {}
        order = np.argsort(keys, kind="stable")
        row = order[np.minimum(np.searchsorted(keys[order], asked), len(keys) - 1)]
        is_listed = keys[row] == asked
        return {name: np.where(is_listed, column[row], 0) for name, column in self.steps.items()}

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
            is_open = grid.description.has_boundary or grid.description.may_widen
            may_grow = is_open and column.dtype.kind != "U"
            if (places < 0).any() and not may_grow:
                row = int(places.argmin())
                raise InputError(
                    f"The policy's table has a row for {self.row_text(row)}, and the system has no "
                    f"{name} of {shown(column[row].item())}. Remove the row, or widen the system."
                )
            cells, outside = cells + places * grid.strides[name], outside | (places < 0)
        return np.where(outside, -1, cells)

    def _event_numbers(self, names: list[str]) -> Integers:
        """Return the place in the sorted `names` of each row's event."""
        assert self.events is not None
        for name in np.setdiff1d(self.events, names).tolist():
            raise InputError(
                f"The policy's table names the event {shown(name)}, which the system lacks. "
                + suggestion(name, names)
            )
        return np.searchsorted(names, self.events)


class CompactTable(ActionTable):
    """A table that is stored as bands. Its rows are every stock of `stocks` in every phase."""

    bands: Sequence[OrderBand]

    def __init__(self, bands: Sequence[OrderBand], stocks: range, phases: Sequence[str]) -> None:
        self.bands = bands
        self.followed = ()
        self.changes = {}
        self.pack = None
        self.impossible = ()
        self._stocks = stocks
        self._phases = phases
        # One copy of the states serves all events, unless the bands tell recoveries apart.
        self._copies = 1 if self.bands_for_any_event is not None else len(_EVENTS_OF_BANDS)

    @property
    def defining_bands(self) -> Sequence[OrderBand] | None:
        return self.bands_for_any_event

    @cached_property
    def states(self) -> Columns:  # type: ignore[override]
        stocks = np.arange(self._stocks.start, self._stocks.stop).repeat(len(self._phases))
        phases = np.tile(self._phases, len(self._stocks))
        return {"stock": np.tile(stocks, self._copies), "phase": np.tile(phases, self._copies)}

    @cached_property
    def events(self) -> NDArray[np.str_] | None:  # type: ignore[override]
        if self._copies == 1:
            return None
        return np.array(_EVENTS_OF_BANDS).repeat(len(self._stocks) * len(self._phases))

    @cached_property
    def steps(self) -> Columns:  # type: ignore[override]
        shape = self._copies, len(self._stocks), len(self._phases)
        units = {supplier: np.zeros(shape, np.int64) for supplier in SUPPLIERS}
        copies = {None: slice(None), False: slice(-1), True: slice(-1, None)}
        for band in self.bands:
            stocks = np.arange(band.from_stock, band.to_stock + 1)
            rows = stocks - self._stocks.start
            phase = self._phases.index(band.phase)
            units[band.supplier][copies[band.after_recovery], rows, phase] = band.up_to - stocks
        return {supplier: column.ravel() for supplier, column in units.items()}


class ActionFlows(NamedTuple):
    """What a policy does in the long run: its recurring decisions, and how often each is taken.

    `table` has a row for each state and event that recurs, whether or not the policy acts there.
    """

    table: ActionTable
    flows: Floats  # By row: how often per unit of time the policy meets it.
    # By row, for a hospital: the stock, plus what is in transit, less backorders.
    position: Integers | None = None

"""The box of states, numbered in the order of its variables, and states as functions see them.

The *box* is the product of the variables' ranges. A system's own functions see whole numbers. Users
see a variable's *labels* where it has any, such as the names of phases. A *draw* is a random number
that comes with an event.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.description import Description
from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.numerics.arithmetic import Indices, Integers, Numbers

Column = NDArray[Any]  # Of numbers, truth values or names.
Columns = dict[str, Column]


class Grid:
    """The numbering of a box. A *cell* is a flat index, valid or not, last variable fastest."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self.ranges = description.system.variables
        lengths = [len(span) for span in self.ranges.values()]
        self.size = math.prod(lengths)
        self.strides = {name: math.prod(lengths[i + 1 :]) for i, name in enumerate(self.ranges)}
        self.event_names = tuple(dict.fromkeys(each.name for each in description.system.events))
        self._labels = {name: np.array(each) for name, each in description.labels.items()}

    def positions(self, name: str, cells: Indices) -> Indices:
        """Return where in its range the variable stands."""
        above = cells // self.strides[name]
        # numpy divides by a constant far faster than it takes a remainder.
        return above - above // len(self.ranges[name]) * len(self.ranges[name])

    def values(self, name: str, cells: Indices) -> Integers:
        """Return the variable as the system's own functions see it."""
        return self.positions(name, cells).astype(np.int64) + self.ranges[name].start

    def labelled(self, name: str, cells: Indices) -> Column:
        """Return the variable as users see it."""
        if name in self._labels:
            return self._labels[name][self.positions(name, cells)]
        return self.values(name, cells)

    def columns(self, cells: Indices) -> Columns:
        """Return every variable as users see it."""
        return {name: self.labelled(name, cells) for name in self.ranges}

    def find(self, name: str, labelled: Column) -> Integers:
        """Return the position in its range of each value that users see, or −1."""
        known = self._labels.get(name)
        if (labelled.dtype.kind == "U") != (known is not None and known.dtype.kind == "U"):
            return np.full(len(labelled), -1)
        if known is None:
            place = labelled - self.ranges[name].start
            return np.where((place >= 0) & (place < len(self.ranges[name])), place, -1)
        order = np.argsort(known)
        place = order[np.minimum(np.searchsorted(known[order], labelled), len(known) - 1)]
        return np.where(known[place] == labelled, place, -1)

    def offset(self, step: Mapping[str, int]) -> int:
        """Return the change in the cell from a step that stays in the box."""
        return sum(self.strides[name] * change for name, change in step.items())

    def text(self, cell: int | np.integer) -> str:
        """Return a state for a message, such as "(stock=3, up=1)"."""
        columns = self.columns(np.array([cell], np.int32))
        return state_text({name: column[0].item() for name, column in columns.items()})


def state_text(state: Mapping[str, object]) -> str:
    """Return a state for a message."""
    return f"({', '.join(f'{name}={shown(value)}' for name, value in state.items())})"


class States:
    """Many states at once. ``s.stock``, or ``s["stock"]``, is a read-only array."""

    _grid: Grid
    _cells: Indices
    _events: Numbers | None
    _drawn: Mapping[str, Integers]

    def __init__(
        self,
        grid: Grid,
        cells: Indices,
        events: Numbers | None = None,
        drawn: Mapping[str, Integers] | None = None,
    ) -> None:
        """`events` are indices into the grid's `event_names`. `drawn` has each draw's values."""
        vars(self).update(_grid=grid, _cells=cells, _events=events, _drawn=drawn or {})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("s is read-only")

    def __setitem__(self, name: str, value: object) -> None:
        raise TypeError("s is read-only")

    def _names(self) -> list[str]:
        """Return the names of the columns that can be read."""
        names = [*self._grid.ranges, *self._drawn]
        return names if self._events is None else [*names, "event"]

    def _column(self, name: str) -> Column:
        """Compute one column. `__getattr__` keeps it."""
        if name == "event" and self._events is not None:
            return np.array(self._grid.event_names, np.str_).take(self._events)
        if name in self._drawn:
            return self._drawn[name]
        return self._grid.values(name, self._cells)

    def _part(self, chosen: Integers | slice) -> States:
        """Return the states at an index or a slice."""
        events = None if self._events is None else self._events[chosen]
        drawn = {name: values[chosen] for name, values in self._drawn.items()}
        return type(self)(self._grid, self._cells[chosen], events, drawn)

    def _text(self, index: int | np.integer) -> str:
        """Return one state for a message, with its draws and its event."""
        text, names = self._grid.text(self._cells[index]), self._grid.event_names
        if self._drawn:
            drawn = (f"{name}={values[index]}" for name, values in self._drawn.items())
            text += f" with {' and '.join(drawn)}"
        return text if self._events is None else f"{text} after {shown(names[self._events[index]])}"

    @property
    def _distinct(self) -> States:
        """The states, once each. They are repeated only for the outcomes of draws."""
        return self

    def _ignores_draws(self, result: object) -> bool:
        """Return whether a function's `result` is known to be alike in all copies of a state."""
        return False

    def _after(self, event: str) -> Column:
        """Return ``s.event == event``, without the work of comparing text."""
        return np.array([name == event for name in self._grid.event_names], bool)[self._events]

    def __getattr__(self, name: str) -> Column:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._names():
            raise AttributeError(f"a state has no {shown(name)}. {suggestion(name, self._names())}")
        column = vars(self)[name] = self._column(name)
        column.flags.writeable = False
        return column

    def __getitem__(self, name: str) -> Column:
        column: Column = getattr(self, name)
        return column

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        return f"<{len(self):,} states with {', '.join(self._names())}>"


class RealStates(States):
    """The same states with variables as floats, which do not wrap around as whole numbers do."""

    _whole: States

    def __init__(self, whole: States) -> None:
        super().__init__(whole._grid, whole._cells, drawn=whole._drawn)
        vars(self)["_whole"] = whole

    def _column(self, name: str) -> Column:
        return self._whole[name].astype(np.float64)

    def _part(self, chosen: Integers | slice) -> RealStates:
        return RealStates(self._whole._part(chosen))


class _Names(np.ndarray[Any, Any]):
    """A column of names. Comparing it with a misspelt one fails, rather than being false."""

    known: Collection[str] = ()

    def _checked(self, other: object) -> Column:
        """Return the plain column, once every name in `other` is known to be possible."""
        if self.known and not isinstance(other, _Names):
            for name in np.unique(np.asarray(other)).tolist():
                if name not in self.known:
                    raise ValueError(f"no name is {shown(name)}. {suggestion(name, self.known)}")
        return np.asarray(self)

    def __array_finalize__(self, source: object) -> None:
        self.known = getattr(source, "known", ())

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.isin and len(arguments) > 1 and arguments[0] is self:
            # numpy takes a set for one object, which no name equals.
            names = list(arguments[1]) if isinstance(arguments[1], Set) else arguments[1]
            return np.isin(self._checked(names), names, *arguments[2:], **options)
        return super().__array_function__(function, types, arguments, options)

    def __array_wrap__(self, result: Any, context: Any = None, *more: Any) -> Any:
        # numpy calls this after each ufunc. `context` has the ufunc and its arguments.
        if context is not None and context[0] in (np.equal, np.not_equal):
            for compared in context[1][:2]:
                self._checked(compared)
            return np.asarray(result)
        return super().__array_wrap__(result, context, *more)

    def __eq__(self, other: object) -> Any:
        return self._checked(other) == other

    def __ne__(self, other: object) -> Any:
        return self._checked(other) != other


def _guarded(column: Column, known: Collection[str]) -> Column:
    """Return a column of text as `_Names` with these `known` names, and any other as it is."""
    if column.dtype.kind != "U":
        return column
    names = column.view(_Names)
    names.known = known
    return names


class Points(States):
    """States just after an event, as a policy sees them: by label, with the derived columns."""

    def _names(self) -> list[str]:
        return [*super()._names(), *self._grid.description.derived]

    def _column(self, name: str) -> Column:
        description = self._grid.description
        if name in self._grid.ranges:
            return _guarded(
                self._grid.labelled(name, self._cells), description.labels.get(name, ())
            )
        if name == "event":
            return _guarded(
                super()._column(name), {*self._grid.event_names, *description.possible_events}
            )
        plain = States(self._grid, self._cells, self._events)
        return np.array(description.derived[name](plain))

"""Lists of states in a system's own names, and a number for each."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.numerics.arithmetic import Floats, Indices, Numbers, to_floats
from qrgap.ctmc.numerics.formatting import number
from qrgap.ctmc.tables.grid import Columns, Grid

if TYPE_CHECKING:
    import pandas as pd

State = tuple[Any, ...]  # Whole numbers and names, in an order that depends on the system.


class StateList(Protocol):
    """States in the order of their variables, the last running fastest."""

    @property
    def variables(self) -> tuple[str, ...]: ...

    def columns(self) -> Columns:
        """Return each variable's value in every state."""
        ...

    def index(self, state: State) -> int:
        """Return a state's place in the list, or raise ValueError or TypeError."""
        ...

    def __iter__(self) -> Iterator[State]: ...


def _integer(value: Any) -> int:
    """Return a number that equals an int as that int, or raise ValueError or TypeError."""
    # A range finds an int at once, and anything else by a search.
    if int(value) != value:
        raise ValueError(value)
    return int(value)


@dataclass(frozen=True)
class StockStates:
    """Every stock of a range, in every phase."""

    stocks: range
    phases: tuple[str, ...]
    variables = ("stock", "phase")

    def columns(self) -> Columns:
        stocks = np.arange(self.stocks.start, self.stocks.stop)
        return {
            "stock": stocks.repeat(len(self.phases)),
            "phase": np.tile(self.phases, len(stocks)),
        }

    def index(self, state: State) -> int:
        stock, phase = state
        return self.stocks.index(_integer(stock)) * len(self.phases) + self.phases.index(phase)

    def __iter__(self) -> Iterator[State]:
        return itertools.product(self.stocks, self.phases)


@dataclass(frozen=True, eq=False)
class BoxStates:
    """Some states of a `Grid`, the box of all values of the variables.

    `cells` has their flat indices in that box, in rising order.
    """

    grid: Grid
    cells: Indices

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.grid.ranges)

    def columns(self) -> Columns:
        return self.grid.columns(self.cells)

    def index(self, state: State) -> int:
        grid, cell = self.grid, 0
        values = state if isinstance(state, tuple) else (state,)  # One variable needs no tuple.
        for (name, span), value in zip(grid.ranges.items(), values, strict=True):
            known = grid.description.labels.get(name, span)
            place = known.index(_integer(value) if isinstance(known, range) else value)
            cell += place * grid.strides[name]
        place = int(np.searchsorted(self.cells, np.int32(cell)))
        if place == len(self.cells) or self.cells[place] != cell:
            raise ValueError(state)
        return place

    def __iter__(self) -> Iterator[State]:
        return zip(*(column.tolist() for column in self.columns().values()), strict=True)


_ROWS_SHOWN = 12


class ByState(Displayed):
    """Something that has an entry for each state of a list."""

    state_list: StateList

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of a state's parts, in order."""
        return self.state_list.variables

    @property
    def stocks(self) -> range:
        """Where the states are every stock in every phase: those stocks."""
        return self._stock_states().stocks

    @property
    def phases(self) -> tuple[str, ...]:
        """Where the states are every stock in every phase: the names of the phases."""
        return self._stock_states().phases

    def _first_states(self, title: str, figures: Floats, name: str, rest: str) -> Card:
        """Return a table of the first states, with `name` over `figures` and the note `rest`."""
        columns = (column[:_ROWS_SHOWN].tolist() for column in self.state_list.columns().values())
        firsts = zip(*columns, figures[:_ROWS_SHOWN], strict=True)
        rows = [[*map(str, state), number(figure, 6)] for *state, figure in firsts]
        more = [f"These are the first {len(rows)}."] if len(figures) > len(rows) else []
        header = [*self.variables, name]
        return Card(headline=[title], rows=[header, *rows], text_columns=0, notes=[*more, rest])

    def _stock_states(self) -> StockStates:
        if not isinstance(self.state_list, StockStates):
            raise AttributeError("These states are no grid of stocks and phases. Use .variables.")
        return self.state_list


class StateValues(ByState, Mapping[State, float]):
    """A read-only mapping from a state, such as (stock, phase name), to a number.

    Attributes
    ----------
    variables : tuple of str
        The names of a state's parts.
    array : ndarray
        The numbers. For a `Model` it has a row for each of `stocks` and a column for each of
        `phases`. For a `System` it is flat, in the order of the keys.
    """

    def __init__(self, state_list: StateList, numbers: Numbers) -> None:
        self.state_list, self.exact = state_list, numbers
        self.array: Floats = to_floats(numbers).view()
        self.array.flags.writeable = False

    def to_frame(self, name: str = "value") -> pd.DataFrame:
        """Return a table with a column for each variable, and the numbers under `name`."""
        import pandas as pd

        frame = pd.DataFrame(self.state_list.columns())
        frame.insert(len(self.variables), name, self.array.ravel(), allow_duplicates=True)
        return frame

    def sums_by(self, variable: str) -> tuple[NDArray[np.generic], Floats]:
        """Return the distinct values of a variable, and the sum of the numbers at each."""
        if isinstance(self.state_list, StockStates):  # Its columns would take much memory.
            if variable == "stock":
                return np.arange(self.stocks.start, self.stocks.stop), self.array.sum(axis=1)
            return np.array(self.phases), self.array.sum(axis=0)
        values, index = np.unique(self.state_list.columns()[variable], return_inverse=True)
        return values, np.bincount(index, self.array.ravel()).astype(np.float64)

    def __getitem__(self, state: State) -> float:
        try:
            return float(self.array.flat[self.state_list.index(state)])
        except (TypeError, ValueError, OverflowError):
            raise KeyError(state) from None

    def __iter__(self) -> Iterator[State]:
        return iter(self.state_list)

    def __len__(self) -> int:
        return self.array.size

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        return np.array(self.array, dtype) if copy else np.asarray(self.array, dtype)

    def _card(self) -> Card:
        """Return what is printed for these values: a table of the first states."""
        title, rest = f"Values for {len(self):,} states.", "to_frame() gives them as a DataFrame."
        return self._first_states(title, self.array.ravel(), "Value", rest)

    def __repr__(self) -> str:
        return f"<values for {len(self):,} states by {', '.join(self.variables)}>"


class DeferredValues(StateValues):
    """Values that `find` returns when they are first read, or refuses if they are too many."""

    def __init__(self, find: Callable[[], StateValues]) -> None:
        self._find = find

    @cached_property
    def _found(self) -> StateValues:
        return self._find()

    @property
    def state_list(self) -> StateList:  # type: ignore[override]
        return self._found.state_list

    @property
    def exact(self) -> Numbers:  # type: ignore[override]
        return self._found.exact

    @property
    def array(self) -> Floats:  # type: ignore[override]
        return self._found.array

"""The rows of a sweep: each row of a table, with each combination of the varied values.

A `Plan` holds what has been settled. keyed_plan.py settles it for the keys of a model, and
builders.py for the parameters of a user's function.

A *key* is an input of a model. The *grid* holds the varied values, and the *base* those that all
rows share. The *recipe* reads cells and turns a row's values into a system. A column that *passes
through* is only copied to the output.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.io.reading.model_tables import key_of
from qrgap.io.reading.rows import Notify, cell_at, is_blank
from qrgap.io.reading.tabular import Table
from qrgap.io.reading.values import canonical_key
from qrgap.sweeps.columns import BUILT_BY, ERROR, IN_EVERY_SWEEP, OPTIMUM, RESULT
from qrgap.sweeps.recipes import DecimalMark, Recipe, RowValues, is_unfilled
from qrgap.sweeps.study import Trait

_MOST_COLUMNS = 10_000


@dataclass
class InputColumn:
    """A column of the user's table."""

    name: object  # In the output.
    position: int  # In the table.
    key: str | None  # The key or the parameter that it gives. With None it only passes through.
    is_explained: bool = False  # Whether the user chose that it pass through, or was told why.

    def pass_through(self) -> None:
        """Leave the column unread, for a reason that the user knows."""
        self.key, self.is_explained = None, True


class GridPoint(NamedTuple):
    """One value of a varied key."""

    cell: object  # In the output.
    values: Mapping[str, object]  # The key with its value, or nothing if it is left to the base.


@dataclass(frozen=True)
class Entry:
    """One row of a sweep: its place in the table, its input cells, and what it sets."""

    place: str
    cells: list[object]
    values: RowValues  # By key, or else the message that says why the row cannot be read.


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The rows to solve. A value comes from the grid, or else the table, or else the recipe."""

    recipe: Recipe
    traits: Trait  # What some row may have, and so which results need a column.
    examples: Sequence[AnySystem]  # A very small system of each kind among the rows.
    table: Table | None
    columns: Sequence[InputColumn]  # Those of the table that are kept.
    decimal: DecimalMark
    never_blank: Collection[int] = ()  # The table's positions that every row must fill.
    grid: Mapping[str, Sequence[GridPoint]]
    fixed: Mapping[str, object]  # The cells of what all rows share, so that each row is whole.
    notify: Notify

    @property
    def keys(self) -> list[str]:
        """The keys or parameters that the table or the grid gives."""
        return [*(column.key for column in self.columns if column.key), *self.grid]

    @property
    def varied(self) -> list[str]:
        """The keys that take several values in the grid."""
        return [key for key, points in self.grid.items() if len(points) > 1]

    @property
    def grid_values(self) -> dict[str, list[object]]:
        """The values of each varied key, with None where it is left to the base."""
        return {
            key: [point.values.get(key) for point in points] for key, points in self.grid.items()
        }

    @property
    def repeats(self) -> int:
        """How many rows the grid makes of each row of the table."""
        return math.prod(map(len, self.grid.values()))

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.repeats * (self.table.count if self.table else 1)

    @property
    def header(self) -> list[object]:
        """The names of the output's input columns."""
        return [*(column.name for column in self.columns), *self.grid, *self.fixed]

    def place_of(self, index: int, entry: Entry) -> str:
        """Return a row's place in the table and in the grid, for a message."""
        cells = zip(self.grid, entry.cells[len(self.columns) :], strict=False)
        point = [f"{key} = {shown(cell)}" for key, cell in cells if key in self.varied]
        return ", ".join([entry.place or f"Row {index + 1}", *point])

    def make_room_for(self, results: Collection[str]) -> None:
        """Rename each column that passes through under the name of a key or of a result."""
        inputs = [*self.keys, *self.fixed]
        if clashes := [name for name in inputs if name in results]:
            raise InputError(
                f"{clashes[0]} is the name of a parameter and of a column of results. Rename the "
                "parameter, or the policy that the column is named after."
            )
        for column in self.columns:
            name = column.name
            if column.key is not None or name not in (*inputs, *results):
                continue
            while column.name in results or self.header.count(column.name) > 1:
                column.name = f"input_{column.name}"
            owner = "a key" if name in inputs else "a result"
            self.notify(f"{owner} is named {name}, so that column is kept as {column.name}.")

    def _table_entry(self, table: Table, number: int, row: Sequence[object]) -> Entry:
        """Return a row of the table. A cell that cannot be read is the fault of its row alone."""
        cells, values = [], {}
        misfit = fault = table.misfit(row, self.never_blank)
        for column in self.columns:
            key, cell = column.key, cell_at(row, column.position)
            if key is not None and misfit is None:
                try:
                    if is_unfilled(cell):
                        cell = self.recipe.default_cell(key)
                    else:
                        values[key] = self.recipe.read(key, cell, self.decimal)
                        cell = self.recipe.cell_of(key, values[key])
                except InputError as error:
                    fault = fault or str(error)
            cells.append(cell)
        return Entry(f"{table.place}, row {number}", cells, fault or values)

    def __iter__(self) -> Iterator[Entry]:
        entries: Iterable[Entry] = [Entry("", [], {})]
        if (table := self.table) is not None:
            entries = (self._table_entry(table, number, row) for number, row in table)
        for entry in entries:
            for points in itertools.product(*self.grid.values()):
                cells = [*entry.cells, *(point.cell for point in points), *self.fixed.values()]
                values = entry.values
                if not isinstance(values, str):
                    varied = (item for point in points for item in point.values.items())
                    values = {**values, **dict(varied)}
                yield Entry(entry.place, cells, values)


class TableOptions(NamedTuple):
    """What the user said about reading a table."""

    decimal: str | None  # Its decimal mark.
    ignore: object  # The name of a column to pass through, or several.


def input_columns(
    table: Table | None, key_in: Callable[[object], str | None], ignore: object, notify: Notify
) -> list[InputColumn]:
    """Return a table's columns, each with the key that `key_in` finds in its header.

    Empty columns with no name are left out, and so are the results of an earlier sweep.
    """
    ignored = _ignored_positions(table, ignore)
    if table is None:
        return []
    headers = [cell_at(table.header, position) for position in range(table.width)]
    empty = {position for position, header in enumerate(headers) if is_blank(header)}
    for _, cells in table:
        if not empty:
            break
        empty = {position for position in empty if is_blank(cell_at(cells, position))}
    if table.width - len(empty) > _MOST_COLUMNS:
        raise LimitError(
            f"{table.place}: it has {table.width - len(empty):,} columns, and the limit is "
            f"{_MOST_COLUMNS:,}. Give each model a row, and each key a column."
        )
    columns = []
    for position, header in enumerate(headers):
        if position not in empty:
            name = table.name(position) if is_blank(header) else header
            columns.append(InputColumn(name, position, key_in(header)))
            if position in ignored:
                columns[-1].pass_through()
    if results := _earlier_results(table):
        notify("it holds the results of an earlier sweep, which are replaced.")
    return [column for column in columns if column.key or column.position not in results]


def _earlier_results(table: Table) -> set[int]:
    """Return the positions of the results in a table that a sweep wrote. Another has none."""
    names = list(map(str, table.header))
    if not set(IN_EVERY_SWEEP) <= set(names):
        return set()
    start, stop = sorted((names.index(OPTIMUM[0]), names.index(ERROR)))
    return {position for position in range(start, stop + 1) if RESULT.fullmatch(names[position])}


def earlier_built_by(table: Table | None) -> object:
    """Return the `BUILT_BY` cell of a table that a sweep wrote, or None if it has none."""
    if table is not None:
        for position in _earlier_results(table):
            if table.header[position] == BUILT_BY:
                return next((cell_at(cells, position) for _, cells in table), None)
    return None


def _ignored_positions(table: Table | None, ignore: object) -> set[int]:
    """Return the places of the columns that `ignore` names, exactly or else in any spelling."""
    if isinstance(ignore, str) or not isinstance(ignore, Iterable):
        ignore = [] if ignore is None else [ignore]
    names = list(map(str, ignore))
    if not names:
        return set()
    if table is None:
        raise InputError("--ignore names a table's column, and there is no table. Remove it.")
    headers, positions = list(map(table.name, range(table.width))), set()
    for name in names:
        usual = key_of(name) or canonical_key(name)
        found = [i for i, header in enumerate(headers) if header == name.strip()] or [
            i
            for i, header in enumerate(headers)
            if (key_of(header) or canonical_key(header)) == usual
        ]
        if not found:
            raise InputError(
                f"{table.place}: it has no column {shown(name)} to ignore. "
                f"{suggestion(name, headers[:100])}"
            )
        positions.update(found)
    return positions


def decimal_mark(
    table: Table | None, positions: Iterable[int], given: str | None, notify: Notify
) -> DecimalMark:
    """Return the mark that was `given`, or else the one that the numbers in some columns show."""
    if table is None:
        return DecimalMark(given, False)
    marks = table.marks(positions)
    if given is None:
        for notice in marks.notices("use --decimal"):
            notify(notice)
    return DecimalMark(given or marks.decimal, marks.point_is_decimal)


def check_distinct_keys(columns: Iterable[InputColumn]) -> None:
    """Refuse two columns that give the same key."""
    seen: dict[str, InputColumn] = {}
    for column in columns:
        if column.key is not None and (first := seen.setdefault(column.key, column)) is not column:
            raise InputError(
                f"the columns {shown(first.name)} and {shown(column.name)} both give "
                f"{column.key}. Remove or rename one."
            )


def output_columns(
    columns: Iterable[InputColumn], for_all_rows: Collection[str], notify: Notify
) -> list[InputColumn]:
    """Return the columns, named by their keys, without those whose key is given `for_all_rows`."""
    kept = []
    for column in columns:
        if column.key is None:
            kept.append(column)
        elif column.key in for_all_rows:
            notify(f"the column {column.key} is replaced by what is given for all rows.")
        else:
            kept.append(InputColumn(column.key, column.position, column.key))
    return kept

"""`summarize`: one column of a sweep, by the levels of each factor.

A *factor* is a column to group by, and its *levels* are its distinct values. A row has a *mark* if
its value is missing or doubtful, and such rows are also counted *apart*.
"""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qrgap.ctmc.inputs.checks import located
from qrgap.ctmc.inputs.errors import InputError, warn
from qrgap.io.reading.rows import Notify
from qrgap.io.writing.atomic import FilePath
from qrgap.io.writing.latex_tables import Column, marked, write_table
from qrgap.io.writing.latex_text import escaped
from qrgap.io.writing.rows import write_rows
from qrgap.sweeps.columns import ASSUMPTIONS, policy_field
from qrgap.sweeps.frames import result_names, rows_of
from qrgap.sweeps.labels import capital, result_title
from qrgap.sweeps.latex import (
    ZERO_NOTE,
    BoundedValue,
    column_figures,
    input_cells,
    input_head,
    is_percentage,
    shows_zero,
)
from qrgap.sweeps.layout import TableLayout, check_output, is_latex, layout_of
from qrgap.sweeps.quantities import (
    FAILED,
    GAP_UNDEFINED,
    LOOSE,
    NO_VALUE,
    UNPROVED,
    Floats,
    RowIndices,
    column,
    column_named,
    columns_named,
    default_column,
    numbers_in,
    quantity,
)
from qrgap.sweeps.saved import results_of

# Each statistic rises with every value, so applied to the rows' bounds it gives a bound.
_STATISTICS: dict[str, Callable[[Floats], float]] = {
    "mean": statistics.mean,
    "median": statistics.median,
    "max": max,
}


class _RowsApart(NamedTuple):
    """A kind of row that is counted apart."""

    marks: tuple[str, ...]
    meaning: str


_ROWS_APART = {
    "unproved": _RowsApart((UNPROVED,), "included, with a rule that is not proved the best"),
    "wide": _RowsApart((LOOSE,), "included, with bounds that do not fix three digits"),
    "failed": _RowsApart((FAILED,), "left out, with no result"),
    "blank": _RowsApart((GAP_UNDEFINED, NO_VALUE), "left out, with no such value"),
}
HEADER = ("factor", "level", "count", *_STATISTICS, *_ROWS_APART)


def _levels(cells: pd.Series) -> list[tuple[object, RowIndices]]:
    """Return each distinct cell with its rows: numbers in order, and then the rest as they come."""
    found: dict[Any, list[int]] = {}
    for row, (cell,) in enumerate(rows_of(cells.to_frame())):
        level = cell
        if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
            level = int(cell)
        elif isinstance(cell, list | dict):
            level = str(cell)
        found.setdefault(None if level == "" else level, []).append(row)
    levels = list(found)
    order = np.argsort(numbers_in(pd.Series(levels, dtype=object)), kind="stable")
    return [(levels[i], np.array(found[levels[i]])) for i in order]


class Summary:
    """The column `value` of a sweep's results, by each level of each factor in `by`."""

    def __init__(self, table: pd.DataFrame, by: object, value: object) -> None:
        if by is None and not (by := table.attrs["varied"]):
            raise InputError("The sweep is no grid. Name the columns to group by, with --by.")
        with located("--value"):
            name = default_column(table) if value is None else column_named(table.columns, value)
        self._table, self._name, self._shown = table, name, quantity(table, name)
        self._groups = [
            (factor, level, rows)
            for factor in columns_named(table.columns, "--by", by)
            for level, rows in _levels(column(table, factor))
        ]
        self._rows_apart: dict[str, Any] = {
            kind: sum(self._shown.marks.get(mark, False) for mark in apart.marks)
            for kind, apart in _ROWS_APART.items()
        }
        self._caveat: str = table.attrs.get("caveat", "")
        self.header = [*HEADER, ASSUMPTIONS] if self._caveat else list(HEADER)

    def _statistics(self, numbers: Floats, rows: RowIndices) -> list[float | None]:
        """Return each statistic of `numbers`, over those of `rows` that have a value."""
        values = numbers[rows][~np.isnan(self._shown.numbers[rows])].tolist()
        return [statistic(values) if values else None for statistic in _STATISTICS.values()]

    def rows(self) -> Iterator[list[object]]:
        """Yield the rows below `header`."""
        numbers = self._shown.numbers
        for factor, level, rows in self._groups:
            count = int((~np.isnan(numbers[rows])).sum())
            counts_apart = (int(marks[rows].sum()) for marks in self._rows_apart.values())
            cells = [factor, level, count, *self._statistics(numbers, rows), *counts_apart]
            yield [*cells, self._caveat] if self._caveat else cells

    def remarks(self) -> list[str]:
        """Return what the user must know about the rows, if anything."""
        counts = ((kind, int(marks.sum())) for kind, marks in self._rows_apart.items())
        remarks = [
            f"{count:,} of {len(self._table):,} rows {'is' if count == 1 else 'are'} "
            f"{_ROWS_APART[kind].meaning}. See the column {kind}."
            for kind, count in counts
            if count
        ]
        return remarks + list(filter(None, [self._caveat]))

    def _bounded_statistics(self, rows: RowIndices) -> Iterator[BoundedValue]:
        """Yield each statistic of some rows with its bounds, or nothing if they have no value."""
        shown = self._shown
        each = (
            self._statistics(numbers, rows) for numbers in (shown.numbers, shown.low, shown.high)
        )
        for value, low, high in zip(*each, strict=True):
            if value is None or low is None or high is None:
                return
            if len(rows) > 1 and 0 < low < high:  # A mean has been rounded.
                low, high = math.nextafter(low, 0), math.nextafter(high, math.inf)
            yield BoundedValue(value, low, high)

    def _figures(self, digits: int) -> Iterator[list[str]]:
        """Yield each group's statistics as LaTeX, all with one number of decimals."""
        groups = [(rows, list(self._bounded_statistics(rows))) for *_, rows in self._groups]
        values = [value for _, own in groups for value in own]
        texts = iter(column_figures(str(self._name), self._shown.is_gap, values, digits))
        for rows, own in groups:
            cells = [next(texts) for _ in own]
            if self._shown.marks[UNPROVED][rows].any():
                cells = [marked(cell, "dagger") for cell in cells]
            yield cells or ["--"] * len(_STATISTICS)

    def _title(self) -> str:
        """Return the heading above the statistics."""
        name, table = str(self._name), self._table
        is_result = name in result_names(list(table.columns))
        title = result_title(table, name, escaped) if is_result else input_head(self._name)
        return rf"{title}~(\%)" if is_percentage(name, self._shown.is_gap) else title

    def _write_latex(self, path: FilePath, layout: TableLayout, notify: Notify) -> None:
        """Write the summary as a table, with a column for each kind of row apart that occurs."""
        cells = dict(zip(self.header, zip(*self.rows(), strict=True), strict=True))
        factors, levels = list[str](), list[str]()
        for factor, groups in itertools.groupby(self._groups, lambda group: group[0]):
            own = input_cells([level for _, level, _ in groups], layout.digits)
            factors += [input_head(factor), *[""] * (len(own) - 1)]
            levels += [level or "none" for level in own]
        is_text = any(isinstance(level, str) for level in cells["level"])
        figures = list(self._figures(layout.digits))
        columns = [Column("Count", list(map(str, cells["count"])))]
        for name, own_figures in zip(_STATISTICS, zip(*figures, strict=True), strict=True):
            columns.append(Column(capital(name), own_figures, title=self._title()))
        is_distance = policy_field(self._name)[1] in ("gap", "excess_cost")
        notes = [ZERO_NOTE] if is_distance and any(map(shows_zero, figures)) else []
        for kind, apart in _ROWS_APART.items():
            if any(cells[kind]):
                columns.append(Column(capital(kind), list(map(str, cells[kind]))))
                sign = r"$^\dagger$" if kind == "unproved" else ""
                notes.append(f"{sign}{capital(kind)}: rows {apart.meaning}.")
        notes.append(escaped(self._caveat))
        names = [Column("Factor", factors, True), Column("Level", levels, is_text)]
        write_table(path, names, columns, notes, layout.points, notify)

    def write(self, path: FilePath, layout: TableLayout, notify: Notify) -> None:
        """Write the summary in the format of the extension."""
        if is_latex(path):
            self._write_latex(path, layout, notify)
        else:
            write_rows(path, self.header, self.rows, len(self._groups), notify)


def summarize(
    results: pd.DataFrame | FilePath,
    by: str | Sequence[str] | None = None,
    value: str | None = None,
    *,
    sheet: str | None = None,
    output: FilePath | None = None,
    digits: int | None = None,
    width: float | str | None = None,
) -> pd.DataFrame:
    """Give the mean, median and maximum of a sweep's column, at each level of each factor.

    Parameters
    ----------
    results : DataFrame or path
        What `sweep` returned, or wrote as CSV, TSV or XLSX.
    by : str or sequence of str, optional
        The factors: any columns, keys by their symbols too. By default the keys of the grid.
    value : str, optional
        A column of numbers. By default "best_qr_gap", or without it the first policy's gap,
        or for a `System` with no policy "optimal_cost".
    sheet : str, optional
        The sheet to read, if several hold results.
    output : path, optional
        A .csv, .tsv, .xlsx or .tex file to write too.
    digits, width
        The layout of a .tex `output`, as for `save_sweep`.

    Returns
    -------
    pandas.DataFrame
        A row for each ``factor`` and ``level``, with the ``count`` of values and their ``mean``,
        ``median`` and ``max``. Among those values, ``unproved`` counts the searches that were cut
        short, and ``wide`` the bounds that do not fix three digits. ``failed`` and ``blank`` count
        the further rows, which have an error or no such value. A warning names any of the four.
        ``model_assumptions`` follows if the sweep has any, such as the law of a lead time.

    Examples
    --------
    >>> import qrgap
    >>> drug = {"lambda": 12, "alpha": 12, "h": 1}
    >>> gaps = qrgap.sweep(drug, {"mu": [1, 9], "K": [10, 100, 1000]})
    >>> qrgap.summarize(gaps, by="mu", value="optimal_cost")["count"].tolist()
    [3, 3]
    """
    if output is not None:
        check_output(output, results)
    layout = layout_of(output, None, digits, width)
    summary = Summary(results_of(results, sheet, warn), by, value)
    if output is not None:
        summary.write(output, layout, warn)
    for remark in summary.remarks():
        warn(remark)
    frame = pd.DataFrame(summary.rows(), columns=summary.header, dtype=object)
    return frame.astype({name: float if name in _STATISTICS else int for name in HEADER[2:]})

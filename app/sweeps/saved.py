"""A sweep's results, read back from the file that it wrote, and written again.

A column is a result, a *key* (an input of the model), a parameter of a *builder* (a user's function
that returns a system), or one that the sweep only passed through.
"""

from __future__ import annotations

import contextlib
import os

import pandas as pd

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.kinds import SIZE_KEYS
from qrgap.io.reading.model_tables import key_of
from qrgap.io.reading.rows import Notify, Schema, cell_at, is_blank, is_number
from qrgap.io.reading.tabular import Table, load_table, with_named_index
from qrgap.io.reading.values import canonical_key, cell_number, parse_truth
from qrgap.io.writing.atomic import FilePath
from qrgap.io.writing.rows import write_rows
from qrgap.sweeps.columns import (
    BUILT_BY,
    IN_EVERY_SWEEP,
    OPTIMUM,
    RESULT,
    WORDS,
    dtype_of,
    parameters_in,
)
from qrgap.sweeps.frames import (
    inferred_attributes,
    is_key,
    result_names,
    rows_of,
)
from qrgap.sweeps.latex import write_latex
from qrgap.sweeps.layout import TableLayout, is_latex
from qrgap.sweeps.recipes import DecimalMark, is_unfilled, typed_cell

_REMEDY = "Give the .csv, .tsv or .xlsx file that qrgap sweep wrote, with all its columns."
_WRITTEN_AS_TEXT = "phases", *SIZE_KEYS


def _field(header: object) -> str | None:
    """Return the key or the column of the optimum that a header names, if any."""
    usual = canonical_key(str(header)[:300])
    return usual if usual in OPTIMUM else key_of(header)


def _names(table: Table) -> list[str]:
    """Return the columns' names, with those of keys and results as the sweep spelt them."""
    names = list(map(table.name, range(table.width)))
    usual = [canonical_key(name.replace("\u200b", "")) for name in names]
    if lacking := [name for name in IN_EVERY_SWEEP if name not in usual]:
        raise InputError(f"it holds no sweep's results, since it has no {lacking[0]}. {_REMEDY}")
    start = names.index(OPTIMUM[0]) if OPTIMUM[0] in names else usual.index(OPTIMUM[0])
    # Unless the header was retyped, a name such as "Pack Size" is one that passed through.
    is_retyped = OPTIMUM[0] not in names
    for i, name in enumerate(names):
        if i >= start and RESULT.fullmatch(usual[i]):
            names[i] = usual[i]
        elif is_retyped:
            names[i] = key_of(name) or name
    for name in names:
        if (is_key(name) or RESULT.fullmatch(name)) and names.count(name) > 1:
            raise InputError(f"it has two columns {shown(name)}. Remove or rename one.")
    return names


def _read_result(name: str, cell: object, decimal: DecimalMark) -> object:
    """Return the value in a cell of the results, which must be of its column's type."""
    kind = dtype_of(name)
    if is_unfilled(cell):
        return None
    if kind == "object":
        return cell
    if kind == "boolean":
        return parse_truth(name, str(cell).removesuffix(".0"))
    if kind == "float64" and decimal.mark == "." and isinstance(cell, str):
        with contextlib.suppress(ValueError):  # The quick way, for a file as it was written.
            return float(cell)
    with contextlib.suppress(InputError):
        number = float(typed_cell(name, cell, *decimal))
        if kind == "float64" or number.is_integer():
            return number
    raise InputError(f"{name} is {shown(cell)}, which is not plainly such a number. {_REMEDY}")


def _read_key(name: str, cell: object, decimal: DecimalMark) -> object:
    """Return the value in a key's cell, or the cell itself if it cannot be read."""
    try:
        return typed_cell(name, cell, *decimal)
    except InputError:
        return cell


def _read_parameter(name: str, cell: object, decimal: DecimalMark) -> object:
    """Return the number or the truth value in the cell of a builder's parameter, or its text."""
    if cell in ("True", "False"):
        return cell == "True"
    if is_number(cell) or cell in ("inf", "-inf"):
        with contextlib.suppress(InputError):
            return cell_number(name, cell, *decimal)
    return cell


def _frame(table: Table) -> pd.DataFrame:
    """Return the rows of a sweep's file, with each cell read as its column requires."""
    names = _names(table)
    results = set(result_names(names))
    parameters = None
    if BUILT_BY in results:
        _, first_row = next(iter(table))
        parameters = parameters_in(cell_at(first_row, names.index(BUILT_BY)))
    if parameters is None:
        readers = {
            name: _read_key for name in names if is_key(name) and name not in _WRITTEN_AS_TEXT
        }
    else:
        readers = dict.fromkeys(parameters, _read_parameter)
    readers |= dict.fromkeys(results, _read_result)
    numeric = (i for i, name in enumerate(names) if name in results and dtype_of(name) == "float64")
    marks = table.marks(numeric)
    decimal = DecimalMark(marks.decimal, marks.point_is_decimal)
    # The words come last in a solved row, so they show that a file was not cut short.
    # A row of totals has no limited_by_rounding.
    needed = [names.index(name) for name in (WORDS, *OPTIMUM) if name in results]
    error, columns = names.index("error"), [list[object]() for _ in names]
    for number, cells in table:
        with located(f"row {number}"):
            if fault := table.misfit(cells):
                raise InputError(fault)
            for position, name in enumerate(names):
                cell = cell_at(cells, position)
                if name in readers:
                    cell = readers[name](name, cell, decimal)
                columns[position].append(None if is_blank(cell) else cell)
            if columns[error][-1] is None and any(columns[i][-1] is None for i in needed):
                raise InputError(
                    "it has neither whole results nor an error. Remove it, or sweep again."
                )
    kinds = (dtype_of(name) if name in results else None for name in names)
    series = [pd.Series(own, dtype=kind) for own, kind in zip(columns, kinds, strict=True)]
    return pd.concat(series, axis=1, keys=names)


def read_results(path: FilePath, sheet: str | None, notify: Notify) -> pd.DataFrame:
    """Return the results in a file, as `sweep` would have."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The results are {shown(path)}. Give what qrgap.sweep returned or wrote.")
    if is_latex(path):
        raise InputError(f"{path}: a LaTeX table has only some rounded figures. {_REMEDY}")
    table = load_table(path, Schema("model", _field, _REMEDY), notify, sheet)
    with located(table.place):
        frame = _frame(table)
    frame.attrs |= inferred_attributes(frame)
    return frame


def results_of(results: object, sheet: str | None, notify: Notify) -> pd.DataFrame:
    """Return the results in a file or a DataFrame, with a named index as their first columns."""
    if not isinstance(results, pd.DataFrame):
        return read_results(results, sheet, notify)  # type: ignore[arg-type]
    if results.empty or not result_names(list(results.columns)):
        raise InputError("The DataFrame has no results. Give what qrgap.sweep returns.")
    frame = with_named_index(results).reset_index(drop=True)
    frame.attrs = dict(results.attrs) if "varied" in results.attrs else inferred_attributes(frame)
    return frame


def write_results(table: pd.DataFrame, path: FilePath, layout: TableLayout, notify: Notify) -> None:
    """Write results in the format of the extension."""
    if is_latex(path):
        write_latex(table, path, layout, notify)
    else:
        write_rows(path, list(table.columns), lambda: rows_of(table), len(table), notify)

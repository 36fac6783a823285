"""A sweep's results, read back from the file that it wrote, and written again."""

from __future__ import annotations

import contextlib
import os
from typing import Any

import pandas as pd

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.model_tables import key_of
from qrgap.io.reading.rows import Notify, Schema, is_blank
from qrgap.io.reading.tabular import Table, load_table, with_named_index
from qrgap.io.reading.values import canonical_key, parse_truth
from qrgap.io.writing.atomic import FilePath
from qrgap.io.writing.rows import write_rows
from qrgap.sweeps.frames import (
    dtype_of,
    inferred_attributes,
    is_key,
    result_names,
    rows_of,
)
from qrgap.sweeps.latex import write_latex
from qrgap.sweeps.layout import Layout, is_latex
from qrgap.sweeps.recipes import typed_cell
from qrgap.sweeps.solving import OPTIMUM, RESULT, WORDS

_NEEDED = (*OPTIMUM[:3], "error")
_REMEDY = "Give the .csv, .tsv or .xlsx file that qrgap sweep wrote, with all its columns."
_WRITTEN_AS_TEXT = "phases", "demand_sizes"


def _field(header: object) -> str | None:
    usual = canonical_key(str(header)[:300])
    return usual if usual in OPTIMUM else key_of(header)


def _names(table: Table) -> list[str]:
    """Return the columns' names, with those of keys and results as the sweep spelt them."""
    names = list(map(table.name, range(table.width)))
    usual = [canonical_key(name.replace("\u200b", "")) for name in names]
    if lacking := [name for name in _NEEDED if name not in usual]:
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


def _result(name: str, cell: object, mark: str | None, point_is_decimal: bool) -> Any:
    kind = dtype_of(name)
    if is_blank(cell) or cell == "NA":  # R writes a blank so.
        return None
    if kind == "object":
        return cell
    if kind == "boolean":
        return parse_truth(name, str(cell).removesuffix(".0"))
    if kind == "float64" and mark == "." and isinstance(cell, str):
        with contextlib.suppress(ValueError):  # The quick way, for a file as it was written.
            return float(cell)
    with contextlib.suppress(InputError):
        number = float(typed_cell(name, cell, mark, point_is_decimal))
        if kind == "float64" or number.is_integer():
            return number
    raise InputError(f"{name} is {shown(cell)}, which is not plainly such a number. {_REMEDY}")


def _frame(table: Table) -> pd.DataFrame:
    names = _names(table)
    results = set(result_names(names))
    keys = {name for name in names if is_key(name) and name not in _WRITTEN_AS_TEXT}
    numeric = (i for i, name in enumerate(names) if name in results and dtype_of(name) == "float64")
    marks = table.marks(numeric)
    reading, columns = (marks.decimal, marks.point_is_decimal), [list[Any]() for _ in names]
    # The words come last in a solved row, so they show that a file was not cut short.
    # A row of totals has no limited_by_rounding.
    needed = (name for name in (WORDS, *OPTIMUM, "error") if name in results)
    *optimum, error = (columns[names.index(name)] for name in needed)
    for number, cells in table:
        with located(f"row {number}"):
            if fault := table.misfit(cells):
                raise InputError(fault)
            for name, own, cell in zip(
                names, columns, [*cells, *[None] * len(names)], strict=False
            ):
                if name in results:
                    cell = _result(name, cell, *reading)
                elif name in keys:
                    with contextlib.suppress(InputError):  # The row has failed for this cell.
                        cell = typed_cell(name, cell, *reading)
                own.append(None if is_blank(cell) else cell)
            if error[-1] is None and any(own[-1] is None for own in optimum):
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


def write_results(table: pd.DataFrame, path: FilePath, layout: Layout, notify: Notify) -> None:
    """Write results in the format of the extension."""
    if is_latex(path):
        write_latex(table, path, layout, notify)
    else:
        write_rows(path, list(table.columns), lambda: rows_of(table), len(table), notify)

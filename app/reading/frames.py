"""A pandas DataFrame as a table, for the functions that take one in place of a file."""

from __future__ import annotations

import os
from typing import Any

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.rows import Notify, Schema
from qrgap.reading.tabular import Table, load_table

PLACE = "The DataFrame"


def with_named_index(frame: Any) -> Any:
    """Return a DataFrame with the named levels of its index as its first columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def table_of_frame(frame: Any, schema: Schema) -> Table:
    """Return a DataFrame as a table, with its rows numbered from 1."""
    import numpy as np
    import pandas as pd

    def plain(cell: Any, is_field: bool) -> object:
        if pd.api.types.is_scalar(cell) and pd.isna(cell):
            return None
        if isinstance(cell, np.number | np.bool_ | np.str_):
            cell = cell.item()
        usual = isinstance(cell, str | int | float | pd.Timestamp)
        return cell if usual or is_field else str(cell)

    frame = with_named_index(frame)
    with located(PLACE):
        if frame.empty:
            raise InputError(f"it is empty. Give a row for each {schema.item}.")
        fields = [bool(schema.fields([name])) for name in frame.columns]
        rows = (list(map(plain, row, fields)) for row in frame.itertuples(index=False, name=None))
        return Table(PLACE, frame.columns, enumerate(rows, 1), schema, point_is_usual=True)


def any_table(source: Any, schema: Schema, notify: Notify, sheet: str | None = None) -> Table:
    """Return the table in a file or a DataFrame."""
    if isinstance(source, str | os.PathLike):
        return load_table(source, schema, notify, sheet)
    if not hasattr(source, "itertuples"):
        raise InputError(
            f"The table of {schema.item}s is {shown(source)}. Give a file's path or a DataFrame."
        )
    if sheet is not None:
        raise InputError(f"{PLACE} has no sheets. Leave out sheet.")
    return table_of_frame(source, schema)

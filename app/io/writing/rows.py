"""Rows as CSV, TSV or XLSX, with every digit."""

from __future__ import annotations

import csv
import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from qrgap.ctmc.inputs.checks import shown
from qrgap.io.reading.dates import written
from qrgap.io.reading.rows import Notify
from qrgap.io.writing.atomic import FilePath, atomic_path
from qrgap.io.writing.cells import open_csv
from qrgap.io.writing.sheets import write_sheet

_FORMULA = re.compile(r"\s*([=@]|[-+].*[^\d\s.,eE%])")


def _text(cell: object) -> object:
    if isinstance(cell, datetime.datetime):
        return written(cell)
    return cell


def write_delimited(file: IO[str], rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    """Write numbers with the digits that read back exactly, and text as it is."""

    class Lines:
        # csv quotes a lone carriage return only if that is part of its line ending.
        def write(self, line: str) -> None:
            file.write(line.removesuffix("\r\n") + "\n")

    csv.writer(Lines(), delimiter=delimiter).writerows(map(_text, row) for row in rows)


def _survey(rows: Iterable[Sequence[object]], notify: Notify) -> bool:
    """Return whether all is ASCII, and say so if a spreadsheet would run a cell as a formula."""
    is_ascii, formula = True, None
    for row in rows:
        for cell in row:
            if type(cell) is str:
                is_ascii &= cell.isascii()
                formula = formula or (cell if _FORMULA.match(cell) else None)
    if formula is not None:
        notify(
            f"The text {shown(formula)} is written as it is, and a spreadsheet would take it for "
            "a formula. To open the results in one, write .xlsx."
        )
    return is_ascii


def write_rows(
    path: FilePath,
    names: Sequence[Any],
    rows: Callable[[], Iterable[Sequence[object]]],
    count: int,
    notify: Notify,
    tab: str = "Sweep",
) -> None:
    """Write the `count` rows that `rows` gives at each call, atomically and with every digit."""
    extension, header = Path(path).suffix.lower(), [str(_text(name)) for name in names]
    with atomic_path(path) as draft:
        if extension == ".xlsx":
            write_sheet(draft, header, rows(), count, tab)
            return
        with open_csv(draft, _survey(itertools.chain([header], rows()), notify)) as file:
            delimiter = "\t" if extension == ".tsv" else ","
            write_delimited(file, itertools.chain([header], rows()), delimiter)

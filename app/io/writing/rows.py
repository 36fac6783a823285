"""Rows as CSV, TSV or XLSX, with every digit."""

from __future__ import annotations

import csv
import datetime
import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import IO

from qrgap.ctmc.inputs.checks import shown
from qrgap.io.reading.dates import written
from qrgap.io.reading.rows import Notify
from qrgap.io.writing.atomic import FilePath, atomic_path
from qrgap.io.writing.sheets import write_sheet

# What a spreadsheet would read as a formula, a number, a date, an error or a truth value.
_NOT_TEXT = re.compile(
    r"\s*([-+=@'#$€£]|[.,]?\d|\([\d.,]+\)\s*$|(true|false)\s*$)|[\t\r\n]", re.IGNORECASE
)


def text_cell(text: str) -> str:
    """Return `text`, behind an apostrophe if a spreadsheet would take it for something else."""
    return f"'{text}" if _NOT_TEXT.match(text) else text


def open_csv(draft: Path, is_ascii: bool) -> IO[str]:
    """Open a file for a CSV writer, with a byte-order mark only if its text needs one."""
    # Excel needs the mark to read UTF-8, and some other readers stumble over it.
    encoding = "utf-8" if is_ascii else "utf-8-sig"
    return draft.open("w", encoding=encoding, errors="replace", newline="")


def write_csv(
    path: FilePath, header: Sequence[str], rows: Iterable[Iterable[object]], names: Iterable[str]
) -> None:
    """Write rows atomically. `names`, the user's texts among them, decide the encoding."""
    is_ascii = all(name.isascii() for name in names)
    with atomic_path(path) as draft, open_csv(draft, is_ascii) as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(rows)


_FORMULA = re.compile(r"\s*([=@]|[-+].*[^\d\s.,eE%])")


def _text(cell: object) -> object:
    """Return a date as text, and any other cell as it is."""
    if isinstance(cell, datetime.datetime):
        return written(cell)
    return cell


def write_delimited(file: IO[str], rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    """Write numbers with the digits that read back exactly, and text as it is."""

    class Lines:
        """Passes csv's lines on to `file`, each with a bare line feed at its end."""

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
    names: Sequence[Hashable],
    rows: Callable[[], Iterable[Sequence[object]]],
    count: int,
    notify: Notify,
    tab: str = "Sweep",
) -> None:
    """Write the `count` rows that `rows` gives at each call, atomically and with every digit.

    `names` are the columns' headers, and `tab` is the name of a workbook's sheet.
    """
    extension, header = Path(path).suffix.lower(), [str(_text(name)) for name in names]
    with atomic_path(path) as draft:
        if extension == ".xlsx":
            write_sheet(draft, header, rows(), count, tab)
            return
        with open_csv(draft, _survey(itertools.chain([header], rows()), notify)) as file:
            delimiter = "\t" if extension == ".tsv" else ","
            write_delimited(file, itertools.chain([header], rows()), delimiter)


def set_apart(names: Iterable[str], taken: Iterable[str], suffix: str) -> list[str]:
    """Return `names`, with `suffix` added to any that is `taken` or repeats, until it is free."""
    given, used, result = list(names), set(taken), []
    wanted = set(given)
    for name in given:
        free = name
        while free in used or (free != name and free in wanted):
            free += suffix
        used.add(free)
        result.append(free)
    return result

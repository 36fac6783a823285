"""Observed durations: one column of a text file, a CSV or TSV file, or a workbook."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path

from qrgap.ctmc.checks import amount, shown, suggestion
from qrgap.ctmc.errors import InputError, LimitError
from qrgap.files.atomic import FilePath
from qrgap.files.documents import located, read_text
from qrgap.files.values import canonical_key, parse_number

MAX_BYTES = 16 * 2**20

_Row = tuple[int, list[str]]  # Its number in the file, and its cells.
_NUMERIC = re.compile(r"[-+−(<>~≈'$€£]*\s*[.,]?\d")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,9}\1\d{2,4}\b|\d{1,2} [^\W\d]{3,}\.? \d{4}")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|median|count)\b", re.IGNORECASE)
_BAD_VALUE = re.compile(
    r"[-+]?(nan|inf|infinity|∞)|n/?a|null|none|\?|-|#[A-Z/0]+[!?]|#N/A|.*\d[.,]\d+"
    r"|(about|approx|ca|circa|over|under)\W*\d+",
    re.IGNORECASE,
)
_DECIMALS = r"(0|\d{4,})MARK\d|\d*MARK(\d{1,2}|\d{4,})\b"


def _sheet(path: FilePath) -> list[list[str]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size <= MAX_BYTES:
            with warnings.catch_warnings(action="ignore"), Path(path).open("rb") as file:
                sheets = []
                for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True):
                    sheet.reset_dimensions()
                    rows = [["" if c is None else str(c) for c in row] for row in sheet.values]
                    if any(map(_is_number, itertools.chain.from_iterable(rows))):
                        sheets.append(rows)
    except Exception as error:  # A damaged workbook can raise anything.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"the workbook cannot be read: {reason}. Save it as CSV.") from None
    if size > MAX_BYTES:
        raise LimitError("the workbook unpacks to more than 16 MB. Save the column as CSV.")
    if len(sheets) > 1:
        raise InputError("several sheets hold numbers. Save the one that you want as CSV.")
    return sheets[0] if sheets else []


def _text(path: FilePath) -> list[list[str]]:
    text = re.sub(r"\r+\n?", "\n", read_text(path, MAX_BYTES)).rstrip("\x1a")
    text = re.sub(r"(?im)^ *(#( .*)?|sep=.|```\w*)$", "", text)
    bare = re.sub(r'"[^"]*"', "", text)
    lines = [line for line in bare.split("\n") if re.search(r"\d", line)] or [bare]
    marks = (mark for mark in "\t;|" if 2 * sum(mark in line for line in lines) > len(lines))
    try:
        delimiter = next(marks, ",")
        rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not a table: {error}. Write one duration on each line.") from None
    if delimiter != ",":
        return rows
    # In one column, a decimal comma looks like a delimiter.
    split = [row for row in rows if len(row) == 2 and all(c.strip().isdigit() for c in row)]
    words = [row for row in rows if "".join(row).strip() and not any(map(_is_number, row))]
    data = [row for row in rows if any(map(_is_number, row))]
    if not split or any(len(row) > 2 for row in data) or (words and len(words[-1]) > 1):
        return rows
    if not words and len(split) == len(data) and all(int(row[0][:9]) for row in split):
        raise InputError(
            f"{shown(','.join(split[0]))} could be one number or two. Add a header line, "
            "or use a decimal point."
        )
    return [[",".join(row)] for row in rows]


def _is_number(cell: str) -> bool:
    return bool(_NUMERIC.match(cell.strip())) and not _DATE.match(cell.strip())


def _column(header: list[str], data: list[_Row], wanted: str | None, side: str) -> int:
    keys = [canonical_key(name) for name in header]
    if wanted is not None:
        if keys.count(canonical_key(wanted)) != 1:
            remedy = suggestion(wanted, filter(None, header)) if header else "Add a header line."
            raise InputError(f"it has no single column {shown(wanted)}. {remedy}")
        return keys.index(canonical_key(wanted))
    numeric = sorted({i for _, row in data for i, cell in enumerate(row) if _is_number(cell)})
    for pattern in (rf"(^|[\W_]){side}(times?)?($|[\W_])", "duration"):
        named = [i for i in numeric if i < len(keys) and re.search(pattern, keys[i])]
        if len(named) == 1:
            return named[0]
    if len(numeric) > 1:
        names = ", ".join(shown(header[i]) for i in numeric[:9] if i < len(header)) or "no header"
        raise InputError(
            f"several columns hold numbers ({names}). Name one after a colon, as in FILE:days."
        )
    return numeric[0]


def load_durations(path: FilePath, side: str, column: str | None = None) -> list[float]:
    """Read the "up" or "down" times in a file. Blank cells are skipped."""
    with located(path):
        table = _sheet(path) if Path(path).suffix.lower() == ".xlsx" else _text(path)
        cleaned = ([_clean(cell) for cell in row] for row in table)
        rows = [(number, row) for number, row in enumerate(cleaned, 1) if any(row)]
        header, data = _split(rows)
        if not header and len(data) == 1 and column is None:
            cells = [(data[0][0], cell) for cell in data[0][1] if cell]
        else:
            for number, row in data:
                _check_row(number, row, header)
            index = _column(header, data, column, side)
            cells = [(number, row[index]) for number, row in data if row[index:] and row[index]]
        return _numbers(cells)


def _split(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Return the header, if any, and the rows below it. A bad first value is no header."""
    first = next((i for i, (_, row) in enumerate(rows) if any(map(_is_number, row))), None)
    if first is None:
        raise InputError("it holds no number. Write one duration on each line.")
    while first and any(map(_BAD_VALUE.fullmatch, rows[first - 1][1])):
        first -= 1
    widths = [sum(map(bool, row)) for _, row in rows[:first]]
    if max(widths, default=0) > 1:  # Titles have fewer cells than the header.
        first = widths.index(max(widths)) + 1
    return rows[first - 1][1] if first else [], rows[first:]


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()


def _check_row(number: int, row: list[str], header: list[str]) -> None:
    if _SUMMARY.match(label := next(filter(None, row))):
        raise InputError(f"row {number} is {shown(label)}, and not an observation. Remove it.")
    if header and any(map(_is_number, row[len(header) :])):
        raise InputError(
            f"row {number} has more cells than the header. Put numbers with a comma in quotes."
        )


def _numbers(cells: list[tuple[int, str]]) -> list[float]:
    if not cells:
        raise InputError("the column is empty. Name another one.")
    marks = [
        mark
        for mark in ".,"
        if any(re.match(_DECIMALS.replace("MARK", f"[{mark}]"), cell) for _, cell in cells)
    ]
    mark = marks[0] if len(marks) == 1 else None
    return [amount(f"row {n}", parse_number(f"row {n}", cell, mark)) for n, cell in cells]

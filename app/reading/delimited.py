"""The rows of a CSV or TSV file, whatever its encoding and delimiter, read as a stream."""

from __future__ import annotations

import codecs
import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.reading.rows import (
    HEADER_WITHIN,
    Notify,
    Row,
    Schema,
    filled,
    has_values,
    is_blank,
    named_header,
    shaped_header,
)

# The delimiter of a file with one column, whose commas belong to its numbers.
ONE_COLUMN = "\x1f"

_DELIMITERS = ",;\t| "
_LONGEST_LINE = 2**17
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+([. \u00a0\u202f]\d{3})*,\d+([eE][-+]?\d+)?\s*")
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_NOT_TEXT = "the file is not text. Save it as CSV in UTF-8, or as XLSX."


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def _lines(file: io.BufferedReader, notify: Notify) -> Iterator[str]:
    encoding = _encoding(file.peek(4))
    if encoding == "utf-8" and b"\0" in file.peek():
        raise InputError(_NOT_TEXT)
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    said = False
    with io.TextIOWrapper(file, encoding, errors, newline="") as text:
        for number in itertools.count(1):
            try:
                line = text.readline(_LONGEST_LINE)
            except UnicodeError:
                raise InputError(_NOT_TEXT) from None
            if not line:
                return
            if "\0" in line:
                raise InputError(_NOT_TEXT)
            if len(line) == _LONGEST_LINE:
                raise LimitError(
                    f"line {number} is past the limit of 128 kB for a line. "
                    "Check that it is the right file."
                )
            if not line.isascii() and _UNDECODED.search(line):
                line = line.translate(_WINDOWS)
                if not said:
                    said = True
                    notify(
                        f"line {number} is not UTF-8, and was read as Windows-1252. If names look "
                        "wrong, save the file as UTF-8."
                    )
            yield line.lstrip("\ufeff").rstrip("\x1a")


def _records(lines: Iterable[str], delimiter: str, padded: bool) -> Iterator[Row]:
    taken: list[str] = []

    def remembered() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line.strip() + "\n" if delimiter == " " else line

    number = 1
    try:
        for cells in csv.reader(remembered(), delimiter=delimiter, skipinitialspace=padded):
            if len(taken) > 1:
                # A stray quote would otherwise swallow the rows below it.
                list(csv.reader(taken, delimiter=delimiter, skipinitialspace=padded, strict=True))
            if not all(map(is_blank, cells)):
                yield number, [cell.rstrip(" ") for cell in cells] if padded else cells
            number += len(taken)
            taken.clear()
    except csv.Error:
        raise InputError(
            f'row {number} opens a quote (") that is not closed at the end of its cell. '
            "Close it or remove it."
        ) from None


def _trial(lines: list[str], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(InputError):  # The last of these lines may end inside a cell.
        rows.extend(_records(lines, delimiter, True))
    return rows


def _by_names(lines: list[str], candidates: str, schema: Schema) -> tuple[str, bool]:
    """Return the delimiter under which the header names most fields, and if cells are padded."""
    found = {}
    for delimiter in candidates:
        rows = _trial(lines, delimiter)
        count, position = named_header(rows, schema)
        header = lines[rows[position][0] - 1].rstrip().rstrip(delimiter) if rows else ""
        padded = delimiter == " " or 0 < header.count(delimiter) == header.count(f"{delimiter} ")
        if delimiter != " " or count >= 3:  # A title can hold a name or two among its words.
            found[delimiter] = count, padded
    delimiter = max(found, key=lambda each: found[each][0])
    return delimiter, found[delimiter][1]


def _fit(rows: list[Row]) -> tuple[bool, float]:
    """Return whether a header has several names, and the share of rows that are split like it."""
    position, first = shaped_header(rows)
    widths = [len(cells) for _, cells in rows[first:] if has_values(cells)]
    if max(widths, default=0) < 2:
        return False, 0
    header = () if position is None else rows[position][1]
    is_headed = len(filled(header)) > 1
    width = len(header) if is_headed else max(widths)
    return is_headed, sum(1 if n == width else (n > 1) / 2 for n in widths) / len(widths)


def _by_shape(lines: list[str]) -> str:
    """Return the delimiter that splits the rows most evenly. A comma loses a tie."""
    fits = {delimiter: _fit(_trial(lines, delimiter)) for delimiter in "\t;|,"}
    delimiter = max(fits, key=fits.__getitem__)
    is_headed, share = fits[delimiter]
    if not share:
        return ONE_COLUMN
    if is_headed or delimiter != ",":
        return delimiter
    rows = _trial(lines, ONE_COLUMN)
    first = shaped_header(rows)[1]
    texts = (str(cells[0]).strip() for _, cells in rows)
    pairs = {i: text for i, text in enumerate(texts) if "," in text and has_values(text.split(","))}
    split = [text for i, text in pairs.items() if i >= first]
    # One title may hold a comma and a number, as "Outages, 2021" does.
    if len(pairs) > len(split) + 1 or not all(map(_DECIMAL_COMMA.fullmatch, split)):
        return ","
    if len(split) == len(rows) and not any(line.startswith("0,") for line in split):
        raise InputError(
            f"{shown(split[0])} could be one number or two. Add a header line, "
            "or use a decimal point."
        )
    return ONE_COLUMN


def has_more_rows(
    file: io.BufferedReader, delimiter: str, header: int, column: int, most: int
) -> bool:
    """Return whether a quick count finds more than `most` numbers in a column, below a line."""
    if file.closed:  # The search for the header has read it all.
        return False
    position = file.tell()
    try:
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        if size < 2 * most:
            return False
        text = io.TextIOWrapper(file, _encoding(file.peek(4)), "replace", newline="")
        try:
            lines = iter(functools.partial(text.readline, _LONGEST_LINE), "")
            records = csv.reader(itertools.islice(lines, header, None), delimiter=delimiter)
            numbered = (
                row
                for row in records
                if len(row) > column and row[column][:1].isdigit() and "#" not in row[0]
            )
            return next(itertools.islice(numbered, most, None), None) is not None
        except csv.Error:
            return False
        finally:
            text.detach()
    finally:
        file.seek(position)


def delimited_rows(
    file: io.BufferedReader, schema: Schema, notify: Notify
) -> tuple[str, Iterator[Row]]:
    """Return the delimiter, and the rows that are filled."""
    lines = _lines(file, notify)
    start = list(itertools.islice(lines, 2 * HEADER_WITHIN))
    stated = ""
    if start and (found := re.fullmatch(r'"?sep=([^"\w\r\n])"?[,;\s]*', start[0], re.IGNORECASE)):
        stated, start[0] = found[1], "\n"
    if schema.field_of:
        delimiter, padded = _by_names(start, stated + _DELIMITERS, schema)
    else:
        delimiter = stated or _by_shape(start)
        padded = any(f'{delimiter} "' in line for line in start)
    return delimiter, _records(itertools.chain(start, lines), delimiter, padded)

"""The rows of a CSV or TSV file, whatever its delimiter, read as a stream.

A `Schema` says what the table must hold, and which *field* each header names. A `Row` is a row's
number in the file, and its cells. Cells are *padded* if spaces follow the delimiters.
"""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.io.reading.rows import (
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
from qrgap.io.reading.text import WINDOWS

# The delimiter of a file with one column, whose commas belong to its numbers.
ONE_COLUMN = "\x1f"

_DELIMITERS = ",;\t| "
_LONGEST_LINE = 2**17
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+([. \u00a0\u202f]\d{3})*,\d+([eE][-+]?\d+)?\s*")


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    """Yield each line, without a byte-order mark or the end-of-file mark of DOS."""
    for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise LimitError(
                f"line {number} is past the limit of 128 kB for a line. "
                "Check that it is the right file."
            )
        yield line.lstrip("\ufeff").rstrip("\x1a")


def _records(lines: Iterable[str], delimiter: str, padded: bool) -> Iterator[Row]:
    """Yield the rows that are not empty. If `padded`, spaces around the cells are dropped."""
    taken: list[str] = []

    def remembered() -> Iterator[str]:
        """Yield the lines, and keep in `taken` those of the row that is being read."""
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


def _trial_rows(lines: list[str], delimiter: str) -> list[Row]:
    """Return the rows into which a delimiter would split a file's first lines."""
    rows: list[Row] = []
    with contextlib.suppress(InputError):  # The last of these lines may end inside a cell.
        rows.extend(_records(lines, delimiter, True))
    return rows


def _delimiter_by_names(lines: list[str], candidates: str, schema: Schema) -> tuple[str, bool]:
    """Return the delimiter under which the header names most fields, and if cells are padded.

    A tie goes to the delimiter that splits the header into most cells.
    """
    scores, is_padded = {}, {}
    for delimiter in candidates:
        rows = _trial_rows(lines, delimiter)
        count, position = named_header(rows, schema)
        number, cells = rows[position] if rows else (0, ())
        header = lines[number - 1].rstrip().rstrip(delimiter) if rows else ""
        is_spaced = 0 < header.count(delimiter) == header.count(f"{delimiter} ")
        is_padded[delimiter] = delimiter == " " or is_spaced
        if delimiter != " ":
            scores[delimiter] = count, len(cells)
        elif count >= 3:  # A title can hold a name or two among its words.
            scores[delimiter] = count, 0
    delimiter = max(scores, key=scores.__getitem__)
    return delimiter, is_padded[delimiter]


def _evenness(rows: list[Row]) -> tuple[bool, float]:
    """Return whether a header has several names, and the share of rows that are split like it."""
    position, first = shaped_header(rows)
    widths = [len(cells) for _, cells in rows[first:] if has_values(cells)]
    if max(widths, default=0) < 2:
        return False, 0
    header = () if position is None else rows[position][1]
    is_headed = len(filled(header)) > 1
    width = len(header) if is_headed else max(widths)
    split_otherwise = [each for each in widths if each not in (1, width)]
    return is_headed, (widths.count(width) + len(split_otherwise) / 2) / len(widths)


def _delimiter_by_shape(lines: list[str]) -> str:
    """Return the delimiter that splits the rows most evenly. A comma loses a tie."""
    scores = {delimiter: _evenness(_trial_rows(lines, delimiter)) for delimiter in "\t;|,"}
    delimiter = max(scores, key=scores.__getitem__)
    is_headed, share = scores[delimiter]
    if not share:
        return ONE_COLUMN
    if is_headed or delimiter != ",":
        return delimiter
    rows = _trial_rows(lines, ONE_COLUMN)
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


def delimited_rows(
    text: io.TextIOWrapper, schema: Schema, notify: Notify
) -> tuple[str, Iterator[Row]]:
    """Return the delimiter, and the rows that are filled."""
    if text.encoding == WINDOWS:
        notify(
            "it is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8."
        )
    lines = _lines(text)
    start = list(itertools.islice(lines, 2 * HEADER_WITHIN))
    stated = ""
    if start and (found := re.fullmatch(r'"?sep=([^"\w\r\n])"?[,;\s]*', start[0], re.IGNORECASE)):
        stated, start[0] = found[1], "\n"
    if schema.field_of:
        delimiter, padded = _delimiter_by_names(start, stated + _DELIMITERS, schema)
    else:
        delimiter = stated or _delimiter_by_shape(start)
        padded = any(f'{delimiter} "' in line for line in start)
    # A bare count refuses a long file in a fraction of the time that reading its rows would take.
    position = text.tell()
    with contextlib.suppress(csv.Error):  # `_records` names the row.
        counted = filter(any, csv.reader(itertools.chain(start, _lines(text)), delimiter=delimiter))
        if next(itertools.islice(counted, schema.max_rows + 1, None), None):
            raise schema.too_long()
    text.seek(position)
    return delimiter, _records(itertools.chain(start, lines), delimiter, padded)

"""The rows of a CSV or TSV file, whatever its encoding and delimiter, read as a stream."""

from __future__ import annotations

import codecs
import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

from qrgap.ctmc.errors import InputError, LimitError
from qrgap.files.headers import HEADER_WITHIN, Row, find_header, is_blank, key_of

_DELIMITERS = ",;\t| "
_LONGEST_LINE = 2**17
_MOST_CHARACTERS = 2**30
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


def _lines(file: io.BufferedReader, notify: Callable[[str], None]) -> Iterator[str]:
    encoding = _encoding(file.peek(4))
    if encoding == "utf-8" and b"\0" in file.peek():
        raise InputError(_NOT_TEXT)
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    size, said = 0, False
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
            size += len(line)
            if len(line) == _LONGEST_LINE or size > _MOST_CHARACTERS:
                raise LimitError(
                    f"line {number} is past the limit of 128 kB for a line or 1 GB for a table. "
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


def _keys_found(lines: list[str], delimiter: str) -> tuple[int, bool]:
    """Return how many keys the header has with this delimiter, and if its cells are padded."""
    rows: list[Row] = []
    with contextlib.suppress(InputError):  # The last of these lines may end inside a cell.
        rows.extend(_records(lines, delimiter, True))
    count, position = find_header(rows)
    header = lines[rows[position][0] - 1].rstrip().rstrip(delimiter) if rows else ""
    return count, delimiter == " " or 0 < header.count(delimiter) == header.count(f"{delimiter} ")


def has_more_rows(file: io.BufferedReader, delimiter: str, header: Row, most: int) -> bool:
    """Return whether a quick count already finds more than `most` rows that hold a model."""
    if file.closed:  # The search for the header has read it all.
        return False
    position, column = file.tell(), next(i for i, name in enumerate(header[1]) if key_of(name))
    try:
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        if size < 2 * most or size > _MOST_CHARACTERS:
            return False
        text = io.TextIOWrapper(file, _encoding(file.peek(4)), "replace", newline="")
        try:
            lines = iter(functools.partial(text.readline, _LONGEST_LINE), "")
            records = csv.reader(itertools.islice(lines, header[0], None), delimiter=delimiter)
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
    file: io.BufferedReader, notify: Callable[[str], None]
) -> tuple[str, Iterator[Row]]:
    """Return the delimiter under which the header names most keys, and the rows that are filled."""
    lines = _lines(file, notify)
    start = list(itertools.islice(lines, 2 * HEADER_WITHIN))
    candidates = _DELIMITERS
    if start and (stated := re.fullmatch(r'"?sep=([^"\w\r\n])"?[,;\s]*', start[0], re.IGNORECASE)):
        candidates, start[0] = stated[1] + candidates, "\n"
    found = {delimiter: _keys_found(start, delimiter) for delimiter in candidates}
    if found[" "][0] < 3:  # A title can hold a key or two among its words.
        del found[" "]
    delimiter = max(found, key=lambda each: found[each][0])
    return delimiter, _records(itertools.chain(start, lines), delimiter, found[delimiter][1])

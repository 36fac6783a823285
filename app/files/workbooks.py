"""The rows of the sheet that holds the models in an XLSX workbook, read as a stream."""

from __future__ import annotations

import contextlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from qrgap.ctmc.checks import shown, suggestion
from qrgap.ctmc.errors import InputError, LimitError
from qrgap.files.headers import Row, find_header, is_blank, too_many_rows

_SHEET_ROWS = 2**20
# Sheets are streamed. The other parts, above all the shared strings, are held in memory.
_MOST_STREAMED, _MOST_HELD = 2**31, 2**27
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)["']""")
_NUMBER = re.compile(rb'<c(?: r="\w+")?(?: s="\d+")?(?: t="n")?><v>\d')
_ESCAPED = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_")


def _check_size(archive: zipfile.ZipFile) -> None:
    parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
    held = sum(part.file_size for part in parts if "worksheets/sheet" not in part.filename)
    if held > _MOST_HELD or sum(part.file_size for part in parts) > _MOST_STREAMED:
        raise LimitError(
            "the workbook unpacks to more than 2 GB of cells or 128 MB of text and styles. "
            "Save the sheet as CSV."
        )


def _has_more_rows(sheet: Any, most: int) -> bool:
    """Return whether more than `most` rows hold a number, far sooner than openpyxl could tell."""
    count, rest = 0, b""
    with sheet._get_source() as source:
        while count <= most and (more := source.read(2**20)):
            *rows, rest = (rest[-(2**20) :] + more).split(b"</row>")
            count += sum(map(bool, map(_NUMBER.search, rows)))
    return count > most


def _merged_down(sheet: Any) -> dict[int, dict[int, int]]:
    """Return the last row of each merged block of several rows, by its first row and column."""
    from openpyxl.utils import column_index_from_string

    blocks: dict[int, dict[int, int]] = {}
    # openpyxl reports merged cells only if it holds the whole sheet in memory.
    with sheet._get_source() as source:
        text = b""
        while more := source.read(2**20):
            text = text[-100:] + more
            for letters, first, last in _MERGED.findall(text):
                if first != last:
                    column = column_index_from_string(letters.decode()) - 1
                    blocks.setdefault(int(first), {})[column] = int(last)
    return blocks


def _value(cell: Any) -> object:
    value = cell.value
    if isinstance(value, str):
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # A code, shown with leading zeros.
    return value


def _rows(sheet: Any, results: Any, never_calculated: bool) -> Iterator[Row]:
    """Yield filled rows. A formula gives its saved result, or its own text if it has none."""
    sheet.reset_dimensions()
    results.reset_dimensions()
    # This second reading of the sheet advances only as far as the last formula.
    saved_rows = enumerate(results.rows, 1)
    merged, running = _merged_down(sheet), dict[int, tuple[int, object]]()
    for number, cells in enumerate(itertools.islice(sheet.rows, _SHEET_ROWS), 1):
        values = list(map(_value, cells))
        if formulas := [index for index, cell in enumerate(cells) if cell.data_type == "f"]:
            saved = next(row for other, row in saved_rows if other == number)
            for index in formulas:
                result = saved[index]
                # Programs that cannot calculate save nothing, or 0, as the result.
                unknown = result.value is None or (never_calculated and result.value == 0)
                if not unknown or result.data_type == "str":
                    values[index] = _value(result)
                elif not isinstance(values[index], str):
                    values[index] = getattr(values[index], "text", None) or "="
        if all(map(is_blank, values)):
            continue
        running = {column: block for column, block in running.items() if block[0] >= number}
        for column, (_, value) in running.items():
            values += [None] * (column + 1 - len(values))
            values[column] = value
        for column, last in merged.get(number, {}).items():
            running[column] = (last, values[column] if column < len(values) else None)
        while values and is_blank(values[-1]):
            values.pop()
        yield number, values


def _chosen(book: Any, wanted: str | None) -> str:
    names: list[str] = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        for name in names:
            if name.strip().casefold() == str(wanted).strip().casefold():
                return name
        raise InputError(f"it has no sheet {shown(wanted)}. {suggestion(wanted, names)}")
    counts = {}
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()
            filled = (row for row in itertools.islice(sheet.values, 1000) if any(row))
            counts[sheet.title] = find_header(enumerate(filled))[0]
    # A sheet of notes may well mention a key or two.
    enough = min(3, max(counts.values(), default=0))
    tables = [name for name, count in counts.items() if count >= enough]
    if enough and len(tables) > 1:
        raise InputError(
            f"several sheets hold models: {', '.join(map(shown, tables[:9]))}. "
            "Choose one with --sheet."
        )
    return (tables or names)[0]


def workbook_rows(file: IO[bytes], sheet: str | None, most: int) -> Iterator[Row]:
    """Yield the filled rows of the named sheet, or else of the only one that holds models."""
    import openpyxl

    try:
        with contextlib.ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(file))
            _check_size(archive)
            stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", module="openpyxl")
            book, results = (
                openpyxl.load_workbook(file, read_only=True, data_only=saved, keep_links=False)
                for saved in (False, True)
            )
            name = _chosen(book, sheet)
            if _has_more_rows(book[name], most):
                raise too_many_rows(f"it has more than {most:,} rows", most)
            yield from _rows(book[name], results[name], stale is not None)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can raise anything.
        raise InputError(
            f"it cannot be read as an XLSX workbook: {shown(error)}. Save it as XLSX or CSV."
        ) from None

"""The rows of one sheet of an XLSX, XLS or ODS workbook, as python-calamine reads them."""

from __future__ import annotations

import contextlib
import datetime
import io
import itertools
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.reading.rows import HEADER_WITHIN, Notify, Row, Schema, is_blank, is_number, named_header
from qrgap.reading.workbook_details import Details, Package, displayed, ods_details, template

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_ZIP, _COMPOUND = b"PK\3\4", b"\xd0\xcf\x11\xe0"
# The bytes of all that is not an XLSX sheet, above all the shared strings.
_MOST_HELD = 2**27
# The cells of a sheet's rectangle, and of one that is almost empty.
_MOST_CELLS, _MOST_SPARSE = 50_000_000, 5_000_000
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_BAD_PART = (*_BAD_ZIP, ExpatError, ParseError, LookupError)
_UNSEEN = (
    "only its values could be read, so a cell with an error counts as blank, and a unit in a "
    "cell's format is not seen. To have those checked, save it as XLSX or CSV."
)


def is_workbook(file: IO[bytes]) -> bool:
    """Return whether a file's first bytes are those of a workbook."""
    file.seek(0)
    return file.read(4) in (_ZIP, _COMPOUND)


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    """Turn the errors of calamine and zipfile into the refusal of a damaged workbook."""
    from python_calamine import CalamineError, PasswordError

    try:
        yield
    except PasswordError:
        raise InputError("it is protected by a password. Save it without one.") from None
    except BaseException as error:
        # The class of a panic in Rust cannot be imported, and is no Exception.
        is_panic = type(error).__name__ == "PanicException"
        if is_panic or isinstance(error, (CalamineError, *_BAD_ZIP)):
            fault = f"it cannot be read as a workbook: {shown(error)}."
            raise InputError(f"{fault} Save it as XLSX or CSV.") from None
        raise


def _archive(file: IO[bytes], schema: Schema) -> zipfile.ZipFile | None:
    """Check a workbook's size, and return its parts. An XLS file has none."""
    archive, held = None, file.seek(0, io.SEEK_END)
    total = held
    file.seek(0)
    if file.read(4) == _ZIP:
        with _refusing_damage():
            archive = zipfile.ZipFile(file)
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        total = sum(part.file_size for part in parts)
        sheets = (p for p in parts if "worksheets/" in p.filename and p.filename.endswith(".xml"))
        held = total - sum(part.file_size for part in sheets)
    for size, most in ((total, schema.max_unpacked), (held, _MOST_HELD)):
        if size > most:
            raise LimitError(
                f"the workbook unpacks to more than the limit of {most / 2**20:,.0f} MB. "
                "Save the sheet as CSV."
            )
    return archive


@contextlib.contextmanager
def _if_readable() -> Iterator[None]:
    """Ignore damaged XML, so that a workbook whose details are lost still gives its values."""
    try:
        yield
    except InputError:
        raise
    except _BAD_PART:
        pass


def _check_area(name: str, details: Details) -> None:
    """Refuse a sheet whose rectangle of cells is too large to hold."""
    if details.height * details.width > min(_MOST_CELLS, max(_MOST_SPARSE, 50 * details.cells)):
        raise LimitError(
            f"the sheet {shown(name)} reaches to row {details.height:,} and column "
            f"{details.width:,}, which is too many cells. Delete any stray "
            "cells, or save the table as CSV."
        )


def _value(value: object) -> object:
    """Return a cell with a whole number as an int, a date as a datetime and a blank as None."""
    if type(value) is float:
        return int(value) if value.is_integer() and abs(value) <= 2**53 else value
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return None if value == "" else value


class _Worksheet:
    """A sheet's cells, with the details that were found, and the notices that go with them."""

    def __init__(self, cells: CalamineSheet, details: Details, is_whole: bool) -> None:
        self.name, self._cells, self.details = cells.name, cells, details
        self.notices = [] if is_whole else [_UNSEEN]
        if hidden := details.hidden_rows:
            self.notices.append(
                f"hidden rows are read too: {len(hidden):,}, from row {hidden[0] + 1} on. "
                "Delete any that should not count."
            )
        self._percentage_seen = False
        self.repeat: int | None = None  # The first row that repeats a merged number.

    def _values(self) -> Iterator[list[object]]:
        """Yield each row from the sheet's first, with each cell from its first column."""
        margin = [None] * (self._cells.start or (0, 0))[1]
        rows = self._cells.iter_rows() if self._cells.start else iter(())
        for index in itertools.count():
            with _refusing_damage():
                row = next(rows, None)
            if row is None and index >= self.details.height:
                return
            yield [*margin, *map(_value, row or ())]

    def _apply_details(self, index: int, values: list[object]) -> None:
        """Put into a row's `values` its errors, and the units and codes that its formats show."""
        for column, text in self.details.texts.get(index, {}).items():
            values += [None] * (column + 1 - len(values))
            values[column] = text
        for column, code in self.details.formats.get(index, {}).items():
            if column < len(values) and isinstance(value := values[column], int | float):
                if parts := template(code):
                    values[column] = displayed(value, parts)
                elif not self._percentage_seen:
                    self._percentage_seen = True
                    example = f"{100 * value:g}% in row {index + 1} is {value}"
                    self.notices.append(f"a percentage is read as a fraction: {example}.")

    def rows(self) -> Iterator[Row]:
        """Yield the filled rows. A cell that is merged downward holds for each of its rows."""
        merged: dict[int, dict[int, int]] = {}
        for (first, column), (last, _) in self._cells.merged_cell_ranges or ():
            merged.setdefault(first, {})[column] = last
        running: dict[int, tuple[int, object]] = {}
        for index, values in enumerate(self._values()):
            self._apply_details(index, values)
            if all(map(is_blank, values)):
                continue
            running = {column: block for column, block in running.items() if block[0] >= index}
            for column, (_, value) in running.items():
                values += [None] * (column + 1 - len(values))
                values[column] = values[column] if value is None else value
                if self.repeat is None and is_number(value):
                    self.repeat = index + 1
            for column, last in merged.get(index, {}).items():
                if column < len(values):
                    running[column] = (last, values[column])
            while values and is_blank(values[-1]):
                values.pop()
            if values:
                yield index + 1, values


class _Workbook:
    """An open workbook, with the `names` of its sheets and of those that are `visible`."""

    def __init__(self, file: IO[bytes], schema: Schema) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self._package: Package | None = None
        self._formats: dict[str, str] | None = None
        self._ods: dict[str, Details] = {}
        if archive := _archive(file, schema):
            with _if_readable():
                if "content.xml" in archive.namelist():
                    self._ods, self._formats = ods_details(archive), {}
                else:
                    self._package = Package(archive)
                    self._formats = self._package.formats()
        for name, details in self._ods.items():  # calamine reads all of these at once.
            _check_area(name, details)
        file.seek(0)
        with _refusing_damage():
            self._book = CalamineWorkbook.from_filelike(file)
        sheets = [s for s in self._book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        self.names = [sheet.name for sheet in sheets]
        self.visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]

    def sheet(self, name: str) -> _Worksheet:
        """Read one sheet."""
        found = self._ods.get(name)
        if self._package:
            with _if_readable():
                found = self._package.details(name, self._formats or {})
        _check_area(name, details := found or Details())
        with _refusing_damage():
            cells = self._book.get_sheet_by_name(name)
        return _Worksheet(cells, details, found is not None and self._formats is not None)


def _score(sheet: _Worksheet, schema: Schema) -> int:
    """Return how much a sheet looks like the table. A sheet of notes may name a field or two."""
    start = list(itertools.islice(sheet.rows(), HEADER_WITHIN))
    if schema.field_of:
        return min(3, named_header(start, schema)[0])
    return any(is_number(cell) for _, cells in start for cell in cells)


def _chosen(book: _Workbook, wanted: str | None, schema: Schema) -> _Worksheet:
    """Return the `wanted` sheet, or else the one visible sheet that is most like the table."""
    if not book.names:
        raise InputError("the workbook has no sheet of cells. Save the table as XLSX or CSV.")
    if wanted is not None:
        for name in book.names:
            if name.strip().casefold() == str(wanted).strip().casefold():
                return book.sheet(name)
        raise InputError(f"it has no sheet {shown(wanted)}. {suggestion(wanted, book.names)}")
    first, *others = book.visible or book.names
    best = book.sheet(first)
    scores, has_rows = {first: _score(best, schema)}, [any(best.rows())]
    for name in others:
        sheet = book.sheet(name)
        scores[name] = _score(sheet, schema)
        has_rows.append(any(sheet.rows()))
        if scores[name] > scores[best.name]:
            best = sheet
    tables = [name for name, score in scores.items() if score == scores[best.name] > 0]
    if len(tables) > 1:
        names = ", ".join(map(shown, tables[:9]))
        raise InputError(f"several sheets hold {schema.item}s: {names}. {schema.sheet_remedy}")
    if has_rows.count(True) > 1:
        best.notices.append(f"only the sheet {shown(best.name)} is read.")
    return best


def workbook_rows(
    file: IO[bytes], name: str | None, schema: Schema, notify: Notify
) -> Iterator[Row]:
    """Yield the filled rows of the named sheet, or else of the only one that fits the schema."""
    sheet = _chosen(_Workbook(file, schema), name, schema)
    if sheet.details.height > schema.max_rows + 1:
        raise schema.too_long()
    yield from sheet.rows()
    # Records may share a field's value, but an observation that is repeated weighs more.
    if sheet.repeat and not schema.field_of:
        notify(f"a merged number counts once for each of its rows, as in row {sheet.repeat}.")
    for notice in sheet.notices:
        notify(notice)

"""The rows of one sheet of an XLSX, XLS or ODS workbook, as python-calamine reads them.

calamine gives an error, or a formula with no saved result, as a blank, which would then stand for
a default. It also holds a sheet as one rectangle, so the size must be known before it reads. So
each sheet's XML is first scanned for its `SheetDetails`: its size, errors, formulas and formats.

A `Schema` says what the table must hold, and which *field* each header names. A *format* is a
spreadsheet's pattern for showing a number. A *code* is a number that is shown as an identifier,
such as 0071, but a parameter called `code` is a format's text.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import io
import itertools
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING
from xml.etree import ElementTree
from xml.parsers import expat

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.io.reading.rows import (
    HEADER_WITHIN,
    Notify,
    Row,
    Schema,
    is_blank,
    is_number,
    named_header,
)

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

Block = tuple[tuple[int, int], tuple[int, int]]  # Its first and last cell, by row and column.

_ZIP, _COMPOUND = b"PK\3\4", b"\xd0\xcf\x11\xe0"  # The first bytes of XLSX or ODS, and of XLS.
# The most bytes of all that is not an XLSX sheet, above all the shared strings.
_MOST_HELD = 2**27
# The most cells of a sheet's rectangle, and of one that is almost empty.
_MOST_CELLS, _MOST_SPARSE = 50_000_000, 5_000_000
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_BAD_PART = (*_BAD_ZIP, expat.ExpatError, ElementTree.ParseError, LookupError)
_UNSEEN = (
    "only its values could be read, so a cell with an error counts as blank, and a unit in a "
    "cell's format is not seen. To have those checked, save it as XLSX or CSV."
)
_MERGED = "a merged number counts once for each of its rows"
_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|general|e[-+]|.', re.IGNORECASE | re.DOTALL)
_CURRENCY = re.compile(
    r"[A-Z]{1,2}\$|USD|EUR|GBP|CAD|AUD|NZD|CHF|JPY|CNY|INR|SEK|NOK|DKK|PLN|BRL|ZAR|kr|zł|Kč|Ft|Fr"
    r"|TRY|IDR|MYR|BGN|RON|HUF|CZK|UAH|RUB|MXN|SGD|HKD|KRW|THB|PHP|PKR|NGN|KES|EGP|AED|SAR|ILS"
    r"|VND|COP|ARS|CLP|TWD|BDT|LKR|NPR|MAD|DZD|TND|GHS|TZS|UGX|ETB|XOF|XAF|QAR|KWD|JOD|IRR|IQD"
    r"|KZT|RSD|ISK|F? ?CFA|Tk|Birr|сом|сум|ريال|جنيه|درهم|دينار|บาท"
    r"|R|Rs|Rp|RM|TL|kn|din|lei|Lek|KSh|USh|TSh|Bs|Gs|S/|лв|руб|р|грн|дин|ден|đ|元|円|원",
    re.IGNORECASE,
)
_DIGITS = ("0", "#", "?")
_PERCENTAGES = {"9": "0%", "10": "0.00%"}  # The built-in formats that matter here.
_CELLS = ("table:table-cell", "table:covered-table-cell")
_CODE = re.compile(r"0\d+|\d+(-\d+)+")
_AMOUNT = re.compile(r"(\D*)\d[\d.,\s]*(?:E[-+]?\d+)?(\D*)")
# A few bytes can repeat a cell a billion times.
_MOST_TEXTS = 5_000_000


def _tokens(code: str) -> list[str]:
    """Return the parts of a format for positive numbers, without colours and padding."""
    tokens = [token for token in _TOKEN.findall(code[:255]) if token[0] not in "[_*"]
    return tokens[: tokens.index(";")] if ";" in tokens else tokens


def _literal(tokens: list[str]) -> str:
    """Return the text that some parts of a number format show as it is."""
    return "".join(token[1:-1] if token[0] == '"' else token[-1] for token in tokens)


def has_unit(text: str) -> bool:
    """Return whether the text around a number holds a word or a percent sign, and no currency."""
    words = text.strip(" \u00a0.()+-")
    return re.search(r"[^\W\d]|%", words) is not None and not _CURRENCY.fullmatch(words)


@functools.lru_cache(256)
def template(code: str) -> tuple[str, list[str], str] | None:
    """Return the text before a number, its digits' layout and the text after it.

    Return None if the format only rounds or groups the number, or names its currency.
    """
    tokens = _tokens(code)
    places = [i for i, token in enumerate(tokens) if token in _DIGITS or token.lower() == "general"]
    if not places or "%" in tokens or tokens[places[-1] + 1 :][:1] == [","]:  # A comma scales.
        return None
    before, after = _literal(tokens[: places[0]]), _literal(tokens[places[-1] + 1 :])
    layout = tokens[places[0] : places[-1] + 1]
    is_whole = not {".", ",", "/", "e+", "e-"} & {token.lower() for token in layout}
    is_padded = layout.count("0") > 1 and "#" not in layout
    is_code = is_whole and (is_padded or "-" in _literal(layout))
    if is_code or has_unit(before + after):
        return before, layout if is_code else [], after
    return None


def displayed(number: float, parts: tuple[str, list[str], str]) -> str:
    """Return a number in a `template`. It keeps all its digits, where a spreadsheet would round."""
    before, layout, after = parts
    if not (layout and isinstance(number, int) and number >= 0):
        return f"{before}{number}{after}"
    digits, pieces = list(str(number)), []
    for token in reversed(layout):
        if token in _DIGITS and digits:
            pieces.append(digits.pop())
        elif token not in ("#", "?"):
            pieces.append(_literal([token]))
    return "".join([before, *digits, *reversed(pieces), after])


@dataclass
class SheetDetails:
    """One sheet's details. Rows and columns count from 0."""

    # The text of each error and of each formula that has no result, by row and column.
    texts: dict[int, dict[int, str]] = field(default_factory=dict)
    # The format of each number that is shown with a unit, as a code or as a percentage.
    formats: dict[int, dict[int, str]] = field(default_factory=dict)
    hidden_rows: list[int] = field(default_factory=list)
    height: int = 0
    width: int = 0
    cells: int = 0  # How many have content. Repeats of an ODS cell count once.


@functools.lru_cache(2**14)
def _position(letters: str) -> int:
    """Return the position of a spreadsheet's column: 0 for "A", and 26 for "AA"."""
    if not (letters.isascii() and letters.isalpha() and len(letters) < 8):
        raise ValueError(f"{letters!r} is no column")
    return functools.reduce(lambda n, letter: 26 * n + ord(letter) - 64, letters.upper(), 0) - 1


def _parse(archive: zipfile.ZipFile, part: str, scan: _XlsxScan | _OdsScan) -> None:
    """Stream one XML part of a workbook through the handlers of `scan`."""
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = scan.start, scan.end
    parser.CharacterDataHandler = scan.text
    with archive.open(part) as stream:
        parser.ParseFile(stream)


class _XlsxPackage:
    """The parts of an XLSX file, found through its own links, in any XML namespace."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._names = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        main = dict(self._links("").values())["officeDocument"]
        book, links = self._tree(main), self._links(main)
        self._styles = dict(links.values()).get("styles")
        self._sheets = {
            sheet.attrib["name"]: links[value][1]
            for sheet in book.iterfind(".//{*}sheet")
            for key, value in sheet.attrib.items()
            if key.endswith("}id") and value in links
        }
        settings = book.iterfind(".//{*}calcPr")
        self._never_calculated = any(s.get("fullCalcOnLoad") in ("1", "true") for s in settings)

    def _tree(self, part: str) -> ElementTree.Element:
        """Return the XML of one of the file's parts."""
        return ElementTree.fromstring(self._archive.read(self._names[part.lower()]))

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the target of each link from a part."""
        folder, name = posixpath.split(part)
        return {
            link.attrib["Id"]: (
                posixpath.basename(link.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._tree(posixpath.join(folder, "_rels", f"{name}.rels"))
        }

    def formats(self) -> dict[str, str]:
        """Return the formats that matter, by the index of the style that has them."""
        if self._styles is None:
            return {}
        styles = self._tree(self._styles)
        own = styles.iterfind(".//{*}numFmts/*")
        codes = _PERCENTAGES | {
            each.get("numFmtId", ""): each.get("formatCode", "") for each in own
        }
        codes = {key: code for key, code in codes.items() if template(code) or "%" in _tokens(code)}
        used = (each.get("numFmtId") for each in styles.iterfind(".//{*}cellXfs/*"))
        return {str(index): codes[key] for index, key in enumerate(used) if key in codes}

    def details(self, sheet: str, formats: dict[str, str]) -> SheetDetails:
        """Return a sheet's details, from one pass that holds none of its ordinary cells."""
        scan = _XlsxScan(formats, self._never_calculated)
        _parse(self._archive, self._names[self._sheets[sheet].lower()], scan)
        return scan.found


class _XlsxScan:
    """The handlers that gather `SheetDetails` as expat goes through an XLSX sheet."""

    def __init__(self, formats: dict[str, str], never_calculated: bool) -> None:
        self.found, self._formats, self._never_calculated = (
            SheetDetails(),
            formats,
            never_calculated,
        )
        self._row = self._column = -1
        self._is_hidden, self._open = False, ""
        self._cell: dict[str, str] = {}
        self._parts: dict[str, str] = {}

    def start(self, name: str, attributes: dict[str, str]) -> None:
        """Open an element: c is a cell, v its value, f its formula, and "is" its inline text."""
        name = name.rpartition(":")[2]
        if name == "c":
            self._cell, self._parts = attributes, {}
            self._column += 1
            if place := attributes.get("r"):
                letters = place.rstrip("0123456789")
                self._row, self._column = int(place[len(letters) :]) - 1, _position(letters)
        elif name in ("v", "f", "is"):
            self._open, self._parts[name] = name, ""
        elif name == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
            self._is_hidden = attributes.get("hidden") in ("1", "true")

    def text(self, text: str) -> None:
        if self._open in ("v", "f"):
            self._parts[self._open] = (self._parts[self._open] + text)[:200]

    def end(self, name: str) -> None:
        self._open = ""
        if self._parts and name.rpartition(":")[2] == "c":
            self._record(self._cell.get("t", "n"), self._parts.get("v", "").strip())

    def _record(self, kind: str, value: str) -> None:
        """Add the cell that has just ended. Its `kind` is "n" for a number and "e" for an error."""
        found, row, column = self.found, self._row, self._column
        found.cells += 1
        found.height, found.width = max(found.height, row + 1), max(found.width, column + 1)
        if self._is_hidden:
            found.hidden_rows.append(row)
            self._is_hidden = False
        # Programs that cannot calculate save nothing, or 0, as a formula's result.
        is_unknown = not value or (self._never_calculated and value == "0")
        if kind == "e":
            found.texts.setdefault(row, {})[column] = value or "#N/A"
        elif "f" in self._parts and is_unknown and kind not in ("str", "inlineStr"):
            found.texts.setdefault(row, {})[column] = "=" + self._parts["f"]
        elif kind == "n" and value and (code := self._formats.get(self._cell.get("s", "0"))):
            found.formats.setdefault(row, {})[column] = code


def ods_details(archive: zipfile.ZipFile) -> dict[str, SheetDetails]:
    """Return the details of each sheet, by its name."""
    scan = _OdsScan()
    _parse(archive, "content.xml", scan)
    return scan.sheets


def _shown(cell: dict[str, str], text: str) -> str | None:
    """Return the text that stands for a cell, if its value alone would mislead."""
    kind = cell.get("office:value-type")
    if cell.get("calcext:value-type") == "error":
        return text or "#N/A"
    if kind is None and "table:formula" in cell:
        return text or "=" + cell["table:formula"].partition("=")[2]
    if kind == "float" and _CODE.fullmatch(text):
        return text
    if kind == "float" and (found := _AMOUNT.fullmatch(text)) and has_unit(found[1] + found[2]):
        return text
    return None


class _OdsScan:
    """The handlers that gather each sheet's `SheetDetails` as expat goes through an ODS file."""

    def __init__(self) -> None:
        self.sheets: dict[str, SheetDetails] = {}
        self._found, self._cell, self._text = SheetDetails(), dict[str, str](), ""
        self._row = self._rows = self._column = self._texts = 0
        self._is_hidden = self._is_comment = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if name in _CELLS:
            self._cell, self._text = attributes, ""
        elif name == "table:table-row":
            self._row, self._column = self._row + self._rows, 0
            self._rows = int(attributes.get("table:number-rows-repeated", 1))
            self._is_hidden = attributes.get("table:visibility", "visible") != "visible"
        elif name == "table:table":
            self._found = self.sheets[attributes.get("table:name", "")] = SheetDetails()
            self._row = self._rows = 0
        self._is_comment |= name == "office:annotation"

    def text(self, text: str) -> None:
        if not self._is_comment:
            self._text = (self._text + text).lstrip()[:200]

    def end(self, name: str) -> None:
        self._is_comment &= name != "office:annotation"
        if name in _CELLS:
            first = self._column
            self._column += int(self._cell.get("table:number-columns-repeated", 1))
            if "office:value-type" in self._cell or "table:formula" in self._cell:
                self._record(range(self._row, self._row + self._rows), range(first, self._column))

    def _record(self, rows: range, columns: range) -> None:
        """Add the cell that has just ended, which is repeated over `rows` and `columns`."""
        found = self._found
        found.cells += 1
        found.height, found.width = rows.stop, max(found.width, columns.stop)
        if self._is_hidden:
            found.hidden_rows += rows[: 2**20]
            self._is_hidden = False
        text = _shown(self._cell, self._text.strip())
        is_percentage = self._cell.get("office:value-type") == "percentage"
        if text or is_percentage:
            self._texts += (rows.stop - rows.start) * (columns.stop - columns.start)
            if self._texts > _MOST_TEXTS:
                raise LimitError("it has too many formatted cells. Save the sheet as CSV.")
            for row in rows:
                kept = (found.texts if text else found.formats).setdefault(row, {})
                kept.update(dict.fromkeys(columns, text or "0%"))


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


def _check_area(name: str, details: SheetDetails) -> None:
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
    """A sheet's cells, with the details that were found, and the notices that go with them.

    `is_whole` is False if the details could not be read. `merged` lists the merged cells.
    """

    def __init__(
        self, cells: CalamineSheet, details: SheetDetails, is_whole: bool, merged: Sequence[Block]
    ) -> None:
        self.name, self._cells, self.details = cells.name, cells, details
        self._merged = merged
        self.notices = {} if is_whole else {"unseen": _UNSEEN}  # One of each kind.
        if hidden := details.hidden_rows:
            self.notices["hidden"] = (
                f"hidden rows are read too: {len(hidden):,}, from row {hidden[0] + 1} on. "
                "Delete any that should not count."
            )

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
                elif "percent" not in self.notices:
                    example = f"{100 * value:g}% in row {index + 1} is {value}"
                    self.notices["percent"] = f"a percentage is read as a fraction: {example}."

    def rows(self) -> Iterator[Row]:
        """Yield the filled rows. A cell that is merged downward holds for each of its rows."""
        merged: dict[int, dict[int, int]] = {}
        for (first, column), (last, _) in self._merged:
            merged.setdefault(first, {})[column] = last
        # By column: a merged cell's last row and value.
        running: dict[int, tuple[int, object]] = {}
        for index, values in enumerate(self._values()):
            self._apply_details(index, values)
            if all(map(is_blank, values)):
                continue
            running = {column: block for column, block in running.items() if block[0] >= index}
            for column, (_, value) in running.items():
                values += [None] * (column + 1 - len(values))
                values[column] = values[column] if value is None else value
                if "merged" not in self.notices and is_number(value):
                    self.notices["merged"] = f"{_MERGED}, as in row {index + 1}."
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

        self._package: _XlsxPackage | None = None
        self._formats: dict[str, str] | None = None
        self._ods: dict[str, SheetDetails] = {}
        self._is_ods = False
        if archive := _archive(file, schema):
            self._is_ods = "content.xml" in archive.namelist()
            with _if_readable():
                if self._is_ods:
                    self._ods, self._formats = ods_details(archive), {}
                else:
                    self._package = _XlsxPackage(archive)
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
        _check_area(name, details := found or SheetDetails())
        with _refusing_damage():
            # calamine refuses to look for merged cells in ODS.
            cells = self._book.get_sheet_by_name(name, load_merged_cells=not self._is_ods)
            merged = None if self._is_ods else cells.merged_cell_ranges
        is_whole = found is not None and self._formats is not None
        return _Worksheet(cells, details, is_whole, merged or ())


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
        best.notices["sheets"] = f"only the sheet {shown(best.name)} is read."
    return best


def workbook_rows(
    file: IO[bytes], name: str | None, schema: Schema, notify: Notify
) -> Iterator[Row]:
    """Yield the filled rows of the named sheet, or else of the only one that fits the schema."""
    sheet = _chosen(_Workbook(file, schema), name, schema)
    if sheet.details.height > schema.max_rows + 1:
        raise schema.too_long()
    yield from sheet.rows()
    for kind, notice in sheet.notices.items():
        # Records may share a field's value, but an observation that is repeated weighs more.
        if kind != "merged" or not schema.field_of:
            notify(notice)

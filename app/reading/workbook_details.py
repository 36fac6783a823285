"""What python-calamine does not report of a sheet: its size, errors, formulas and formats.

calamine gives an error, or a formula with no saved result, as a blank, which would then stand for
a default. It also holds a sheet as one rectangle, so the size must be known before it reads.
"""

from __future__ import annotations

import functools
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from qrgap.ctmc.inputs.errors import LimitError

_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|general|e[-+]|.', re.IGNORECASE | re.DOTALL)
_CURRENCY = re.compile(
    r"[A-Z]{1,2}\$|USD|EUR|GBP|CAD|AUD|NZD|CHF|JPY|CNY|INR|SEK|NOK|DKK|PLN|BRL|ZAR|kr|zł|Kč|Ft|Fr"
    r"|TRY|IDR|MYR|BGN|RON|HUF|CZK|UAH|RUB|MXN|SGD|HKD|KRW|THB|PHP|PKR|NGN|KES|EGP|AED|SAR|ILS"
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
class Details:
    """One sheet's details. Rows and columns count from 0."""

    # The text of each error and of each formula that has no result, by row and column.
    texts: dict[int, dict[int, str]] = field(default_factory=dict)
    # The format of each number that is shown with a unit, as a code or as a percentage.
    formats: dict[int, dict[int, str]] = field(default_factory=dict)
    hidden_rows: list[int] = field(default_factory=list)
    height: int = 0
    width: int = 0
    cells: int = 0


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


class Package:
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

    def details(self, sheet: str, formats: dict[str, str]) -> Details:
        """Return a sheet's details, from one pass that holds none of its ordinary cells."""
        scan = _XlsxScan(formats, self._never_calculated)
        _parse(self._archive, self._names[self._sheets[sheet].lower()], scan)
        return scan.found


class _XlsxScan:
    """The handlers that gather `Details` as expat goes through an XLSX sheet."""

    def __init__(self, formats: dict[str, str], never_calculated: bool) -> None:
        self.found, self._formats, self._never_calculated = Details(), formats, never_calculated
        self._row = self._column = -1
        self._is_hidden, self._open = False, ""
        self._cell: dict[str, str] = {}
        self._parts: dict[str, str] = {}

    def start(self, name: str, attributes: dict[str, str]) -> None:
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


def ods_details(archive: zipfile.ZipFile) -> dict[str, Details]:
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
    """The handlers that gather each sheet's `Details` as expat goes through an ODS file."""

    def __init__(self) -> None:
        self.sheets: dict[str, Details] = {}
        self._found, self._cell, self._text = Details(), dict[str, str](), ""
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
            self._found = self.sheets[attributes.get("table:name", "")] = Details()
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

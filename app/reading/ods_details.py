"""What python-calamine does not report of an ODS workbook: sizes, errors, formulas and formats."""

from __future__ import annotations

import re
import zipfile
from xml.parsers import expat

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.reading.number_formats import has_unit
from qrgap.reading.xlsx_details import Details

_CELLS = ("table:table-cell", "table:covered-table-cell")
_CODE = re.compile(r"0\d+|\d+(-\d+)+")
_AMOUNT = re.compile(r"(\D*)\d[\d.,\s]*(?:E[-+]?\d+)?(\D*)")
# A few bytes can repeat a cell a billion times.
_MOST_TEXTS = 5_000_000


def ods_details(archive: zipfile.ZipFile) -> dict[str, Details]:
    """Return the details of each sheet, by its name."""
    scan, parser = _Scan(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = scan.start, scan.end
    parser.CharacterDataHandler = scan.text
    with archive.open("content.xml") as part:
        parser.ParseFile(part)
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


class _Scan:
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

"""What python-calamine does not report of an XLSX sheet: its size, errors, formulas and formats.

calamine gives an error, or a formula with no saved result, as a blank, which would then stand for
a default. It also holds a sheet as one rectangle, so the size must be known before it reads.
"""

from __future__ import annotations

import functools
import posixpath
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from qrgap.reading.number_formats import is_percentage, template

_PERCENTAGES = {"9": "0%", "10": "0.00%"}  # The built-in formats that matter here.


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
    rows_with_numbers: int = 0


def _local(name: str) -> str:
    """Return a name without its namespace, which differs between strict and usual workbooks."""
    return name.rpartition("}")[2].rpartition(":")[2]


def _elements(parent: ElementTree.Element, name: str) -> list[ElementTree.Element]:
    return [element for element in parent.iter() if _local(element.tag) == name]


@functools.lru_cache(2**14)
def _position(letters: str) -> int:
    if not (letters.isascii() and letters.isalpha() and len(letters) < 8):
        raise ValueError(f"{letters!r} is no column")
    return functools.reduce(lambda n, letter: 26 * n + ord(letter) - 64, letters.upper(), 0) - 1


class Package:
    """The parts of an XLSX file, found through its own links."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._names = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        main = dict(self._links("").values())["officeDocument"]
        book, links = self._tree(main), self._links(main)
        self._styles = dict(links.values()).get("styles")
        self._sheets = {
            sheet.attrib["name"]: links[value][1]
            for sheet in _elements(book, "sheet")
            for key, value in sheet.attrib.items()
            if _local(key) == "id" and value in links
        }
        settings = _elements(book, "calcPr")
        self._never_calculated = any(s.get("fullCalcOnLoad") in ("1", "true") for s in settings)

    def _tree(self, part: str) -> ElementTree.Element:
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
        own = [each for group in _elements(styles, "numFmts") for each in group]
        codes = _PERCENTAGES | {
            each.get("numFmtId", ""): each.get("formatCode", "") for each in own
        }
        codes = {key: code for key, code in codes.items() if template(code) or is_percentage(code)}
        used = (each.get("numFmtId") for group in _elements(styles, "cellXfs") for each in group)
        return {str(index): codes[key] for index, key in enumerate(used) if key in codes}

    def details(self, sheet: str, formats: dict[str, str]) -> Details:
        """Return a sheet's details, from one pass that holds none of its ordinary cells."""
        scan, parser = _Scan(formats, self._never_calculated), expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = scan.start, scan.end
        parser.CharacterDataHandler = scan.text
        with self._archive.open(self._names[self._sheets[sheet].lower()]) as part:
            parser.ParseFile(part)
        return scan.found


class _Scan:
    def __init__(self, formats: dict[str, str], never_calculated: bool) -> None:
        self.found, self._formats, self._never_calculated = Details(), formats, never_calculated
        self._row = self._column = self._last_counted = -1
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
        elif kind == "n" and value:
            found.rows_with_numbers += row != self._last_counted
            self._last_counted = row
            if code := self._formats.get(self._cell.get("s", "0")):
                found.formats.setdefault(row, {})[column] = code

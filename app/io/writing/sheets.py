"""Writing a workbook with one sheet, as a stream.

openpyxl would round numbers to 16 digits, which can move a bound inward, and would stamp each file
with the time, so that no two runs gave the same bytes.
"""

from __future__ import annotations

import datetime
import io
import itertools
import math
import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.sax.saxutils import escape

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import LimitError

_LONGEST_TEXT = 32767
_MOST_CELLS_WITHOUT_ZIP64 = 10**7
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_LINKS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_KIND = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_XML = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
# What XML cannot hold, and text that already looks like the escape for it.
_UNSAFE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
# The built-in number format and the font of each style.
_STYLES = ((0, 0), (49, 1), (49, 0), (14, 0), (22, 0))
_HEADING, _TEXT, _DATE, _DATE_TIME = 1, 2, 3, 4  # Indices into `_STYLES`.


def _links(*targets: tuple[str, str]) -> str:
    """Return the XML that links to each (kind, part) of the workbook."""
    links = "".join(
        f'<Relationship Id="rId{number}" Type="{_LINKS}/{kind}" Target="{target}"/>'
        for number, (kind, target) in enumerate(targets, 1)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{links}</Relationships>'


# The files of the archive other than the sheet, by name.
_PARTS = {
    "[Content_Types].xml": (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types"><Default Extension="rels" '
        'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        '<Default Extension="xml" ContentType="application/xml"/>'
        f'<Override PartName="/xl/workbook.xml" ContentType="{_KIND}.sheet.main+xml"/>'
        f'<Override PartName="/xl/worksheets/sheet1.xml" ContentType="{_KIND}.worksheet+xml"/>'
        f'<Override PartName="/xl/styles.xml" ContentType="{_KIND}.styles+xml"/></Types>'
    ),
    "_rels/.rels": _links(("officeDocument", "xl/workbook.xml")),
    "xl/_rels/workbook.xml.rels": _links(
        ("worksheet", "worksheets/sheet1.xml"), ("styles", "styles.xml")
    ),
    "xl/workbook.xml": (
        f'<workbook {_MAIN} xmlns:r="{_LINKS}"><bookViews><workbookView/></bookViews>'
        '<sheets><sheet name="{tab}" sheetId="1" r:id="rId1"/></sheets></workbook>'
    ),
    "xl/styles.xml": (
        f'<styleSheet {_MAIN}><fonts><font><sz val="11"/><name val="Calibri"/></font>'
        '<font><b/><sz val="11"/><name val="Calibri"/></font></fonts>'
        '<fills><fill><patternFill patternType="none"/></fill>'
        '<fill><patternFill patternType="gray125"/></fill></fills><borders><border/></borders>'
        '<cellStyleXfs><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
        "<cellXfs>"
        + "".join(
            f'<xf numFmtId="{kind}" fontId="{font}" fillId="0" borderId="0" xfId="0" '
            'applyNumberFormat="1" applyFont="1"/>'
            for kind, font in _STYLES
        )
        + '</cellXfs><cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>'
        "</styleSheet>"
    ),
}


def column_letters(position: int) -> str:
    """Return a spreadsheet's name for a column: "A" for 0, and "AA" for 26."""
    before, last = divmod(position, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


def _cell(place: str, value: object, text_style: int) -> str:
    """Return the XML of the cell at `place`, such as "B7". A blank one has none."""
    if value is None or value == "":
        return ""
    if isinstance(value, bool):
        return f'<c r="{place}" t="b"><v>{value:d}</v></c>'
    is_float = isinstance(value, float) and math.isfinite(value)
    if is_float or (isinstance(value, int) and abs(value) <= 2**53):
        return f'<c r="{place}"><v>{value}</v></c>'
    if isinstance(value, datetime.datetime) and value.tzinfo is None and value.year > 1900:
        days = (value - datetime.datetime(1899, 12, 30)) / datetime.timedelta(days=1)
        return f'<c r="{place}" s="{_DATE_TIME if days % 1 else _DATE}"><v>{days}</v></c>'
    if len(text := str(value)) > _LONGEST_TEXT:
        raise LimitError(
            f"{shown(text)} is longer than the {_LONGEST_TEXT:,} characters that a workbook's "
            "cell holds. Write CSV instead."
        )
    text = escape(_UNSAFE.sub(lambda found: f"_x{ord(found[0]):04X}_", text), {"\r": "&#13;"})
    return (
        f'<c r="{place}" s="{text_style}" t="inlineStr">'
        f'<is><t xml:space="preserve">{text}</t></is></c>'
    )


def _entry(name: str) -> zipfile.ZipInfo:
    """Return the heading of a compressed part of the archive."""
    entry = zipfile.ZipInfo(name)  # Its date is always the same.
    entry.compress_type = zipfile.ZIP_DEFLATED
    return entry


def write_sheet(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], count: int, tab: str
) -> None:
    """Write `count` rows below a frozen header, on a sheet called `tab`. Text stays text."""
    letters = list(map(column_letters, range(len(header))))
    widths = "".join(
        f'<col min="{n}" max="{n}" width="{min(max(len(name) + 2, 12), 40)}" customWidth="1"/>'
        for n, name in enumerate(header, 1)
    )
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in _PARTS.items():
            archive.writestr(_entry(name), _XML + text.replace("{tab}", tab))
        # Not every spreadsheet reads ZIP64, so only a sheet that may pass 2 GB uses it.
        is_huge = count * len(header) > _MOST_CELLS_WITHOUT_ZIP64
        part = archive.open(_entry("xl/worksheets/sheet1.xml"), "w", force_zip64=is_huge)
        with io.TextIOWrapper(part, "utf-8", newline="") as sheet:
            sheet.write(
                f'{_XML}<worksheet {_MAIN}><dimension ref="A1:{letters[-1]}{count + 1}"/>'
                '<sheetViews><sheetView workbookViewId="0"><pane ySplit="1" topLeftCell="A2" '
                'activePane="bottomLeft" state="frozen"/></sheetView></sheetViews>'
                f"<cols>{widths}</cols><sheetData>"
            )
            for number, row in enumerate(itertools.chain([header], rows), 1):
                style = _HEADING if number == 1 else _TEXT
                cells = (_cell(f"{c}{number}", v, style) for c, v in zip(letters, row, strict=True))
                sheet.write(f'<row r="{number}">{"".join(cells)}</row>')
            sheet.write("</sheetData></worksheet>")

"""What a table's cells and rows look like, and which row is its header."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from unicodedata import normalize

from qrgap.ctmc.inputs.errors import LimitError

# A row's number in its file, and its cells. A blank cell is None or "".
Row = tuple[int, Sequence[object]]
Notify = Callable[[str], None]  # Takes a notice for the user.

HEADER_WITHIN = 100  # The header is sought among this many rows.

_DIGITS = r"[-+−(<>~≈'$€£\s]*[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[%$€£)\s]*"
_MONEY = r"(?:USD|EUR|GBP|CAD|AUD|CHF)"
_NUMBER = re.compile(rf"{_MONEY}?{_DIGITS}{_MONEY}?")
_AMOUNT = re.compile(rf"(?>{_DIGITS})(?:[^\W\d]+\.?|[-–+]\s*\d*)?")  # "12 days" and "3-5" too.
_WORD = r"[^\W\d_]+\.?"
_QUANTITY = re.compile(
    rf"[<>~≈]? ?(?!0\d)\d[\d.,]*+(?: ?(?:[-–x×]|to) ?\d[\d.,]*+)? ?{_WORD}"
    rf"(?:(?: ?/ ?| per | of | an? )\w+)?"
)
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,9}\1(\d\d|\d{4})\b|\d{1,2} [^\W\d]{3,}\.? \d{4}")
_RUNNING = (
    r"(still )?(on-?going|running|open|active|current|pending|unresolved|in progress)( shortage)?"
    r"|(currently )?in shortage|actual shortage|en cours|laufend|en curso"
)
_IS_RUNNING = re.compile(_RUNNING, re.IGNORECASE)
# What may stand in place of a plain number, and so marks a row as no header.
_NO_VALUE = re.compile(
    r"[-+]?(nan|inf|infinity|∞)|n/?a|null|none|unknown|tbd|\?|-|#[A-Z/0]+[!?]|#N/A|=.*"
    rf"|{_RUNNING}"
    r"|.*\d[.,]\d+|(about|approx|ca|circa|over|under)\W*\d+|\d+ (to|or) \d.*",
    re.IGNORECASE,
)
_LONGEST = 300  # Longer text fits no pattern.


@dataclass(frozen=True)
class Schema:
    """What a command expects of a table.

    Attributes
    ----------
    item : str
        What a row holds, such as "model", for messages.
    field_of : callable, optional
        Returns the field that a header cell names, or None. The header is the row that names most
        fields. Without this, it is the row of words above the values, and there may be none.
    header_remedy, sheet_remedy : str
        What to do if no row names a field, and if several sheets could be meant.
    max_rows, max_bytes, max_unpacked : int
        The limits on the rows, on the file's size and on a workbook's size once unpacked.
    """

    item: str
    field_of: Callable[[object], str | None] | None = None
    header_remedy: str = "Name the columns in the first row."
    sheet_remedy: str = "Choose one with --sheet."
    max_rows: int = 1_000_000
    max_bytes: int = 2**30
    max_unpacked: int = 2**31

    def fields(self, cells: Sequence[object]) -> dict[int, str]:
        """Return the fields that a row names, by their positions."""
        named = map(self.field_of, cells[:10_000]) if self.field_of else ()
        return {position: field for position, field in enumerate(named) if field}

    def too_long(self) -> LimitError:
        """Return the refusal of a table with too many rows."""
        most = f"{self.max_rows:,} rows"
        return LimitError(f"it has more than {most}, and the limit is {most}. Split the table.")


def cell_at(cells: Sequence[object], position: int) -> object:
    """Return a row's cell, or None if the row ends before that position."""
    return cells[position] if position < len(cells) else None


def is_blank(cell: object) -> bool:
    """Return whether a cell shows nothing."""
    return cell is None or (isinstance(cell, str) and not cell.strip().strip("\u200b\ufeff"))


def filled(cells: Iterable[object]) -> list[object]:
    """Return the cells that are not blank."""
    return [cell for cell in cells if not is_blank(cell)]


def matches(pattern: re.Pattern[str], cell: object) -> bool:
    """Return whether a cell is short text that fits a pattern, once its spacing is tidied."""
    if not isinstance(cell, str) or len(cell) > _LONGEST:
        return False
    return pattern.fullmatch(normalize("NFKC", cell).replace("\u200b", "").strip()) is not None


def is_date(cell: object) -> bool:
    """Return whether a cell is a date or a time, or text that starts with a date."""
    if isinstance(cell, str):
        return _DATE.match(cell.strip()) is not None
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)


def is_number(cell: object) -> bool:
    """Return whether a cell is a number, however written. "5-FU" and the code "0071" are not."""
    if isinstance(cell, str):
        return matches(_NUMBER, cell) and not is_date(cell) and not re.match(r"\s*0\d", cell)
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def is_quantity(cell: object) -> bool:
    """Return whether a cell is a number, perhaps with a unit, as "12 packs" is."""
    return is_number(cell) or matches(_QUANTITY, cell)


def is_running(cell: object) -> bool:
    """Return whether a cell says that a period has not ended, as "Ongoing" does."""
    return matches(_IS_RUNNING, cell)


def is_remark(cells: Sequence[object], width: int = 0) -> bool:
    """Return whether a row is a comment, in a table of `width` columns. "#10 blade" is a name."""
    if not isinstance(first := cells[0], str) or not (text := first.strip()).startswith("#"):
        return False
    rest = [str(cell) for cell in filled(cells[1:])]
    is_full = len(cells) == width > 1
    if not re.match(r"#+(\s|$)|##|#[-=]{2}", text):
        return len(cells) == 1 and re.match(r"#[^\W\d]{2,}(\s|:|$)", text) is not None
    if not rest:
        return not (is_full and re.match(r"#\s*\d", text))
    if all(cell.startswith(" ") for cell in rest):  # The commas of a sentence.
        return True
    return text != "#" and not is_full and not any(matches(_AMOUNT, cell) for cell in rest)


def is_ruled(cells: Sequence[object]) -> bool:
    """Return whether a row is only a line, or the fence around a pasted table."""
    first = next((cell for cell in cells if not is_blank(cell)), "")
    if not isinstance(first, str) or first.lstrip()[:1] not in "-=:`":
        return False
    return all(re.fullmatch(r":?[-=]{3,}:?|```\w*", str(cell).strip()) for cell in filled(cells))


def has_values(cells: Sequence[object]) -> bool:
    """Return whether a row holds a number, an amount or a date, and is no comment."""
    found = any(is_number(c) or is_date(c) or matches(_AMOUNT, c) for c in cells)
    return found and not is_remark(cells)


def named_header(rows: Iterable[Row], schema: Schema) -> tuple[int, int]:
    """Return how many fields the likeliest header names, and its position among the first rows."""
    best, has_number = (0, 0), False
    for position, (_, cells) in enumerate(itertools.islice(rows, HEADER_WITHIN)):
        count = len(set(schema.fields(cells).values()))
        # A title such as "Holding cost,2" loses a tie.
        if count > best[0] or (count == best[0] and has_number and not has_values(cells)):
            best, has_number = (count, position), any(is_number(c) or is_date(c) for c in cells)
    return best


def shaped_header(rows: Sequence[Row]) -> tuple[int | None, int]:
    """Return the position of the row of words that heads the values, if any, and of the next row.

    Titles have fewer cells than the header, or an empty row below them.
    """
    widths = [len(filled(cells)) for _, cells in rows]
    values = [i for i, (_, cells) in enumerate(rows) if has_values(cells)]
    if not values:
        return None, 0
    words = [
        i
        for i, (_, cells) in enumerate(rows[: values[-1]])
        if i not in values and not is_remark(cells) and not is_ruled(cells)
    ]
    first = values[0]
    # A title may hold a date or a number, as "Exported,2024-01-05" does.
    for i in words:
        if i < first or i + 1 not in values:
            continue
        # Below an empty row, the header need only be as wide as such titles.
        is_set_off = rows[i - 1][0] + 1 < rows[i][0] and widths[i] > 1
        as_wide = (j for j in range(i) if widths[j] >= widths[i])
        if all(is_set_off and j in values and widths[j] == widths[i] for j in as_wide):
            first = i + 1
            break
    while first - 1 in words and any(matches(_NO_VALUE, c) for c in rows[first - 1][1]):
        first -= 1
    if not (above := [i for i in words if i < first]):
        return None, 0
    widest = max(widths[i] for i in above)
    is_one_column = all(widths[i] == 1 for i in values if i >= first)
    if is_one_column and widths[above[-1]] == 1:
        return above[-1], above[-1] + 1
    if widest == 1 and not is_blank(rows[above[-1]][1][0]):
        return None, above[-1] + 1
    # Of equally wide rows, the lower may be a record whose value is a word.
    header = max(i for i in above if widths[i] == widest)
    while header - 1 in above and widths[header - 1] == widest > 1:
        if rows[header - 1][0] + 1 < rows[header][0]:
            break
        header -= 1
    return header, header + 1

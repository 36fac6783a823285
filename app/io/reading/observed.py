"""Observed up, down or lead times: one column of a table.

Up and down times are how long the primary supplier stays available and unavailable. The *side* says
which times are wanted: "up", "down", "primary lead" or "secondary lead". A column is known by its
position, and is chosen by the words of its header.
"""

from __future__ import annotations

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass

from qrgap.ctmc.inputs.checks import amount, located, shown
from qrgap.ctmc.inputs.errors import InputError, warn
from qrgap.io.reading.dates import Cell
from qrgap.io.reading.rows import Notify, Schema, cell_at, filled, is_blank, is_date, is_running
from qrgap.io.reading.selection import folded
from qrgap.io.reading.tabular import RowNotices, Table, load_table
from qrgap.io.reading.text import FilePath
from qrgap.io.reading.totals import is_summary, point_out_totals
from qrgap.io.reading.values import canonical_key, cell_number, header_words

MAX_BYTES = 16 * 2**20

# These speak of an outage, but need a word of time beside them.
_VAGUE = {"short", "recovery", "repair", "resolution"}
_SIDES = {
    "up": {"up", "uptime", "uptimes", "between", "available"},
    "down": {"down", "downtime", "downtimes", "outage", "shortage", "disruption", "unavailable"}
    | {"stockout", "backorder", "interruption"}
    | _VAGUE,
}
_DURATIONS = {"duration", "durations", "durée", "dauer", "duración", "durata"}
_LENGTHS = _DURATIONS | {"length", "lengths"}
_UNITS = {"time", "times", "hours", "days", "weeks", "months", "years", "hrs", "yrs", "d", "yr"}
_UNITS |= {"jours", "tage", "días", "giorni"}
_FILLERS = {"of", "in", "the", "observed", "actual", "total", "supplier", "supply", "calendar"}
_FILLERS |= {"to", "on", "until", "elapsed"}
_PLURALS = {"outages", "shortages", "disruptions", "stockouts", "backorders"}
_KNOWN = _SIDES["up"] | _SIDES["down"] | _LENGTHS | _UNITS | _FILLERS | _PLURALS
# Words in the header of a column whose numbers are no times.
_LABELS = {"id", "no", "nr", "number", "code", "din", "ndc", "index", "row", "date", "count"}
_LABELS |= {"year", "month", "percent", "pct", "rate", "quantity", "qty", "cost", "price"}
# Made of known words, and yet a stock's cover, a count or a share.
_NO_TIMES = re.compile(
    r"(days|weeks|months)_(of_)?supply|supply_(days|weeks|months)|^times_(up|down|un|av|in)|%"
)
_UNIT = re.compile(r"(h(ou)?r|day|w(ee)?k|mo(nth)?|y(ea)?r)s?|[hdwy]")
_BLANK = (
    "left out, since the time is blank. If those periods are still running, this understates the "
    "mean, since long ones are the likeliest to be."
)
_NAME_ONE = "Name one after a colon, as in FILE:days."


@dataclass(frozen=True)
class Observed:
    """Times, and where they were read. `column` is None for a bare list."""

    times: list[float]
    file: str
    column: str | None


def load_durations(
    path: FilePath,
    side: str,
    column: str | None = None,
    notify: Notify = warn,
    mark: str | None = None,
) -> Observed:
    """Read the "up", "down", "primary lead" or "secondary lead" times in a file.

    Notices are warnings, unless `notify` takes them. Without a decimal `mark`, the numbers show it.
    """
    schema = Schema(
        "duration",
        sheet_remedy="Save the one that you want as CSV.",
        max_rows=MAX_BYTES // 2,
        max_bytes=MAX_BYTES,
        max_unpacked=MAX_BYTES,
    )
    notices: list[str] = []  # Held back, so that an error is printed without them.
    table = load_table(path, schema, notices.append)
    say = table.notifier(notices.append)
    with located(table.place):
        numeric = table.numeric_columns(range(table.width))
        if not table.header and table.count == 1 and column is None and numeric:
            ((number, row),) = table  # A list on one line.
            cells, used, name = [(number, cell) for cell in filled(row)], numeric, None
        else:
            used = [_column(table, numeric, side) if column is None else table.position(column)]
            cells = list(_cells(table, used[0]))
            _check_one_kind(table, used[0])
            name = table.name(used[0]) if table.header or table.width > 1 else None
        marks, times, blanks = table.marks(used), [], RowNotices()
        for number, cell in cells:
            if is_blank(cell):
                blanks.add(number, _BLANK)
            else:
                place = f"row {number}"
                time = cell_number(place, cell, mark or marks.decimal, marks.point_is_decimal)
                times.append(amount(place, time))
        if not times:
            raise InputError(f"the column {shown(name)} is empty. Name another one.")
    if mark is None:
        for notice in marks.notices("use --decimal"):
            say(notice)
    blanks.send(say)
    point_out_totals(table, used, say, blanks.rows)
    _point_out_odd_times(table, used[0], blanks.rows, say)
    if name and not table.header:
        say(f"it has no header, so row {cells[0][0]} counts, and {shown(name)} is read.")
    if unused := [i for i in numeric if i not in used]:
        say(f"{shown(name)} is read. These numbers are not used: {table.names(unused)}.")
    for notice in notices:
        notify(notice)
    return Observed(times, table.place, name)


def _column(table: Table, numeric: list[int], side: str) -> int:
    """Return the column of one `side`'s times. A header that speaks of lead times comes first.

    `numeric` lists the columns that hold any number.
    """
    headers = {i: canonical_key(table.name(i)[:300]) for i in range(table.width)}
    about = [i for i in headers if re.search(r"(^|_)(lead|primary|secondary)", headers[i])]
    if not (about and side.endswith("lead")):
        return _column_by_header(table, numeric, side)
    own = rf"(?<![a-z])(lead_?times?|lead|{side.split()[0]})(?![a-z])"
    plain = [i for i in about if _is_about_times(re.sub(own, "time", headers[i]))]
    if len(plain) == 1 and "lead" in headers[plain[0]]:
        return plain[0]
    raise table.unclear_column(f"the {side} times", headers, _NAME_ONE)


def _cells(table: Table, position: int) -> Iterator[Cell]:
    """Yield a column's cells with their rows' numbers, and refuse a row of totals."""
    previous = None
    for number, cells in table.checked_rows([position]):
        if table.width == 1 and previous:  # An empty line is then a blank cell.
            yield from ((n, None) for n in range(previous + 1, number) if n not in table.left_out)
        previous = number
        if is_summary(label := filled(cells)[0]):
            raise InputError(f"row {number} is {shown(label)}, and not an observation. Remove it.")
        yield number, cell_at(cells, position)


def _is_about_times(header: str) -> bool:
    """Return whether a header could give the times' unit, as "Duration unit" could."""
    return header_words(header) <= _KNOWN | {"unit", "units", "uom", "measure"}


def _side(words: set[str]) -> str | None:
    """Return the side that a header speaks of. The time between or until outages is up time."""
    if words & {"to", "until"} and words & {"outage", "shortage", "disruption", "stockout"}:
        return "up"
    named = (side for side, own in _SIDES.items() if words & own)
    return next(named, "down" if words & _PLURALS else None)


def _column_by_header(table: Table, numeric: list[int], side: str) -> int:
    """Return the column whose header says that it holds these times, or else the only column."""
    words = {i: table.words(i) for i in range(table.width)}
    possible = [i for i in words if _side(words[i]) in (None, side)]
    possible = [i for i in possible if not _NO_TIMES.search(canonical_key(table.name(i)[:300]))]
    # Every word must be known: "Follow up" and "Shortage ID" are no times.
    plain = [i for i in possible if words[i] and words[i] <= _KNOWN]
    timed = _LENGTHS | _UNITS | {"up", "down", "uptime", "downtime", "uptimes", "downtimes"}
    own = [i for i in plain if _side(words[i]) and words[i] & timed]
    lengths = [i for i in plain if words[i] & _LENGTHS]
    # A column of dates or words with such a header is refused, and never passed over.
    if len(named := own or lengths) == 1:
        return named[0]
    used = [i for i in words if any(i < len(c) and not is_blank(c[i]) for _, c in table)]
    has_dates = bool(table.numeric_columns(used, is_date))
    if not named and len(only := numeric or used) == 1 and (i := only[0]) in possible:
        is_timed = i in plain and words[i] - _PLURALS - _FILLERS - _VAGUE
        is_alone = (len(used) == 1 or words[i] & _DURATIONS) and not words[i] & _LABELS
        if table.header and (is_timed or is_alone):
            return i
        if not table.header and numeric and not has_dates:
            return i
    if not numeric and not table.header:
        raise InputError("it holds no number. Write one duration on each line.")
    remedy = _NAME_ONE
    if has_dates:
        remedy += " Dates are not subtracted: give the lengths a column of their own."
    raise table.unclear_column(f"the {side} times", used, remedy)


def _check_one_kind(table: Table, position: int) -> None:
    """Refuse times that another column shows to be in several units, or both up and down."""
    for i in (i for i in range(table.width) if i != position):
        texts = {folded(cell_at(cells, i)).replace("(s)", "") for _, cells in table}
        name = table.name(i)
        if {"up", "down"} <= texts:
            raise InputError(
                f"the column {shown(name)} marks some rows up and others down. "
                "Give the up times and the down times a column each."
            )
        found = [_UNIT.fullmatch(text) for text in texts - {""}]
        units = {unit[0][0] for unit in found if unit}
        if len(units) > 1 and all(found) and (i == position + 1 or _is_about_times(name)):
            raise InputError(
                f"the column {shown(name)} gives several units of time. "
                "Convert every time to the unit of the model's rates."
            )


def _point_out_odd_times(
    table: Table, position: int, blank: Container[int], notify: Notify
) -> None:
    """Name the rows that are marked as still running, or whose time looks like a code.

    The times are in the column at `position`. The rows whose numbers are in `blank` are skipped.
    """
    notices = RowNotices()
    for number, cells in (row for row in table if row[0] not in blank):
        if running := next(filter(is_running, cells), None):
            verdict = "counted. If those periods have not ended, this understates the mean."
            notices.add(number, verdict, running)
        if isinstance(cell := cell_at(cells, position), str) and re.match(r"\s*0\d\d", cell):
            verdict = "counted. Check that it is a length, and no time of day or part of a number."
            notices.add(number, verdict, cell)
    notices.send(notify)

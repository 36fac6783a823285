"""A register of shortages: one in each row, with a start date and an end date.

A *side* is "start" or "end". `named` has, by side, the column that the user gave, or None. `by` is
the column that names each row's drug, and `where` has the conditions that a row must meet.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.dates import Calendar, could_be_date, on_clock, why_no_date, written
from qrgap.io.reading.rows import Notify, Schema, cell_at, filled, is_blank, is_running
from qrgap.io.reading.selection import Conditions, Selection, folded
from qrgap.io.reading.tabular import RowNotices, Source, Table, any_table, listed_rows
from qrgap.io.reading.totals import is_summary
from qrgap.io.reading.values import canonical_key, header_words

OUTCOMES = ("used", "merged", "outside the window", "set aside", "not selected")
USED, MERGED, OUTSIDE, SET_ASIDE, NOT_SELECTED = OUTCOMES

_WORDS = {
    "start": "start started starts starting startdate begin began begins beginning begindate onset "
    "from since début debut beginn anfang von startdatum inicio início inizio",
    "end": "end ended ends ending enddate stop stopped finish finished resolved resolution "
    "recovered recovery restored until till to fin ende bis enddatum fim fine",
}
_SIDES = {side: set(words.split()) for side, words in _WORDS.items()}
_FORECASTS = {"anticipated", "estimated", "expected", "projected", "planned", "forecast", "est"}
_FORECASTS |= {"prévu", "prévue", "estimée", "voraussichtlich", "voraussichtliches", "prevista"}
_FILLERS = {"date", "dt", "day", "time", "datetime", "timestamp", "of", "on", "at", "the", "actual"}
_FILLERS |= {"shortage", "outage", "disruption", "stockout", "backorder", "supply", "unavailable"}
_FILLERS |= {"impact", "interruption", "unavailability", "engpass", "lieferengpass", "tension"}
_FILLERS |= {"de", "la", "di", "pénurie", "rupture", "réelle", "datum", "fecha", "data"}
_NO_DATE = re.compile(r"n/?a|#n/a|nan|nat|null|none|nil|unknown|tb[acd]|\?+|[-–—]*|present")
_STATUS_WORDS = {"status", "state", "statut", "état", "estado", "stato"}
_NEVER_HAPPENED = re.compile(r"\b(avoided|averted|anticipated|cancell?ed|withdrawn)\b")
_FIRST_YEAR = 1901  # A spreadsheet shows a small number as a date in 1900.
_MOST_UNREADABLE = 1 / 3  # Of a column's dates.


class Shortage(NamedTuple):
    """A row's shortage. `end` is None while it lasts."""

    row: int
    start: datetime
    end: datetime | None


class RowOutcome(NamedTuple):
    """What became of a row: one of `OUTCOMES`, the kind of reason, and the row's own `detail`."""

    row: int
    drug: str
    outcome: str
    reason: str = ""
    detail: str = ""

    @property
    def why(self) -> str:
        return f"{self.reason} ({self.detail})" if self.detail else self.reason


@dataclass
class Register:
    """The shortages by drug, and the rows that hold none. Without `by` the one drug is "".

    `place` is the source's name. All times are on the clock of `zone`, the file's first offset from
    UTC, if it has one.
    """

    place: str
    by: str | None
    zone: tzinfo | None
    shortages: dict[str, list[Shortage]] = field(default_factory=dict)
    others: list[RowOutcome] = field(default_factory=list)


def _side(header: object) -> str | None:
    """Return "start" or "end" if a header has a word for that one alone."""
    words = header_words(header) if isinstance(header, str) and len(header) < 80 else set()
    sides = [side for side, own in _SIDES.items() if words & own]
    return sides[0] if len(sides) == 1 else None


def load_shortages(
    source: Source, named: dict[str, str | None], sheet: str | None, notify: Notify
) -> Table:
    """Return a register's table. `named` has the columns given for its "start" and its "end"."""
    given = {canonical_key(name): side for side, name in named.items() if name}

    def field_of(cell: object) -> str | None:
        if not isinstance(cell, str):
            return None
        return given.get(canonical_key(cell[:300].replace("\u200b", ""))) or _side(cell)

    remedy = "Each shortage needs a start date and an end date. Name their columns with"
    if names := [shown(name) for name in named.values() if name]:
        remedy = f"No row has {' or '.join(names)}. Add a header, or correct"
    remedy += " --start and --end. With no header, give both by number, as in --start 2 --end 3."
    is_by_number = all(re.fullmatch(r"(column_)?\d+", name or "") for name in named.values())
    schema = Schema("shortage", None if is_by_number else field_of, remedy, max_bytes=2**28)
    return any_table(source, schema, notify, sheet)


def _date_column(table: Table, side: str, dated: list[int], notify: Notify) -> int:
    """Return the one column whose header plainly gives the "start" or "end", and no forecast.

    `dated` lists the columns that hold any date.
    """
    about = [i for i in range(table.width) if _side(table.name(i)) == side]
    words = {i: header_words(re.sub(r"[(\[].*", "", table.name(i))) for i in about}
    actual = [i for i in about if not table.words(i) & _FORECASTS]
    rivals = [i for i in actual if i in dated or words[i] <= _SIDES[side] | _FILLERS]
    if len(rivals) == 1 and words[rivals[0]] <= _SIDES[side] | _FILLERS:
        if unused := [i for i in about if i in dated and i != rivals[0]]:
            notify(
                f"the {side} is read from {table.names(rivals)}, and not from "
                f"{table.names(unused)}. To change that, use --{side}."
            )
        return rivals[0]
    remedy = f"Name one with --{side}."
    if side == "end" and not about and len(dated) < 2:
        remedy += " Without the dates on which shortages ended, no rate can be estimated."
    raise table.unclear_column(f"the {side} date", range(table.width), remedy)


def _date_columns(table: Table, named: dict[str, str | None], notify: Notify) -> list[int]:
    """Return the columns of the start and the end: as `named`, or else by their headers."""
    dated = [] if all(named.values()) else table.numeric_columns(range(table.width), could_be_date)
    start, end = (
        table.position(name) if name else _date_column(table, side, dated, notify)
        for side, name in named.items()
    )
    if start == end:
        raise InputError(f"{shown(table.name(end))} is both the start and the end. Name two.")
    return [start, end]


def _has_no_date(cell: object) -> bool:
    """Return whether a cell is blank, or says that there is no date, as "Ongoing" and "TBC" do."""
    return is_running(cell) or _NO_DATE.fullmatch(folded(cell)) is not None


def _check_readable(table: Table, position: int, calendar: Calendar) -> None:
    """Refuse a column with too many unreadable dates for them to be slips."""
    cells = [(n, cell) for n, row in table if not _has_no_date(cell := cell_at(row, position))]
    unread = [(number, cell) for number, cell in cells if calendar.read(cell) is None]
    if len(unread) > _MOST_UNREADABLE * len(cells):
        raise InputError(
            f"{shown(table.name(position))} has no date in {listed_rows([n for n, _ in unread])}. "
            f"Row {unread[0][0]} has {why_no_date(unread[0][1])}"
        )


def _shortage(
    row: int, cells: Sequence[object], calendar: Calendar, zone: tzinfo | None
) -> Shortage | RowOutcome:
    """Return the shortage between the dates in two cells, or why the row is set aside."""
    first, last = cells
    start, end = (moment and on_clock(moment, zone) for moment in map(calendar.read, cells))
    if _has_no_date(first):
        fault = "no start date", ""
    elif start is None or (end is None and not _has_no_date(last)):
        fault = "a date that cannot be read", shown(first if start is None else last)
    elif (earliest := min(start, end or start)).year < _FIRST_YEAR:
        fault = f"a year before {_FIRST_YEAR}", written(earliest)
    elif end is not None and end < start:
        fault = "an end before the start", f"{written(start)} to {written(end)}"
    elif end == start:
        fault = "no length", written(start)
    else:
        return Shortage(row, start, end)
    return RowOutcome(row, "", SET_ASIDE, *fault)


def _point_out_statuses(table: Table, register: Register, end: int, notify: Notify) -> None:
    """Name the shortages whose status, or a word in the column `end`, bears on how they count."""
    ends = {each.row: each.end for own in register.shortages.values() for each in own}
    statuses = [i for i in range(table.width) if table.words(i) & _STATUS_WORDS]
    notices = RowNotices()
    for number, cells in (row for row in table if row[0] in ends):
        if ends[number] is None and not is_blank(last := cell_at(cells, end)):
            notices.add(number, "counted as still running.", last)
        if ends[number] and (running := next(filter(is_running, cells), None)):
            verdict = "counted as recovered on its end date. If that is a forecast, make it blank."
            notices.add(number, verdict, running)
        for status in (cell_at(cells, i) for i in statuses):
            if _NEVER_HAPPENED.search(folded(status).replace("_", " ")):
                verdict = "counted as a shortage. To leave such rows out, use --where."
                notices.add(number, verdict, status)
            elif ends[number] is None and folded(status) in ("resolved", "closed", "ended"):
                notices.add(number, "counted as still running, since it has no end date.", status)
    notices.send(notify)


def read_register(
    table: Table,
    named: dict[str, str | None],
    by: str | None,
    where: Conditions,
    order: str | None,
    notify: Notify,
) -> Register:
    """Return the shortages in a table from `load_shortages`. `order` is that of --dates."""
    notify = table.notifier(notify)
    with located(table.place):
        columns = _date_columns(table, named, notify)
        selection = Selection(table, by, where, notify)
        dates = ((number, cell_at(cells, i)) for number, cells in table for i in columns)
        calendar = Calendar(dates, order, "--dates", notify)
        for position in columns:
            _check_readable(table, position, calendar)
        zone = next(filter(None, calendar.zones), None)
        header = None if selection.by is None else table.name(selection.by)
        register = Register(table.place, header, zone)
        for number, cells in table.checked_rows():
            drug = selection.label(cells)
            found = _shortage(number, [cell_at(cells, i) for i in columns], calendar, zone)
            if fault := selection.fault(cells):
                register.others.append(RowOutcome(number, drug, NOT_SELECTED, "by --where", fault))
            elif by is not None and not drug:
                register.others.append(RowOutcome(number, "", SET_ASIDE, f"a blank {register.by}"))
            elif isinstance(found, RowOutcome) and is_summary(label := filled(cells)[0]):
                register.others.append(RowOutcome(number, "", SET_ASIDE, "a total", shown(label)))
            elif isinstance(found, RowOutcome):
                register.shortages.setdefault(selection.drug(drug), [])
                register.others.append(found._replace(drug=selection.drug(drug)))
            else:
                register.shortages.setdefault(selection.drug(drug), []).append(found)
        if not any(register.shortages.values()):
            first = register.others[0]
            raise InputError(
                f"no row is left. Row {first.row} is {first.outcome}: {first.why}. "
                "Check --start, --end and --where."
            )
    if len(calendar.zones) > 1:
        notify(f"the times differ in their offsets from UTC. Any with none is taken to be {zone}.")
    selection.point_out_spellings(notify)
    _point_out_statuses(table, register, columns[1], notify)
    if by is None:
        selection.point_out_drugs({each.row for each in register.shortages[""]}, notify)
    return register

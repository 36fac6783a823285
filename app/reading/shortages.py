"""A register of shortages: one in each row, with a start date and an end date."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.dates import Calendar, Moment, could_be_date, why_no_date, written
from qrgap.reading.rows import Notify, Schema, cell_at, filled, is_blank, is_running, is_summary
from qrgap.reading.selection import Selection, folded, label_of
from qrgap.reading.tabular import Table, any_table, column_names, listed_rows
from qrgap.reading.values import canonical_key, header_words

USED, MERGED, OUTSIDE, SET_ASIDE, NOT_SELECTED = OUTCOMES = (
    "used",
    "merged",
    "outside the window",
    "set aside",
    "not selected",
)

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
_FILLERS |= {"de", "la", "di", "pénurie", "rupture", "réelle", "datum", "fecha", "data"}
_NO_DATE = re.compile(r"n/?a|#n/a|nan|nat|null|none|nil|unknown|tb[acd]|\?+|[-–—]*|present")
_STATUS = re.compile(r"\b(avoided|averted|anticipated|cancell?ed|withdrawn)\b")
_OVER = re.compile(r"resolved|closed|ended")
_NAMES = {"drug", "product", "item", "medicine", "medication", "din", "ndc", "sku", "name"}
_FIRST_YEAR = 1901  # A spreadsheet shows a small number as a date in 1900.
_MOST_UNREADABLE = 1 / 3


class Shortage(NamedTuple):
    """A row's shortage. `end` is None while it lasts."""

    row: int
    start: Moment
    end: Moment | None


class RowOutcome(NamedTuple):
    """What became of a row: one of `OUTCOMES`, the kind of reason, and its own particulars."""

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
    """The shortages by drug, and the rows that hold none. Without `by` the one drug is ""."""

    place: str
    by: str | None
    shortages: dict[str, list[Shortage]] = field(default_factory=dict)
    others: list[RowOutcome] = field(default_factory=list)


def _side(header: object) -> str | None:
    """Return "start" or "end" if a header has a word for that one alone."""
    words = header_words(header) if isinstance(header, str) and len(header) < 80 else set()
    sides = [side for side, own in _SIDES.items() if words & own]
    return sides[0] if len(sides) == 1 else None


def _schema(named: dict[str, str | None]) -> Schema:
    given = {canonical_key(name): side for side, name in named.items() if name}

    def field_of(cell: object) -> str | None:
        if not isinstance(cell, str):
            return None
        return given.get(canonical_key(cell[:300].replace("\u200b", ""))) or _side(cell)

    remedy = (
        "Each shortage needs a start date and an end date. Head those columns start and end, or "
        "name them with --start and --end."
    )
    return Schema("shortage", field_of, remedy, max_bytes=2**28)


def _date_column(table: Table, side: str, dated: list[int], notify: Notify) -> int:
    """Return the one column whose header plainly gives this side, and not a forecast of it."""
    about = [i for i in range(table.width) if _side(table.name(i)) == side]
    words = {i: header_words(re.sub(r"[(\[].*", "", table.name(i))) for i in about}
    actual = [i for i in about if not header_words(table.name(i)) & _FORECASTS]
    rivals = [i for i in actual if i in dated or words[i] <= _SIDES[side] | _FILLERS]
    if len(rivals) == 1 and words[rivals[0]] <= _SIDES[side] | _FILLERS:
        if unused := [i for i in about if i in dated and i != rivals[0]]:
            notify(
                f"the {side} is read from {shown(table.name(rivals[0]))}, and not from "
                f"{column_names(table, unused)}. To change that, use --{side}."
            )
        return rivals[0]
    choices = sorted({*dated, *rivals})
    listed = f" The columns of dates are {column_names(table, choices)}." * bool(choices)
    needed = " Without the dates on which shortages ended, no rate can be estimated."
    raise InputError(
        f"no single column is clearly the {side} date.{listed} Name one with --{side}."
        + needed * (side == "end" and not about)
    )


def _date_columns(table: Table, named: dict[str, str | None], notify: Notify) -> list[int]:
    dated = [] if all(named.values()) else table.numeric_columns(range(table.width), could_be_date)
    start, end = (
        table.position(name) if name else _date_column(table, side, dated, notify)
        for side, name in named.items()
    )
    if start == end:
        raise InputError(f"{shown(table.name(end))} is both the start and the end. Name two.")
    return [start, end]


def _has_no_date(cell: object) -> bool:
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


def _shortage(row: int, first: object, last: object, calendar: Calendar) -> Shortage | RowOutcome:
    """Return the shortage between two cells' dates, or why there is none."""
    start, end = calendar.read(first), calendar.read(last)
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


def _remarks(table: Table, register: Register, end: int) -> list[str]:
    """Return what the other cells of the rows that count suggest to be amiss."""
    kept = {each.row: each for own in register.shortages.values() for each in own}
    words = [header_words(table.name(i)) for i in range(table.width)]
    statuses = [i for i, own in enumerate(words) if own & {"status", "state", "statut"}]
    names = {i: set[str]() for i, own in enumerate(words) if own & _NAMES and not register.by}
    found: dict[str, tuple[str, list[int]]] = {}
    for number, cells in table:
        if number not in kept:
            continue
        doubts = []
        is_open, last = kept[number].end is None, cell_at(cells, end)
        if is_open and not is_blank(last):
            doubts.append((end, "counted as still running."))
        for i in statuses:
            if _STATUS.search(status := folded(cell_at(cells, i)).replace("_", " ")):
                doubts.append((i, "counted as a shortage. To leave such rows out, use --where."))
            elif is_open and _OVER.fullmatch(status):
                doubts.append((i, "counted as still running, since there is no end date."))
        for i, verdict in doubts:
            sample = f"{table.name(i)} is {shown(cell_at(cells, i))}"
            found.setdefault(verdict, (sample, []))[1].append(number)
        for i, seen in names.items():
            seen.add(folded(cell_at(cells, i)))
    remarks = [
        f"{listed_rows(rows)}, where {sample}{' or the like' * (len(rows) > 1)}: {verdict}"
        for verdict, (sample, rows) in found.items()
    ]
    if several := [i for i, seen in names.items() if len(seen - {""}) > 1]:
        remarks.append(
            f"all rows are taken as one drug's, though they differ in "
            f"{column_names(table, several)}. For rates by drug, use --by."
        )
    return remarks


def read_register(
    source: object,
    named: dict[str, str | None],
    by: str | None,
    where: Sequence[tuple[str, object]],
    order: str | None,
    sheet: str | None,
    notify: Notify,
) -> Register:
    """Read the shortages. `named` has the columns of the "start" and the "end", or None."""
    table = any_table(source, _schema(named), notify, sheet)

    def say(message: str) -> None:
        notify(f"{table.place}: {message}")

    with located(table.place):
        columns = _date_columns(table, named, say)
        group = None if by is None else table.position(by)
        selection = Selection(table, where, say)
        calendar = Calendar(((n, cell_at(c, i)) for n, c in table for i in columns), order, say)
        for position in columns:
            _check_readable(table, position, calendar)
        register = Register(table.place, None if group is None else table.name(group))
        spellings: dict[str, dict[str, None]] = {}
        for number, cells in table:
            if fault := table.misfit(cells):
                raise InputError(f"row {number}: {fault}")
            drug = "" if group is None else label_of(cell_at(cells, group))
            first, last = (cell_at(cells, i) for i in columns)
            found = _shortage(number, first, last, calendar)
            if fault := selection.fault(cells):
                register.others.append(RowOutcome(number, drug, NOT_SELECTED, "by --where", fault))
            elif group is not None and not drug:
                register.others.append(RowOutcome(number, "", SET_ASIDE, f"a blank {register.by}"))
            elif isinstance(found, RowOutcome) and is_summary(label := filled(cells)[0]):
                register.others.append(RowOutcome(number, "", SET_ASIDE, "a total", shown(label)))
            else:
                (spelt := spellings.setdefault(folded(drug), {}))[drug] = None
                own = register.shortages.setdefault(drug := next(iter(spelt)), [])
                if isinstance(found, RowOutcome):
                    register.others.append(found._replace(drug=drug))
                else:
                    own.append(found)
        if not any(register.shortages.values()):
            fate = register.others[0]
            raise InputError(
                f"no row is left. Row {fate.row} is {fate.outcome}: {fate.why}. "
                "Check --start, --end and --where."
            )
    if alike := [list(spelt) for spelt in spellings.values() if len(spelt) > 1]:
        more = f", and so for {len(alike) - 1:,} more" * (len(alike) > 1)
        say(f"{' and '.join(map(shown, alike[0]))} are taken as one drug{more}.")
    for remark in _remarks(table, register, columns[1]):
        say(remark)
    return register

"""Dates as people write them. Whether the day or the month comes first is never guessed."""

from __future__ import annotations

import datetime
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.rows import Notify

Moment = datetime.datetime
Cell = tuple[int, object]  # A row's number, and its cell in a column.

# Where the year, the month and the day stand.
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}

# English, French, German, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz maerz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\W*")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de|the)\b")
_CLOCK = re.compile(
    r"(?:t|[\s,:]+(?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt|[a-z]{1,3}t)?\s*(?:[-+]\d\d(?::?\d\d)?)?$"
)
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/. ]) ?(\d\d?) ?\2 ?(\d{1,4})\.?")
_YEAR_FIRST = re.compile(
    r"((?:19|2\d)\d\d)(\d\d)(\d\d)|(\d{4}) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]"
)
_LONGEST = 80
_USUAL = "day-first"  # For the dates of no style, such as those that name their month.


class _Readings(NamedTuple):
    """What a cell means under each order that fits it. The dates of one `style` share an order."""

    style: str
    by_order: dict[str, Moment]


def _moment(year: str, month: str, day: str, time: datetime.time) -> Moment | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return Moment.combine(datetime.date(century + int(year), int(month), int(day)), time)
    except ValueError:
        return None


def _without_clock(text: str) -> tuple[str, datetime.time]:
    """Return the date's part, and the time of day as written, whatever its zone."""
    if not (found := _CLOCK.search(text)):
        return text, datetime.time()
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    if found[4]:
        hour = hour % 12 + 12 * (found[4] == "p")
    if hour > 23 or minute > 59 or second > 59:
        return text, datetime.time()
    return text[: found.start()], datetime.time(hour, minute, second)


def _named_month(text: str, time: datetime.time) -> _Readings:
    """Read 20-Mar-21 as a spreadsheet writes it, with the day first, unless told otherwise."""
    parts = re.findall(r"[0-9]+|[^\W0-9]+", _FILLER.sub(" ", text))
    words = [part for part in parts if not part.isdigit()]
    if len(parts) != 3 or len(words) != 1 or len(words[0]) < 3 or not "".join(parts).isascii():
        return _certain(None)
    months = [str(n) for n, names in enumerate(_MONTHS, 1) if f" {words[0]}" in f" {names}"]
    day, year = sorted((part for part in parts if part.isdigit()), key=lambda part: len(part) > 2)
    if len(months) != 1:
        return _certain(None)
    found = _certain(_moment(year, months[0], day, time))
    if len(year) == 2 and parts[1] == words[0] and (other := _moment(day, months[0], year, time)):
        found.by_order["year-first"] = other
    return found


def _certain(moment: Moment | None) -> _Readings:
    return _Readings("", dict.fromkeys(ORDERS, moment) if moment else {})


@functools.lru_cache(2**14)
def _text_readings(cell: str) -> _Readings:
    text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", cell))
    text = re.sub("[\u2010-\u2015−]", "-", unicodedata.normalize("NFC", text)).casefold()
    text, time = _without_clock(_WEEKDAY.sub("", " ".join(text.split()).removeprefix("'")))
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = filter(None, found.groups())
        return _certain(_moment(year, month, day, time))
    if not (found := _NUMERIC.fullmatch(text)):
        return _named_month(text, time)
    parts = found[1], found[3], found[4]
    if len(parts[0]) == 4:
        return _certain(_moment(*parts, time))
    moments = {o: _moment(parts[y], parts[m], parts[d], time) for o, (y, m, d) in ORDERS.items()}
    return _Readings(found[2], {order: moment for order, moment in moments.items() if moment})


def _readings(cell: object) -> _Readings:
    if cell != cell:  # pandas' NaT passes for a date.
        return _certain(None)
    if type(cell).__name__ == "datetime64":
        cell = str(cell)
    if isinstance(cell, datetime.date):
        return _certain(Moment(*cell.timetuple()[:6]))
    if isinstance(cell, int | float) and 10**7 < cell < 10**8 and cell == int(cell):
        cell = str(int(cell))
    is_text = isinstance(cell, str) and len(cell) <= _LONGEST
    return _text_readings(str(cell)) if is_text else _certain(None)


def could_be_date(cell: object) -> bool:
    """Return whether a cell is a date in some order of its parts."""
    return bool(_readings(cell).by_order)


def checked_order(order: object) -> str | None:
    """Return the one of `ORDERS` that is named, or None for None."""
    name = re.sub(r"[\W_]", "", str(order).casefold())
    letters = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}
    known = {each.replace("-", ""): each for each in ORDERS} | letters
    if order is not None and name not in known:
        raise InputError(f"--dates is {shown(order)}. Give day-first, month-first or year-first.")
    return known.get(name)


def _two_ways(by_order: dict[str, Moment]) -> str:
    names = [each.split()[0].title() for each in _MONTHS]
    ways = (f"{each.day} {names[each.month - 1]} {each.year}" for each in by_order.values())
    return " or ".join(dict.fromkeys(ways))


def single_date(key: str, given: object, order: str | None) -> Moment:
    """Return the date that an option gives."""
    style, by_order = _readings(given)
    if (order := order or (None if style else _USUAL)) in by_order:
        return by_order[order]
    if not by_order:
        raise InputError(f"{key} is {shown(given)}. Give a date, such as 2021-03-25.")
    if len(set(by_order.values())) > 1:
        raise InputError(
            f"{key} is {shown(given)}, which could be {_two_ways(by_order)}. "
            "Write it as year-month-day, such as 2021-03-25."
        )
    return next(iter(by_order.values()))


def _shown_order(cells: Sequence[Cell], notify: Notify) -> str:
    """Return the order of some dates of one style, if the dates themselves settle it."""
    left, witness = list(ORDERS), cells[0]
    for number, cell in cells:
        fitting = [order for order in left if order in _readings(cell).by_order]
        if not fitting:
            raise InputError(
                f"row {witness[0]} has the date {shown(witness[1])} and row {number} has "
                f"{shown(cell)}, with day and month in different orders. Write them alike, or "
                "give the right order in --dates."
            )
        if fitting != left:
            left, witness = fitting, (number, cell)
    is_open = False
    for number, cell in cells:
        by_order = _readings(cell).by_order
        if len(set((open_ones := {order: by_order[order] for order in left}).values())) > 1:
            raise InputError(
                f"row {number} has the date {shown(cell)}, which could be "
                f"{_two_ways(open_ones)}. Say which with --dates {' or --dates '.join(left)}."
            )
        is_open |= len(set(by_order.values())) > 1
    if is_open:
        notify(
            f"dates are read {left[0].replace('-', ' ')}, as {shown(witness[1])} in row "
            f"{witness[0]} shows. If they are not, use --dates."
        )
    return left[0]


def _check_order(cells: Sequence[Cell], order: str) -> None:
    """Refuse an order that more dates speak against than for."""
    fits = [(cell, _readings(cell[1]).by_order) for cell in cells]
    against = [cell for cell, by_order in fits if order not in by_order]
    if len(against) > sum(list(by_order) == [order] for _, by_order in fits):
        raise InputError(
            f"--dates is {order}, but row {against[0][0]} has {shown(against[0][1])}. "
            "Correct that date, or choose another order."
        )


def _check_half_converted(stored: Sequence[Cell], typed: Sequence[Cell]) -> None:
    """Refuse foreign dates of which a spreadsheet swapped those it could, and left the rest."""
    days = [cell.day for _, cell in stored if isinstance(cell, datetime.date)]
    unswappable = (not {"day-first", "month-first"} <= {*_readings(c).by_order} for _, c in typed)
    if days and typed and max(days) <= 12 and all(unswappable):
        raise InputError(
            f"row {typed[0][0]} has the text {shown(typed[0][1])}, and row {stored[0][0]} has a "
            "date cell. The spreadsheet may have swapped day and month wherever it could. "
            "Import the dates again in their own order, or retype the text as dates."
        )


class Calendar:
    """How the dates among some cells are read: in the given `order`, or in the one they show."""

    def __init__(self, cells: Iterable[Cell], order: str | None, notify: Notify) -> None:
        styles: dict[str, dict[object, Cell]] = {}
        for number, cell in cells:
            if (found := _readings(cell)).by_order:
                styles.setdefault(found.style, {}).setdefault(cell, (number, cell))
        stored = [c for c in styles.pop("", {}).values() if isinstance(c[1], datetime.date)]
        self._orders = {"": order or _USUAL}
        for style, distinct in styles.items():
            _check_half_converted(stored, typed := list(distinct.values()))
            if order:
                _check_order(typed, order)
            self._orders[style] = order or _shown_order(typed, notify)

    def read(self, cell: object) -> Moment | None:
        """Return the date in one of those cells, or None if it holds none."""
        style, by_order = _readings(cell)
        return by_order.get(self._orders.get(style, _USUAL))


def why_no_date(cell: object) -> str:
    """Return a cell that is no date, with what to do about it."""
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", str(cell).strip()):
        return f"{shown(cell)}, a spreadsheet's count of days. Format the column as dates."
    return f"{shown(cell)}. Write a day, a month and a year, such as 2021-03-25."


def written(cell: object) -> str:
    """Return a cell as text: a date as year-month-day, with its time only if it has one."""
    return str(cell).removesuffix(" 00:00:00")

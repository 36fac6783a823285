"""Dates as people write them. Whether the day or the month comes first is never guessed.

An *order* is day-first, month-first or year-first. A date's *style* is the separator of its
numbers, such as "/". It is "" if the date names its month, opens with a full year, or is no text.
"""

from __future__ import annotations

import contextlib
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.rows import Notify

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
    r"\s*(?:(?P<utc>z|utc|gmt)|[a-z]{1,3}t)?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?$"
)
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/. ]) ?(\d\d?) ?\2 ?(\d{1,4})\.?")
_YEAR_FIRST = re.compile(
    r"((?:19|2\d)\d\d)(\d\d)(\d\d)|(\d{4}) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]"
)
_LONGEST = 80  # A longer text is no date.
_USUAL = "day-first"  # For the dates of no style, such as those that name their month.


class _Readings(NamedTuple):
    """What a cell means under each order that fits it. The dates of one `style` share an order."""

    style: str
    by_order: dict[str, datetime]


def _moment(year: str, month: str, day: str, clock: time) -> datetime | None:
    """Return the date with these parts, or None if there is none. 69 to 99 are 1969 to 1999."""
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return datetime.combine(date(century + int(year), int(month), int(day)), clock)
    except ValueError:
        return None


def _without_clock(text: str) -> tuple[str, time]:
    """Return the text of the date alone, and the time of day with any offset from UTC."""
    if not (found := _CLOCK.search(text)):
        return text, time()
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    if found[4]:
        hour = hour % 12 + (12 if found[4] == "p" else 0)
    if hour > 23 or minute > 59 or second > 59:
        return text, time()
    zone = None
    if found["utc"] or found["sign"]:
        offset = timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
        zone = timezone(-offset if found["sign"] == "-" else offset)
    return text[: found.start()], time(hour, minute, second, tzinfo=zone)


def _named_month(text: str, clock: time) -> _Readings:
    """Read 20-Mar-21 as a spreadsheet writes it, with the day first, unless told otherwise."""
    parts = re.findall(r"[0-9]+|[^\W0-9]+", _FILLER.sub(" ", text))
    words = [part for part in parts if not part.isdigit()]
    if len(parts) != 3 or len(words) != 1 or len(words[0]) < 3 or not "".join(parts).isascii():
        return _certain(None)
    months = [str(n) for n, names in enumerate(_MONTHS, 1) if f" {words[0]}" in f" {names}"]
    day, year = sorted((part for part in parts if part.isdigit()), key=lambda part: len(part) > 2)
    if len(months) != 1:
        return _certain(None)
    found = _certain(_moment(year, months[0], day, clock))
    if len(year) == 2 and parts[1] == words[0] and (other := _moment(day, months[0], year, clock)):
        found.by_order["year-first"] = other
    return found


def _certain(moment: datetime | None) -> _Readings:
    """Return the readings of a cell that means one date in every order, or no date."""
    return _Readings("", dict.fromkeys(ORDERS, moment) if moment else {})


@functools.lru_cache(2**14)
def _text_readings(cell: str) -> _Readings:
    """Return what some text means as a date, under each order that fits it."""
    text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", cell))
    text = re.sub("[\u2010-\u2015−]", "-", unicodedata.normalize("NFC", text)).casefold()
    text, clock = _without_clock(_WEEKDAY.sub("", " ".join(text.split()).removeprefix("'")))
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = filter(None, found.groups())
        return _certain(_moment(year, month, day, clock))
    if not (found := _NUMERIC.fullmatch(text)):
        return _named_month(text, clock)
    parts = found[1], found[3], found[4]
    if len(parts[0]) == 4:
        return _certain(_moment(*parts, clock))
    moments = {o: _moment(parts[y], parts[m], parts[d], clock) for o, (y, m, d) in ORDERS.items()}
    return _Readings(found[2], {order: moment for order, moment in moments.items() if moment})


def _readings(cell: object) -> _Readings:
    """Return what any cell means as a date, under each order that fits it."""
    if cell != cell:  # pandas' NaT passes for a date.
        return _certain(None)
    if type(cell).__name__ == "datetime64":
        cell = str(cell)
    if isinstance(cell, date):
        offset = cell.utcoffset() if isinstance(cell, datetime) else None
        zone = None if offset is None else timezone(offset)
        return _certain(datetime(*cell.timetuple()[:6], tzinfo=zone))
    # A number such as 20210325.
    if isinstance(cell, int | float) and 10**7 < cell < 10**8 and cell == int(cell):
        cell = str(int(cell))
    is_text = isinstance(cell, str) and len(cell) <= _LONGEST
    return _text_readings(str(cell)) if is_text else _certain(None)


def could_be_date(cell: object) -> bool:
    """Return whether a cell is a date in some order of its parts."""
    return bool(_readings(cell).by_order)


def checked_order(option: str, order: object) -> str | None:
    """Return the one of `ORDERS` that an option names, or None if the option is not given."""
    name = re.sub(r"[\W_]", "", str(order).casefold())
    letters = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}
    known = {each.replace("-", ""): each for each in ORDERS} | letters
    if order is not None and name not in known:
        raise InputError(f"{option} is {shown(order)}. Give day-first, month-first or year-first.")
    return known.get(name)


def _two_ways(moments: Iterable[datetime]) -> str:
    """Return the dates that a cell could mean, as in "4 March 2021 or 3 April 2021"."""
    return " or ".join(dict.fromkeys(f"{each.day} {each:%B %Y}" for each in moments))


def _quoted(cell: Cell) -> str:
    """Return a cell with its row, as in 'row 2 has "4/3/2021"'."""
    return f"row {cell[0]} has {shown(cell[1])}"


def single_date(key: str, given: object, order: str | None) -> datetime:
    """Return the date that is `given` for the option called `key`, in any stated `order`."""
    style, by_order = _readings(given)
    if (order := order or (None if style else _USUAL)) in by_order:
        return by_order[order]
    if not by_order:
        raise InputError(f"{key} is {shown(given)}. Give a date, such as 2021-03-25.")
    if len(set(by_order.values())) > 1:
        raise InputError(
            f"{key} is {shown(given)}, which could be {_two_ways(by_order.values())}. "
            "Write it as year-month-day, such as 2021-03-25."
        )
    return next(iter(by_order.values()))


def _order_of(cells: Sequence[Cell], given: str | None, option: str, notify: Notify) -> str:
    """Return the order of some dates of one style: the `given` one, or the one that they show.

    `option` is the flag that gives the order, for messages.
    """
    readings = [(cell, _readings(cell[1]).by_order) for cell in cells]
    against = {order: [cell for cell, fits in readings if order not in fits] for order in ORDERS}
    if given:
        # A few dates that do not fit are slips, if as many fit no other order.
        if len(against[given]) > sum(list(fits) == [given] for _, fits in readings):
            raise InputError(
                f"the dates are said to be {given}, but {_quoted(against[given][0])}. "
                f"Correct that date, or give another order in {option}."
            )
        return given
    if not (left := [order for order in ORDERS if not against[order]]):
        raise InputError(
            f"{_quoted(against['day-first'][0])} and {_quoted(against['month-first'][0])}, with "
            f"day and month in different orders. Write them alike, or give the order in {option}."
        )
    for cell, fits in readings:
        if len({fits[order] for order in left}) > 1:
            raise InputError(
                f"{_quoted(cell)}, which could be {_two_ways(fits[order] for order in left)}. "
                f"Say which with {option} {f' or {option} '.join(left)}."
            )
    if any(len(set(fits.values())) > 1 for _, fits in readings):
        witness = max((own[0] for own in against.values() if own), key=lambda cell: cell[0])
        order = left[0].replace("-", " ")
        notify(f"dates are read {order}, since {_quoted(witness)}. If they are not, use {option}.")
    return left[0]


def _looks_half_converted(converted: Sequence[Cell], typed: Sequence[Cell]) -> bool:
    """Return whether a spreadsheet may have swapped day and month where it could.

    It would have `converted` each date with a day up to 12, and left the rest as `typed`.
    """
    days = [m.day for _, cell in converted if (m := _readings(cell).by_order.get(_USUAL))]
    either_way = {"day-first", "month-first"}
    could_swap = (either_way <= set(_readings(cell).by_order) for _, cell in typed)
    return bool(days) and max(days) <= 12 and not any(could_swap)


class Calendar:
    """How the dates among some cells are read: in the given `order`, or in the one they show.

    `option` is the flag that gives the order. `zones` has the dates' offsets from UTC as they first
    appear, with None for a date that has none.
    """

    def __init__(
        self, cells: Iterable[Cell], order: str | None, option: str, notify: Notify
    ) -> None:
        styles: dict[str, dict[object, Cell]] = {}
        self.zones: dict[tzinfo | None, None] = {}
        for number, cell in cells:
            if (found := _readings(cell)).by_order:
                styles.setdefault(found.style, {}).setdefault(cell, (number, cell))
                self.zones[next(iter(found.by_order.values())).tzinfo] = None
        converted = list(styles.pop("", {}).values())
        self._orders = {"": order or _USUAL}
        for style, distinct in styles.items():
            typed = list(distinct.values())
            if _looks_half_converted(converted, typed):
                fault = (
                    f"{_quoted(typed[0])} and {_quoted(converted[0])}, so a spreadsheet may have "
                    "swapped day and month wherever it could. If so, import the dates again."
                )
                if any(isinstance(cell, date) for _, cell in converted):
                    raise InputError(f"{fault} If not, retype the text as dates.")
                if order is None:
                    raise InputError(f"{fault} If not, give their order in {option}.")
                notify(fault)
            self._orders[style] = _order_of(typed, order, option, notify)

    def read(self, cell: object) -> datetime | None:
        """Return the date in one of the cells, with any offset from UTC, or else None."""
        style, by_order = _readings(cell)
        return by_order.get(self._orders.get(style, _USUAL))


def on_clock(moment: datetime, zone: tzinfo | None) -> datetime:
    """Return a moment as a clock in `zone` shows it, or as written if either has no offset."""
    if moment.tzinfo and zone:
        with contextlib.suppress(OverflowError):  # The last day of 9999 stands for no end.
            moment = moment.astimezone(zone)
    return moment.replace(tzinfo=None)


def is_day_count(cell: object) -> bool:
    """Return whether a cell could be a spreadsheet's count of days, from 1954 to 2119."""
    return re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", str(cell).strip()) is not None


def why_no_date(cell: object) -> str:
    """Return a cell that is no date, with what to do about it."""
    if is_day_count(cell):
        return f"{shown(cell)}, a spreadsheet's count of days. Format the column as dates."
    return f"{shown(cell)}. Write a day, a month and a year, such as 2021-03-25."


def written(cell: object) -> str:
    """Return a cell as text: a date as year-month-day, with its time only if it has one."""
    return str(cell).removesuffix(" 00:00:00")

"""Daily demand: the units in each row, with a date and perhaps a drug."""

from __future__ import annotations

import datetime
import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from qrgap.ctmc.inputs.checks import located, shown, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.dates import Calendar, could_be_date, why_no_date
from qrgap.reading.rows import Notify, Schema, cell_at, filled, is_blank, is_date, is_summary
from qrgap.reading.selection import Selection, folded, label_of
from qrgap.reading.tabular import Table, any_table, column_names, listed_rows
from qrgap.reading.values import TWO_READINGS, header_words, parse_number

_COUNTS = {"count", "counts", "units", "quantity", "qty", "demand", "usage", "used", "dispensed"}
_COUNTS |= {"doses", "issued", "consumption", "consumed", "sales", "sold", "vials", "packs"}
_COUNTS |= {"quantité", "menge", "anzahl", "cantidad"}
_FILLERS = {"daily", "per", "day", "of", "total", "number", "no"}
_PERIODS = {
    "week",
    "weekly",
    "month",
    "monthly",
    "quarter",
    "quarterly",
    "year",
    "annual",
    "period",
}
_NO_COUNTS = {"id", "code", "din", "ndc", "index", "row", "cost", "price", "stock"} | _PERIODS
_UNKNOWN = ("na", "n/a", "nan", "null")
_WEEK, _YEAR = 7, 366
_NEARLY_ALL = 0.9

# A day is its ordinal or, where there are no dates, its row. None is a count that is not known.
_Days = dict[int, int | None]


class Daily(NamedTuple):
    """A drug's name, how many days had each count, and how many of those with 0 had no row.

    It `is_short` if it covers only a part of the file's dates.
    """

    name: str
    days: Counter[int]
    unlisted: int
    is_short: bool = False


def _position(table: Table, name: str | None) -> int | None:
    try:
        return None if name is None else table.position(name)
    except InputError:
        return None


def _count_column(table: Table, others: Collection[int | None]) -> int:
    words = {i: header_words(table.name(i)) for i in range(table.width) if i not in others}
    named = [i for i, own in words.items() if own & _COUNTS and own <= _COUNTS | _FILLERS]
    if len(choices := named or table.numeric_columns(words)) == 1 and not (
        words[choices[0]] & _NO_COUNTS
    ):
        return choices[0]
    raise InputError(
        "no single column is clearly the units per day. The columns are "
        f"{column_names(table, list(range(table.width)))}. Name one after a colon, as in "
        "FILE:units."
    )


def _date_column(table: Table, others: Collection[int | None]) -> int | None:
    among = [i for i in range(table.width) if i not in others]
    dated = table.numeric_columns(among, lambda cell: is_date(cell) or could_be_date(cell))
    headed = [i for i in among if header_words(table.name(i)) in ({"date"}, {"datum"}, {"fecha"})]
    if len(choices := headed or dated) > 1:
        raise InputError(
            f"several columns hold dates: {column_names(table, choices)}. Head the one that gives "
            'the day of the demand "date".'
        )
    return choices[0] if choices else None


def _count(number: int, cell: object, mark: str | None) -> int | None:
    place = f"the count in row {number}"
    if is_blank(cell) or folded(cell) in _UNKNOWN:
        return None
    if isinstance(cell, str):
        text = label_of(cell).removeprefix("'")
        if (both := TWO_READINGS.fullmatch(text)) and mark is None:
            # A count is whole, so 1.250 is in thousands. But 1.000 may be 1.
            if text.endswith("000"):
                raise InputError(
                    f"{place} is {shown(text)}, which could mean {text[:-4]} or {text[:-4]}000. "
                    "Write one of those."
                )
            mark = "." if both[1] == "," else ","
        try:
            cell = parse_number(place, text, mark)
        except InputError:
            raise InputError(f"{place} is {shown(text)}. Give a whole number, 0 or more.") from None
    return whole(place, cell, 0)


def _check_daily(days: Sequence[int]) -> None:
    """Refuse dates between which the days cannot all be days of no demand."""
    gaps = {later - day: (day, later) for day, later in itertools.pairwise(days)}
    if gaps and max(gaps) > _YEAR:
        first, last = map(datetime.date.fromordinal, gaps[max(gaps)])
        raise InputError(
            f"no row lies between {first} and {last}. Correct any mistyped year, or keep one "
            "stretch of days."
        )
    if gaps and min(gaps) >= _WEEK:
        raise InputError(
            f"its dates are at least {min(gaps)} days apart, so the counts are not daily. "
            "Give a count for each day."
        )


def _check_undated(table: Table) -> None:
    words = [header_words(table.name(i)) for i in range(table.width)]
    longer = [i for i, own in enumerate(words) if own & _PERIODS]
    if longer and not any(own & {"day", "daily"} for own in words):
        raise InputError(
            f"it has no dates, and {column_names(table, longer)} suggests that the counts are not "
            "daily. Give a count for each day."
        )


def _with_dates(source: Any) -> Any:
    """Return a pandas Series or DataFrame with its index of dates, if any, as a column."""
    if hasattr(source, "to_frame"):
        source = source.to_frame(source.name or "units")
    if hasattr(source, "itertuples") and source.index.inferred_type in ("datetime64", "date"):
        return source.rename_axis(source.index.name or "date")
    return source


def _daily(name: str, own: _Days, span: int | None) -> Daily:
    """Return a drug's counts. Silent days are days of none.

    With a row for nearly every day it is a series, which covers only its own dates. Otherwise it is
    a log of use, which covers those of the file.
    """
    days = Counter(count for count in own.values() if count is not None)
    reach = max(own) - min(own) + 1
    is_series = len(own) > _WEEK and len(own) >= _NEARLY_ALL * reach
    unlisted = 0 if span is None else (reach if is_series else span) - len(own)
    is_short = span is not None and is_series and reach < span
    return Daily(name, days + Counter({0: unlisted}), unlisted, is_short)


def read_daily(
    source: object,
    column: str | None,
    by: str | None,
    where: Sequence[tuple[str, object]],
    order: str | None,
    notify: Notify,
) -> dict[str, Daily]:
    """Return the daily counts by drug, each name `folded`. Without `by` the one drug is ""."""
    schema = Schema("day", sheet_remedy="Save the one that you want as CSV.", max_bytes=2**28)
    table = any_table(_with_dates(source), schema, notify)

    def say(message: str) -> None:
        notify(f"{table.place}: {message}")

    with located(table.place):
        if not table.numeric_columns(range(table.width)):
            raise InputError("it holds no count. Give a row for each day, with its units.")
        if (group := _position(table, by)) is None and by is not None:
            raise InputError(
                f"it has no single column {shown(by)}, so the demand is no drug's. Add one. "
                "For one drug alone, use --where in place of --by."
            )
        shared = [pair for pair in where if _position(table, pair[0]) is not None]
        selection = Selection(table, shared, say)
        named = None if column is None else table.position(column)
        labels = [group, *(_position(table, name) for name, _ in shared)]
        dated = _date_column(table, [named, *labels])
        if dated is None:
            _check_undated(table)
        counted = _count_column(table, [dated, *labels]) if named is None else named
        dates = [] if dated is None else ((n, cell_at(cells, dated)) for n, cells in table)
        calendar, mark = Calendar(dates, order, say), table.marks([counted]).decimal
        drugs: dict[str, _Days] = {}
        seen, names, remarks = set[int](), dict[str, str](), dict[str, list[int]]()
        for number, cells in table:
            if fault := table.misfit(cells, [counted]):
                raise InputError(f"row {number}: {fault}")
            moment = None if dated is None else calendar.read(cell_at(cells, dated))
            name = "" if group is None else label_of(cell_at(cells, group))
            names.setdefault(drug := folded(name), name)
            if moment is None and is_summary(filled(cells)[0]):
                remarks.setdefault("set aside as a total", []).append(number)
                continue
            if moment is None and dated is not None:
                text = label_of(cell_at(cells, dated))
                raise InputError(f"the date in row {number} is {why_no_date(text)}")
            seen.add(day := moment.toordinal() if moment else number)
            if selection.fault(cells):
                remarks.setdefault("not selected by --where", []).append(number)
            elif group is not None and not drug:
                remarks.setdefault(f"set aside for a blank {by}", []).append(number)
            else:
                own = drugs.setdefault(drug, {})
                count, before = _count(number, cell_at(cells, counted), mark), own.get(day, 0)
                if count is None:
                    remarks.setdefault("no count, so the day is left out", []).append(number)
                elif day in own:
                    remarks.setdefault("added to another row of that day", []).append(number)
                own[day] = None if count is None or before is None else before + count
        if not drugs:
            raise InputError(f"no row is left: {' or '.join(remarks)}. Check --by and --where.")
        span = None if dated is None else max(seen) - min(seen) + 1
        if span:
            _check_daily(sorted(seen))
    found = {drug: _daily(names[drug], own, span) for drug, own in drugs.items()}
    used = {counted, dated, *labels}
    if unused := [i for i in range(table.width) if i not in used and table.header]:
        say(f"{shown(table.name(counted))} is read, and not {column_names(table, unused)}.")
    if dated is None:
        say("it has no dates, so each row is taken as one day.")
    for remark, numbers in remarks.items():
        say(f"{listed_rows(numbers)}: {remark}.")
    if short := [each.name for each in found.values() if each.is_short]:
        more = f" and {len(short) - 1:,} more" * (len(short) > 1)
        say(
            f"for {shown(short[0]) if short[0] else 'the selected rows'}{more}, only the days from "
            "the first row to the last count, since nearly each has one. If there was no demand "
            "on the file's other days, give them rows with 0."
        )
    if unlisted := sum(each.unlisted for each in found.values()):
        first, last = (datetime.date.fromordinal(end(seen)) for end in (min, max))
        say(
            f"a day from {first} to {last} that has no row counts as a demand of 0, and there "
            f"{'are' if unlisted > 1 else 'is'} {unlisted:,}. If a day's demand is not known, give "
            "it a row with a blank count."
        )
    return found

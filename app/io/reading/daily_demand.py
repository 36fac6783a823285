"""Daily demand from a dispensing log: the units in each row, with a date and perhaps a drug.

A column is known by its position, and a row by its number in the file. `among` lists the columns to
consider, and `notify` takes a notice for the user.
"""

from __future__ import annotations

import datetime
import itertools
import os
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import amount, located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.dates import Calendar, could_be_date, is_day_count, why_no_date
from qrgap.io.reading.rows import Notify, Schema, cell_at, filled, is_date, is_number
from qrgap.io.reading.selection import Conditions, Selection, folded, label_of
from qrgap.io.reading.tabular import RowNotices, Source, Table, any_table, listed
from qrgap.io.reading.totals import is_summary, point_out_totals
from qrgap.io.reading.values import cell_number

# Words in headers: for units, of no meaning, for periods other than a day, and for a day.
_COUNTS = {"count", "counts", "units", "quantity", "qty", "demand", "usage", "used", "dispensed"}
_COUNTS |= {"doses", "issued", "consumption", "consumed", "sales", "sold", "vials", "packs"}
_COUNTS |= {"issues", "tablets", "quantité", "menge", "anzahl", "verbrauch", "cantidad", "unidades"}
_FILLERS = {"daily", "per", "day", "of", "total", "number", "no", "net"}
_PERIODS = {"week", "month", "quarter", "year", "period"}
_PERIODS |= {"weekly", "monthly", "quarterly", "annual", "wk", "hour", "hourly", "shift"}
_PERIODS |= {"woche", "kw", "monat", "jahr", "semaine", "mois", "année", "semana", "mes", "año"}
_DAYS = {"day", "daily", "tag", "jour", "día"}
_PERIOD = re.compile(
    r"(19|20)\d\d\W?([mqw]?\d\d?)?|\d\d?\W(19|20)\d\d"  # 2023, 2023-01, 2023Q1, 01/2023
    r"|([qw]|wk|week|month|quarter|fy)\W?\d{1,4}(\W+\d+)?"  # W05, Week 5, FY23
    r"|\d\d?:\d\d.*|1\d{9}(\d{3})?"  # A time of day, or seconds or milliseconds since 1970.
)
_DAY_WITHOUT_YEAR = re.compile(r"\d\d?[/-]\d\d?|\d\d?\.\d\d?\.")
# By pandas' type of an index: the name of the column that it becomes.
_INDEX_NAMES = dict.fromkeys(("datetime64", "date", "period"), "date") | {"string": "index"}
_UNKNOWN = ("", "na", "n/a", "nan", "null")
_WEEK, _YEAR = 7, 366  # In days.
_NEARLY_ALL = 0.9
_MOST_RETURNED = Decimal("0.5")  # Of the units issued. Past that, a file lists stock movements.

# The net units by day, which is its ordinal or else its row. None is a count that is not known.
_Days = dict[int, Decimal | None]
DailyCounts = dict[str, Counter[Decimal]]  # For each drug, how many days had each net count.


class DemandOptions(NamedTuple):
    """The columns of the units, the dates and the drugs, the dates' order and the decimal mark."""

    column: str | None
    date_column: str | None
    by: str | None
    order: str | None
    mark: str | None


def load_demand(source: Source, sheet: str | None, notify: Notify) -> Table:
    """Return a log's table. In pandas, an index of dates or text becomes a column."""
    if not isinstance(source, str | os.PathLike) and hasattr(source, "rename_axis"):
        frame = source.to_frame(source.name or "units") if source.ndim == 1 else source
        name = _INDEX_NAMES.get(frame.index.inferred_type)
        source = frame.rename_axis(frame.index.name or name) if name else frame
    schema = Schema("day", sheet_remedy="Choose one with --demand-sheet.", max_bytes=2**28)
    return any_table(source, schema, notify, sheet)


def _count_column(table: Table, among: Sequence[int]) -> int:
    """Return the one column whose header says that it counts units. Any other may be a balance.

    With no header, it is the one column of numbers.
    """
    if table.header:
        plain = [i for i in among if table.words(i) <= _COUNTS | _FILLERS]
        found = [i for i in plain if table.words(i) & _COUNTS]
    else:
        found = table.numeric_columns(among)
    if len(found) == 1:
        return found[0]
    remedy = "Name one after a colon, as in --demand FILE:COLUMN. A stock balance is no demand."
    raise table.unclear_column("the units used per day", range(table.width), remedy)


def _date_column(table: Table, among: Sequence[int]) -> int | None:
    """Return the column headed "date", or else the only one with dates, or None if none has any."""
    found = [i for i in among if table.words(i) in ({"date"}, {"datum"}, {"fecha"})]
    found = found or table.numeric_columns(among, lambda cell: is_date(cell) or could_be_date(cell))
    if len(found) > 1:
        raise table.unclear_column("the date", found, "Name one with --demand-date-column.")
    return found[0] if found else None


def _is_period(label: str) -> bool:
    """Return whether a label names a time other than a day, as "2023-01", "March" or "8:00"."""
    is_month = could_be_date(f"1 {label}") or could_be_date(f"1 {label} 2000")
    return _PERIOD.fullmatch(label.casefold()) is not None or (is_month and not is_number(label))


def _check_rows_are_days(table: Table, among: Sequence[int]) -> None:
    """Refuse a table with no dates if a header, or a column `among` these, shows other periods."""
    by_day = {i for i in range(table.width) if table.words(i) & _DAYS}
    longer = [i for i in range(table.width) if table.words(i) & _PERIODS and not by_day]
    for i in among:
        labels = [label_of(cell_at(cells, i)) for _, cells in table]
        labels = [label for label in dict.fromkeys(labels) if label and not is_summary(label)]
        if len(labels) > 1 and all(map(is_day_count, labels)):
            raise InputError(f"the column {table.names([i])} has {why_no_date(labels[0])}")
        if len(labels) > 1 and by_day <= {i} and all(map(_is_period, labels)):
            longer.append(i)
    if longer:
        raise InputError(
            f"the column {table.names(longer[:1])} shows that the rows are not days, so the counts "
            "are not daily. Give a count for each day."
        )


def _check_one_row_a_day(table: Table, among: Sequence[int], drugs: dict[str, _Days]) -> None:
    """Refuse a table with no dates if a column `among` these repeats a drug's day or skips one."""
    for i in among:
        labels = {number: label_of(cell_at(cells, i)) for number, cells in table}
        has_days = all(_DAY_WITHOUT_YEAR.fullmatch(label) for label in labels.values())
        if not (
            has_days or (table.words(i) & (_DAYS - {"daily"}) and not table.words(i) & _COUNTS)
        ):
            continue
        for rows in drugs.values():
            for row, next_row in itertools.pairwise(rows):
                day, next_day = labels[row], labels[next_row]
                skips = day.isdecimal() and next_day.isdecimal() and int(next_day) > int(day) + 1
                if day and (day == next_day or skips):
                    raise InputError(
                        f"rows {row} and {next_row} have {shown(day)} and {shown(next_day)} in "
                        f"{table.names([i])}, so the rows are not days, one after another. Give a "
                        "column of whole dates, such as 2021-03-25."
                    )


def _check_gaps(days: Sequence[int]) -> None:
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


def _columns(table: Table, options: DemandOptions, drugs: int | None) -> tuple[int, int | None]:
    """Return the position of the units, and that of the dates if there are any.

    `drugs` is the position of the drugs' names, if any.
    """
    if not (table.header or table.numeric_columns(range(table.width))):
        raise InputError("it holds no count. Give a row for each day, with its units.")
    counts = None if options.column is None else table.position(options.column)
    dates = None if options.date_column is None else table.position(options.date_column)
    others = [i for i in range(table.width) if i not in (counts, dates, drugs)]
    if dates is None:
        dates = _date_column(table, others)
    if counts is None:
        counts = _count_column(table, [i for i in others if i != dates])
    if dates is None:
        _check_rows_are_days(table, [i for i in others if i != counts])
    return counts, dates


def _units(row: int, cell: object, mark: str | None, point_is_decimal: bool) -> Decimal | None:
    """Return the units in a row's cell, exactly, or None if not known. A return is negative.

    `mark` is the decimal mark, if known. With `point_is_decimal`, "1.500" is 1.5 even if it is not.
    """
    if folded(cell) in _UNKNOWN:
        return None
    place = f"the count in row {row}"
    number = cell_number(place, cell, mark, point_is_decimal)
    if isinstance(number, int | float) and number < 0:
        return -Decimal(str(amount(place, -number)))
    return Decimal(str(amount(place, number)))


def _with_silent_days(drugs: dict[str, _Days], days: Sequence[int], notify: Notify) -> DailyCounts:
    """Return each drug's counts, with a 0 for each day that has no row. `days` are the file's.

    A drug with a row for nearly every day covers only its own dates, and any other all the file's.
    """
    found, shorter, silent_days = {}, [], 0
    for drug, own in drugs.items():
        span = days[-1] - days[0] + 1 if days else len(own)
        own_span = max(own) - min(own) + 1
        if own_span < span and len(own) > _WEEK and len(own) >= _NEARLY_ALL * own_span:
            span = own_span
            shorter.append(drug)
        counts = Counter(count for count in own.values() if count is not None)
        found[drug] = counts + Counter({Decimal(0): span - len(own)})
        silent_days += span - len(own)
    if shorter:
        notify(
            f"for {listed(shorter, 1) if shorter[0] else 'the selected rows'}, only the days from "
            "the first row to the last count, since nearly each has one. If there was no demand "
            "on the file's other days, give them rows with 0."
        )
    if silent_days:
        first, last = map(datetime.date.fromordinal, (days[0], days[-1]))
        notify(
            f"a day from {first} to {last} that has no row counts as a demand of 0, and there "
            f"{'are' if silent_days > 1 else 'is'} {silent_days:,}. If a day's demand is not "
            "known, give it a row with a blank count."
        )
    return found


def read_daily(
    table: Table, options: DemandOptions, where: Conditions, notify: Notify
) -> DailyCounts:
    """Return the net counts by drug in a table from `load_demand`.

    Only rows that meet the conditions `where` count. Without `options.by` the one drug is "".
    """
    notify = table.notifier(notify)
    with located(table.place):
        selection = Selection(table, options.by, where, notify)
        counted, dated = _columns(table, options, selection.by)
        dates = [] if dated is None else ((n, cell_at(cells, dated)) for n, cells in table)
        calendar = Calendar(dates, options.order, "--demand-dates", notify)
        marks = table.marks([counted])
        mark = options.mark or marks.decimal
        skipped, netted, seen = RowNotices(), RowNotices(), set[int]()
        drugs: dict[str, _Days] = {}
        issued = returned = Decimal(0)
        for number, cells in table.checked_rows([counted]):
            moment = None if dated is None else calendar.read(cell_at(cells, dated))
            if moment is None and is_summary(filled(cells)[0]):
                skipped.add(number, "set aside as a total.")
                continue
            if moment is None and dated is not None:
                text = label_of(cell_at(cells, dated))
                raise InputError(f"the date in row {number} is {why_no_date(text)}")
            seen.add(day := moment.toordinal() if moment else number)
            if selection.fault(cells):
                skipped.add(number, "not selected by --where.")
                continue
            if not (label := selection.label(cells)) and options.by is not None:
                skipped.add(number, f"set aside for a blank {options.by}.")
                continue
            own = drugs.setdefault(selection.drug(label), {})
            units = _units(number, cell_at(cells, counted), mark, marks.point_is_decimal)
            if units is None:
                skipped.add(number, "no count, so the day is left out.")
            elif units < 0:
                returned -= units
                netted.add(number, "netted against the day's other rows, as a return.")
            else:
                issued += units
                if day in own:
                    netted.add(number, "added to another row of that day.")
            before = own.get(day, Decimal(0))
            own[day] = None if units is None or before is None else before + units
        if not drugs:
            raise InputError("no row is left to count. Check --by and --where.")
        if returned > _MOST_RETURNED * issued:
            raise InputError(
                f"its negative counts add up to {-returned:,.0f} and the rest to {issued:,.0f}, so "
                "they are no returns. Give issues as positive, and leave out receipts with --where."
            )
        days = [] if dated is None else sorted(seen)
        _check_gaps(days)
        used = {counted, dated, selection.by, *selection.columns}
        unused = [i for i in range(table.width) if i not in used]
        if dated is None:
            _check_one_row_a_day(table, unused, drugs)
    rest = f", and not {table.names(unused)}" if unused else ""
    notify(f"the units are read from {table.names([counted])}{rest}.")
    if dated is None:
        notify("it has no dates, so each row is taken as one day.")
    for notice in [] if options.mark else marks.notices("use --decimal"):
        notify(notice)
    selection.point_out_spellings(notify)
    if options.by is None:
        selection.point_out_drugs({number for number, _ in table} - set(skipped.rows), notify)
    skipped.send(notify)
    netted.send(notify)
    point_out_totals(table, [counted], notify, skipped.rows)
    return _with_silent_days(drugs, days, notify)

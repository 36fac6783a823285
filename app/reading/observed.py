"""Observed up or down times: one column of a table."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from qrgap.ctmc.inputs.checks import amount, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.files.documents import located
from qrgap.reading.marks import TWO_READINGS, Marks
from qrgap.reading.rows import (
    Notify,
    Schema,
    filled,
    is_blank,
    is_date,
    is_summary,
    mentions_statistic,
)
from qrgap.reading.tabular import Table, listed_rows, load_table
from qrgap.reading.values import canonical_key, parse_number
from qrgap.writing.atomic import FilePath

MAX_BYTES = 16 * 2**20

_SIDES = {
    "up": {"up", "uptime", "uptimes", "between", "available"},
    "down": {"down", "downtime", "downtimes", "outage", "shortage", "disruption", "unavailable"},
}
_LENGTHS = {"duration", "durations", "length", "lengths"}
_UNITS = {"time", "times", "hours", "days", "weeks", "months", "years", "hrs", "yrs", "d", "yr"}
_FILLERS = {"of", "in", "the", "observed", "actual", "total", "supplier", "supply", "calendar"}
_PLURALS = {"outages", "shortages", "disruptions"}
_KNOWN = _SIDES["up"] | _SIDES["down"] | _LENGTHS | _UNITS | _FILLERS | _PLURALS
_LABELS = {"id", "no", "nr", "number", "code", "din", "ndc", "index", "row", "date", "count"}

_Cell = tuple[int, object]  # A row's number, and its cell in the column.


@dataclass(frozen=True)
class Observed:
    """Times, and where they were read. `column` is None for a bare list."""

    times: list[float]
    file: str
    column: str | None


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def load_durations(
    path: FilePath, side: str, column: str | None = None, notify: Notify = _warn
) -> Observed:
    """Read the "up" or "down" times in a file. Notices are warnings, unless `notify` takes them."""
    remedy = "Save the one that you want as CSV."
    schema = Schema("duration", None, "", remedy, MAX_BYTES // 2, MAX_BYTES, MAX_BYTES)
    notices: list[str] = []
    table = load_table(path, schema, notices.append)
    with located(table.place):
        numeric = table.numeric_columns(range(table.width))
        if not table.header and table.count == 1 and column is None and numeric:
            ((number, row),) = table  # A list on one line.
            cells, used, name = [(number, cell) for cell in filled(row)], numeric, None
        else:
            used = [_chosen(table, numeric, side) if column is None else table.position(column)]
            cells = list(_cells(table, used[0]))
            name = table.name(used[0]) if table.header or table.width > 1 else None
        marks = table.marks(used)
        times = {i: _time(*cell, marks) for i, cell in enumerate(cells) if not is_blank(cell[1])}
        if not times:
            raise InputError(f"the column {shown(name)} is empty. Name another one.")
        own = [
            *marks.notices("write that number without a separator"),
            *_blank_notices([number for number, cell in cells if is_blank(cell)], name),
            *_summary_notices(table, {cells[i][0]: time for i, time in times.items()}),
        ]
    if unused := [i for i in numeric if i not in used]:
        own.append(f"{shown(name)} is read. These numbers are not used: {_names(table, unused)}.")
    for notice in (*notices, *(f"{table.place}: {each}" for each in own)):
        notify(notice)
    return Observed(list(times.values()), table.place, name)


def _names(table: Table, positions: list[int]) -> str:
    more = f" and {len(positions) - 30:,} more" if len(positions) > 30 else ""
    return ", ".join(shown(table.name(i)) for i in positions[:30]) + more


def _words(header: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", canonical_key(header[:300])))


def _side(words: set[str]) -> str | None:
    """Return the side that a header speaks of. The time between outages is an up time."""
    return next((side for side, own in _SIDES.items() if words & own), None)


def _chosen(table: Table, numeric: list[int], side: str) -> int:
    """Return the column whose header says that it holds these times, or else the only column."""
    words = {i: _words(table.name(i)) for i in range(table.width)}
    possible = [i for i in words if _side(words[i]) in (None, side)]
    # Every word must be known: "Follow up" and "Shortage ID" are no times.
    plain = [i for i in possible if words[i] and words[i] <= _KNOWN]
    timed = _LENGTHS | _UNITS | {"up", "down", "uptime", "downtime", "uptimes", "downtimes"}
    own = [i for i in plain if _side(words[i]) and words[i] & timed]
    lengths = [i for i in plain if words[i] & _LENGTHS]
    # A column of dates or words with such a header is refused, and never passed over.
    if len(named := own or lengths) == 1:
        return named[0]
    used = [i for i in words if any(i < len(c) and not is_blank(c[i]) for _, c in table)]
    if not named and len(only := numeric or used) == 1 and (i := only[0]) in possible:
        if table.header:
            is_alone = len(used) == 1 or bool(words[i] & _LENGTHS)
            is_clear = i in plain and not words[i] <= _PLURALS | _FILLERS
            is_clear |= is_alone and not words[i] & _LABELS
        else:
            is_clear = not any(is_date(cell) for _, cells in table for cell in cells)
        if is_clear and (table.header or numeric):
            return i
    if not numeric and not table.header:
        raise InputError("it holds no number. Write one duration on each line.")
    has_dates = any(is_date(cell) for _, cells in table for cell in cells)
    raise InputError(
        f"no single column is clearly the {side} times. The columns are {_names(table, used)}. "
        "Name one after a colon, as in FILE:days."
        + " Dates are not subtracted: give the lengths a column of their own."
        * has_dates
    )


def _cells(table: Table, position: int) -> Iterator[_Cell]:
    previous = None
    for number, cells in table:
        if table.width == 1 and previous:  # An empty line is then a blank cell.
            yield from ((n, None) for n in range(previous + 1, number) if n not in table.left_out)
        previous = number
        if is_summary(label := filled(cells)[0]):
            raise InputError(f"row {number} is {shown(label)}, and not an observation. Remove it.")
        if fault := table.misfit(cells, [position]):
            raise InputError(f"row {number}: {fault}")
        yield number, cells[position] if position < len(cells) else None


def _time(number: int, cell: object, marks: Marks) -> float:
    place = f"row {number}"
    if is_date(cell):
        raise InputError(
            f"{place} is the date or time {shown(cell)}. Give a length, and format its cell as a "
            "number."
        )
    if not isinstance(cell, str):
        return amount(place, cell)
    text = cell.replace("\u200b", "").strip().removeprefix("'")
    both = TWO_READINGS.fullmatch(text)
    if both and both[1] == "." and marks.decimal is None and not marks.point_is_decimal:
        raise InputError(
            f"{place} is {shown(text)}, which could mean {text.replace('.', '')} or "
            f"{text.replace('.', ',')}. Write it without a separator, or with a fourth decimal."
        )
    return amount(place, parse_number(place, text, marks.decimal))


def _blank_notices(blank: list[int], name: str | None) -> Iterator[str]:
    if blank:
        yield (
            f"left out {listed_rows(blank)}, where {shown(name) if name else 'the time'} is blank. "
            "If those periods are still running, this understates the mean, since long ones are "
            "the likeliest to be."
        )


def _summary_notices(table: Table, times: dict[int, float]) -> Iterator[str]:
    """Point out rows that may sum up the others, though their labels leave that open."""
    labels = {
        number: cell
        for number, cells in table
        for i, cell in enumerate(filled(cells))
        if (is_summary if i else mentions_statistic)(cell)
    }
    if doubtful := [number for number in labels if number in times]:
        yield (
            f"counted {listed_rows(doubtful)}, such as {shown(labels[doubtful[0]])}, among the "
            "observations. Remove any that sums up other rows."
        )
    *others, last = times.values()
    if len(others) > 2 and len(set(others)) > 1:
        total = math.fsum(others)
        for word, value in (("sum", total), ("mean", total / len(others))):
            if math.isclose(last, value, rel_tol=1e-6):
                yield f"row {max(times)} equals the {word} of those above. Remove it if it is one."

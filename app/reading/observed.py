"""Observed up, down or lead times: one column of a table."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from qrgap.ctmc.inputs.checks import amount, located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.notices import warn
from qrgap.reading.rows import (
    Notify,
    Schema,
    cell_at,
    filled,
    is_blank,
    is_date,
    is_running,
    is_summary,
    mentions_statistic,
)
from qrgap.reading.tabular import Table, column_names, listed_rows, load_table
from qrgap.reading.values import TWO_READINGS, Marks, canonical_key, header_words, parse_number
from qrgap.writing.atomic import FilePath

MAX_BYTES = 16 * 2**20

_Cell = tuple[int, object]  # A row's number, and its cell in the column.


@dataclass(frozen=True)
class Observed:
    """Times, and where they were read. `column` is None for a bare list."""

    times: list[float]
    file: str
    column: str | None


def load_durations(
    path: FilePath, side: str, column: str | None = None, notify: Notify = warn
) -> Observed:
    """Read the "up", "down", "primary lead" or "secondary lead" times in a file.

    Notices are warnings, unless `notify` takes them.
    """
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
            used = [_column(table, numeric, side) if column is None else table.position(column)]
            cells = list(_cells(table, used[0]))
            _check_one_kind(table, used[0])
            name = table.name(used[0]) if table.header or table.width > 1 else None
        marks = table.marks(used)
        times = {i: _time(*cell, marks) for i, cell in enumerate(cells) if not is_blank(cell[1])}
        if not times:
            raise InputError(f"the column {shown(name)} is empty. Name another one.")
        by_row = {cells[i][0]: time for i, time in times.items()}
        own = [
            *marks.notices("write that number without a separator"),
            *_blank_notices([number for number, cell in cells if is_blank(cell)], name),
            *record_notices(table, used[0], by_row),
        ]
    if name and not table.header:
        own.append(f"it has no header, so row {cells[0][0]} counts, and {shown(name)} is read.")
    if unused := [i for i in numeric if i not in used]:
        own.append(
            f"{shown(name)} is read. These numbers are not used: {column_names(table, unused)}."
        )
    for notice in (*notices, *(f"{table.place}: {each}" for each in own)):
        notify(notice)
    return Observed(list(times.values()), table.place, name)


def _column(table: Table, numeric: list[int], side: str) -> int:
    """Return the column of these times. A header that speaks of lead times comes first."""
    if not side.endswith("lead"):
        return _column_by_header(table, numeric, side)
    headers = {i: canonical_key(table.name(i)[:300]) for i in range(table.width)}
    about = [i for i in headers if re.search(r"(^|_)(lead|primary|secondary)", headers[i])]
    if not about:
        return _column_by_header(table, numeric, side)
    own = rf"(?<![a-z])(lead_?times?|lead|{side.split()[0]})(?![a-z])"
    plain = [i for i in about if is_about_times(re.sub(own, "time", headers[i]))]
    if len(plain) == 1 and "lead" in headers[plain[0]]:
        return plain[0]
    raise InputError(
        f"no single column is clearly the {side} times. The columns are "
        f"{column_names(table, list(headers))}. Name one after a colon, as in FILE:days."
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
        yield number, cell_at(cells, position)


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
_LABELS = {"id", "no", "nr", "number", "code", "din", "ndc", "index", "row", "date", "count"}
_LABELS |= {"year", "month", "percent", "pct", "rate", "quantity", "qty", "cost", "price"}
# Made of known words, and yet a stock's cover, a count or a share.
_NO_TIMES = re.compile(
    r"(days|weeks|months)_(of_)?supply|supply_(days|weeks|months)|^times_(up|down|un|av|in)|%"
)


def is_about_times(header: str) -> bool:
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
    words = {i: header_words(table.name(i)) for i in range(table.width)}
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
    if not named and len(only := numeric or used) == 1 and (i := only[0]) in possible:
        if table.header:
            is_alone = len(used) == 1 or bool(words[i] & _DURATIONS)
            is_clear = i in plain and bool(words[i] - _PLURALS - _FILLERS - _VAGUE)
            is_clear |= is_alone and not words[i] & _LABELS
        else:
            is_clear = not any(is_date(cell) for _, cells in table for cell in cells)
        if is_clear and (table.header or numeric):
            return i
    if not numeric and not table.header:
        raise InputError("it holds no number. Write one duration on each line.")
    has_dates = any(is_date(cell) for _, cells in table for cell in cells)
    raise InputError(
        f"no single column is clearly the {side} times. "
        f"The columns are {column_names(table, used)}. Name one after a colon, as in FILE:days."
        + " Dates are not subtracted: give the lengths a column of their own."
        * has_dates
    )


_UNIT = re.compile(r"(h(ou)?r|day|w(ee)?k|mo(nth)?|y(ea)?r)s?|[hdwy]")


def _check_one_kind(table: Table, position: int) -> None:
    """Refuse times that another column shows to be in several units, or both up and down."""
    if table.width == 1:
        return
    said: dict[int, set[str]] = {}
    for _, cells in table:
        for i, cell in enumerate(cells):
            if isinstance(cell, str) and i != position and len(said.setdefault(i, set())) < 30:
                said[i].add(cell.strip().casefold().replace("(s)", ""))
    for i, texts in said.items():
        name = table.name(i)
        if {"up", "down"} <= texts:
            raise InputError(
                f"the column {shown(name)} marks some rows up and others down. "
                "Give the up times and the down times a column each."
            )
        found = [_UNIT.fullmatch(text) for text in texts - {""}]
        units = {unit[0][0] for unit in found if unit}
        if len(units) > 1 and all(found) and (i == position + 1 or is_about_times(name)):
            raise InputError(
                f"the column {shown(name)} gives several units of time. "
                "Convert every time to the unit of the model's rates."
            )


def record_notices(table: Table, position: int, times: Mapping[int, float]) -> Iterator[str]:
    """Point out rows that were counted, and may be no finished period. `times` is by row."""
    summaries: dict[int, object] = {}
    running: dict[int, object] = {}
    padded: dict[int, object] = {}
    widths = []
    for number, cells in table:
        if number not in times:
            continue
        widths.append(len(own := filled(cells)))
        for i, cell in enumerate(own):
            if isinstance(cell, str) and not cell.isdigit():
                if (is_summary if i else mentions_statistic)(cell):
                    summaries[number] = cell
                elif is_running(cell):
                    running[number] = cell
        if isinstance(cell := cells[position], str) and re.match(r"\s*0\d\d", cell):
            padded[number] = cell
    for rows, remedy in (
        (summaries, "Remove any that sums up other rows."),
        (running, "If those periods have not ended, this understates the mean."),
        (padded, "Check that each is a length, and no time of day or part of another number."),
    ):
        if rows:
            yield (
                f"counted {listed_rows(list(rows))}, such as {shown(next(iter(rows.values())))}, "
                f"among the observations. {remedy}"
            )
    yield from _last_row_notices(times, is_unlabelled=widths[-1] < min(widths[:-1], default=0))


def _last_row_notices(times: Mapping[int, float], is_unlabelled: bool) -> Iterator[str]:
    """Point out a total or a mean. Less evidence will do if the row lacks the others' labels."""
    *others, last = times.values()
    if len(others) > 2 - is_unlabelled and (len(set(others)) > 1 or is_unlabelled):
        total = math.fsum(others)
        rounding = 0.5 * 10.0 ** -len(f"{last:f}".rstrip("0").partition(".")[2]) * is_unlabelled
        for word, value in (("sum", total), ("mean", total / len(others))):
            if math.isclose(last, value, rel_tol=1e-6, abs_tol=rounding):
                yield f"row {max(times)} equals the {word} of those above. Remove it if it is one."

"""Observed up, down or lead times: one column of a table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from qrgap.ctmc.inputs.checks import amount, located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.notices import warn
from qrgap.reading.marks import TWO_READINGS, Marks
from qrgap.reading.rows import Notify, Schema, cell_at, filled, is_blank, is_date, is_summary
from qrgap.reading.tabular import Table, listed_rows, load_table
from qrgap.reading.time_columns import chosen_column, column_names, is_about_times
from qrgap.reading.time_records import check_records, record_notices
from qrgap.reading.values import canonical_key, parse_number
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
            check_records(table, used[0])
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
        return chosen_column(table, numeric, side)
    headers = {i: canonical_key(table.name(i)[:300]) for i in range(table.width)}
    about = [i for i in headers if re.search(r"(^|_)(lead|primary|secondary)", headers[i])]
    if not about:
        return chosen_column(table, numeric, side)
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

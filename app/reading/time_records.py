"""What a table's other cells say about its observed times: that some are no such times."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.rows import filled, is_running, is_summary, mentions_statistic
from qrgap.reading.tabular import Table, listed_rows
from qrgap.reading.time_columns import is_about_times

_UNIT = re.compile(r"(h(ou)?r|day|w(ee)?k|mo(nth)?|y(ea)?r)s?|[hdwy]")


def check_records(table: Table, position: int) -> None:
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

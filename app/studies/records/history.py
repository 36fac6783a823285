"""One drug's shortages as times up and down within a window.

A shortage covers [start, end), and the window [first, last). Shortages that overlap or touch are
one. A period that the window cuts adds its time, and no event.
"""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from qrgap.ctmc.numerics.formatting import plural
from qrgap.reading.dates import Moment, written
from qrgap.reading.shortages import MERGED, OUTCOMES, OUTSIDE, SET_ASIDE, USED, RowOutcome, Shortage
from qrgap.reading.tabular import listed_rows

YEAR_DAYS = 365.25
YEAR = datetime.timedelta(days=YEAR_DAYS)


class Periods(NamedTuple):
    """The up or the down periods: how many ended, all their time, and those seen whole."""

    events: int
    years: float
    whole: tuple[float, ...]


class History(NamedTuple):
    """An up period ends in a disruption, and a down period in a recovery."""

    up: Periods
    down: Periods
    starts_up: bool
    fates: list[RowOutcome]


def _joined(
    drug: str, shortages: Iterable[Shortage]
) -> tuple[list[tuple[int, Moment, Moment]], list[RowOutcome]]:
    """Return the shortages that remain apart, each under its earliest row, and the other rows."""
    apart: list[tuple[int, Moment, Moment]] = []
    fates = []
    for row, start, end in sorted(shortages, key=lambda each: (each.start, each.row)):
        if apart and start <= apart[-1][2]:
            into, began, ended = apart.pop()
            apart.append((into, began, max(ended, end or Moment.max)))
            reason = "overlapping or touching another shortage"
            if ended == Moment.max:  # An end that was never filled in swallows all that follows.
                reason = "overlapping a shortage that has no end date"
            fates.append(RowOutcome(row, drug, MERGED, reason, f"row {into}"))
        else:
            apart.append((row, start, end or Moment.max))
    return apart, fates


def history_of(drug: str, shortages: Iterable[Shortage], first: Moment, last: Moment) -> History:
    """Return what the window shows of a drug's shortages."""
    apart, fates = _joined(drug, shortages)
    changes: list[Moment] = []
    for row, start, end in apart:
        if end <= first:
            fates.append(RowOutcome(row, drug, OUTSIDE, "over before it", written(end)))
        elif start >= last:
            fates.append(RowOutcome(row, drug, OUTSIDE, "begun after it", written(start)))
        else:
            cuts = {"already running at the start": start < first, "still running": end >= last}
            fates.append(
                RowOutcome(row, drug, USED, " and ".join(cut for cut in cuts if cuts[cut]))
            )
            changes += [start, end]
    starts_up = not changes or changes[0] >= first
    edges = [first, *(moment for moment in changes if first <= moment < last), last]

    def side(offset: int) -> Periods:
        own = range(offset, len(edges) - 1, 2)
        lengths = {i: edges[i + 1] - edges[i] for i in own}
        ended = [i for i in own if i < len(edges) - 2]
        years = sum(lengths.values(), datetime.timedelta()) / YEAR
        return Periods(len(ended), years, tuple(lengths[i] / YEAR for i in ended if i))

    return History(side(not starts_up), side(starts_up), starts_up, fates)


_ONE_BY_ONE = 12


def tally(fates: Sequence[RowOutcome]) -> str:
    """Return how many rows had each outcome."""
    counts = Counter(fate.outcome for fate in fates)
    parts = (f"{counts[outcome]:,} {outcome}" for outcome in OUTCOMES if counts[outcome])
    return f"{plural(len(fates), 'row')}: {', '.join(parts)}."


def changes(
    fates: Sequence[RowOutcome], listed: Callable[[list[int]], str] = listed_rows
) -> list[str]:
    """Return which rows were merged or set aside, and why: one by one, or by reason if many."""
    changed = [fate for fate in fates if fate.outcome in (MERGED, SET_ASIDE)]
    if len(changed) <= _ONE_BY_ONE:
        return [f"row {fate.row} was {fate.outcome} for {fate.why}." for fate in changed]
    groups: dict[str, list[int]] = {}
    for fate in changed:
        groups.setdefault(f"{fate.outcome} for {fate.reason}", []).append(fate.row)
    return [f"{len(rows):,} {reason}: {listed(rows)}." for reason, rows in groups.items()]

"""One drug's shortages as times up and down within a window, and what became of each row.

A shortage covers [start, end), and the window [first, last). Shortages that overlap or touch are
one. A period that the window cuts adds its time, and no event.

A drug is *down* during a shortage, and otherwise *up*. A *row* is one of the table of shortages,
and its *outcome* is to be used, merged, outside the window or set aside.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from qrgap.ctmc.numerics.formatting import plural
from qrgap.io.reading.dates import written
from qrgap.io.reading.shortages import (
    MERGED,
    OUTCOMES,
    OUTSIDE,
    SET_ASIDE,
    USED,
    RowOutcome,
    Shortage,
)
from qrgap.io.reading.tabular import listed_rows

YEAR_DAYS = 365.25
YEAR = timedelta(days=YEAR_DAYS)
_ONE_BY_ONE = 12  # Up to this many changed rows get a note each.


class Periods(NamedTuple):
    """The up or the down periods: how many ended, their years in all, and those seen whole."""

    events: int
    years: float
    whole: tuple[float, ...]  # The years of each that began and ended within the window.


class History(NamedTuple):
    """A drug's periods. An up period ends in a disruption, and a down period in a recovery."""

    up: Periods
    down: Periods
    starts_up: bool
    outcomes: list[RowOutcome]


def _joined(
    drug: str, shortages: Iterable[Shortage]
) -> tuple[list[tuple[int, datetime, datetime]], list[RowOutcome]]:
    """Return the shortages that remain apart, each under its earliest row, and the rows merged."""
    apart: list[tuple[int, datetime, datetime]] = []
    outcomes = []
    for row, start, end in sorted(shortages, key=lambda each: (each.start, each.row)):
        if apart and start <= apart[-1][2]:
            into, began, ended = apart.pop()
            apart.append((into, began, max(ended, end or datetime.max)))
            reason = "overlapping or touching another shortage"
            if ended == datetime.max:  # An end that was never filled in swallows all that follows.
                reason = "overlapping a shortage that has no end date"
            outcomes.append(RowOutcome(row, drug, MERGED, reason, f"row {into}"))
        else:
            apart.append((row, start, end or datetime.max))
    return apart, outcomes


def history_of(
    drug: str, shortages: Iterable[Shortage], first: datetime, last: datetime
) -> History:
    """Return the periods that the window from `first` to `last` shows of a drug's shortages."""
    apart, outcomes = _joined(drug, shortages)
    changes: list[datetime] = []
    for row, start, end in apart:
        if end <= first:
            outcomes.append(RowOutcome(row, drug, OUTSIDE, "over before it", written(end)))
        elif start >= last:
            outcomes.append(RowOutcome(row, drug, OUTSIDE, "begun after it", written(start)))
        else:
            cuts = {"already running at the start": start < first, "still running": end >= last}
            outcomes.append(
                RowOutcome(row, drug, USED, " and ".join(cut for cut in cuts if cuts[cut]))
            )
            changes += [start, end]
    starts_up = not changes or changes[0] >= first
    edges = [first, *(moment for moment in changes if first <= moment < last), last]

    def periods(offset: int) -> Periods:
        """Return every second period between the edges, from the one at `offset`."""
        own = range(offset, len(edges) - 1, 2)
        lengths = {i: edges[i + 1] - edges[i] for i in own}
        ended = [i for i in own if i < len(edges) - 2]
        years = sum(lengths.values(), timedelta()) / YEAR
        return Periods(len(ended), years, tuple(lengths[i] / YEAR for i in ended if i))

    up, down = (periods(0), periods(1)) if starts_up else (periods(1), periods(0))
    return History(up, down, starts_up, outcomes)


def tally(outcomes: Sequence[RowOutcome]) -> str:
    """Return how many rows had each outcome."""
    counts = Counter(each.outcome for each in outcomes)
    parts = (f"{counts[outcome]:,} {outcome}" for outcome in OUTCOMES if counts[outcome])
    return f"{plural(len(outcomes), 'row')}: {', '.join(parts)}."


def changed_rows(
    outcomes: Sequence[RowOutcome], listed: Callable[[list[int]], str] = listed_rows
) -> list[str]:
    """Return which rows were merged or set aside, and why: one by one, or by reason if many."""
    changed = [each for each in outcomes if each.outcome in (MERGED, SET_ASIDE)]
    if len(changed) <= _ONE_BY_ONE:
        return [f"row {each.row} was {each.outcome} for {each.why}." for each in changed]
    groups: dict[str, list[int]] = {}
    for each in changed:
        groups.setdefault(f"{each.outcome} for {each.reason}", []).append(each.row)
    return [f"{len(rows):,} {reason}: {listed(rows)}." for reason, rows in groups.items()]

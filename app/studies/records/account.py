"""What became of a register's rows, in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

from qrgap.ctmc.numerics.formatting import plural
from qrgap.reading.shortages import MERGED, OUTCOMES, SET_ASIDE, Fate
from qrgap.reading.tabular import listed_rows

_ONE_BY_ONE = 12


def tally(fates: Sequence[Fate]) -> str:
    """Return how many rows had each outcome."""
    counts = Counter(fate.outcome for fate in fates)
    parts = (f"{counts[outcome]:,} {outcome}" for outcome in OUTCOMES if counts[outcome])
    return f"{plural(len(fates), 'row')}: {', '.join(parts)}."


def changes(fates: Sequence[Fate], listed: Callable[[list[int]], str] = listed_rows) -> list[str]:
    """Return which rows were merged or set aside, and why: one by one, or by reason if many."""
    changed = [fate for fate in fates if fate.outcome in (MERGED, SET_ASIDE)]
    if len(changed) <= _ONE_BY_ONE:
        return [f"row {fate.row} was {fate.outcome} for {fate.why}." for fate in changed]
    groups: dict[str, list[int]] = {}
    for fate in changed:
        groups.setdefault(f"{fate.outcome} for {fate.reason}", []).append(fate.row)
    return [f"{len(rows):,} {reason}: {listed(rows)}." for reason, rows in groups.items()]

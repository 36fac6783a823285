"""Which column of a table holds observed up or down times."""

from __future__ import annotations

import re

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.rows import is_blank, is_date
from qrgap.reading.tabular import Table
from qrgap.reading.values import canonical_key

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


def column_names(table: Table, positions: list[int]) -> str:
    more = f" and {len(positions) - 30:,} more" if len(positions) > 30 else ""
    return ", ".join(shown(table.name(i)) for i in positions[:30]) + more


def header_words(header: str) -> set[str]:
    """Return a header's words, in lower case."""
    plain = canonical_key(header[:300]).replace("out_of_stock", "stockout")
    return set(re.findall(r"[^\W_]+", plain))


def is_about_times(header: str) -> bool:
    """Return whether a header could give the times' unit, as "Duration unit" could."""
    return header_words(header) <= _KNOWN | {"unit", "units", "uom", "measure"}


def _side(words: set[str]) -> str | None:
    """Return the side that a header speaks of. The time between or until outages is up time."""
    if words & {"to", "until"} and words & {"outage", "shortage", "disruption", "stockout"}:
        return "up"
    named = (side for side, own in _SIDES.items() if words & own)
    return next(named, "down" if words & _PLURALS else None)


def chosen_column(table: Table, numeric: list[int], side: str) -> int:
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

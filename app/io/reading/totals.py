"""The rows of a table that sum up other rows."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Container, Iterable, Sequence

from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.rows import Notify, Row, cell_at, filled, is_number, matches
from qrgap.io.reading.tabular import RowNotices, Table
from qrgap.io.reading.values import parse_number

_STATISTIC = (
    r"(sub)?totals?|sum|summe|gesamt|mean|average|avg|moyenne|mittelwert|median|count|variance"
    r"|min(imum)?|max(imum)?|st(an)?d(ard)?\W*(dev(iation)?|err(or)?)?|sd|iqr|percentile|quartile"
)
_SUMMARY = re.compile(
    rf"\W*((grand|overall|sample|weighted|\d+\w\w)\W+)?({_STATISTIC})"
    r"(\W+(all|in|days|weeks|months|years|durations?|lengths?|times?|values?|outages?|shortages?))*"
    r"(\s+(of|for)\s.*|\s*\(.*\))?\W*|n\s*[=:]",
    re.IGNORECASE,
)
# A drug's name may have such a word too, as "Total parenteral nutrition" does.
_LIKE_A_SUMMARY = re.compile(
    rf"(.*\b({_STATISTIC})|overall|all(?= |$)|records|rows|entries|number of)\b.*|n\s*[=:]",
    re.IGNORECASE,
)
_ROUNDING = 1e-3  # A total may be saved with fewer digits than its terms.
_MOST_UNLABELLED = 1 / 3  # Past this share of the rows, a missing label is nothing unusual.


def is_summary(label: object) -> bool:
    """Return whether a row's label names a statistic, as "Std dev" and "Total (days)" do."""
    return matches(_SUMMARY, label)


def _term(cell: object, mark: str) -> float:
    """Return a cell's number under the decimal `mark`, or 0 if it has none, as in a sheet's sum."""
    try:
        value = parse_number("", cell, mark) if isinstance(cell, str) else cell
        return float(value) if isinstance(value, int | float) else 0.0
    except (InputError, OverflowError):
        return 0.0


def _is_sum(
    last: Sequence[object], above: Iterable[Row], columns: Iterable[int], mark: str
) -> bool:
    """Return whether each positive number in the `last` row is the sum of those `above` it."""
    totals = {i: total for i in columns if (total := _term(cell_at(last, i), mark)) > 0}
    sums = dict.fromkeys(totals, 0.0)
    for _, cells in above:
        for i, total in totals.items():
            sums[i] += _term(cell_at(cells, i), mark)
            if sums[i] > total * (1 + _ROUNDING):
                return False
    return bool(totals) and all(math.isclose(sums[i], totals[i], rel_tol=_ROUNDING) for i in sums)


def point_out_totals(
    table: Table, columns: Collection[int], notify: Notify, skipped: Container[int] = ()
) -> None:
    """Name the rows, other than the `skipped`, whose numbers in `columns` may be totals.

    Such a row has a label like "Total", or none where most rows have one, or is last and the sum.
    """
    notices, unlabelled, count = RowNotices(), list[int](), 0
    verdict = "counted, though {}. Remove any row of totals."
    last: Row = (0, ())
    for last in (row for row in table if row[0] not in skipped):
        count += 1
        others = filled(cell for i, cell in enumerate(last[1]) if i not in columns)
        labels = [cell for cell in others if not is_number(cell)]
        if not labels:
            unlabelled.append(last[0])
        elif matches(_LIKE_A_SUMMARY, label := next(filter(is_summary, labels), labels[0])):
            notices.add(last[0], verdict.format("labelled like a total"), label)
    is_unusual = len(unlabelled) <= _MOST_UNLABELLED * count
    # Chance alone makes 1, 2 and 3 a sum, so three rows need a second sign.
    has_second_sign = last[0] in unlabelled[-1:] and (is_unusual or len(columns) > 1)
    if count >= (3 if has_second_sign else 4) and last[0] not in notices.rows:
        above = (row for row in table if row[0] < last[0] and row[0] not in skipped)
        if _is_sum(last[1], above, columns, table.marks(columns).decimal or "."):
            notices.add(last[0], verdict.format("equal to the sum of the rows above"))
    if is_unusual:
        for number in sorted(set(unlabelled) - notices.rows):
            notices.add(number, verdict.format("without the label that other rows have"))
    notices.send(notify)

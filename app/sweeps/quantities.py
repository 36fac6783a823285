"""One column of a sweep's results: its numbers, their bounds, and the rows that are in doubt.

A *gap* is a policy's cost / the optimal cost − 1, and its columns are named as in "best_qr_gap". A
*rule* is a (Q1,Q2,R1) policy, and "best_qr" is the best one that a search found.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.model_tables import key_of
from qrgap.io.reading.values import canonical_key
from qrgap.policies.view import NO_GAP
from qrgap.sweeps.columns import RANGES, policy_field

Floats = NDArray[np.float64]
RowIndices = NDArray[np.intp]
Mask = NDArray[np.bool_]  # Which rows have some property.

BEST_GAP = "best_qr_gap"
# The marks that a row may get, in the words of a legend.
UNPROVED = "search not proved"
LOOSE = "bounds are wide"
FAILED = "failed"
GAP_UNDEFINED = "no gap defined"
NO_VALUE = "no value"
_GAPS = ("_gap", "_gap_low", "_gap_high")
# The prefixes of the built-in policies' columns.
_OWN_NAMES = ("best_qr", "no_top_up", "rule", "naive", "traditional", "heuristic", "enumeration")
_THREE_DIGITS = 1e-3  # Bounds that are further apart, relative to the value, are wide.
_NOISE = 1e-6  # In percent. A gap below this is within the tolerance of 0.


def column_named(columns: Iterable[Any], name: object) -> Any:
    """Return the column that `name` means: exactly, or else in any case or by its symbol."""
    known = list(columns)
    if name in known:
        return name
    usual = key_of(name) or canonical_key(str(name))
    found = [each for each in known if each == usual] or [
        each for each in known if canonical_key(str(each)) == usual
    ]
    if len(found) != 1:
        advice = suggestion(name, map(str, known))
        raise InputError(f"The sweep has no column {shown(name)}. {advice}")
    return found[0]


def columns_named(columns: Iterable[Any], option: str, names: object) -> list[Any]:
    """Return the columns in a list of names, or in one text with commas between them."""
    known = list(columns)
    if isinstance(names, str):
        names = [names] if names in known else [name.strip() for name in names.split(",")]
    if not isinstance(names, Iterable) or not (listed := list(names)):
        raise InputError(f"{option} is {shown(names)}. Give the names of columns.")
    with located(option):
        return list(dict.fromkeys(column_named(known, name) for name in listed))


def column(table: pd.DataFrame, name: object) -> pd.Series:
    """Return the last column of this name, since a sweep's results follow its input."""
    name = column_named(table.columns, name)
    found = [place for place, each in enumerate(table.columns) if each == name]
    return table.iloc[:, found[-1]].reset_index(drop=True)


def numbers_in(cells: pd.Series) -> Floats:
    """Return floats, with NaN for each cell that is not a finite number."""
    if cells.dtype.kind in "mM":  # pandas would count a date's nanoseconds.
        return np.full(len(cells), np.nan)
    numbers = pd.to_numeric(cells.astype(object), errors="coerce").astype(float).to_numpy()
    return np.where(np.isfinite(numbers), numbers, np.nan)


def is_gap(names: Container[object], name: object) -> bool:
    """Return whether the column `name`, among these `names`, is a policy's gap or a bound on one.

    A user's "price_gap" is none.
    """
    policy, _, end = str(name).rpartition("_gap")
    written = (f"{policy}{field}" for field in ("_excess_cost", "_gap_low", "_gap_high"))
    is_policy = policy in _OWN_NAMES or any(each != name and each in names for each in written)
    return f"_gap{end}" in _GAPS and is_policy


def default_column(table: pd.DataFrame) -> str:
    """Return the best rule's gap, or else the first gap that has a value.

    A user's own system has no rule, so if no policy was given it is the optimal cost.
    """
    named = [c for c in table.columns if str(c).endswith("gap") and column(table, c).notna().any()]
    if BEST_GAP in named or (not named and BEST_GAP in table):
        return BEST_GAP
    if gaps := [name for name in named if is_gap(table, name)]:
        return str(gaps[0])
    if RANGES in table and "optimal_cost" in table:
        return "optimal_cost"
    if not named:
        raise InputError("The sweep has no gap to show. Search for the best rule, or add a policy.")
    return str(named[0])


@dataclass(frozen=True)
class ColumnValues:
    """A column's `numbers`, and the rows that get each mark.

    `low` and `high` are proved bounds where the sweep has them, and otherwise the numbers again.
    """

    numbers: Floats
    low: Floats
    high: Floats
    is_gap: bool
    marks: dict[str, Mask]

    @property
    def values(self) -> Floats:
        """The numbers as they are drawn: a gap in percent."""
        return self.numbers * (100 if self.is_gap else 1)

    def limits(self, rows: RowIndices | slice = slice(None)) -> tuple[float, float]:
        """Return a scale's ends, with 0 in it. Gaps within the tolerance do not fill it."""
        low, high = (float(end(self.values[rows], initial=0.0)) for end in (np.nanmin, np.nanmax))
        least_span = _NOISE if self.is_gap else 0.0
        return (low, high) if high - low > least_span else (0.0, 1.0)

    def text(self, value: float, digits: int) -> str:
        """Return a value as a heat map's cell shows it. Only 0 is shown as 0."""
        if self.is_gap and 0 < value < 10.0**-digits:
            return f"<{10.0**-digits:g}".replace("<0", "<")
        if self.is_gap and 0 < value < 1:
            return f"{value:.{digits}f}"
        return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"


def _truths(cells: pd.Series) -> Mask:
    """Return which cells are true, however a file or a DataFrame spells that."""
    return np.asarray(cells.astype(str).str.lower().isin(["true", "1", "1.0"]), bool)


def failed_rows(table: pd.DataFrame) -> Mask:
    """Return which rows have an error in place of results."""
    return _filled(column(table, "error")) if "error" in table else np.zeros(len(table), bool)


def unproved_rows(table: pd.DataFrame, policy: str) -> Mask:
    """Return the rows in which the search for this rule did not prove it the best."""
    if (verdict := f"{policy}_proved") not in table:
        return np.zeros(len(table), bool)
    return ~_truths(column(table, verdict))


def _bounds(table: pd.DataFrame, name: str, numbers: Floats) -> tuple[Floats, Floats]:
    """Return the proved bounds on the column `name`, or else its `numbers` twice.

    A gap that is 0 within the tolerance has both bounds at 0.
    """
    policy, field = policy_field(name)

    def read(name: str) -> Floats:
        return numbers_in(column(table, name))

    has_optimum = "lower_bound" in table and "upper_bound" in table
    if name == "optimal_cost" and has_optimum:
        return read("lower_bound"), read("upper_bound")
    if not all(f"{policy}_gap_{end}" in table for end in ("low", "high")):
        return numbers, numbers
    low, high = read(f"{policy}_gap_low"), read(f"{policy}_gap_high")
    is_zero = (numbers == 0) & (high <= NO_GAP)
    if field == "excess_cost" and has_optimum and f"{policy}_cost" in table:
        cost, lower, upper = map(read, (f"{policy}_cost", "lower_bound", "upper_bound"))
        low = np.where(np.isnan(low), np.maximum(cost - upper, 0), np.nextafter(low * lower, 0))
        high = np.where(np.isnan(high), cost - lower, np.nextafter(high * upper, np.inf))
    elif field != "gap":
        return numbers, numbers
    return np.where(is_zero, 0, low), np.where(is_zero, 0, high)


def quantity(table: pd.DataFrame, name: str) -> ColumnValues:
    """Return a column's numbers with their bounds and marks. A failed row has NaN."""
    cells, gap, failed = column(table, name), is_gap(table, name), failed_rows(table)
    numbers = numbers_in(cells)
    if (odd := np.isnan(numbers) & _filled(cells) & ~failed).any():
        raise InputError(
            f"value is the column {shown(name)}, which holds {shown(str(cells[odd].iloc[0]))}. "
            "Give a column of finite numbers."
        )
    numbers[failed] = np.nan
    low, high = _bounds(table, name, numbers)
    has_value, (policy, field) = ~np.isnan(numbers), policy_field(name)
    marks = {
        # The bound on all rules holds whether or not the search ended.
        UNPROVED: unproved_rows(table, policy) & has_value & (field != "lower_bound"),
        LOOSE: (high - low > np.maximum(_THREE_DIGITS * high, NO_GAP if gap else 0)) & has_value,
        FAILED: failed,
        GAP_UNDEFINED if gap else NO_VALUE: ~has_value & ~failed,
    }
    return ColumnValues(numbers, low, high, gap, marks)


def _filled(cells: pd.Series) -> Mask:
    """Return which cells are not blank."""
    return np.asarray(cells.notna() & (cells.astype(str).str.strip() != ""), bool)

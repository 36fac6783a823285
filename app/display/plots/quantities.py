"""The column that a sweep's plot shows: its numbers, its unit, and the rows that are in doubt."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError

BEST = "best_qr_gap"
UNPROVED, LOOSE, FAILED = "search not proved", "bounds are wide", "failed"
NO_GAP, NO_VALUE = "no gap defined", "no value"
_GAPS = ("_gap", "_gap_low", "_gap_high")
_OWN_NAMES = ("best_qr", "no_top_up", "rule", "naive", "traditional", "heuristic", "enumeration")
_PARAMETERS = "q1", "q2", "r1", "r2"
_FIGURES = "cost", "excess_cost", "gap", "gap_low", "gap_high", "fill_rate", "stock_out_cost"
_SEARCHED = *_PARAMETERS, *_FIGURES
_NOISE = 1e-6  # In percent. A gap below this is within the tolerance of 0.


def column(table: Any, name: object) -> Any:
    """Return the last column of this name, since a sweep's results follow its input."""
    found = [place for place, each in enumerate(table.columns) if each == name]
    if not found:
        known = map(str, table.columns)
        raise InputError(f"The sweep has no column {shown(name)}. {suggestion(name, known)}")
    return table.iloc[:, found[-1]].reset_index(drop=True)


def numbers_in(cells: Any) -> Any:
    """Return floats, with NaN for each cell that is not a finite number."""
    if cells.dtype.kind in "mM":  # pandas would count a date's nanoseconds.
        return np.full(len(cells), np.nan)
    numbers = pd.to_numeric(cells.astype(object), errors="coerce").astype(float).to_numpy()
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _is_gap(table: Any, name: object) -> bool:
    """Return whether the sweep wrote this column as a gap. A user's "price_gap" is none."""
    policy, _, end = str(name).rpartition("_gap")
    written = (f"{policy}{field}" for field in ("_excess_cost", "_gap_low", "_gap_high"))
    is_policy = policy in _OWN_NAMES or any(each != name and each in table for each in written)
    return f"_gap{end}" in _GAPS and is_policy


def default_column(table: Any) -> str:
    """Return the best rule's gap, or else the first that has a value."""
    named = [c for c in table.columns if str(c).endswith("gap") and column(table, c).notna().any()]
    if BEST in named or (not named and BEST in table):
        return BEST
    if not named:
        raise InputError("The sweep has no gap to plot. Search for the best rule, or add a policy.")
    return str(next((name for name in named if _is_gap(table, name)), named[0]))


@dataclass(frozen=True)
class Quantity:
    """A column's `values`, in percent if it `is_gap`, and the rows that get each mark."""

    values: Any
    is_gap: bool
    marks: dict[str, Any]

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of a scale that holds 0. Gaps within the tolerance do not fill it."""
        low, high = (float(end(self.values, initial=0.0)) for end in (np.nanmin, np.nanmax))
        return (low, high) if high - low > _NOISE * self.is_gap else (0.0, 1.0)

    def text(self, value: float) -> str:
        """Return a value as a heat map's cell shows it."""
        if self.is_gap and abs(value) < _NOISE:
            return "0"
        return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def _unproved(table: Any, name: str) -> Any:
    """Return the rows in which the column describes a rule whose search was cut short."""
    name = f"best_qr_{name[5:]}" if name in (f"best_{key}" for key in _PARAMETERS) else name
    for field in _SEARCHED:
        verdict = f"{name.removesuffix(field)}proved"
        if name.endswith(f"_{field}") and verdict in table:
            proved = column(table, verdict).astype(str).str.lower().isin(["true", "1", "1.0"])
            return ~proved.to_numpy(bool)
    return np.zeros(len(table), bool)


def _loose(table: Any, name: str) -> Any:
    """Return the rows in which the proved bounds do not fix the three digits that are drawn."""
    ends, least = ["lower_bound", "upper_bound"], 0.0
    if name != "optimal_cost":
        policy = name.removesuffix("_gap").removesuffix("_excess_cost")
        ends, least = [f"{policy}_gap_low", f"{policy}_gap_high"], _NOISE / 100
    if not all(end in table for end in ends):
        return np.zeros(len(table), bool)
    low, high = (numbers_in(column(table, end)) for end in ends)
    return high - low > np.maximum(1e-3 * high, least)


def quantity(table: Any, name: str) -> Quantity:
    """Return a column of numbers as it is to be drawn."""
    cells, is_gap = column(table, name), _is_gap(table, name)
    values, failed = numbers_in(cells) * (100 if is_gap else 1), np.zeros(len(table), bool)
    if "error" in table:
        failed = _filled(column(table, "error"))
    if (odd := np.isnan(values) & _filled(cells) & ~failed).any():
        raise InputError(
            f"value is the column {shown(name)}, which holds {shown(str(cells[odd].iloc[0]))}. "
            "Give a column of finite numbers."
        )
    values[failed] = np.nan
    drawn = ~np.isnan(values)
    marks = {
        UNPROVED: _unproved(table, str(name)) & drawn,
        LOOSE: _loose(table, str(name)) & drawn,
        FAILED: failed,
        NO_GAP if is_gap else NO_VALUE: ~drawn & ~failed,
    }
    return Quantity(values, is_gap, marks)


def _filled(cells: Any) -> Any:
    return (cells.notna() & (cells.astype(str).str.strip() != "")).to_numpy(bool)

"""Costs and gaps as text. A figure is given only as far as its proved bounds fix it.

A `GapView` is one policy beside the optimum. Its *excess* is its cost less the optimal cost, and
its *gap* is that as a share of the optimal cost. The *target* is a least fill rate.
"""

from __future__ import annotations

import math

from qrgap.ctmc.numerics.formatting import ceiling, estimate, floor, number, percent_estimate
from qrgap.policies.view import TIGHT, GapView, OptimumView

MISSES = "misses the target"
SERVICE_COLUMNS = "Fill rate", "Stock-out cost"
MIXED_NAMES = "first policy", "second policy"


def bounded_cost(cost: float, low: float, high: float) -> str:
    """Return a cost, or its bounds where they do not fix it."""
    return number(cost) if high - low <= TIGHT * high else estimate(cost, low, high)


def cost_text(gap: GapView) -> str:
    """Return a policy's cost, or its bounds where they do not fix it."""
    return bounded_cost(gap.cost, gap.evaluation.lower_bound, gap.evaluation.upper_bound)


def optimal_cost_text(optimum: OptimumView) -> str:
    """Return the optimal cost, or its bounds where they do not fix it."""
    return bounded_cost(optimum.cost, optimum.lower_bound, optimum.upper_bound)


def optimal_span(optimum: OptimumView) -> str:
    """Return the bounds on the optimal cost, as words that follow "the optimal cost is"."""
    if optimum.upper_bound == 0:
        return "0"
    return f"between {floor(optimum.lower_bound)} and {ceiling(optimum.upper_bound)}"


def gap_text(gap: GapView) -> str:
    """Return a policy's gap, or its bounds where they do not fix it."""
    if not gap.meets_target:
        return MISSES
    return "0%" if gap.is_optimal else percent_estimate(gap.gap, gap.gap_bounds)


def excess_bounds(low: float, high: float, optimum: OptimumView) -> tuple[float, float]:
    """Return bounds on how far a cost from `low` to `high` exceeds the optimal cost."""
    least = math.nextafter(low - optimum.upper_bound, -math.inf)
    return max(0.0, least), math.nextafter(high - optimum.lower_bound, math.inf)


def excess_text(gap: GapView, optimum: OptimumView) -> str:
    """Return a policy's excess cost, or its bounds where they do not fix it."""
    if not gap.meets_target:
        return "-"
    if gap.is_optimal:
        return "0"
    bounds = excess_bounds(gap.evaluation.lower_bound, gap.evaluation.upper_bound, optimum)
    return estimate(gap.excess_cost, *bounds, 6)


def share_text(share: float) -> str:
    """Return a share as a percentage, which is never rounded up to 100%."""
    text = number(100 * share, 6)
    return "> 99.9999%" if text == "100" and share < 1 else f"{text}%"


def service_cells(fill_rate: float | None, stock_out_cost: float | None) -> tuple[str, str]:
    """Return the cells under `SERVICE_COLUMNS`."""
    return share_text(fill_rate or 0.0), number(stock_out_cost or 0.0, 6)


def rule_kind(case: int | None, top_up: bool | None = None, has_target: bool = False) -> str:
    """Return the rules that a search is over, such as "Case 2 rule without top-up".

    The top-up is left unsaid if `top_up` is None.
    """
    kind = "rule" if case is None else f"Case {case} rule"
    if top_up is not None:
        kind += " with top-up" if top_up else " without top-up"
    return f"{kind} that meets the target" if has_target else kind

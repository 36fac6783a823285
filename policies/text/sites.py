"""What sharing is worth to several sites, in words."""

from __future__ import annotations

import math

from qrgap.ctmc.numerics.formatting import estimate, percent_estimate, percent_interval
from qrgap.policies.comparison import Comparison
from qrgap.policies.optimal import Solution
from qrgap.policies.sharing.alone import Alone
from qrgap.policies.text import summary

LOCAL_SEARCH = (
    "The sharing rule was found by local search, so another such rule may cost less. Its gap is "
    "proved."
)


def _saved(alone: Alone, optimal: Solution) -> tuple[float, float]:
    low = math.nextafter(alone.lower_bound - optimal.upper_bound, -math.inf)
    return max(low, 0.0), math.nextafter(alone.upper_bound - optimal.lower_bound, math.inf)


def _saves_nothing(alone: Alone) -> bool:
    return alone.gap == 0 and alone.gap_bounds is not None and alone.gap_bounds[1] <= summary.NO_GAP


def _cost(alone: Alone) -> str:
    return summary.bounded_cost(alone.cost, alone.lower_bound, alone.upper_bound)


def headline(comparison: Comparison, alone: Alone) -> list[str]:
    """Return what transfers save, and then how near the rule comes."""
    optimal, rule = comparison.optimal, comparison.rule
    best = summary.optimal_cost_text(optimal)
    if _saves_nothing(alone):
        sentences = [f"Transfers save nothing: the optimum costs {best}, as does going alone."]
    else:
        low, high = _saved(alone, optimal)
        saves = f"{estimate(alone.excess_cost, low, high, 6)} per unit of time"
        if alone.lower_bound > 0:
            span = low / alone.upper_bound * (1 - 1e-15), high / alone.lower_bound * (1 + 1e-15)
            share = percent_estimate(alone.excess_cost / alone.cost, span)
            saves += f", or {share} of the cost of going alone"
        sentences = [
            f"Transfers save {saves}: the optimum costs {best}, and the sites alone {_cost(alone)}."
        ]
    if rule is not None:
        ending = (
            "" if rule.gap is None else f", which is {summary.gap_text(rule)} above the optimum"
        )
        ending = ", which is optimal" if summary.is_optimal(rule) else ending
        if rule.cost > alone.upper_bound * (1 + summary.NO_GAP):
            ending += ", and more than going alone"
        subject = "A sharing rule found by local search"
        if comparison._interrupted:
            subject = "The search was interrupted. Its cheapest sharing rule so far"
        sentences.append(f"{subject} costs {summary.cost_text(rule)}{ending}.")
    elif comparison._interrupted:
        sentences.append("The search was interrupted before it found a sharing rule.")
    return sentences


def alone_row(alone: Alone, optimal: Solution) -> list[str]:
    """Return the row for going alone in the table of costs and gaps."""
    excess = estimate(alone.excess_cost, *_saved(alone, optimal), 6)
    figures = [excess, percent_estimate(alone.gap, alone.gap_bounds)]
    figures = ["0", "0%"] if _saves_nothing(alone) else figures
    return ["each site alone", _cost(alone), *figures, percent_interval(alone.gap_bounds)]

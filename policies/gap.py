"""The gap of a policy: its cost over the optimal cost, less 1, with a proved interval.

A *view* holds all that outputs may show of a result, and a *card* is what is printed for it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TypeVar

from qrgap.ctmc.description import Ranges
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.record import SystemRecord
from qrgap.policies.optimal import Solution, optimum_view
from qrgap.policies.paper.methods import MethodResult, method_dict, method_note
from qrgap.policies.text.figures import cost_text
from qrgap.policies.text.summary import gap_card
from qrgap.policies.view import GapView, MethodReport, OptimumView, RuleSearch

_Gap = TypeVar("_Gap", bound="PolicyGap")


@dataclass(frozen=True, eq=False)
class PolicyGap(Displayed):
    """How far one policy is from optimal.

    Attributes
    ----------
    name : str
    policy : Policy
    cost : float
    excess_cost : float
        `cost` less the optimal cost. It is 0 where their intervals, of width 1e-9, overlap.
    gap : float or None
        `cost` / optimal cost − 1, as a fraction. If the optimum's lower bound is 0, it is 0 for a
        policy that costs nothing, and otherwise None.
    gap_bounds : (float, float) or None
        An interval proved to contain the true gap.
    meets_target : bool
        False if the model has a fill rate target and the policy misses it. It then has no gap, and
        its `excess_cost` is 0.
    evaluation : Evaluation
        The cost's own bounds, its parts and the stationary distribution.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> (naive,) = qrgap.compare(model, ["naive"]).policies
    >>> [round(end, 6) for end in naive.gap_bounds]
    [0.243279, 0.243279]
    """

    name: str
    policy: Policy
    cost: float
    excess_cost: float
    gap: float | None
    gap_bounds: tuple[float, float] | None
    evaluation: Evaluation = field(repr=False)
    meets_target: bool = field(default=True, repr=False, kw_only=True)
    # The caveats of its system, for when it is printed alone.
    _record: SystemRecord | None = field(default=None, repr=False, kw_only=True)
    _ranges: Ranges | None = field(default=None, repr=False, kw_only=True)

    def extended(self, kind: Callable[..., _Gap], **more: object) -> _Gap:
        """Return this gap as a `kind` that has `more` fields."""
        return kind(**{each.name: getattr(self, each.name) for each in fields(PolicyGap)}, **more)

    def _view(self) -> GapView:
        """Return the view of this gap. A subclass adds where its policy came from."""
        return GapView(
            name=self.name,
            policy=self.policy,
            cost=self.cost,
            excess_cost=self.excess_cost,
            gap=self.gap,
            gap_bounds=self.gap_bounds,
            meets_target=self.meets_target,
            evaluation=self.evaluation,
            qr_terms=None if self._record is None else self._record.qr_terms,
        )

    def _card(self) -> Card:
        return gap_card(self._view(), self._record, self._ranges)


def gap_view(gap: PolicyGap) -> GapView:
    """Return all that outputs may show of `gap`."""
    return gap._view()


@dataclass(frozen=True, eq=False)
class BestQRGap(PolicyGap):
    """The gap of the rule that `best_qr` returns, with the other fields of its `BestQR`.

    Attributes
    ----------
    best_gap_bounds : (float, float) or None
        An interval proved to contain the gap of the best rule, even if that was not found. It runs
        from the gap of `lower_bound` to this rule's. It is None where `gap_bounds` is.
    """

    lower_bound: float
    proved: bool
    nodes: int
    case: int | None
    top_up: bool
    best_gap_bounds: tuple[float, float] | None = field(default=None, repr=False, kw_only=True)

    def _view(self) -> GapView:
        """Return the view of this gap, with how far the search for the rule got."""
        search = RuleSearch(
            self.lower_bound, self.proved, self.nodes, self.case, self.top_up, self.best_gap_bounds
        )
        return replace(super()._view(), rule_search=search)


@dataclass(frozen=True, eq=False)
class MethodGap(PolicyGap):
    """The gap of the rule from one of the paper's methods, with that method's result."""

    method: MethodResult

    def _view(self) -> GapView:
        """Return the view of this gap, with a report of the method."""
        view = super()._view()
        note = method_note(self.method, cost_text(view), view.qr_terms)
        report = MethodReport(note, method_dict(self.method))
        return replace(view, method=report)


def _ratio_less_one(cost: float, optimum: float, toward: float) -> float:
    """Return cost / optimum − 1, with each operation rounded `toward` −∞ or ∞."""
    return math.nextafter(math.nextafter(cost / optimum, toward) - 1, toward)


def gap_range(least: float, most: float, optimal: Solution | OptimumView) -> tuple[float, float]:
    """Return bounds on the gap of a cost from `least` to `most`, if the optimum is above 0."""
    low = max(0.0, _ratio_less_one(least, optimal.upper_bound, -math.inf))
    return low, _ratio_less_one(most, optimal.lower_bound, math.inf)


def best_gap_bounds(
    found: PolicyGap, least: float, optimal: Solution
) -> tuple[float, float] | None:
    """Return bounds on the gap of the best rule, which costs from `least` to `found.cost`."""
    if found.gap_bounds is None or optimal.lower_bound <= 0:
        return found.gap_bounds
    low, _ = gap_range(least, found.cost, optimal)
    return min(low, found.gap_bounds[0]), found.gap_bounds[1]


def gap_figures(
    cost: float, least: float, most: float, optimal: Solution
) -> tuple[float, float | None, tuple[float, float] | None]:
    """Return the excess, the gap and its bounds, for a cost that is from `least` to `most`."""
    excess = max(0.0, cost - optimal.cost)
    if least <= optimal.upper_bound and excess <= TOLERANCE * optimal.cost:
        excess = 0.0
    if optimal.lower_bound > 0:
        low, high = gap_range(least, most, optimal)
        return excess, min(max(excess / optimal.cost, low), high), (low, high)
    if most == 0:  # The policy costs nothing, and so is optimal.
        return excess, 0.0, (0.0, 0.0)
    return excess, None, None


def gap_of(name: str, policy: Policy, evaluation: Evaluation, optimal: Solution) -> PolicyGap:
    """Return the gap of an evaluated policy."""
    optimum, cost = optimum_view(optimal), evaluation.cost
    meets_target = optimum.record.meets_target(evaluation.fill_rate)
    excess, gap, bounds = 0.0, None, None
    if meets_target:
        low, high = evaluation.lower_bound, evaluation.upper_bound
        excess, gap, bounds = gap_figures(cost, low, high, optimal)
    return PolicyGap(
        name,
        policy,
        cost,
        excess,
        gap,
        bounds,
        evaluation,
        meets_target=meets_target,
        _record=optimum.record,
        _ranges=optimum.ranges,
    )

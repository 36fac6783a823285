"""The `Strategy` for a system that has the (Q1,Q2,R1) rule, but no bounds on regions of rules.

A local search starts from the rule that resembles the optimal policy, and evaluates each rule that
it tries. If a sizeable gap remains, it tries other starts and long moves. Only the optimum bounds
the other rules. So the rule's own gap is proved, but it is proved the best rule only if it is
optimal, or if the limits allow no other.

A rule's *coordinates* are (S, R1, T, R2): the order-up-to level and the reorder point for the
primary supplier, and then for the secondary. A *region* is the set of rules with each coordinate in
a range, and `root` holds all the rules searched. The *incumbent* is the cheapest rule so far. The
*position* is the stock, plus what is in transit, less backorders.
"""

from __future__ import annotations

import math

import numpy as np

from qrgap.ctmc.action_table import ActionFlows
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.mdp.engines import engine_for
from qrgap.policies.optimal import Solution, optimum_view
from qrgap.policies.search.branch_and_bound import Bounded, Bounder, FinalRule, Goal, Strategy
from qrgap.policies.search.incumbent import (
    DEFAULT_SECONDS,
    ENGINE_CLOSING_GAP,
    EngineEvaluator,
    Incumbent,
    Merit,
)
from qrgap.policies.search.regions import R1, R2, Coordinates, Region, S, T

_STEPS_PER_LEVEL = 24  # The first step is the first rule's higher level over this.
# A reorder point is guessed as the position at or below which this share of the orders is placed.
_MOST_ORDERS = 0.9
_SUSPECT_GAP = 0.005  # With a larger gap, the search looks further than the nearest local minimum.
_STRIDE_GROWTH = 1.25
_SHORTEST_SCAN = 16


class LocalStrategy(Strategy):
    """The steps of a search that needs only to evaluate rules, and to read the optimal policy."""

    def __init__(self, root: Region, optimal: Solution) -> None:
        self.default_seconds = DEFAULT_SECONDS
        self.optimum_bound = optimal.lower_bound
        self._root = root
        self._optimum = optimum_view(optimal)

    def new_incumbent(self) -> Incumbent:
        engine = engine_for(self._optimum.system)
        evaluator = EngineEvaluator(engine, self._optimum.record.fill_rate_target, self._root)
        return Incumbent(evaluator, self._root, ENGINE_CLOSING_GAP, 0.0)

    def first_rule(self, deadline: float) -> Coordinates:
        """Return the allowed rule that is nearest to the optimal policy's usual orders."""
        flows = self._optimum.flows
        return self._root.nearest(
            (*_level_and_point(flows, "primary"), *_level_and_point(flows, "secondary"))
        )

    def search_locally(self, incumbent: Incumbent, start: Coordinates, deadline: float) -> None:
        step = max(1, max(start[S], start[T]) // _STEPS_PER_LEVEL)
        incumbent.search_locally(start, _ExactEstimator(incumbent), step, deadline)

    def polish(self, incumbent: Incumbent) -> None:
        """If a sizeable gap remains, look beyond the nearest local minimum."""
        if incumbent.cost <= self.optimum_bound * (1 + _SUSPECT_GAP):
            return
        # The optimal policy may be a poor guide, as when it never uses one supplier.
        guess = self.first_rule(math.inf)
        level, point = max(guess[S], guess[T]), max(guess[R1], guess[R2])
        estimator, step = _ExactEstimator(incumbent), max(1, level // _STEPS_PER_LEVEL)
        for start in (level, point, level, point), (level, 0, level, 0):
            incumbent.search_locally(self._root.nearest(start), estimator, step)
        # Lumpy demand makes the cost flat or jagged, so a cheaper rule can be many steps away.
        scanned = None
        while incumbent.rule is not None and incumbent.rule != scanned:
            scanned = incumbent.rule
            incumbent.scan_around(scanned, _strides(level - min(point, 0)))
            incumbent.search_locally(incumbent.rule, estimator, step)

    def bounder(self, incumbent: Incumbent) -> Bounder[None]:
        return _NoBounder(incumbent)

    def final_rule(self, incumbent: Incumbent) -> FinalRule:
        """Return the smallest rule that is found to tie with the incumbent."""
        rule = incumbent.smallest_tied(_ExactEstimator(incumbent))
        evaluation = incumbent.evaluations[rule]
        return FinalRule(rule, evaluation.cost, lambda: evaluation)

    def witness_bounder(self, goal: Goal) -> Bounder[None]:
        """Return the bounder for a certificate, which here proves no more than the optimum does."""
        return _NoBounder(goal)


class _ExactEstimator:
    """An `Estimator` with no shortcut: it offers each rule to the incumbent, which evaluates it."""

    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent = incumbent

    def estimate(self, rule: Coordinates) -> Merit:
        return self._incumbent.offer(rule).merit

    def is_in_range(self, rule: Coordinates) -> bool:
        return True


class _NoBounder(Bounder[None]):
    """Never splits a region, and adds nothing to the known bound unless the region is one rule."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    @property
    def first_start(self) -> None:
        """What a bounder carries from a region to its parts: here, nothing."""
        return None

    def bound(self, region: Region, known: float, start: None) -> Bounded[None]:
        if region.is_one_rule:
            return Bounded(max(known, self._goal.offer(region.low).lower_bound), None)
        return Bounded(known, None)


def _strides(longest: int) -> list[int]:
    """Return 1, 2, 3, … up to about `longest`, in steps that grow with the stride."""
    strides = [1]
    while strides[-1] < max(longest, _SHORTEST_SCAN):
        strides.append(math.ceil(strides[-1] * _STRIDE_GROWTH))
    return strides


def _level_and_point(flows: ActionFlows, supplier: str) -> tuple[int, int]:
    """Return the level and the reorder point that resemble a policy's orders from `supplier`.

    `flows` has the policy's recurring decisions, and how often each is taken.
    """
    # A system whose position is a variable lists it among the states.
    position = flows.table.states["position"] if flows.position is None else flows.position
    units = flows.table.steps.get(supplier, np.zeros_like(position))
    orders = (units > 0) & (flows.flows > 0)
    if not orders.any():
        never = int(position.min()) - 1
        return never + 1, never

    def quantile(values: Integers, share: float) -> int:
        """Return the least of `values` that is not exceeded in this share of the orders."""
        ascending = np.argsort(values[orders])
        total = np.cumsum(flows.flows[orders][ascending])
        return int(values[orders][ascending][np.searchsorted(total, share * total[-1])])

    return quantile(position + units, 0.5), quantile(position, _MOST_ORDERS)

"""The `Strategy` for a model with one exponential lead time, on the fast path.

A rule orders up to S from the primary supplier at the reorder point R1, and up to T from the
secondary one at R2. Its *top-up* is an order up to S at a recovery. A *region* is the rules with
each coordinate in a range. The *relaxed problem* of its box allows, in each state, whatever any of
those rules does. It is solved in *passes* over the relative values W, starting from a guess at the
gain g and at U, the values with nothing in transit. A *rough* one is weaker and quicker. λ is the
demand rate.

A region is bounded by the relaxed problem of its box, in `mdp.transit.relaxation`. That needs an
upper end on the stocks at which orders are placed. The regions with none are closed by the cost of
holding alone, which rises without limit as their lower ends do:

Let deliveries follow the ticks of a Poisson clock of rate ν. At any moment of an available phase,
either the position is above R1, or an order is in transit that raised it to S since the last tick.
The same holds for S at a recovery with the top-up, and for R2 in an unavailable phase. Since then,
the position has fallen by no more than the demand, which is independent of phases and ticks. The
mean demand since a tick is λ/ν. The mean in transit is at most λ/ν too, by Little's law.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.policy import RuleLevels
from qrgap.ctmc.transit.dynamics import DOWN, NEVER, UP, TransitDynamics
from qrgap.mdp.transit.bounds import LANES
from qrgap.mdp.transit.engine import TransitEngine, TransitOptimum
from qrgap.mdp.transit.relaxation import ENDLESS, MOST_LEVELS, Guess, Relaxation, RuleBox
from qrgap.policies.optimal import Solution
from qrgap.policies.search.branch_and_bound import Bounded, Bounder, FinalRule, Goal, Strategy
from qrgap.policies.search.incumbent import (
    DEFAULT_SECONDS,
    DIRECTIONS,
    ENGINE_CLOSING_GAP,
    NO_MERIT,
    EngineEvaluator,
    Incumbent,
    Merit,
)
from qrgap.policies.search.local_search import moves_along, pattern_search
from qrgap.policies.search.regions import AXES, R1, R2, Coordinates, Region, S, T

if TYPE_CHECKING:
    from qrgap.policies.search.general_search import TableStart

_HOLDING_MARGIN = 1e-6  # Far more than the rounding of `holding_bound`.

_LOCAL_SECONDS = 2.0  # For the local search, before the proof starts.
_FIRST_STEPS = 32, 4  # Each local search's first step is the optimum's highest stock over this.
_STEP_RATIO = 3
# With a secondary lead time, the cost has a ridge along Q2 = R1.
_ALONG_RIDGE = (1, 1, 1, 0), (0, 1, 1, 0)
_CLEARLY_MORE = 1e-5  # An estimate that is this share above the least may be left rough.

_OUTER = 1.5  # Levels from this many times the optimum's highest stock on are far out.
_ROUGH_SAVING = 4  # A rough bound is tried first if its passes take this much less time.

_MOST_WORK = 1e7  # A region whose passes take longer is split unbounded, while it is wide.
_WIDE = 1.5  # The ratio of the ends of a wide range, each raised by a quarter of the highest stock.
_MUCH_WORK = 1e6  # Above this, a wide range that makes passes slow is split first.
_PASSES, _PROBE_PASSES = 10, 2
_PROBE_EVERY = 3  # Generations of regions share one measure of each coordinate's slack.
_NARROW_R2 = 16


def holding_bound(dynamics: TransitDynamics, low: Coordinates, top_up: bool) -> float:
    """Return a cost that every rule with coordinates from `low` on has for holding alone."""
    demand, disruption, recovery = dynamics.demand, dynamics.disruption, dynamics.recovery
    up_share, down_share = recovery / (disruption + recovery), disruption / (disruption + recovery)

    def left(level: float, rate: float) -> float:
        """Return the mean of what demand leaves of `level` in a time that ends at `rate`.

        Demand is replaced by its mean over that time, which by Jensen's inequality leaves less.
        """
        level = max(level, 0.0)
        return level + demand / rate * math.expm1(-rate * level / demand)

    primary_lag, secondary_lag = dynamics.lead_demand, 0.0
    if not dynamics.primary_leads:
        primary_lag, secondary_lag = secondary_lag, primary_lag
    primary, secondary = low[R1] + 1 - primary_lag, low[R2] + 1 - secondary_lag
    positions = [up_share * primary + down_share * left(primary, recovery)]
    if dynamics.is_lost:
        positions.append(down_share * secondary + up_share * left(secondary, disruption))
    if top_up:
        level = low[S] - primary_lag
        in_outage = left(level - demand / recovery, disruption)
        positions.append(up_share * left(level, disruption) + down_share * in_outage)
    rounding = _HOLDING_MARGIN * (max(map(abs, low)) + dynamics.lead_demand)
    return dynamics.holding * (max(positions) - dynamics.lead_demand - rounding)


class TransitEstimator:
    """Solves a rule's relaxed problem without proving it, from the W of the cheapest so far."""

    def __init__(self, engine: TransitEngine, top_up: bool) -> None:
        self._engine = engine
        self._top_up = top_up
        self._least = math.inf
        self.estimate = functools.cache(self._estimate)

    def _estimate(self, rule: Coordinates) -> Merit:
        """Return about what `rule` costs, or `NO_MERIT` if it is too large or its passes fail."""
        levels = RuleLevels(rule[S], rule[R1], rule[T], rule[R2], self._top_up)
        try:
            relaxation = self._engine.relaxation_of(levels)
        except LimitError:
            return NO_MERIT
        with np.errstate(all="ignore"):
            # A rule that is sure to cost more than the cheapest needs no more digits.
            cost = relaxation.improve(ceiling=self._least * (1 + _CLEARLY_MORE))
        if not cost > 0:
            return NO_MERIT
        if cost < self._least:
            self._least, self._engine.guess = cost, relaxation.guess
        return Merit(0.0, cost)

    def is_in_range(self, rule: Coordinates) -> bool:
        return True


class BoxStart(NamedTuple):
    """A region's U and g, and how much of its bound's slack each coordinate seems to cause."""

    guess: Guess
    slack: tuple[float, ...] = ()
    age: int = 0  # The splits since the slack was measured.


class BoxBounder(Bounder[BoxStart]):
    """Bounds a region by the relaxed problem of its box. `scale` is the optimum's highest stock."""

    def __init__(
        self,
        engine: TransitEngine,
        scale: int,
        estimator: TransitEstimator,
        incumbent: Incumbent,
    ) -> None:
        self._engine = engine
        self._scale = scale
        self._estimator = estimator
        self._incumbent = incumbent
        self._first_start = BoxStart(engine.guess)

    @property
    def first_start(self) -> BoxStart:
        return self._first_start

    def bound(self, region: Region, known: float, start: BoxStart) -> Bounded[BoxStart]:
        """Bound `region` by its cost of holding, and then if need be by its relaxed problem."""
        holding = holding_bound(self._engine.dynamics, region.low, region.top_up)
        found = Bounded(max(known, holding), start)
        if found.bound < self._incumbent.cutoff:
            try:
                with np.errstate(all="ignore"):  # A proposal that breaks down only proves nothing.
                    self._relax(region, found)
            except LimitError:
                if 4 * max(region.low) < MOST_LEVELS:  # Some part of it is within the limit.
                    found.parts = self._split_wide(region)
        return found

    def _relaxation(self, region: Region, guess: Guess, is_rough: bool = False) -> Relaxation:
        return Relaxation(self._engine.workspace, _box_of(region), guess, is_rough)

    def _closes(self, relaxation: Relaxation, found: Bounded[BoxStart]) -> bool:
        """Raise the bound of `found` by solving `relaxation`. Return whether it is now closed."""
        cutoff = self._incumbent.cutoff
        found.estimate = relaxation.improve(cutoff, cutoff, _PASSES)
        found.bound = max(found.bound, float(relaxation.prove().low))
        return found.bound >= cutoff

    def _relax(self, region: Region, found: Bounded[BoxStart]) -> None:
        """Give `found` the bound of `region`, and its parts if that does not close it."""
        start, axes = found.start, _axes_that_matter(region)
        far = _OUTER * self._scale
        is_open_ended = any(region.high[axis] >= ENDLESS > far > region.low[axis] for axis in axes)
        if is_open_ended or not _box_of(region).can_be_relaxed:
            found.parts = self._split_wide(region)
            return

        relaxation = self._relaxation(region, start.guess)
        if relaxation.work > _ROUGH_SAVING * LANES * self._scale:
            rough = self._relaxation(region, start.guess, is_rough=True)
            if _ROUGH_SAVING * rough.work < relaxation.work and self._closes(rough, found):
                return
        finite = [axis for axis in axes if region.high[axis] < ENDLESS and axis != R1]
        if relaxation.work > _MOST_WORK and any(self._ratio(region, a) > _WIDE for a in finite):
            found.parts = self._split(region, max(finite, key=lambda a: self._ratio(region, a)))
            return
        if self._closes(relaxation, found):
            return
        if not axes:
            self._incumbent.explore(region.low, self._estimator)
            evaluated = self._incumbent.offer(region.low)
            found.bound = max(found.bound, evaluated.lower_bound)
            found.is_solved = evaluated.merit.cost < math.inf
            return
        if not found.estimate > 0:
            found.parts = self._split_wide(region)
            return

        guess, slack, age = relaxation.guess, start.slack, start.age
        axis = self._slow_axis(region, relaxation)
        if axis is None:
            if not slack or age >= _PROBE_EVERY:
                rule = self._resembling_rule(region, relaxation)
                slack, age = self._slack(region, axes, rule, guess), 0
                self._incumbent.explore(rule, self._estimator)
            axis = max(axes, key=lambda axis: (slack[axis], self._ratio(region, axis)))
        found.parts = self._split(region, axis)
        slack = tuple(each / 2 if other == axis else each for other, each in enumerate(slack))
        # Many starts are kept, and the parts' W differs by more than this rounding anyway.
        found.start = BoxStart(Guess(guess.values.astype(np.float32), guess.gain), slack, age + 1)
        found.start_size = 2 * guess.values.size

    def _slow_axis(self, region: Region, relaxation: Relaxation) -> int | None:
        """Return a coordinate whose width makes each pass slow, by the columns that it adds."""
        if region.width(R2) > max(_NARROW_R2, min(region.width(S), region.width(T))):
            return R2
        is_slow = relaxation.work > _MUCH_WORK and not self._engine.dynamics.primary_leads
        if is_slow and region.high[T] < ENDLESS and self._ratio(region, T) > _WIDE:
            return T
        return None

    def _resembling_rule(self, region: Region, relaxation: Relaxation) -> Coordinates:
        """Return a rule of `region` that is near the policy of its relaxed problem."""
        fallback = self._incumbent.rule or region.low
        wanted = zip(relaxation.resembling_rule(), fallback, strict=True)
        return region.nearest([other if own is None else own for own, other in wanted])

    def _slack(
        self, region: Region, axes: list[int], rule: Coordinates, guess: Guess
    ) -> tuple[float, ...]:
        """Return by coordinate about how much the bound would rise if it were as in `rule`."""
        slack = [0.0 for _ in AXES]
        for axis in axes if len(axes) > 1 else ():
            narrowed = self._relaxation(region.cut(axis, rule[axis], rule[axis]), guess)
            rise = narrowed.improve(passes=_PROBE_PASSES) - guess.gain
            slack[axis] = rise if rise > 0 else 0.0
        return tuple(slack)

    def _ratio(self, region: Region, axis: int) -> float:
        """Return how wide a range is, as the ratio of its ends."""
        offset = self._scale / 4 + 2
        return (region.high[axis] + offset) / (region.low[axis] + offset)

    def _split_wide(self, region: Region) -> tuple[Region, ...]:
        """Split a region that was not relaxed: first where an end would let it be."""
        axes = _axes_that_matter(region)
        endless = [axis for axis in axes if region.high[axis] >= ENDLESS]
        for axis in (S if region.top_up else R1), R2:
            if axis in endless:
                return self._split(region, axis)
        if not axes:
            return ()
        return self._split(region, max(axes, key=lambda axis: self._ratio(region, axis)))

    def _split(self, region: Region, axis: int) -> tuple[Region, ...]:
        """Split a range in half, double an endless one, or set apart the low values of R2."""
        low, high = region.low[axis], region.high[axis]
        last = (low + high) // 2
        if axis == R2 and low == NEVER:
            last = NEVER
        elif high >= ENDLESS:
            last = max(2 * low, math.ceil(_OUTER * self._scale))
        elif axis == R2 and high > 4 * (low + _NARROW_R2):  # The best R2 is seldom large.
            last = high // 4
        return region.split(axis, last)


def _box_of(region: Region) -> RuleBox:
    return RuleBox.between(region.low, region.high, region.top_up)


def _axes_that_matter(region: Region) -> list[int]:
    """Return the coordinates in which the rules of `region` differ in what they do."""
    never_uses_t = region.high[R2] == NEVER
    return [axis for axis in AXES if region.width(axis) and not (axis == T and never_uses_t)]


class TransitStrategy(Strategy):
    """Starts from the optimum's reorder points and levels, and from its W."""

    def __init__(self, root: Region, optimal: Solution, optimum: TransitOptimum) -> None:
        self.default_seconds = DEFAULT_SECONDS
        self.optimum_bound = optimal.lower_bound
        self._root = root
        self._optimal = optimal
        self._optimum = optimum
        self._engine = TransitEngine(optimum.model, optimum.dynamics)
        self._engine.guess = Guess(optimum.outcome.values, optimum.outcome.gain)
        self._estimator = TransitEstimator(self._engine, root.top_up)
        self._scale = optimum.policy.top

    def new_incumbent(self) -> Incumbent:
        evaluator = EngineEvaluator(self._engine, None, self._root)
        return Incumbent(evaluator, self._root, ENGINE_CLOSING_GAP, 0.0)

    def first_rule(self, deadline: float) -> Coordinates:
        """Return the rule nearest to the optimum's orders with nothing in transit."""
        policy = self._optimum.policy
        stocks = np.arange(policy.top + 1)
        wanted = []
        for phase in UP, DOWN:
            lead, instant = policy.orders(np.full_like(stocks, phase), stocks, 0 * stocks)
            point = int(np.flatnonzero(lead + instant).max(initial=NEVER))
            level = point + int(lead[point] + instant[point]) if point > NEVER else 1
            wanted += [level, point]
        return self._root.nearest(wanted)

    def search_locally(self, incumbent: Incumbent, start: Coordinates, deadline: float) -> None:
        """Move from `start` to cheaper rules in shrinking steps, and offer the last one."""
        estimate = self._estimator.estimate
        moves = moves_along((*DIRECTIONS, *_ALONG_RIDGE), self._root.nearest)
        with clock.within(min(deadline, clock.now() + _LOCAL_SECONDS)):
            for divisor in _FIRST_STEPS:
                steps = [max(1, self._scale // divisor)]
                while steps[-1] > 1:
                    steps.append(max(1, steps[-1] // _STEP_RATIO))
                start = pattern_search(
                    start, moves, lambda other, rule: estimate(other).beats(estimate(rule)), steps
                )
        incumbent.offer(start)

    def bounder(self, incumbent: Incumbent) -> BoxBounder:
        return BoxBounder(self._engine, self._scale, self._estimator, incumbent)

    def final_rule(self, incumbent: Incumbent) -> FinalRule:
        rule = incumbent.smallest_tied(self._estimator)
        evaluation = incumbent.evaluations[rule]
        return FinalRule(rule, evaluation.cost, lambda: evaluation)

    def witness_bounder(self, goal: Goal) -> Bounder[TableStart]:
        # Late, since only a certificate needs the tables of all states.
        from qrgap.policies.search.general_search import GeneralStrategy

        strategy = GeneralStrategy(self._root, self._optimal, self._optimum.general)
        return strategy.witness_bounder(goal)

"""The `Strategy` for a model whose state is (stock, phase).

A rule is evaluated by one walk up the levels. A region is bounded by its relaxed problem, which
also suggests a rule and a split. A search that is not soon over starts again with a core, and
leaves only the rules beyond the core to relaxed problems. The bounds are in `skip_free_bounds`,
and the guesses in `skip_free_proposals`.

- A *region* is the set of rules with each coordinate (S, R1, T, R2) in a range, where S = Q1 + R1
  and T = Q2. The *root* holds all the rules searched.
- The *incumbent* is the cheapest rule so far. A bound that reaches the *cutoff* closes a region.
- The *walk* is Gaussian elimination on a rule's chain, by *level* of stock from the lowest.
- A region's *relaxed problem* is the MDP that allows whatever some rule of the region does. To
  *lift* it is first to add unused stock to each rule, so that all share one S.
- The *core* is the rules up to some top level, which precomputed tables bound quickly.
- A *start* is the policy and the top level from which a relaxed problem is solved.
- A *witness* holds the relative values that prove a bound in a certificate.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, cast

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.skip_free.dynamics import Dynamics, dynamics_of
from qrgap.ctmc.skip_free.evaluation import cheapest_root, evaluate_decisions, evaluation_of
from qrgap.ctmc.skip_free.sensitivity import differences
from qrgap.ctmc.skip_free.walk import Elimination, eliminate, occupancy
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import Optimum
from qrgap.mdp.iteration import Outcome, Settings
from qrgap.mdp.skip_free.bands import NO_SPLIT
from qrgap.mdp.skip_free.engine import optimize
from qrgap.mdp.skip_free.problem import extended
from qrgap.mdp.skip_free.survey import levels_needed
from qrgap.mdp.stopping import Status
from qrgap.policies.optimal import Solution
from qrgap.policies.search import skip_free_proposals as proposals
from qrgap.policies.search.branch_and_bound import Bounded, Bounder, FinalRule, Goal, Strategy
from qrgap.policies.search.incumbent import Incumbent, Merit, RuleCost
from qrgap.policies.search.regions import Coordinates, Region, S, T, coordinates_of
from qrgap.policies.search.skip_free_bounds import (
    Core,
    RelaxationStart,
    RelaxedOptimum,
    can_lift,
    limits_q1,
    relax,
    suits_lifting,
    witness_of,
)

_CLOSING_GAP = TOLERANCE / 2  # The rest of the tolerance is left for the final rule's own cost.
_WALK_ROUNDING = 1e-13  # A share of a cost that the walk's rounding could explain.
_GRID_MARGIN = 1.05  # A part's grid starts this much higher than its parent needed.
_FULLY_SOLVED = Status.CONVERGED, Status.ROUNDING, Status.STALLED

# Work is counted in states. Bounding a region also takes a fixed time, as for this many states.
_WORK_OF_A_REGION = 2_000
# The core opens after this much work. Most searches end sooner, and are spared its compiling.
_WORK_BEFORE_THE_CORE = 60_000
# The core is made higher after the work of this many more regions outside it.
_REGIONS_OUTSIDE = 12
# A region of the core whose Q2 is all at the top also hints that the core is too low.
_WORK_AT_THE_TOP = 200
# A new core must be this many times as high as the last, or it is not worth starting again.
_LEAST_CORE_GROWTH = 1.5
# In the core, a bound short of the cutoff serves only the progress report and an unfinished search.
# It is proved if it comes this many times nearer to the cutoff than the known bound,
_WORTHWHILE_FACTOR = 8
# unless the known bound is already within this share of the cutoff.
_NEAR_ENOUGH = 1e-2


class _Walk(NamedTuple):
    """A rule's decisions, the record of the walk up its levels, and the cost that this gives."""

    decisions: Decisions
    record: Elimination
    cost: float


class WalkEvaluator:
    """An `Evaluator` that takes one walk. The walk's cost is exact but for rounding."""

    def __init__(self, model: Model, root: Region) -> None:
        self.dynamics = dynamics_of(model)
        self._model = model
        self._root = root
        self._last: tuple[Coordinates, _Walk] | None = None

    def walk(self, rule: Coordinates) -> _Walk:
        """Walk up the levels of `rule`. The last walk is kept, since a split needs it again."""
        if self._last is None or self._last[0] != rule:
            self._last = None  # A large record is freed before the next is made.
            decisions = self._root.policy(rule).decisions(self._model)
            record = eliminate(self.dynamics, decisions)
            cost = float(record.gains[cheapest_root(record)])
            self._last = rule, _Walk(decisions, record, cost)
        return self._last[1]

    def evaluate(self, rule: Coordinates, cost_to_beat: float) -> RuleCost:
        return RuleCost(Merit(0.0, self.walk(rule).cost))

    def lower_bound(self, rule: Coordinates) -> float:
        """Return a proved bound on the cost of `rule`."""
        return evaluate_decisions(
            self._model, self._root.policy(rule).decisions(self._model)
        ).bounds.lower


def _start_after(
    dynamics: Dynamics, outcome: Outcome[Decisions], wants_lift: bool = False
) -> RelaxationStart:
    """Return the start for a problem that is like the one whose `outcome` is known."""
    top = int(_GRID_MARGIN * levels_needed(dynamics, outcome)) + 2
    return RelaxationStart(outcome.policy, min(top, MAX_STATES // len(dynamics.demand)), wants_lift)


class RelaxationBounder(Bounder[RelaxationStart]):
    """Bounds a region by its relaxed problem. `work` counts what that has taken, in states."""

    def __init__(self, evaluator: WalkEvaluator, optimum: Outcome[Decisions], goal: Goal) -> None:
        self.work = 0
        self._dynamics = evaluator.dynamics
        self._evaluator = evaluator
        self._optimum = optimum
        self._goal = goal

    @functools.cached_property
    def first_start(self) -> RelaxationStart:
        """The start for a region with no parent's to use: that of the unrestricted optimum."""
        return _start_after(self._dynamics, self._optimum)

    def bound(
        self, region: Region, known: float, start: RelaxationStart
    ) -> Bounded[RelaxationStart]:
        """Return the region's bound, with a witness if the goal needs one, and any parts."""
        dynamics, goal = self._dynamics, self._goal
        lifted = start.wants_lift and can_lift(dynamics, region)
        if goal.most_values is not None:
            fewest_levels = max(*region.low, region.high[S] if lifted else 0)
            if fewest_levels * dynamics.counted.sum() > goal.most_values:
                raise LimitError("A region needs more values than a certificate may have.")

        relaxed = relax(dynamics, region, lifted, start, goal.cutoff)
        outcome = relaxed.outcome
        self.work += outcome.values.size + _WORK_OF_A_REGION
        if outcome.status is Status.ROUNDING and not lifted:
            goal.allow_for_rounding(2 * outcome.bounds.width)
        found = Bounded(relaxed.bound, start)
        found.estimate = min(outcome.gain, outcome.bounds.upper) - dynamics.holding * relaxed.lift
        if goal.most_values is not None:
            found.witness = witness_of(dynamics, region, relaxed)
            is_solved = outcome.status in _FULLY_SOLVED and not lifted
            if is_solved and outcome.bounds.upper >= goal.cutoff:
                # Only rounding is in the way. More witnesses would have the same rounding.
                found.estimate = relaxed.bound
                return found
        if relaxed.bound < goal.cutoff and not region.is_one_rule:
            self._guess_and_split(region, relaxed, found)
        return found

    def _guess_and_split(
        self, region: Region, relaxed: RelaxedOptimum, found: Bounded[RelaxationStart]
    ) -> None:
        """Offer a rule like the relaxed policy. Unless that closes `region`, give `found` parts."""
        dynamics, outcome = self._dynamics, relaxed.outcome
        # A lifted policy is like the rules that needed no lifting.
        unlifted = region.cut(S, region.low[S] + relaxed.lift, region.high[S])
        rule = proposals.resembling_rule(dynamics, unlifted, outcome.policy)
        self._goal.offer(rule)
        if relaxed.bound >= self._goal.cutoff:
            return
        decisions, record, _ = self._evaluator.walk(rule)
        distribution = occupancy(dynamics, decisions, record, cheapest_root(record))
        values = extended(outcome.values, decisions.top)  # A Case may push the rule above the grid.
        regrets = differences(dynamics, decisions, distribution, outcome.policy, values)
        split = proposals.split_by_regret(dynamics, region, rule, relaxed, regrets)
        found.parts = region.split(split.axis, split.last)
        found.start = _start_after(dynamics, outcome, split.wants_lift)


class CoreBounder(Bounder[RelaxationStart | None]):
    """The search's bounder. It uses the core where there is one, and otherwise `relaxation`.

    A region has no start until it, or a region around it, has been left to `relaxation`.
    """

    first_start = None

    def __init__(
        self,
        relaxation: RelaxationBounder,
        evaluator: WalkEvaluator,
        root: Region,
        incumbent: Incumbent,
    ) -> None:
        self._relaxation = relaxation
        self._evaluator = evaluator
        self._dynamics = evaluator.dynamics
        self._root = root
        self._incumbent = incumbent
        self._core: Core | None = None
        self._work_left: float = _WORK_BEFORE_THE_CORE  # Until a core is opened, or made higher.
        if limits_q1(root) and suits_lifting(self._dynamics):
            # Only the lifted bound sees a limit on Q1, which matters where small orders are dear.
            self._work_left = math.inf

    def bound(
        self, region: Region, known: float, start: RelaxationStart | None
    ) -> Bounded[RelaxationStart | None]:
        """Bound `region` by the core if that serves, else as one rule or by its relaxed problem."""
        core = self._core
        if start is None and core is not None and core.holds(region):
            found = self._bound_in_core(core, region, known)
            if found.parts or found.bound >= self._incumbent.cutoff:
                return found
            known = found.bound  # Rounding keeps the core from settling this region.
        if region.is_one_rule:
            self._incumbent.offer(region.low)
            bound = max(known, self._evaluator.lower_bound(region.low))
            return Bounded(bound, None, is_solved=True)

        work_before = self._relaxation.work
        relaxed = self._relaxation.bound(region, known, start or self._relaxation.first_start)
        # The first regions outside a core are dearer the higher it is, so they do not count.
        if core is None or region not in core.outside:
            self._work_left -= self._relaxation.work - work_before
        return Bounded(max(known, relaxed.bound), relaxed.start, relaxed.parts)

    def _bound_in_core(
        self, core: Core, region: Region, known: float
    ) -> Bounded[RelaxationStart | None]:
        """Bound and split `region` by the core. If its middle rule seems cheap, search there."""
        cutoff = self._incumbent.cutoff
        worthwhile = math.inf
        if cutoff - known > _NEAR_ENOUGH * cutoff:
            worthwhile = cutoff - (cutoff - known) / _WORTHWHILE_FACTOR
        middle_cost, bound, axis = core.examine(region, cutoff, worthwhile)
        if region.low[T] >= core.top:
            self._work_left -= _WORK_AT_THE_TOP
        if middle_cost < cutoff:
            ends = zip(core.clipped(region.low), core.clipped(region.high), strict=True)
            middle = (*((low + high) // 2 for low, high in ends), 0)
            if core.inner.holds(middle):
                self._incumbent.offer(proposals.descend_in_core(core, middle))
        parts = () if axis == NO_SPLIT else proposals.split_in_core(core, region, axis)
        return Bounded(max(known, bound), None, parts)

    def fresh_parts(self) -> tuple[Region, ...]:
        """After much work outside the core, open a higher one if that can serve."""
        if self._work_left > 0:
            return ()
        core = self._higher_core()
        if core is None:
            self._work_left = math.inf
            return ()
        self._core = core
        work_outside = core.top * len(self._dynamics.demand) + _WORK_OF_A_REGION
        self._work_left = _WORK_BEFORE_THE_CORE + _REGIONS_OUTSIDE * work_outside
        return core.region, *core.outside

    def _higher_core(self) -> Core | None:
        """Return a core that reaches well above the cheapest rule that is found in it."""
        incumbent, core = self._incumbent, self._core
        least_top = 0 if core is None else 2 * core.top
        while True:
            assert incumbent.rule is not None
            level = max(incumbent.rule)
            top = proposals.core_top(self._dynamics, level, incumbent.cost, least_top)
            top = min(top, max(self._root.high))
            if top < level or (core is not None and top <= _LEAST_CORE_GROWTH * core.top):
                break
            core = Core(self._dynamics, self._root, top, incumbent.cost)
            incumbent.offer(proposals.descend_in_core(core, incumbent.rule))
            clock.check_time()
        if core is None or core is self._core or not core.inner.holds(incumbent.rule):
            return None
        # If rounding keeps the core from proving even the cheapest rule's cost, it is of no use.
        _, bound, _ = core.examine(self._root.only(incumbent.rule), incumbent.cutoff)
        return core if bound >= incumbent.cutoff else None


class SkipFreeStrategy(Strategy):
    """The steps of the search. No local search comes first: the core has a far quicker one."""

    default_seconds = math.inf

    def __init__(self, root: Region, optimal: Solution, optimum: Optimum) -> None:
        self._root = root
        self._model: Model = optimal.model
        self._allows_empty = self._model.allow_empty
        if self._allows_empty:
            # A rule never rests at 0, so it costs the same without that freedom.
            self._model = self._model.replace(allow_empty=False)
        self._evaluator = WalkEvaluator(self._model, root)
        self._optimum = cast("Outcome[Decisions]", optimum.outcome)
        if self._allows_empty or not self._optimum.bounds.within(_CLOSING_GAP):
            self._optimum, _ = optimize(self._evaluator.dynamics, Settings(tolerance=_CLOSING_GAP))
        self.optimum_bound = self._optimum.bounds.lower

    def new_incumbent(self) -> Incumbent:
        rounding = 0.0
        if self._optimum.status is Status.ROUNDING:
            rounding = 2 * self._optimum.bounds.width
        return Incumbent(self._evaluator, self._root, _CLOSING_GAP, rounding)

    def first_rule(self, deadline: float) -> Coordinates:
        """Return the allowed rule that resembles the optimal policy."""
        return proposals.resembling_rule(self._evaluator.dynamics, self._root, self._optimum.policy)

    def bounder(self, incumbent: Incumbent) -> CoreBounder:
        relaxation = RelaxationBounder(self._evaluator, self._optimum, incumbent)
        return CoreBounder(relaxation, self._evaluator, self._root, incumbent)

    def polish(self, incumbent: Incumbent) -> None:
        """Offer a neighbour of the incumbent that is cheaper, even by less than the tolerance."""
        assert incumbent.rule is not None
        costs = {incumbent.rule: incumbent.cost}

        def is_cheaper(other: Coordinates, rule: Coordinates) -> bool:
            if other not in costs:
                costs[other] = self._evaluator.walk(other).cost
            return costs[other] < costs[rule] * (1 - _WALK_ROUNDING)

        incumbent.offer(proposals.cheaper_neighbour(self._root, incumbent.rule, is_cheaper))

    def final_rule(self, incumbent: Incumbent) -> FinalRule:
        """Return the smallest rule that is found to tie with the incumbent."""
        assert incumbent.rule is not None
        cheapest = self._root.policy(incumbent.rule)
        rule, evaluated = proposals.smallest_tied(self._model, self._root, cheapest)
        get_evaluation = None
        if not self._allows_empty:  # Otherwise the user's model has other states than this one.
            get_evaluation = functools.partial(evaluation_of, self._model, evaluated)
        return FinalRule(coordinates_of(rule), evaluated.cost, get_evaluation)

    def witness_bounder(self, goal: Goal) -> RelaxationBounder:
        """Return the bounder for a certificate. It has no core, which gives no witnesses."""
        return RelaxationBounder(self._evaluator, self._optimum, goal)

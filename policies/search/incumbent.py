"""Evaluating single rules, and the *incumbent*: the cheapest rule that a search has met so far.

Only an `Evaluator`'s cost can make a rule the incumbent. An `Estimator` is quicker and proves
nothing: it only steers the local search.

A rule's *coordinates* are (S, R1, T, R2): the primary supplier's order-up-to level S = R1 + Q1 and
reorder point, and the secondary's, with T = R2 + Q2. A *region* is the set of rules with each
coordinate in a range, and `root` is the region of all the rules searched.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, UnfitPolicy
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.record import shortfall
from qrgap.mdp.engine import Engine
from qrgap.policies.search.local_search import halving, moves_along, pattern_search, shifted
from qrgap.policies.search.regions import R1, R2, Coordinates, Region, S, T

DEFAULT_SECONDS = 60.0  # The time limit of a search in a model that may need one.
# Where an engine evaluates the rules, the evaluation's own bounds take the rest of the tolerance.
ENGINE_CLOSING_GAP = 0.9 * TOLERANCE

_TIED_COST = 1e-11  # Costs that differ by less than this share count as equal.
_ESTIMATE_ERROR = 1e-6  # An estimate may be off by this share, within the estimator's range.

# The directions of the local search, in (S, R1, T, R2).
DIRECTIONS = (
    (1, 1, 0, 0),  # R1, with Q1 held
    (0, 0, 1, 0),  # Q2
    (1, 0, 0, 0),  # Q1
    (0, 1, 0, 0),  # R1, with S held
    (0, 0, 1, 1),  # R2, with Q2 held
    (0, 0, 0, 1),  # R2, with T held
    (1, 1, 1, 1),  # Both reorder points
)
# Directions that settle ties, each with how far it can go before its parameter is nearest to 0.
_TOWARD_SMALL: tuple[tuple[Coordinates, Callable[[Coordinates], int]], ...] = (
    ((-1, 0, 0, 0), lambda rule: rule[S] - rule[R1] - 1),  # Q1
    ((0, 1, 0, 0), lambda rule: rule[S] - rule[R1] - 1),  # Q1, with S held
    ((-1, -1, 0, 0), lambda rule: rule[R1]),
    ((0, 0, -1, 0), lambda rule: rule[T] - rule[R2] - 1),  # Q2
    ((0, 0, -1, -1), lambda rule: rule[R2]),
)


class Merit(NamedTuple):
    """Less is better: by how much a rule's fill rate misses the target, and then its cost."""

    shortfall: float
    cost: float

    def beats(self, other: Merit) -> bool:
        """Return whether this merit is better than `other`, by more than error could explain."""
        if self.shortfall or other.shortfall:
            return self.shortfall < other.shortfall * (1 - _ESTIMATE_ERROR)
        return self.cost < other.cost * (1 - _TIED_COST)

    def is_below(self, cost: float) -> bool:
        """Return whether the rule meets the target and costs less than `cost`."""
        return not self.shortfall and self.cost < cost


NO_MERIT = Merit(math.inf, math.inf)  # Of a rule whose cost is not known.


class RuleCost(NamedTuple):
    """What evaluating a rule gave."""

    merit: Merit
    # Proved. It is infinite for a rule that cannot be the best one, since the rule misses the
    # target or has several closed classes, and so no one cost.
    lower_bound: float = 0.0
    evaluation: Evaluation | None = None
    failure: Exception | None = None  # Why the rule has no cost.

    @property
    def has_several_classes(self) -> bool:
        """Whether the rule has several closed classes, and so no one cost."""
        return self.failure is not None and self.lower_bound == math.inf


class Evaluator(Protocol):
    """Finds the cost of single rules in one model."""

    def evaluate(self, rule: Coordinates, cost_to_beat: float) -> RuleCost:
        """Evaluate `rule`. Its full evaluation is of no use if it costs above `cost_to_beat`."""
        ...


class Estimator(Protocol):
    """Estimates the cost of single rules quickly, by their cheapest closed class."""

    def estimate(self, rule: Coordinates) -> Merit: ...

    def is_in_range(self, rule: Coordinates) -> bool:
        """Return whether `rule` is small enough for its estimate to be worth following."""
        ...


class EngineEvaluator:
    """An `Evaluator` that works as `qrgap.evaluate` does, on any engine."""

    def __init__(self, engine: Engine, fill_rate_target: float | None, root: Region) -> None:
        self._engine = engine
        self._target = fill_rate_target
        self._root = root

    def evaluate(self, rule: Coordinates, cost_to_beat: float) -> RuleCost:
        try:
            run = self._engine.run(self._root.policy(rule))
        except (ConvergenceError, InputError) as error:
            return RuleCost(NO_MERIT, failure=error)
        try:
            cost, bounds = run.cost()
            if cost > cost_to_beat and self._target is None:
                return RuleCost(Merit(0.0, cost), bounds.lower)
            evaluation = run.evaluation()
        except UnfitPolicy as error:  # The rule fits the model, so it has several closed classes.
            return RuleCost(NO_MERIT, math.inf, failure=error)
        except (ConvergenceError, InputError) as error:
            return RuleCost(NO_MERIT, failure=error)
        merit = Merit(shortfall(self._target, evaluation.fill_rate), cost)
        if merit.shortfall:
            return RuleCost(merit, math.inf)
        return RuleCost(merit, bounds.lower, evaluation)


class Incumbent:
    """The cheapest `rule` of `root` so far that meets the fill rate target, and its `cost`.

    This is the `Goal` of a search. A bound closes a region if it is below `cost` by no more than
    the share `closing_gap` and the amount `rounding`.
    """

    most_values = None  # A search needs no witnesses.

    def __init__(
        self, evaluator: Evaluator, root: Region, closing_gap: float, rounding: float
    ) -> None:
        self.rule: Coordinates | None = None
        self.cost = math.inf
        self.evaluations: dict[Coordinates, Evaluation] = {}  # Of `rule`, and of its ties.
        self.last_failure: Exception | None = None
        self._evaluator = evaluator
        self._root = root
        self._closing_gap = closing_gap
        self._rounding = rounding
        self._known: dict[Coordinates, RuleCost] = {}
        self._has_met_several_classes = False

    @property
    def cutoff(self) -> float:
        """The least bound that closes a region, so that the search need not look into it."""
        return self.cost * (1 - self._closing_gap) - self._rounding

    def allow_for_rounding(self, amount: float) -> None:
        """Lower the cutoff, since rounding may keep a bound this far below a cost."""
        self._rounding = max(self._rounding, amount)

    def offer(self, rule: Coordinates) -> RuleCost:
        """Evaluate `rule`, and make it the incumbent if it is the cheapest so far."""
        if rule in self._known:
            return self._known[rule]
        highest_tie = self.cost * (1 + _TIED_COST)
        found = self._evaluator.evaluate(rule, highest_tie)
        if found.failure is not None:
            self.last_failure = found.failure.with_traceback(None)  # That holds the tables.
        if found.has_several_classes:
            self._has_met_several_classes = True
        if found.merit.is_below(self.cost):
            self.rule = rule
            self.cost = found.merit.cost
            highest_tie = self.cost * (1 + _TIED_COST)
            self.evaluations = {
                other: evaluation
                for other, evaluation in self.evaluations.items()
                if evaluation.cost <= highest_tie
            }
        if found.evaluation is not None and found.merit.cost <= highest_tie:
            self.evaluations[rule] = found.evaluation
        # An evaluation is large, so only its figures are kept.
        self._known[rule] = RuleCost(found.merit, found.lower_bound)
        return self._known[rule]

    def explore(self, rule: Coordinates, estimator: Estimator) -> None:
        """Offer `rule` if its estimate beats the incumbent, and search around it if it wins."""
        cost_before = self.cost
        if estimator.estimate(rule).beats(Merit(0.0, cost_before)):
            self.offer(rule)
            if self.cost < cost_before:
                self.search_locally(rule, estimator, step=1)

    def search_locally(
        self, start: Coordinates, estimator: Estimator, step: int, deadline: float = math.inf
    ) -> None:
        """Follow the estimates from `start` until `deadline`, and offer the rule at their end.

        `step` is the length of the first moves, and is halved down to 1.
        """

        def merit(rule: Coordinates) -> Merit:
            # An estimate is for one closed class, so it cannot tell that a rule has others.
            if self._has_met_several_classes or not estimator.is_in_range(rule):
                return self.offer(rule).merit
            return estimator.estimate(rule)

        moves = moves_along(DIRECTIONS, self._root.nearest)
        with clock.within(deadline):
            end = pattern_search(
                start, moves, lambda other, rule: merit(other).beats(merit(rule)), halving(step)
            )
        if end != start and merit(end).is_below(self.cost):
            self.offer(end)

    def scan_around(self, rule: Coordinates, strides: Sequence[int]) -> None:
        """Offer the rules at each of `strides` from `rule`, both ways in every direction."""
        moves = moves_along(DIRECTIONS, self._root.nearest)
        for stride, move, sign in itertools.product(strides, moves, (1, -1)):
            clock.check_time()
            self.offer(move(rule, sign * stride))

    def smallest_tied(self, estimator: Estimator) -> Coordinates:
        """Return a rule that ties with the incumbent, with Q1, then R1, Q2 and R2 nearer to 0.

        If time or memory runs out, the smallest so far is returned.
        """
        assert self.rule is not None
        highest_tie = self.cost * (1 + _TIED_COST)

        def ties(other: Coordinates) -> bool:
            try:
                clock.check_time()
                return (
                    self._root.holds(other)
                    and estimator.estimate(other).cost <= highest_tie * (1 + _ESTIMATE_ERROR)
                    and self.offer(other).merit.cost <= highest_tie
                    and other in self.evaluations
                )
            except (clock.OutOfTime, MemoryError):
                return False

        rule, before = self.rule, None
        while rule != before:
            before = rule
            for direction, room in _TOWARD_SMALL:
                stride = room(rule)
                while stride:
                    other = shifted(rule, direction, stride)
                    if ties(other):
                        rule = other
                        stride = min(stride, room(rule), key=abs)
                    else:
                        stride = int(stride / 2)  # Toward 0, from either side.
        # A rule that was tried on the way may be cheaper by a hair, and so end the tie.
        return rule if rule in self.evaluations else self.rule

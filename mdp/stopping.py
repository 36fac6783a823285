"""The stopping rule. Iteration ends on the width of the proved bounds, and on nothing else.

W stands for the relative values of the states, and a *gain* is a policy's average cost. The *grid*
is the finite set of states that is solved. A Bellman `Update` has the bounds `lower` and `upper` on
the grid, the lower bound `beyond` it, and their rounding error, `noise`. If its greedy policy
leaves the grid, `fits` is false and the upper bound is `fitted`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto

from qrgap.ctmc.numerics.arithmetic import EPSILON, Numbers
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR, Bounds
from qrgap.mdp.problem import Choice, Evaluated, Problem, Update

Observer = Callable[[Bounds], None]

# Rounds allowed, once the bounds have met, for decisions that do not affect them to settle.
SETTLING_ROUNDS = 16
# Rounds without progress after which rounding is suspected.
_PATIENCE = 6
# Below a cutoff, a width of this share of the distance to it is narrow enough.
_ROUGH = 0.1
# The bounds on the grid are close if their width is within this share of the cost.
_CLOSE = 0.01
# A round makes progress if its gain falls by more than the first share, or if its lower bound
# covers more than the second share of the distance to that gain.
_LEAST_FALL, _LEAST_RISE = 1e-12, 0.1
_NO_BOUNDS = Bounds(0.0, math.inf)


class Status(Enum):
    """Why iteration ended."""

    CONVERGED = auto()
    ROUNDING = auto()  # The width is above the tolerance, but no more than rounding explains.
    DECIDED = auto()  # The optimum is clearly on one side of the caller's cutoff.
    STALLED = auto()  # A policy came up again at full precision, with the bounds still apart.
    EXHAUSTED = auto()  # The cap on iterations was reached.


class Next(Enum):
    """How iteration goes on."""

    IMPROVE = auto()  # Evaluate the greedy policy.
    GROW = auto()  # Enlarge the grid first.
    SHARPEN = auto()  # Evaluate the same policy more precisely.


class Precision(Enum):
    """How precisely policies are evaluated. It rises only when progress stops."""

    ONE_PASS = auto()
    TOLERANCE = auto()
    FULL = auto()


def proved(update: Update[Choice], gain: float = math.inf) -> Bounds:
    """Return the bounds on the optimal cost, given the `gain` of some policy if one is known."""
    upper = update.upper if update.fits else update.fitted
    if gain == 0.0:  # A problem reports this only where it is exact, and no cost is negative.
        upper = 0.0
    return Bounds(max(0.0, min(update.lower, update.beyond)), upper)


def cramped(update: Update[Choice]) -> bool:
    """Return whether the end of the grid accounts for most of the width."""
    width = update.upper - update.lower
    lost = update.lower - update.beyond
    if not update.fits:
        lost = max(lost, update.fitted - update.upper - update.noise)
    # A poor W, early on, often proves nothing at all past the grid.
    return lost > width and (lost < math.inf or nearly_solved(update))


def nearly_solved(update: Update[Choice]) -> bool:
    """Return whether the bounds on the grid itself are close."""
    return update.upper - update.lower <= _CLOSE * update.upper + NOISE_FACTOR * update.noise


def at_rounding(
    problem: Problem[Choice], update: Update[Choice], values: Numbers, bounds: Bounds
) -> bool:
    """Return whether rounding explains the width."""
    noise = update.noise + problem.resolution(values)
    relative = NOISE_FACTOR * EPSILON * bounds.lower
    return bounds.width <= relative + min(NOISE_FACTOR * noise, problem.negligible())


class StoppingRule:
    """Decides after each round of policy iteration whether it ends, and if not, what comes next.

    `settling` more rounds may follow once the bounds have met, while the policy still changes.
    With a `cutoff`, the question is only on which side of it the optimum lies.
    """

    def __init__(
        self,
        tolerance: float,
        max_rounds: int,
        observe: Observer | None = None,
        cutoff: float | None = None,
        settling: int = SETTLING_ROUNDS,
    ) -> None:
        self.precision = Precision.ONE_PASS
        self.rounds = 0
        # Of the last round: what it proved, and whether the greedy policy was the one evaluated.
        self.bounds = _NO_BOUNDS
        self.unchanged = False
        self._tolerance = tolerance
        self._max_rounds = max_rounds
        self._observe = observe
        self._cutoff = cutoff
        self._settling_left = settling
        self._seen: set[object] = set()  # The policies met on this grid, at this precision.
        self._last_gain = math.inf
        self._best_lower = 0.0
        self._idle_rounds = 0  # Those with no progress, at this precision.

    @property
    def evaluation_tolerance(self) -> float:
        """The width to which a policy's own bounds are refined, beyond one pass."""
        return 0.0 if self.precision is Precision.FULL else self._tolerance / 2

    def judge(
        self, problem: Problem[Choice], current: Evaluated[Choice], update: Update[Choice]
    ) -> Status | Next:
        """Return why iteration ends with the `update` of the `current` policy, or what is next."""
        self._record_round(current.gain, update)
        repeats = self._record_policies(current.policy.key(), update.greedy.key())
        is_last_round = self.rounds >= self._max_rounds
        is_fully_precise = self.precision is Precision.FULL

        if self._is_clear_of_cutoff(current.gain):
            return Status.DECIDED
        if self.bounds.within(self._tolerance):
            self._settling_left -= 1
            has_settled = repeats or is_last_round or self._settling_left < 0
            return Status.CONVERGED if has_settled else Next.IMPROVE
        if is_fully_precise and at_rounding(problem, update, current.values, self.bounds):
            return Status.ROUNDING
        if is_last_round:
            return Status.EXHAUSTED
        if cramped(update):
            self._seen.clear()
            return Next.GROW
        if not is_fully_precise and (repeats or self._is_stuck(current.gain, update.noise)):
            self._raise_precision()
            return Next.SHARPEN
        return Status.STALLED if repeats else Next.IMPROVE

    def _record_round(self, gain: float, update: Update[Choice]) -> None:
        """Keep and report the round's bounds, and count the round as idle if it gained little."""
        self.rounds += 1
        self.bounds = proved(update, gain)
        if self._observe is not None:
            self._observe(Bounds(max(self.bounds.lower, update.best_lower), self.bounds.upper))
        is_cheaper = gain < self._last_gain * (1 - _LEAST_FALL)
        distance = abs(gain - self._best_lower)
        is_tighter = self.bounds.lower > self._best_lower + _LEAST_RISE * distance
        if not (is_cheaper or is_tighter):
            self._idle_rounds += 1
        self._last_gain = gain
        self._best_lower = max(self._best_lower, self.bounds.lower)

    def _record_policies(self, evaluated: object, greedy: object) -> bool:
        """Keep the keys of the round's two policies. Return whether the greedy one is a repeat."""
        self.unchanged = greedy == evaluated
        self._seen.add(evaluated)
        repeats = greedy in self._seen
        self._seen.add(greedy)
        return repeats

    def _is_clear_of_cutoff(self, gain: float) -> bool:
        """Return whether there is a cutoff, and the optimum is clearly on one side of it."""
        if self._cutoff is None:
            return False
        if self.bounds.lower >= self._cutoff:
            return True
        # The starting policy need not be one that the problem allows, so its gain shows nothing.
        narrow_enough = _ROUGH * min(self._cutoff - gain, gain)
        return self.rounds > 1 and gain - self.bounds.lower < narrow_enough

    def _is_stuck(self, gain: float, noise: float) -> bool:
        """Return whether so many rounds were idle that rounding is probably the cause."""
        if noise >= self._tolerance * gain:  # Rounding is known to be in the way.
            return self._idle_rounds > 0
        return self._idle_rounds > _PATIENCE

    def _raise_precision(self) -> None:
        is_first_rise = self.precision is Precision.ONE_PASS
        self.precision = Precision.TOLERANCE if is_first_rise else Precision.FULL
        self._idle_rounds = -1  # The next round only evaluates the same policy again.
        self._seen.clear()

"""The stopping rule. Iteration ends on the width of the proved bounds, and on nothing else."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

from qrgap.ctmc.numerics.arithmetic import EPSILON, Numbers
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR, Bounds
from qrgap.mdp.problem import Evaluated, Problem, Update

Observer = Callable[[Bounds], None]

# Rounds allowed, once the bounds have met, for decisions that do not affect them to settle.
SETTLING_ROUNDS = 16
# Rounds without progress after which rounding is suspected.
_PATIENCE = 6
# Below a cutoff, a width of this share of the distance to it is narrow enough.
_ROUGH = 0.1
_NO_BOUNDS = Bounds(0.0, math.inf)


class Status(Enum):
    """Why iteration ended."""

    CONVERGED = auto()
    ROUNDING = auto()  # The width is above the tolerance, but no more than rounding explains.
    DECIDED = auto()  # The optimum is clearly on one side of the caller's cutoff.
    STALLED = auto()
    EXHAUSTED = auto()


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


def proved(update: Update[Any], gain: float = math.inf) -> Bounds:
    """Return the bounds on the optimal cost, given the `gain` of some policy if one is known."""
    # A problem reports a gain of 0 only where that is exact, and no cost is negative.
    upper = 0.0 if gain == 0.0 else update.upper if update.fits else update.fitted
    return Bounds(max(0.0, min(update.lower, update.beyond)), upper)


def cramped(update: Update[Any]) -> bool:
    """Return whether the end of the grid accounts for most of the width."""
    width = update.upper - update.lower
    lost = update.lower - update.beyond
    if not update.fits:
        lost = max(lost, update.fitted - update.upper - update.noise)
    # A poor W, early on, often proves nothing at all past the grid.
    return lost > width and (lost < math.inf or nearly_solved(update))


def nearly_solved(update: Update[Any]) -> bool:
    """Return whether the bounds on the grid itself are close."""
    return update.upper - update.lower <= 0.01 * update.upper + NOISE_FACTOR * update.noise


def at_rounding(
    problem: Problem[Any], update: Update[Any], values: Numbers, bounds: Bounds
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
        self.tolerance, self.max_rounds, self.observe = tolerance, max_rounds, observe
        self.cutoff, self.settling = cutoff, settling
        self.precision, self.rounds = Precision.ONE_PASS, 0
        # Of the last round: what it proved, and whether the greedy policy was the one evaluated.
        self.bounds, self.unchanged = _NO_BOUNDS, False
        self._seen: set[object] = set()
        self._gain, self._lower, self._idle = math.inf, 0.0, 0

    @property
    def evaluation_tolerance(self) -> float:
        """The width to which a policy's own bounds are refined, beyond one pass."""
        return 0.0 if self.precision is Precision.FULL else self.tolerance / 2

    def judge(
        self, problem: Problem[Any], current: Evaluated[Any], update: Update[Any]
    ) -> Status | Next:
        gain, bounds = current.gain, proved(update, current.gain)
        if self.observe is not None:
            self.observe(bounds)
        self.rounds += 1
        last = self.rounds >= self.max_rounds
        own, greedy = current.policy.key(), update.greedy.key()
        self._seen.add(own)
        repeats, self.unchanged = greedy in self._seen, greedy == own
        self._note_progress(gain, bounds)
        self.bounds = bounds

        if self.cutoff is not None and self._decides(self.cutoff, gain, bounds):
            return Status.DECIDED
        if bounds.within(self.tolerance):
            self.settling -= 1
            if repeats or last or self.settling < 0:
                return Status.CONVERGED
        elif self.precision is Precision.FULL and at_rounding(
            problem, update, current.values, bounds
        ):
            return Status.ROUNDING
        elif last:
            return Status.EXHAUSTED
        elif cramped(update):
            self._seen.clear()
            return Next.GROW
        elif self.precision is not Precision.FULL and (repeats or self._is_stuck(update, gain)):
            first = self.precision is Precision.ONE_PASS
            self.precision, self._idle = Precision.TOLERANCE if first else Precision.FULL, -1
            self._seen.clear()
            return Next.SHARPEN
        elif repeats:
            return Status.STALLED
        self._seen.add(greedy)
        return Next.IMPROVE

    def _note_progress(self, gain: float, bounds: Bounds) -> None:
        cheaper = gain < self._gain * (1 - 1e-12)
        tighter = bounds.lower > self._lower + 0.1 * abs(gain - self._lower)
        self._idle += not (cheaper or tighter)
        self._gain, self._lower = gain, max(self._lower, bounds.lower)

    def _is_stuck(self, update: Update[Any], gain: float) -> bool:
        if update.noise >= self.tolerance * gain:  # Rounding is known to be in the way.
            return self._idle > 0
        return self._idle > _PATIENCE

    def _decides(self, cutoff: float, gain: float, bounds: Bounds) -> bool:
        # The starting policy need not be one that the problem allows, so its gain shows nothing.
        near = self.rounds > 1 and gain - bounds.lower < _ROUGH * min(cutoff - gain, gain)
        return bounds.lower >= cutoff or near

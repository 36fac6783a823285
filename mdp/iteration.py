"""Iteration and the stopping rule, for any average-cost problem that can sweep and evaluate.

Each round takes relative values W, applies the Bellman operator, and so proves bounds on the
optimal cost. The two methods differ only in where the next W comes from:

- value iteration takes one uniformized step, W ← W + b/Λ;
- policy iteration with value iteration's bounding sweep evaluates the greedy policy exactly.

Both stop on the width of the bounds and on nothing else. When the top of the grid limits the lower
bound the grid grows, and when rounding does, W is refined, if need be in double-double arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.ladder.pricing import NOISE_FACTOR
from qrgap.ctmc.numerics.arithmetic import EPSILON, Numbers, to_pairs
from qrgap.ctmc.numerics.bounds import Bounds
from qrgap.mdp.ladder.bellman import Sweep

Observer = Callable[[Bounds], None]

# Rounds allowed, once the bounds have met, for decisions that do not affect them to settle.
_SETTLING_ROUNDS = 16
# Rounds without a lower gain after which rounding is suspected.
_PATIENCE = 6
# Below a cutoff, a width of this share of the distance to it is narrow enough.
_ROUGH = 0.1


class Problem(Protocol):
    """What iteration needs to know about a problem. The layout of its states stays hidden."""

    def evaluate(self, policy: Decisions) -> tuple[Decisions, float, Numbers]:
        """Return the policy, mended to have one recurrent class, with its gain and W."""
        ...

    def refine(self, policy: Decisions, gain: float, values: Numbers, tolerance: float) -> Numbers:
        """Return a W, perhaps the same array, that prices the policy to within `tolerance`."""
        ...

    def sweep(self, values: Numbers) -> Sweep:
        """Apply the Bellman operator."""
        ...

    def step(self, values: Numbers, gain: float) -> tuple[Sweep, Numbers]:
        """Apply the Bellman operator, and return W + (b − gain)/Λ as well."""
        ...

    def grow(self, swept: Sweep) -> None:
        """Enlarge the grid, whose top limits the bounds of `swept`."""
        ...

    def extend(self, values: Numbers) -> Numbers:
        """Return `values` on the whole of a grid that has grown."""
        ...

    def resolution(self, values: Numbers) -> float:
        """Return the error in b that comes from storing W in its precision."""
        ...

    def negligible(self) -> float:
        """Return a cost rate too small to matter in this problem."""
        ...


class Status(Enum):
    CONVERGED = auto()
    ROUNDING = auto()  # The width is above the tolerance, but no more than rounding explains.
    DECIDED = auto()  # The optimum is clearly on one side of the caller's cutoff.
    STALLED = auto()
    EXHAUSTED = auto()


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last round. `values` proves `bounds`, whose upper end also bounds the policy's cost."""

    status: Status
    policy: Decisions
    gain: float
    values: Numbers
    bounds: Bounds


def _proved(swept: Sweep, gain: float = math.inf) -> Bounds:
    # An evaluated gain of 0 is exact, and no cost is negative.
    upper = 0.0 if gain == 0.0 else swept.upper
    return Bounds(max(0.0, min(swept.lower, swept.beyond)), upper)


def _grid_limits(swept: Sweep) -> bool:
    """Return whether the level above the grid accounts for most of the width."""
    return swept.lower - swept.beyond > swept.upper - swept.lower


def _at_rounding(problem: Problem, swept: Sweep, values: Numbers, bounds: Bounds) -> bool:
    noise = swept.noise + problem.resolution(values)
    relative = NOISE_FACTOR * EPSILON * bounds.lower
    return bounds.width <= relative + min(NOISE_FACTOR * noise, problem.negligible())


def policy_iteration(
    problem: Problem,
    policy: Decisions,
    tolerance: float,
    max_iterations: int,
    observe: Observer | None = None,
    cutoff: float | None = None,
    settle: bool = True,
) -> Outcome:
    """Alternate exact evaluation and the bounding sweep, starting from `policy`.

    With `settle`, a few more rounds follow once the bounds have met, if the policy still changes.
    With a `cutoff`, the question is only on which side of it the optimum lies.
    """
    # How accurately policies are evaluated: None for a single pass, 0 for as well as can be.
    accuracy: float | None = None
    seen: set[bytes] = set()
    last_gain, idle, settling = math.inf, 0, 0
    policy, gain, values = problem.evaluate(policy)
    for remaining in range(max_iterations - 1, -1, -1):
        swept = problem.sweep(values)
        bounds = _proved(swept, gain)
        if observe is not None:
            observe(bounds)
        current, greedy = policy.key(), swept.greedy.key()
        seen.add(current)
        repeats = greedy in seen
        last_gain, idle = gain, idle + (gain >= last_gain * (1 - 1e-12))

        status = None
        # The starting policy need not be one that the problem allows, so its gain shows nothing.
        allowed = remaining < max_iterations - 1
        if cutoff is not None and (
            bounds.lower >= cutoff
            or (allowed and gain - bounds.lower < _ROUGH * min(cutoff - gain, gain))
        ):
            return Outcome(Status.DECIDED, policy, gain, values, bounds)
        if bounds.within(tolerance):
            settling += 1
            if repeats or settling > _SETTLING_ROUNDS * settle or not remaining:
                status = Status.CONVERGED
        elif accuracy == 0 and _at_rounding(problem, swept, values, bounds):
            status = Status.ROUNDING
        elif not remaining:
            status = Status.EXHAUSTED
        elif _grid_limits(swept):
            problem.grow(swept)
            seen.clear()
        elif accuracy != 0 and (repeats or idle > _PATIENCE * (swept.noise < tolerance * gain)):
            accuracy, idle = tolerance / 2 if accuracy is None else 0.0, -1
            seen.clear()
            values = problem.refine(policy, gain, values, accuracy)
            continue
        elif repeats:
            status = Status.STALLED

        if status is not None:
            # The upper bound is the greedy policy's, so that is the one to return.
            if gain > 0.0 and greedy != current:
                policy, gain, _ = problem.evaluate(swept.greedy)
            return Outcome(status, policy, gain, values, _proved(swept, gain))
        policy, gain, values = problem.evaluate(swept.greedy)
        seen.add(greedy)
        if accuracy is not None:
            values = problem.refine(policy, gain, values, accuracy)
    raise AssertionError("The last round always sets a status.")


def value_iteration(
    problem: Problem,
    values: Numbers,
    tolerance: float,
    max_iterations: int,
    observe: Observer | None = None,
) -> Outcome:
    """Take uniformized steps from `values`. The greedy policy is evaluated only to report it."""
    precise, estimate, status = False, 0.0, Status.EXHAUSTED
    for count in range(1, max_iterations + 1):
        proving = values
        swept, values = problem.step(proving, estimate)
        bounds = _proved(swept)
        if observe is not None:
            observe(bounds)
        # Subtracting an estimate of the gain keeps W from growing with every step.
        estimate = (swept.lower + swept.upper) / 2
        if bounds.within(tolerance):
            status = Status.CONVERGED
            break
        if _grid_limits(swept):
            problem.grow(swept)
            values = problem.extend(values)
        elif count % 64 == 0:
            noise = swept.noise + problem.resolution(values)
            if precise and _at_rounding(problem, swept, values, bounds):
                status = Status.ROUNDING
                break
            if not precise and swept.upper - swept.lower <= NOISE_FACTOR * noise:
                precise, values = True, to_pairs(values)
            # No relative width is ever met at a cost of 0.
            near_zero = bounds.upper <= problem.negligible() + NOISE_FACTOR * noise
            if near_zero and problem.evaluate(swept.greedy)[1] == 0.0:
                status = Status.CONVERGED
                break
    policy, gain, _ = problem.evaluate(swept.greedy)
    return Outcome(status, policy, gain, proving, _proved(swept, gain))

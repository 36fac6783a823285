"""Policy iteration and value iteration, for any `Problem`.

Each round takes relative values W, applies the Bellman operator, and so proves bounds on the
optimal cost. The two methods differ only in where the next W comes from:

- value iteration takes one uniformized step, W ← W + b/Λ;
- policy iteration evaluates the greedy policy.

When the end of the grid limits the bounds the grid grows, and when rounding does, W is refined, if
need be in double-double arithmetic.

A state's drift b is its cost rate plus the expected change of W, and Λ is the rate of the
uniformizing clock. The *grid* is the finite set of states that is solved, and a `Choice` is a
policy in the problem's own form.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import numpy as np

from qrgap.ctmc.inputs.checks import callback, positive, shown, suggestion, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.numerics.arithmetic import Numbers, to_pairs
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR, TOLERANCE, Bounds
from qrgap.ctmc.numerics.formatting import plural
from qrgap.ctmc.policy import Policy
from qrgap.mdp.problem import Choice, Problem
from qrgap.mdp.stopping import (
    SETTLING_ROUNDS,
    Next,
    Observer,
    Precision,
    Status,
    StoppingRule,
    at_rounding,
    cramped,
    proved,
)

_STEPS_PER_CHECK = 64  # Value iteration looks this often for a cost of 0, and for rounding.


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Choice]):
    """The last round. `values` proves `bounds`, whose upper end also bounds the policy's cost."""

    status: Status
    policy: Choice
    gain: float
    values: Numbers
    bounds: Bounds


def policy_iteration(
    problem: Problem[Choice], policy: Choice, rule: StoppingRule
) -> Outcome[Choice]:
    """Alternate evaluation and the Bellman update, from `policy` until `rule` ends it."""
    current = problem.evaluate(policy)
    del policy  # Each policy of a large problem takes much memory, so only two are held at a time.
    update = problem.update(current.values)
    while isinstance(verdict := rule.judge(problem, current, update), Next):
        if verdict is Next.GROW:
            problem.grow(update)
        if verdict is not Next.SHARPEN:
            del current
            current = problem.evaluate(update.greedy)
        if rule.precision is not Precision.ONE_PASS:
            current = problem.refine(current, rule.evaluation_tolerance)
        update = problem.update(current.values)
    last, gain, values = current
    if rule.unchanged or not gain > 0.0 or verdict is Status.DECIDED:
        return Outcome(verdict, last, gain, values, rule.bounds)
    # The upper bound is the greedy policy's, so that is the one to return.
    last, gain, _ = problem.evaluate(update.greedy)
    return Outcome(verdict, last, gain, values, proved(update, gain))


def value_iteration(
    problem: Problem[Choice],
    values: Numbers,
    tolerance: float,
    max_iterations: int,
    observe: Observer,
) -> Outcome[Choice]:
    """Take uniformized steps from `values`. The greedy policy is evaluated only to report it."""
    precise, estimate, status = False, 0.0, Status.EXHAUSTED
    for count in range(1, max_iterations + 1):
        proving = values
        update, values = problem.step(proving, estimate)
        observe(bounds := proved(update))
        # Subtracting an estimate of the gain keeps W from growing with every step.
        estimate = (update.lower + update.upper) / 2
        if bounds.within(tolerance):
            status = Status.CONVERGED
            break
        if cramped(update):
            problem.grow(update)
            values = problem.extend(values)
        elif count % _STEPS_PER_CHECK == 0:
            noise = update.noise + problem.resolution(values)
            # No relative width is ever met at a cost of 0.
            near_zero = bounds.upper <= problem.negligible() + NOISE_FACTOR * noise
            if near_zero and problem.evaluate(update.greedy).gain == 0.0:
                status = Status.CONVERGED
                break
            if precise and at_rounding(problem, update, values, bounds):
                status = Status.ROUNDING
                break
            if not precise and update.upper - update.lower <= NOISE_FACTOR * noise:
                precise, values = True, to_pairs(values)
    policy, gain, _ = problem.evaluate(update.greedy)
    return Outcome(status, policy, gain, proving, proved(update, gain))


# Each method, with its default cap on iterations.
METHODS = {"policy-iteration": 1_000, "value-iteration": 2_000_000}


@dataclass(frozen=True)
class Progress:
    """Where a long computation stands.

    Attributes
    ----------
    task : str
        What is being sought.
    count : int
        The iterations or nodes done.
    lower_bound, upper_bound : float
        The bounds so far.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> steps = []
    >>> optimal = qrgap.solve(model, progress=steps.append)
    >>> round(steps[-1].lower_bound, 4)
    12.3427
    """

    task: str
    count: int
    lower_bound: float
    upper_bound: float
    # A search's cheapest rule so far. An interrupted run prints it, with `lower_bound`.
    _rule: Policy | None = field(default=None, repr=False, compare=False, kw_only=True)
    _scope: str = field(default="", repr=False, compare=False, kw_only=True)  # See `Settings`.


Reporter = Callable[[Progress], None]


def rule_so_far(progress: Progress) -> Policy | None:
    """Return the cheapest rule that a search had found when it reported `progress`, if any."""
    return progress._rule


def scope_so_far(progress: Progress) -> str:
    """Return the words that must follow the bounds of `progress`. Most bounds need none."""
    return progress._scope


class Settings(NamedTuple):
    """How to iterate."""

    method: str = "policy-iteration"
    tolerance: float = TOLERANCE
    max_iterations: int = METHODS["policy-iteration"]
    progress: Reporter | None = None
    scope: str = ""  # Words that must follow any bounds that are shown before the end.


def checked_settings(
    method: str, tolerance: float, max_iterations: int | None, progress: Reporter | None
) -> Settings:
    """Return a user's settings, or refuse them."""
    if tolerance is not TOLERANCE and (tolerance := positive("tolerance", tolerance)) >= 1:
        raise InputError(f"tolerance is {tolerance:g}. Give a fraction below 1, such as 1e-9.")
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method is {shown(method)}. {suggestion(method, METHODS)}")
    cap = METHODS[method] if max_iterations is None else whole("max_iterations", max_iterations, 1)
    callback("progress", progress)
    return Settings(method, tolerance, cap, progress)


def iterate(
    problem: Problem[Choice],
    start: Callable[[], Choice],
    shape: tuple[int, ...],
    settings: Settings,
    settling: int = SETTLING_ROUNDS,
) -> tuple[Outcome[Choice], Sequence[float]]:
    """Return the optimum, and each iteration's lower and upper bound in turn.

    Policy iteration begins with `start()`, and value iteration with a W of this `shape` that is 0.
    Up to `settling` more rounds may follow once the bounds have met, while the policy changes.
    """
    method, tolerance, cap, progress, scope = settings
    history = array("d")
    lower, upper = 0.0, np.inf

    def observe(bounds: Bounds) -> None:
        nonlocal lower, upper
        lower, upper = max(lower, bounds.lower), min(upper, bounds.upper)
        history.extend((lower, upper))
        if progress is not None:
            progress(Progress("optimum", len(history) // 2, lower, upper, _scope=scope))

    if method == "value-iteration":
        outcome = value_iteration(problem, np.zeros(shape), tolerance, cap, observe)
    else:
        rule = StoppingRule(tolerance, cap, observe, None, settling)
        outcome = policy_iteration(problem, start(), rule)
    if outcome.status in (Status.EXHAUSTED, Status.STALLED):
        if outcome.status is Status.STALLED:
            remedy = "Rounding keeps them apart: raise the tolerance"
        elif method == "value-iteration":
            remedy = "Raise max_iterations or use the method policy-iteration"
        else:
            remedy = "Raise max_iterations"
        low, high = Bounds(lower, upper).outward()
        count = len(history) // 2
        raise ConvergenceError(
            f"No convergence after {plural(count, 'iteration')}: the bounds reached are "
            f"{low} ≤ optimal cost ≤ {high}{scope}. {remedy}.",
            lower,
            upper,
        )
    return outcome, history

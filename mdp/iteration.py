"""Policy iteration and value iteration, for any `Problem`.

Each round takes relative values W, applies the Bellman operator, and so proves bounds on the
optimal cost. The two methods differ only in where the next W comes from:

- value iteration takes one uniformized step, W ← W + b/Λ;
- policy iteration evaluates the greedy policy.

When the end of the grid limits the bounds the grid grows, and when rounding does, W is refined, if
need be in double-double arithmetic.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic

from qrgap.ctmc.numerics.arithmetic import Numbers, to_pairs
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR, Bounds
from qrgap.mdp.problem import Choice, Problem
from qrgap.mdp.stopping import (
    Next,
    Observer,
    Precision,
    Status,
    StoppingRule,
    at_rounding,
    cramped,
    proved,
)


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
        elif count % 64 == 0:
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

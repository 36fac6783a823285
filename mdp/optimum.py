"""The unrestricted optimum: size the grid, iterate, and raise unless the bounds have met."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qrgap.ctmc.inputs.checks import callback, positive, shown, suggestion, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.ladder.dynamics import Dynamics
from qrgap.ctmc.ladder.pricing import TOLERANCE
from qrgap.ctmc.numerics.bounds import Bounds
from qrgap.mdp.iteration import Outcome, Status, policy_iteration, value_iteration
from qrgap.mdp.ladder.menu import full_menu
from qrgap.mdp.ladder.problem import GridProblem
from qrgap.mdp.ladder.survey import survey

# Each method, with its default cap on iterations.
METHODS = {"policy-iteration": 1_000, "value-iteration": 2_000_000}


@dataclass(frozen=True)
class Progress:
    """Where a long computation stands: `count` iterations or nodes done, and the bounds so far."""

    task: str
    count: int
    lower_bound: float
    upper_bound: float


Reporter = Callable[[Progress], None]


def checked_tolerance(tolerance: object) -> float:
    """Return a relative width for bounds."""
    if tolerance is TOLERANCE:
        return TOLERANCE
    result = positive("tolerance", tolerance)
    if result >= 1:
        raise InputError(f"tolerance is {shown(tolerance)}. Give a fraction below 1, such as 1e-9.")
    return result


def optimize(
    d: Dynamics,
    method: str = "policy-iteration",
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    progress: Reporter | None = None,
    least_top: int = 1,
) -> tuple[Outcome, array[float]]:
    """Return the optimum, and each iteration's lower and upper bound in turn.

    The grid reaches at least `least_top`.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method is {shown(method)}. {suggestion(method, METHODS)}")
    cap = METHODS[method] if max_iterations is None else whole("max_iterations", max_iterations, 1)
    callback("progress", progress)
    history = array("d")
    lower, upper = 0.0, np.inf

    def observe(bounds: Bounds) -> None:
        nonlocal lower, upper
        lower, upper = max(lower, bounds.lower), min(upper, bounds.upper)
        history.extend((lower, upper))
        if progress is not None:
            progress(Progress("optimum", len(history) // 2, lower, upper))

    top, start = survey(d)
    problem = GridProblem(d, full_menu(d), max(top, least_top))
    if method == "value-iteration":
        zeros = np.zeros((problem.top + 1, len(d.demand)))
        outcome = value_iteration(problem, zeros, tolerance, cap, observe)
    else:
        outcome = policy_iteration(problem, start, tolerance, cap, observe)
    if outcome.status in (Status.EXHAUSTED, Status.STALLED):
        remedy = "Raise max_iterations" + (
            " or use the method policy-iteration" if method == "value-iteration" else ""
        )
        if outcome.status is Status.STALLED:
            remedy = "Rounding keeps them apart: raise the tolerance"
        low, high = Bounds(lower, upper).outward()
        count = len(history) // 2
        raise ConvergenceError(
            f"No convergence after {count:,} iteration{'s' * (count > 1)}: the bounds reached are "
            f"{low} ≤ optimal cost ≤ {high}. {remedy}.",
            lower,
            upper,
        )
    return outcome, history

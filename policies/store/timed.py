"""Solving under the time limit that `clock.within` has set. A store takes thousands of solves."""

from __future__ import annotations

from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.optimal import Solution, solve


def solve_in_time(
    model: AnySystem, tolerance: float = TOLERANCE, progress: Reporter | None = None
) -> Solution:
    """Do as `solve` does, but raise OutOfTime at the first iteration that ends past the limit."""

    def after_iteration(reached: Progress) -> None:
        if progress is not None:
            progress(reached)
        check_time()

    check_time()
    return solve(model, tolerance=tolerance, progress=after_iteration)

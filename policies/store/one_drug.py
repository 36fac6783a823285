"""One drug alone: its optimum at a price for room, under the time limit of the whole store.

A *store* is a room that several drugs share. A drug's `volume` is the room that one unit takes.
"""

from __future__ import annotations

import math
from fractions import Fraction

from qrgap.ctmc.inputs.limits import LARGEST_NUMBER, SMALLEST_NUMBER
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.optimal import Solution, optimum_view, solve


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


def rounded_down(value: Fraction) -> float:
    """Return the largest float that is no more than `value`."""
    return near if (near := float(value)) <= value else math.nextafter(near, -math.inf)


def charged(model: Model, volume: Fraction, price: float) -> Model:
    """Return the model with price × volume added to its holding cost, rounded down."""
    holding = rounded_down(Fraction(model.holding_cost) + Fraction(price) * volume)
    if holding < SMALLEST_NUMBER:
        holding = 0.0
    return model.replace(holding_cost=min(holding, LARGEST_NUMBER))


def mean_stock(solution: Solution) -> float:
    """Return the long-run mean stock under an optimal policy."""
    return optimum_view(solution).evaluations[0].mean_stock or 0.0


def top_stock(solution: Solution) -> int:
    """Return the highest stock that the optimal policy orders up to, and at least 1."""
    return int(max(1, *(band.up_to for band in optimum_view(solution).table.bands or ())))

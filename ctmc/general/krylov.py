"""GMRES (Saad and Schultz, 1986).

scipy's spends about a millisecond per call, and a Python step per pair of basis vectors. The
systems here are small and solved thousands of times, so this one orthogonalizes by matrix products.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats

_MOST_ENTRIES = 30_000_000  # In the basis.
_LONGEST_CYCLE = 200
_TRIAL, _SLOW = 24, 0.9  # After so many steps, a mean factor per step above this is slow.


def gmres(
    apply: Callable[[Floats], Floats], right: Floats, accuracy: float, most: int, hasty: bool
) -> tuple[Floats, bool]:
    """Return x with apply(x) ≈ right, and whether the residual fell by the factor `accuracy`.

    It gives up after about `most` applications, or if `hasty`, as soon as progress is slow.
    """
    length = min(len(right), most, _LONGEST_CYCLE, max(8, _MOST_ENTRIES // len(right)))
    solution, residual = np.zeros(len(right)), right
    with np.errstate(all="ignore"):
        target = accuracy * float(np.linalg.norm(right))
        for _ in range(min(-(-most // length), 20)):
            step, converged = _cycle(apply, residual, target, length, hasty)
            solution += step
            if converged or hasty or not np.isfinite(solution).all():
                return solution, converged and bool(np.isfinite(solution).all())
            residual = right - apply(solution)
    return solution, False


def _cycle(
    apply: Callable[[Floats], Floats], right: Floats, target: float, length: int, hasty: bool
) -> tuple[Floats, bool]:
    """Minimize the residual over a Krylov space that grows until it is at most `target`."""
    size = float(np.linalg.norm(right))
    if not size > target:
        return np.zeros(len(right)), size <= target
    basis, triangle = np.empty((length + 1, len(right))), np.zeros((length, length))
    rotations: list[tuple[float, float]] = []
    basis[0], reduced = right / size, [size]
    for k in range(length):
        vector, known = apply(basis[k]), basis[: k + 1]
        products = np.zeros(k + 1)
        for _ in range(2):  # Once is not enough where most of the vector cancels.
            along = known @ vector
            vector, products = vector - along @ known, products + along
        rest, column = float(np.linalg.norm(vector)), products.tolist()
        for i, (cosine, sine) in enumerate(rotations):
            above, below = column[i], column[i + 1]
            column[i], column[i + 1] = cosine * above + sine * below, cosine * below - sine * above
        if not 0 < (pivot := math.hypot(column[k], rest)) < math.inf:
            break
        cosine, sine, column[k] = column[k] / pivot, rest / pivot, pivot
        rotations.append((cosine, sine))
        triangle[: k + 1, k] = column
        reduced[k:] = cosine * reduced[k], -sine * reduced[k]
        slow = k >= _TRIAL and abs(reduced[-1]) > size * _SLOW**k
        if abs(reduced[-1]) <= target or (hasty and slow):
            break
        basis[k + 1] = vector / rest
    count = len(rotations)
    weights = np.linalg.solve(triangle[:count, :count], reduced[:count])
    return weights @ basis[:count], abs(reduced[-1]) <= target

"""Relative values of a chain, improved by iterative refinement and proved by the drift."""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.description import Rounding
from qrgap.ctmc.general.markov import drift
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.numerics.arithmetic import (
    EPSILON,
    Flags,
    Floats,
    Numbers,
    added,
    is_pairs,
    to_floats,
    to_pairs,
)
from qrgap.ctmc.numerics.bounds import Bounds

_REFINEMENTS, _SETBACKS = 24, 4
_FINEST = 1e-12  # The most that one solve is asked to gain.


def corrected(
    solver: Solver, values: Numbers, gains: Floats, excess: Floats, accuracy: float, keep: bool
) -> tuple[Numbers, Floats]:
    """Return W and the gains after one solve, which takes `excess`, b − gain, as its cost rate.

    Unless `keep` is set, that W may be in the solver's memory, which the next solve reuses.
    """
    change, correction = solver.values(excess, accuracy)
    if not (np.isfinite(correction).all() and np.isfinite(change).all()):
        return values, gains
    # Values far from 0 would waste digits.
    correction -= to_floats(values[solver.roots[:1]])
    if is_pairs(values) or keep:
        return added(values, correction), gains + change
    return np.add(correction, values, out=correction), gains + change


class Valuation:
    """W and the gain of each closed class, as they stand, with the bounds that they prove."""

    def __init__(
        self, solver: Solver, values: Numbers, gains: Floats, counted: Flags, rounding: Rounding
    ) -> None:
        self.solver, self._counted, self._rounding = solver, counted, rounding
        self._take(values, gains)

    def _take(self, values: Numbers, gains: Floats) -> None:
        chain, group = self.solver.chain, self.solver.group
        self.values, self.gains, self._excess = values, gains, np.empty(len(values))
        found = drift(chain, self._counted, self._rounding, values, gains, group, self._excess)
        self.bounds = Bounds(max(found[0], 0.0), found[1])
        self.noise = found[2] + 2 * EPSILON * float(np.abs(gains).max())

    @property
    def misfit(self) -> float:
        """How far the drift is from its gain, at most."""
        return float(np.abs(self._excess).max())

    def corrected(self, accuracy: float, keep: bool = False) -> tuple[Numbers, Floats]:
        """Return W and the gains after one solve."""
        return corrected(self.solver, self.values, self.gains, self._excess, accuracy, keep)

    def correct(self, accuracy: float) -> None:
        self._take(*self.corrected(accuracy, keep=True))

    def refine(self, tolerance: float) -> None:
        """Correct W until the bounds are within `tolerance`, or rounding stops that.

        If float64 cannot get there, W becomes double-double.
        """
        best, least, setbacks = (self.values, self.gains), self.misfit, 0
        for _ in range(_REFINEMENTS):
            misfit, wanted = self.misfit, tolerance * float(self.gains.min()) / 4
            # With several classes the bounds may stay apart, however good W is.
            if self.bounds.within(tolerance) or misfit + self.noise <= wanted / 2:
                return
            # In double-double the noise is the rates' own rounding, which does not hinder a solve.
            floor = EPSILON * float(self.gains.max()) if is_pairs(self.values) else self.noise
            if misfit > 2 * floor:
                self.correct(min(max(wanted / misfit / 100, _FINEST), 1e-3))
            if self.misfit < least:
                best, least = (self.values, self.gains), self.misfit
            if self.misfit < misfit / 2:
                continue
            if not is_pairs(self.values):
                self._take(to_pairs(best[0]), best[1])
                best, least = (self.values, self.gains), self.misfit
                continue
            # In a stiff chain a large correction first adds its own rounding, so one may fail.
            if self.misfit <= 2 * max(self.noise, floor) or (setbacks := setbacks + 1) > _SETBACKS:
                break
            self.solver.go_direct()
        if not self.misfit <= least:
            self._take(*best)

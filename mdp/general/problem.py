"""Any system's decision problem, as iteration sees it.

W stands for the relative values of the states. A state's drift b is its cost rate plus the expected
change of W. A policy's *gain* is its average cost, and the *excess* is b − gain.

The *box* is the finite set of states in the tables, and a *row* is a state in which time passes.
The box's *boundary* stands for the states beyond it. A *sweep* goes once through the rows, and
lowers W where b is too low. A *dearer region* is a set of rows that cannot reach the cheapest
class.
"""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.general import evaluation
from qrgap.ctmc.general.evaluation import Valuation, corrected
from qrgap.ctmc.general.fitting import GrowingBox
from qrgap.ctmc.general.passes import blocks_for
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.general.tabulated import TabulatedPolicy
from qrgap.ctmc.numerics.arithmetic import (
    Floats,
    Numbers,
    added,
    is_pairs,
    to_floats,
)
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR
from qrgap.ctmc.tables.arrays import Tables
from qrgap.mdp.general.bellman import bellman_update
from qrgap.mdp.general.classes import DearerRegion, Joined, depends_on_the_start, join_classes
from qrgap.mdp.general.raising import best_shrinking, raise_drifts
from qrgap.mdp.problem import Evaluated, Update
from qrgap.mdp.stopping import nearly_solved
from qrgap.mdp.uniformization import clock_rate

# The factor by which one pass lowers the error of the last W: while the policy is still poor, and
# once it may be the last.
_ROUGH, _FINE = 1e-4, 1e-6
# A first pass lets each state leak at this share of the busiest rate. A policy on the way may all
# but never leave some states, and their W then stays finite, and on the right side.
_DAMPING = 1e-13
_SMALL = 5000  # With fewer rows, every evaluation is the precise kind.
_FIRST_CLASS_CHECK = 64  # Value iteration looks for a dearer region here, and at each doubling.
# Iteration is slow if this many rounds do not prove half the gain. Sweeps then follow evaluation.
_SLOW_ROUNDS = 4
# Sweeps aim below the gain by this multiple of its last change, if that change is under this share.
# With a target far above the optimal cost they distort W, and the policy then improves slowly.
_MARGIN, _SETTLED = 5, 0.05
_CLOSE_ENOUGH = 0.002  # Sweeps need not bring b nearer to their target than this share of the gain.
_WORTH_PROVING = 0.1  # A shrunk W is tried if it closes this share of the distance to the gain.
_TINY = float(np.finfo(float).tiny)


class GeneralProblem:
    """The `Problem` on a box's tables. Each evaluation corrects the W of the one before."""

    def __init__(self, boxes: GrowingBox, tolerance: float, values: Numbers | None = None) -> None:
        self.boxes, self.tolerance = boxes, tolerance
        self.values: Numbers = np.zeros(boxes.tables.size) if values is None else values
        self._gain, self._noise, self._steps = 0.0, 0.0, 0
        self._rows_before = np.empty(0, np.int32)  # Where each row was before the box last grew.
        self._dearer: DearerRegion | None = None
        self._fine = False  # Whether the next evaluation is to be the precise kind.
        self._rounds, self._best_lower, self._is_slow = 0, 0.0, False
        self.too_small = 0  # The largest size whose boundary kept nearly solved bounds apart.
        self._last: TabulatedPolicy | None = None
        # The last update's greedy policy, W and b.
        self._drifts: tuple[TabulatedPolicy, Numbers, Floats] | None = None
        # The last solver, if a direct one had to take over, as it then would for the next policy.
        self._direct: Solver | None = None

    @property
    def tables(self) -> Tables:
        return self.boxes.tables

    def greedy(self) -> TabulatedPolicy:
        """Return the greedy policy of the last W."""
        return self.update(self.values).greedy

    def evaluate(self, policy: TabulatedPolicy) -> Evaluated[TabulatedPolicy]:
        """Evaluate the policy in one pass, having led it into its cheapest closed class."""
        if policy.tables is not self.tables:
            policy = self.greedy()
        if self._last is not None and self._last is not policy:
            self._last.release()
        self._joined = join_classes(policy, to_floats(self.values), self.tolerance)
        self._dearer, self._last = self._joined.dearer, self._joined.policy
        solver = self._solver(_DAMPING * self.tables.busiest)
        accuracy = _FINE if self._fine else _ROUGH
        if (excess := self._known_excess()) is None:
            values, gains = self._valuation(solver).corrected(accuracy)
        else:
            gains = np.full(len(solver.roots), self._gain)
            values, gains = corrected(solver, self.values, gains, excess, accuracy, keep=False)
        self._direct = solver if solver.direct else None
        del solver, excess  # Sweeps need the memory.
        self._rounds += 1
        return self._evaluated(self._swept_if_slow(values, float(gains.max())), gains)

    def refine(
        self, current: Evaluated[TabulatedPolicy], tolerance: float
    ) -> Evaluated[TabulatedPolicy]:
        """Return the last evaluation with a W that bounds its cost more closely."""
        # Factors are dear, and the damping in them seldom keeps refinement from converging.
        reused = self._direct if tolerance else None
        valuation = self._valuation(reused or self._solver(0.0))
        # Double-double arithmetic is slow, so it waits until rounding could be in the way.
        blur = NOISE_FACTOR * (valuation.noise + self.resolution(self.values))
        if not is_pairs(self.values) and blur < self.tolerance * current.gain:
            tolerance = tolerance or self.tolerance / 8
        valuation.refine(tolerance)
        return self._evaluated(valuation.values, valuation.gains)

    def update(self, values: Numbers) -> Update[TabulatedPolicy]:
        """Apply the Bellman operator, and keep track of the best lower bound."""
        self._drifts = None
        update, drifts = self._update(values, 0.0)
        if not is_pairs(values):
            self._drifts = update.greedy, values, drifts
        if self._may_raise_drifts(values):
            self._best_lower = max(self._best_lower, update.lower)
            if self._is_slow or self._direct is not None:  # Otherwise the next round comes soon.
                self._try_shrinking(to_floats(values), drifts)
            self._is_slow |= self._rounds >= _SLOW_ROUNDS and self._best_lower < self._gain / 2
        return update._replace(best_lower=self._best_lower)

    def step(self, values: Numbers, gain: float) -> tuple[Update[TabulatedPolicy], Numbers]:
        """Apply the Bellman operator, and return the next W of value iteration as well."""
        update, excess = self._update(values, gain)
        self.values, self._gain, self._steps = values, gain, self._steps + 1
        if self._steps.bit_count() == 1 and self._steps >= _FIRST_CLASS_CHECK:
            self._dearer = join_classes(update.greedy, to_floats(values), self.tolerance).dearer
        return update, added(values, excess / clock_rate(self.tables.busiest))

    def grow(self, update: Update[TabulatedPolicy]) -> None:
        """Enlarge the box, whose boundary limits the bounds of `update`."""
        size, before, self._drifts = self.boxes.size, self.tables, None
        if nearly_solved(update):
            self.too_small = size
        self.boxes.grow(size + 1, self.boxes.family.next_size(size, update.lower))
        self._rows_before = before.rows_like(self.tables.row_states)
        self.values, self._dearer = self.extend(self.values), None

    def extend(self, values: Numbers) -> Numbers:
        """Return `values` on the whole of a box that has just grown."""
        return values[self._rows_before]

    def resolution(self, values: Numbers) -> float:
        """Return the error in b that comes from storing W in its precision."""
        return evaluation.resolution(self.tables, values)

    def negligible(self) -> float:
        """Return a cost rate too small to matter in this problem."""
        # However wide the bounds are, nothing is amiss if the tables' own rounding explains it.
        inexact = self.tables.description.rounding.rates and is_pairs(self.values)
        return max(evaluation.negligible(self.tables), 4 * self._noise if inexact else 0.0)

    def _may_raise_drifts(self, values: Numbers) -> bool:
        """Return whether the system is large, has no boundary, and is still far from solved."""
        return not (self._fine or is_pairs(values) or self.tables.description.has_boundary)

    def _swept_if_slow(self, values: Numbers, gain: float) -> Numbers:
        """Return the W of a policy with this gain, improved by sweeps if iteration is slow."""
        change = abs(gain - self._gain)
        if self._is_slow and self._may_raise_drifts(values) and change < _SETTLED * gain:
            margin = _MARGIN * change
            slack = max(margin / 2, _CLOSE_ENOUGH * gain)
            return raise_drifts(self.tables, to_floats(values), gain - margin, slack)
        return values

    def _try_shrinking(self, values: Floats, drifts: Floats) -> None:
        """Raise the best lower bound to that of a multiple of W, if one promises a better bound."""
        share, promised = best_shrinking(drifts, self.tables.rows.cost_rate)
        if promised - self._best_lower > _WORTH_PROVING * abs(self._gain - self._best_lower):
            shrunk = bellman_update(self.tables, share * values)[0]
            self._best_lower = max(self._best_lower, shrunk.lower)

    def _solver(self, damping: float) -> Solver:
        """Return a solver for the policy in hand, whose states leak at the rate `damping`."""
        joined, blocks = self._joined, blocks_for(self.tables)
        solver = Solver(joined.policy.chain, blocks, joined.roots, joined.group, damping)
        if self._direct is not None:
            solver.follow(self._direct)
        if damping:  # A new policy, so the old factors must be freed if they no longer serve.
            self._direct = None
        return solver

    def _known_excess(self) -> Floats | None:
        """Return b − gain of the policy in hand if it is the last update's greedy policy."""
        if self._drifts is None:
            return None
        (greedy, values, drifts), self._drifts = self._drifts, None
        if greedy is not self._joined.policy or values is not self.values:
            return None
        return np.subtract(drifts, self._gain, out=drifts)

    def _valuation(self, solver: Solver) -> Valuation:
        """Return the last W and gain as a start for evaluating the policy in hand."""
        tables, joined = self.tables, self._joined
        gains, counted = np.full(len(joined.roots), self._gain), tables.rows.counted[: tables.size]
        return Valuation(solver, self.values, gains, counted, tables.description.rounding)

    def _evaluated(self, values: Numbers, gains: Floats) -> Evaluated[TabulatedPolicy]:
        """Keep this W and gain as those of the policy in hand, and return the three together."""
        joined: Joined = self._joined
        free = joined.free and joined.policy.fits
        self.values, self._gain = values, 0.0 if free else max(float(gains.max()), _TINY)
        return Evaluated(joined.policy, self._gain, values)

    def _update(self, values: Numbers, gain: float) -> tuple[Update[TabulatedPolicy], Floats]:
        """Apply the Bellman operator, and return b − gain as well.

        Refuse the system if b shows that the least cost depends on the start.
        """
        update, excess = bellman_update(self.tables, values, gain, self._last)
        # In a small system a pass costs less than a round that a poor one might add.
        self._fine = nearly_solved(update) or len(values) < _SMALL
        self._noise = update.noise
        if (dearer := self._dearer) is not None:
            least = float(excess[dearer.rows].min()) + gain - 2 * update.noise
            if least > dearer.cheapest_gain * (1 + 0.8 * self.tolerance):
                raise depends_on_the_start(self.tables, dearer, least)
        return update, excess

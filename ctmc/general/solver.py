"""A chain's gains, relative values and stationary distribution. No bound rests on this file.

The equations are 0 = cost − gain + Σ rate · (W(to) − W), where W is the relative values and the
*gain* a closed class's average cost. W = 0 at one state of each class, its *root*, whose place
among the unknowns the gain takes.

The states are sorted into *blocks* so that most transitions lead to an earlier block. The *cuts*
are the roots, and the targets of transitions to a later block. A Gauss–Seidel *pass* maps W at the
cuts to W everywhere, so GMRES solves for the cuts alone. Where it is slow, as when stock wanders
both up and down, or where the chain is too stiff for it, a direct solver takes over.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qrgap.ctmc.general.factors import SparseFactors, fills_in, sparse_factors
from qrgap.ctmc.general.markov import SparseChain, expected_changes
from qrgap.ctmc.general.passes import Blocks, Splitting, inverse_of, split, time_pass, value_pass
from qrgap.ctmc.numerics.arithmetic import Floats, Indices
from qrgap.ctmc.numerics.clock import check_time

_MOST_ENTRIES = 30_000_000  # In the Krylov basis.
_LONGEST_CYCLE = 200  # Steps of GMRES between restarts.
_MOST_CYCLES = 20
_TRIAL, _SLOW = 24, 0.9  # After _TRIAL steps, a mean factor per step above _SLOW is slow.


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
        for _ in range(min(math.ceil(most / length), _MOST_CYCLES)):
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


class OnTheCuts:
    """The chain that is seen at a few cuts, solved with no subtraction, however stiff it is.

    `hits[i, j]` is the chance that cut j follows cut i, and `leaks[i]` that none does. The first
    `roots` cuts are the roots. `times[i]` is the expected time from cut i to the next.
    """

    def __init__(self, hits: Floats, leaks: Floats, times: Floats, roots: int) -> None:
        self.roots, self.onward = roots, hits[:roots, roots:]
        leaving = hits[roots:, :roots].sum(axis=1) + leaks[roots:]
        self.visits = inverse_of(np.column_stack([hits[roots:, roots:], leaving]))
        self.cycles = self._per_cycle(times)

    def _per_cycle(self, per_visit: Floats) -> Floats:
        """Return an amount's expected sum from each root until the chain is back there."""
        return per_visit[: self.roots] + self.onward @ (self.visits @ per_visit[self.roots :])

    def values(self, after: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Return the gains, and W at the cuts. `after(gains)` is cost − gain · time to the next."""
        gains = self._per_cycle(after(np.zeros(self.roots))) / self.cycles
        return gains, np.concatenate(
            [np.zeros(self.roots), self.visits @ after(gains)[self.roots :]]
        )

    def entries(self) -> Floats:
        """Return the visits to each cut per visit to the only root."""
        return np.concatenate([[1.0], self.onward[0] @ self.visits])


_NO_COSTS = np.empty(0)
# Passes after which LU is likely to be quicker. With many cuts, a long basis is slow as well.
_PATIENCE, _MANY_CUTS = 400, 4000
_LONG_PATIENCE = 4000  # Where LU would fill in.
_MOST_FOR_LU = 3_000_000
_FEW_CUTS, _MOST_WORK = 700, 100_000_000  # The chain at the cuts takes a pass for each.
_POLISHING_PASSES = 4
# From _WORTH_BORROWING states on, new LU factors take longer than _BORROWED_STEPS steps with the
# factors of a similar chain.
_WORTH_BORROWING, _BORROWED_STEPS = 20_000, 24
_FEW_CHANGES = 0.01  # Similar chains differ in at most this share of their transitions.
_FINEST_BORROWED = 1e-8  # The factors' own rounding may allow no more in one solve.


class Solver:
    """The equations of one chain.

    `group` says which root's gain each state is charged. Each state leaks at the rate `damping`.
    """

    def __init__(
        self,
        chain: SparseChain,
        blocks: Blocks,
        roots: Indices,
        group: Indices,
        damping: float = 0.0,
    ) -> None:
        self.chain, self.blocks, self.roots, self.group = chain, blocks, roots, group
        self.damping, self.direct, self._prefers_direct = damping, False, False
        self._borrowed: SparseFactors | None = None  # The factors of a similar chain.
        self.splitting = Splitting(*split(chain, blocks, roots, damping))
        # A pass's work space: a place for each state, then each cut, and last a constant 0.
        # Pages that are never touched cost no memory.
        self._held = np.zeros(2 * chain.size + 1)
        self._cuts = slice(chain.size, chain.size + len(self.splitting.cuts))
        ones, nothing = np.ones(len(roots)), np.zeros(len(self.splitting.cuts))
        self._root_times = self._pass(_NO_COSTS, -ones, nothing)[: len(roots)]

    def follow(self, earlier: Solver) -> None:
        """Start from what `earlier`, which solved a similar chain directly, has found."""
        self._prefers_direct = True
        own, other = self.chain, earlier.chain
        if own.size < _WORTH_BORROWING or not np.array_equal(own.first, other.first):
            return
        is_similar = np.count_nonzero(own.to != other.to) <= _FEW_CHANGES * len(own.to)
        if is_similar and len(self.roots) == len(earlier.roots) == 1:
            self._borrowed = earlier.sparse_factors

    @property
    def sparse_factors(self) -> SparseFactors | None:
        """The sparse factors that a direct solver uses, whether its own or borrowed."""
        factors = self._borrowed or self._factors
        return factors if isinstance(factors, SparseFactors) else None

    def values(self, costs: Floats, accuracy: float) -> tuple[Floats, Floats]:
        """Return the gains and W for these cost rates, to about the relative `accuracy`.

        The next call writes over that W.
        """
        if self._borrowed is not None:
            if (solution := self._values_by(self._borrowed, costs, accuracy)) is not None:
                self.direct = True
                return solution
            self._borrowed, self.direct = None, False
        roots, unknowns = len(self.roots), len(self.splitting.cuts)

        def parts(z: Floats) -> tuple[Floats, Floats]:
            """Return the gains and W at the cuts. A root's place in z holds gain · cycle time."""
            return z[:roots] / self._root_times, np.concatenate([np.zeros(roots), z[roots:]])

        def apply(z: Floats) -> Floats:
            gains, at_cuts = parts(z)
            return at_cuts - self._pass(_NO_COSTS, gains, at_cuts)

        right = self._pass(costs, np.zeros(roots), np.zeros(unknowns))
        if (found := self._iterate(apply, right, accuracy)) is not None:
            gains, at_cuts = parts(found)
        elif isinstance(self._factors, OnTheCuts):
            with np.errstate(all="ignore"):  # The caller passes over what is not finite.
                nothing = np.zeros(unknowns)
                gains, at_cuts = self._factors.values(lambda g: self._pass(costs, g, nothing))
        else:
            assert self._factors is not None
            with np.errstate(all="ignore"):
                gains, values = self._factors.values(costs)
                return gains, values - values[self.roots[0]]
        self._pass(costs, gains, at_cuts, np.arange(len(self.blocks.ends) - 1, dtype=np.int32))
        values = self._held[: self.chain.size]
        values[self.roots] = 0.0
        return gains, values

    def distribution(self) -> Floats:
        """Return the share of time in each state of a chain that is one closed class."""
        size, cuts = self.chain.size, self.splitting.cuts
        if size == 1:
            return np.ones(1)

        def next_entries(entries: Floats) -> Floats:
            """Return the entries into each cut that follow these, one pass later."""
            check_time()
            self._held[: self._cuts.stop] = 0.0
            self._held[cuts] = entries
            time_pass(self.chain, self.blocks, self.splitting, self._held)
            return self._held[self._cuts].copy()

        def apply(entries: Floats) -> Floats:
            balance = entries - next_entries(entries)
            balance[0] = entries.sum()
            return balance

        right = np.eye(1, len(cuts))[0]
        entries = self._iterate(apply, right, 1e-14)
        if entries is None and isinstance(self._factors, OnTheCuts):
            entries = self._factors.entries()
        if entries is None:
            assert isinstance(self._factors, SparseFactors)
            time = self._factors.times
        else:
            # A pass adds only terms of one sign, so it sharpens the small shares.
            for _ in range(_POLISHING_PASSES):
                entries = next_entries(np.maximum(entries, 0.0))
            time = self._held[:size]
        time = np.maximum(time, 0.0)
        return np.asarray(time / time.sum())

    def go_direct(self) -> bool:
        """Solve directly from now on if possible, and return whether this changes anything."""
        if self._borrowed is not None:
            self._borrowed, self.direct = None, False
        if self.direct or self._factors is None:
            return False
        self.direct = True
        return True

    def _values_by(
        self, factors: SparseFactors, costs: Floats, accuracy: float
    ) -> tuple[Floats, Floats] | None:
        """Return the gain and W by GMRES with a similar chain's factors, or None if it is slow."""
        chain, root = self.chain, self.roots[0]

        def solution_for(right: Floats) -> tuple[Floats, Floats]:
            gains, values = factors.values(right)
            return gains, values - values[root]

        def apply(right: Floats) -> Floats:
            gains, values = solution_for(right)
            return gains + self.damping * values - expected_changes(chain, values)

        accuracy = max(accuracy, _FINEST_BORROWED)
        found, converged = gmres(apply, costs, accuracy, _BORROWED_STEPS, hasty=True)
        return solution_for(found) if converged else None

    def _pass(
        self, costs: Floats, gains: Floats, at_cuts: Floats, chosen: Indices | None = None
    ) -> Floats:
        """Return W at the cuts after one pass from `at_cuts`, and leave all of W in `_held`.

        The pass covers the `chosen` blocks, or else only those on which the cuts depend.
        """
        check_time()
        held, splitting = self._held, self.splitting
        held[self._cuts], held[-1] = at_cuts, 0.0
        chosen = splitting.needed if chosen is None else chosen
        value_pass(self.chain, self.blocks, splitting, chosen, costs, gains, self.group, held)
        return held[splitting.cuts]

    def _iterate(
        self, apply: Callable[[Floats], Floats], right: Floats, accuracy: float
    ) -> Floats | None:
        """Return GMRES's solution, or None if the direct solver is to be used."""
        if self.direct:
            return None
        if not self._has_few_cuts and fills_in(self.chain):
            return gmres(apply, right, accuracy, _LONG_PATIENCE, hasty=False)[0]
        if self._prefers_direct and self.go_direct():
            return None
        hasty = len(right) > _MANY_CUTS and self.chain.size <= _MOST_FOR_LU
        found, converged = gmres(apply, right, accuracy, _PATIENCE, hasty)
        return found if converged or not self.go_direct() else None

    @property
    def _has_few_cuts(self) -> bool:
        """Whether the chain at the cuts is small enough to be solved as a dense matrix."""
        count = len(self.splitting.cuts)
        return count <= _FEW_CUTS and count * self.chain.size <= _MOST_WORK

    @cached_property
    def _factors(self) -> OnTheCuts | SparseFactors | None:
        """The direct solver, or None if there is none."""
        count, size, roots = len(self.splitting.cuts), self.chain.size, len(self.roots)
        if not self._has_few_cuts:
            fits = size <= _MOST_FOR_LU
            return (
                sparse_factors(self.chain, self.roots, self.group, self.damping) if fits else None
            )
        hits = np.column_stack([self._pass(_NO_COSTS, np.zeros(roots), at) for at in np.eye(count)])
        times = self._pass(_NO_COSTS, -np.ones(roots), np.zeros(count))
        return OnTheCuts(hits, self.damping * times, times, roots)

"""A chain's gains, relative values and stationary distribution. Nothing here is trusted.

The equations are 0 = cost − gain + Σ rate · (W(to) − W), with W = 0 at the root of each closed
class, whose place among the unknowns the class's gain takes. GMRES solves them on the cuts alone
(see `passes`). Where it is slow, as when stock wanders both up and down, or where the chain is too
stiff for it, a direct solver takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qrgap.ctmc.general.direct import OnTheCuts, sparse_factors
from qrgap.ctmc.general.krylov import gmres
from qrgap.ctmc.general.markov import Markov
from qrgap.ctmc.general.passes import Blocks, Splitting, split, time_pass, value_pass
from qrgap.ctmc.numerics.arithmetic import Floats, Indices
from qrgap.ctmc.numerics.clock import check_time

_NO_COSTS = np.empty(0)
# Passes after which LU is likely to be quicker. With many cuts, a long basis is slow as well.
_PATIENCE, _MANY_CUTS = 400, 4000
_MOST_FOR_LU = 3_000_000
_FEW_CUTS, _MOST_WORK = 700, 100_000_000  # The chain at the cuts takes a pass for each.
_POLISHING_PASSES = 4


class Solver:
    """The equations of one chain. `group` says which root's gain each state is charged."""

    def __init__(
        self, chain: Markov, blocks: Blocks, roots: Indices, group: Indices, damping: float = 0.0
    ) -> None:
        self.chain, self.blocks, self.roots, self.group = chain, blocks, roots, group
        self.damping, self.direct, self.prefers_direct = damping, False, False
        self.splitting = Splitting(*split(chain, blocks, roots, damping))
        # Pages that are never touched cost no memory.
        self._held = np.zeros(2 * chain.size + 1)
        self._cuts = slice(chain.size, chain.size + len(self.splitting.cuts))
        ones, nothing = np.ones(len(roots)), np.zeros(len(self.splitting.cuts))
        self._root_times = self._pass(_NO_COSTS, -ones, nothing)[: len(roots)]

    def values(self, costs: Floats, accuracy: float) -> tuple[Floats, Floats]:
        """Return the gains and W for these cost rates, to about the relative `accuracy`.

        The next call writes over that W.
        """
        roots, unknowns = len(self.roots), len(self.splitting.cuts)

        def parts(z: Floats) -> tuple[Floats, Floats]:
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
            values = self._factors.solve(costs)
            gains, values[self.roots] = values[self.roots], 0.0
            return gains, values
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
            time = self._factors.solve(np.eye(1, size, self.roots[0])[0], "T")
        else:
            # A pass adds only terms of one sign, so it sharpens the small shares.
            for _ in range(_POLISHING_PASSES):
                entries = next_entries(np.maximum(entries, 0.0))
            time = self._held[:size]
        time = np.maximum(time, 0.0)
        return np.asarray(time / time.sum())

    def go_direct(self) -> bool:
        """Solve directly from now on if possible, and return whether this changes anything."""
        if self.direct or self._factors is None:
            return False
        self.direct = True
        return True

    def _pass(
        self, costs: Floats, gains: Floats, at_cuts: Floats, chosen: Indices | None = None
    ) -> Floats:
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
        if self.direct or (self.prefers_direct and self.go_direct()):
            return None
        hasty = len(right) > _MANY_CUTS and self.chain.size <= _MOST_FOR_LU
        found, converged = gmres(apply, right, accuracy, _PATIENCE, hasty)
        return found if converged or not self.go_direct() else None

    @cached_property
    def _factors(self) -> Any:
        """The direct solver, or None if there is none."""
        count, size, roots = len(self.splitting.cuts), self.chain.size, len(self.roots)
        if count > _FEW_CUTS or count * size > _MOST_WORK:
            fits = size <= _MOST_FOR_LU
            return (
                sparse_factors(self.chain, self.roots, self.group, self.damping) if fits else None
            )
        hits = np.column_stack([self._pass(_NO_COSTS, np.zeros(roots), at) for at in np.eye(count)])
        times = self._pass(_NO_COSTS, -np.ones(roots), np.zeros(count))
        return OnTheCuts(hits, self.damping * times, times, roots)

"""Direct solvers, for chains on which GMRES is slow or loses too many digits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qrgap.ctmc.general.markov import Markov
from qrgap.ctmc.general.passes import inverse_of
from qrgap.ctmc.numerics.arithmetic import Floats, Indices
from qrgap.ctmc.numerics.clock import call_in_time

_QUICK_SIZE = 5000  # Factoring fewer states takes a fraction of a second, however they are linked.


class OnTheCuts:
    """The chain that is seen at a few cuts, solved with no subtraction, however stiff it is.

    `hits[i, j]` is the chance that cut j follows cut i, and `leaks[i]` that none does. The first
    `roots` cuts are the roots.
    """

    def __init__(self, hits: Floats, leaks: Floats, times: Floats, roots: int) -> None:
        self.roots, self.onward = roots, hits[:roots, roots:]
        leaving = hits[roots:, :roots].sum(axis=1) + leaks[roots:]
        self.visits = inverse_of(np.column_stack([hits[roots:, roots:], leaving]))
        self.cycles = self._per_cycle(times)

    def _per_cycle(self, per_visit: Floats) -> Floats:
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


def sparse_factors(chain: Markov, roots: Indices, group: Indices, damping: float) -> Any:
    """Return the LU factors of the equations on all states, or None if they are singular."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    states = np.arange(chain.size)
    source = np.repeat(states, np.diff(chain.first))
    away = source != chain.to
    leaving = np.bincount(source[away], chain.rate[away], chain.size) + damping
    rows = np.concatenate([source[away], states])
    columns = np.concatenate([chain.to[away], states])
    free = ~np.isin(columns, roots)
    entries = np.concatenate([-chain.rate[away], leaving])[free]
    where = np.append(rows[free], states), np.append(columns[free], roots[group])
    matrix = sparse.csc_array((np.append(entries, np.ones(chain.size)), where))
    try:
        return splu(matrix) if chain.size < _QUICK_SIZE else call_in_time(lambda: splu(matrix))
    except RuntimeError:
        return None

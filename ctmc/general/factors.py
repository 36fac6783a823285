"""A chain's equations solved by sparse LU, for states that wander too widely for GMRES.

The equations are 0 = cost − gain + Σ rate · (W(to) − W). W is pinned to 0 at one state of each
closed class, and those states are left out. The rest form an M-matrix, which needs no pivoting, so
the order that keeps its factors sparse is never upset. States that nothing leads to are left out as
well, since their W follows from the others'. No bound rests on this file.

W stands for the relative values of the states, and the *gain* for a closed class's average cost.
The `roots`, one state of each closed class, are the first to be tried as pinned states.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qrgap.ctmc.general.markov import SparseChain
from qrgap.ctmc.numerics.arithmetic import EPSILON, Floats, Indices
from qrgap.ctmc.numerics.clock import call_in_time, check_time

if TYPE_CHECKING:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import SuperLU

_QUICK_SIZE = 5000  # Factoring fewer states takes a fraction of a second, however they are linked.
_RARE = 1e-4  # A pinned state with less than this share of its class's longest time costs digits.
# Minimum degree takes time in proportion to the squares of the states' numbers of links. Above this
# mean square, as when one state is entered from all others, the rougher COLAMD is quicker.
_MOST_SQUARED_LINKS = 2000
# A chain fills in if it has more transitions per state than this, and a banded LU would take more
# operations than this.
_MANY_TRANSITIONS, _MOST_OPERATIONS = 8, 1e11
_SAMPLE = 1000  # Transitions from which the band's width is judged.


def fills_in(chain: SparseChain) -> bool:
    """Return whether the factors would be large and nearly dense."""
    if len(chain.to) <= _MANY_TRANSITIONS * chain.size:
        return False
    entries = np.linspace(0, len(chain.to) - 1, _SAMPLE).astype(np.int64)
    sources = np.searchsorted(chain.first, entries, side="right") - 1
    band = float(np.median(np.abs(chain.to[entries] - sources)))
    return chain.size * band**2 > _MOST_OPERATIONS


def sparse_factors(
    chain: SparseChain, roots: Indices, group: Indices, damping: float
) -> SparseFactors | None:
    """Return the factored equations, or None if they are singular.

    `group` says which root's gain each state is charged. Each state leaks at the rate `damping`.
    """
    try:
        with np.errstate(all="ignore"):  # Times may overflow where a root is very rare.
            factors = SparseFactors(chain, roots, group, damping)
            if not np.abs(factors.times).max() * _RARE <= 1:
                commonest = factors.commonest_states()
                del factors
                factors = SparseFactors(chain, commonest, group, damping)
    except RuntimeError:
        return None
    return factors


class SparseFactors:
    """The factored equations, with W = 0 at the `pinned` state of each closed class.

    `times` is the long-run time in each state, per unit of time in the pinned state of its class.
    """

    def __init__(self, chain: SparseChain, pinned: Indices, group: Indices, damping: float) -> None:
        from scipy import sparse

        self._pinned, self._group = pinned, group
        shape = chain.size, chain.size
        sources = np.repeat(np.arange(chain.size, dtype=np.int32), np.diff(chain.first))
        moves = sources != chain.to
        self._rates = sparse.csr_array(
            (chain.rate[moves], (sources[moves], chain.to[moves])), shape
        )
        self._leaving = self._rates.sum(axis=1) + damping
        is_entered = np.zeros(chain.size, np.bool_)
        is_entered[self._rates.indices] = True
        self._never_entered = np.setdiff1d(np.flatnonzero(~is_entered), pinned, assume_unique=True)
        is_entered[pinned] = False
        self._unknown = unknown = np.flatnonzero(is_entered)
        # If a pinned state is all but never reached, this keeps a pivot from cancelling to 0.
        diagonal = sparse.diags_array(self._leaving[unknown] * (1 + 2 * EPSILON))
        self._lu = _factored((diagonal - self._rates[unknown][:, unknown]).tocsc())
        self.times = np.zeros(chain.size)
        self.times[unknown] = self._lu.solve(self._rates[pinned].sum(axis=0)[unknown], "T")
        self.times[pinned] = 1.0
        recurrent = np.flatnonzero(self.times)
        shares = self.times[recurrent] / np.bincount(group, self.times)[group[recurrent]]
        where = group[recurrent], recurrent
        self._shares = sparse.csr_array((shares, where), (len(pinned), chain.size))

    def commonest_states(self) -> Indices:
        """Return the state of each closed class in which the chain spends the most time."""
        times, longest = np.nan_to_num(np.abs(self.times)), np.zeros(len(self._pinned))
        np.maximum.at(longest, self._group, times)
        states = np.flatnonzero(times == longest[self._group])
        commonest = self._pinned.copy()
        commonest[self._group[states]] = states
        return commonest

    def values(self, costs: Floats) -> tuple[Floats, Floats]:
        """Return the gains and W for these cost rates."""
        check_time()
        rest = self._never_entered
        gains = self._shares @ costs
        excess, values = costs - gains[self._group], np.zeros(len(costs))
        values[self._unknown] = self._lu.solve(excess[self._unknown])
        values[rest] = (excess + self._rates @ values)[rest] / self._leaving[rest]
        return gains, values


def _factored(matrix: csc_array) -> SuperLU:
    """Return the LU factors of an M-matrix, or raise RuntimeError if it is singular."""
    from scipy.sparse.linalg import splu

    size = matrix.shape[0]
    links = np.diff(matrix.indptr).astype(np.float64)
    ordering = "COLAMD" if links @ links > _MOST_SQUARED_LINKS * size else "MMD_AT_PLUS_A"

    def factor() -> SuperLU:
        # Few neighbouring columns are alike, so the default panels would only add work and memory.
        options = {"SymmetricMode": True}
        return splu(matrix, ordering, diag_pivot_thresh=0, relax=2, panel_size=4, options=options)

    return factor() if size < _QUICK_SIZE else call_in_time(factor)

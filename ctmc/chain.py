"""A policy's continuous-time Markov chain, written out."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from qrgap.ctmc.display import Card
from qrgap.ctmc.numerics.arithmetic import Floats, Numbers
from qrgap.ctmc.states import ByState, State, StateList

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Chain(ByState):
    """The continuous-time Markov chain of a policy.

    Attributes
    ----------
    states : list of tuple
        The state of each row, such as (stock, phase), in the order of `variables`.
    generator : scipy.sparse.csr_array
        The rates between states. Each row sums to 0.
    cost_rates : ndarray
        The expected cost per unit of time in each state, events and actions included.
    """

    state_list: StateList = field(repr=False)
    generator: csr_array
    cost_rates: Floats

    @property
    def states(self) -> list[State]:
        return list(self.state_list)

    def _card(self) -> Card:
        moves = int((self.generator.data > 0).sum())
        title = f"A Markov chain with {len(self.cost_rates):,} states and {moves:,} transitions."
        rest = "See states, generator and cost_rates."
        return self._first_states(title, self.cost_rates, "Cost rate", rest)


def generator_of(size: int, source: Numbers, target: Numbers, rate: Floats) -> csr_array:
    """Return the sparse generator with these transitions."""
    from scipy import sparse

    # Loops are left out, so that no diagonal entry is a difference of large rates.
    away = source != target
    rates = sparse.csr_array((rate[away], (source[away], target[away])), shape=(size, size))
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()


def stationary(rates: Floats) -> Floats:
    """Return each state's share of time in an irreducible chain, without subtraction (GTH)."""
    rates, weights = rates.copy(), np.ones(len(rates))
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    for state in range(1, len(rates)):
        # Not a dot product, whose underflow `np.errstate` may miss.
        weights[state] = (weights[:state] * rates[:state, state]).sum()
    weights /= weights.sum()
    return weights

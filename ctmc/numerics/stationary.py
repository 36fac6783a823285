"""The stationary distribution of a small, dense chain, such as that of the phases."""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats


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

"""The demand D in a fixed lead time, and the stock and the backorders that a position leaves.

D is compound Poisson, and Panjer's recursion gives its probabilities:

    P(0) = exp(−Σ m_k),    P(n) = Σ over sizes k of k · m_k · P(n − k) / n,

where m_k is the mean number of requests of size k. All sums here add terms of one sign, in 40-digit
decimals, so each result is within one rounding of the truth once it is a float. Past the mean, each
P(n) is a fixed share below the largest of the last few. So the recursion ends when those are all
under 1e-330, and the rest is far below what the bounds allow for underflow.
"""

from __future__ import annotations

import functools
import itertools
import math
from decimal import Decimal, localcontext

import numpy as np

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.decimals import decimal_context

_NEGLIGIBLE = Decimal("1e-330")
_MOST_TERMS = 10_000_000


class LeadTimeDemand:
    """D, for requests at `rate` during `time`, with probabilities by size."""

    def __init__(self, rate: float, time: float, sizes: tuple[tuple[int, float], ...]) -> None:
        mean = rate * time * sum(size * p for size, p in sizes)
        deviation = math.sqrt(rate * time * sum(size**2 * p for size, p in sizes))
        reach = mean + 40 * deviation + 200 * sizes[-1][0] * (time > 0)
        if reach * len(sizes) > _MOST_TERMS:
            raise LimitError(
                f"The demand in a fixed_lead_time takes about {reach * len(sizes):.3g} terms, and "
                f"the limit is {_MOST_TERMS:,}. Count stock in larger units, or merge some sizes."
            )
        with localcontext(decimal_context(40)):
            means = {size: Decimal(rate) * Decimal(time) * Decimal(p) for size, p in sizes}
            chances = _probabilities(means)
            at_most = itertools.accumulate(chances)
            at_least = itertools.accumulate(reversed(chances[1:]))
            self._stock = np.array([0.0, *map(float, itertools.accumulate(at_most))])
            self._short = np.array([0.0, 0.0, *map(float, itertools.accumulate(at_least))])[::-1]

    def stock(self, position: Integers) -> Floats:
        """Return E(y − D)⁺."""
        last = len(self._stock) - 1
        found: Floats = self._stock[np.clip(position, 0, last)] + np.maximum(position - last, 0)
        return found

    def backorders(self, position: Integers) -> Floats:
        """Return E(D − y)⁺."""
        last = len(self._short) - 1
        found: Floats = self._short[np.clip(position, 0, last)] + np.maximum(-position, 0)
        return found

    def cheapest(self, holding: float, backorder: float) -> int:
        """Return the position with the least cost rate."""
        return int((holding * self._stock + backorder * self._short).argmin())


def _probabilities(means: dict[int, Decimal]) -> list[Decimal]:
    weights = [(size, size * mean) for size, mean in means.items() if mean]
    chances, largest = [(-sum(means.values(), Decimal(0))).exp()], max(means)
    expected, last_large = sum(weight for _, weight in weights), 0
    while weights and ((n := len(chances)) <= expected + 1 or n <= last_large + largest):
        chances.append(sum((w * chances[n - k] for k, w in weights if k <= n), Decimal(0)) / n)
        last_large = n if chances[n] >= _NEGLIGIBLE else last_large
    return chances


lead_time_demand = functools.lru_cache(maxsize=8)(LeadTimeDemand)

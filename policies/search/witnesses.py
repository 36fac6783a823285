"""The relative values W that prove a region's bound, in the form that a certificate keeps them.

A *region* is a set of rules. A state's *drift* is its cost rate plus the expected change of W, and
no rule of the region costs less than the least drift. A certificate rounds W to few digits, and
stores its differences, which are shorter still.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Numbers, is_pairs, named_parts
from qrgap.policies.search.regions import Coordinates

_MOST_SUMS = 6  # Higher differences of W are longer again, since they magnify its rounding.
_SAMPLE = 4096  # Values from the middle of W, on which the shortest order of differences is chosen.
_EXACT = 2.0**52  # Below this, whole numbers and their differences fit an int64.
_RATE_MARGIN = 1.001  # Covers the rounding of the busiest rate, and of the room that is left.
_MORE_BITS = 8  # Added at a time, while rounding breaks the check on slopes.


class Steps(NamedTuple):
    """Whole numbers whose running sums, taken `sums` times, are W times 2 ** `bits`."""

    bits: int
    sums: int
    numbers: Numbers


@dataclass(frozen=True, eq=False)
class Witness:
    """Relative values W that prove that no rule from `low` to `high` costs less than `bound`.

    If `values` is None, `bound` is the lower bound on all policies, and needs no W of its own.
    """

    low: Coordinates
    high: Coordinates
    bound: float
    values: Numbers | None = None  # Flat, with the stock running fastest.
    size: int = 0  # The work of verifying it, counted in values of a (stock, phase) model.
    busiest: float = 0.0  # The largest total rate of events in a state.
    details: dict[str, object] = field(default_factory=dict)  # More keys for the certificate.
    # Some proofs also need the drift not to fall beyond W's stocks. This checks a rounded W.
    slopes_hold: Callable[[Numbers], bool] | None = None

    def steps(self, claim: float) -> Steps:
        """Return W with only the digits that it needs to prove `claim`, which is below `bound`.

        Moving each value by at most q/2 moves a drift by at most q times its state's total rate.
        """
        assert self.values is not None
        parts = list(named_parts(self.values).values())  # Two, if W is double-double.
        largest_unit = (self.bound - claim) / (len(parts) * self.busiest * _RATE_MARGIN)
        bits = max(0, 1 - math.frexp(largest_unit)[1])
        while True:  # This ends, at the latest when nothing is rounded.
            rounded = [np.rint(np.ldexp(part, bits)) for part in parts]
            if self.slopes_hold is None:
                break
            back = np.ldexp(rounded, -bits)
            if self.slopes_hold(back[0] + 1j * back[1] if is_pairs(self.values) else back[0]):
                break
            bits += _MORE_BITS
        if max(np.abs(each).max() for each in rounded) < _EXACT:
            numbers = np.sum([each.astype(np.int64) for each in rounded], axis=0)
        else:
            numbers = np.frompyfunc(int, 1, 1)(np.array(rounded)).sum(axis=0)
        # W is smooth between a few kinks, so some order of its differences is short.
        sample = numbers[max(0, len(numbers) - _SAMPLE) // 2 :][:_SAMPLE]
        orders = range(_MOST_SUMS + 1)
        sums = min(orders, key=lambda order: _extra_characters(_differences(sample, order)))
        return Steps(bits, sums, _differences(numbers, sums))


def _differences(numbers: Numbers, order: int) -> Numbers:
    """Return the numbers whose running sums, taken `order` times, are `numbers`."""
    return np.diff(np.concatenate([np.zeros(order, numbers.dtype), numbers]), order)


def _extra_characters(numbers: Numbers) -> float:
    """Return about how many characters `numbers` take, beyond one each."""
    sizes = np.abs(numbers.astype(np.float64))
    return float(np.floor(np.log10(sizes + 0.5).clip(0)).sum() + np.count_nonzero(numbers < 0))

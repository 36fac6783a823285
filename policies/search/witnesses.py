"""The relative values W that prove a box's bound, in the form that a certificate keeps them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Numbers, is_pairs, named_parts

Ends = tuple[int, ...]  # S, R1, T and R2.
_MOST_SUMS, _SAMPLE = 6, 4096
_EXACT = 2.0**52  # Below this, whole numbers and their differences fit an int64.


class Steps(NamedTuple):
    """Whole numbers whose running sums, taken `sums` times, are W times 2 ** `bits`."""

    bits: int
    sums: int
    numbers: Numbers


@dataclass(frozen=True, eq=False)
class Witness:
    """A W by which no rule from `low` to `high` costs less than `bound`.

    Without `values`, the bound is the optimum's.
    """

    low: Ends
    high: Ends
    bound: float
    values: Numbers | None = None  # Flat, with the stock running fastest.
    size: int = 0  # As many values of a simple model take as long to verify.
    busiest: float = 0.0  # The largest total rate of events in a state.
    details: dict[str, Any] = field(default_factory=dict)  # The box's other keys in the file.
    # Where the proof also rests on a slope: whether another W passes that check too.
    slopes_hold: Callable[[Numbers], bool] | None = None

    def steps(self, claim: float) -> Steps:
        """Return W with only the digits that it needs to prove `claim`, which is below `bound`.

        Moving each value by at most q/2 moves a drift by at most q times its state's total rate.
        """
        assert self.values is not None
        parts = list(named_parts(self.values).values())
        spare = (self.bound - claim) / (len(parts) * self.busiest * 1.001)
        bits = max(0, 1 - math.frexp(spare)[1])
        while True:
            rounded = [np.rint(np.ldexp(part, bits)) for part in parts]
            if self.slopes_hold is None:
                break
            back = np.ldexp(rounded, -bits)
            if self.slopes_hold(back[0] + 1j * back[1] if is_pairs(self.values) else back[0]):
                break
            bits += 8  # This ends, at the latest when nothing is rounded.
        if max(np.abs(each).max() for each in rounded) < _EXACT:
            numbers = np.sum([each.astype(np.int64) for each in rounded], axis=0)
        else:
            numbers = np.frompyfunc(int, 1, 1)(np.array(rounded)).sum(axis=0)
        # W is smooth between a few kinks, so some order of its differences is short.
        sample = numbers[max(0, len(numbers) - _SAMPLE) // 2 :][:_SAMPLE]
        sums = min(range(_MOST_SUMS + 1), key=lambda n: _length(_differences(sample, n)))
        return Steps(bits, sums, _differences(numbers, sums))


def _differences(numbers: Numbers, order: int) -> Numbers:
    return np.diff(np.concatenate([np.zeros(order, numbers.dtype), numbers]), order)


def _length(numbers: Numbers) -> float:
    """Return about how many characters `numbers` take, beyond one each."""
    sizes = np.abs(numbers.astype(np.float64))
    return float(np.floor(np.log10(sizes + 0.5).clip(0)).sum() + np.count_nonzero(numbers < 0))


class Bounded(NamedTuple):
    """What relaxing a box gave."""

    witness: Witness
    estimate: float  # About what the bound would come to, if the relaxation were solved in full.
    start: Any  # Where to start from on this box, or on its parts.
    parts: tuple[Any, ...]  # Empty if it reached the cutoff, or if no split would help.


class Bounder(Protocol):
    """Relaxes the boxes of one model."""

    first: Any  # Where to start from on the box of all rules.

    def bound(self, box: Any, start: Any, cutoff: float) -> Bounded:
        """Bound `box`, only as closely as is needed to compare it with `cutoff`."""
        ...

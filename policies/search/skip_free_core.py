"""The core of the search: the rules up to some level, whose boxes take microseconds to bound.

The bounds are those of `qrgap.mdp.skip_free.bands`. Their tables end at a level, so the rules beyond
it are left to `relaxation`, and so is any rule that rounding keeps from being settled here.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.ctmc.skip_free.transfer_matrices import highest_top
from qrgap.mdp.skip_free.bands import bands_of, endless_from, examine
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.search.skip_free_regions import LOT, UP_TO, Box, coordinates

Point = tuple[int, ...]

_MOVES = [move for move in itertools.product((-1, 0, 1), repeat=3) if any(move)]
_MOST_ROUNDS = 200
# A core reaches this many times as high as a good rule, and up to the second if that ends Q2.
_REACH, _FARTHEST = 2.5, 16
# A bound short of the cutoff serves only the progress report and an unfinished search. It is proved
# where it shortens the distance to the cutoff this many times, down to this relative distance.
_WORTH, _NEAR = 8, 1e-2
_LOPSIDED, _SHORT = 16, 2048


class Examined(NamedTuple):
    """What is known of a box."""

    bound: float
    split: tuple[int, int] | None  # A coordinate and its last value in the lower part, if any.
    cheaper: Point | None  # A rule that seems to cost less than the cutoff.


def top_for(dynamics: Dynamics, level: int, cost: float, least: int) -> int:
    """Return how high a core should reach, for a rule of this `cost` that orders up to `level`."""
    most = min(highest_top(dynamics), MAX_STATES // (4 * len(dynamics.demand)))
    endless = endless_from(dynamics, cost)
    wanted = math.ceil(endless) if 0 < endless < _FARTHEST * level else 0
    return min(max(int(_REACH * level), wanted, least), most)


class Core:
    """The rules of `root` that order up to at most `top`, for cutoffs of at most `cost`.

    Where it can, it takes in those with any higher Q2 as well.
    """

    def __init__(self, dynamics: Dynamics, root: Box, top: int, cost: float) -> None:
        self.top = top
        endless = endless_from(dynamics, cost) <= top < root.high[LOT]
        self._bands = bands_of(dynamics, root.top_up, top, endless)
        lower = root.cut(UP_TO, root.low[UP_TO], min(top, root.high[UP_TO]))
        self._exact = lower.cut(LOT, lower.low[LOT], min(top - endless, lower.high[LOT]))
        self.box = lower if endless else self._exact
        beyond = (
            part.cut(axis, max(self.box.high[axis] + 1, part.low[axis]), part.high[axis])
            for part, axis in ((root, UP_TO), (lower, LOT))
        )
        self.outside = [box for box in beyond if not box.is_empty]

    def cost(self, at: Point) -> float:
        """Return an estimate of a rule's cost."""
        return examine(self._bands, at, at, math.nan, math.nan)[0]

    def settles(self, rule: QRPolicy, cutoff: float) -> bool:
        """Return whether `rule` is in the core, and rounding lets `cutoff` be proved for it."""
        at = coordinates(rule)
        return rule in self._exact and examine(self._bands, at, at, cutoff, math.inf)[1] >= cutoff

    def descend(self, at: Point) -> Point:
        """Return where a local search ends, whose steps grow while they help and then shrink."""
        if not self._exact.holds(at):
            return at
        cost, step = self.cost(at), 1
        for _ in range(_MOST_ROUNDS):
            start = at
            for move in _MOVES:
                other = tuple(value + step * sign for value, sign in zip(at, move, strict=True))
                if self._exact.holds(other) and (found := self.cost(other)) < cost * (1 - 1e-12):
                    at, cost = other, found
            step = step // 2 if at == start else 2 * step
            if not step:
                break
        return at

    def examine(self, box: Box, known: float, cutoff: float) -> Examined:
        """Bound `box`, for which the bound `known` holds already."""
        far = cutoff - known > _NEAR * cutoff
        worthwhile = cutoff - (cutoff - known) / _WORTH if far else math.inf
        lows, highs = (
            (up_to, point, min(lot, self.top)) for up_to, point, lot in (box.low, box.high)
        )
        cost, bound, axis = examine(self._bands, lows, highs, cutoff, worthwhile)
        cheaper = None
        if cost < cutoff:
            middle = tuple((low + high) // 2 for low, high in zip(lows, highs, strict=True))
            cheaper = middle if self._exact.holds(middle) else None
        if axis < 0:
            return Examined(max(known, bound), None, cheaper)
        # A proof passes every level of the box, so no coordinate is left far wider than the rest.
        widths = [high - low for low, high in zip(lows, highs, strict=True)]
        if max(widths) > _LOPSIDED * widths[axis] + _SHORT:
            axis = widths.index(max(widths))
        # Levels that are multiples of a high power of 2 take the fewest leaps.
        quarter, shift = widths[axis] // 4, axis == UP_TO
        low, high = lows[axis] + quarter - shift, highs[axis] - quarter - shift
        bits = (low ^ high).bit_length() - 1
        return Examined(max(known, bound), (axis, (high >> bits << bits) - 1 + shift), cheaper)

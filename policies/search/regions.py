"""Boxes of (Q1,Q2,R1,R2) rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qrgap.ctmc.systems.model import Model
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.search.scope import ENDLESS, Limits, natural_limits

# A rule's coordinates: S = Q1 + R1, R1, T = R2 + Q2 and R2.
S, R1, T, R2 = AXES = range(4)
Point = tuple[int, ...]

# Each (a, gap, b) says that coordinate a + gap ≤ coordinate b.
_Links = tuple[tuple[int, int, int], ...]
_CASES: dict[int | None, _Links] = {
    None: (),
    1: ((T, 1, R1),),
    2: ((R1, 0, T), (T, 0, S)),
    3: ((S, 1, T),),
}


@dataclass(frozen=True)
class RuleBox:
    """The rules with each coordinate from `low` to `high`, whose coordinates meet `links`.

    An end that nothing limits starts at about ±ENDLESS, far past any tables.
    """

    low: Point
    high: Point
    links: _Links
    case: int | None
    top_up: bool

    @classmethod
    def within(
        cls, model: Model, limits: Limits, ceiling: int, case: int | None, top_up: bool
    ) -> RuleBox:
        """Return the box of the rules that meet `limits` and order up to at most `ceiling`."""

        def ends(key: str) -> tuple[int, int]:
            first, last = {**natural_limits(model), **limits}[key]
            far = 4 * ENDLESS if key in ("q1", "q2") else ENDLESS
            return -far if first is None else first, far if last is None else min(last, far)

        links = _CASES[case]
        for key, point, target in (("q1", R1, S), ("q2", R2, T)):
            least, most = ends(key)
            links += (point, least, target), (target, -most, point)
        targets = -ENDLESS, min(ceiling, ENDLESS)
        low, high = zip(targets, ends("r1"), targets, ends("r2"), strict=True)
        return cls(low, high, links, case, top_up).cut(S, *targets)

    @property
    def is_empty(self) -> bool:
        return any(low > high for low, high in zip(self.low, self.high, strict=True))

    def cut(self, axis: int, least: int, most: int) -> RuleBox:
        """Return the smallest box of the rules with coordinate `axis` from `least` to `most`.

        Each value that is left of a coordinate then belongs to some rule. A chain of links among
        four coordinates has at most three, so if a fourth pass moves an end, they contradict.
        """
        low, high = list(self.low), list(self.high)
        low[axis], high[axis] = max(low[axis], least), min(high[axis], most)
        for _ in AXES:
            before = tuple(low), tuple(high)
            for a, gap, b in self.links:
                low[b], high[a] = max(low[b], low[a] + gap), min(high[a], high[b] - gap)
            if before == (tuple(low), tuple(high)):
                return RuleBox(*before, self.links, self.case, self.top_up)
        return replace(self, low=(1,) * 4, high=(0,) * 4)

    def nearest(self, wanted: Sequence[int], order: Sequence[int] = AXES) -> Point:
        """Return a rule of the box, meeting the `wanted` coordinates in turn as far as it can."""
        box = self
        for axis in order:
            value = min(max(wanted[axis], box.low[axis]), box.high[axis])
            box = box.cut(axis, value, value)
        return box.low

    def only(self, point: Point) -> RuleBox:
        return replace(self, low=point, high=point)

    def rule(self, point: Point) -> QRPolicy:
        return QRPolicy(
            point[S] - point[R1], point[T] - point[R2], point[R1], self.top_up, point[R2]
        )

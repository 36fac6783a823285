"""Boxes of (Q1,Q2,R1) rules, and the decision problem that relaxes each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import le

import numpy as np

from qrgap.ctmc.decisions import PRIMARY, SECONDARY
from qrgap.ctmc.skip_free.dynamics import UNBOUNDED, Dynamics
from qrgap.mdp.skip_free.menu import NEVER, Menu
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.search.scope import LEAST, Limits

# A rule's coordinates: S = Q1 + R1, R1 and Q2.
UP_TO, POINT, LOT = 0, 1, 2

# By Case: each (a, gap, b) says that coordinate a + gap ≤ coordinate b.
_INEQUALITIES: dict[int | None, tuple[tuple[int, int, int], ...]] = {
    None: (),
    1: ((LOT, 1, POINT),),
    2: ((POINT, 0, LOT), (LOT, 0, UP_TO)),
    3: ((UP_TO, 1, LOT),),
}


def coordinates(rule: QRPolicy) -> tuple[int, int, int]:
    return rule.up_to, rule.r1, rule.q2


@dataclass(frozen=True)
class Box:
    """The rules of one Case, or of any, with each coordinate from `low` to `high`.

    With no capacity, `high` starts at UNBOUNDED, far past any grid: no search range is assumed.
    """

    low: tuple[int, ...]
    high: tuple[int, ...]
    case: int | None
    top_up: bool
    q1: tuple[int, int]  # The least and the largest S − R1.

    def tightened(self, low: Sequence[int], high: Sequence[int]) -> Box:
        """Return the rules of this Case and Q1 from `low` to `high`, in their smallest box.

        Each value that is left of a coordinate then belongs to some rule. Two passes suffice,
        since a chain of inequalities among three coordinates has at most two links.
        """
        low, high, (least, most) = list(low), list(high), self.q1
        for a, gap, b in 2 * (
            (POINT, least, UP_TO),
            (UP_TO, -most, POINT),
            *_INEQUALITIES[self.case],
        ):
            if low[b] < low[a] + gap:
                low[b] = low[a] + gap
            if high[a] > high[b] - gap:
                high[a] = high[b] - gap
        return Box(tuple(low), tuple(high), self.case, self.top_up, self.q1)

    @classmethod
    def within(cls, limits: Limits, ceiling: int, case: int | None, top_up: bool) -> Box:
        """Return the box of the rules that meet `limits` and order up to at most `ceiling`."""

        def ends(key: str) -> tuple[int, int]:
            first, last = limits.get(key, (LEAST[key], None))
            return first, ceiling if last is None else min(last, ceiling)

        low, high = zip((1, ceiling), ends("r1"), ends("q2"), strict=True)
        return cls(low, high, case, top_up, ends("q1")).tightened(low, high)

    def __contains__(self, rule: QRPolicy) -> bool:
        return self.holds(coordinates(rule))

    def holds(self, at: Sequence[int]) -> bool:
        """Return whether the rule with these coordinates is in the box."""
        return (
            all(map(le, self.low, at))
            and all(map(le, at, self.high))
            and self.q1[0] <= at[UP_TO] - at[POINT] <= self.q1[1]
            and all(at[a] + gap <= at[b] for a, gap, b in _INEQUALITIES[self.case])
        )

    @property
    def is_empty(self) -> bool:
        return not all(map(le, self.low, self.high))

    @property
    def limits_q1(self) -> bool:
        """Whether the highest S with the lowest R1 would pass the limit on Q1."""
        return self.q1[1] < self.high[UP_TO] - self.low[POINT]

    def width(self, axis: int) -> int:
        return self.high[axis] - self.low[axis]

    def lifted(self) -> Box:
        """Return a box with each rule of this one, raised in all coordinates to the highest S."""
        lift = self.width(UP_TO)
        high = [min(value + lift, UNBOUNDED) for value in self.high]
        high[UP_TO] = self.high[UP_TO]
        return self.tightened((high[UP_TO], *self.low[1:]), high)

    def cut(self, axis: int, least: int, most: int) -> Box:
        """Return the part with coordinate `axis` from `least` to `most`."""
        low, high = list(self.low), list(self.high)
        low[axis], high[axis] = least, most
        return self.tightened(low, high)

    def nearest(self, wanted: Sequence[int]) -> QRPolicy:
        """Return a rule of the box, meeting the `wanted` coordinates in turn as far as it can."""
        up_to, point, lot = wanted
        if not self.holds(wanted):
            box = self
            for axis in (UP_TO, POINT, LOT):
                value = min(max(wanted[axis], box.low[axis]), box.high[axis])
                box = box.cut(axis, value, value)
            up_to, point, lot = box.low
        return QRPolicy(up_to - point, lot, point, self.top_up)

    def neighbours(self, rule: QRPolicy) -> Iterator[QRPolicy]:
        """Yield the rules of the box that lie one unit above or below `rule` in any coordinates."""
        own = coordinates(rule)
        for sign, step in itertools.product((-1, 1), itertools.product((0, 1), repeat=3)):
            wanted = tuple(value + sign * moves for value, moves in zip(own, step, strict=True))
            if wanted != own and coordinates(other := self.nearest(wanted)) == wanted:
                yield other

    def menu(self, dynamics: Dynamics, lift: int = 0) -> Menu:
        """Allow at each point whatever some rule in the box does there.

        Every rule of the box is a policy of that problem, so its optimum bounds them all.
        A secondary order may come as early as level `lift`.
        """
        low, high, ups = self.low, self.high, dynamics.available.tolist()
        spans = [(low[POINT], high[POINT]), (low[UP_TO] - 1, high[UP_TO] - 1)][: 1 + self.top_up]
        may_order = np.empty((len(spans), 2, len(ups)), np.int64)
        may_order[:, PRIMARY] = [[most if up else NEVER for up in ups] for _, most in spans]
        may_order[:, SECONDARY] = [NEVER if up else lift for up in ups]
        must_order = np.array([[least * up for up in ups] for least, _ in spans], np.int64)
        return Menu(must_order, may_order, (low[UP_TO], low[LOT]), (high[UP_TO], high[LOT]))

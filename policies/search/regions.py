"""Regions of rules, and the region that a user's Case and limits ask for.

A rule has four coordinates: the levels S = Q1 + R1 and T = R2 + Q2 that it orders up to, and the
reorder points R1 and R2. Where demand is always served, R2 is 0. A *region* is the set of rules
with each coordinate in a range, less those that break an inequality between two coordinates. The
Case and the limits on Q1 and Q2 are such inequalities. An end that nothing limits is ±UNBOUNDED,
far past any tables, so no search range is assumed.

S and R1 are for the primary supplier, and T and R2 for the secondary. A *Case* is one of the
paper's three kinds of rule, by where T lies. The *top-up* is an order up to S when a shortage ends.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from operator import gt, le
from typing import NamedTuple, TypeAlias

import numpy as np

from qrgap.ctmc.inputs.checks import shown, truth, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import UNBOUNDED, check_states
from qrgap.ctmc.record import BACKORDERED, LOST, SERVED, QRTerms
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of
from qrgap.policies.kinds.qr_rule import QRPolicy, needless_r2

S, R1, T, R2 = AXES = range(4)
Coordinates: TypeAlias = tuple[int, ...]

Limit: TypeAlias = int | tuple[int | None, int | None] | range | None
# By "q1", "q2", "r1" and "r2", the first and last value allowed. None is no end, which only a
# model with backorders has for a first value.
Limits: TypeAlias = Mapping[str, tuple[int | None, int | None]]

# (a, gap, b) says that coordinate a + gap ≤ coordinate b.
_Inequality: TypeAlias = tuple[int, int, int]
_CASE_INEQUALITIES: dict[int | None, list[_Inequality]] = {
    None: [],
    1: [(T, 1, R1)],
    2: [(R1, 0, T), (T, 0, S)],
    3: [(S, 1, T)],
}
_CASES_IN_WORDS = {1: "{} < R1", 2: "R1 ≤ {} ≤ Q1 + R1", 3: "{} > Q1 + R1"}
_ANY_QUANTITY = 2 * UNBOUNDED  # From the lowest reorder point to the highest level.


def coordinates_of(rule: QRPolicy) -> Coordinates:
    """Return the rule's (S, R1, T, R2)."""
    return rule.up_to, rule.r1, rule.r2 + rule.q2, rule.r2


class Region(NamedTuple):
    """The rules with each coordinate from `low` to `high` that meet the `inequalities`.

    The ranges are tight: each value in a coordinate's range belongs to some rule of the region.
    """

    low: Coordinates
    high: Coordinates
    inequalities: tuple[_Inequality, ...]
    case: int | None
    top_up: bool

    @property
    def is_empty(self) -> bool:
        return any(map(gt, self.low, self.high))

    @property
    def is_one_rule(self) -> bool:
        return self.low == self.high

    @property
    def largest_q1(self) -> int:
        """The limit on Q1, or UNBOUNDED."""
        limits = (-gap for a, gap, b in self.inequalities if (a, b) == (S, R1))
        return min(limits, default=UNBOUNDED)

    def width(self, axis: int) -> int:
        """Return the highest value of coordinate `axis`, less the lowest."""
        return self.high[axis] - self.low[axis]

    def holds(self, rule: Sequence[int]) -> bool:
        """Return whether the rule with these coordinates is in the region."""
        return (
            all(map(le, self.low, rule))
            and all(map(le, rule, self.high))
            and all(rule[a] + gap <= rule[b] for a, gap, b in self.inequalities)
        )

    def with_ranges(self, low: Sequence[int], high: Sequence[int]) -> Region:
        """Return the region of the rules from `low` to `high` that meet the same inequalities.

        Each pass moves the ends that an inequality rules out. A chain among four coordinates has
        at most three inequalities, so if a fourth pass moves an end, they contradict each other.
        """
        low, high = list(low), list(high)
        for _ in AXES:
            has_moved = False
            for a, gap, b in self.inequalities:
                if low[b] < low[a] + gap:
                    low[b] = low[a] + gap
                    has_moved = True
                if high[a] > high[b] - gap:
                    high[a] = high[b] - gap
                    has_moved = True
            if not has_moved:
                return Region(tuple(low), tuple(high), self.inequalities, self.case, self.top_up)
        return self._replace(low=(1, 1, 1, 1), high=(0, 0, 0, 0))

    def cut(self, axis: int, least: int, most: int) -> Region:
        """Return the part of the region with coordinate `axis` from `least` to `most`."""
        low, high = list(self.low), list(self.high)
        if least > low[axis]:
            low[axis] = least
        if most < high[axis]:
            high[axis] = most
        return self.with_ranges(low, high)

    def split(self, axis: int, last: int) -> tuple[Region, Region]:
        """Return the part with coordinate `axis` up to `last`, and the part above `last`."""
        return self.cut(axis, self.low[axis], last), self.cut(axis, last + 1, self.high[axis])

    def only(self, rule: Coordinates) -> Region:
        """Return the region that holds just `rule`."""
        return self._replace(low=rule, high=rule)

    def nearest(self, wanted: Sequence[int], order: Sequence[int] = AXES) -> Coordinates:
        """Return a rule of the region, as near to each `wanted` coordinate in turn as can be."""
        if self.holds(wanted):
            return tuple(wanted)
        region = self
        for axis in order:
            if region.width(axis):
                value = min(max(wanted[axis], region.low[axis]), region.high[axis])
                region = region.cut(axis, value, value)
        return region.low

    def policy(self, rule: Coordinates) -> QRPolicy:
        """Return the rule with these coordinates, and the region's choice of top-up."""
        return QRPolicy(rule[S] - rule[R1], rule[T] - rule[R2], rule[R1], self.top_up, rule[R2])


def root_region(
    system: AnySystem, case: int | None, top_up: bool, limits: Limits | None = None
) -> Region:
    """Return the region of all the rules that are asked for, or refuse a scope that has none."""
    terms = qr_terms_of(system)
    if isinstance(case, bool) or not isinstance(case, Real | None) or case not in (None, 1, 2, 3):
        raise InputError(f"case is {shown(case)}. Give 1, 2 or 3, or leave it out for any Case.")
    if case is not None:
        case = int(case)
        if not terms.has_secondary:
            raise InputError(
                f"case is {case}, but a Case depends on Q2, and there is no secondary supplier. "
                "Leave it out."
            )
    top_up = truth("top_up", top_up)
    limits = limits or {}
    root = _region_within(terms, limits, terms.capacity or UNBOUNDED, case, top_up)

    kind = f" of Case {case}" if case else ""
    if limits:
        kind += f" with {limits_in_words(limits)}"
        ranges = limits.values() if root.is_empty else zip(root.low, root.high, strict=True)
        fewest_levels = max(max(first or 0, -(last or 0)) for first, last in ranges)
        check_states(min(fewest_levels, UNBOUNDED), terms.phase_count, f"A rule{kind}")
    if not root.is_empty:
        return root

    without_capacity = _region_within(terms, limits, UNBOUNDED, case, top_up)
    if case and without_capacity.is_empty:
        needs = _CASES_IN_WORDS[case].format("Q2" if terms.stock_outs == SERVED else "R2 + Q2")
        raise InputError(
            f"There is no rule{kind}, since Case {case} needs {needs}. "
            "Widen the limits, or choose another Case."
        )
    remedy = "lower the limits" if limits else "choose another Case"
    raise InputError(
        f"No rule{kind} fits a capacity of {terms.capacity}. Raise the capacity to "
        f"{max(without_capacity.low)}, or {remedy}."
    )


def _region_within(
    terms: QRTerms, limits: Limits, ceiling: int, case: int | None, top_up: bool
) -> Region:
    """Return the region of the rules that meet `limits` and order up to at most `ceiling`."""
    allowed = {**_natural_limits(terms), **limits}

    def ends(key: str, farthest: int) -> tuple[int, int]:
        first, last = allowed[key]
        return (
            -farthest if first is None else first,
            farthest if last is None else min(last, farthest),
        )

    inequalities = list(_CASE_INEQUALITIES[case])
    for quantity, reorder_point, level in (("q1", R1, S), ("q2", R2, T)):
        least, most = ends(quantity, _ANY_QUANTITY)
        inequalities += [(reorder_point, least, level), (level, -most, reorder_point)]
    levels = -UNBOUNDED, min(ceiling, UNBOUNDED)
    low, high = zip(levels, ends("r1", UNBOUNDED), levels, ends("r2", UNBOUNDED), strict=True)
    region = Region(low, high, tuple(inequalities), case, top_up).with_ranges(low, high)
    # An inequality that the ranges already imply would only slow down every cut.
    needed = ((a, gap, b) for a, gap, b in inequalities if region.high[a] + gap > region.low[b])
    return region._replace(inequalities=tuple(needed))


def _natural_limits(terms: QRTerms) -> Limits:
    """Return the values that each parameter can take, if there were no capacity."""
    r1 = (None, None) if terms.stock_outs == BACKORDERED else (0, None)
    if not terms.has_secondary:  # The rule ignores Q2 and R2, so one value of each is enough.
        return {"q1": (1, None), "q2": (1, 1), "r1": r1, "r2": (0, 0)}
    r2 = {SERVED: (0, 0), LOST: (-1, None), BACKORDERED: (None, None)}[terms.stock_outs]
    return {"q1": (1, None), "q2": (1, None), "r1": r1, "r2": r2}


def checked_limits(system: AnySystem, **given: Limit) -> Limits:
    """Return the first and last value of each parameter that a user has limited at all."""
    terms = qr_terms_of(system)
    natural = _natural_limits(terms)
    for key in ("q2", "r2"):
        if given.get(key) is not None and not terms.has_secondary:
            raise InputError(f"{key} is given, but there is no secondary supplier. Leave it out.")
    limits = {
        key: _checked_ends(key, limit, natural[key][0])
        for key, limit in given.items()
        if limit is not None
    }
    if terms.stock_outs == SERVED and "r2" in limits:
        first_r2, _ = limits.pop("r2")
        if first_r2 != 0:
            raise needless_r2(shown(given["r2"]))
    return {key: ends for key, ends in limits.items() if ends != natural[key]}


def _checked_ends(key: str, limit: object, least: int | None) -> tuple[int | None, int | None]:
    """Return the ends of a limit that is given as a number, a pair or a range.

    `least` is the lowest value that the parameter `key` can take, or None if it has no lowest.
    """
    first: object
    last: object
    is_numpy_scalar = isinstance(limit, np.ndarray) and limit.ndim == 0
    if isinstance(limit, range):
        if limit.step != 1:
            raise InputError(
                f"{key} is {shown(limit)}, whose step is not 1. Give consecutive values, or use "
                "qrgap.enumeration, which takes any."
            )
        if not limit:
            raise InputError(f"{key} is {shown(limit)}, which has no values. Give at least one.")
        first, last = limit[0], limit[-1]
    elif isinstance(limit, tuple | list) and len(limit) == 2:
        first, last = limit
    elif isinstance(limit, Iterable) and not is_numpy_scalar:
        raise InputError(
            f"{key} is {shown(limit)}. Give one number, (first, last) with None for no end, "
            "or a range."
        )
    else:
        first = last = limit
    floor = -math.inf if least is None else least
    low = least if first is None else whole(key, first, floor)
    high = None if last is None else whole(key, last, floor)
    if low is not None and high is not None and low > high:
        raise InputError(f"{key} runs from {shown(low)} to {high}. Give the lower end first.")
    return low, high


def limits_in_words(limits: Limits) -> str:
    """Return limits as text, such as "Q1 = 5 and R1 from 2 to 9"."""
    phrases = []
    for key, (first, last) in limits.items():
        if last is None:
            span = f"at least {shown(first)}"
        elif first is None:
            span = f"at most {shown(last)}"
        elif first == last:
            span = f"= {shown(first)}"
        else:
            span = f"from {shown(first)} to {shown(last)}"
        phrases.append(f"{key.upper()} {span}")
    return " and ".join(phrases)

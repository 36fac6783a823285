"""The (Q1,Q2,R1) rule with R2, restated from its definition for the loop of `supply_loop`."""

from __future__ import annotations

from typing import NamedTuple

from qrgap.ctmc.numerics.compiled import inline


class Rule(NamedTuple):
    """The numbers of a `QRPolicy`. A `q1` of 0 stands for a policy that is no rule."""

    q1: int = 0
    q2: int = 0
    r1: int = 0
    r2: int = 0
    top_up: bool = False


@inline
def _in_packs(units: int, room: int, pack: int) -> int:
    """Round up to whole packs, and then cut to the packs that fit."""
    return max(0, min((units + pack - 1) // pack, room // pack)) * pack


@inline
def rule_orders(
    rule: Rule,
    stock: int,
    position: int,
    available: bool,
    recovered: bool,
    busy: tuple[bool, bool],
    served: bool,
    primary_is_slow: bool,
    pack: int,
    capacity: int,
) -> tuple[int, int]:
    """Return the units for each supplier. One that is `busy` has a random lead time running."""
    primary, secondary, level = 0, 0, rule.q1 + rule.r1
    if served and stock <= 0 and (primary_is_slow or not available):
        secondary = _in_packs(rule.q2 - stock, capacity - position, pack)
        position += secondary
    tops_up = recovered and rule.top_up and position < level
    if available and not busy[0] and (position <= rule.r1 or tops_up):
        primary = _in_packs(level - position, capacity - position, pack)
    if not served and not available and not busy[1] and position <= rule.r2:
        secondary = _in_packs(rule.r2 + rule.q2 - position, capacity - position, pack)
    return primary, secondary

"""The sharing rule, restated for one state at a time. `SharingRule` says it in words."""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.policies.kinds.sharing_rule import SharingRule

# The columns of a rule, which has a row for each site. A site with no buyer is its own.
Q1, Q2, R1, TOP_UP, LENDER_MIN, PERCENT, BORROWS_FIRST, PRIMARY_BUYER, SECONDARY_BUYER = range(9)
NEVER = 2**60


def rule_rows(rule: SharingRule, sites: list[str]) -> Integers:
    """Return the rule as numbers."""
    rows = [
        (
            *(min(n, NEVER) for n in (own.q1, own.q2, own.r1, own.top_up, own.lender_min or NEVER)),
            own.percent,
            own.borrows_first,
            sites.index(own.primary_buyer or own.site),
            sites.index(own.secondary_buyer or own.site),
        )
        for own in map(rule.by_site.__getitem__, sites)
    ]
    return np.array(rows, np.int64)


@inline
def _route(count: int, giver: int, taker: int) -> int:
    """Return a transfer's place among the actions, after each site's two orders."""
    return 2 * count + giver * (count - 1) + taker - (taker > giver)


@kernel
def share(
    rule: Integers, capacity: Integers, stocks: Integers, up: bool, recovered: bool, units: Integers
) -> None:
    """Set the `units` of each action."""
    count = len(stocks)
    for action in range(len(units)):
        units[action] = 0
    for site in range(count):
        if stocks[site] > 0 or (up and not rule[site, BORROWS_FIRST]):
            continue
        lender = 0
        for other in range(count):
            if stocks[other] > stocks[lender]:
                lender = other
        held = stocks[lender]
        if held < rule[site, LENDER_MIN]:
            if up:
                break
            lender = rule[site, SECONDARY_BUYER]
            units[2 * lender + 1] = min(rule[site, Q2], capacity[lender] - stocks[lender])
            held = stocks[lender] + units[2 * lender + 1]
        if lender != site:
            loan = max((rule[site, PERCENT] * held + 50) // 100, 1)
            units[_route(count, lender, site)] = min(loan, held - 1, capacity[site])
        return
    # Sites that buy for themselves go first.
    for turn in range(2 * count * up):
        site = turn if turn < count else turn - count
        buyer = rule[site, PRIMARY_BUYER]
        due = stocks[site] <= rule[site, R1] or (recovered and rule[site, TOP_UP] != 0)
        if due and (buyer == site) == (turn < count):
            wanted = max(rule[site, Q1] + rule[site, R1] - stocks[site], 0)
            if buyer != site and stocks[buyer] + units[2 * buyer] + wanted <= capacity[buyer]:
                units[2 * buyer] += wanted
                units[_route(count, buyer, site)] = wanted
            else:
                units[2 * site] = wanted

"""Among rules of equal cost, the one with the smallest Q1, then R1, then Q2."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from qrgap.ctmc.decisions import WAIT, supplier_of, target_of
from qrgap.ctmc.numerics.arithmetic import high_parts
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.skip_free.dynamics import purchase_cost
from qrgap.ctmc.skip_free.pricing import Priced, cheapest_root, price
from qrgap.ctmc.skip_free.regret import differences
from qrgap.ctmc.skip_free.walk import eliminate, occupancy
from qrgap.ctmc.systems.model import Model
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.search.skip_free_regions import Box

_ROUNDING = 1e-14
_MOST_MOVES = 32


def smallest_tied(
    model: Model, rule: QRPolicy, box: Box, in_time: Callable[[], bool]
) -> tuple[QRPolicy, Priced]:
    """Return the smallest rule of `box` that is found to tie with `rule`, and its price."""
    priced = price(model, rule.decisions(model))
    if not any(in_time() and _ties(model, priced, other) for other in _steps(rule, 1)):
        return rule, priced
    for _ in range(_MOST_MOVES):
        smaller = {_rank(r): r for r in _leaps(rule) if r in box}
        ranked = (smaller[rank] for rank in sorted(smaller) if rank < _rank(rule))
        tied = next((other for other in ranked if in_time() and _ties(model, priced, other)), None)
        if tied is None:
            break
        rule, priced = tied, price(model, tied.decisions(model))
    return rule, priced


def _rank(rule: QRPolicy) -> tuple[int, int, int]:
    return rule.q1, rule.r1, rule.q2


def _steps(rule: QRPolicy, step: int) -> Iterator[QRPolicy]:
    q1, q2, r1 = rule.q1, rule.q2, rule.r1
    moves = (
        (q1 - step, q2, r1),
        (q1 - step, q2, r1 + step),
        (q1, q2, r1 - step),
        (q1, q2 - step, r1),
    )
    return (QRPolicy(a, b, c, rule.top_up) for a, b, c in moves if min(a, b, c + 1) >= 1)


def _leaps(rule: QRPolicy) -> Iterator[QRPolicy]:
    """Yield steps of every power of 2, and the least values that each Case may allow."""
    top = max(rule.up_to, rule.q2)
    for power in range(top.bit_length()):
        yield from _steps(rule, 2**power)
    for q1 in (1, rule.q1):
        for r1 in (0, 2, rule.r1, rule.up_to - q1, rule.q2 - 1, rule.q2 + 1):
            for q2 in (1, rule.q2, max(r1, 1), q1 + r1 + 1):
                if max(q1 + r1, q2) <= top:
                    yield QRPolicy(q1, q2, r1, rule.top_up)


def _ties(model: Model, priced: Priced, other: QRPolicy) -> bool:
    """Return whether `other` costs no more than the priced rule, but for rounding.

    Two costs that agree to the last digit are no tie if they differ in a rare decision. So the
    regrets are compared, each on its own scale.
    """
    dynamics, decisions = priced.dynamics, other.decisions(model)
    record = eliminate(dynamics, decisions)
    root = cheapest_root(record)
    if record.gains[root] > priced.cost * (1 + TOLERANCE / 10):
        return False
    if priced.cost == 0:
        return True
    distribution = occupancy(dynamics, decisions, record, root)
    values, regret, scale = high_parts(priced.values), 0.0, 0.0
    for each in differences(dynamics, decisions, distribution, priced.decisions, priced.values):
        regret += each.regret
        level = max(target_of(each.choice), target_of(each.reference))
        sizes = abs(values[level, each.phase]), abs(values[each.last, each.phase])
        # Where W is near 0, its error is still on the scale of the costs that were summed in it.
        orders = (choice for choice in (each.choice, each.reference) if choice != WAIT)
        paid = sum(purchase_cost(dynamics, supplier_of(order), 1.0, level) for order in orders)
        stay = priced.cost / (
            dynamics.demand[each.phase] + dynamics.expiry + dynamics.switch[each.phase].sum()
        )
        scale += each.rate * float(sum(sizes) + paid + stay)
    return regret <= _ROUNDING * scale

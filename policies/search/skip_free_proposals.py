"""The search's guesses: which rule a relaxed policy resembles, and where to split a box.

Nothing here bears on the proof. A poor guess only means that more boxes are bounded.
"""

from __future__ import annotations

from collections.abc import Iterable

from qrgap.ctmc.decisions import ORDINARY, RECOVERY, WAIT, Decisions, target_of
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.ctmc.skip_free.regret import Difference
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.search.skip_free_bounds import Relaxation
from qrgap.policies.search.skip_free_regions import LOT, POINT, UP_TO, Box, coordinates


def resembling_rule(dynamics: Dynamics, box: Box, relaxed: Decisions) -> QRPolicy:
    """Return a rule of the box that lies midway between what the phases of `relaxed` do."""
    seen: list[list[int]] = [[], [], []]
    for band in relaxed.bands():
        if band.layer == ORDINARY and band.first == 0 and dynamics.counted[band.phase]:
            if dynamics.available[band.phase]:
                seen[UP_TO].append(band.target)
                seen[POINT].append(band.last)
            elif dynamics.demand[band.phase] + dynamics.expiry > 0:
                seen[LOT].append(band.target)
    if not seen[UP_TO] and seen[LOT]:
        # Only Q2 matters, so a Case must not push it aside.
        lot = min(max(seen[LOT][0], box.low[LOT]), box.high[LOT])
        box = box.cut(LOT, lot, lot) if len(seen[LOT]) == 1 else box
    return box.nearest([(min(each) + max(each)) // 2 if each else 0 for each in seen])


def split(
    dynamics: Dynamics, box: Box, rule: QRPolicy, relaxed: Relaxation, found: Iterable[Difference]
) -> tuple[int, int, bool]:
    """Return a coordinate, its last value in the lower part of the box, and whether to lift next.

    `found` divides the rule's excess over the box's bound among its differences from `relaxed`.
    The coordinate that answers for most of it is split midway between the values that compete.
    """
    own, lift = coordinates(rule), relaxed.lift
    blame, values = [0.0, 0.0, 0.0], [[value] for value in own]
    top_ups, span = 0.0, 1
    early, overshoot = 0.0, 1  # The regret of ordering before a Q1 that is past its limit.
    for each in found:
        # The level below which the relaxed policy orders here, if one of the two waits.
        edge = each.first if each.reference == WAIT else each.last + 1
        if WAIT not in (each.choice, each.reference):
            axis, value = (
                UP_TO if dynamics.available[each.phase] else LOT,
                target_of(each.reference),
            )
        elif each.layer == RECOVERY and box.top_up:
            axis, value = UP_TO, edge
            top_ups, span = top_ups + each.regret, max(span, each.last + 1 - each.first)
        elif not dynamics.available[each.phase]:
            axis, value = UP_TO, box.low[UP_TO]
        else:
            axis, value = POINT, edge - 1
            target = target_of(int(relaxed.outcome.policy.choices[0, ORDINARY, each.phase]))
            if each.reference == WAIT and target - value > box.q1[1]:
                early, overshoot = early + each.regret, max(overshoot, target - value - box.q1[1])
            # A reorder point that only follows its phase's target is settled by settling S.
            if abs(target - own[UP_TO]) >= 0.75 * abs(value - own[POINT]):
                axis, value = UP_TO, target
        blame[UP_TO if box.width(axis) <= lift else axis] += each.regret
        values[axis].append(value)
    if lift:
        blame[UP_TO] += dynamics.holding * lift
        values[UP_TO].append(box.low[UP_TO])
    axes = [axis for axis in (UP_TO, POINT, LOT) if box.width(axis)]
    axis = max(axes, key=lambda a: (len(values[a]) > 1, blame[a], -box.low[a]))
    last = (min(values[axis]) + max(values[axis])) // 2
    # Per unit of width in S, the plain bound loses the orders that it skips, and the lifted one h.
    lift_next = bool(lift) or max(top_ups / span, early / overshoot) > 2 * dynamics.holding
    if lift_next and axis == UP_TO and box.high[axis] > MAX_STATES:
        # Only a box with an end can be lifted, so reach the large S in few steps.
        last = max(last, 2 * box.low[axis])
    return axis, min(max(last, box.low[axis]), box.high[axis] - 1), lift_next

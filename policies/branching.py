"""The search's guesses: which rule a relaxed policy resembles, and where to split a box.

Nothing here bears on the proof. A poor guess costs nodes.
"""

from __future__ import annotations

from collections.abc import Iterable

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.dynamics import ORDINARY, RECOVERY, WAIT, Dynamics
from qrgap.ctmc.regret import Difference
from qrgap.policies.boxes import LOT, POINT, UP_TO, Box, coordinates
from qrgap.policies.qr import QRPolicy


def resembling_rule(d: Dynamics, box: Box, relaxed: Decisions) -> QRPolicy:
    """Return a rule of the box that lies midway between what the phases of `relaxed` do."""
    seen: list[list[int]] = [[], [], []]
    for band in relaxed.bands():
        if band.layer == ORDINARY and band.first == 0 and d.counted[band.phase]:
            if d.available[band.phase]:
                seen[UP_TO].append(band.target)
                seen[POINT].append(band.last)
            elif d.demand[band.phase] + d.expiry > 0:
                seen[LOT].append(band.target)
    if not seen[UP_TO] and seen[LOT]:
        # Only Q2 matters, so a Case must not push it aside.
        lot = min(max(seen[LOT][0], box.low[LOT]), box.high[LOT])
        box = box.cut(LOT, lot, lot) if len(seen[LOT]) == 1 else box
    return box.nearest([(min(each) + max(each)) // 2 if each else 0 for each in seen])


def split(
    d: Dynamics, box: Box, rule: QRPolicy, relaxed: Decisions, found: Iterable[Difference]
) -> tuple[int, int]:
    """Return a coordinate, and the last value of it in the lower part of the box.

    `found` divides the rule's excess over the box's bound among its differences from `relaxed`.
    The coordinate that answers for most of it is split midway between the values that compete.
    """
    own = coordinates(rule)
    blame, values = [0.0, 0.0, 0.0], [[value] for value in own]
    for each in found:
        # The level below which the relaxed policy orders here, if one of the two waits.
        edge = each.first if each.reference == WAIT else each.last + 1
        if WAIT not in (each.choice, each.reference):
            axis, value = UP_TO if d.available[each.phase] else LOT, each.reference >> 1
        elif each.layer == RECOVERY and box.top_up:
            axis, value = UP_TO, edge
        else:
            axis, value = POINT, edge - 1
            # A reorder point that only follows its phase's target is settled by settling S.
            target = int(relaxed.choices[0, ORDINARY, each.phase]) >> 1
            if abs(target - own[UP_TO]) >= 0.75 * abs(value - own[POINT]):
                axis, value = UP_TO, target
        blame[axis] += each.regret
        values[axis].append(value)
    axes = [axis for axis in (UP_TO, POINT, LOT) if box.low[axis] < box.high[axis]]
    axis = max(axes, key=lambda a: (len(values[a]) > 1, blame[a], -box.low[a]))
    middle = (min(values[axis]) + max(values[axis])) // 2
    return axis, min(max(middle, box.low[axis]), box.high[axis] - 1)

"""The search's guesses: which rule a relaxed policy resembles, and where to split a box.

Nothing here bears on the proof. A poor guess only means that more boxes are bounded.
"""

from __future__ import annotations

import math

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers, to_floats
from qrgap.mdp.general.restricted import CLOSED
from qrgap.policies.search.general_bounds import Relaxed
from qrgap.policies.search.regions import R1, R2, Point, RuleBox, S, T

_LITTLE = 0.1


class Habits:
    """What a relaxed policy does at the points that it meets, and how often it meets each."""

    def __init__(self, box: RuleBox, relaxed: Relaxed) -> None:
        self.box, self.relaxed, part = box, relaxed, relaxed.part
        chain, size = relaxed.plan.chain, len(part.rows.row)
        rates = np.repeat(relaxed.shares, np.diff(chain.first)) * chain.rate
        flows = np.bincount(part.points, rates, 2 * size)
        points = np.flatnonzero(flows)
        state, (primary, secondary) = (points % size).astype(np.int32), part.levers
        open_ = (primary.kind[state] != CLOSED) | (secondary.kind[state] != CLOSED)
        self.points, state = points[open_], state[open_]
        self.flows, steps = flows[self.points], relaxed.choice.steps[self.points]
        # By axis: the points that bear on it, and the value nearest to what is done at each.
        self.bears: dict[int, Flags] = {}
        self.wanted: dict[int, Integers] = {}
        self.orders: dict[int, Flags] = {}
        for lever, target, point in ((secondary, T, R2), (primary, S, R1)):
            n, level = steps[:, lever.action], lever.level[state]
            tops_up = (self.points >= size) & box.top_up
            self.orders[point] = self.bears[target] = n > 0
            self.wanted[target] = level + n * lever.step - (n > 0) * (lever.step // 2)
            self.bears[point] = (lever.kind[state] != CLOSED) & ~tops_up
            self.wanted[point] = level - (n == 0)
            state = part.after(lever.action, state, n)

    def rule(self) -> Point:
        """Return a rule of the box at the medians of what the policy does."""
        wanted, used = [0, 0, 0, 0], {}
        for target, point in ((S, R1), (T, R2)):
            orders = self.bears[target]
            used[target] = float(self.flows[orders].sum())
            wanted[point] = self._threshold(point)
            wanted[target] = wanted[point] + 1
            if orders.any():
                wanted[target] = _median(self.wanted[target][orders], self.flows[orders])
        return self.box.nearest(wanted, (S, R1, R2, T) if used[S] else (T, R2, S, R1))

    def _threshold(self, axis: int) -> int:
        """Return the reorder point that least often differs from the policy."""
        if not (bears := self.bears[axis]).any():
            return 0
        orders, flows = self.orders[axis][bears], self.flows[bears]
        level = self.wanted[axis][bears] + ~orders
        least = int(level.min()) - 1
        # Waiting passes through many levels on the way to one order, so each counts for little.
        agreement = np.cumsum(np.bincount(level - least, np.where(orders, flows, -flows)))
        return least + int(agreement.argmax())

    def split(self, rule: Point, axes: list[int], deficit: float) -> tuple[int, int]:
        """Return one of `axes` and its lower part's last value, to raise the bound by `deficit`.

        That is the axis that costs most to fix as in `rule`. If none costs much, the bound is low
        since it mixes two policies to meet a target, and the split parts those.
        """
        box, relaxed = self.box, self.relaxed
        values, best = to_floats(relaxed.values), to_floats(relaxed.choice.best[self.points])
        regrets = {}
        for axis in axes:
            low, high = ((*e[:axis], rule[axis], *e[axis + 1 :]) for e in (box.low, box.high))
            fixed = relaxed.part.choice(low, high, box.top_up, values).best[self.points]
            regrets[axis] = self.flows * np.where(fixed < np.inf, np.maximum(fixed - best, 0), 0)
        axis = max(axes, key=lambda a: (regrets[a].sum(), box.low[a] - box.high[a]))
        if relaxed.rival is not None and regrets[axis].sum() < _LITTLE * deficit:
            other = Habits(box, relaxed.rival).rule()
            widest = max(axes, key=lambda a: abs(other[a] - rule[a]))
            if other[widest] != rule[widest]:
                return widest, (other[widest] + rule[widest]) // 2
        away = self.wanted[axis] - rule[axis]
        side = max(away > 0, away < 0, key=lambda side: regrets[axis][side].sum())
        last = rule[axis]
        if (total := regrets[axis][side].sum()) > 0:
            last += math.floor(regrets[axis][side] @ away[side] / total / 2)
        return axis, min(max(last, box.low[axis]), box.high[axis] - 1)


def _median(values: Integers, weights: Floats) -> int:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return int(values[order[np.searchsorted(totals, totals[-1] / 2)]])

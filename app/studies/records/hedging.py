"""A policy's gaps over several models, and a local search for a rule that does well across them."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.supply import BACKORDERED, LOST, SERVED
from qrgap.mdp.engines import engine_for
from qrgap.policies.descent import Place, descend
from qrgap.policies.qr.rule import QRPolicy

# The share of the models in which the rule may miss a fill rate target.
MISSES = 0.05
_LEAST = {SERVED: (1, 1, 0), LOST: (1, 1, 0, -1), BACKORDERED: (1, 1, -MAX_STATES, -MAX_STATES)}


class Solved(NamedTuple):
    """A model, and its optimal cost."""

    model: Model
    optimum: float

    def price(self, policy: Policy) -> tuple[float, float]:
        """Return a policy's cost, and by how much its fill rate is below the target, or else 0."""
        run, target = engine_for(self.model).run(policy), self.model.fill_rate_target
        if target is None:
            return run.cost()[0], 0.0
        found = run.evaluation()
        fill_rate = found.fill_rate or 0.0
        return found.cost, 0.0 if self.model.meets_target(fill_rate) else target - fill_rate


class _OutOfTime(Exception):
    pass


def hedged_rule(
    solved: Sequence[Solved], start: QRPolicy, seconds: float, tried: Callable[[int], object]
) -> tuple[QRPolicy, bool]:
    """Return the rule of least mean gap that is found from `start`, and whether the search ended.

    Meeting a fill rate target in all but a few of the models comes before the gap.
    """
    least = _LEAST[solved[0].model.stock_outs]
    first = (start.q1, start.q2, start.r1, start.r2)[: len(least)]
    known: dict[Place, tuple[float, float]] = {}
    deadline = time.monotonic() + seconds

    def rule(place: Place) -> QRPolicy:
        q1, q2, r1, r2, *_ = *place, 0
        return QRPolicy(q1, q2, r1, start.top_up, r2)

    def score(place: Place) -> tuple[float, float]:
        if place not in known:
            if time.monotonic() >= deadline:
                raise _OutOfTime
            known[place] = math.inf, math.inf
            with contextlib.suppress(InputError):  # Such as a rule that passes the capacity.
                costs, shortfalls = np.array([each.price(rule(place)) for each in solved]).T
                ratio = np.mean(costs / [each.optimum for each in solved])
                # Rounding must not pass for a gain, or the search would wander along a plateau.
                known[place] = np.quantile(shortfalls, 1 - MISSES), round(ratio, 8)
            tried(len(known))
        return known[place]

    step = max(1, max(map(abs, first)) // 8)
    ranges = [range(low, MAX_STATES) for low in least]
    try:
        return rule(descend(score, first, [step] * len(first), ranges)), True
    except _OutOfTime:
        return rule(min(known, key=known.__getitem__, default=first)), False

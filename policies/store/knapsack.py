"""One option from each group, so that the weights fit a room and the costs are least.

At any price p ≥ 0, every choice that fits costs at least Σ min(cost + p·weight) − p·room. An
option's *excess* is its cost + p·weight above its group's least, and a choice costs at least that
bound plus its excesses. Whether a choice fits is decided in whole numbers of any size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.clock import check_time

_MOST_PARTIAL = 20_000  # The partial choices that are kept at a time.
_LOWEST_PRICE_SHARE = 1e-200  # Of the highest price, where bisection starts.
_PRICE_TOLERANCE = 1e-9
_ROUNDING = 1e-13  # Far more than the relative error of a product, a sum and a conversion.


class OptionGroup(NamedTuple):
    """One group's options, by rising weight. The first weighs nothing."""

    weights: Integers  # Or an array of Python's integers where those could overflow.
    costs: Floats


class KnapsackBound(NamedTuple):
    """The bound at a price that is about the best, and a choice at that price which fits."""

    price: float
    bound: float
    excesses: list[Floats]
    choice: list[int]


def lagrangian_bound(groups: Sequence[OptionGroup], room: int) -> KnapsackBound:
    """Bisect for the least price at which each group's cheapest option fits."""
    sizes = [group.weights.astype(float) for group in groups]

    def priced_costs(price: float) -> list[Floats]:
        return [group.costs + price * size for group, size in zip(groups, sizes, strict=True)]

    def fits(price: float) -> bool:
        check_time()
        pairs = zip(groups, priced_costs(price), strict=True)
        return sum(int(group.weights[values.argmin()]) for group, values in pairs) <= room

    price = 0.0
    if not fits(price):
        price = 2 * max(float(group.costs.max()) for group in groups)  # No weight is worth that.
        low = price * _LOWEST_PRICE_SHARE
        while price > low * (1 + _PRICE_TOLERANCE):
            middle = math.sqrt(low) * math.sqrt(price)
            low, price = (low, middle) if fits(middle) else (middle, price)
    values = priced_costs(price)
    total = math.fsum(each.min() for each in values)
    bound = total * (1 - _ROUNDING) - price * room * (1 + _ROUNDING)
    choice = [int(each.argmin()) for each in values]
    return KnapsackBound(price, bound, [each - each.min() for each in values], choice)


def greedy_fill(groups: Sequence[OptionGroup], room: int, start: Sequence[int]) -> list[int]:
    """Spend the room that `start` leaves, on the steps that save most for their weight."""
    choice = list(start)
    left = room - sum(int(group.weights[k]) for group, k in zip(groups, choice, strict=True))

    def step(index: int) -> tuple[float, int]:
        """Return a group's best saving per weight that still fits, and the option for it."""
        (weights, costs), now = groups[index], choice[index]
        extra = weights[now + 1 :] - weights[now]
        if not (count := int((extra <= left).sum())):
            return 0.0, now
        savings = (costs[now] - costs[now + 1 :][:count]) / extra[:count].astype(float)
        return float(savings.max()), now + 1 + int(savings.argmax())

    steps = [step(index) for index in range(len(groups))]
    while steps[index := steps.index(max(steps))][0] > 0:
        weights, target = groups[index].weights, steps[index][1]
        if (extra := int(weights[target] - weights[choice[index]])) <= left:
            left, choice[index] = left - extra, target
        steps[index] = step(index)
    return choice


def _undominated(rank: Integers, cost: Floats, grain: float) -> Integers:
    """Return the indices in `rank` whose cost, in whole `grain`s, is below all earlier ones."""
    grades = np.floor(cost[rank] / grain)
    is_cheapest_yet = np.append(True, grades[1:] < np.minimum.accumulate(grades)[:-1])
    kept: Integers = rank[is_cheapest_yet]
    return kept


def search_choices(
    groups: Sequence[OptionGroup], room: int, limit: float, error: float
) -> tuple[float, list[int] | None]:
    """Return a lower bound on every choice, and a choice that costs within `error` of it.

    The choice is None if none costs much less than `limit`.

    Partial choices grow by a group at a time. One is dropped if it must cost more than `limit`, or
    if another weighs no more and costs less than a share of `error` more. Where too many would
    remain, that share grows, and the bound falls by as much.
    """
    price, bound, excesses, _ = lagrangian_bound(groups, room)
    allowed, grain = limit - bound, error / len(groups)
    options = [np.flatnonzero(excess <= allowed) for excess in excesses]
    if allowed <= error:
        return bound, None
    order = sorted(range(len(groups)), key=lambda index: len(options[index]))
    ends = [
        group.weights[kept[[0, -1]]].tolist() for group, kept in zip(groups, options, strict=True)
    ]
    least, most = map(sum, zip(*ends, strict=True))
    weight, cost, excess = np.zeros(1, groups[0].weights.dtype), np.zeros(1), np.zeros(1)
    trail = []
    for index in order:
        weights, costs = groups[index]
        # The least and the most that the groups still to come can weigh.
        least, most = least - ends[index][0], most - ends[index][1]
        parents = []
        for k in options[index]:
            check_time()
            unused = np.maximum((room - most - weights[k] - weight).astype(float), 0)
            is_cheap = excess + excesses[index][k] + price * unused <= allowed
            parents.append(np.flatnonzero(is_cheap & (weight <= room - least - weights[k])))
        parent, option = np.concatenate(parents), np.repeat(options[index], list(map(len, parents)))
        if not len(parent):
            return limit * (1 - _ROUNDING) - error, None
        weight, cost = weight[parent] + weights[option], cost[parent] + costs[option]
        rank = np.argsort(weight, kind="stable")
        kept, step = _undominated(rank, cost, grain), grain
        while len(kept) > _MOST_PARTIAL:
            kept = _undominated(
                rank, cost, step := max(2 * step, np.ptp(cost[kept]) / _MOST_PARTIAL)
            )
        error += step - grain
        parent, option, weight, cost = parent[kept], option[kept], weight[kept], cost[kept]
        excess = excess[parent] + excesses[index][option]
        trail.append((parent, option))
    choice, state = [0] * len(groups), len(cost) - 1
    for index, (parent, option) in zip(order[::-1], trail[::-1], strict=True):
        choice[index], state = int(option[state]), parent[state]
    return min(float(cost[-1]), limit) * (1 - len(groups) * _ROUNDING) - error, choice

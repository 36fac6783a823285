"""Guesses for the search on the general engine. None of them bears on a bound.

They say which rule a relaxed policy resembles, where to split a region, and what a rule may cost.
"""

from __future__ import annotations

import math

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers, to_floats
from qrgap.ctmc.record import shortfall
from qrgap.mdp.general.restricted import CLOSED, cheapest_class
from qrgap.policies.search.general_bounds import Relaxed
from qrgap.policies.search.general_tables import RuleTables
from qrgap.policies.search.incumbent import Merit
from qrgap.policies.search.regions import R1, R2, Coordinates, Region, S, T

_LITTLE_REGRET = 0.1  # Less than this share of what the bound lacks does not explain the lack.


class ActionFrequencies:
    """What a relaxed policy does at the decision points that it meets, and how often."""

    def __init__(self, region: Region, relaxed: Relaxed) -> None:
        self._region = region
        self._relaxed = relaxed
        part, chain = relaxed.part, relaxed.policy.chain
        primary, secondary = part.actions
        state_count = len(part.rows.row)
        transition_flows = np.repeat(relaxed.shares, np.diff(chain.first)) * chain.rate
        point_flows = np.bincount(part.points, transition_flows, 2 * state_count)
        points = np.flatnonzero(point_flows)
        states = (points % state_count).astype(np.int32)
        has_choice = (primary.kind[states] != CLOSED) | (secondary.kind[states] != CLOSED)
        states = states[has_choice]
        self._points = points[has_choice]
        self._flows = point_flows[self._points]
        is_top_up = (self._points >= state_count) & region.top_up

        # By coordinate: the points that bear on it, and its value that best fits each point.
        self._bears: dict[int, Flags] = {}
        self._wanted: dict[int, Integers] = {}
        self._orders: dict[int, Flags] = {}  # By reorder point: where its supplier gets an order.
        for action, target, reorder_point in ((secondary, T, R2), (primary, S, R1)):
            packs = relaxed.orders.steps[self._points, action.action]
            level, orders = action.level[states], packs > 0
            self._orders[reorder_point] = self._bears[target] = orders
            # Any target within the last pack gives the same order, so take the middle one.
            reached = level + packs * action.step - action.step // 2
            self._wanted[target] = np.where(orders, reached, level)
            self._bears[reorder_point] = (action.kind[states] != CLOSED) & ~is_top_up
            self._wanted[reorder_point] = np.where(orders, level, level - 1)
            states = part.after(action.action, states, packs)

    def resembling_rule(self) -> Coordinates:
        """Return a rule of the region at the medians of what the policy does."""
        wanted = [0, 0, 0, 0]
        for target, reorder_point in ((S, R1), (T, R2)):
            wanted[reorder_point] = self._best_fitting(reorder_point)
            wanted[target] = wanted[reorder_point] + 1
            orders = self._bears[target]
            if orders.any():
                wanted[target] = _median(self._wanted[target][orders], self._flows[orders])
        order = (S, R1, R2, T) if self._bears[S].any() else (T, R2, S, R1)
        return self._region.nearest(wanted, order)

    def _best_fitting(self, reorder_point: int) -> int:
        """Return the value of R1 or R2 with which a rule least often differs from the policy."""
        bears = self._bears[reorder_point]
        if not bears.any():
            return 0
        orders, flows = self._orders[reorder_point][bears], self._flows[bears]
        wanted = self._wanted[reorder_point][bears]
        level = np.where(orders, wanted, wanted + 1)
        least = int(level.min()) - 1
        agreement = np.cumsum(np.bincount(level - least, np.where(orders, flows, -flows)))
        return least + int(agreement.argmax())

    def split(self, rule: Coordinates, axes: list[int], lack: float) -> tuple[Region, Region]:
        """Split the region on one of `axes`, so as to raise its bound by `lack`.

        That is the axis that costs most to fix as in `rule`. If none costs much, the bound is low
        because it mixes two policies to meet a target, and the split parts those two.
        """
        region, rival = self._region, self._relaxed.rival
        regrets = self._regrets(rule, axes)
        axis = max(axes, key=lambda a: (regrets[a].sum(), -region.width(a)))
        if rival is not None and regrets[axis].sum() < _LITTLE_REGRET * lack:
            other = ActionFrequencies(region, rival).resembling_rule()
            farthest = max(axes, key=lambda a: abs(other[a] - rule[a]))
            if other[farthest] != rule[farthest]:
                return region.split(farthest, (other[farthest] + rule[farthest]) // 2)
        # Go halfway to the mean of the wanted values, on the side of `rule` that has more regret.
        away = self._wanted[axis] - rule[axis]
        side = max(away > 0, away < 0, key=lambda side: regrets[axis][side].sum())
        side_regret = regrets[axis][side].sum()
        last = rule[axis]
        if side_regret > 0:
            last += math.floor(regrets[axis][side] @ away[side] / side_regret / 2)
        return region.split(axis, min(max(last, region.low[axis]), region.high[axis] - 1))

    def _regrets(self, rule: Coordinates, axes: list[int]) -> dict[int, Floats]:
        """Return by axis what each point loses per unit of time, if that axis is as in `rule`."""
        region, relaxed = self._region, self._relaxed
        values = to_floats(relaxed.values)
        best = to_floats(relaxed.orders.best[self._points])
        regrets = {}
        for axis in axes:
            low, high = list(region.low), list(region.high)
            low[axis] = high[axis] = rule[axis]
            only_this_axis = region._replace(low=tuple(low), high=tuple(high))
            fixed = relaxed.part.greedy_orders(only_this_axis, values).best[self._points]
            regrets[axis] = self._flows * np.where(fixed < np.inf, np.maximum(fixed - best, 0), 0)
        return regrets


def _median(values: Integers, weights: Floats) -> int:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return int(values[order[np.searchsorted(totals, totals[-1] / 2)]])


def split_below_the_cap(tables: RuleTables, region: Region) -> tuple[Region, ...]:
    """Split off the rules that stay clear of the tables' cap, if there are many. Else return ().

    At a high price on lost units, only huge tables would have a boundary that is dear enough.
    """
    if tables.cap is None:
        return ()
    last = tables.cap - tables.model.pack_size
    for level in tables.levels_in_use(region):
        if region.low[level] <= last // 2 and 0 < last < region.high[level]:
            return region.split(level, last)
    return ()


class TableEstimator:
    """An `Estimator` that evaluates a rule as if nothing could pass the edge of the tables."""

    def __init__(self, tables: RuleTables, root: Region, demanded: float) -> None:
        self._tables = tables
        self._root = root
        self._demanded = demanded  # Units per unit of time.
        self._merits: dict[Coordinates, Merit] = {}
        self._at_the_edge: set[Coordinates] = set()

    def estimate(self, rule: Coordinates) -> Merit:
        if rule not in self._merits:
            region = self._root.only(rule)
            part = self._tables.part_for(region)
            policy = part.policy_of(
                part.greedy_orders(region, np.zeros(part.tables.size), plain=True)
            )
            _, shares = cheapest_class(policy.chain, part.blocks)
            if policy.flaws[shares > 0].any():
                self._at_the_edge.add(rule)
            fill_rate = 1 - float(shares @ part.unserved[: len(shares)]) / self._demanded
            cost = float(shares @ policy.chain.running.real)
            target = self._tables.model.fill_rate_target
            self._merits[rule] = Merit(shortfall(target, fill_rate), cost)
        return self._merits[rule]

    def is_in_range(self, rule: Coordinates) -> bool:
        return not self._tables.is_outgrown_by(self._root.only(rule))

    def is_cheap_at_the_edge(self, rule: Coordinates, cutoff: float) -> bool:
        """Return whether `rule` seems to cost less than `cutoff`, by way of the tables' edge."""
        return self.estimate(rule).is_below(cutoff) and rule in self._at_the_edge

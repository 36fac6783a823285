"""A policy with one lead time in compact form, with the states that it reaches and their shares.

The *lead* supplier has the lead time, and the *instant* one has none. A *column* is the states with
one quantity in transit, and the *idle* column has none. An *occasion* of a decision is either
phase, or the moment of a recovery. Mᵏ has the chances that k demands come before the delivery, by
first and last phase.

The long-run shares come from following flows down the levels. Those into the idle column are the
deliveries. They leave it as lead orders, pass down their columns, and are delivered again, and the
stationary law is the fixed point of that round.

Above a column's highest reorder point, its *zone*, nothing is decided. A flow that enters k levels
above the zone reaches it multiplied by Mᵏ. Up there the time spent depends on the position alone,
so one descent serves all columns, and a round takes time linear in the levels and the zones.

None of this is proved. It must give the cost that is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.description import Averages
from qrgap.ctmc.numerics.anderson import Anderson
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.policy import RuleLevels
from qrgap.ctmc.transit.dynamics import (
    DOWN,
    NEVER,
    OCCASIONS,
    PHASE_OF,
    PHASES,
    RECOVERED,
    TINY,
    UP,
    TransitDynamics,
    powers_of_m,
)

_MOST_ROUNDS = 200
_ANDERSON_DEPTH = 8
_SETTLED = 1e-13  # Of the total change in the law of deliveries.


class ColumnPolicy(NamedTuple):
    """What a policy orders. After a lead order, its column's decision follows at once.

    Every array runs to the highest position, and column 0 is the idle one. At stock 0 in that
    column, some order is placed while the supplier is available.
    """

    quantities: Integers  # Of the lead order, or 0, by [occasion, stock].
    reorder_points: Integers  # Of the instant order, by [occasion, column].
    targets: Integers  # The stock that it goes up to, by [phase, column].

    @classmethod
    def waiting(cls, top: int) -> ColumnPolicy:
        """Return a policy with no orders, to be filled in."""
        shape = len(OCCASIONS), top + 1
        targets = np.zeros((len(PHASES), top + 1), np.int64)
        return cls(np.zeros(shape, np.int64), np.full(shape, NEVER, np.int64), targets)

    @property
    def top(self) -> int:
        """The highest position that the arrays hold."""
        return int(self.quantities.shape[1]) - 1

    def orders(
        self, occasion: Integers, stock: Integers, column: Integers
    ) -> tuple[Integers, Integers]:
        """Return the units of the lead order and of the instant order at some decisions."""
        phase = np.array(PHASE_OF)[occasion]
        lead = np.where(column == 0, self.quantities[occasion, stock], 0)
        column = column + lead
        is_low = stock <= self.reorder_points[np.where(lead > 0, phase, occasion), column]
        return lead, np.where(is_low, self.targets[phase, column] - stock, 0)


def policy_of_rule(dynamics: TransitDynamics, rule: RuleLevels) -> ColumnPolicy:
    """Return the (Q1,Q2,R1,R2) rule in compact form."""
    primary, secondary = rule.primary_level, rule.secondary_level
    top = max(primary, secondary) if dynamics.is_lost else primary + secondary
    policy = ColumnPolicy.waiting(top)
    units = np.arange(top + 1)  # The stocks, and also the quantities in transit.
    primary_points = {UP: rule.primary_point}
    primary_points[RECOVERED] = primary - 1 if rule.top_up else rule.primary_point

    if dynamics.primary_leads:
        lead_level, lead_points = primary, primary_points
        instant_level, instant_points = secondary, {DOWN: rule.secondary_point}
    else:
        lead_level, lead_points = secondary, {DOWN: rule.secondary_point}
        instant_level, instant_points = primary, primary_points
    for occasion, point in lead_points.items():
        policy.quantities[occasion, : point + 1] = lead_level - units[: point + 1]
    if dynamics.is_lost:
        for occasion, point in instant_points.items():
            policy.reorder_points[occasion] = np.maximum(point - units, NEVER)
            policy.targets[PHASE_OF[occasion]] = np.maximum(instant_level - units, 0)
    else:
        policy.reorder_points[:] = 0
        policy.targets[:] = secondary
        # The rule's emergency order comes first, so it counts in the position.
        policy.quantities[:, 0] = 0
        if secondary <= rule.primary_point:
            policy.quantities[[UP, RECOVERED], 0] = primary - secondary
    return policy


class Reached(NamedTuple):
    """The states that a policy reaches."""

    idle_rests: Flags  # By [phase, stock].
    idle_decisions: Flags  # By [occasion, stock].
    delivered: Flags  # The idle states that a delivery leads to, by [phase, stock].
    heights: Integers  # By column: its highest stock, or −1. It meets every lower one.


def reached_from(policy: ColumnPolicy, stock: int, phases: tuple[int, ...]) -> Reached:
    """Return the states that follow from resting at `stock`, with nothing in transit."""
    shape = policy.targets.shape
    reached = Reached(
        np.zeros(shape, np.bool_),
        np.zeros(policy.quantities.shape, np.bool_),
        np.zeros(shape, np.bool_),
        np.full(shape[1], -1, np.int64),
    )
    reached.idle_rests[list(phases), stock] = True
    while _spread_idle(policy, reached):
        columns = np.flatnonzero(reached.heights >= 0)
        points = policy.reorder_points[:, columns]
        # A column always runs down to stock 0, so it places each order that it has.
        orders = np.array([np.maximum(points[UP], points[RECOVERED]), points[DOWN]]) > NEVER
        targets = np.where(orders, policy.targets[:, columns], 0).max(axis=0)
        heights = reached.heights[columns] = np.maximum(reached.heights[columns], targets)
        for phase in PHASES:
            starts = np.bincount(columns + points[phase] + 1, minlength=shape[1] + 1)
            ends = np.bincount(columns + heights + 1, minlength=shape[1] + 1)
            reached.delivered[phase] = np.cumsum(starts - ends)[:-1] > 0
    return reached


@kernel
def _spread_idle(policy: ColumnPolicy, reached: Reached) -> bool:
    """Mark what follows in one pass down the idle column. Return whether any decision was new."""
    quantities, reorder_points, targets = policy
    rests, decisions, delivered, heights = reached
    top, has_grown = rests.shape[1] - 1, False
    for x in range(top, -1, -1):
        for step in range(2 * len(OCCASIONS)):  # A change of phase can lead there and back.
            occasion = step % len(OCCASIONS)
            phase = DOWN if occasion == DOWN else UP
            is_met = rests[1 - phase, x] & (occasion != UP)
            if occasion != RECOVERED:
                is_met |= delivered[phase, x] | (rests[phase, 0] & (x == 0))
                if x < top:
                    is_met |= rests[phase, x + 1]
            if is_met and not decisions[occasion, x]:
                decisions[occasion, x] = has_grown = True
                column = quantities[occasion, x]
                if column:
                    heights[column] = max(heights[column], x)
                elif x <= reorder_points[occasion, 0]:
                    rests[phase, targets[phase, 0]] = True
                else:
                    rests[phase, x] = True
    return has_grown


@inline
def _descend(
    dynamics: TransitDynamics,
    delivery: float,
    height: int,
    arrivals: Floats,
    quantities: Integers,
    points: tuple[int, int, int],
    time: Floats,
    ordered: Floats,
) -> None:
    """Follow the flows `arrivals`, by [phase, stock], down a column until an order or a `delivery`.

    `time` takes the time at rest by [phase, stock], and `ordered` the flow of orders by [occasion,
    stock]. An order is placed at or below the reorder `points`, and wherever there is a quantity.
    """
    up_time = down_time = 0.0
    for x in range(height, -1, -1):
        up_flow = arrivals[UP, x] + dynamics.demand * up_time
        down_flow = arrivals[DOWN, x] + dynamics.demand * down_time
        if abs(up_flow) + abs(down_flow) < TINY:
            up_flow = down_flow = 0.0
        ordered[UP, x] = ordered[DOWN, x] = ordered[RECOVERED, x] = 0.0
        disruption, recovery = dynamics.disruption, dynamics.recovery  # Those that then rest.
        if x <= points[UP] or quantities[UP, x]:
            ordered[UP, x], up_flow = up_flow, 0.0
        if x <= points[DOWN] or quantities[DOWN, x]:
            ordered[DOWN, x], down_flow, disruption = down_flow, 0.0, 0.0
        if x <= points[RECOVERED] or quantities[RECOVERED, x]:
            recovery = 0.0
        leave = delivery + (dynamics.demand if x else 0.0)
        up_leave, down_leave = leave + dynamics.disruption, leave + dynamics.recovery
        both_ways = dynamics.disruption * dynamics.recovery - disruption * recovery
        scale = 1 / (leave * (up_leave + dynamics.recovery) + both_ways)
        up_time = time[UP, x] = (down_leave * up_flow + recovery * down_flow) * scale
        down_time = time[DOWN, x] = (up_leave * down_flow + disruption * up_flow) * scale
        ordered[DOWN, x] += (dynamics.disruption - disruption) * up_time
        ordered[RECOVERED, x] += (dynamics.recovery - recovery) * down_time


@kernel
def descend(
    dynamics: TransitDynamics,
    delivery: float,
    arrivals: Floats,
    quantities: Integers,
    points: tuple[int, int, int],
) -> tuple[Floats, Floats]:
    """Return the time at rest and the flow of orders, as `_descend` finds them."""
    levels = arrivals.shape[1]
    time, ordered = np.empty((2, levels)), np.empty((3, levels))
    _descend(dynamics, delivery, levels - 1, arrivals, quantities, points, time, ordered)
    return time, ordered


class LeadOrders(NamedTuple):
    """The decisions at which a lead order is placed, in order of its quantity."""

    quantity: Integers
    occasion: Integers
    stock: Integers


@inline
def _enter(
    powers: Floats, zone: int, phase: int, stock: int, flow: float, arrivals: Floats
) -> tuple[float, float]:
    """Add a flow to the `arrivals` of a zone. Return by phase what comes to it from above."""
    if stock <= zone:
        arrivals[phase, stock] += flow
        return 0.0, 0.0
    up, down = flow * powers[phase, UP, stock - zone], flow * powers[phase, DOWN, stock - zone]
    arrivals[UP, zone] += up
    arrivals[DOWN, zone] += down
    return up, down


@kernel
def _pass_zones(
    dynamics: TransitDynamics,
    powers: Floats,
    policy: ColumnPolicy,
    orders: LeadOrders,
    flows: Floats,
) -> tuple[Floats, Floats, Floats, float, float]:
    """Follow the `flows` of the lead `orders` through the zones of their columns.

    Return the time in the zones and the net flow into the levels above them, each by [phase,
    position], the flow of instant orders by [phase, column], their units, and the time at stock 0.
    """
    levels = policy.targets.shape[1]
    zone_time, above, restarts = np.zeros((2, levels)), np.zeros((2, levels)), np.zeros((2, levels))
    arrivals, time, ordered = np.empty((2, levels)), np.empty((2, levels)), np.empty((3, levels))
    no_quantities = np.zeros((3, levels), np.int64)
    caused = np.empty((3, 2))  # The instant orders in each phase that follow from each source.
    units = empty_time = 0.0
    first = 0
    while first < len(flows):
        q, end = orders.quantity[first], first
        while end < len(flows) and orders.quantity[end] == q:
            end += 1
        reorder = policy.reorder_points
        points = reorder[UP, q], reorder[DOWN, q], reorder[RECOVERED, q]
        zone = max(0, max(points))
        # The sources are an instant order in each phase, the lead orders, and then all together.
        for source in range(4):
            is_last = source == 3
            if is_last:
                up_stays, down_stays = 1 - caused[UP, UP], 1 - caused[DOWN, DOWN]
                scale = 1 / (up_stays * down_stays - caused[UP, DOWN] * caused[DOWN, UP])
                up, down = caused[2, UP], caused[2, DOWN]
                restarts[UP, q] = (down_stays * up + caused[DOWN, UP] * down) * scale
                restarts[DOWN, q] = (up_stays * down + caused[UP, DOWN] * up) * scale
            for x in range(zone + 1):
                arrivals[UP, x] = arrivals[DOWN, x] = 0.0
            for entry in range(first - 2, end if source >= 2 else first):
                if entry < first:
                    phase = entry - first + 2
                    stock = policy.targets[phase, q]
                    flow = restarts[phase, q] if is_last else 1.0 * (source == phase)
                else:
                    phase = DOWN if orders.occasion[entry] == DOWN else UP
                    stock, flow = orders.stock[entry], flows[entry]
                if flow:
                    up, down = _enter(powers, zone, phase, stock, flow, arrivals)
                    if is_last and stock > zone:
                        above[phase, stock + q] += flow
                        above[UP, zone + q] -= up
                        above[DOWN, zone + q] -= down
            delivery = dynamics.delivery
            _descend(dynamics, delivery, zone, arrivals, no_quantities, points, time, ordered)
            if not is_last:
                caused[source, UP] = caused[source, DOWN] = 0.0
                for x in range(zone + 1):
                    caused[source, UP] += ordered[UP, x] + ordered[RECOVERED, x]
                    caused[source, DOWN] += ordered[DOWN, x]
        for x in range(zone + 1):
            zone_time[UP, x + q] += time[UP, x]
            zone_time[DOWN, x + q] += time[DOWN, x]
            units += (ordered[UP, x] + ordered[RECOVERED, x]) * (policy.targets[UP, q] - x)
            units += ordered[DOWN, x] * (policy.targets[DOWN, q] - x)
        empty_time += time[UP, 0] + time[DOWN, 0]
        first = end
    return zone_time, above, restarts, units, empty_time


@dataclass(frozen=True, eq=False)
class LongRun:
    """The shares of time and the flows per unit of time, under a policy with one closed class."""

    dynamics: TransitDynamics
    policy: ColumnPolicy
    idle_time: Floats  # By [phase, stock].
    transit_time: Floats  # By [phase, position].
    lead_orders: LeadOrders
    lead_flows: Floats  # For each of `lead_orders`.
    instant_flows: Floats  # By [phase, column].
    instant_units: float
    empty_time: float

    @cached_property
    def averages(self) -> Averages:
        """The averages, under the names that the model's system has for them."""
        dynamics = self.dynamics
        lead_units = float(self.lead_flows @ self.lead_orders.quantity)
        in_transit = lead_units / dynamics.delivery
        by_position = (self.idle_time + self.transit_time).sum(axis=0)
        stock = max(0.0, float(by_position @ np.arange(len(by_position))) - in_transit)
        lead = float(self.lead_flows.sum()), lead_units, dynamics.lead_costs[UP]
        instant = float(self.instant_flows.sum()), self.instant_units, dynamics.instant_costs[UP]
        if dynamics.primary_leads:
            suppliers = {"primary": lead, "secondary": instant}
        else:
            suppliers = {"primary": instant, "secondary": lead}

        parts = {"holding": dynamics.holding * stock}
        means = {"stock": stock, transit_variable(dynamics): in_transit}
        if dynamics.empty_cost:
            parts["demand"] = dynamics.empty_cost * self.empty_time
        if dynamics.is_lost:
            means |= {"demanded": dynamics.demand, "unserved": dynamics.demand * self.empty_time}
        parts |= {name: rate * cost for name, (rate, _, cost) in suppliers.items()}
        action_rates = {name: rate for name, (rate, _, _) in suppliers.items()}
        unit_rates = {name: units for name, (_, units, _) in suppliers.items()}
        return Averages(parts, means, action_rates, unit_rates)

    @property
    def cost(self) -> float:
        return math.fsum(self.averages.parts.values())

    def recurring(self) -> Reached:
        """Return the closed class: all that follows the most frequent idle state."""
        phase, stock = divmod(int(self.idle_time.argmax()), self.policy.top + 1)
        return reached_from(self.policy, stock, (phase,))

    def column_time(self, column: int, height: int) -> Floats:
        """Return the share of time by [phase, stock] in one column, up to its `height`."""
        arrivals = np.zeros((2, height + 1))
        first, end = np.searchsorted(self.lead_orders.quantity, [column, column + 1])
        for entry in range(first, end):
            phase = PHASE_OF[self.lead_orders.occasion[entry]]
            arrivals[phase, self.lead_orders.stock[entry]] += self.lead_flows[entry]
        for phase in PHASES:
            if flow := self.instant_flows[phase, column]:
                arrivals[phase, self.policy.targets[phase, column]] += flow
        dynamics, points = self.dynamics, _points_of(self.policy, column)
        return descend(dynamics, dynamics.delivery, arrivals, self._no_quantities, points)[0]

    @cached_property
    def _no_quantities(self) -> Integers:
        return np.zeros_like(self.policy.quantities)


def transit_variable(dynamics: TransitDynamics) -> str:
    """Return the name of the quantity in transit."""
    return "primary_in_transit" if dynamics.primary_leads else "secondary_in_transit"


def _points_of(policy: ColumnPolicy, column: int) -> tuple[int, int, int]:
    """Return the reorder points of the instant order in one `column`, by occasion."""
    up, down, recovered = policy.reorder_points[:, column].tolist()
    return up, down, recovered


def long_run(dynamics: TransitDynamics, policy: ColumnPolicy) -> LongRun:
    """Return the stationary law, as nearly as a few rounds find it."""
    reached = reached_from(policy, 1, PHASES)
    powers = powers_of_m(dynamics, policy.top)
    leads = (policy.quantities > 0) & reached.idle_decisions
    occasion, stock = np.nonzero(leads)
    order = np.argsort(policy.quantities[leads], kind="stable")
    orders = LeadOrders(policy.quantities[leads][order], occasion[order], stock[order])
    no_quantities = np.zeros_like(policy.quantities)
    instant_units = policy.targets[list(PHASE_OF), :1] - np.arange(policy.top + 1)

    def descend_idle(arrivals: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the time, the orders, and the flows that leave by each kind of order."""
        time, ordered = descend(dynamics, 0.0, arrivals, policy.quantities, _points_of(policy, 0))
        instant = np.where(policy.quantities > 0, 0.0, ordered).sum(axis=1)
        lead = ordered[policy.quantities > 0].sum()
        return time, ordered, np.array([instant[UP] + instant[RECOVERED], instant[DOWN], lead])

    restarted = []
    for phase in PHASES:
        arrivals = np.zeros(policy.targets.shape)
        arrivals[phase, policy.targets[phase, 0]] = 1.0
        restarted.append(descend_idle(arrivals))

    possible = reached.delivered if len(order) else reached.idle_rests
    deliveries = possible / possible.sum()
    anderson = Anderson(deliveries.size, _ANDERSON_DEPTH)
    for _ in range(_MOST_ROUNDS):
        times, ordereds, exits = zip(*restarted, descend_idle(deliveries), strict=True)
        weights = _stationary_law(np.array(exits))
        idle_time, ordered = np.tensordot(weights, times, 1), np.tensordot(weights, ordereds, 1)
        flows = np.maximum(ordered[orders.occasion, orders.stock], 0.0)
        zone_time, above, instant_flows, units, empty_time = _pass_zones(
            dynamics, powers, policy, orders, flows
        )
        above_time, _ = descend(dynamics, dynamics.delivery, above, no_quantities, (NEVER,) * 3)
        transit_time = np.where(reached.delivered, np.maximum(zone_time + above_time, 0.0), 0.0)
        if not transit_time.any():
            break
        image = transit_time / transit_time.sum()
        if np.abs(image - deliveries).sum() <= _SETTLED:
            break
        deliveries = anderson.next(deliveries.ravel(), image.ravel()).reshape(image.shape)

    idle_time = np.maximum(idle_time, 0.0)
    instant_flows[:, 0] = np.maximum(weights[: len(PHASES)], 0.0)
    units += float((np.maximum(ordered, 0.0) * instant_units)[policy.quantities == 0].sum())
    scale = 1 / float(idle_time.sum() + transit_time.sum())
    return LongRun(
        dynamics,
        policy,
        idle_time * scale,
        transit_time * scale,
        orders,
        flows * scale,
        instant_flows * scale,
        units * scale,
        float(empty_time + idle_time[:, 0].sum()) * scale,
    )


def _stationary_law(moves: Floats) -> Floats:
    """Return the law of a chain with three states, by its spanning trees: nothing is subtracted."""
    weights = np.array(
        [
            moves[j, i] * moves[k, i] + moves[j, k] * moves[k, i] + moves[k, j] * moves[j, i]
            for i, j, k in ((0, 1, 2), (1, 0, 2), (2, 0, 1))
        ]
    )
    weights /= weights.sum()
    return weights

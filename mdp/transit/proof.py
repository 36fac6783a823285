"""The trusted bounds on the optimum with one lead time, from any W and a policy.

The *lead* supplier has the lead time, and the *instant* one has none. A *column* is the states with
one quantity in transit, and the *idle* column has none. A *block* is `LANES` neighbouring columns,
one in each *lane*. W is a state's relative value at rest, and V the value just before a decision.
The *drift* b is the cost rate plus the expected rate of change of W. `delivered` is U, which stands
in for the idle column's V at a delivery, and must be flat above N. The `shift` is added to the W of
every other column. The policy must treat a recovery as any other event.

Every column up to the quantity N is checked, a block at a time, with every action allowed. W is
flat above N in stock and in quantity, and the stock N + 1 stands for all higher ones, as `shelf.py`
explains. The least drift is the lower bound. The upper bound is the largest drift under the policy,
whose positions must not pass N. `bounds` explains how the columns and the idle one are joined.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.transit.dynamics import NEVER, PHASE_OF, PHASES, TransitDynamics
from qrgap.ctmc.transit.policy import ColumnPolicy
from qrgap.mdp.transit import bounds
from qrgap.mdp.transit.bounds import FIRST, LANES, LAST, MAY, MUST, IdleChoices, Span


class Proved(NamedTuple):
    """The two bounds, and what shows why they may be apart."""

    lower: float
    upper: float
    beyond: float  # The least drift above the last stock.
    quantities: Integers  # The best lead order of all, by [phase, stock].
    is_ordered: Flags  # Where that order beats every other choice.


def _is_legal(dynamics: TransitDynamics, policy: ColumnPolicy, idle_rests: Flags) -> bool:
    """Return whether the policy rests after each order, stays on its grid, and serves demand."""
    phase, stock = np.nonzero(policy.quantities[:2])
    used = np.append(0, policy.quantities[phase, stock])
    points, targets = policy.reorder_points[:2, used], policy.targets[:, used]
    orders = points > NEVER
    return bool(
        (stock + used[1:] <= policy.top).all()
        and ((targets > points) & (targets + used <= policy.top))[orders].all()
        and idle_rests[PHASES, targets[:, 0]][orders[:, 0]].all()
        and (dynamics.is_lost or (orders[:, 1:].all() and not idle_rests[:, 0].any()))
    )


class ColumnCheck:
    """The trusted pass over the columns, which takes their W from `rest` a block at a time."""

    def __init__(self, dynamics: TransitDynamics, delivered: Floats, policy: ColumnPolicy) -> None:
        self._dynamics, self._delivered, self._policy = dynamics, delivered, policy
        top = policy.top
        self.rest = np.empty((top + 1, 2 * LANES))
        self._after = np.empty_like(self.rest)
        self._spans = np.empty((2, LANES))
        self._any_order = bounds.no_orders(1)[0]
        self._any_order[MUST : MUST + 3] = NEVER if dynamics.is_lost else 0
        self._any_order[MAY : MAY + 3] = self._any_order[LAST : LAST + 2] = top
        self._any_order[FIRST : FIRST + 2] = 1
        self._phases, self._stocks = np.nonzero(policy.quantities[:2])
        self._used = policy.quantities[self._phases, self._stocks]

        # With every action allowed: the drift, and by [phase, stock] the least V and its quantity.
        self._every_action = Span()
        self._beyond = math.inf  # The least drift above the last stock.
        self._least_orders = np.full((2, top + 1), np.inf)
        self._quantities = np.ones((2, top + 1), np.int64)
        # Under the policy: the drift in its columns, and V after each of its lead orders.
        self._own_actions = Span()
        self._own_orders = np.full((2, top + 1), np.inf)

    def least_drifts(self, start: int) -> Floats:
        """Return the least b of each column from `start` on, with every action allowed."""
        self._take_drift(start, self._any_order)
        least: Floats = self._spans[0]
        return least

    def keep(self, start: int) -> None:
        """Count the block that `least_drifts` last checked, and check it under the policy too."""
        dynamics, top = self._dynamics, self._policy.top
        last_rest = self.rest[top].reshape(2, LANES)
        last_after = self._after[top].reshape(2, LANES)[list(PHASE_OF)]
        last_delivered = np.repeat(self._delivered[:, top, None], LANES, axis=1)
        beyond = bounds.boundary_drift(dynamics, top, last_rest, last_after, last_delivered)
        self._beyond = min(self._beyond, beyond)
        self._every_action = self._every_action.joined((self._spans[0].min(), math.inf))
        for phase in PHASES:
            if dynamics.lead_costs[phase] < math.inf:
                least, quantities = self._least_orders[phase], self._quantities[phase]
                bounds.take_least_orders(
                    self._after, phase, start, top, 0, 2 * top, least, quantities
                )

        is_here = (self._used >= start) & (self._used < start + LANES)
        if is_here.any():
            limits, columns = bounds.no_orders(1)[0], slice(start, start + LANES)
            limits[MUST : MUST + 3] = limits[MAY : MAY + 3] = self._policy.reorder_points[
                :, columns
            ]
            limits[FIRST : FIRST + 2] = limits[LAST : LAST + 2] = self._policy.targets[:, columns]
            self._take_drift(start, limits, top - start)
            phases, stocks = self._phases[is_here], self._stocks[is_here]
            lanes = self._used[is_here] - start
            self._own_actions = self._own_actions.joined((math.inf, self._spans[1, lanes].max()))
            self._own_orders[phases, stocks] = self._after[stocks, phases * LANES + lanes]

    def proved(self, rest: Floats, shift: float) -> Proved:
        """Return the bounds once every block is kept, where `rest` is the idle column's W."""
        dynamics, top = self._dynamics, self._policy.top
        forced, anywhere = NEVER if dynamics.is_lost else 0, (top, top, top)
        allowed = IdleChoices(0, (forced,) * 3, anywhere, anywhere, (1, 1), (top, top))
        orders = self._least_orders + np.array(dynamics.lead_costs)[:, None]
        after, rests = bounds.idle_values(dynamics, allowed, rest, orders + shift)
        idle = Span(*bounds.column_drift(dynamics, rest, after, rest, rests))
        beyond = bounds.idle_boundary_drift(dynamics, rest, after)
        lower, _ = bounds.whole_drift(
            dynamics,
            idle.joined((beyond, math.inf)),
            self._every_action.joined((self._beyond, math.inf)),
            after[:2, 1:],
            self._delivered[:, 1 : top + 1],
            shift,
            bounds.rounding_of_orders(dynamics, orders, shift),
        )
        upper, is_ordered = self._upper_bound(rest, shift), orders + shift <= after[:2]
        return Proved(lower, upper, min(beyond, self._beyond), self._quantities, is_ordered)

    def _upper_bound(self, rest: Floats, shift: float) -> float:
        """Return the largest drift under the policy, or infinity if that is not legal."""
        dynamics, policy = self._dynamics, self._policy
        orders = self._own_orders + np.array(dynamics.lead_costs)[:, None]
        leads = policy.quantities[:2] > 0
        is_low = np.arange(policy.top + 1) <= policy.reorder_points[:2, :1]
        targets = rest[PHASES, policy.targets[:, 0]] + dynamics.instant_costs
        after = np.where(leads, orders + shift, np.where(is_low, targets[:, None], rest))
        rests = ~(leads | is_low)
        if not _is_legal(dynamics, policy, rests):
            return math.inf
        idle = bounds.column_drift(dynamics, rest, after[list(PHASE_OF)], rest, rests)
        delivered = self._delivered[:, 1 : policy.top + 1]
        error = bounds.rounding_of_orders(dynamics, orders, shift)
        return bounds.whole_drift(
            dynamics, idle, self._own_actions, after[:, 1:], delivered, shift, error
        ).high

    def _take_drift(self, start: int, limits: Floats, height: int | None = None) -> None:
        """Find a block's V and spans of drift under `limits`, up to the stock `height` or N."""
        bounds.block_drift(
            self._dynamics,
            self._delivered,
            start,
            self._policy.top if height is None else height,
            limits.ravel(),
            self.rest,
            self._after,
            self._spans,
        )

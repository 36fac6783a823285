"""Proposals of W, given U and the gain g. Nothing here is trusted: `bounds` checks the results.

The *lead* supplier has the lead time, and the *instant* one has none. A *column* is the states with
one quantity in transit, and the *idle* column has none. A *block* is `LANES` neighbouring columns,
one in each *lane*. W is a state's relative value at rest, V the value just before a decision, U a
stand-in for the idle column's V at a delivery, and g the gain. O is the value of a lead order. The
*drift* b is the cost rate plus the expected rate of change of W. ν is the rate of delivery. The
rows `MUST` and `MAY` of the limits have the highest stock at which an instant order is forced and
allowed, `FIRST` and `LAST` the range of its targets, and `BEYOND` the W of any further target.

Each solves b = g level by level, going up from the lowest stock.

- In a column, an instant order is worth its cost plus E, the least W of its targets. The walk
  carries each value's slope in E, and Newton's method then finds E.
- The idle column is solved as if a change in its own values reached the lead orders through one
  fixed law of the stock that is delivered. A lead order is then worth O + m − g/ν, up to a
  constant, where m is the mean of V under that law. With W fixed at 0 in the available phase's
  best target, the unknowns are g, m and the other phase's E.

The idle column's V is the next U.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.numerics.arithmetic import EPSILON, Floats, Integers
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.transit.dynamics import (
    DOWN,
    NEVER,
    RECOVERED,
    TINY,
    UP,
    TransitDynamics,
    cost_rate,
    times_in_phases,
)
from qrgap.mdp.transit.bounds import (
    BEYOND,
    FIRST,
    LANES,
    LAST,
    MAY,
    MUST,
    IdleChoices,
    block_state,
    copy_row,
    lane,
    takes_order,
)

WAIT, INSTANT, LEAD = range(3)
# The rows of a block's `found`: E, the best target, and the highest stock that orders.
FOUND_ROWS = 3
LEAST, TARGET, REORDER = range(FOUND_ROWS)
# Further rows of a walk's state: V and its slope in E in each phase, the ordering phase's W, the
# least W of a target and its slope, and that phase's limits.
_OWN, _OTHER, _OWN_SLOPE, _OTHER_SLOPE, _OWN_REST, _LEAST_SLOPE, _NEW_LEAST = range(3, 10)
_STATE_ROWS = 16
_MUST, _MAY, _MUST_ON_RETURN, _MAY_ON_RETURN, _FIRST, _LAST = range(10, _STATE_ROWS)
_MOST_NEWTON_STEPS = 60
# Newton's method ends when its residual adds less than this share of g to the drift.
_NEWTON_TOLERANCE = 1e-11
# This share of m stays at its first value, or a policy with two closed classes would be singular.
_DAMPING = 1e-6
_NOISE = 1e-9  # Below this share of the values, a residual that stops falling is due to rounding.


@inline
def _has_settled(residual: float, previous: float, tolerance: float, size: float) -> bool:
    """Return whether a residual is within `tolerance`, or is as small as rounding allows."""
    is_noise = previous / 2 < residual < _NOISE * size or residual <= EPSILON * size
    return residual <= tolerance or is_noise


def extrapolated(values: Floats) -> Floats:
    """Return the next block's values, on the line through the last two of a block's `values`."""
    return values[-1] + (values[-1] - values[-2]) * np.arange(1.0, LANES + 1)  # type: ignore[no-any-return]


@kernel
def solve_block(
    dynamics: TransitDynamics,
    delivered: Floats,
    gain: float,
    first_quantity: int,
    height: int,
    limits: Floats,
    found: Floats,
    rest: Floats,
) -> None:
    """Put in `rest` the W of a block with lost sales, where only one phase has instant orders.

    `found` brings a guess at E, and takes the results. An order may go to any target, even a lower
    one, so that one E serves the whole column.
    """
    own, on_return = (DOWN, DOWN) if dynamics.primary_leads else (UP, RECOVERED)
    state = block_state(_STATE_ROWS)
    for j in range(LANES):
        state[lane(LEAST, j)] = min(found[lane(LEAST, j)], limits[lane(BEYOND, j)])
        state[lane(_MUST, j)] = limits[lane(MUST + own, j)]
        state[lane(_MAY, j)] = limits[lane(MAY + own, j)]
        state[lane(_MUST_ON_RETURN, j)] = limits[lane(MUST + on_return, j)]
        state[lane(_MAY_ON_RETURN, j)] = limits[lane(MAY + on_return, j)]
        state[lane(_FIRST, j)] = max(limits[lane(FIRST + own, j)], 1.0)
        state[lane(_LAST, j)] = limits[lane(LAST + own, j)]

    previous = np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        for j in range(LANES):
            for row in range(_OWN, _NEW_LEAST):
                state[lane(row, j)] = 0.0
            state[lane(_NEW_LEAST, j)] = limits[lane(BEYOND, j)]
            state[lane(TARGET, j)] = state[lane(REORDER, j)] = NEVER
        _walk(dynamics, own, delivered, gain, first_quantity, height, state, rest)

        residual, size = 0.0, dynamics.instant_costs[own]
        for j in range(LANES):
            if state[lane(_NEW_LEAST, j)] < np.inf:  # A column with no target never orders.
                change = state[lane(_NEW_LEAST, j)] - state[lane(LEAST, j)]
                state[lane(LEAST, j)] += change / (1 - state[lane(_LEAST_SLOPE, j)])
                residual = max(residual, abs(change))
                size = max(size, abs(state[lane(LEAST, j)]))
        if _has_settled(residual, previous, _NEWTON_TOLERANCE * gain / dynamics.demand, size):
            break
        previous = residual
    for place in range(FOUND_ROWS * LANES):
        found[place] = state[place]


@inline
def _walk(
    dynamics: TransitDynamics,
    own: int,
    delivered: Floats,
    gain: float,
    first_quantity: int,
    height: int,
    state: Floats,
    rest: Floats,
) -> None:
    """Take `state` from stock 0 up to `height`, where the phase `own` has the instant orders."""
    away = dynamics.disruption if own == UP else dynamics.recovery
    back = dynamics.recovery if own == UP else dynamics.disruption
    delivery, fixed = dynamics.delivery, dynamics.instant_costs[own]
    # A lost demand changes nothing, so stock 0 is first solved without demand, and then with it.
    for step in range(-1, height + 1):
        stock = max(step, 0)
        demand = dynamics.demand if step >= 0 else 0.0
        x, net = float(stock), cost_rate(dynamics, stock) - gain
        own_own, own_other, _, _ = times_in_phases(demand + delivery, away, back)
        own_time, other_time = 1 / (demand + delivery + away), 1 / (demand + delivery + back)
        own_delivered = delivered[own, stock + first_quantity :]
        other_delivered = delivered[1 - own, stock + first_quantity :]
        for j in range(LANES):
            own_rate = net + delivery * own_delivered[j] + demand * state[lane(_OWN, j)]
            other_rate = net + delivery * other_delivered[j] + demand * state[lane(_OTHER, j)]
            own_slope = demand * state[lane(_OWN_SLOPE, j)] + TINY
            other_slope = demand * state[lane(_OTHER_SLOPE, j)]
            order = fixed + state[lane(LEAST, j)]

            # First the decision on coming back from the other phase, which settles that one's W.
            wait = own_own * own_rate + own_other * other_rate
            must, may = state[lane(_MUST_ON_RETURN, j)], state[lane(_MAY_ON_RETURN, j)]
            orders = takes_order(x, must, may, wait, order)
            returned = order if orders else wait
            returned_slope = 1.0 if orders else own_own * own_slope + own_other * other_slope
            other = (other_rate + back * returned) * other_time
            other_slope = (other_slope + back * returned_slope) * other_time
            wait = (own_rate + away * other) * own_time
            own_slope = (own_slope + away * other_slope) * own_time
            orders = takes_order(x, state[lane(_MUST, j)], state[lane(_MAY, j)], wait, order)

            least, least_slope = state[lane(_NEW_LEAST, j)], state[lane(_LEAST_SLOPE, j)]
            target, reorder = state[lane(TARGET, j)], state[lane(REORDER, j)]
            is_best = (x >= state[lane(_FIRST, j)]) & (x <= state[lane(_LAST, j)]) & (wait < least)
            state[lane(_NEW_LEAST, j)] = wait if is_best else least
            state[lane(_LEAST_SLOPE, j)] = own_slope if is_best else least_slope
            state[lane(TARGET, j)] = x if is_best else target
            state[lane(REORDER, j)] = x if orders else reorder
            state[lane(_OWN, j)] = order if orders else wait
            state[lane(_OWN_SLOPE, j)] = 1.0 if orders else own_slope
            state[lane(_OTHER, j)] = other
            state[lane(_OTHER_SLOPE, j)] = other_slope
            state[lane(_OWN_REST, j)] = wait
        copy_row(state, _OWN_REST, rest[stock], own)
        copy_row(state, _OTHER, rest[stock], 1 - own)


# A value, and its slopes in the idle column's unknowns: g, the unavailable phase's E, and m.
_Sloped: TypeAlias = tuple[float, float, float, float]


@inline
def _mix(a: float, u: _Sloped, b: float, v: _Sloped) -> _Sloped:
    """Return a·u + b·v."""
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2], a * u[3] + b * v[3]


@inline
def _best_order(
    x: int, may_instant: int, instant: _Sloped, may_lead: int, lead: _Sloped
) -> tuple[_Sloped, int]:
    """Return the value and the kind of the best order that is allowed at the stock `x`."""
    best, kind = (np.inf, 0.0, 0.0, 0.0), WAIT
    if x <= may_instant:
        best, kind = instant, INSTANT
    if x <= may_lead and lead[0] < best[0]:
        best, kind = lead, LEAD
    return best, kind


class IdleColumn(NamedTuple):
    """The solution of the idle column, which `solve_idle` fills in."""

    unknowns: Floats  # g, the unavailable phase's E, and m.
    rest: Floats  # W by [phase, stock].
    after: Floats  # V by [phase, stock], after any event but a recovery.
    kinds: NDArray[np.int8]  # WAIT, INSTANT or LEAD, by [phase, stock].
    targets: Integers  # The best target of an instant order, by phase.

    @classmethod
    def blank(cls, top: int) -> IdleColumn:
        """Return a column for the stocks up to `top`, to be solved."""
        shape = 2, top + 1
        kinds = np.zeros(shape, np.int8)
        return cls(np.zeros(3), np.zeros(shape), np.zeros(shape), kinds, np.ones(2, np.int64))

    def solve(
        self,
        dynamics: TransitDynamics,
        choices: IdleChoices,
        orders: Floats,
        law: Floats,
        delivered: Floats,
        gain: float,
        may_discard: bool,
    ) -> float:
        """Solve the column, where U and `gain` gave the lead `orders`. Return their shift s."""
        mean = float(np.vdot(law, delivered[:, : law.shape[1]]))
        self.unknowns[0], self.unknowns[2] = gain, mean
        offset = gain / dynamics.delivery - mean
        _solve_idle(dynamics, choices, orders, offset, law, may_discard, *self)
        return float(offset + self.unknowns[2] - self.unknowns[0] / dynamics.delivery)

    @property
    def gain(self) -> float:
        return float(self.unknowns[0])


def delivery_law(powers: Floats, phase: int, position: int, lowest: int) -> Floats:
    """Return the law of [phase, stock] at the delivery of an order that is placed in `phase`.

    The order raises the position to `position`. Stocks below `lowest` are left out.
    """
    law = np.zeros((2, position + 1))
    law[:, lowest:] = powers[phase, :, position - lowest + 1 : 0 : -1]
    return law / float(law.sum())


@kernel
def _solve_idle(
    dynamics: TransitDynamics,
    choices: IdleChoices,
    orders: Floats,
    offset: float,
    law: Floats,
    may_discard: bool,
    unknowns: Floats,
    rest: Floats,
    after: Floats,
    kinds: NDArray[np.int8],
    targets: Integers,
) -> None:
    """Run Newton's method on the idle column. The first stock forces an order while available.

    Unless `may_discard`, an instant order is placed only below the last walk's best target.
    """
    demand, disruption, recovery = dynamics.demand, dynamics.disruption, dynamics.recovery
    up_up, up_down, down_up, down_down = times_in_phases(demand, disruption, recovery)
    up_time, down_time = 1 / (demand + disruption), 1 / (demand + recovery)
    must, may_lead, may_instant = choices.must, choices.may_lead, choices.may_instant
    last_decision = max(max(may_lead), max(may_instant))
    lead_slope, anchor = -1 / dynamics.delivery, _DAMPING * unknowns[2]
    previous = np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        gain, down_least, mean = unknowns[0], unknowns[1], unknowns[2]
        shift = offset + mean - gain / dynamics.delivery
        up_instant = (dynamics.instant_costs[UP], 0.0, 0.0, 0.0)
        down_instant = (dynamics.instant_costs[DOWN] + down_least, 0.0, 1.0, 0.0)
        cap = last_decision if may_discard else targets[UP] - 1
        last_target = targets[UP]
        up = down = total = (0.0, 0.0, 0.0, 0.0)
        best_up = best_down = (np.inf, 0.0, 0.0, 0.0)

        # The first stock is solved twice: without demand, and then with it.
        for step in range(choices.lowest - 1, rest.shape[1]):
            x = max(step, choices.lowest)
            net = (cost_rate(dynamics, x) - gain, -1.0, 0.0, 0.0)
            up_rate, down_rate = _mix(1.0, net, demand, up), _mix(1.0, net, demand, down)
            up = up_wait = _mix(up_up, up_rate, up_down, down_rate)
            down = down_wait = _mix(down_up, up_rate, down_down, down_rate)
            up_kind = down_kind = WAIT
            if x <= last_decision:
                up_lead = (orders[UP, x] + shift, lead_slope, 0.0, 1.0)
                down_lead = (orders[DOWN, x] + shift, lead_slope, 0.0, 1.0)
                up_order, up_kind = _best_order(
                    x, min(may_instant[UP], cap), up_instant, may_lead[UP], up_lead
                )
                down_order, down_kind = _best_order(
                    x, may_instant[DOWN], down_instant, may_lead[DOWN], down_lead
                )
                recovery_order, _ = _best_order(
                    x, min(may_instant[RECOVERED], cap), up_instant, may_lead[RECOVERED], up_lead
                )
                recovered = up_wait
                if x <= must[DOWN] or down_order[0] < down_wait[0]:
                    recovered = _mix(up_time, up_rate, disruption * up_time, down_order)
                if x <= max(must[RECOVERED], choices.lowest) or recovery_order[0] < recovered[0]:
                    recovered = recovery_order
                time = down_time if step == x else 1 / recovery
                down = down_wait = _mix(time, down_rate, recovery * time, recovered)
                if x <= must[DOWN] or down_order[0] < down_wait[0]:
                    down = down_order
                else:
                    down_kind = WAIT
                up = up_wait = _mix(up_time, up_rate, disruption * up_time, down)
                if x <= max(must[UP], choices.lowest) or up_order[0] < up_wait[0]:
                    up = up_order
                else:
                    up_kind = WAIT

            rest[UP, x], rest[DOWN, x] = up_wait[0], down_wait[0]
            after[UP, x], after[DOWN, x] = up[0], down[0]
            kinds[UP, x], kinds[DOWN, x] = up_kind, down_kind
            if choices.first[UP] <= x <= choices.last[UP] and up_wait[0] < best_up[0]:
                best_up, targets[UP] = up_wait, x
            if choices.first[DOWN] <= x <= choices.last[DOWN] and down_wait[0] < best_down[0]:
                best_down, targets[DOWN] = down_wait, x
            if choices.lowest < x < law.shape[1]:
                total = _mix(1.0, total, 1.0, _mix(law[UP, x], up, law[DOWN, x], down))

        down_equation = _mix(1.0, best_down, -1.0, (down_least, 0.0, 1.0, 0.0))
        mean_equation = _mix(1.0 - _DAMPING, total, -1.0, (mean - anchor, 0.0, 0.0, 1.0))
        # An error in m reaches the drift at the rate of deliveries, and not that of demands.
        mean_residual = abs(mean_equation[0]) * min(1.0, dynamics.delivery / demand)
        residual = max(abs(best_up[0]), abs(down_equation[0]), mean_residual)
        size = dynamics.instant_costs[UP] + abs(mean) + abs(down_least) + gain / recovery
        has_settled = _has_settled(residual, previous, _NEWTON_TOLERANCE * gain / demand, size)
        if has_settled and (may_discard or targets[UP] == last_target):
            return
        previous = residual
        _newton_step(best_up, down_equation, mean_equation, unknowns)


@inline
def _determinant(a: _Sloped, b: _Sloped, c: _Sloped, i: int, j: int, k: int) -> float:
    """Return the determinant of the entries i, j and k of three rows."""
    return (
        a[i] * (b[j] * c[k] - b[k] * c[j])
        - a[j] * (b[i] * c[k] - b[k] * c[i])
        + a[k] * (b[i] * c[j] - b[j] * c[i])
    )


@inline
def _newton_step(a: _Sloped, b: _Sloped, c: _Sloped, unknowns: Floats) -> None:
    """Move `unknowns` to where three values would be 0, by Cramer's rule."""
    determinant = _determinant(a, b, c, 1, 2, 3)
    unknowns[0] -= _determinant(a, b, c, 0, 2, 3) / determinant
    unknowns[1] -= _determinant(a, b, c, 1, 0, 3) / determinant
    unknowns[2] -= _determinant(a, b, c, 1, 2, 0) / determinant

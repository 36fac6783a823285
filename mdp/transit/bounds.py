"""The trusted part: bounds on the drift of any W, with their rounding.

The *lead* supplier has the lead time, and the *instant* one has none. A *column* is the states with
one quantity in transit, and the *idle* column has none. An *occasion* of a decision is either
phase, or the moment of a recovery. W is a state's relative value at rest, and V the value just
before a decision. x is the stock, e the phase, q the quantity in transit, c the cost rate, r the
rate at which a phase ends, and g the gain. λ is the demand rate, ν the rate of delivery, and h the
holding cost. K is the secondary supplier's fixed cost. Mᵏ has the chances that k demands come
before the delivery, by first and last phase.

The drift b is the cost rate plus the expected change of W, and a policy's cost lies between the
least and the largest b under its own decisions. A column q ≥ 1 meets the rest of the chain only
where its order is placed and where it is delivered. So let any U(z, e) stand in for the idle
column's value V just after an event, and let b be the drift in the columns with that U:

    b(x, e, q) = c(x) + λ·[V(x − 1, e, q) − W] + r(e)·[V(x, other, q) − W] + ν·[U(x + q, e) − W]

Let O(x, e) be the value of a lead order: its fixed cost plus the least allowed V(x, e, q). Raise
the W of every column by any shift s. The idle column's drift then has O + s for a lead order, and
the true drift in a column is b + ν·(V − U − s) at the stock that is delivered. `whole_drift` joins
the two. No table of all states is needed, since columns are checked `LANES` at a time.

**Free columns.** Where no order is placed above stock 0, a column needs no table at all. For any F,
any table of Mˣ and any C(q), take

    W(x, ·, q) = F(x + q) − h·q/ν + Mˣ·C(q)

Its drift is that of F, as if F were a column with q = 0, plus the table's own error times C.

**Orders of any size.** Whatever is ordered, stock and position fall by no more than the demand D
until the delivery. So with Ũ(z, e) the least U at z or above, the function

    B(x, y, e) = (h·x − h·λ/ν − g)/ν + E Ũ(y − D, the phase at the delivery)

of stock x and position y has a drift of at least g under every action, and rises with both. It
serves as the W of a column after an order whose level has no upper end.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import EPSILON, UNDERFLOW, Flags, Floats, Integers
from qrgap.ctmc.numerics.compiled import at, inline, kernel, kernel_step
from qrgap.ctmc.transit.dynamics import (
    DOWN,
    NEVER,
    OCCASIONS,
    PHASE_OF,
    PHASES,
    RECOVERED,
    UP,
    TransitDynamics,
    cost_rate,
    free_values,
    powers_of_m,
    times_in_phases,
)

LANES = 32  # The columns of a *block*, which go through the processor's vector units together.
# The rows of a block's *limits*, which say in each column what instant orders are allowed.
MUST = 0  # By occasion: at this stock or less, waiting is not allowed.
MAY = 3  # By occasion: at this stock or less, an order is allowed.
FIRST, LAST = 6, 8  # By phase: the stocks that an order may go up to.
BEYOND = 10  # The W of a further target, or infinity.
LIMIT_ROWS = 11
# Further rows of the state of `block_drift`: by phase the least W of a target, V after a change of
# phase, and by occasion V one level lower. Then the least and the largest b.
_LEAST, _CHANGED, _LOWER, _LOW, _HIGH, _STATE_ROWS = 11, 13, 15, 18, 19, 20
_LINE = 8  # The floats in a cache line.
# More than the relative error of any one formula here, which has fewer than 32 roundings.
_FORMULA_ERROR = 16 * EPSILON


class Span(NamedTuple):
    """The least and the largest of some drifts, widened by their rounding."""

    low: float = math.inf
    high: float = -math.inf

    def joined(self, other: tuple[float, float]) -> Span:
        """Return the least span that holds this one and `other`."""
        return Span(min(self.low, other[0]), max(self.high, other[1]))


class IdleChoices(NamedTuple):
    """What is allowed with nothing in transit. No stock below `lowest` recurs."""

    lowest: int
    # By occasion: the highest stock at which some order is forced, and each kind is allowed.
    must: tuple[int, int, int]
    may_lead: tuple[int, int, int]
    may_instant: tuple[int, int, int]
    # By phase: the stocks that an instant order may go up to.
    first: tuple[int, int]
    last: tuple[int, int]


def no_orders(blocks: int) -> Floats:
    """Return limits that allow no order, as [block, row, lane]."""
    limits = np.full((blocks, LIMIT_ROWS, LANES), float(NEVER))
    limits[:, BEYOND] = np.inf
    return limits


@inline
def lane(row: int, j: int) -> int:
    """Return the place of a row's lane j in a flat array. Constant offsets let loops vectorize."""
    return at(row * LANES + j)


@inline
def copy_row(state: Floats, row: int, level: Floats, phase: int) -> None:
    """Copy a `row` of `state` to the lanes of `phase` in one level of a block."""
    for j in range(len(level) // 2):  # A loop of constant length would be unrolled instead.
        level[lane(phase, j)] = state[lane(row, j)]


@kernel_step
def block_state(rows: int) -> Floats:
    """Return room for `rows` rows of lanes, starting on a cache line.

    A loop over the lanes vectorizes only if all that it writes is in one such array.
    """
    room = np.zeros(rows * LANES + _LINE)
    return room[_LINE - np.int64(room.ctypes.data) // room.itemsize % _LINE :]


@inline
def _drift(
    dynamics: TransitDynamics,
    cost: float,
    change_rate: float,
    rest: float,
    lower: float,
    other: float,
    delivery_term: float,
) -> tuple[float, float]:
    """Return two floats with the b of a state between them, also after an overflow.

    `rest` is its W, and `lower` and `other` are V after a demand and after a change of phase. Each
    V may carry one rounding, from adding a fixed cost.
    """
    demand_term = dynamics.demand * (lower - rest)
    change_term = change_rate * (other - rest)
    drift = cost + demand_term + change_term + delivery_term
    size = cost + abs(demand_term) + abs(change_term) + abs(delivery_term)
    error = 4 * EPSILON * size + 0.51 * EPSILON * (dynamics.demand + change_rate) * abs(rest)
    is_finite = error < np.inf
    return drift - error if is_finite else -np.inf, drift + error if is_finite else np.inf


@kernel
def block_drift(
    dynamics: TransitDynamics,
    delivered: Floats,
    first_quantity: int,
    height: int,
    limits: Floats,
    rest: Floats,
    after: Floats,
    spans: Floats,
) -> None:
    """Put each column's least and largest b in the two rows of `spans`, and its V in `after`.

    `delivered` is U, `limits` is flat, and `rest` and `after` are W and V as [stock, phase and
    lane]. Going down the levels carries along the least W of the allowed targets above each stock.
    """
    state = block_state(_STATE_ROWS)
    for place in range(LIMIT_ROWS * LANES):
        state[place] = limits[place]
    for j in range(LANES):
        state[lane(_LEAST + UP, j)] = state[lane(_LEAST + DOWN, j)] = limits[lane(BEYOND, j)]
        state[lane(_LOW, j)] = np.inf
        state[lane(_HIGH, j)] = -np.inf
    _go_down(dynamics, delivered, first_quantity, height, rest, state, after)
    for j in range(LANES):
        spans[0, j], spans[1, j] = state[lane(_LOW, j)], state[lane(_HIGH, j)]


@inline
def _go_down(
    dynamics: TransitDynamics,
    delivered: Floats,
    first_quantity: int,
    height: int,
    rest: Floats,
    state: Floats,
    after: Floats,
) -> None:
    """Do the work of `block_drift`. The drift at a stock needs V at that stock and one below."""
    for stock in range(height + 1, -1, -1):
        for j in range(LANES):
            state[lane(_CHANGED + UP, j)] = state[lane(_LOWER + DOWN, j)]
            state[lane(_CHANGED + DOWN, j)] = state[lane(_LOWER + RECOVERED, j)]
        if stock:  # At stock 0 a demand is lost, and leads to the same stock.
            _decide_level(dynamics, float(stock - 1), rest[stock - 1], state)
            copy_row(state, _LOWER + UP, after[stock - 1], UP)
            copy_row(state, _LOWER + DOWN, after[stock - 1], DOWN)
        if stock <= height:
            own, position = rest[stock], stock + first_quantity
            _take_drift(dynamics, stock, UP, own, delivered[UP, position:], state)
            _take_drift(dynamics, stock, DOWN, own, delivered[DOWN, position:], state)


@inline
def _take_drift(
    dynamics: TransitDynamics,
    stock: int,
    phase: int,
    rest: Floats,
    delivered: Floats,
    state: Floats,
) -> None:
    """Take b at `stock` in `phase` into each column's span, where resting there is allowed."""
    cost, x = cost_rate(dynamics, stock), float(stock)
    change_rate = dynamics.disruption if phase == UP else dynamics.recovery
    for j in range(LANES):
        value = rest[lane(phase, j)]
        low, high = _drift(
            dynamics,
            cost,
            change_rate,
            value,
            state[lane(_LOWER + phase, j)],
            state[lane(_CHANGED + phase, j)],
            dynamics.delivery * (delivered[j] - value),
        )
        rests = x > state[lane(MUST + phase, j)]
        state[lane(_LOW, j)] = min(state[lane(_LOW, j)], low if rests else np.inf)
        state[lane(_HIGH, j)] = max(state[lane(_HIGH, j)], high if rests else -np.inf)


@inline
def _decide_level(dynamics: TransitDynamics, x: float, rest: Floats, state: Floats) -> None:
    """Put V at the stock `x` in `state`, and then take W there into the targets' least."""
    for j in range(LANES):
        up, down = rest[lane(UP, j)], rest[lane(DOWN, j)]
        least_up, least_down = state[lane(_LEAST + UP, j)], state[lane(_LEAST + DOWN, j)]
        up_order = dynamics.instant_costs[UP] + least_up
        down_order = dynamics.instant_costs[DOWN] + least_down
        state[lane(_LOWER + UP, j)] = _least_allowed(x, state, UP, j, up, up_order)
        state[lane(_LOWER + DOWN, j)] = _least_allowed(x, state, DOWN, j, down, down_order)
        state[lane(_LOWER + RECOVERED, j)] = _least_allowed(x, state, RECOVERED, j, up, up_order)
        up_target = up if _is_target(x, state, UP, j) else np.inf
        down_target = down if _is_target(x, state, DOWN, j) else np.inf
        state[lane(_LEAST + UP, j)] = min(least_up, up_target)
        state[lane(_LEAST + DOWN, j)] = min(least_down, down_target)


@inline
def takes_order(x: float, must: float, may: float, wait: float, order: float) -> bool:
    """Return whether an order at the stock `x` is forced, or is allowed and beats waiting."""
    return (x <= must) | ((x <= may) & (order < wait))


@inline
def _least_allowed(
    x: float, limits: Floats, occasion: int, j: int, wait: float, order: float
) -> float:
    """Return V in lane j: the lesser of `wait` and `order`, as far as `limits` allow each."""
    must, may = limits[lane(MUST + occasion, j)], limits[lane(MAY + occasion, j)]
    return order if takes_order(x, must, may, wait, order) else wait


@inline
def _is_target(x: float, limits: Floats, phase: int, j: int) -> bool:
    """Return whether an instant order in lane j may go up to the stock `x`."""
    first: float = limits[lane(FIRST + phase, j)]
    last: float = limits[lane(LAST + phase, j)]
    return (x >= first) & (x <= last)


@kernel
def take_least_orders(
    values: Floats,
    phase: int,
    first_quantity: int,
    highest_stock: int,
    first_level: int,
    last_level: int,
    least: Floats,
    quantities: Integers,
) -> None:
    """Lower `least`, by stock, to a block's `values` in `phase`, and note the quantity of each.

    Only stocks up to `highest_stock` count, and only positions from `first_level` to `last_level`.
    """
    lowest_stock = max(0, first_level - first_quantity - LANES + 1)
    for x in range(lowest_stock, min(highest_stock, last_level - first_quantity) + 1):
        best, position = least[x], x + first_quantity
        for j in range(max(0, first_level - position), min(LANES, last_level - position + 1)):
            if values[x, lane(phase, j)] < best:
                best = values[x, lane(phase, j)]
                quantities[x] = first_quantity + j
        least[x] = best


@kernel
def column_drift(
    dynamics: TransitDynamics, rest: Floats, after: Floats, delivered: Floats, rests: Flags
) -> tuple[float, float]:
    """Return the least and largest b in the states `rests` of one column with q = 0.

    `rest` is W by [phase, stock], and `after` is V by [occasion, stock]. The idle column has no
    deliveries, so for that one `delivered` is `rest` itself.
    """
    low, high = np.inf, -np.inf
    for phase in range(2):
        change_rate = dynamics.disruption if phase == UP else dynamics.recovery
        changed = DOWN if phase == UP else RECOVERED
        for x in range(rests.shape[1]):
            if rests[phase, x]:
                value = rest[phase, x]
                own_low, own_high = _drift(
                    dynamics,
                    cost_rate(dynamics, x),
                    change_rate,
                    value,
                    after[phase, max(x - 1, 0)],
                    after[changed, x],
                    dynamics.delivery * (delivered[phase, x] - value),
                )
                low, high = min(low, own_low), max(high, own_high)
    return low, high


@kernel
def boundary_drift(
    dynamics: TransitDynamics, top: int, rest: Floats, after: Floats, delivered: Floats
) -> float:
    """Return the least b at any stock above `top`, where W, V and U are all as at `top`.

    The arrays have those values by phase or occasion, and by column. Only the cost of holding
    varies up there, so the stock `top` + 1 stands for all.
    """
    low = np.inf
    for phase in range(2):
        change_rate = dynamics.disruption if phase == UP else dynamics.recovery
        changed = DOWN if phase == UP else RECOVERED
        for column in range(rest.shape[1]):
            value = rest[phase, column]
            own_low, _ = _drift(
                dynamics,
                cost_rate(dynamics, top + 1),
                change_rate,
                value,
                after[phase, column],
                after[changed, column],
                dynamics.delivery * (delivered[phase, column] - value),
            )
            low = min(low, own_low)
    return low


def idle_values(
    dynamics: TransitDynamics, choices: IdleChoices, rest: Floats, lead_orders: Floats
) -> tuple[Floats, Flags]:
    """Return V of the idle column by [occasion, stock], and the states in which it may rest."""
    top = rest.shape[1] - 1
    instant_orders = np.full(rest.shape, np.inf)
    rests = np.ones(rest.shape, np.bool_)
    for phase in PHASES:
        first, last = choices.first[phase], choices.last[phase]
        least_from = np.minimum.accumulate(rest[phase, first : last + 1][::-1])[::-1]
        instant_orders[phase, : first - 1] = least_from[0]
        instant_orders[phase, first - 1 : last] = least_from
        instant_orders[phase] += dynamics.instant_costs[phase]
        rests[phase, : choices.must[phase] + 1] = False

    after = np.empty((len(OCCASIONS), top + 1))
    for occasion, phase in enumerate(PHASE_OF):
        values = after[occasion]
        values[:] = rest[phase]
        values[: choices.must[occasion] + 1] = np.inf
        for orders, may in (lead_orders, choices.may_lead), (instant_orders, choices.may_instant):
            allowed = slice(may[occasion] + 1)
            np.minimum(values[allowed], orders[phase, allowed], out=values[allowed])
    return after, rests


def idle_boundary_drift(dynamics: TransitDynamics, rest: Floats, after: Floats) -> float:
    """Return the idle column's least b above its last stock, where W and V are flat."""
    last_rest = rest[:, -1:].copy()
    return boundary_drift(dynamics, rest.shape[1] - 1, last_rest, after[:, -1:].copy(), last_rest)


def whole_drift(
    dynamics: TransitDynamics,
    idle: tuple[float, float],
    columns: Span,
    after: Floats,
    delivered: Floats,
    shift: float,
    order_error: float,
) -> Span:
    """Return the span of the true drift in all states, from those of the `idle` and other columns.

    `after` and `delivered` are V and U at the stocks that can be delivered. The values O + s that
    gave V are within `order_error` of the true ones, which a further shift of that size absorbs.
    """
    excess = after - delivered
    largest = magnitude(after) + magnitude(delivered) + abs(shift)
    error = order_error + _FORMULA_ERROR * largest
    if not error < math.inf:
        return Span(-math.inf, math.inf)
    low = columns.low + dynamics.delivery * (float(excess.min()) - shift - error)
    high = columns.high + dynamics.delivery * (float(excess.max()) - shift + error)
    whole = Span(low, high).joined(idle)
    return Span(
        whole.low - EPSILON * abs(whole.low) - UNDERFLOW,
        whole.high + EPSILON * abs(whole.high) + UNDERFLOW,
    )


def magnitude(values: Floats) -> float:
    """Return the largest absolute value, which is NaN if any value is."""
    return float(np.abs(values).max(initial=0.0))


def rounding_of_orders(dynamics: TransitDynamics, orders: Floats, shift: float) -> float:
    """Return the most that adding fixed costs and the `shift` can have changed `orders`."""
    fixed = dynamics.lead_costs[UP] + dynamics.instant_costs[UP]
    return _FORMULA_ERROR * (magnitude(orders[orders != np.inf]) + abs(shift) + fixed)


class Powers:
    """A `table` of Mˣ, and the most that its rounding adds to b for each unit of the largest C."""

    def __init__(self, dynamics: TransitDynamics, top: int) -> None:
        self.top = top
        self.table = powers_of_m(dynamics, top)
        self.error = 0.0
        costless = dynamics._replace(holding=0.0)
        for last in PHASES:
            values = self.table[:, last].copy()
            span = free_drift(costless, values, np.zeros_like(values))
            self.error += max(-span.low, span.high) * (1 + _FORMULA_ERROR)


def free_drift(dynamics: TransitDynamics, values: Floats, delivered: Floats) -> Span:
    """Return the span of b above stock 0 in a column with q = 0 that never orders."""
    rests = np.ones(values.shape, np.bool_)
    rests[:, 0] = False
    return Span(*column_drift(dynamics, values, values[list(PHASE_OF)], delivered, rests))


class FreeOffsets(NamedTuple):
    """The C of some free columns, by [phase, quantity]."""

    offsets: Floats
    largest: float  # No true C is larger in size.
    error: float  # Each true C is at least `offsets` less this. For one rule it is within this.


@kernel
def served_offsets(
    dynamics: TransitDynamics, powers: Floats, free: Floats, most: int, first: int, last: int
) -> tuple[Floats, float, float]:
    """Return `FreeOffsets` for quantities up to `most`, where stock 0 is met by an order up to T.

    That order's equation gives C(q) = (I − Mᵀ)⁻¹·(K + F(T + q) − F(q)). Each rule has its own T,
    from `first` to `last`, and so its own C. The least C bounds them all, since Mˣ ≥ 0.
    """
    fixed = dynamics.instant_costs[UP]
    steepest = 0.0
    for phase in range(2):
        for y in range(most + last):
            steepest = max(steepest, abs(free[phase, y + 1] - free[phase, y]))
    offsets = np.full((2, most + 1), np.inf)
    up_offsets, down_offsets, up_free, down_free = offsets[UP], offsets[DOWN], free[UP], free[DOWN]
    largest = error = 0.0
    for level in range(first, last + 1):
        up_up, up_down = 1 - powers[UP, UP, level], powers[UP, DOWN, level]
        down_up, down_down = powers[DOWN, UP, level], 1 - powers[DOWN, DOWN, level]
        determinant = up_up * down_down - up_down * down_up
        cancellation = (up_up * down_down + up_down * down_up) / determinant
        if not 0 < cancellation * _FORMULA_ERROR < 1e-3:
            return offsets, np.inf, np.inf
        scale = 1 / determinant
        size = 1.01 * scale * max(down_down + up_down, down_up + up_up) * (fixed + level * steepest)
        largest = max(largest, size)
        error = max(error, _FORMULA_ERROR * cancellation * size)
        up_above, down_above = up_free[level:], down_free[level:]
        for q in range(most + 1):
            up = fixed + (up_above[q] - up_free[q])
            down = fixed + (down_above[q] - down_free[q])
            up_offsets[q] = min(up_offsets[q], scale * (down_down * up + up_down * down))
            down_offsets[q] = min(down_offsets[q], scale * (down_up * up + up_up * down))
    return offsets, largest, error


def offsets_from(
    dynamics: TransitDynamics, free: Floats, empty: Floats, size: float
) -> FreeOffsets:
    """Return the free columns whose V at stock 0 is `empty`, a sum of terms of at most `size`."""
    count = empty.shape[1]
    transit_holding = dynamics.holding / dynamics.delivery * np.arange(count)
    offsets = empty - free[:, :count] + transit_holding
    error = _FORMULA_ERROR * (size + magnitude(free) + transit_holding[-1])
    return FreeOffsets(offsets, magnitude(offsets) + error, error)


def waiting_offsets(
    dynamics: TransitDynamics, free: Floats, delivered: Floats, gain: float, most: int
) -> FreeOffsets:
    """Return the free columns up to `most` that wait at stock 0, where their drift is `gain`."""
    times = times_in_phases(dynamics.delivery, dynamics.disruption, dynamics.recovery)
    values = delivered[:, : most + 1]
    rates = dynamics.empty_cost - gain + dynamics.delivery * values
    size = (dynamics.empty_cost + abs(gain)) / dynamics.delivery + magnitude(values)
    return offsets_from(dynamics, free, np.reshape(times, (2, 2)) @ rates, size)


@kernel
def take_least_free_orders(
    dynamics: TransitDynamics,
    powers: Floats,
    free: Floats,
    offsets: Floats,
    first_quantity: int,
    highest_stock: int,
    first_level: int,
    last_level: int,
    least: Floats,
) -> None:
    """Do as `take_least_orders` does in the available phase, for the free columns `offsets`."""
    per_unit = dynamics.holding / dynamics.delivery
    up_power, down_power = powers[UP, UP], powers[UP, DOWN]
    # In falling order of q, so that the inner loop runs forward through every array.
    falling = np.empty((2, last_level + 1))
    for q in range(last_level + 1):
        falling[UP, last_level - q] = offsets[UP, q]
        falling[DOWN, last_level - q] = offsets[DOWN, q]
    for level in range(first_level, last_level + 1):
        up, down = falling[UP, last_level - level :], falling[DOWN, last_level - level :]
        at_level = free[UP, level]
        for x in range(min(highest_stock, level - first_quantity) + 1):
            value = (
                at_level - per_unit * (level - x) + up_power[x] * up[x] + down_power[x] * down[x]
            )
            least[x] = min(least[x], value)


def free_error(dynamics: TransitDynamics, free: Floats, columns: FreeOffsets) -> float:
    """Return the most by which rounding can have changed a computed W of the free `columns`."""
    transit_holding = dynamics.holding / dynamics.delivery * free.shape[1]
    size = magnitude(free) + transit_holding + columns.largest
    return float(1.01 * columns.error + _FORMULA_ERROR * size)


def values_beyond(dynamics: TransitDynamics, delivered: Floats, lowest: int, gain: float) -> Floats:
    """Return B at stock 0 by [phase, position], rounded down. U below `lowest` is not used.

    B rises by h/ν for each unit of stock, and the rounding of that term is allowed for.
    """
    top = delivered.shape[1] - 1
    least = np.empty_like(delivered)
    least[:, lowest:] = np.minimum.accumulate(delivered[:, : lowest - 1 : -1], axis=1)[:, ::-1]
    least[:, :lowest] = least[:, lowest, None]
    mean = free_values(dynamics._replace(holding=0.0), least, 0.0, top)
    waiting = (dynamics.holding * dynamics.lead_demand + gain) / dynamics.delivery
    # Each level's rounding fades by the chance of a delivery, so about λ/ν of them add up.
    size = (dynamics.lead_demand + 2) * magnitude(least)
    size += (dynamics.holding * (dynamics.lead_demand + top) + abs(gain)) / dynamics.delivery
    return mean - float(waiting + _FORMULA_ERROR * size)

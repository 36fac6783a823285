"""The optimum with one lead time, in memory that is linear in the stock.

The *lead* supplier has the lead time, and the *instant* one has none. A *column* is the states with
one quantity in transit, and the *idle* column has none. A *block* is `LANES` neighbouring columns,
one in each *lane*. W is a state's relative value at rest, V the value just before a decision, U a
stand-in for the idle column's V at a delivery, and g the gain. O is the value of a lead order. The
*drift* b is the cost rate plus the expected rate of change of W. E is the least W among the targets
of an instant order. λ is the demand rate, ν the rate of delivery, and h the holding cost. Mᵏ has
the chances that k demands come before the delivery, by first and last phase. A *free* column orders
only at stock 0, so its W is F(x + q) − h·q/ν + Mˣ·C(q) at the stock x and quantity q, with one F
for all. Any other is *walked*, level by level.

A *pass* solves the columns for the present U and g, and then the idle column, which gives the next
U. The first U comes from copies of the model in larger units.

- With a primary lead time, an instant order gains nothing by coming before stock 0. So every column
  is free, and a pass takes linear time if the best quantities are found by descent.
- With a secondary lead time, only the blocks of columns near those in use are solved.

`proof` assumes none of this. If its bounds are apart because an order was missed, the passes go on
with a wider search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.anderson import Anderson
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.bounds import Bounds
from qrgap.ctmc.numerics.compiled import at, inline, kernel
from qrgap.ctmc.transit.dynamics import (
    DOWN,
    NEVER,
    PHASE_OF,
    PHASES,
    RECOVERED,
    UP,
    TransitDynamics,
    free_values,
    powers_of_m,
)
from qrgap.ctmc.transit.policy import ColumnPolicy
from qrgap.mdp.transit import bounds
from qrgap.mdp.transit.bounds import LANES, LAST, MAY, IdleChoices, lane
from qrgap.mdp.transit.proof import ColumnCheck, Proved
from qrgap.mdp.transit.proposals import (
    FOUND_ROWS,
    INSTANT,
    LEAD,
    LEAST,
    REORDER,
    TARGET,
    WAIT,
    IdleColumn,
    delivery_law,
    extrapolated,
    solve_block,
)
from qrgap.mdp.transit.relaxation import Guess

MOST_PASSES = 150
_MOST_STOCK = 100_000  # The proof of this many levels takes about a minute.
_MOST_PROOFS = 4
_ANDERSON_DEPTH = 6
_COARSE_TOLERANCE, _FINE_TOLERANCE = 1e-4, 1e-11
_STALLED_PASSES = 8  # Without a narrower span.
_FIRST_LEVELS = 100  # About this many levels make up the coarsest copy's stock.
_FINER = 5  # The ratio of one copy's unit to the next one's.
_GROWTH, _MARGIN = 1.25, 1.08  # Of a grid that was too small, and of the next copy's grid.
_SAMPLES = 12  # Places that a descent tries first, and blocks that a first pass solves.
_EARLY_PASSES, _LAW_PERIOD = 3, 12  # The law of deliveries is renewed in these, and this often.
_LEAD_TIMES = 4  # No order is proposed with this many lead times' demand above the best stock.
_MOST_IMPROVEMENTS = 60  # Of one free column's two decisions.


class ProvedOptimum(NamedTuple):
    """A policy whose cost is at most the upper bound. No policy costs less than the lower one."""

    policy: ColumnPolicy
    bounds: Bounds
    guess: Guess


def find_optimum(
    dynamics: TransitDynamics, tolerance: float, observe: Callable[[Bounds], None]
) -> ProvedOptimum | None:
    """Return the narrowest proof that was found, which may miss `tolerance`, or else None."""
    lot = math.sqrt(2 * dynamics.demand * _larger_fixed_cost(dynamics) / dynamics.holding)
    outage = dynamics.demand / dynamics.recovery
    if not lot + 3 * dynamics.lead_demand < _MOST_STOCK:
        return None
    rough = lot + min(outage, _MOST_STOCK) + 3 * dynamics.lead_demand
    unit = max(1.0, rough / _FIRST_LEVELS)
    top = _whole_blocks(2 * rough / unit)
    guess = Guess(np.zeros((2, 1)), dynamics.holding * rough / 2)
    while True:
        problem = _Problem(dynamics.in_units_of(unit) if unit > 1 else dynamics, guess, top)
        if not problem.iterate(_COARSE_TOLERANCE if unit > 1 else _FINE_TOLERANCE):
            return None
        values, gain = problem.guess
        if not problem.fits:
            ratio, needed = 1.0, _GROWTH * top
        elif unit > 1:
            ratio = min(unit, _FINER)
            needed = ratio * _MARGIN * (max(problem.reach, problem.least_top) + 1)
        elif (proved := problem.best_proof(tolerance, observe)) is not None or problem.fits:
            return proved
        else:
            ratio, needed = 1.0, _GROWTH * top
        unit /= ratio
        stocks, top = np.arange(top + 1), _whole_blocks(needed)
        known = np.arange(min(top, int(ratio * stocks[-1])) + 1) / ratio
        if top * unit > _MOST_STOCK and (unit == 1 or problem.fits or top > _MOST_STOCK):
            return None
        guess = Guess(np.array([np.interp(known, stocks, row) for row in values]), gain)


def _larger_fixed_cost(dynamics: TransitDynamics) -> float:
    return max(dynamics.instant_costs[UP], dynamics.lead_costs[UP])


def _whole_blocks(levels: float) -> int:
    """Return the least multiple of `LANES` above `levels`."""
    return (int(levels) // LANES + 1) * LANES


class _Problem:
    """The model on the stocks up to `top`, with W as it stands."""

    def __init__(self, dynamics: TransitDynamics, guess: Guess, top: int) -> None:
        self._dynamics = dynamics
        self._top = top
        self._gain = guess.gain
        # Above the guess, U starts at the cost of holding stock until it is used. Were U too low
        # there, orders would chase it, and it would rise by only one lead time's cost in a pass.
        known = guess.values.shape[1] - 1
        stocks = np.arange(2 * top + 2).clip(known, top)
        holding = dynamics.holding * (stocks**2 - known**2) / (2 * dynamics.demand)
        self._delivered = guess.values[:, np.arange(2 * top + 2).clip(0, known)] + holding
        self._delivered = np.ascontiguousarray(self._delivered)
        self._powers = powers_of_m(dynamics, top + 1)
        self._idle = IdleColumn.blank(top)
        self._idle.unknowns[1] = self._delivered[DOWN, 1:].min()
        self._idle.targets[:] = self._delivered[:, 1:].argmin(axis=1) + 1
        self._shift = 0.0
        self._is_cramped = False  # Whether the last proof lost most at the boundary.
        self._quantities = np.ones((2, top + 1), np.int64)  # The best lead order at each stock.
        self._columns: _FreeColumns | _WalkedColumns
        forced = NEVER if dynamics.is_lost else 0
        anywhere, targets = (top, top, top), ((1, 1), (top, top))
        if dynamics.primary_leads:
            self._columns = _FreeColumns(dynamics, self._powers, top)
            may_lead, may_instant = (top, NEVER, top), (0, 0, 0)
        else:
            self._columns = _WalkedColumns(dynamics, top)
            may_lead, may_instant = anywhere, (top, NEVER, top)
        self._proposed = IdleChoices(0, (forced,) * 3, may_lead, may_instant, *targets)

    @property
    def guess(self) -> Guess:
        """The last pass's U and g, from which to start on another grid."""
        return Guess(self._idle.after.copy(), self._idle.gain)

    @property
    def _lead_orders(self) -> Integers:
        """The quantity of the lead order that is placed, or 0, by [phase, stock]."""
        return np.where(self._idle.kinds == LEAD, self._quantities, 0)

    @property
    def reach(self) -> int:
        """The highest position that the policy orders up to."""
        lead = self._lead_orders
        used = lead[lead > 0]
        idle_targets = self._idle.targets[(self._idle.kinds == INSTANT).any(axis=1)]
        orders = self._columns.reorder_points[:, used] > NEVER
        levels = (
            (lead + np.arange(self._top + 1))[lead > 0],
            (self._columns.targets[:, used] + used)[orders],
            idle_targets,
        )
        return max(int(each.max(initial=0)) for each in levels)

    @property
    def fits(self) -> bool:
        """Whether the policy stays below the last stock, and the stocks above it cost enough."""
        return self.reach < self._top and self.least_top < self._top and not self._is_cramped

    @property
    def least_top(self) -> int:
        """The stock from which the idle column's W rises in both phases."""
        return int(self._idle.rest[:, 1:].argmin(axis=1).max()) + 1

    def iterate(self, tolerance: float) -> bool:
        """Take passes until U settles, or gains no more. Return whether its numbers are finite."""
        dynamics, idle, delivered = self._dynamics, self._idle, self._delivered
        stocks = slice(1, self._top + 1)
        narrowest, stalled = math.inf, 0
        for count in range(MOST_PASSES):
            clock.check_time()
            orders = self._columns.lead_orders(delivered, self._gain, self._quantities)
            if count < _EARLY_PASSES or count % _LAW_PERIOD == 0:
                law = self._delivery_law()
                anderson = Anderson(2 * self._top + 1, _ANDERSON_DEPTH)
            self._shift = idle.solve(
                dynamics,
                self._sensible_choices(),
                orders,
                law,
                delivered,
                self._gain,
                may_discard=False,
            )
            excess = idle.after[:, stocks] - delivered[:, stocks] - self._shift
            width = dynamics.delivery * bounds.magnitude(excess) + abs(idle.gain - self._gain)
            if not width < math.inf:
                return False
            stalled = stalled + 1 if width >= narrowest else 0
            narrowest = min(narrowest, width)
            is_stuck = stalled > _STALLED_PASSES and width < _COARSE_TOLERANCE**2 * idle.gain
            is_settled = width <= tolerance * idle.gain or is_stuck
            has_new_blocks = self._columns.focus_on(self._quantities, idle.kinds == LEAD)
            if (is_settled and not has_new_blocks) or count == MOST_PASSES - 1:
                break
            point = np.append(delivered[:, stocks], self._gain)
            point = anderson.next(point, np.append(idle.after[:, stocks], idle.gain))
            delivered[:, stocks], self._gain = point[:-1].reshape(2, -1), float(point[-1])
            delivered[:, stocks.stop :] = delivered[:, self._top, None]
        return idle.gain > 0

    def _sensible_choices(self) -> IdleChoices:
        """Return the choices to propose from, without lead orders far above the best stock.

        Such an order looks good wherever U is too low, and then keeps U from rising.
        """
        best_stock = int(self._delivered[:, 1 : self._top + 1].argmin(axis=1).max()) + 1
        highest = math.ceil(best_stock + _LEAD_TIMES * self._dynamics.lead_demand) + 1
        up, down, recovered = (min(may, highest) for may in self._proposed.may_lead)
        return self._proposed._replace(may_lead=(up, down, recovered))

    def _delivery_law(self) -> Floats:
        """Return the law of deliveries after the lead order at the reorder point."""
        phase = UP if self._dynamics.primary_leads else DOWN
        stock = max(0, int((self._idle.kinds[phase] == WAIT).argmax()) - 1)
        position = min(stock + int(self._quantities[phase, stock]), self._top)
        return delivery_law(self._powers, phase, position, 1)

    def best_proof(
        self, tolerance: float, observe: Callable[[Bounds], None]
    ) -> ProvedOptimum | None:
        """Prove bounds, searching wider while they miss `tolerance`. None asks for more stock."""
        best = None
        for count in range(_MOST_PROOFS):
            if count and not (self.iterate(_FINE_TOLERANCE) and self.fits):
                break
            policy = self._policy()
            lower, upper, beyond, quantities, is_ordered = self._prove(policy)
            self._is_cramped = beyond < self._gain * (1 - 10 * _FINE_TOLERANCE)
            proved = Bounds(max(float(lower), 0.0), float(upper))
            if proved.width < (math.inf if best is None else best.bounds.width):
                best = ProvedOptimum(policy, proved, self.guess)
                observe(proved)
            if proved.within(tolerance):
                return best
            if self._is_cramped or not self._columns.widen(quantities, is_ordered):
                break
        return best if self.fits else None

    def _policy(self) -> ColumnPolicy:
        """Return the proposed policy, with instant orders only in the columns that it uses."""
        policy, lead = ColumnPolicy.waiting(self._top), self._lead_orders
        used = lead[lead > 0]
        policy.quantities[:] = lead[list(PHASE_OF)]
        policy.reorder_points[:2, used] = self._columns.reorder_points[:, used]
        policy.targets[:, used] = self._columns.targets[:, used]
        for phase in PHASES:
            stocks = np.flatnonzero(self._idle.kinds[phase] == INSTANT)
            policy.reorder_points[phase, 0] = stocks.max(initial=NEVER)
        policy.targets[:, 0] = self._idle.targets
        policy.reorder_points[RECOVERED] = policy.reorder_points[UP]
        return policy

    def _prove(self, policy: ColumnPolicy) -> Proved:
        """Write out every column, and return what W proves of the optimum and of `policy`."""
        check = ColumnCheck(self._dynamics, self._delivered, policy)
        for start in range(1, self._top + 1, LANES):
            clock.check_time()
            self._columns.write_block(self._delivered, self._gain, start, check)
        return check.proved(self._idle.rest, self._shift)


class _FreeColumns:
    """The columns with a primary lead time, which call the secondary supplier only at stock 0."""

    def __init__(self, dynamics: TransitDynamics, powers: Floats, top: int) -> None:
        self._dynamics, self._powers, self._top = dynamics, powers, top
        self._stride = max(1, top // _SAMPLES)
        self._offsets = np.zeros((2, top + 1))
        self.reorder_points = np.zeros((2, top + 1), np.int64)
        self.targets = np.zeros((2, top + 1), np.int64)

    def lead_orders(self, delivered: Floats, gain: float, quantities: Integers) -> Floats:
        """Return O by [phase, stock], and put the quantity of each order in `quantities`."""
        dynamics, powers, stride = self._dynamics, self._powers, self._stride
        self._free = free = free_values(dynamics, delivered, gain, 2 * self._top)
        decisions = self._offsets, self.reorder_points, self.targets
        _solve_free_columns(dynamics, powers, free, delivered, gain, stride, *decisions)
        return _best_free_orders(dynamics, powers, free, self._offsets, stride, quantities[UP])

    def focus_on(self, quantities: Integers, is_ordered: Flags) -> bool:
        """Return False: every column is always solved."""
        return False

    def widen(self, quantities: Integers, is_ordered: Flags) -> bool:
        """Try more places before each descent. Return whether there were any more."""
        before, self._stride = self._stride, max(1, self._stride // _SAMPLES)
        return self._stride < before

    def write_block(self, delivered: Floats, gain: float, start: int, check: ColumnCheck) -> None:
        """Hand `check` the W of the block from `start` on, as of the last `lead_orders`."""
        dynamics, rest = self._dynamics, check.rest
        _write_free_block(dynamics, self._powers, self._free, self._offsets, start, rest)
        # So far stock 0 has V, and resting there takes one more step of the recurrence.
        after = rest[0].reshape(2, LANES)
        changes = np.array([[dynamics.disruption], [dynamics.recovery]])
        rates = dynamics.empty_cost - gain + dynamics.delivery * delivered[:, start : start + LANES]
        rates += dynamics.demand * after + changes * after[::-1]
        after[:] = rates / (dynamics.demand + dynamics.delivery + changes)
        check.least_drifts(start)
        check.keep(start)


class _WalkedColumns:
    """The columns with a secondary lead time. A pass solves only the blocks in `_active`."""

    def __init__(self, dynamics: TransitDynamics, top: int) -> None:
        self._dynamics, self._top = dynamics, top
        self._blocks = top // LANES
        self._spacing = max(1, self._blocks // _SAMPLES)
        self._active = set(range(0, self._blocks, self._spacing))
        self._solved: set[int] = set()  # The blocks that have a guess at E.
        self._found = np.zeros((self._blocks, FOUND_ROWS, LANES))
        self._rest = np.empty((top + 1, 2 * LANES))
        self.reorder_points = np.full((2, top + 1), NEVER, np.int64)
        self.targets = np.zeros((2, top + 1), np.int64)

    def _solve(
        self,
        delivered: Floats,
        gain: float,
        block: int,
        rest: Floats,
        last_discard: Integers | int = NEVER,
    ) -> None:
        """Put a block's W in `rest`.

        A column orders below its target. Up to its stock `last_discard` it may also go down to the
        target at an order's cost, which no policy can.
        """
        dynamics, top, found, start = (
            self._dynamics,
            self._top,
            self._found[block],
            1 + block * LANES,
        )
        if block not in self._solved and block - 1 in self._solved:
            found[LEAST] = extrapolated(self._found[block - 1, LEAST])
        elif block not in self._solved and self._solved:
            nearest = min(self._solved, key=lambda other: abs(other - block))
            found[LEAST] = self._found[nearest, LEAST, -1 if nearest < block else 0]
        self._solved.add(block)
        limits = bounds.no_orders(1)[0]
        limits[[MAY + UP, MAY + RECOVERED, LAST + UP]] = top
        solve_block(dynamics, delivered, gain, start, top, limits.ravel(), found.ravel(), rest)
        # The same E then serves the true column, since no state depends on a higher one.
        limits[[MAY + UP, MAY + RECOVERED]] = np.maximum(last_discard, found[TARGET] - 1)
        limits[LAST + UP] = found[TARGET]
        solve_block(dynamics, delivered, gain, start, top, limits.ravel(), found.ravel(), rest)

    def lead_orders(self, delivered: Floats, gain: float, quantities: Integers) -> Floats:
        """Return O by [phase, stock], and put the quantity of each order in `quantities`."""
        top, rest = self._top, self._rest
        orders = np.full((2, top + 1), np.inf)
        for block in sorted(self._active):
            clock.check_time()
            self._solve(delivered, gain, block, rest)
            found, start = self._found[block], 1 + block * LANES
            self.reorder_points[UP, start : start + LANES] = found[REORDER]
            self.targets[UP, start : start + LANES] = found[TARGET]
            ordering = rest[: int(found[REORDER].max()) + 1, :LANES]
            is_low = np.arange(len(ordering))[:, None] <= found[REORDER]
            np.copyto(ordering, self._dynamics.instant_costs[UP] + found[LEAST], where=is_low)
            for phase in PHASES:
                least = orders[phase]
                bounds.take_least_orders(
                    rest, phase, start, top, 0, 2 * top, least, quantities[phase]
                )
        orders += np.array(self._dynamics.lead_costs)[:, None]
        return orders

    def focus_on(self, quantities: Integers, is_ordered: Flags) -> bool:
        """Keep only the blocks near the orders that are placed. Return whether any is new."""
        wanted = np.append(quantities[is_ordered], quantities[DOWN, 0])
        used = np.unique((wanted - 1) // LANES)
        # The first blocks are spaced out, so the search closes in by halves.
        self._spacing = (self._spacing + 1) // 2
        near = np.add.outer(used, [-self._spacing, -1, 0, 1, self._spacing])
        if used[-1] - used[0] < len(used) * _SAMPLES:  # Neighbouring stocks order alike.
            near = np.append(near, np.arange(used[0], used[-1]))
        blocks = set(np.clip(near, 0, self._blocks - 1).ravel().tolist())
        before, self._active = self._active, blocks
        return not blocks <= before

    def widen(self, quantities: Integers, is_ordered: Flags) -> bool:
        """Add the blocks of the orders that the proof found. Return whether any is new."""
        blocks = set(((quantities[is_ordered] - 1) // LANES).tolist())
        before, self._active = self._active, self._active | blocks
        return not blocks <= before

    def write_block(self, delivered: Floats, gain: float, start: int, check: ColumnCheck) -> None:
        """Hand `check` the W of the block from `start` on."""
        block = start // LANES
        self._solve(delivered, gain, block, check.rest)
        # Where U turns flat, an unused column can have a second minimum, which an order would
        # reach. The W of a column that may discard stock is lower, and has no such fault. It must
        # not discard above that minimum, or a lead order would seem to be a way to shed stock.
        is_short = check.least_drifts(start) < gain * (1 - 10 * _FINE_TOLERANCE)
        if is_short.any():
            falls = np.diff(check.rest[:, :LANES], axis=0) < 0  # In the available phase.
            last_minimum = (falls * np.arange(1, self._top + 1)[:, None]).max(axis=0)
            self._solve(delivered, gain, block, check.rest, np.where(is_short, last_minimum, NEVER))
            check.least_drifts(start)
        check.keep(start)


@inline
def _free_value(
    dynamics: TransitDynamics,
    powers: Floats,
    free: Floats,
    offsets: Floats,
    phase: int,
    stock: int,
    quantity: int,
) -> float:
    """Return W in a free column, which at stock 0 is V."""
    from_empty = (
        powers[phase, UP, stock] * offsets[UP, quantity]
        + powers[phase, DOWN, stock] * offsets[DOWN, quantity]
    )
    transit_holding = dynamics.holding / dynamics.delivery * quantity
    return free[phase, stock + quantity] - transit_holding + from_empty  # type: ignore[no-any-return]


@inline
def _descent(
    dynamics: TransitDynamics,
    powers: Floats,
    free: Floats,
    offsets: Floats,
    phase: int,
    stock: int,
    quantity: int,
    varies_stock: bool,
    stride: int,
) -> tuple[int, float]:
    """Return a stock, or else a quantity, at which W is least among its neighbours, and that W.

    The descent starts from the given state, or from a better one among every `stride`-th.
    """
    top = offsets.shape[1] - 1
    best, least = stock if varies_stock else quantity, np.inf
    samples = (top - 1) // stride + 1 if stride else 0
    step, count = 1, 0
    while True:
        if count == 0:
            place = best
        elif count <= samples:
            place = 1 + (count - 1) * stride
        else:
            place = best + step
        value = np.inf
        if 1 <= place <= top:
            x, q = (place, quantity) if varies_stock else (stock, place)
            value = _free_value(dynamics, powers, free, offsets, phase, x, q)
        if value < least:
            best, least = place, value
        elif count > samples:
            if step < 0:
                return best, least
            step = -1
        count += 1


@kernel
def _solve_free_columns(
    dynamics: TransitDynamics,
    powers: Floats,
    free: Floats,
    delivered: Floats,
    gain: float,
    stride: int,
    offsets: Floats,
    reorder_points: Integers,
    targets: Integers,
) -> None:
    """Find each column's decisions at stock 0 and its C, by policy iteration."""
    fixed, delivery = dynamics.instant_costs[UP], dynamics.delivery
    equations = np.empty((2, 3))  # By phase: the factors of the two C, and their sum.
    offsets[UP, 0] = offsets[DOWN, 0] = fixed
    targets[UP, 0] = targets[DOWN, 0] = 1
    for q in range(1, offsets.shape[1]):
        transit_holding = dynamics.holding / delivery * q
        for phase in range(2):
            offsets[phase, q], targets[phase, q] = offsets[phase, q - 1], targets[phase, q - 1]
        for count in range(_MOST_IMPROVEMENTS):
            for phase in range(2):
                other = 1 - phase
                samples = stride if count == 1 else 0
                target, least = _descent(
                    dynamics, powers, free, offsets, phase, targets[phase, q], q, True, samples
                )
                targets[phase, q] = target
                empty = free[phase, q] - transit_holding
                change_rate = dynamics.disruption if phase == UP else dynamics.recovery
                waiting = dynamics.empty_cost - gain + delivery * (delivered[phase, q] - empty)
                waiting += change_rate * (free[other, q] - free[phase, q])
                if_waiting = (waiting + change_rate * offsets[other, q]) / (delivery + change_rate)
                if dynamics.is_lost and empty + if_waiting <= fixed + least:
                    reorder_points[phase, q] = NEVER
                    equations[phase, phase] = delivery + change_rate
                    equations[phase, other] = -change_rate
                    equations[phase, 2] = waiting
                else:
                    reorder_points[phase, q] = 0
                    equations[phase, phase] = 1 - powers[phase, phase, target]
                    equations[phase, other] = -powers[phase, other, target]
                    equations[phase, 2] = fixed + (free[phase, target + q] - free[phase, q])
            e = equations
            determinant = e[UP, UP] * e[DOWN, DOWN] - e[UP, DOWN] * e[DOWN, UP]
            up = (e[UP, 2] * e[DOWN, DOWN] - e[UP, DOWN] * e[DOWN, 2]) / determinant
            down = (e[UP, UP] * e[DOWN, 2] - e[DOWN, UP] * e[UP, 2]) / determinant
            if count and up == offsets[UP, q] and down == offsets[DOWN, q]:
                break
            offsets[UP, q], offsets[DOWN, q] = up, down


@kernel
def _best_free_orders(
    dynamics: TransitDynamics,
    powers: Floats,
    free: Floats,
    offsets: Floats,
    stride: int,
    quantities: Integers,
) -> Floats:
    """Return O by [phase, stock], and put the quantity of each primary order in `quantities`."""
    orders = np.full(offsets.shape, np.inf)
    quantity = 1
    for x in range(len(quantities)):
        quantity, least = _descent(dynamics, powers, free, offsets, UP, x, quantity, False, stride)
        orders[UP, x] = dynamics.lead_costs[UP] + least
        quantities[x] = quantity
    return orders


@kernel
def _write_free_block(
    dynamics: TransitDynamics,
    powers: Floats,
    free: Floats,
    offsets: Floats,
    first_quantity: int,
    rest: Floats,
) -> None:
    """Put in `rest` the `_free_value` of each state in a block."""
    for x in range(len(rest)):
        for phase in range(2):
            for j in range(LANES):
                q = at(first_quantity + j)
                rest[x, lane(phase, j)] = _free_value(
                    dynamics, powers, free, offsets, phase, at(x), q
                )

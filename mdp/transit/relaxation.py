"""Bounds on the cost of every rule in a box of (S, R1, T, R2), where T = R2 + Q2.

A rule orders up to S from the primary supplier at the reorder point R1, and up to T from the
secondary one at R2. Its *top-up* is an order up to S at a recovery. The *lead* supplier has the
lead time, and the *instant* one has none. A *column* is the states with one quantity in transit,
and the *idle* column has none. A *block* is `LANES` neighbouring columns, one in each *lane*. W is
a state's relative value at rest, V the value just before a decision, U a stand-in for the idle
column's V at a delivery, and g the gain. O is the value of a lead order. The *drift* b is the cost
rate plus the expected rate of change of W. λ is the demand rate, ν the rate of delivery, and h the
holding cost. Mᵏ has the chances that k demands come before the delivery, by first and last phase. A
*free* column orders only at stock 0, so its W is F(x + q) − h·q/ν + Mˣ·C(q) at the stock x and
quantity q, with one F for all. B is a W that holds after an order of any size.

The *relaxed problem* allows at each decision whatever some rule of the box does there, so its least
drift bounds them all. For a box of one rule, the largest drift bounds that rule's cost from above.

Only the columns that the rules can order are needed.

- With a primary lead time, an order up to S leaves the column S − x. It is free if demand is
  served, or if its quantity alone keeps the position above R2. So a pass takes time in proportion
  to the levels times the box's width, and one rule takes linear time.
- With a secondary lead time, a delivery brings at least T − R2 units. So stocks below that, R1 and
  R2 do not recur, and the columns are about as many as the box is wide.

S or T may have no upper end, if the stocks at which orders are placed do have one. W is then flat
above the last stock, and the function B of `bounds` stands in for the columns after such an order.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import UNBOUNDED
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.anderson import Anderson
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.transit.dynamics import DOWN, NEVER, RECOVERED, UP, TransitDynamics, free_values
from qrgap.mdp.transit import bounds
from qrgap.mdp.transit.bounds import BEYOND, FIRST, LANES, LAST, MAY, MUST, IdleChoices, Span
from qrgap.mdp.transit.proposals import (
    FOUND_ROWS,
    LEAST,
    WAIT,
    IdleColumn,
    delivery_law,
    extrapolated,
    solve_block,
)

MOST_LEVELS = 150_000  # A block's W and V then take 150 MB.
ENDLESS = UNBOUNDED // 2  # An upper end from here on is no end.
_MOST_PASSES = 60
_FREE_SPEEDUP = 8  # A free column's value takes this much less time than a walked one's.
_ANDERSON_DEPTH = 3
_CONVERGED = 2e-11  # The relative width at which more passes are of no use.
_ROUNDING_ROOM = 1e-9  # What the proof's allowance for rounding may take off a bound.
# Below a floor, passes end once the gain moves by less than this share of the distance to it.
_ROUGH = 0.2
# With no upper end, W must rise at the last stock. It is this many times the highest lower end,
# and this many times the stock that costs as much as the gain.
_ROOM_ABOVE_END, _ROOM_ABOVE_GAIN = 1.25, 1.5


class Range(NamedTuple):
    """The whole numbers from `first` to `last`."""

    first: int
    last: int

    @property
    def is_endless(self) -> bool:
        return self.last >= ENDLESS


class RuleBox(NamedTuple):
    """The rules with each coordinate in a range. R1 < S and R2 < T at the lower and upper ends."""

    primary_level: Range
    primary_point: Range
    secondary_level: Range
    secondary_point: Range
    top_up: bool

    @classmethod
    def between(cls, low: tuple[int, ...], high: tuple[int, ...], top_up: bool) -> RuleBox:
        """Return the box from the rule `low` to the rule `high`, each as (S, R1, T, R2)."""
        primary_level, primary_point, secondary_level, secondary_point = map(Range, low, high)
        if secondary_point.last == NEVER:  # T is then of no account.
            secondary_level = Range(1, 1)
        elif secondary_level.first == 0:  # That T belongs to rules which never use it.
            secondary_level = Range(1, secondary_level.last)
        return cls(primary_level, primary_point, secondary_level, secondary_point, top_up)

    @property
    def recovery_point(self) -> Range:
        """The reorder point after a recovery."""
        if self.top_up:
            return Range(self.primary_level.first - 1, self.primary_level.last - 1)
        return self.primary_point

    @property
    def can_be_relaxed(self) -> bool:
        """Whether the stocks at which orders are placed have an upper end."""
        return not (self.recovery_point.is_endless or self.secondary_point.is_endless)


class Guess(NamedTuple):
    """U by [phase, stock], flat above its end, and g. Any guess gives true bounds."""

    values: Floats
    gain: float


class Workspace:
    """What the relaxed problems of one model share: the table of Mˣ, and room for one block."""

    def __init__(self, dynamics: TransitDynamics) -> None:
        self.dynamics = dynamics
        self._allocate(LANES)

    def _allocate(self, top: int) -> None:
        """Build the table of Mˣ, and a block's room for W and V, for stocks up to `top`."""
        self.powers = bounds.Powers(self.dynamics, top + 1)
        self.rest = np.empty((top + 1, 2 * LANES))
        self.after = np.empty((top + 1, 2 * LANES))

    def make_room(self, top: int) -> None:
        """Make room for stocks up to `top`, or raise LimitError."""
        if top > MOST_LEVELS:
            raise LimitError(
                f"This needs stock up to {top:,}, and the limit with a lead time is "
                f"{MOST_LEVELS:,}. Count stock in larger units, such as packs."
            )
        if top >= len(self.rest):
            self._allocate(min(2 * top, MOST_LEVELS))


class Relaxation:
    """The relaxed problem of a box that `can_be_relaxed`, and its W as it stands.

    If it `is_rough`, B stands in for every column. That is weaker, and takes linear time.
    """

    def __init__(
        self, workspace: Workspace, box: RuleBox, guess: Guess, is_rough: bool = False
    ) -> None:
        self._workspace = workspace
        self._dynamics = dynamics = workspace.dynamics
        self._box = box
        if dynamics.primary_leads:
            self._lead_level, self._instant_level = box.primary_level, box.secondary_level
            self._lead_phase, self._highest_order = UP, box.recovery_point.last
        else:
            self._lead_level, self._instant_level = box.secondary_level, box.primary_level
            self._lead_phase, self._highest_order = DOWN, box.secondary_point.last
        if is_rough:
            self._lead_level = Range(self._lead_level.first, UNBOUNDED)
        self._is_endless = self._lead_level.is_endless or self._instant_level.is_endless
        self._least_quantity = max(1, self._lead_level.first - self._highest_order)
        self._top = top = self._last_stock(guess.gain)
        workspace.make_room(top)
        self._choices = self._idle_choices()
        self._first_delivered = self._choices.lowest + 1

        self._gain = guess.gain
        self._delivered = np.empty((2, top + 2 * LANES))
        known = min(guess.values.shape[1], top + 1)
        self._delivered[:, :known] = guess.values[:, :known]
        self._delivered[:, known:] = guess.values[:, known - 1 : known]
        middle = (self._lead_level.first + min(self._lead_level.last, top)) // 2
        self._law = delivery_law(
            workspace.powers.table, self._lead_phase, middle, self._first_delivered
        )
        self._idle = IdleColumn.blank(top)
        self._idle.unknowns[1] = self._delivered[DOWN, self._choices.first[DOWN]]
        self._shift = 0.0
        self._prepare_blocks()

    def _last_stock(self, gain: float) -> int:
        """Return the highest stock that the tables need."""
        levels = self._lead_level, self._instant_level
        ends = [level.first if level.is_endless else level.last for level in levels]
        top = max(ends) if self._dynamics.is_lost else sum(ends)
        if not self._is_endless:
            return top
        ordering = max(self._box.recovery_point.last, self._box.secondary_point.last)
        rising = _ROOM_ABOVE_GAIN * gain / self._dynamics.holding
        return math.ceil(max(_ROOM_ABOVE_END * top, ordering + 1, rising))

    def _idle_choices(self) -> IdleChoices:
        """Return what some rule of the box does with nothing in transit."""
        box, top = self._box, self._top
        points = box.primary_point, box.secondary_point, box.recovery_point
        must = points[UP].first, points[DOWN].first, points[RECOVERED].first
        primary = points[UP].last, NEVER, points[RECOVERED].last
        secondary = NEVER, points[DOWN].last, NEVER
        first, last = self._instant_level.first, min(self._instant_level.last, top)
        if not self._dynamics.primary_leads:
            lowest = max(0, min(must[UP], must[DOWN], self._least_quantity - 1))
            return IdleChoices(lowest, must, secondary, primary, (first, first), (last, last))
        # An emergency order while available ends the decision only if it passes R1.
        passing = max(first, must[UP] + 1)
        if not self._dynamics.is_lost and passing <= last:
            return IdleChoices(0, must, primary, (0, 0, 0), (passing, first), (last, last))
        level = self._lead_level.first  # No order goes there, but it fixes the constant in W.
        return IdleChoices(0, must, primary, secondary, (level, first), (level, last))

    def _prepare_blocks(self) -> None:
        """Set out the columns that are not free: their quantities, heights and limits."""
        box, lead, instant = self._box, self._lead_level, self._instant_level
        if lead.is_endless or self._highest_order == NEVER:
            most = 0
        elif self._dynamics.primary_leads:
            most = min(box.secondary_point.last, lead.last)
        else:
            most = lead.last - self._choices.lowest
        starts = np.arange(self._least_quantity, most + 1, LANES)
        self._first_free = max(self._least_quantity, most + 1)
        self._starts = starts.tolist()
        if not self._starts:
            return

        self._quantities = quantities = starts[:, None] + np.arange(LANES)
        self._limits = limits = bounds.no_orders(len(starts))
        if self._dynamics.primary_leads:
            points = {DOWN: box.secondary_point}
        else:
            points = {UP: box.primary_point, RECOVERED: box.recovery_point}
        for occasion, point in points.items():
            limits[:, MUST + occasion] = point.first - quantities
            limits[:, MAY + occasion] = point.last - quantities
        heights = np.minimum(self._highest_order, lead.last - starts)
        if not instant.is_endless:
            phase = 1 - self._lead_phase
            limits[:, FIRST + phase] = instant.first - quantities
            limits[:, LAST + phase] = instant.last - quantities
            heights = np.maximum(heights, instant.last - starts)
        self._heights = heights.tolist()
        self._found = np.zeros((len(starts), FOUND_ROWS, LANES))

    @property
    def work(self) -> int:
        """About how long a pass takes, counted in the states of a block."""
        work = LANES * (self._top + (sum(self._heights) if self._starts else 0))
        if self._dynamics.primary_leads:
            for first, last in self._lead_level, self._instant_level:
                work += 0 if last >= ENDLESS else (last - first) * self._top // _FREE_SPEEDUP
        return work

    @property
    def guess(self) -> Guess:
        """The last pass's U and g, from which to start on a box like this one."""
        values = self._idle.after.copy()
        values[:, : self._first_delivered] = values[:, self._first_delivered, None]
        return Guess(values, self._idle.gain)

    def resembling_rule(self) -> tuple[int | None, ...]:
        """Return (S, R1, T, R2) near the relaxed problem's policy. The lead level is None."""
        lowest = self._choices.lowest
        waits = self._idle.kinds[:, lowest:] == WAIT
        primary_point, secondary_point = (lowest + waits.argmax(axis=1) - 1).tolist()
        if self._dynamics.primary_leads:
            return None, primary_point, int(self._idle.targets[DOWN]), secondary_point
        return int(self._idle.targets[UP]), primary_point, None, secondary_point

    def improve(
        self, floor: float = -math.inf, ceiling: float = math.inf, passes: int = _MOST_PASSES
    ) -> float:
        """Take passes until W is solved, or the cost is clearly below `floor` or above `ceiling`.

        Return an estimate of the cost, which is NaN if the passes broke down.
        """
        dynamics, idle = self._dynamics, self._idle
        stocks = slice(self._first_delivered, self._top + 1)
        anderson = Anderson(idle.after[:, stocks].size + 1, _ANDERSON_DEPTH)
        for count in range(1, passes + 1):
            clock.check_time()
            delivered, gain = self._delivered, self._gain
            orders, _, _ = self._lead_orders(proves=False)
            self._shift = idle.solve(
                dynamics, self._choices, orders, self._law, delivered, gain, may_discard=True
            )
            excess = idle.after[:, stocks] - delivered[:, stocks]
            low = min(idle.gain, gain + dynamics.delivery * (excess.min() - self._shift))
            high = max(idle.gain, gain + dynamics.delivery * (excess.max() - self._shift))
            if not high - low > _CONVERGED * abs(gain) or count == passes:
                break
            stays_below = count > 1 and abs(idle.gain - gain) < _ROUGH * (floor - idle.gain)
            if low > ceiling * (1 + _ROUNDING_ROOM) or high < floor or stays_below:
                break
            point = np.append(delivered[:, stocks], gain)
            point = anderson.next(point, np.append(idle.after[:, stocks], idle.gain))
            delivered[:, stocks], self._gain = point[:-1].reshape(2, -1), float(point[-1])
            delivered[:, stocks.stop :] = delivered[:, self._top, None]
        return idle.gain

    def prove(self) -> Span:
        """Return the span of the drift after `improve`. Its upper end holds for one rule only."""
        dynamics, rest, shift = self._dynamics, self._idle.rest, self._shift
        orders, columns, error = self._lead_orders(proves=True)
        error += bounds.rounding_of_orders(dynamics, orders, shift)
        after, rests = bounds.idle_values(dynamics, self._choices, rest, orders + shift)
        idle = Span(*bounds.column_drift(dynamics, rest, after, rest, rests))
        if self._is_endless:
            idle = idle.joined((bounds.idle_boundary_drift(dynamics, rest, after), math.inf))
        stocks = slice(self._first_delivered, self._top + 1)
        return bounds.whole_drift(
            dynamics, idle, columns, after[:2, stocks], self._delivered[:, stocks], shift, error
        )

    def _lead_orders(self, proves: bool) -> tuple[Floats, Span, float]:
        """Return O by [phase, stock], and if it `proves`, the columns' drift and O's own error."""
        dynamics, box = self._dynamics, self._box
        orders = np.full((2, self._top + 1), np.inf)
        least = orders[self._lead_phase]
        span, error = Span(self._gain, self._gain), 0.0
        if self._lead_level.is_endless:
            stocks = np.arange(self._highest_order + 1)
            positions = np.maximum(stocks + 1, self._lead_level.first)
            least[stocks] = self._values_beyond(stocks, positions)[self._lead_phase]
        else:
            if self._starts:
                span = span.joined(self._take_blocks(least, proves))
            if dynamics.primary_leads and self._first_free <= self._lead_level.last:
                free_span, error = self._take_free_columns(least, proves)
                span = span.joined(free_span)
        least += dynamics.lead_costs[self._lead_phase]
        if not dynamics.is_lost:  # At stock 0 the emergency order comes first.
            first, last = box.secondary_level
            then = least[first : min(last, box.primary_point.last) + 1]
            least[0] = dynamics.instant_costs[UP] + then.min(initial=np.inf)
        return orders, span, error

    def _values_beyond(self, stocks: Integers, positions: Integers) -> Floats:
        """Return B by phase, which bounds W at these `stocks` and `positions` and at any higher."""
        dynamics, delivered = self._dynamics, self._delivered[:, : self._top + 1]
        empty = bounds.values_beyond(dynamics, delivered, self._first_delivered, self._gain)
        holding = dynamics.holding / dynamics.delivery * stocks
        return empty[:, np.minimum(positions, self._top)] + holding

    def _take_blocks(self, least: Floats, proves: bool) -> Span:
        """Lower `least` to the W of the columns that are not free, and return their drift."""
        dynamics, delivered, found = self._dynamics, self._delivered, self._found
        rest, after = self._workspace.rest, self._workspace.after
        if self._instant_level.is_endless:
            stocks = np.maximum(self._instant_level.first - self._quantities, 0)
            beyond = self._values_beyond(stocks, stocks + self._quantities)
            self._limits[:, BEYOND] = found[:, LEAST] = beyond[1 - self._lead_phase]
        span, spans = Span(), np.empty((2, LANES))
        quantities = np.empty(len(least), np.int64)
        stale = found[:, LEAST].copy()
        for block, (start, height) in enumerate(zip(self._starts, self._heights, strict=True)):
            clock.check_time()
            if block and not self._instant_level.is_endless:  # E moves as it did in the last block.
                found[block, LEAST] += extrapolated(found[block - 1, LEAST] - stale[block - 1])
            limits = self._limits[block].ravel()
            solve_block(
                dynamics, delivered, self._gain, start, height, limits, found[block].ravel(), rest
            )
            if proves:
                bounds.block_drift(dynamics, delivered, start, height, limits, rest, after, spans)
                span = span.joined((spans[0].min(), spans[1].max()))
            # The lead phase has no instant orders, so there V is W.
            highest = min(self._highest_order, height)
            bounds.take_least_orders(
                rest, self._lead_phase, start, highest, *self._lead_level, least, quantities
            )
        return span

    def _take_free_columns(self, least: Floats, proves: bool) -> tuple[Span, float]:
        """Lower `least` to the W of the free columns. Return their drift, and the error of W."""
        dynamics, delivered, powers = self._dynamics, self._delivered, self._workspace.powers
        most, instant = self._lead_level.last, self._instant_level
        free = free_values(dynamics, delivered, self._gain, self._top)
        if dynamics.is_lost:
            columns = bounds.waiting_offsets(dynamics, free, delivered, self._gain, most)
        elif instant.is_endless:
            stocks, fixed = np.full(most + 1, instant.first), dynamics.instant_costs[UP]
            beyond = self._values_beyond(stocks, stocks + np.arange(most + 1))
            size = fixed + bounds.magnitude(beyond)
            columns = bounds.offsets_from(dynamics, free, fixed + beyond, size)
        else:
            columns = bounds.FreeOffsets(
                *bounds.served_offsets(dynamics, powers.table, free, most, *instant)
            )
        bounds.take_least_free_orders(
            dynamics,
            powers.table,
            free,
            columns.offsets,
            self._first_free,
            self._highest_order,
            *self._lead_level,
            least,
        )
        if not proves:
            return Span(), 0.0
        low, high = bounds.free_drift(dynamics, free, delivered)
        blur = powers.error * columns.largest
        return Span(low - blur, high + blur), bounds.free_error(dynamics, free, columns)

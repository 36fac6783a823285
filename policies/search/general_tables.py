"""The general engine's tables as rules see them, and the problem that relaxes a region.

The relaxed problem allows at each decision point whatever some rule of the region does there. Every
rule of the region is a policy of that problem, so for any W its cost is at least the least drift b
over the states that it can reach. The tables hold only some states. Above them W is flat, and
below a floor it repeats by the pack. `shelf` and `backorders` show that a state's drift is at least
its image's in the tables, if the image's points offer each choice of the state's, or one that
reaches the same W for no more:

- An order that would pass the edge of the tables stops there, where W is already flat.
- A point differs from its image only if the image has its stock, its position or an order in
  transit at the cap or above, or its position at the floor or below.
- In the first case the true position is higher, so a rule orders less there, or nothing. The image
  therefore may wait, and may order anything from one pack up to the most that a rule would.
- In the second it is whole packs lower, so a rule may order although the image is above its reorder
  point. The image therefore may order up to the same positions, at any reorder point. If a rule
  waits, or stops at or below the image, then some rule of the region waits at the image too.

So the bound holds on tables of any size. Larger ones only make it tighter.

W stands for the relative values of the states. A *row* is a state in which time passes. The proved
bounds rest on this file.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.decisions import PRIMARY, SECONDARY
from qrgap.ctmc.general.passes import blocks_for
from qrgap.ctmc.general.tabulated import TabulatedPolicy
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Floats, Indices, Integers, Numbers
from qrgap.ctmc.record import LOST, SERVED
from qrgap.ctmc.systems.kinds import family_of
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.ctmc.tables.arrays import NONE, Tables
from qrgap.ctmc.tables.build import tabulate
from qrgap.ctmc.tables.grid import States
from qrgap.mdp.general.restricted import (
    CLOSED,
    OR_HIGHER,
    OR_LOWER,
    PLAIN,
    RuleAction,
    RuleRanges,
    choose,
    part_of,
)
from qrgap.policies.search.regions import R1, R2, Region, S, T

# The most parts of one size of tables that are kept for other regions, and the most rows in them.
_PARTS_KEPT, _ROWS_KEPT = 16, 2_000_000
# Tables stop growing once they have more rows than the first number, and than the second times the
# optimum's rows. A region that still needs more is stuck.
_FEW_ROWS, _MOST_GROWTH = 150_000, 4
_MOST_ROWS = 1_000_000  # Larger tables never grow, since the next would be held beside them.
# A position is a stock and two orders in transit, so in the tables it is at most 3 times the top.
_POSITION_TERMS = 3

_REORDER_POINT_OF = {S: R1, T: R2}


class RuleTables:
    """A model's tables of one `size`, with what a rule looks at in each state.

    `stock` is the first variable, which with backorders is the position. It runs up to `top`.
    `cap` and `floor` are where the tables cut it off, or None if nothing lies beyond.
    """

    def __init__(self, model: Model, size: int, tables: Tables) -> None:
        self.model = model
        self.size = size
        self.tables = tables
        states = States(tables.grid, tables.actions.cell)
        ranges = tables.grid.ranges
        stock_name = next(iter(ranges))
        self.stock = states[stock_name]
        self.top = ranges[stock_name][-1]
        self.cap = tables.description.caps.get(stock_name)
        self.floor = tables.description.floors.get(stock_name)

        self._position = self.stock
        self._largest_in_transit = np.zeros_like(self.stock)
        kind = np.full(len(states), PLAIN, np.int8)
        for supplier in SUPPLIERS:
            name = f"{supplier}_in_transit"
            if name in ranges:
                units = states[name] * model.pack_size
                self._position = self._position + units
                self._largest_in_transit = np.maximum(self._largest_in_transit, units)
                if self.cap is not None:
                    kind[states[name] == ranges[name][-1]] = OR_HIGHER
        if self.cap is not None:
            kind[self.stock >= self.cap] = OR_HIGHER
        if self.floor is not None:
            kind[self.stock <= self.floor] = OR_LOWER

        is_served = model.stock_outs == SERVED
        # Whether the secondary supplier is used in available phases, beside a primary order.
        self._orders_from_both = is_served and model.primary_lead_time > 0
        available = np.array([phase.available for phase in model.all_phases])[states.phase]
        uses_secondary = ~available | self._orders_from_both
        if is_served:
            uses_secondary &= self.stock <= 0
        is_open = (tables.actions.fixed < np.inf) & np.array([available, uses_secondary])
        # By supplier and state: the kind of state, and the level that a rule looks at.
        self.kinds: NDArray[np.int8] = np.where(is_open, kind, CLOSED).astype(np.int8)
        self.levels = self._position, (self.stock if is_served else self._position)

        recurring = recurring_phases(model).values()
        self._is_ever_up = any(phase.available for phase in recurring)
        self._is_ever_down = not all(phase.available for phase in recurring)
        parts_kept = min(_PARTS_KEPT, max(1, _ROWS_KEPT // tables.size))
        self._part = lru_cache(parts_kept)(self._new_part)

    def levels_in_use(self, region: Region) -> list[int]:
        """Return those of S and T up to which some rule of `region` orders in the long run."""
        levels = [S] if self._is_ever_up else []
        never_secondary = self.model.stock_outs == LOST and region.high[R2] < 0
        if (self._is_ever_down or self._orders_from_both) and not never_secondary:
            levels.append(T)
        return levels

    def free_axes(self, region: Region) -> list[int]:
        """Return the coordinates in which rules of `region` differ, if that can affect a cost."""
        axes = []
        for level in self.levels_in_use(region):
            axes += [axis for axis in (level, _REORDER_POINT_OF[level]) if region.width(axis) > 0]
        return axes

    def is_outgrown_by(self, region: Region) -> bool:
        """Return whether every rule of `region` has a coordinate in use past the cap or floor."""
        return any(
            (self.cap is not None and region.low[level] > self.cap)
            or (self.floor is not None and region.high[_REORDER_POINT_OF[level]] < self.floor)
            for level in self.levels_in_use(region)
        )

    def part_for(self, region: Region) -> TablePart:
        """Return a part of the tables that no policy of the region's relaxed problem leaves."""
        overshoot = self.model.pack_size - 1  # An order is rounded up to whole packs.
        tops = [max(region.high[level] + overshoot, 1) for level in self.levels_in_use(region)]
        highest = max(tops, default=1)
        # Any higher limit keeps the same states, so regions with no end share one part.
        most = _POSITION_TERMS * self.top
        if self._orders_from_both:
            in_transit = tops[0] if self._is_ever_up else 0
            return self._part(min(sum(tops), most), min(in_transit, most), min(highest, most))
        highest = min(highest, max(most, 1))
        return self._part(highest, highest, highest)

    def _new_part(self, position: int, in_transit: int, stock_in_wait: int) -> TablePart:
        """Keep the states up to a position, an order in transit, and a stock beside an order."""
        is_kept = (self._position <= position) & (self._largest_in_transit <= in_transit)
        is_kept &= (self._largest_in_transit == 0) | (self.stock <= stock_in_wait)
        rows = self.tables.rows
        kept_rows = np.flatnonzero(is_kept[rows.state] & rows.counted).astype(np.int32)
        lines = [line[is_kept[line]] for line in self.tables.actions.lines]
        is_whole = (self.cap is None or position < self.cap) and self.floor is None
        return TablePart(self, kept_rows, lines, is_whole)


class GreedyOrders(NamedTuple):
    """V and the packs from each supplier, by state: after most events, and then on a recovery."""

    best: Numbers
    steps: Indices


class TablePart:
    """Some rows of the tables. It `is_whole` if no state that it needs lies beyond the tables.

    A rule acts differently on a recovery, so each state is two decision points. In `rows` and
    `points`, those after a recovery are numbered after all the others.
    """

    def __init__(
        self, source: RuleTables, kept_rows: Indices, lines: list[Indices], is_whole: bool
    ) -> None:
        self.model = source.model
        self.is_whole = is_whole
        self.tables = tables = part_of(source.tables, kept_rows)
        self.kept = kept_rows[: tables.size]  # The source's row for each W of the part.
        self.blocks = blocks_for(tables)
        pack = self.model.pack_size
        self.actions = [
            RuleAction(supplier, pack, source.levels[supplier], source.kinds[supplier], line)
            for supplier, line in enumerate(lines)
        ]
        names = tables.event_names
        is_recovery = tables.event == (names.index("recovery") if "recovery" in names else NONE)
        point = tables.rows.point + is_recovery * np.int32(len(tables.rows.row))
        self.rows = tables.rows._replace(point=point.astype(np.int32))
        self.points = self.rows.point[: tables.rows.first[tables.size]]

    @cached_property
    def unserved(self) -> Floats:
        """The units that each row loses per unit of time, if the model has a target for them."""
        tables = self.tables
        if self.model.fill_rate_target is None:
            return np.zeros(len(tables.rows.state))
        states = States(tables.grid, tables.actions.cell[tables.rows.state])
        return np.asarray(tables.description.measures["unserved"](states), np.float64)

    def greedy_orders(self, region: Region, values: Numbers, plain: bool = False) -> GreedyOrders:
        """Return the orders that are best for W, of those that the region's ranges allow.

        With `plain`, each state stands only for itself, and for none beyond the tables.
        """
        moves, low, high = self.tables.actions, region.low, region.high
        primary, secondary = self.actions
        if plain:
            primary = primary._replace(kind=np.minimum(primary.kind, PLAIN))
            secondary = secondary._replace(kind=np.minimum(secondary.kind, PLAIN))
        resting = np.append(values, np.inf)[self.tables.rows.row]
        steps = np.zeros((2, len(resting), 2), np.int32)  # [is a recovery, state, supplier]

        # The secondary order comes first, so its choice is made last.
        primary_ranges = RuleRanges(low[R1], high[R1], low[S], high[S])
        before_primary, primary_steps = choose(moves, primary, primary_ranges, resting)
        secondary_ranges = RuleRanges(low[R2], high[R2], low[T], high[T])
        ordinary, secondary_steps = choose(moves, secondary, secondary_ranges, before_primary)
        ordering = np.flatnonzero(secondary_steps)
        reached = self.after(SECONDARY, ordering, secondary_steps[ordering])
        primary_steps[ordering] = primary_steps[reached]
        steps[0, :, PRIMARY] = primary_steps
        steps[0, :, SECONDARY] = secondary_steps

        # A recovery takes no stock and leads to an available phase, so has no secondary order.
        if region.top_up:
            primary_ranges = RuleRanges(low[S] - 1, high[S] - 1, low[S], high[S])
        on_recovery, steps[1, :, PRIMARY] = choose(moves, primary, primary_ranges, resting)
        return GreedyOrders(np.concatenate([ordinary, on_recovery]), steps.reshape(-1, 2))

    def after(self, supplier: int, states: Indices | Integers, packs: Indices) -> Indices:
        """Return the states to which orders of `packs` packs from a supplier lead."""
        moves = self.tables.actions
        found: Indices = moves.state_at[moves.cell[states] + packs * moves.offset[supplier]]
        return found

    def policy_of(self, orders: GreedyOrders) -> TabulatedPolicy:
        return TabulatedPolicy(self.tables, orders.steps, self.points)


class TableCache:
    """A model's tables at each size that they have grown to, starting with the `first`."""

    def __init__(self, first: RuleTables) -> None:
        self.first = first
        self._family = family_of(first.model)
        self._by_size = {first.size: first}

    def larger_than(self, smaller: RuleTables) -> RuleTables:
        """Return the next larger tables, or raise LimitError if those would take too much."""
        most_rows = max(_FEW_ROWS, _MOST_GROWTH * self.first.tables.size)
        if smaller.tables.size > min(most_rows, _MOST_ROWS):
            raise LimitError("A region of rules needs larger tables than a search may take.")
        size = self._family.next_size(smaller.size, 0.0)
        if size not in self._by_size:
            self._by_size[size] = RuleTables(smaller.model, size, tabulate(self._family.at(size)))
        return self._by_size[size]

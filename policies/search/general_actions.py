"""The decision problem that relaxes a box: at each point, whatever some rule of the box does there.

Every rule of the box is a policy of that problem, so for any W its cost is at least the least drift
b over the states that it can reach. The tables hold only some states. Above them W is flat, and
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
  waits, or stops at or below the image, then some rule of the box waits at the image too.

So the bound holds on tables of any size. Larger ones only make it tighter.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import SUPPLIERS
from qrgap.ctmc.general.passes import blocks_for
from qrgap.ctmc.general.plan import Plan
from qrgap.ctmc.numerics.arithmetic import Floats, Indices, Integers, Numbers
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.ctmc.systems.supply import LOST, SERVED
from qrgap.ctmc.tables.arrays import NONE, Tables
from qrgap.ctmc.tables.grid import States
from qrgap.mdp.general.restricted import (
    CLOSED,
    OR_HIGHER,
    OR_LOWER,
    PLAIN,
    Lever,
    Window,
    choose,
    part_of,
)
from qrgap.policies.search.regions import R1, R2, Point, RuleBox, S, T

_PARTS_KEPT = 16
_ROWS_KEPT = 2_000_000


class Menus:
    """A model's tables of one size, as rules see them."""

    def __init__(self, model: Model, size: int, tables: Tables) -> None:
        self.model, self.size, self.tables = model, size, tables
        description, states = tables.description, States(tables.grid, tables.moves.cell)
        pack, ranges = model.pack_size, tables.grid.ranges
        name = next(iter(ranges))
        self.stock = states[name]
        self.top, self.cap = ranges[name][-1], description.caps.get(name)
        self.floor = description.floors.get(name)
        self.position, self.transit = self.stock, 0 * self.stock
        kind = np.full(len(states), PLAIN, np.int8)
        for transit in (f"{supplier}_in_transit" for supplier in SUPPLIERS):
            if transit in ranges:
                self.transit = np.maximum(self.transit, states[transit] * pack)
                self.position = self.position + states[transit] * pack
                kind[(states[transit] == ranges[transit][-1]) & (self.cap is not None)] = OR_HIGHER
        if self.cap is not None:
            kind[self.stock >= self.cap] = OR_HIGHER
        if self.floor is not None:
            kind[self.stock <= self.floor] = OR_LOWER
        served = model.stock_outs == SERVED
        self.both = (
            served and model.primary_lead_time > 0
        )  # Whether one event can bring two orders.
        available = np.array([phase.available for phase in model.all_phases])[states.phase]
        urgent = (~available | self.both) & ((self.stock <= 0) | (not served))
        allowed = (tables.moves.fixed < np.inf) & np.array([available, urgent])
        self.kinds = np.where(allowed, kind, CLOSED).astype(np.int8)
        self.levels = self.position, self.stock if served else self.position
        self._ups = {phase.available for phase in recurring_phases(model).values()}
        kept = min(_PARTS_KEPT, max(1, _ROWS_KEPT // tables.size))
        self._part = lru_cache(kept)(self._new_part)

    def targets(self, box: RuleBox) -> list[int]:
        """Return those of S and T up to which some rule of `box` orders in the long run."""
        never = self.model.stock_outs == LOST and box.high[R2] < 0
        secondary = (False in self._ups or self.both) and not never
        return [S] * (True in self._ups) + [T] * secondary

    def free_axes(self, box: RuleBox) -> list[int]:
        """Return the coordinates in which rules of `box` differ, if that can affect their cost."""
        used = (axis + point for axis in self.targets(box) for point in range(2))
        return [axis for axis in used if box.low[axis] < box.high[axis]]

    def outgrown_by(self, box: RuleBox) -> bool:
        """Return whether every rule of `box` has a coordinate in use past the cap or the floor."""
        return any(
            (self.cap is not None and box.low[axis] > self.cap)
            or (self.floor is not None and box.high[axis + 1] < self.floor)
            for axis in self.targets(box)
        )

    def part_for(self, box: RuleBox) -> Part:
        """Return a part of the tables that no policy of the box's problem leaves."""
        tops = [max(box.high[axis] + self.model.pack_size - 1, 1) for axis in self.targets(box)]
        highest = max(tops, default=1)
        if self.both:
            transit = tops[0] * (True in self._ups)
            return self._part(*(min(each, 3 * self.top) for each in (sum(tops), transit, highest)))
        return self._part(*[min(highest, 3 * self.top if self.top > 0 else 1)] * 3)

    def _new_part(self, position: int, transit: int, waiting: int) -> Part:
        """Keep the states up to a position, an order in transit, and a stock beside one."""
        alive = (self.position <= position) & (self.transit <= transit)
        alive &= (self.transit == 0) | (self.stock <= waiting)
        rows = self.tables.rows
        kept = np.flatnonzero(alive[rows.state] & rows.counted).astype(np.int32)
        lines = [line[alive[line]] for line in self.tables.moves.lines]
        whole = self.cap is None or position < self.cap
        return Part(self, kept, lines, whole and self.floor is None)


class Choice(NamedTuple):
    """V and the packs from each supplier, by state: after most events, and then on a recovery."""

    best: Numbers
    steps: Indices


class Part:
    """Some rows of the tables. It is `whole` if no state that it needs lies beyond them."""

    def __init__(self, menus: Menus, kept: Indices, lines: list[Indices], whole: bool) -> None:
        self.tables, self.whole, self.model = part_of(menus.tables, kept), whole, menus.model
        self.kept, self.blocks = kept[: self.tables.size], blocks_for(self.tables)
        self.levers = [
            Lever(action, menus.model.pack_size, menus.levels[action], menus.kinds[action], line)
            for action, line in enumerate(lines)
        ]
        tables, names = self.tables, self.tables.event_names
        recovers = tables.event == (names.index("recovery") if "recovery" in names else NONE)
        point = tables.rows.point + recovers * np.int32(len(tables.rows.row))
        self.rows = tables.rows._replace(point=point.astype(np.int32))
        self.points = self.rows.point[: tables.rows.first[tables.size]]

    @cached_property
    def unserved(self) -> Floats:
        """The units that each row loses per unit of time, if the model has a target for them."""
        tables = self.tables
        if self.model.fill_rate_target is None:
            return np.zeros(len(tables.rows.state))
        states = States(tables.grid, tables.moves.cell[tables.rows.state])
        return np.asarray(tables.description.measures["unserved"](states), np.float64)

    def choice(
        self, low: Point, high: Point, top_up: bool, values: Numbers, plain: bool = False
    ) -> Choice:
        """Choose within the ends. With `plain`, each state stands only for itself."""
        moves, row = self.tables.moves, self.tables.rows.row
        primary, secondary = (
            lever._replace(kind=np.minimum(lever.kind, PLAIN)) if plain else lever
            for lever in self.levers
        )
        resting = np.append(values, np.inf)[row]
        urgent = Window(low[R2], high[R2], low[T], high[T])
        best, steps = [], np.empty((2, len(row), 2), np.int32)
        for layer in range(2):
            points = (low[S] - 1, high[S] - 1) if layer and top_up else (low[R1], high[R1])
            after, first = choose(moves, primary, Window(*points, low[S], high[S]), resting)
            if not layer:  # A recovery takes no stock, and leads to an available phase.
                after, second = choose(moves, secondary, urgent, after)
                first[second > 0] = first[self.after(1, np.flatnonzero(second), second[second > 0])]
            steps[layer, :, 0], steps[layer, :, 1] = first, 0 if layer else second
            best.append(after)
        return Choice(np.concatenate(best), steps.reshape(-1, 2))

    def after(self, action: int, states: Indices | Integers, steps: Indices) -> Indices:
        """Return the states to which some steps of an action lead."""
        moves = self.tables.moves
        found: Indices = moves.state_at[moves.cell[states] + steps * moves.offset[action]]
        return found

    def plan(self, choice: Choice) -> Plan:
        return Plan(self.tables, choice.steps, self.points)

"""A `Model` whose demand is served or lost, as a system.

The state is the stock and the phase, and for each supplier with a lead time, the packs in transit
and the stage that they have reached. A *phase* is a state of the primary supplier.

The *box* is the finite set of states that is solved. W stands for the relative values, and V for
the least cost of deciding after an event, plus W. A state's *drift* is its cost rate plus the
expected rate of change of W, and the least drift bounds the optimal cost from below. h is the
holding cost, θ the expiry rate, and `s` many states at once.

No ceiling. W is flat above the stock N, and above the least number of packs in transit whose
delivery reaches N from an empty shelf. Take any state, and its *image*, with each variable cut down
to the box. The state's drift is at least its image's:

- More packs in transit are delivered to the same W, and ordering more never costs less.
- The box offers the first pack past N. Later ones lead to the same W.
- The box reaches N plus the largest request. From there on every event leads to a stock of N or
  more, so to the same V, and only the cost of holding and the rate of expiry grow with the stock.
- That growth is h + θ·(waste_cost + V − W) per unit. Ordering can make V less than W, so the solver
  checks that it is not negative.
- A capacity leaves the state no choice that its image lacks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.description import Coarser, Description
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.limits import MAX_STATES, UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers, Numbers
from qrgap.ctmc.record import LOST
from qrgap.ctmc.system import Action, Event, System
from qrgap.ctmc.systems.model_family import EVENTS, ModelFamily
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.ctmc.tables.grid import States

# By the number of lead times: the first size, the factor by which it grows, and the size up to
# which a model is not first solved in larger units.
_FIRST_SIZE, _GROWTH, _SMALL = (32, 16, 10), (2.0, 1.3, 1.2), (2000, 100, 30)
_LARGER_UNIT = 4
# With more stages than the first number, a model is first solved with the second.
_MANY_STAGES, _FEW_STAGES = 32, 12


class ShelfFamily(ModelFamily):
    """The model on a box of any size. The size is N, the stock above which W is flat."""

    @cached_property
    def leads(self) -> dict[str, float]:
        """The mean lead time of each supplier that has one."""
        return self.model.lead_times

    def first_size(self) -> int:
        return _FIRST_SIZE[len(self.leads)]

    def next_size(self, size: int, cost: float) -> int:
        """Return the size to try after one that was too small. The optimum is about `cost`."""
        growth = _GROWTH[len(self.leads)]
        if self.leads and size > 2 * _SMALL[len(self.leads)] and self.coarser() is not None:
            growth = growth**0.5  # The coarser model's estimate was near.
        return max(
            math.ceil(growth * size), min(self.least_size(cost), math.ceil(growth**3 * size))
        )

    def size_holding(self, highest: Mapping[str, int]) -> int:
        """Return a size for a policy that reaches the values `highest`, or 0 if unknown."""
        return highest["stock"] + self.boundary_width if "stock" in highest else 0

    def coarser(self) -> Coarser | None:
        """Return a smaller model whose optimum gives a first W, or None if none is needed.

        That model has fewer stages or larger units. `place` maps a variable's values to its own.
        """
        model, unit = self.model, _LARGER_UNIT
        if self.leads and model.lead_time_stages > _MANY_STAGES:
            return self._with_fewer_stages()
        if self.rough_size() <= max(_SMALL[len(self.leads)], 2 * self.boundary_width):
            return None
        per_unit = ("holding_cost", "waste_cost", "secondary_unit_cost", "lost_sale_cost")
        changes = {key: getattr(model, key) and unit * getattr(model, key) for key in per_unit}
        slower = model.mean_size / unit
        if model.phases is not None:
            changes["phases"] = [
                replace(phase, demand_rate=model.demand_in(phase) * slower)
                for phase in model.all_phases
            ]
        try:
            coarse = model.replace(
                **changes,
                demand_rate=model.demand_rate * slower,
                demand_sizes={1: 1},
                pack_size=1,
                capacity=model.capacity and -(-model.capacity // unit),
            )
        except InputError:  # A number has left the allowed range.
            return None

        def place(name: str, values: Numbers) -> Numbers:
            if name.endswith("in_transit"):  # However small, an order keeps its supplier busy.
                units: Floats = np.maximum(values * model.pack_size / unit, values > 0)
                return units
            return values / unit if name == "stock" else values

        return Coarser(ShelfFamily(coarse), unit, place)

    def _with_fewer_stages(self) -> Coarser:
        share = (_FEW_STAGES - 1) / (self.model.lead_time_stages - 1)

        def place(name: str, values: Numbers) -> Numbers:
            return values * share if name.endswith("_stage") else values

        return Coarser(ShelfFamily(self.model.replace(lead_time_stages=_FEW_STAGES)), 1, place)

    def rough_size(self) -> float:
        """Return the order of magnitude of the stock that the optimum needs."""
        model, units = self.model, float(self.requests[self.recurs].max()) * self.model.mean_size
        if not self.keeping:
            return float(model.capacity or 0)
        outages = [p for p in recurring_phases(model).values() if not p.available]
        longest = max((1 / (sum(p.rates.values()) or 1e-99) for p in outages), default=0.0)
        premium = max(model.secondary_unit_cost, model.lost_sale_cost or 0.0)
        lot, cover = (
            math.sqrt(2 * self.largest_fixed_cost * units / self.keeping),
            min(premium / self.keeping, longest),
        )
        wait = 3 * max(self.leads.values(), default=0.0)
        return min(lot + units * (cover + wait), model.capacity or math.inf)

    def at(self, size: int) -> Description:
        """Return the system on the box of this size."""
        model, pack, lost = self.model, self.model.pack_size, self.model.stock_outs == LOST
        capacity = model.capacity or math.inf
        top = int(min(capacity, size + self.boundary_width))
        lowest = 0 if lost or model.allow_empty else 1
        variables = {
            "stock": range(0 if lost else lowest - max(model.demand_sizes), top + 1),
            "phase": range(len(model.all_phases)),
        }
        labels: dict[str, Sequence[str | int]] = {"phase": model.phase_names}
        for supplier in self.leads:
            packs = top // pack if top == capacity else -(-size // pack)
            variables[f"{supplier}_in_transit"] = range(packs + 1)
            labels[f"{supplier}_in_transit"] = range(0, (packs + 1) * pack, pack)
            if model.lead_time_stages > 1:
                variables[f"{supplier}_stage"] = range(model.lead_time_stages)
        _check_size(variables, top)
        system = System(
            variables,
            [*self._demands(), *self._expiry(), *self.changes(), *self._transit()],
            [self._order(supplier) for supplier in SUPPLIERS],
            cost_rate={"holding": lambda s: model.holding_cost * s.stock},
            rests=lambda s: s.stock >= lowest,
            valid=self._valid if self.leads else True,
            name=model.name,
        )
        seen = self.seen() | {"position": self._position}
        return Description(
            system,
            caps={} if top == capacity else {"stock": size},
            scaling="expiry" if self.leads and model.expiry_rate else None,
            starts=lambda s: (s.stock == 1) & (self._position(s) == 1),
            counted=lambda s: self.recurs[s.phase],
            rounding=self.rounding,
            labels=labels,
            possible_events=EVENTS,
            units=self.units,
            derived={name: column for name, column in seen.items() if name not in variables},
            measures={"demanded": self.demanded, "unserved": self._unserved} if lost else {},
        )

    def _position(self, s: States) -> Integers:
        """Return the stock plus the units in transit."""
        return s.stock + sum(s[f"{each}_in_transit"] for each in self.leads) * self.model.pack_size

    def _valid(self, s: States) -> Flags | bool:
        """Return where the position fits the capacity, and only a real order has a stage."""
        capacity = self.model.capacity
        valid = capacity is None or self._position(s) <= min(capacity, UNBOUNDED)
        for supplier in self.leads if self.model.lead_time_stages > 1 else ():
            valid = valid & ((s[f"{supplier}_stage"] == 0) | (s[f"{supplier}_in_transit"] > 0))
        return valid

    def _unserved(self, s: States) -> Floats:
        """Return the units that are lost per unit of time."""
        short = sum(p * np.maximum(k - s.stock, 0) for k, p in self.model.demand_sizes.items())
        return self.requests[s.phase] * short

    def _order(self, supplier: str) -> Action:
        if supplier not in self.leads:
            return self.order(supplier, {"stock": self.model.pack_size})
        transit = f"{supplier}_in_transit"
        return self.order(supplier, {transit: 1}, lambda s: s[transit] == 0)

    def _demands(self) -> Iterator[Event]:
        penalty, lost = self.model.lost_sale_cost, self.model.stock_outs == LOST

        def demand(size: int, rates: Floats) -> Event:
            return Event(
                "demand",
                lambda s: rates[s.phase],
                lambda s: {"stock": np.maximum(s.stock - size, 0) if lost else s.stock - size},
                (lambda s: penalty * np.maximum(size - s.stock, 0)) if penalty else 0,
            )

        return (demand(size, self.requests * p) for size, p in self.model.demand_sizes.items())

    def _expiry(self) -> Iterator[Event]:
        if rate := self.model.expiry_rate:
            waste = self.model.waste_cost
            yield Event("expiry", lambda s: rate * s.stock, lambda s: {"stock": s.stock - 1}, waste)

    def _transit(self) -> Iterator[Event]:
        for supplier, time in self.leads.items():
            yield from _journey(supplier, time, self.model.lead_time_stages, self.model.pack_size)


def _journey(supplier: str, time: float, stages: int, pack: int) -> Iterator[Event]:
    """Yield the events of an order in transit: its delivery, and the end of an earlier stage."""
    transit, stage, rate = f"{supplier}_in_transit", f"{supplier}_stage", stages / time

    def last(s: States) -> Flags:
        return s[transit] > 0 if stages == 1 else s[stage] == stages - 1

    def delivered(s: States) -> dict[str, Integers | int]:
        again = {} if stages == 1 else {stage: 0}
        return {"stock": s.stock + s[transit] * pack, transit: 0, **again}

    yield Event(f"{supplier} delivery", lambda s: rate * last(s), delivered)
    if stages > 1:
        yield Event(
            f"{supplier} stage",
            lambda s: rate * ((s[transit] > 0) & ~last(s)),
            lambda s: {stage: s[stage] + 1},
        )


def _check_size(variables: dict[str, range], top: int) -> None:
    if (states := math.prod(span.stop - span.start for span in variables.values())) > MAX_STATES:
        has_stages = any("stage" in name for name in variables)
        fewer = ", or give fewer lead_time_stages" if has_stages else ""
        raise LimitError(
            f"The model needs stock up to at least {top:,}, or {states:,} states, and the limit is "
            f"{MAX_STATES:,}. Count stock in larger units, such as packs{fewer}."
        )

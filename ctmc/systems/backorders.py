"""A `Model` with backorders and a fixed lead time, as a system.

One lead time from now, all that is on order has arrived, and nothing that is ordered later has. So
the position y settles the stock and the backorders then, and the state is (y, phase), with the cost
rate G(y) = h·E(y − D)⁺ + b·E(D − y)⁺. G is convex, and the box holds its minimum.

No ceiling. W is flat above the cap. From the cap plus the largest request on, only G varies, and it
grows. The box also offers the first pack past the cap.

No floor. Below the floor W repeats with a period of one pack. One pack lower, W is the same, G is
no less, and every order needs one more pack to reach the same W, so the drift is no less. It is
therefore enough to check one pack of positions from the floor down, and the box goes on by the
largest request to hold their events. A flat W would be as sound, but its bounds need not close,
since it confuses positions that no order can turn into one another.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.description import Description
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.system import Event, System
from qrgap.ctmc.systems.hospital import EVENTS, Hospital
from qrgap.ctmc.systems.lead_time_demand import LeadTimeDemand, lead_time_demand

_LEAST_SIZE, _MOST_FIRST_SIZE = 32, 4096


class Backorders(Hospital):
    """Its size is the distance from the cheapest position up to the cap, and down to the floor."""

    @cached_property
    def demand(self) -> LeadTimeDemand:
        sizes = tuple(self.model.demand_sizes.items())
        return lead_time_demand(float(self.requests[0]), self.model.fixed_lead_time, sizes)

    def first_size(self) -> int:
        model, units = self.model, float(self.requests[0]) * self.model.mean_size
        outages = (self.recurs & ~self.available).any()
        fixed = max(model.primary_fixed_cost, model.secondary_fixed_cost * outages)
        lot = math.sqrt(2 * fixed * units / model.holding_cost) if model.holding_cost else 0
        spread = 3 * math.sqrt(units * model.fixed_lead_time)
        return int(min(_LEAST_SIZE + lot + spread, _MOST_FIRST_SIZE))

    def next_size(self, size: int, cost: float) -> int:
        return 2 * size

    def at(self, size: int) -> Description:
        model, pack, demand = self.model, self.model.pack_size, self.demand
        holding, backorder = model.holding_cost, model.backorder_cost or 0.0
        capacity = model.capacity or math.inf
        cheapest = int(min(demand.cheapest(holding, backorder), capacity))
        # A policy starts from 1, and without a cost of holding, G never turns upward.
        floor, cap = min(cheapest, 1) - size - pack + 1, max(cheapest, 1) + size
        top = int(min(capacity, cap + self.rim_width) if holding else capacity)
        bottom = floor - pack + 1 - max(model.demand_sizes)
        return Description(
            self._system(range(bottom, top + 1)),
            caps={} if top == capacity else {"position": cap},
            floors={"position": floor},
            period=pack,
            starts=lambda s: s.position == 1,
            counted=lambda s: self.recurs[s.phase] & (s.position > floor - pack),
            rounding=self.rounding,
            labels={"phase": model.phase_names},
            possible_events=EVENTS,
            units=self.units,
            derived=self.seen() | {"stock": lambda s: s.position},
            measures={
                "stock": lambda s: demand.stock(s.position),
                "backorders": lambda s: demand.backorders(s.position),
                "demanded": self.demanded,
                "unserved": self._unserved,
            },
        )

    def system_between(self, lowest: int, highest: int) -> System:
        """Return the system that may rest only at the positions from `lowest` to `highest`."""
        positions = range(lowest - max(self.model.demand_sizes), highest + 1)
        return self._system(positions).replace(rests=lambda s: s.position >= lowest)

    def _system(self, positions: range) -> System:
        model, demand = self.model, self.demand
        backorder_cost = model.backorder_cost or 0.0
        check_states(positions.stop - positions.start, len(model.all_phases), "The model")
        return System(
            {"position": positions, "phase": range(len(model.all_phases))},
            [*(self._request(*each) for each in model.demand_sizes.items()), *self.changes()],
            [self.order(supplier, {"position": model.pack_size}) for supplier in SUPPLIERS],
            cost_rate={
                "holding": lambda s: model.holding_cost * demand.stock(s.position),
                "backorders": lambda s: backorder_cost * demand.backorders(s.position),
            },
            name=model.name,
        )

    def _request(self, size: int, chance: float) -> Event:
        rate = float(self.requests[0]) * chance
        return Event("demand", lambda s: rate, lambda s: {"position": s.position - size})

    def _unserved(self, s: Any) -> Any:
        """Return the units per unit of time by which requests add to the backorders."""
        now, sizes = self.demand.backorders(s.position), self.model.demand_sizes
        added = sum(p * (self.demand.backorders(s.position - k) - now) for k, p in sizes.items())
        return self.requests[0] * np.maximum(added, 0.0)

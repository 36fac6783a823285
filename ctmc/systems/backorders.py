"""A `Model` with backorders and a fixed lead time, as a system.

One lead time from now, all that is on order has arrived, and nothing that is ordered later has. So
the position y settles the stock and the backorders then, and the state is (y, phase), with the cost
rate G(y) = h·E(y − D)⁺ + b·E(D − y)⁺. G is convex, and the box holds its minimum.

The *position* is stock, plus what is in transit, less backorders. D is the demand in one lead time,
and h and b are the costs of holding and of backorders. The *box* is the finite set of states that
is solved. Relative values W are stored from a *floor* to a *cap*, and a state's *drift* is its cost
rate plus the expected rate of change of W. The least drift bounds the optimal cost from below, and
no state outside the box has a smaller one:

No ceiling. W is flat above the cap. From the cap plus the largest request on, only G varies, and it
grows. The box also offers the first pack past the cap.

No floor. Below the floor W repeats with a period of one pack. One pack lower, W is the same, G is
no less, and every order needs one more pack to reach the same W, so the drift is no less. It is
therefore enough to check one pack of positions from the floor down, and the box goes on by the
largest request to hold their events. A flat W would be as sound, but its bounds need not close,
since it confuses positions that no order can turn into one another.
"""

from __future__ import annotations

import functools
import itertools
import math
from decimal import Decimal, localcontext
from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.description import Description
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.formatting import decimal_context
from qrgap.ctmc.system import Event, System
from qrgap.ctmc.systems.model_family import EVENTS, ModelFamily
from qrgap.ctmc.tables.grid import States

_NEGLIGIBLE = Decimal("1e-330")
_MOST_TERMS = 10_000_000


class LeadTimeDemand:
    """D, the demand during `time`, for requests at `rate` with (size, probability) `sizes`."""

    def __init__(self, rate: float, time: float, sizes: tuple[tuple[int, float], ...]) -> None:
        mean = rate * time * sum(size * p for size, p in sizes)
        deviation = math.sqrt(rate * time * sum(size**2 * p for size, p in sizes))
        reach = mean + 40 * deviation + 200 * sizes[-1][0] * (time > 0)
        if reach * len(sizes) > _MOST_TERMS:
            raise LimitError(
                f"The demand in a fixed_lead_time takes about {reach * len(sizes):.3g} terms, and "
                f"the limit is {_MOST_TERMS:,}. Count stock in larger units, or merge some sizes."
            )
        with localcontext(decimal_context(40)):
            means = {size: Decimal(rate) * Decimal(time) * Decimal(p) for size, p in sizes}
            chances = compound_poisson(means)
            at_most = itertools.accumulate(chances)
            at_least = itertools.accumulate(reversed(chances[1:]))
            self._stock = np.array([0.0, *map(float, itertools.accumulate(at_most))])
            self._short = np.array([0.0, 0.0, *map(float, itertools.accumulate(at_least))])[::-1]

    def stock(self, position: Integers) -> Floats:
        """Return E(y − D)⁺."""
        last = len(self._stock) - 1
        found: Floats = self._stock[np.clip(position, 0, last)] + np.maximum(position - last, 0)
        return found

    def backorders(self, position: Integers) -> Floats:
        """Return E(D − y)⁺."""
        last = len(self._short) - 1
        found: Floats = self._short[np.clip(position, 0, last)] + np.maximum(-position, 0)
        return found

    def cheapest(self, holding: float, backorder: float) -> int:
        """Return the position with the least cost rate."""
        return int((holding * self._stock + backorder * self._short).argmin())


def compound_poisson(means: dict[int, Decimal]) -> list[Decimal]:
    """Return the probabilities of 0, 1, … units, given the mean number of requests of each size.

    This is Panjer's recursion, which goes on until the terms are below the smallest float.
    """
    weights = [(size, size * mean) for size, mean in means.items() if mean]
    chances, largest = [(-sum(means.values(), Decimal(0))).exp()], max(means)
    expected, last_large = sum(weight for _, weight in weights), 0
    while weights and ((n := len(chances)) <= expected + 1 or n <= last_large + largest):
        chances.append(sum((w * chances[n - k] for k, w in weights if k <= n), Decimal(0)) / n)
        last_large = n if chances[n] >= _NEGLIGIBLE else last_large
    return chances


lead_time_demand = functools.lru_cache(maxsize=8)(LeadTimeDemand)


_LEAST_SIZE, _MOST_FIRST_SIZE = 32, 4096


class BackorderFamily(ModelFamily):
    """The model on a box of any size.

    The size is the distance from the cheapest position up to the cap, and down to the floor.
    """

    @cached_property
    def demand(self) -> LeadTimeDemand:
        sizes = tuple(self.model.demand_sizes.items())
        return lead_time_demand(float(self.requests[0]), self.model.fixed_lead_time, sizes)

    def first_size(self) -> int:
        """Return a size to start from: an economic lot, plus three deviations of D and a margin."""
        model, units = self.model, float(self.requests[0]) * self.model.mean_size
        fixed = self.largest_fixed_cost
        lot = math.sqrt(2 * fixed * units / model.holding_cost) if model.holding_cost else 0
        spread = 3 * math.sqrt(units * model.fixed_lead_time)
        return int(min(_LEAST_SIZE + lot + spread, _MOST_FIRST_SIZE))

    def next_size(self, size: int, cost: float) -> int:
        return 2 * size

    def at(self, size: int) -> Description:
        """Return the system on the box of this size."""
        model, pack, demand = self.model, self.model.pack_size, self.demand
        holding, backorder = model.holding_cost, model.backorder_cost or 0.0
        capacity = model.capacity or math.inf
        cheapest = int(min(demand.cheapest(holding, backorder), capacity))
        # A policy starts from 1, and without a cost of holding, G never turns upward.
        floor, cap = min(cheapest, 1) - size - pack + 1, max(cheapest, 1) + size
        top = int(min(capacity, cap + self.boundary_width) if holding else capacity)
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
        """Return the event of a request for `size` units, whose probability is `chance`."""
        rate = float(self.requests[0]) * chance
        return Event("demand", lambda s: rate, lambda s: {"position": s.position - size})

    def _unserved(self, s: States) -> Floats:
        """Return the units per unit of time by which requests add to the backorders."""
        now, sizes = self.demand.backorders(s.position), self.model.demand_sizes
        added = sum(p * (self.demand.backorders(s.position - k) - now) for k, p in sizes.items())
        unserved: Floats = self.requests[0] * np.maximum(added, 0.0)
        return unserved

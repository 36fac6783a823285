"""What the descriptions of a `Model` share: the supplier's phases, the orders, the figures.

A *family* describes a system at every *size*, which sets the *cap*: the highest stock whose
relative value is stored. Subclasses add the stock and the demand. A *phase* is a state of the
primary supplier, and a *recovery* is a change from an unavailable phase to an available one. `s` is
many states at once, with an array for each variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.description import Averages, Coarser, Rounding
from qrgap.ctmc.inputs.limits import UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import EPSILON, Flags, Floats, Integers, Numbers
from qrgap.ctmc.system import Action, Event
from qrgap.ctmc.systems.model_keys import ModelKeys, keeping_cost
from qrgap.ctmc.tables.grid import States

EVENTS = (
    *("demand", "expiry", "phase change", "recovery"),
    *(f"{supplier} {end}" for supplier in SUPPLIERS for end in ("delivery", "stage")),
)


@dataclass(frozen=True)
class ModelFamily:
    """The part of a `Model`'s family that does not depend on the form of its stock-outs."""

    model: ModelKeys

    @cached_property
    def available(self) -> Flags:
        """Whether the primary supplier delivers, by phase."""
        return np.array([phase.available for phase in self.model.all_phases])

    @cached_property
    def recurs(self) -> Flags:
        """Whether each phase is visited in the long run."""
        return np.array(
            [name not in self.model.transient_phases for name in self.model.phase_names]
        )

    @cached_property
    def requests(self) -> Floats:
        """The rate of requests in each phase."""
        return np.array([self.model.demand_in(phase) for phase in self.model.all_phases])

    @property
    def keeping(self) -> float:
        """The cost rate of one unit in stock, with its expected waste."""
        return keeping_cost(self.model)

    @property
    def largest_fixed_cost(self) -> float:
        """The largest cost per order, of the suppliers that are needed in the long run."""
        model = self.model
        if model.has_secondary and (self.recurs & ~self.available).any():
            return max(model.primary_fixed_cost, model.secondary_fixed_cost)
        return model.primary_fixed_cost

    @property
    def rounding(self) -> Rounding:
        """The largest relative errors in the system's rates and in its cost rates.

        A constant that follows from two keys, such as λ times a size's probability, stands for the
        nearest float, as the keys themselves do. What grows with the stock is exact in the model,
        and takes up to three roundings here.
        """
        # With no more bits than this, the rate times any stock within the limit is exact.
        exact = (math.frexp(self.model.expiry_rate)[0] * 2**29).is_integer()
        return Rounding(0.0 if exact else EPSILON, 2 * EPSILON)

    @property
    def boundary_width(self) -> int:
        """How far past the cap a request must stay above it, and the first pack can land."""
        return max(*self.model.demand_sizes, self.model.pack_size - 1)

    @property
    def units(self) -> dict[str, int]:
        """The units in one step of each supplier's order, which is a pack."""
        return dict.fromkeys(SUPPLIERS, self.model.pack_size)

    def least_size(self, cost: float) -> int:
        """Return a stock whose keeping alone costs more than `cost`, or 0 if keeping is free."""
        return int(min(1.01 * cost / self.keeping, UNBOUNDED)) + 1 if self.keeping else 0

    def size_holding(self, highest: Mapping[str, int]) -> int:
        """Return a size for a policy that reaches the values `highest`. 0 means no estimate."""
        return 0

    def coarser(self) -> Coarser | None:
        """Return the model in larger units, to be solved first. By default there is none."""
        return None

    def order(
        self,
        supplier: str,
        step: dict[str, int],
        idle: Callable[[States], Flags | bool] = lambda s: True,
    ) -> Action:
        """Return the action of ordering packs, each of which adds `step`, where `idle` holds."""
        model = self.model
        if supplier == "primary":
            return Action(
                supplier,
                step,
                lambda s: self.available[s.phase] & idle(s),
                model.primary_fixed_cost,
            )
        if not model.has_secondary:
            return Action(supplier, step, when=False)
        premium = model.secondary_unit_cost * model.pack_size
        return Action(supplier, step, idle, model.secondary_fixed_cost, premium)

    def changes(self) -> Iterator[Event]:
        """Yield the changes of phase. Event k of each name is the k-th way out of any phase."""
        phases, names = self.model.all_phases, self.model.phase_names
        for name in ("phase change", "recovery"):
            rates, targets = np.zeros((2, len(phases), len(phases)))
            for e, phase in enumerate(phases):
                ways = [
                    (rate, names.index(to))
                    for to, rate in phase.rates.items()
                    if (phases[names.index(to)].available > phase.available) == (name == "recovery")
                ]
                for k, way in enumerate(ways):
                    rates[k, e], targets[k, e] = way
            for rate, target in zip(rates, targets.astype(np.int64), strict=True):
                if rate.any():
                    yield _change(name, rate, target)

    def seen(self) -> dict[str, Callable[[States], Numbers]]:
        """Return the further columns that a policy can read in `s`. Subclasses replace some."""
        return {
            "available": lambda s: self.available[s.phase],
            "recovered": lambda s: s._after("recovery"),
            **{f"{supplier}_in_transit": lambda s: 0 * s.phase for supplier in SUPPLIERS},
        }

    def demanded(self, s: States) -> Floats:
        """Return the units that are demanded per unit of time."""
        return self.requests[s.phase] * self.model.mean_size

    def figures(self, averages: Averages) -> dict[str, float]:
        """Return the fields of an `Evaluation` that only a model has, from a policy's averages."""
        parts, means, orders = averages.parts, averages.means, averages.action_rates
        return {
            "holding_cost": parts["holding"],
            "waste_cost": parts.get("expiry", 0.0),
            "ordering_cost": parts["primary"] + parts["secondary"],
            "primary_ordering_cost": parts["primary"],
            "secondary_ordering_cost": parts["secondary"],
            "stock_out_cost": parts.get("demand", 0.0) + parts.get("backorders", 0.0),
            "fill_rate": max(0.0, 1 - means.get("unserved", 0.0) / means.get("demanded", 1.0)),
            "mean_stock": means["stock"],
            "primary_order_rate": orders["primary"],
            "secondary_order_rate": orders["secondary"],
            "secondary_unit_rate": averages.unit_rates["secondary"],
            "_has_secondary": self.model.has_secondary,
        }


def _change(name: str, rate: Floats, target: Integers) -> Event:
    """Return a change of phase whose `rate` and `target` are indexed by the present phase."""
    return Event(name, lambda s: rate[s.phase], lambda s: {"phase": target[s.phase]})

"""A `Model` as a system.

No ceiling. W is flat above the stock N, so an order past N gains nothing over one up to N. From
stock N + 1 on, a fall and a change of phase lead to the same values whatever the stock is, and only
the cost of holding and of waste varies. That grows, so the rim is the one level N + 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrgap.ctmc.description import Averages, Description
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.numerics.arithmetic import EPSILON
from qrgap.ctmc.system import Action, Event, System
from qrgap.ctmc.systems.model import Model

_FIRST_SIZE = 32


@dataclass(frozen=True)
class Hospital:
    """The family of a `Model`. Its size is the cap on stock."""

    model: Model

    def first_size(self) -> int:
        return _FIRST_SIZE

    def size_for(self, cost: float) -> int:
        keeping = self.model.holding_cost + self.model.expiry_rate * self.model.waste_cost
        return int(min(1.05 * cost / keeping, 2**60)) + 2 if keeping else 0

    def at(self, size: int) -> Description:
        model, phases = self.model, self.model.all_phases
        whole = model.capacity is not None and model.capacity <= size + 1
        top = model.capacity if whole and model.capacity else size + 1
        lowest = 0 if model.allow_empty else 1
        check_states(top - lowest + 2, len(phases), "The model")
        available = np.array([phase.available for phase in phases])
        recurs = np.array([phase.name not in model.transient_phases for phase in phases])
        system = System(
            variables={"stock": range(lowest - 1, top + 1), "phase": range(len(phases))},
            events=[*self._falls(), *self._changes()],
            actions=[
                Action(
                    "primary",
                    step={"stock": 1},
                    when=lambda s: available[s.phase],
                    fixed_cost=model.primary_fixed_cost,
                ),
                Action(
                    "secondary",
                    step={"stock": 1},
                    fixed_cost=model.secondary_fixed_cost,
                    unit_cost=model.secondary_unit_cost,
                ),
            ],
            cost_rate={"holding": lambda s: model.holding_cost * s.stock},
            rests=lambda s: s.stock >= lowest,
            name=model.name,
        )
        return Description(
            system,
            caps={} if whole else {"stock": size},
            starts=lambda s: s.stock == 1,
            counted=lambda s: recurs[s.phase],
            rounding=EPSILON,
            labels={"phase": model.phase_names},
            derived={
                "available": lambda s: available[s.phase],
                "recovered": lambda s: s.event == "recovery",
                "primary_in_transit": lambda s: 0 * s.stock,
                "secondary_in_transit": lambda s: 0 * s.stock,
                "position": lambda s: s.stock,
            },
        )

    def figures(self, averages: Averages) -> dict[str, float]:
        parts, orders = averages.parts, averages.action_rates
        return {
            "holding_cost": parts["holding"],
            "waste_cost": parts.get("expiry", 0.0),
            "ordering_cost": parts["primary"] + parts["secondary"],
            "primary_ordering_cost": parts["primary"],
            "secondary_ordering_cost": parts["secondary"],
            "mean_stock": averages.means["stock"],
            "primary_order_rate": orders["primary"],
            "secondary_order_rate": orders["secondary"],
            "secondary_unit_rate": averages.unit_rates["secondary"],
        }

    def _falls(self) -> Iterator[Event]:
        def one_less(s: Any) -> dict[str, Any]:
            return {"stock": s.stock - 1}

        model = self.model
        demand = np.array([model.demand_in(phase) for phase in model.all_phases])
        yield Event("demand", lambda s: demand[s.phase], one_less)
        if model.expiry_rate:
            yield Event("expiry", lambda s: model.expiry_rate * s.stock, one_less, model.waste_cost)

    def _changes(self) -> Iterator[Event]:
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


def _change(name: str, rate: Any, target: Any) -> Event:
    return Event(name, lambda s: rate[s.phase], lambda s: {"phase": target[s.phase]})

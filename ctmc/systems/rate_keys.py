"""Which key of a `Model` sets the rate of which event. A phase's own numbers go by their paths.

A *key* is a named input, such as `demand_rate`, and a *path* is one such as
``phases.down.rates.up``. A *phase* is a state of the primary supplier.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from qrgap.ctmc.inputs.limits import SMALLEST_NUMBER
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.model_keys import WITHOUT_RATES
from qrgap.ctmc.systems.phases import Phase


class Switch(NamedTuple):
    """A change of phase, by index. Its rate is `scale` times the `value` of its `key`."""

    key: str
    value: float
    source: int
    target: int
    scale: float


def demand_key(phase: Phase) -> str:
    """Return the key that gives the demand rate in `phase`."""
    return "demand_rate" if phase.demand_rate is None else f"phases.{phase.name}.demand_rate"


def switches(model: Model, source: int) -> Iterator[Switch]:
    """Yield the ways out of a phase, those at a rate of 0 included."""
    phases, index = model.all_phases, model.phase_names.index
    phase = phases[source]
    if model.phases is not None:
        for name, rate in phase.rates.items():
            yield Switch(f"phases.{phase.name}.rates.{name}", rate, source, index(name), 1.0)
        return
    if len(phases) == 1:
        return
    key = "disruption_rate" if phase.available else "recovery_rate"
    if value := getattr(model, key):
        # With a cv, the rates of all the stages are in proportion to the key.
        for name, rate in phase.rates.items():
            yield Switch(key, value, source, index(name), rate / value)
    else:
        yield Switch(key, 0.0, source, [p.available for p in phases].index(not phase.available), 1)


def nudged_models(model: Model, rate: float = SMALLEST_NUMBER) -> dict[str, Model]:
    """Return, for each rate that is 0 and may rise, the model with the small `rate` there.

    By default that model's costs are the same to rounding. But the event can happen there, so the
    states after it have relative values, from which a derivative by the rate follows.
    """
    found, phases, backordered = {}, model.all_phases, model.backorder_cost is not None

    def with_phase(source: int, changed: Phase) -> Model:
        own = (*phases[:source], changed, *phases[source + 1 :])
        return model.replace(phases=own, **WITHOUT_RATES)

    for source, phase in enumerate(phases):
        if model.demand_in(phase) == 0:
            found[demand_key(phase)] = (
                model.replace(demand_rate=rate)
                if phase.demand_rate is None
                else with_phase(source, replace(phase, demand_rate=rate))
            )
        for switch in switches(model, source):
            if switch.value == 0:
                rates = {**phase.rates, phases[switch.target].name: rate}
                found[switch.key] = with_phase(source, replace(phase, rates=rates))
    if model.expiry_rate == 0 and not backordered:
        found["expiry_rate"] = model.replace(expiry_rate=rate)
    return found

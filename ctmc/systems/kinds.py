"""The kinds of system. A new one is a file in this folder, and an entry here.

A *key* is a named input, such as `holding_cost`. A system's *record* holds what outputs need to
know about it, and its *family* gives its states, events and actions at any size. A *sweep* solves a
system for each *row* of a table, whose keys add to those of a shared *base*.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

from qrgap.ctmc.description import Family, OneBox
from qrgap.ctmc.draws import cut_note
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.record import QRTerms, SystemRecord
from qrgap.ctmc.system import Event, System, has_draws
from qrgap.ctmc.systems.model import Model, model_record, not_a_model
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from qrgap.ctmc.systems.network import NETWORK_KEYS, TRANSFER_KEYS, Network
from qrgap.ctmc.systems.periodic import PERIODIC_KEYS, PeriodicModel

# The kinds that are given by keys, and so can be stored in a model file.
KeyedSystem: TypeAlias = Model | Network | PeriodicModel
AnySystem: TypeAlias = KeyedSystem | System

# A result's `model` has the type of the system that was given.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    SystemT = TypeVar("SystemT", bound=AnySystem, default=Any)
else:  # Only Python 3.13 has the default, and only type checkers read it.
    from typing import TypeVar

    SystemT = TypeVar("SystemT", bound=AnySystem)


@dataclass(frozen=True, eq=False, kw_only=True)
class KeyedKind:
    """A kind of system that is given by keys, as a sweep must know it before any row is built."""

    system_class: type[KeyedSystem]
    marker: str | None  # The key that selects this kind. Keys with no marker make a `Model`.
    keys: tuple[str, ...]
    # From the keys that all rows share, and the names of those that each row sets: the keys that
    # every row would lack.
    missing_keys: Callable[[Mapping[str, Any], Collection[str]], list[str]]
    # The keys of a system that is solved at once, and whose record has only what every system of
    # this kind has. A sweep tries its options on it, and reads from it which columns are needed.
    example: Mapping[str, Any]
    size_keys: tuple[str, ...] = ()  # The keys that hold probabilities by size.
    # Whether older tables may have columns with the names of its own keys, meaning something else.
    # Those pass through unless the base has the marker, and a sweep's output names this kind.
    is_opt_in: bool = False

    @property
    def name(self) -> str:
        return self.system_class.__name__


def _missing_rates(shared: Mapping[str, Any], set_by_rows: Collection[str]) -> list[str]:
    """Return the supplier's rates that are not given, unless there are phases in their place."""
    given = {*shared, *set_by_rows}
    if "phases" in given:
        return []
    never_fails = shared.get("disruption_rate") == 0
    needed = ["disruption_rate"] if never_fails else ["disruption_rate", "recovery_rate"]
    return [key for key in needed if key not in given]


def _missing_model_keys(shared: Mapping[str, Any], set_by_rows: Collection[str]) -> list[str]:
    """Return the required keys of a single site that are neither shared nor set by the rows."""
    given = {*shared, *set_by_rows}
    rates = _missing_rates(shared, set_by_rows)
    demand = () if "period_demand" in given else ("demand_rate",)
    needed = (*demand, *rates, "holding_cost", "secondary_fixed_cost")
    return [key for key in needed if key not in given]


_SMALL_HOSPITAL = {
    "demand_rate": 2,
    "disruption_rate": 1,
    "recovery_rate": 1,
    "holding_cost": 1,
    "secondary_fixed_cost": 10,
}
MODEL_KIND = KeyedKind(
    system_class=Model,
    marker=None,
    keys=MODEL_KEYS,
    missing_keys=_missing_model_keys,
    example=_SMALL_HOSPITAL,
    size_keys=("demand_sizes",),
)
# The first whose marker is among the keys is the one that they describe.
KEYED_KINDS = (
    KeyedKind(
        system_class=Network,
        marker="sites",
        keys=NETWORK_KEYS,
        missing_keys=_missing_rates,  # Each site may have the other keys for itself.
        example={**_SMALL_HOSPITAL, "sites": [{"name": "a"}, {"name": "b"}]},
    ),
    KeyedKind(
        system_class=PeriodicModel,
        marker="review_period",
        keys=PERIODIC_KEYS,
        missing_keys=_missing_model_keys,
        example={**_SMALL_HOSPITAL, "review_period": 1, "lost_sale_cost": 20},
        size_keys=("demand_sizes", "period_demand"),
        is_opt_in=True,
    ),
    MODEL_KIND,
)
# Every key that a model file may have, and those that hold probabilities by size.
SYSTEM_KEYS = frozenset(key for kind in KEYED_KINDS for key in kind.keys)
SIZE_KEYS = frozenset(key for kind in KEYED_KINDS for key in kind.size_keys)


def is_system(value: object) -> TypeGuard[AnySystem]:
    """Return whether `value` is a system of any kind."""
    return isinstance(value, AnySystem)


def kind_of_keys(keys: Collection[str]) -> KeyedKind:
    """Return the kind of system that has keys with these names."""
    return next(kind for kind in KEYED_KINDS if kind.marker is None or kind.marker in keys)


def kind_of(system: AnySystem) -> KeyedKind | None:
    """Return the kind of a system that is given by keys, or None for a user's `System`."""
    return next((kind for kind in KEYED_KINDS if isinstance(system, kind.system_class)), None)


def example_of(kind: KeyedKind | None) -> AnySystem:
    """Return a very small system of a keyed kind, or for None a `System`."""
    if kind is not None:
        return kind.system_class(**kind.example)
    switch = Event("switch", rate=1, to=lambda state: {"on": 1 - state.on})
    return System(variables={"on": range(2)}, events=[switch], cost_rate=1)


def record_of(system: object) -> SystemRecord:
    """Return the record about `system`, or refuse what is no system."""
    if isinstance(system, Model):
        return model_record(system)
    if isinstance(system, Network):
        from qrgap.ctmc.systems.sites import network_record  # Late, since it loads numpy.

        return network_record(system)
    if isinstance(system, PeriodicModel):
        from qrgap.ctmc.systems.periodic_family import periodic_record  # Likewise.

        return periodic_record(system)
    if isinstance(system, System):
        return _own_record(system)
    raise not_a_system(system)


def not_a_system(given: object) -> InputError:
    """Return the refusal of what was `given` in place of a system."""
    return InputError(
        f"model is {shown(given)}. Build one with qrgap.Model(...), qrgap.load_model(path) or "
        "qrgap.System(...)."
    )


def family_of(system: object) -> Family:
    """Return the dynamics of `system` at every size, or refuse what is no system."""
    return record_of(system).family


def find_qr_terms(system: object) -> QRTerms | None:
    """Return what the (Q1,Q2,R1) rule needs to know of `system`, or None if it has no rule."""
    return _remembered_qr_terms(system) if isinstance(system, KeyedSystem) else None


def qr_terms_of(system: object) -> QRTerms:
    """Return `find_qr_terms(system)`, or refuse a system that has no (Q1,Q2,R1) rule."""
    terms = find_qr_terms(system)
    if terms is None:
        raise not_a_model(system)
    return terms


@functools.lru_cache(maxsize=16)  # A search asks for each rule, and a record takes longer to build.
def _remembered_qr_terms(system: KeyedSystem) -> QRTerms | None:
    return record_of(system).qr_terms


def system_from_keys(keys: Mapping[str, Any]) -> KeyedSystem:
    """Return the system that the keys of a model file describe."""
    kind = kind_of_keys(keys)
    for key in TRANSFER_KEYS:
        if key in keys and key not in kind.keys:
            raise InputError(
                f"{key} is given, but there are no sites. Add a [[sites]] table for each, or "
                "remove the key."
            )
    return kind.system_class(**keys)


def _own_record(system: System) -> SystemRecord:
    """Return the record of a `System` that a user wrote."""
    outline = {
        "name": system.name,
        "variables": {name: [span[0], span[-1]] for name, span in system.variables.items()},
        "events": list(dict.fromkeys(event.name for event in system.events)),
        "actions": {action.name: dict(action.step) for action in system.actions},
    }
    is_periodic = any(event.every is not None for event in system.events)
    return SystemRecord(
        name=system.name,
        family=OneBox(system),
        file_version=3 if is_periodic or has_draws(system) else 2,
        outline=outline,
        assumptions=tuple(_own_assumptions(system)),
    )


def _own_assumptions(system: System) -> Iterator[str]:
    """Yield the notes on a user's `System`: its period, and any draws whose tails are cut."""
    for event in system.events:
        if event.every is not None:
            yield (
                f"The event {shown(event.name)} happens once in each period of length "
                f"{event.every:.6g}. Costs and rates are per unit of time."
            )
    draws = (pair for event in system.events for pair in event.draws.items())
    if cut := dict.fromkeys(shown(name) for name, draw in draws if draw.is_cut):
        yield cut_note(list(cut))

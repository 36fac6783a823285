"""The kinds of system. A new one is a file in this folder, and an entry here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from qrgap.ctmc.description import Family, OneBox
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.record import SystemRecord
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.model import Model, model_record
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from qrgap.ctmc.systems.network import NETWORK_KEYS, TRANSFER_KEYS, Network

# The kinds that are given by keys, and so can be stored in a model file.
KeyedSystem: TypeAlias = Model | Network
AnySystem: TypeAlias = KeyedSystem | System
# Every key that a model file may have.
SYSTEM_KEYS = frozenset((*MODEL_KEYS, *NETWORK_KEYS))

# A result's `model` has the type of the system that was given.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    SystemT = TypeVar("SystemT", bound=AnySystem, default=Any)
else:  # Only Python 3.13 has the default, and only type checkers read it.
    from typing import TypeVar

    SystemT = TypeVar("SystemT", bound=AnySystem)


def record_of(system: object) -> SystemRecord:
    """Return the record about `system`, or refuse what is no system."""
    if isinstance(system, Model):
        return model_record(system)
    if isinstance(system, Network):
        from qrgap.ctmc.systems.sites import network_record  # Late, since it loads numpy.

        return network_record(system)
    if isinstance(system, System):
        return _own_record(system)
    raise InputError(
        f"model is {shown(system)}. Build one with qrgap.Model(...), qrgap.load_model(path) or "
        "qrgap.System(...)."
    )


def family_of(system: object) -> Family:
    """Return the dynamics of `system` at every size, or refuse what is no system."""
    return record_of(system).family


def system_from_keys(keys: Mapping[str, Any]) -> KeyedSystem:
    """Return the system that the keys of a model file describe."""
    if "sites" in keys:
        return Network(**keys)
    for key in TRANSFER_KEYS:
        if key in keys:
            raise InputError(
                f"{key} is given, but there are no sites. Add a [[sites]] table for each, or "
                "remove the key."
            )
    return Model(**keys)


def _own_record(system: System) -> SystemRecord:
    outline = {
        "name": system.name,
        "variables": {name: [span[0], span[-1]] for name, span in system.variables.items()},
        "events": list(dict.fromkeys(event.name for event in system.events)),
        "actions": {action.name: dict(action.step) for action in system.actions},
    }
    return SystemRecord(name=system.name, family=OneBox(system), file_version=2, outline=outline)

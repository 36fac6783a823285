"""The list of systems. A new one is a file in this folder, and a line here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from qrgap.ctmc.description import Family, OneBox
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.backorders import Backorders
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network
from qrgap.ctmc.systems.shelf import Shelf
from qrgap.ctmc.systems.sites import Sites

AnySystem: TypeAlias = Model | Network | System

_FAMILIES: dict[type, Callable[[Any], Family]] = {
    Model: lambda model: (Shelf if model.backorder_cost is None else Backorders)(model),
    Network: Sites,
    System: OneBox,
}


def family_of(model: object) -> Family:
    """Return the description of `model` at every size, or refuse what is no system."""
    for kind, family in _FAMILIES.items():
        if isinstance(model, kind):
            return family(model)
    raise InputError(
        f"model is {shown(model)}. Build one with qrgap.Model(...), qrgap.load_model(path) or "
        "qrgap.System(...)."
    )

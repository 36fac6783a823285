"""A system's own names in a file that has names of its own."""

from __future__ import annotations

import json
from collections.abc import Iterable

from qrgap.ctmc.system import System
from qrgap.ctmc.systems.families import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network


def set_apart(names: Iterable[str], taken: Iterable[str], suffix: str) -> list[str]:
    """Return `names`, with `suffix` added to any that is `taken` or repeats, until it is free."""
    given, used, result = list(names), set(taken), []
    wanted = set(given)
    for name in given:
        free = name
        while free in used or (free != name and free in wanted):
            free += suffix
        used.add(free)
        result.append(free)
    return result


def version_for(model: AnySystem) -> int:
    """Return the version of a file that holds `model`: 2 if it has a key that version 1 lacks."""
    later = isinstance(model, Network) or (isinstance(model, Model) and model.later_keys)
    return 2 if later else 1


def model_text(model: AnySystem) -> str:
    """Return a model as JSON. Of a `System`, whose parts are functions, that is only its names."""
    if not isinstance(model, System):
        return json.dumps(model.to_dict())
    outline = {
        "name": model.name,
        "variables": {name: [span[0], span[-1]] for name, span in model.variables.items()},
        "events": list(dict.fromkeys(event.name for event in model.events)),
        "actions": [action.name for action in model.actions],
    }
    return json.dumps(outline)

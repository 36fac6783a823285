"""A system's own names in a file that has names of its own."""

from __future__ import annotations

import json
from collections.abc import Iterable

from qrgap.ctmc.systems.kinds import AnySystem, record_of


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


def model_text(system: AnySystem) -> str:
    """Return a system as JSON. Of a `System`, whose parts are functions, that is only its names."""
    record = record_of(system)
    if record.keys is not None:
        return json.dumps(record.keys)
    return json.dumps({**record.outline, "actions": list(record.outline["actions"])})

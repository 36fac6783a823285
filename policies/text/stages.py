"""The caveat that the optimum sees the supplier's phase, where a real controller may not.

Whether the supplier delivers is plain to see. Which of several such phases it is in may be, as with
a warning, or may not, as with the stages of a duration. A model does not say which.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network
from qrgap.ctmc.systems.phases import Phase, checked_phases, recurring_phases

_MEANING = "a gap is only an upper bound on what can be saved."
BRIEF_CAVEAT = f"The optimum sees every phase. If you cannot, {_MEANING}"
_MOST_NAMED = 5


def _alike(phases: Collection[Phase]) -> list[list[str]]:
    groups = ([p.name for p in phases if p.available == state] for state in (True, False))
    return [group for group in groups if len(group) > 1]


def alike_phases(model: object) -> list[list[str]]:
    """Return the groups of recurring phases that the supplier's availability cannot tell apart."""
    if not isinstance(model, Model | Network):
        return []
    return _alike(list(recurring_phases(model).values()))


def _listed(names: list[str]) -> str:
    *first, last = (f'"{printable(name)}"' for name in names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        last = f"{len(names) - len(first)} more"
    return f"{', '.join(first)} and {last}"


def caveat(model: object) -> str:
    """Return the caveat with the phases' names, or "" if the model needs none."""
    if not (groups := alike_phases(model)):
        return ""
    return (
        f"The optimum sees every phase: it tells apart {', and also '.join(map(_listed, groups))}. "
        f"If you cannot, as with stages that only shape a duration, {_MEANING}"
    )


def brief_caveat(model: object) -> str:
    """Return the caveat in one line of a figure, or "" if the model needs none."""
    return BRIEF_CAVEAT if alike_phases(model) else ""


def sweep_caveat(base: Mapping[str, Any], keys: Iterable[str]) -> str:
    """Return the brief caveat if a row that sets `keys` on `base` may need it, or else ""."""
    if any(key == "phases" or key.endswith(".available") for key in keys):
        return BRIEF_CAVEAT
    try:
        return BRIEF_CAVEAT if _alike(checked_phases(base.get("phases"))) else ""
    except InputError:  # There are no phases, or each row reports what is wrong with them.
        return ""

"""What a sweep's rows assume, in the words of ``qrgap solve``, for tables and figures."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import IDLE_STAGES, ONE_IN_TRANSIT, STAGES_SEEN
from qrgap.ctmc.systems.phases import checked_phases
from qrgap.policies.text.caveats import BRIEF_PHASE_CAVEAT
from qrgap.sweeps.fingerprints import is_default

_LEAD_TIMES = ("primary_lead_time", "secondary_lead_time")
LEAD_TIME_KEYS = (*_LEAD_TIMES, "lead_time_stages")

# The keys that a row sets, or the reason why they cannot be read.
RowValues = Mapping[str, Any] | str


def keys_in_use(base: Mapping[str, Any], keys: Collection[str]) -> set[str]:
    """Return the keys that may differ from their defaults in some row."""
    return {*keys, *(key for key, value in base.items() if not is_default(key, value))}


def _may_have_alike_phases(base: Mapping[str, Any], keys: Collection[str]) -> bool:
    if any(key == "phases" or key.endswith(".available") for key in keys):
        return True
    try:
        available = [phase.available for phase in checked_phases(base.get("phases"))]
    except InputError:  # There are no phases, or each row reports what is wrong with them.
        return False
    return len(available) > len(set(available))


def _phases_caveat(base: Mapping[str, Any], keys: Collection[str]) -> str:
    has_stages = keys_in_use(base, keys) & {"cv_up", "cv_down"}
    return BRIEF_PHASE_CAVEAT if has_stages or _may_have_alike_phases(base, keys) else ""


def may_have_assumptions(base: Mapping[str, Any], keys: Collection[str]) -> bool:
    """Return whether ``qrgap solve`` may name an assumption for a row that sets `keys`."""
    return bool(_phases_caveat(base, keys) or keys_in_use(base, keys) & set(LEAD_TIME_KEYS))


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < float("inf")


def _law(stage_counts: Collection[int]) -> str:
    """Return the distribution of a lead time, in rows that have these numbers of stages."""
    laws = ["exponential"] if 1 in stage_counts else []
    if erlang := [count for count in stage_counts if count > 1]:
        fewest, most = min(erlang), max(erlang)
        span = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        laws.append(f"Erlang with {span} stages")
    law = " or ".join(laws)
    return law if len(stage_counts) == 1 else f"{law}, depending on the row"


def _lead_time_notes(base: Mapping[str, Any], rows: Iterable[RowValues]) -> list[str]:
    stage_counts, has_idle_stages = set[int](), False
    for values in rows:
        if isinstance(values, str):
            continue
        keys = {**base, **values}
        stages = int(keys["lead_time_stages"]) if _is_positive(keys.get("lead_time_stages")) else 1
        if any(_is_positive(keys.get(key)) for key in _LEAD_TIMES):
            stage_counts.add(max(stages, 1))
        elif stages > 1:
            has_idle_stages = True
    if not stage_counts:
        return [IDLE_STAGES] if has_idle_stages else []
    notes = [f"{ONE_IN_TRANSIT}, and a lead time is {_law(stage_counts)}."]
    if max(stage_counts) > 1:
        notes.append(STAGES_SEEN)
    return notes


def caveats(
    base: Mapping[str, Any], keys: Collection[str], rows: Iterable[RowValues] = ({},)
) -> str:
    """Return what a reader of the results must know, or "" if there is nothing.

    The `rows` set some of the `keys` on the `base`. By default there is one, which sets none.
    """
    notes = [_phases_caveat(base, keys)]
    if keys_in_use(base, keys) & set(LEAD_TIME_KEYS):
        notes += _lead_time_notes(base, rows)
    return " ".join(filter(None, notes))

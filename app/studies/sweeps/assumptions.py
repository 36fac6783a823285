"""What a sweep's rows may assume, judged from its base model and the keys that its rows set."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from qrgap.policies.text.stages import BRIEF_CAVEAT, sweep_caveat
from qrgap.studies.sweeps.fingerprints import is_default

ONE_IN_TRANSIT = "With a random lead time, each supplier has at most one order in transit."


def keys_in_use(base: Mapping[str, Any], keys: Collection[str]) -> set[str]:
    """Return the keys that may differ from their defaults in some row."""
    return {*keys, *(key for key, value in base.items() if not is_default(key, value))}


def caveats(base: Mapping[str, Any], keys: Collection[str]) -> str:
    """Return what a reader of the results must know, or "" if there is nothing."""
    used = keys_in_use(base, keys)
    stages = BRIEF_CAVEAT if used & {"cv_up", "cv_down"} else sweep_caveat(base, keys)
    if not used & {"primary_lead_time", "secondary_lead_time"}:
        return stages
    seen = " The optimum sees its stage." * ("lead_time_stages" in used)
    return f"{stages} {ONE_IN_TRANSIT}{seen}".strip()

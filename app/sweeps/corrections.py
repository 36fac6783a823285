"""The results that have been corrected since the first release, which a sweep must not reuse.

A journal records how many corrections its release knew. So add one at the end of `CORRECTIONS`
whenever the same model, policies and options come to give another result, and never remove one.
A table that is read differently needs none, since each row's model is compared.
"""

from __future__ import annotations

from collections.abc import Callable

from qrgap.policies.named import split_name
from qrgap.sweeps.solving import Study


def _heuristic_gained_a_unit_step(study: Study) -> bool:
    named = (split_name(policy) for policy in study.policies.values() if isinstance(policy, str))
    return any(name == "heuristic" and "unit_step" not in given for name, given in named)


# Each says whether it bears on a study.
CORRECTIONS: tuple[Callable[[Study], bool], ...] = (_heuristic_gained_a_unit_step,)

"""Hashes of what a sweep was asked. Journals keep them, so they must not vary between releases."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Mapping
from typing import Any

from qrgap.ctmc.systems.model import Model
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.named import is_maker
from qrgap.sweeps.identity import identity
from qrgap.sweeps.solving import Study

_DEFAULTS = {key: each.default for key, each in inspect.signature(Model).parameters.items()}


def hashed(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def is_default(key: str, value: object) -> bool:
    """Return whether a model with this value is the same as one without the key."""
    return key in _DEFAULTS and bool(value == _DEFAULTS[key])


def function_identities(study: Study) -> dict[str, str | None]:
    """Return the identity of each policy that is a function, or None where it has none."""
    return {
        prefix: identity(policy)
        for prefix, policy in study.policies.items()
        if is_maker(policy) or isinstance(policy, FunctionPolicy)
    }


def policies_hash(study: Study, identities: Mapping[str, str | None]) -> str:
    listed = {
        prefix: policy.to_dict() if hasattr(policy, "to_dict") else policy
        for prefix, policy in study.policies.items()
    }
    return hashed({**listed, **identities})


def fingerprint(base: Mapping[str, Any], values: Mapping[str, Any] | str) -> int:
    """Return 64 bits that stand for a row's model and rule, or for why it has none.

    Keys at their defaults are left out, so that a release may add one.
    """
    if isinstance(values, str):
        return int(hashed(values)[:16], 16)
    keys = [
        (key, int(value) if isinstance(value, float) and value.is_integer() else value)
        for key, value in sorted({**base, **values}.items())
        if not is_default(key, value)
    ]
    return int(hashed(keys)[:16], 16)

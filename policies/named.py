"""Policies that are asked for by name and built for the model at hand."""

from __future__ import annotations

from collections.abc import Callable

from qrgap.ctmc.checks import shown, suggestion
from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.errors import InputError
from qrgap.ctmc.model import Model
from qrgap.policies.optimal import solve
from qrgap.policies.search import best_qr

NAMED: dict[str, Callable[[Model], Policy]] = {
    "optimal": lambda model: solve(model).policy,
    "best-qr": lambda model: best_qr(model).policy,
}


def resolve(model: Model, policy: Policy | str) -> Policy:
    """Return `policy`, or the policy for `model` that it names."""
    if not isinstance(policy, str):
        return policy
    if policy not in NAMED:
        raise InputError(f"No policy is named {shown(policy)}. {suggestion(policy, NAMED)}")
    return NAMED[policy](model)

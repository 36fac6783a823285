"""The content of a certificate: a result's claims, and the relative values that prove each."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from qrgap.ctmc.decisions import Decisions, decisions_of
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.ladder.drift import policy_drift
from qrgap.ctmc.ladder.dynamics import dynamics_of
from qrgap.ctmc.ladder.pricing import price
from qrgap.ctmc.numerics.arithmetic import Numbers
from qrgap.ctmc.systems.model import Model
from qrgap.policies.comparison import Comparison
from qrgap.policies.gap import PolicyGap
from qrgap.policies.optimal import Solution
from qrgap.policies.qr.rule import QRPolicy
from qrgap.policies.table import table_of
from qrgap.validation.verifier import FORMAT, VERSION


def certificate_of(result: Comparison | Solution) -> dict[str, Any]:
    """Return a certificate as JSON data, except that its columns of values are arrays."""
    if not isinstance(result, Comparison | Solution):
        raise InputError(
            f"result is {shown(result)}. Give what qrgap.compare or qrgap.solve returns."
        )
    optimal, gaps = (result, ()) if isinstance(result, Solution) else (result.optimal, result.gaps)
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": result.model.to_dict(),
        "lower_bound": optimal.lower_bound,
        "upper_bound": optimal.upper_bound,
        "optimal": _optimal_entry(optimal),
        "policies": [_policy_entry(result.model, gap) for gap in gaps],
        "values": _columns(result.model, optimal._optimum.outcome.values),
    }


def _columns(model: Model, values: Numbers) -> dict[str, Any]:
    parts = (
        {"high": values.real, "low": values.imag} if np.iscomplexobj(values) else {"high": values}
    )
    recurring = [(i, e) for i, e in enumerate(model.phase_names) if e not in model.transient_phases]
    return {key: {e: part[1:, i] for i, e in recurring} for key, part in parts.items()}


def _optimal_entry(optimal: Solution) -> dict[str, Any]:
    model, values = optimal.model, optimal._optimum.outcome.values
    entry = {"policy": optimal.policy.to_dict()}
    decisions = optimal.policy.decisions(model)
    upper = _largest_drift(model, decisions, values)
    # A policy that was mended to have one recurrent class is no longer greedy for the optimum's W.
    if upper > optimal.upper_bound > 0:
        with contextlib.suppress(ConvergenceError):
            priced = price(model, decisions, 0.0)
            if priced.bounds.upper < upper:
                entry["values"] = _columns(model, priced.values)
    return entry


def _largest_drift(model: Model, decisions: Decisions, values: Numbers) -> float:
    if decisions.top >= len(values):
        return np.inf
    reached = values[: decisions.top + 1]
    bounds = policy_drift(dynamics_of(model), *decisions, reached, 0.0, np.zeros(reached.shape))
    return float(bounds[1])


def _policy_entry(model: Model, gap: PolicyGap) -> dict[str, Any]:
    decisions = decisions_of(model, gap.policy)
    if isinstance(gap.policy, QRPolicy):
        policy = QRPolicy.to_dict(gap.policy)
    elif decisions.choices.shape[1] == 1:
        policy = table_of(model, decisions).to_dict()
    else:
        raise InputError(
            f"The policy {shown(gap.name)} reacts to recoveries but is no (Q1,Q2,R1) rule, so a "
            "certificate cannot state it. Leave it out."
        )
    return {
        "name": gap.name,
        "policy": policy,
        "cost_bounds": [gap.evaluation.lower_bound, gap.evaluation.upper_bound],
        "gap_bounds": gap.gap_bounds and list(gap.gap_bounds),
        # An evaluation keeps W only in float64, so the policy is priced again.
        "values": _columns(model, price(model, decisions).values),
    }

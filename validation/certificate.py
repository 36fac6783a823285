"""The content of a certificate: a result's claims, and the relative values that prove each."""

from __future__ import annotations

from typing import Any

import numpy as np

from qrgap.ctmc.choices import Choices
from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import named_parts
from qrgap.ctmc.states import StateValues, StockStates
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import Engine
from qrgap.mdp.engines import engine_for
from qrgap.mdp.witness import own_values
from qrgap.policies.classes import BestInClass
from qrgap.policies.comparison import Comparison
from qrgap.policies.gap import PolicyGap
from qrgap.policies.optimal import Solution
from qrgap.policies.qr.rule import QRPolicy
from qrgap.policies.states import StatePolicy
from qrgap.policies.table import table_of
from qrgap.validation.listing import listing_of
from qrgap.validation.verifier import FORMAT

# The events after which each layer of `Decisions` holds.
_LAYERS = (("demand", "expiry", "phase change"), ("recovery",))


def certificate_of(result: Comparison | Solution | BestInClass) -> dict[str, Any]:
    """Return a certificate as JSON data, except that its columns are arrays."""
    if not isinstance(result, Comparison | Solution | BestInClass):
        raise InputError(
            f"result is {shown(result)}. Give what qrgap.compare, qrgap.solve or "
            "qrgap.best_in_class returns."
        )
    optimal = result if isinstance(result, Solution) else result.optimal
    gaps = (result,) if isinstance(result, BestInClass) else getattr(result, "gaps", ())
    model, values = optimal.model, optimal.relative_values
    engine, by_phase = engine_for(model), isinstance(values.state_list, StockStates)
    policies = [_policy_entry(model, engine, gap) for gap in gaps]
    new = not by_phase or any(entry["policy"]["kind"] == "states" for entry in policies)
    return {
        "format": FORMAT,
        "version": 2 if new else 1,
        **(
            {"system": listing_of(model)}
            if isinstance(model, System)
            else {"model": model.to_dict()}
        ),
        "lower_bound": optimal.lower_bound,
        "upper_bound": optimal.upper_bound,
        "optimal": _optimal_entry(optimal),
        "policies": policies,
        "values": _by_phase(model, values) if by_phase else _by_state(values),
    }


def _by_phase(model: Model, values: StateValues) -> dict[str, Any]:
    recurring = [(i, e) for i, e in enumerate(model.phase_names) if e not in model.transient_phases]
    return {
        k: {e: part[:, i] for i, e in recurring} for k, part in named_parts(values.exact).items()
    }


def _by_state(values: StateValues) -> dict[str, Any]:
    return {"states": values.state_list.columns(), **named_parts(values.exact.ravel())}


def _optimal_entry(optimal: Solution) -> dict[str, Any]:
    model, policy = optimal.model, optimal.policy
    if isinstance(policy, StatePolicy):
        return {"policy": _rows(policy.chooser())}
    own = own_values(model, optimal._optimum, policy.decisions(model), optimal.upper_bound)
    return {"policy": policy.to_dict()} | ({} if own is None else {"values": _by_phase(model, own)})


def _policy_entry(model: Any, engine: Engine, gap: PolicyGap) -> dict[str, Any]:
    run, values = engine.run(gap.policy), gap.evaluation.relative_values
    # The decisions of a policy that was asked state by state are filled in where it never gets.
    choices = run.choices() if (rows := run.rows()) is None else rows
    if isinstance(choices, Choices):
        policy = _rows(choices)
    elif isinstance(gap.policy, QRPolicy):
        policy = QRPolicy.to_dict(gap.policy)
    elif choices.choices.shape[1] == 1:
        policy = table_of(model, choices).to_dict()
    else:
        policy = _rows(_by_event(model, choices))
    return {
        "name": gap.name,
        "policy": policy,
        "cost_bounds": [gap.evaluation.lower_bound, gap.evaluation.upper_bound],
        "gap_bounds": gap.gap_bounds and list(gap.gap_bounds),
        "values": _by_state(values) if policy["kind"] == "states" else _by_phase(model, values),
    }


def _rows(choices: Choices) -> dict[str, Any]:
    """Return the rows that take an action, as in a policy file."""
    acts = np.any([np.zeros(len(choices)), *choices.steps.values()], axis=0)
    return {
        "kind": "states",
        **({} if choices.events is None else {"events": choices.events[acts]}),
        "states": {name: column[acts] for name, column in choices.states.items()},
        "actions": {name: column[acts] for name, column in choices.steps.items()},
    }


def _by_event(model: Model, decisions: Decisions) -> Choices:
    """Return decisions that tell recoveries apart as a row for each state and event."""
    rows = [
        (level, band.phase, event, band.supplier, band.target - level)
        for band in decisions.bands()
        for level in range(band.first, band.last + 1)
        for event in _LAYERS[band.layer]
    ]
    level, phase, events, supplier, units = map(np.array, zip(*rows, strict=True))
    states = {"stock": level - model.allow_empty, "phase": np.array(model.phase_names)[phase]}
    return Choices(
        states, {"primary": units * (1 - supplier), "secondary": units * supplier}, events
    )

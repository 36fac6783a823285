"""What one of the paper's methods did, in words and as data."""

from __future__ import annotations

from typing import Any

from qrgap.formatting import number
from qrgap.policies.methods import MethodResult


def method_note(found: MethodResult, true_cost: str) -> str:
    """Return a sentence on how the method reached its rule."""
    rule, settings = found.policy, found.settings
    if found.approximate_cost is not None:
        return (
            f"The paper's equation 5 estimates the cost of naive {rule} at "
            f"{number(found.approximate_cost, 6)}. Its true cost is {true_cost}."
        )
    if found.name == "traditional":
        days = number(settings["days"])
        return f"traditional {rule} takes the unit of time to have {days} day{'s' * (days != '1')}."
    if found.name == "enumeration":
        spans = ", ".join("{} {} to {}".format(k.upper(), *settings[k]) for k in ("q1", "q2", "r1"))
        return f"enumeration {rule} is the cheapest of the {found.evaluations:,} with {spans}."
    moves = len(found.trace) - 1
    guard = " Rounding would have stalled the step, so it fell by 1 instead." * bool(found.stalls)
    return (
        f"heuristic {rule} is a reconstruction of Algorithm 1: {moves:,} move{'s' * (moves != 1)} "
        f"from {settings['start']}, with step {settings['step']}, p {number(settings['p'])} and "
        f"the {settings['objective']} objective.{guard}"
    )


def method_dict(found: MethodResult) -> dict[str, Any]:
    """Return the method's part of a policy's entry in a JSON result."""
    settings = {k: list(v) if isinstance(v, tuple) else v for k, v in found.settings.items()}
    return {
        "name": found.name,
        "settings": settings,
        "approximate_cost": found.approximate_cost,
        "evaluations": found.evaluations,
        "stalls": found.stalls,
        "trace": [move._asdict() for move in found.trace],
    }

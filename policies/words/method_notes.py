"""What one of the paper's methods did, in words and as data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from qrgap.ctmc.display import Card
from qrgap.ctmc.numerics.formatting import number, plural
from qrgap.policies.paper.methods import MethodResult

_MOST_LISTED = 8


def _span_words(span: Sequence[int]) -> str:
    """Return one parameter's values in an enumeration, where a tuple is (first, last)."""
    ends = f"{span[0]} to {span[-1]}"
    if isinstance(span, tuple):
        return ends
    if isinstance(span, range) and len(span) > 2:
        return f"{ends} in steps of {span.step}"
    if len(span) > _MOST_LISTED:
        return f"at {len(span):,} values from {ends}"
    return f"in {{{', '.join(map(str, span))}}}"


def _enumeration_note(found: MethodResult) -> str:
    spans = {key.upper(): found.settings[key] for key in ("q1", "q2", "r1")}
    words = ", ".join(f"{key} {_span_words(span)}" for key, span in spans.items())
    asked = math.prod(s[1] - s[0] + 1 if isinstance(s, tuple) else len(s) for s in spans.values())
    fit = " that fit the capacity" * (found.evaluations < asked)
    if found.skipped:
        unfit = "miss the target or have" if found.meets_target else "have"
        fit += f", apart from {found.skipped:,} that {unfit} no single cost"
    return (
        f"enumeration {found.policy} is the cheapest of the {found.evaluations:,} with "
        f"{words}{fit}."
    )


def method_note(found: MethodResult, true_cost: str | None) -> str:
    """Return a sentence on how the method reached its rule."""
    rule, settings = found.policy, found.settings
    if found.approximate_cost is not None:
        truth = f"Its true cost is {true_cost}." if true_cost else "That is not its true cost."
        return (
            f"The paper's equation 5 estimates the cost of naive {rule} at "
            f"{number(found.approximate_cost, 6)}. {truth}"
        )
    if found.name == "traditional":
        days = number(settings["days"])
        return f"traditional {rule} takes the unit of time to have {days} day{'s' * (days != '1')}."
    if found.name == "enumeration":
        return _enumeration_note(found)
    moves = len(found.trace) - 1
    guard = " Rounding would have stalled the step, so it fell by 1 instead." * bool(found.stalls)
    return (
        f"heuristic {rule} is a reconstruction of Algorithm 1: {plural(moves, 'move')} "
        f"from {settings['start']}, with step {settings['step']}, p {number(settings['p'])} and "
        f"the {settings['objective']} objective.{guard}"
    )


def method_card(found: MethodResult) -> Card:
    """Return the rule that a method gives, and how."""
    misses = ["It misses the fill rate target."] * (found.meets_target is False)
    return Card(
        headline=[f"The {found.name} method gives the rule {found.policy}.", *misses],
        notes=[method_note(found, None), "qrgap.compare gives its cost and its gap."],
    )


def _plain(setting: Any) -> Any:
    # A bare list of two values would read as the first and the last.
    if isinstance(setting, range | list):
        return {"values": list(setting)}
    return list(setting) if isinstance(setting, tuple) else setting


def method_dict(found: MethodResult) -> dict[str, Any]:
    """Return the method's part of a policy's entry in a JSON result."""
    return {
        "name": found.name,
        "settings": {key: _plain(value) for key, value in found.settings.items()},
        "approximate_cost": found.approximate_cost,
        "evaluations": found.evaluations,
        "stalls": found.stalls,
        "skipped": found.skipped,
        "meets_target": found.meets_target,
        "trace": [move._asdict() for move in found.trace],
    }

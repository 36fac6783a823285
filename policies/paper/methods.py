"""What the paper's methods share: their result, and the rules that they may choose from.

The methods are two rules of thumb (naive and traditional), a local search (the heuristic, or
Algorithm 1) and enumeration. Each gives a (Q1,Q2,R1) rule. `QRTerms` holds the numbers of a model
on which such rules depend, among them μ and α, the rates of disruption and recovery.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qrgap.ctmc.decisions import stock_of
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.formatting import number, plural
from qrgap.ctmc.record import PaperRates, QRTerms
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of
from qrgap.policies.kinds.qr_rule import QRPolicy, rule_text

# One cost counts as lower than another only by more than this fraction, so that rounding error
# never picks between rules that tie.
TIE = 1e-12


class Move(NamedTuple):
    """A rule that Algorithm 1 moved to, the step that led there, and its objective."""

    step: int
    q1: int
    q2: int
    r1: int
    objective: float


@dataclass(frozen=True)
class MethodResult(Displayed):
    """The rule that one of the paper's methods gives. `compare` bounds its gap.

    Attributes
    ----------
    name : str
        "naive", "traditional", "heuristic" or "enumeration".
    policy : QRPolicy
    settings : mapping
        Every option of the method, with defaults filled in.
    approximate_cost : float or None
        For the naive method, the cost by the paper's equation 5. It is not the true cost.
    evaluations : int
        The rules that were evaluated on the way.
    trace : tuple of Move
        For the heuristic: the start, with a step of 0, and then every move.
    stalls : int
        For the heuristic: how often rounding left the step as it was, so that 1 was taken off.
    skipped : int
        Of the `evaluations`, the rules that have no one cost, or that miss the fill rate target.
    meets_target : bool or None
        Whether the rule meets the model's fill rate target, if there is one. Only the naive and
        the traditional rule can miss it.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> found = qrgap.traditional(model)
    >>> found.name, found.settings
    ('traditional', {'days': 360.0, 'top_up': True})
    """

    name: str
    policy: QRPolicy
    settings: Mapping[str, Any] = field(default_factory=dict)
    approximate_cost: float | None = None
    evaluations: int = 0
    trace: tuple[Move, ...] = field(default=(), repr=False)
    stalls: int = 0
    skipped: int = 0
    meets_target: bool | None = None

    def _card(self) -> Card:
        return _method_card(self)


def stock_limit(system: AnySystem) -> int:
    """Return the most that a rule may order up to, by the capacity and the limit on states."""
    terms = qr_terms_of(system)
    limit = stock_of(terms, MAX_STATES // terms.phase_count)
    return min(limit, terms.capacity or limit)


def wanted_of_a_rule(system: AnySystem) -> str:
    """Return what a search asks of a rule before it compares its cost, for a message."""
    target = qr_terms_of(system).fill_rate_target
    if target is None:
        return "has one cost, whatever its start"
    return f"meets the fill_rate_target of {target:.12g}"


def paper_rates(system: AnySystem, subject: str) -> PaperRates:
    """Return the rate of requests, μ and α, or refuse a model that lacks the paper's two phases.

    `subject` names what needs the rates, in the refusal.
    """
    rates = qr_terms_of(system).paper_rates
    if rates is None:
        raise InputError(
            f"{subject} is defined only for the paper's two phases, one available and one "
            "unavailable, with one demand rate. Give disruption_rate and recovery_rate in place "
            'of phases, or use "heuristic" or "best-qr".'
        )
    return rates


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


def _span_size(span: Sequence[int]) -> int:
    """Return how many values a parameter takes in an enumeration. A tuple is (first, last)."""
    return span[1] - span[0] + 1 if isinstance(span, tuple) else len(span)


def _enumeration_note(found: MethodResult, terms: QRTerms | None) -> str:
    """Return a sentence on which rules an enumeration compared."""
    spans = {key.upper(): found.settings[key] for key in ("q1", "q2", "r1")}
    if terms is not None and not terms.has_secondary:
        del spans["Q2"]
    words = ", ".join(f"{key} {_span_words(span)}" for key, span in spans.items())
    asked = math.prod(map(_span_size, spans.values()))
    fit = " that fit the capacity" if found.evaluations < asked else ""
    if found.skipped:
        unfit = "miss the target or have" if found.meets_target else "have"
        fit += f", apart from {found.skipped:,} that {unfit} no single cost"
    return (
        f"enumeration {rule_text(found.policy, terms)} is the cheapest of the "
        f"{found.evaluations:,} with {words}{fit}."
    )


def method_note(found: MethodResult, true_cost: str | None, terms: QRTerms | None = None) -> str:
    """Return a sentence on how the method reached its rule."""
    rule, settings = rule_text(found.policy, terms), found.settings
    if found.approximate_cost is not None:
        truth = f"Its true cost is {true_cost}." if true_cost else "That is not its true cost."
        return (
            f"The paper's equation 5 estimates the cost of naive {rule} at "
            f"{number(found.approximate_cost, 6)}. {truth}"
        )
    if found.name == "traditional":
        days = number(settings["days"])
        unit = "day" if days == "1" else "days"
        return f"traditional {rule} takes the unit of time to have {days} {unit}."
    if found.name == "enumeration":
        return _enumeration_note(found, terms)
    moves, start = len(found.trace) - 1, rule_text(QRPolicy(*settings["start"]), terms)
    stall = (
        " Rounding would have stalled the step, so it fell by 1 instead." if found.stalls else ""
    )
    return (
        f"heuristic {rule} is a reconstruction of Algorithm 1: {plural(moves, 'move')} "
        f"from {start}, with step {settings['step']}, p {number(settings['p'])} and "
        f"the {settings['objective']} objective.{stall}"
    )


def _method_card(found: MethodResult) -> Card:
    """Return the rule that a method gives, and how."""
    misses = ["It misses the fill rate target."] if found.meets_target is False else []
    return Card(
        headline=[f"The {found.name} method gives the rule {found.policy}.", *misses],
        notes=[method_note(found, None), "qrgap.compare gives its cost and its gap."],
    )


def _json_setting(setting: object) -> object:
    """Return a method's option as JSON can hold it."""
    # A bare list of two values would read as the first and the last.
    if isinstance(setting, range | list):
        return {"values": list(setting)}
    return list(setting) if isinstance(setting, tuple) else setting


def method_dict(found: MethodResult) -> dict[str, object]:
    """Return the method's part of a policy's entry in a JSON result."""
    return {
        "name": found.name,
        "settings": {key: _json_setting(value) for key, value in found.settings.items()},
        "approximate_cost": found.approximate_cost,
        "evaluations": found.evaluations,
        "stalls": found.stalls,
        "skipped": found.skipped,
        "meets_target": found.meets_target,
        "trace": [move._asdict() for move in found.trace],
    }

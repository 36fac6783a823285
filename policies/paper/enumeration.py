"""The paper's enumeration: evaluate every rule in a given range, and keep the cheapest.

A rule orders Q1 from the primary supplier at a stock of R1, and Q2 from the secondary one in a
shortage. `QRTerms` holds the numbers of a model on which such rules depend. A `Span` is the values
of one parameter as a user gives them, and `least` is the lowest value that the parameter may take.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from qrgap.ctmc.inputs.checks import shown, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.record import QRTerms
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of
from qrgap.mdp.unproved import unproved_score_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.paper.methods import TIE, MethodResult, wanted_of_a_rule

Span: TypeAlias = int | tuple[int, int] | Iterable[int]
Values: TypeAlias = range | list[int]  # Ascending, without repeats.

MAX_RULES = 1_000_000
MAX_STATES_IN_ALL = 2 * 10**9
_NARROW = 'Narrow it, or use "best-qr", which covers every rule.'


def _values_of_iterable(key: str, span: Iterable[int], least: int) -> list[int]:
    """Return the values that an iterable yields for the parameter `key`."""
    # An iterator may never end.
    given = list(itertools.islice(span, MAX_RULES + 1))
    if len(given) > MAX_RULES:
        raise LimitError(f"{key} has more values than the limit of {MAX_RULES:,}. {_NARROW}")
    return sorted({whole(f"A value of {key}", value, least) for value in given})


def _values_of_span(key: str, span: Span, least: int) -> Values:
    """Return the values of the parameter `key` that a `span` of any form stands for."""
    if isinstance(span, range):
        ascending = span if span.step > 0 else span[::-1]
        if ascending:
            whole(f"A value of {key}", ascending[0], least)
        return ascending
    if isinstance(span, tuple | list) and len(span) == 2:
        first, last = (whole(key, end, least) for end in span)
        if first > last:
            raise InputError(f"{key} runs from {first} to {last}. Give the lower end first.")
        return range(first, last + 1)
    if isinstance(span, tuple) and len(span) == 3:
        raise InputError(
            f"{key} is {shown(span)}, which could be three values, or two ends and a step. Give "
            "its first and last value, as in 1..60, or in Python a list of values or a range."
        )
    single = isinstance(span, str | bytes | Mapping) or getattr(span, "ndim", 1) != 1
    if single or not isinstance(span, Iterable):
        return [whole(key, span, least)]
    return _values_of_iterable(key, span, least)


def _values_to_try(key: str, span: Span | None, least: int, capacity: int | None) -> Values:
    """Return the values to try for the parameter `key`: those of `span`, up to the capacity."""
    if span is None:
        raise InputError(
            f"enumeration needs a range for {key}. Give one for each parameter, as in "
            '"enumeration:q1=1..5,q2=1..60,r1=0..40", or use "best-qr", which needs none.'
        )
    if not (values := _values_of_span(key, span, least)):
        raise InputError(f"{key} is {shown(span)}, which has no values. Give at least one.")
    top = min(values[-1], capacity or values[-1])
    if isinstance(values, range):
        return range(values.start, top + 1, values.step)
    return [value for value in values if value <= top]


def _count(values: Values) -> int:
    """Return len(values), even for a range so long that `len` overflows."""
    if isinstance(values, range) and values:
        return (values[-1] - values[0]) // values.step + 1
    return len(values)


def _setting(values: Values) -> tuple[int, int] | Values:
    """Return one form for each set of values, which `enumeration` reads as that same set."""
    first, last = values[0], values[-1]
    if last - first + 1 == len(values):
        return first, last
    even = range(first, last + 1, values[1] - first)
    return even if len(even) == len(values) and list(even) == list(values) else values


def _rough_states(terms: QRTerms, top: int) -> int:
    """Return about how many states a rule takes that orders up to `top`."""
    states = top * terms.phase_count
    for lead_time in (terms.primary_lead_time, terms.secondary_lead_time):
        if lead_time:
            states *= 1 + top // terms.pack_size * terms.lead_time_stages
    return states


def _check_work(terms: QRTerms, q1s: Values, q2s: Values, r1s: Values) -> None:
    """Refuse ranges that hold no rule within the capacity, or more than can be evaluated."""
    count = math.prod(map(_count, (q1s, q2s, r1s)))
    if count == 0 or q1s[0] + r1s[0] > (terms.capacity or math.inf):
        raise InputError(
            f"No rule in the range fits the capacity of {terms.capacity}. Start it lower."
        )
    states = _rough_states(terms, max(q1s[-1] + r1s[-1], q2s[-1]))
    most = max(1, min(MAX_RULES, MAX_STATES_IN_ALL // states))
    if count > most:
        raise LimitError(
            f"The range holds {count:,} rules, and the limit for rules of this size is {most:,}. "
            + _NARROW
        )


def enumeration(
    model: AnySystem,
    *,
    q1: Span | None = None,
    q2: Span | None = None,
    r1: Span | None = None,
    top_up: bool = True,
) -> MethodResult:
    """Return the cheapest rule in a range. A cheaper one may lie outside it: see `best_qr`.

    R2 is 0. Rules above the capacity are skipped, and so are those that have no one cost or that
    miss the fill rate target. Ties go to the smallest Q1, then R1, then Q2.

    Parameters
    ----------
    model : Model or PeriodicModel
    q1, q2, r1 : int, (first, last), or iterable of int
        All are required, but `q2` only if there is a secondary supplier.
        A tuple or a list of two numbers is the first and last value, both
        included. A range, an array, a set or any other iterable gives the values themselves, in any
        order. A tuple of three is refused, since it could mean a step.
    top_up : bool
        False evaluates the rules that do not top up on recovery.

    Returns
    -------
    MethodResult
        Its `settings` give each parameter's values up to the capacity: (first, last) if they are
        consecutive, a range if they are evenly spaced, and otherwise a list.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> print(qrgap.enumeration(model, q1=(1, 5), q2=range(10, 51, 10), r1=[0, 5, 20]).policy)
    (1, 30, 0)
    """
    terms = qr_terms_of(model)
    if not terms.has_secondary:
        if q2 is not None and list(_values_of_span("q2", q2, 1)[:2]) != [1]:
            raise InputError("q2 is given, but there is no secondary supplier. Leave it out.")
        q2 = 1
    q1s = _values_to_try("q1", q1, 1, terms.capacity)
    q2s = _values_to_try("q2", q2, 1, terms.capacity)
    r1s = _values_to_try("r1", r1, 0, terms.capacity)
    _check_work(terms, q1s, q2s, r1s)

    score_of = unproved_score_of(model)
    cheapest, least = None, math.inf
    evaluations = skipped = 0
    for each_q1, each_r1 in itertools.product(q1s, r1s):
        if each_q1 + each_r1 > (terms.capacity or math.inf):
            continue
        for each_q2 in q2s:
            rule = QRPolicy(each_q1, each_q2, each_r1, top_up)
            cost, missed = score_of(rule)
            evaluations += 1
            if missed:
                skipped += 1
            elif cost * (1 + TIE) < least:
                cheapest, least = rule, cost
    if cheapest is None:
        raise InputError(
            f'No rule in the range {wanted_of_a_rule(model)}. Widen it, or use "best-qr".'
        )
    spans = {"q1": q1s, "q2": q2s, "r1": r1s}
    settings = {key: _setting(values) for key, values in spans.items()}
    return MethodResult(
        "enumeration",
        cheapest,
        {**settings, "top_up": cheapest.top_up},
        evaluations=evaluations,
        skipped=skipped,
        meets_target=None if terms.fill_rate_target is None else True,
    )

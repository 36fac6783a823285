"""The paper's enumeration: price every rule in a given range, and keep the cheapest."""

from __future__ import annotations

import math
from typing import TypeAlias

from qrgap.ctmc.checks import shown, whole
from qrgap.ctmc.errors import InputError, LimitError
from qrgap.ctmc.model import Model, checked_model
from qrgap.policies.methods import TIE, MethodResult, exact_cost_of
from qrgap.policies.qr import QRPolicy

Span: TypeAlias = int | tuple[int, int] | range

MAX_RULES = 1_000_000
MAX_STATES_IN_ALL = 2 * 10**9


def _values(key: str, span: Span | None, least: int, capacity: int | None) -> range:
    if span is None:
        raise InputError(
            f"enumeration needs a range for {key}. Give one for each parameter, as in "
            '"enumeration:q1=1..5,q2=1..60,r1=0..40", or use "best-qr", which needs none.'
        )
    if isinstance(span, range) and span.step == 1:
        span = span.start, span.stop - 1
    ends = span if isinstance(span, tuple | list) else (span, span)
    if len(ends) != 2:
        raise InputError(f"{key} is {shown(span)}. Give its first and last value, as in 1..60.")
    first, last = (whole(key, end, least) for end in ends)
    if first > last:
        raise InputError(f"{key} runs from {first} to {last}. Give the lower end first.")
    return range(first, min(last, capacity or last) + 1)


def enumeration(
    model: Model,
    *,
    q1: Span | None = None,
    q2: Span | None = None,
    r1: Span | None = None,
    top_up: bool = True,
) -> MethodResult:
    """Return the cheapest rule in a range. A cheaper one may lie outside it: see `best_qr`.

    Each of `q1`, `q2` and `r1` is required: one value, (first, last) with both ends included, or a
    range. Rules above the capacity are skipped. Ties go to the smallest Q1, then R1, then Q2.
    """
    capacity = checked_model(model).capacity
    q1s, q2s = _values("q1", q1, 1, capacity), _values("q2", q2, 1, capacity)
    r1s = _values("r1", r1, 0, capacity)
    count = math.prod(max(0, values.stop - values.start) for values in (q1s, q2s, r1s))
    if count == 0 or q1s[0] + r1s[0] > (capacity or math.inf):
        raise InputError(f"No rule in the range fits the capacity of {capacity}. Start it lower.")
    states = max(q1s[-1] + r1s[-1], q2s[-1]) * len(model.all_phases)
    if count > (most := max(1, min(MAX_RULES, MAX_STATES_IN_ALL // states))):
        raise LimitError(
            f"The range holds {count:,} rules, and the limit for rules of this size is {most:,}. "
            'Narrow it, or use "best-qr", which covers every rule.'
        )
    rules = (
        QRPolicy(a, b, c, top_up)
        for a in q1s
        for c in r1s
        if a + c <= (capacity or math.inf)
        for b in q2s
    )
    price, cheapest, priced = exact_cost_of(model), next(rules), 1
    least = price(cheapest)
    for rule in rules:
        priced += 1
        if (cost := price(rule)) * (1 + TIE) < least:
            cheapest, least = rule, cost
    spans = {"q1": q1s, "q2": q2s, "r1": r1s}
    settings = {key: (values[0], values[-1]) for key, values in spans.items()}
    return MethodResult(
        "enumeration", cheapest, {**settings, "top_up": cheapest.top_up}, evaluations=priced
    )

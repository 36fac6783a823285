"""A user's limits on Q1, Q2 and R1: reading them, and putting them in words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from qrgap.ctmc.inputs.checks import shown, whole
from qrgap.ctmc.inputs.errors import InputError

Limit: TypeAlias = int | tuple[int | None, int | None] | range | None
# By "q1", "q2" and "r1", the first and last value allowed. None is no last value.
Limits: TypeAlias = Mapping[str, tuple[int, int | None]]

LEAST = {"q1": 1, "q2": 1, "r1": 0}


def checked_limits(**given: Limit) -> Limits:
    """Return the first and last value of each parameter that is limited at all."""
    ends = {key: _ends(key, limit) for key, limit in given.items() if limit is not None}
    return {key: pair for key, pair in ends.items() if pair != (LEAST[key], None)}


def _ends(key: str, limit: object) -> tuple[int, int | None]:
    first: object
    last: object
    if isinstance(limit, range):
        if limit.step != 1:
            raise InputError(
                f"{key} is {shown(limit)}, whose step is not 1. Give consecutive values, or use "
                "qrgap.enumeration, which takes any."
            )
        if not limit:
            raise InputError(f"{key} is {shown(limit)}, which has no values. Give at least one.")
        first, last = limit[0], limit[-1]
    elif isinstance(limit, tuple | list) and len(limit) == 2:
        first, last = limit
    elif isinstance(limit, Iterable) and getattr(limit, "ndim", 1) != 0:
        raise InputError(
            f"{key} is {shown(limit)}. Give one number, (first, last) with None for no end, "
            "or a range."
        )
    else:
        first = last = limit
    low = LEAST[key] if first is None else whole(key, first, LEAST[key])
    high = None if last is None else whole(key, last, LEAST[key])
    if high is not None and low > high:
        raise InputError(f"{key} runs from {shown(low)} to {high}. Give the lower end first.")
    return low, high


def in_words(limits: Limits) -> str:
    """Return limits as text, such as "Q1 = 5 and R1 from 2 to 9"."""
    parts = []
    for key, (first, last) in limits.items():
        span = f"from {shown(first)} to {shown(last)}"
        if last is None:
            span = f"at least {shown(first)}"
        elif first == last:
            span = f"= {shown(first)}"
        parts.append(f"{key.upper()} {span}")
    return " and ".join(parts)

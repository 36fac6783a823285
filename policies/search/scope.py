"""A user's limits on Q1, Q2, R1 and R2: reading them, and putting them in words."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from qrgap.ctmc.inputs.checks import shown, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.supply import BACKORDERED, LOST, SERVED

Limit: TypeAlias = int | tuple[int | None, int | None] | range | None
# By "q1", "q2", "r1" and "r2", the first and last value allowed. None is no end, which only a
# model with backorders has for a first value.
Limits: TypeAlias = Mapping[str, tuple[Any, int | None]]

LEAST = {"q1": 1, "q2": 1, "r1": 0}
ENDLESS = 2**60


def natural_limits(model: Model) -> Limits:
    """Return the values that each parameter can take in `model`, whatever its capacity."""
    form = model.stock_outs
    r2 = {SERVED: (0, 0), LOST: (-1, None), BACKORDERED: (None, None)}[form]
    r1 = (None, None) if form == BACKORDERED else (LEAST["r1"], None)
    return {"q1": (LEAST["q1"], None), "q2": (LEAST["q2"], None), "r1": r1, "r2": r2}


def checked_limits(model: Model, **given: Limit) -> Limits:
    """Return the first and last value of each parameter that is limited at all."""
    natural = natural_limits(model)
    ends = {k: _ends(k, limit, natural[k][0]) for k, limit in given.items() if limit is not None}
    if model.stock_outs == SERVED and ends.pop("r2", (0, 0))[0] != 0:
        raise InputError(
            f"r2 is {shown(given['r2'])}, but here demand is always served, by an order at stock "
            "0. Leave r2 out, or give the model a lost_sale_cost or a backorder_cost."
        )
    return {key: pair for key, pair in ends.items() if pair != natural[key]}


def _ends(key: str, limit: object, least: int | None) -> tuple[int | None, int | None]:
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
    floor = -math.inf if least is None else least
    low = least if first is None else whole(key, first, floor)
    high = None if last is None else whole(key, last, floor)
    if low is not None and high is not None and low > high:
        raise InputError(f"{key} runs from {shown(low)} to {high}. Give the lower end first.")
    return low, high


def in_words(limits: Limits) -> str:
    """Return limits as text, such as "Q1 = 5 and R1 from 2 to 9"."""
    parts = []
    for key, (first, last) in limits.items():
        span = f"from {shown(first)} to {shown(last)}"
        if last is None:
            span = f"at least {shown(first)}"
        elif first is None:
            span = f"at most {shown(last)}"
        elif first == last:
            span = f"= {shown(first)}"
        parts.append(f"{key.upper()} {span}")
    return " and ".join(parts)

"""Calling a user's functions. Whatever goes wrong is told with the function and a state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.ctmc.numerics.arithmetic import Flags
from qrgap.ctmc.tables.grid import States

_ELEMENTWISE = (
    "It gets many states at once, as arrays. Use np.where, np.minimum, np.maximum, & and | in "
    "place of if, min, max, and and or."
)


def call(place: str, function: Any, states: States) -> Any:
    """Return what `function` gives for `states`. A constant gives itself."""
    if not callable(function):
        return function
    try:
        return quietly(function, states)
    except (MemoryError, QRGapError):
        raise
    except Exception as error:
        raise InputError(_failure(place, function, states, error)) from error


def quietly(function: Callable[[States], Any], states: States) -> Any:
    """Call it with no warnings: np.where computes both branches, so 1/0 need not be a fault."""
    with np.errstate(all="ignore"):
        return function(states)


def _failure(place: str, function: Any, states: States, error: Exception) -> str:
    """Return the message for `error`, having halved the states until one alone causes it."""

    def fails(part: States) -> bool:
        try:
            quietly(function, part)
        except Exception:
            return True
        return False

    while len(states) > 1:
        half = len(states) // 2
        parts = states._part(slice(half)), states._part(slice(half, None))
        if (failing := next(filter(fails, parts), None)) is None:
            break
        states = failing
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200].rstrip('.')}"
    if "read-only" in cause:
        return (
            f"{place} tries to change s, which is read-only. Give the new values a name of their "
            "own, as in stock = s.stock - 1, and return those."
        )
    together = len(states) > 1 or "scalar" in cause or "unhashable" in cause
    remedy = _ELEMENTWISE if together else "Make it work for every state that it is given."
    ending = "" if cause.endswith("?") else "."
    return f"{place} fails at {states._text(0)} with {cause}{ending} {remedy}"


def column(place: str, result: Any, states: States) -> NDArray[Any]:
    """Return a function's result as an array of numbers, with one for each state."""
    try:
        array = np.asarray(result)
        if array.dtype == object and None not in array.ravel().tolist():
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(result):
        raise InputError(f"{place} gives {shown(result)} at {states._text(0)}. Return numbers.")
    if array.shape not in ((), (len(states),)):
        raise InputError(
            f"{place} gives an array of shape {array.shape} for {len(states):,} states, the first "
            f"being {states._text(0)}. Return one number for each state, or one for all."
        )
    return np.broadcast_to(array, len(states))


def numbers(place: str, function: Any, states: States) -> NDArray[Any]:
    """Return a number for each state."""
    if not len(states):
        return np.zeros(0)
    return column(place, call(place, function, states), states)


def flags(place: str, function: Any, states: States) -> Flags:
    """Return true or false for each state."""
    found = numbers(place, function, states)
    if found.dtype != bool and (odd := np.flatnonzero((found != 0) & (found != 1))).size:
        raise InputError(
            f"{place} gives {found[odd[0]]} at {states._text(odd[0])}. Return true or false, "
            "as a comparison such as s.up == 1 does."
        )
    return found.astype(bool)


def by_name(place: str, function: Any, states: States, example: str) -> Mapping[Any, Any]:
    """Return the mapping that `function` gives."""
    result = call(place, function, states)
    if not isinstance(result, Mapping):
        raise InputError(
            f"{place} gives {shown(result)} at {states._text(0)}. Return a dict, such as {example}."
        )
    return result


def not_whole(values: NDArray[Any]) -> Flags:
    """Return where `values` are no whole numbers."""
    if values.dtype.kind != "f":
        return np.zeros(len(values), bool)
    return np.asarray(~np.isfinite(values) | (values != np.floor(values)))

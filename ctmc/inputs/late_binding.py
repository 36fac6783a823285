"""Finding functions that were made in a loop, and so all read the loop's last value.

A Python function looks up an outer variable when it is called, not when it is made. After
``[lambda s: s.stock - n for n in (1, 2)]``, both functions take 2.
"""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from types import FunctionType, ModuleType

REMEDY = "If they were made in a loop, give each its own value, as in lambda s, n=n: s.stock - n."


def functions_in(values: Iterable[object]) -> Iterator[FunctionType]:
    """Yield a user's functions among `values`, and among the values of any mapping there."""
    for value in values:
        if isinstance(value, Mapping):
            yield from functions_in(value.values())
        elif isinstance(value, FunctionType) and not str(value.__module__).startswith("qrgap."):
            yield value


def outer_values(functions: Iterable[FunctionType]) -> dict[str, object]:
    """Return the data that the functions now read from outside, by name."""
    found: dict[str, object] = {}
    for function in functions:
        with contextlib.suppress(ValueError):  # An outer variable has no value yet.
            outer = inspect.getclosurevars(function)
            for name, value in {**outer.globals, **outer.nonlocals}.items():
                if not callable(value) and not isinstance(value, ModuleType):
                    found[name] = value
    return found


def differ(one: object, other: object) -> bool:
    """Return whether two outer values differ. Either may be an array, or hold one."""
    if one is other:
        return False
    try:
        unequal = one != other
        return bool(unequal.any() if hasattr(unequal, "any") else unequal)
    except (TypeError, ValueError):  # Arrays of different shapes, or arrays inside a list.
        return True


def are_twins(one: object, other: object) -> bool:
    """Return whether two functions came from one expression, and read the very same variables."""
    if not (isinstance(one, FunctionType) and isinstance(other, FunctionType)) or one is other:
        return False
    if one.__code__ is not other.__code__ or one.__defaults__ or one.__kwdefaults__:
        return False
    cells = zip(one.__closure__ or (), other.__closure__ or (), strict=True)
    return all(mine is theirs for mine, theirs in cells)

"""Checks of single values, with messages that name the key, the cause and the remedy.

A check's `key` is the name under which the user gave the value. A bad value raises InputError.
"""

from __future__ import annotations

import contextlib
import difflib
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import TypeVar

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import LARGEST_NUMBER, SMALLEST_NUMBER

_MOST_SHOWN = 80  # Characters of a user's value in a message.
_ALIKE = 0.65  # Past this ratio of difflib's, a name counts as a slip for another.


def shown(value: object) -> str:
    """Return a user's value as it should appear in a one-line message."""
    if isinstance(value, int) and abs(value) > 10**60:
        return "a number of more than 60 digits"
    text = f'"{value}"' if isinstance(value, str) else str(value)
    if not text[: _MOST_SHOWN + 1].isprintable():
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[: _MOST_SHOWN + 1])
    return text if len(text) <= _MOST_SHOWN else text[: _MOST_SHOWN - 3] + "..."


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{str(place) or shown('')}: {error}") from None


def _is_slip(typed: str, name: str) -> bool:
    """Return whether two names are alike apart from the words that they share, such as "rate"."""
    ours, theirs = (re.split(r"[\W_]+", text) for text in (typed, name))
    left = "".join(word for word in ours if word not in theirs)
    right = "".join(word for word in theirs if word not in ours)
    return not (left and right) or difflib.SequenceMatcher(None, left, right).ratio() > _ALIKE


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of the `known` names, or else lists them."""
    names = {name.casefold(): name for name in known}
    typed = str(word)[:100].casefold()
    for near in difflib.get_close_matches(typed, names):
        if _is_slip(typed, near):
            return f"Did you mean {shown(names[near])}?"
    return f"Choose from {', '.join(shown(name) for name in names.values())}."


def _real(key: str, value: object) -> float:
    """Return any finite number as a float."""
    if isinstance(value, str):
        raise InputError(f"{key} is {shown(value)}. Give a number, such as 12 or 0.5, not text.")
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()  # An array with no axes prints as a number, and is one.
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError(f"{key} is {shown(value)}. Give a number, such as 12 or 0.5.")
    try:
        result = float(value)
    except (OverflowError, ValueError):
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{key} is {shown(value)}. Give a finite number.")
    return result


def amount(key: str, value: object) -> float:
    """Return a rate or a cost as a float that is finite and not negative."""
    result = _real(key, value)
    if result < 0:
        raise InputError(f"{key} is {shown(value)}, which is negative. Give 0 or more.")
    if value != 0 and not SMALLEST_NUMBER <= result <= LARGEST_NUMBER:
        raise InputError(
            f"{key} is {shown(value)}. Give 0, or change the units so that it lies between "
            f"{SMALLEST_NUMBER:g} and {LARGEST_NUMBER:g}."
        )
    return abs(result)


def positive(key: str, value: object) -> float:
    """Return a finite float above 0."""
    if _real(key, value) <= 0:
        raise InputError(f"{key} is {shown(value)}. Give a number above 0.")
    return amount(key, value)


def whole(key: str, value: object, least: float = -math.inf) -> int:
    """Return a whole number that is at least `least`."""
    if type(value) is int and least <= value < 2**53:
        return value
    result = _real(key, value)
    if result < least or not result.is_integer():
        floor = f", {least} or more" if least > -math.inf else ""
        raise InputError(f"{key} is {shown(value)}. Give a whole number{floor}.")
    return int(value) if isinstance(value, numbers.Integral) else int(result)


def callback(key: str, value: object) -> None:
    """Refuse anything but a function or None."""
    if value is not None and not callable(value):
        raise InputError(f"{key} is {shown(value)}. Give a function, such as print, or None.")


def truth(key: str, value: object) -> bool:
    """Return a Python or numpy boolean as a bool."""
    if isinstance(value, bool) or type(value).__name__ in ("bool", "bool_"):
        return bool(value)
    raise InputError(f"{key} is {shown(value)}. Give true or false.")


def label(key: str, value: object) -> str:
    """Return text that can be written to a file."""
    if not isinstance(value, str):
        raise InputError(f"{key} is {shown(value)}. Give text, in quotes.")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise InputError(f"{key} is {shown(value)}, which is not valid text. Retype it.") from None
    return str(value)


_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class FrozenMapping(Mapping[_Key, _Value]):
    """A mapping that cannot change, and so can be part of a model that is hashed."""

    def __init__(self, entries: dict[_Key, _Value]) -> None:
        self._entries = entries

    def __getitem__(self, key: _Key) -> _Value:
        return self._entries[key]

    def __iter__(self) -> Iterator[_Key]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries.items()))

    def __repr__(self) -> str:
        return repr(self._entries)

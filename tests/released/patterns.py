"""Hold a value to a pattern, which is how a record says what a release gave.

A pattern is JSON, and names only what must stay:

    2.5                  this number, to 1 part in 1e8
    true, "naive"        this very value
    "<about 2.5>"        this number, to 1 part in 1e6: one that has no proved bounds
    "<from 2 to 3>"      a number in this range
    "<number>"           any number, and likewise <text>, <boolean> and <anything>
    {"a": P, ".b": Q}    has the item "a" that fits P, and the attribute b that fits Q
    [P, Q]               a sequence of two that fit P and Q
    {"<some>": [P, Q]}   a sequence of any length and order, in which something fits each
    {"<frame>": P}       a DataFrame whose rows fit P
"""

import json
import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

PROVED, ABOUT = 1e-8, 1e-6
# An excess cost is a difference of two costs, which are near 5 here.
SMALLEST_SCALE = 5


def type_of(value):
    if isinstance(value, bool | np.bool_):
        return "<boolean>"
    if isinstance(value, Real) and not math.isnan(value):
        return "<number>"
    return "<text>" if isinstance(value, str) else "<anything>"


def is_sequence(value):
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def items_of(mapping):
    """Return a mapping's items, with a key that is no text, such as a state, written as JSON."""
    return {key if isinstance(key, str) else json.dumps(key): mapping[key] for key in mapping}


def _is_close(value, number, tolerance):
    slack = tolerance * max(abs(number), SMALLEST_SCALE)
    return type_of(value) == "<number>" and (value == number or abs(value - number) <= slack)


def _fits(value, pattern):
    if type_of(pattern) == "<number>":
        return _is_close(value, pattern, PROVED)
    match str(pattern).removesuffix(">").split():
        case ["<about", number]:
            return _is_close(value, float(number), ABOUT)
        case ["<from", low, "to", high]:
            return type_of(value) == "<number>" and float(low) <= value <= float(high)
        case ["<number" | "<text" | "<boolean" | "<anything"]:
            return pattern in ("<anything>", type_of(value))
    return type_of(value) == type_of(pattern) and value == pattern


def _missing_elements(value, patterns, place):
    for pattern in patterns:
        tries = []
        for element in value:
            tries.append(list(differences(element, pattern, f"{place}[]")))
            if not tries[-1]:
                break
        yield from min(tries, key=len, default=[f"{place} is empty"])


def _lost_fields(value, patterns, place):
    items = None
    for key, pattern in patterns.items():
        if key.startswith("."):
            if hasattr(value, key[1:]):
                yield from differences(getattr(value, key[1:]), pattern, place + key)
            else:
                yield f"{place}{key} is gone"
            continue
        if items is None:
            items = items_of(value) if isinstance(value, Mapping) else {}
        if key in items:
            yield from differences(items[key], pattern, f"{place}[{key}]")
        else:
            yield f"{place}[{key}] is gone"


def differences(value, pattern, place=""):
    """Yield a line for each place where `value` does not fit `pattern`."""
    match pattern:
        case {"<frame>": rows} if isinstance(value, pd.DataFrame):
            yield from differences(value.to_dict("records"), rows, place)
        case {"<frame>": _}:
            yield f"{place} is no DataFrame"
        case {"<some>": _} | [*_] if not is_sequence(value):
            yield f"{place} is no sequence"
        case {"<some>": patterns}:
            yield from _missing_elements(value, patterns, place)
        case [*patterns] if len(value) != len(patterns):
            yield f"{place} has {len(value)} elements, and had {len(patterns)}"
        case [*patterns]:
            for index, (element, inner) in enumerate(zip(value, patterns, strict=True)):
                yield from differences(element, inner, f"{place}[{index}]")
        case {}:
            yield from _lost_fields(value, pattern, place)
        case _ if not _fits(value, pattern):
            yield f"{place} is {value!r:.80}, and was {pattern}"

"""The values that each varied key or parameter takes.

A *key* is an input of a model, and a *parameter* one of a *builder*: a user's function that returns
a system. `vary` pairs each name with its values, and a sweep solves every combination, the *grid*,
for each of a table's `rows`.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.keys import key_advice
from qrgap.ctmc.systems.kinds import SIZE_KEYS
from qrgap.io.formats.scripts import Builder
from qrgap.io.reading.model_tables import KEYS, MAX_ROWS, key_of, too_many_rows
from qrgap.io.reading.values import TWO_READINGS, parse_number, parse_share
from qrgap.sweeps.recipes import typed_cell

_FORMS = "Give a list such as 1,9,27, a range such as 0:30:5, or one such as 10:10000:x10."

# How many values there are, and the values, which are made only once the total is known to fit.
_Values = tuple[int, Iterable[object]]


def _exact(key: str, text: str) -> Fraction:
    """Return the number in `text` as the decimal that was typed."""
    number: Any = (parse_share if key == "fill_rate_target" else parse_number)(key, text)
    if isinstance(number, Decimal) or not (number == 0 or 1e-100 < abs(number) < 1e100):
        raise InputError(f"{key} is {shown(text)}. Give a finite number of ordinary size.")
    return Fraction(str(number))


def _range(key: str, text: str) -> _Values:
    """Return START:STOP:STEP with both ends, in exact arithmetic so that 0.1 + 0.2 is 0.3."""
    parts = re.split(r":|\.\.", text)
    if len(parts) > 3:
        raise InputError(f"{shown(text)} has too many parts. {_FORMS}")
    by = parts[2] if parts[2:] else "1"
    start, stop, step = (_exact(key, part) for part in (*parts[:2], by.lstrip("xX*")))
    values: Iterator[Fraction | float]
    if not by.startswith(("x", "X", "*")):
        count = (stop - start) // step + 1 if step else 0
        values = (start + index * step for index in range(count))
    else:
        usable = start > 0 and stop > 0 and step > 0 and float(step) != 1
        count = math.floor(math.log(stop / start) / math.log(step) + 1e-9) + 1 if usable else 0
        values = (float(f"{float(start) * float(step) ** index:.15g}") for index in range(count))
    if count < 1:
        raise InputError(f"the steps of {shown(text)} do not lead to its end. {_FORMS}")
    return count, map(_int_if_whole, values)


def _int_if_whole(value: Fraction | float) -> int | float:
    """Return an int if `value` is whole and a float could hold it exactly, and else a float."""
    return int(value) if value % 1 == 0 and -(2**53) < value < 2**53 else float(value)


def _listed(key: str, text: str) -> _Values:
    """Return the items of a typed list, as text, with each range among them as its numbers."""
    text = re.sub(r"\s*:\s*", ":", re.sub(r"\s%", "%", text).strip(" \t[](),;"))
    items = [item.strip() for item in re.split(";" if ";" in text else r"\s*,\s*|\s+", text)]
    parts: list[_Values] = []
    for item in items:
        if not item:
            raise InputError(f"a value is missing. {_FORMS}")
        if len(items) > 1 and re.match(r"0\d", item):
            raise InputError(
                f"commas part the values, so {shown(item)} is one of them. Write numbers with a "
                "decimal point and no thousands separator."
            )
        if (both := TWO_READINGS.fullmatch(item)) and both[1] == ",":
            raise InputError(
                f"{shown(item)} could mean {item.replace(',', '')} or {item.replace(',', '.')}. "
                "Write one of those."
            )
        if re.fullmatch(r"\.\.+|…", item):
            raise InputError(f"the values that {shown(item)} stands for are not guessed. {_FORMS}")
        parts.append(_range(key, item) if re.search(r":|\.\.", item) else (1, [item]))
    return sum(count for count, _ in parts), itertools.chain(*(values for _, values in parts))


def _collection(given: object) -> _Values:
    """Return the values in what Python gave: those of an iterable, or else the one."""
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        return 1, [given]
    if isinstance(given, range):  # len() overflows on a long one.
        return max(0, -((given.start - given.stop) // given.step)), given
    listed = given if isinstance(given, Sized) else list(itertools.islice(given, MAX_ROWS + 1))
    return len(listed), listed


def _grid(
    vary: Iterable[tuple[object, object]],
    rows: int,
    key_named: Callable[[object], str],
    values_of: Callable[[str, object], _Values],
) -> dict[str, list[object]]:
    """Return each key's values, if every combination of them for each of `rows` fits the limit."""
    found: dict[str, _Values] = {}
    for name, given in vary:
        with located(f"--vary {str(name)[:80]}"):
            if (key := key_named(name)) in found:
                raise InputError(f"{key} is varied twice. Give all its values at once.")
            found[key] = values_of(key, given)
            if not found[key][0]:
                raise InputError(f"there are no values. {_FORMS}")
    if (total := rows * math.prod(count for count, _ in found.values())) > MAX_ROWS:
        size = f"{total:,}" if total < 10**18 else "over a billion billion"
        raise too_many_rows(f"The grid has {size} rows", MAX_ROWS)
    grid = {}
    for key, (_, values) in found.items():
        with located(f"--vary {key}"):
            grid[key] = list(values)
    return grid


def _python_number(value: Any) -> object:
    """Return a number of any type as Python's own int or float."""
    is_numpy = type(value).__module__ == "numpy" and value.size == 1
    if is_numpy:
        return value.item()
    return float(value) if isinstance(value, Fraction | Decimal) else value


def _key_values(key: str, given: object) -> _Values:
    """Return the values that were `given` for a model's key, as text or by Python."""
    if key in SIZE_KEYS and isinstance(given, Mapping):
        count, values = _collection([given])
    elif key in SIZE_KEYS and isinstance(given, str):
        # Commas and colons belong to one table of sizes, so only braces can part several.
        count, values = _collection(re.split(r"(?<=\})[\s,;]*(?=\{)", given.strip(" \t[]")))
    elif isinstance(given, str) and key != "phases":
        count, values = _listed(key, given)
    else:
        count, values = _collection(given)
    return count, (typed_cell(key, _python_number(value), ".") for value in values)


def key_grid(
    vary: Iterable[tuple[object, object]], rows: int, spelt: Callable[[str], str] = str
) -> dict[str, list[object]]:
    """Return the values of each varied key of a model. `spelt` gives a path's usual spelling."""

    def key_named(name: object) -> str:
        if (key := key_of(name)) is None:
            raise InputError(f"there is no such key. {key_advice(name, KEYS)}")
        return spelt(key)

    return _grid(vary, rows, key_named, _key_values)


def _parameter_values(builder: Builder, parameter: str, given: object) -> _Values:
    """Return the values that were `given` for a builder's parameter, as text or by Python."""
    if isinstance(given, Mapping):
        return 1, [given]
    if not isinstance(given, str):
        count, values = _collection(given)
        return count, (each.item() if isinstance(each, np.generic) else each for each in values)
    default = builder.defaults.get(parameter)
    if isinstance(default, str):
        return _collection([item.strip() for item in given.split(",")])
    if isinstance(default, list | tuple | Mapping) or re.search(r"\{|[\])]\s*,", given):
        # Each value is itself a list or a table, as in [1,2],[3,4].
        return _collection(builder.parsed(parameter, f"[{given}]"))
    count, values = _listed(parameter, given)
    return count, (builder.parsed(parameter, v) if isinstance(v, str) else v for v in values)


def parameter_grid(
    vary: Iterable[tuple[object, object]], rows: int, builder: Builder
) -> dict[str, list[object]]:
    """Return the values of each varied parameter of a builder."""
    return _grid(vary, rows, builder.parameter, functools.partial(_parameter_values, builder))

"""Decoding a certificate: its JSON, single fields, and tables of states.

Whatever the format does not define is refused, so that no claim goes unchecked. Each reader takes
the `place` of a value in the file, for its message.

A *table* is a JSON object. W stands for the relative values of the states.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from qrgap.validation.verifier.core import (
    ExactSystem,
    ExactValues,
    NotProved,
    PolicyRows,
    State,
    common_denominator,
    scaled,
    shown,
)

FORMAT = "qrgap.certificate"
VERSION = 3
MAX_BYTES = 2**30
EXACT_INTEGERS = 2**53  # A double holds every whole number below this.

Json = Any  # A part of the file that is not yet checked.
Key = TypeVar("Key")
Item = TypeVar("Item")


class Malformed(Exception):
    """The file is not a certificate."""


def read_json(path: str | Path) -> Json:
    """Return the content of a JSON file, in which every number is a double."""
    try:
        with Path(path).open("rb") as file:
            data = bytearray()
            # A pipe has no size, so the bytes are counted too.
            while max(Path(path).stat().st_size, len(data)) <= MAX_BYTES:
                if not (block := file.read(2**20)):
                    return json.loads(
                        data,
                        object_pairs_hook=with_unique_keys,
                        parse_float=parse_double,
                        parse_int=parse_double,
                    )
                data += block
    except OSError as error:
        raise Malformed(f"it cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise Malformed(f"it is not valid JSON: {error}") from None
    raise Malformed("it is larger than the limit of 1 GB")


def with_unique_keys(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    """Return a JSON object as a dict, unless it repeats a key."""
    found: dict[str, Json] = {}
    for key, value in pairs:
        expect(key not in found, "a key", key, "given only once")
        found[key] = value
    return found


def parse_double(text: str) -> float:
    """Return the double nearest to a JSON number, as an int if it is written as one and exact."""
    value = float(text)
    if value == 0 and text.lower().partition("e")[0].strip("-0."):
        raise Malformed(f"the number {text[:40]} is too close to 0")
    return int(value) if text.lstrip("-").isdigit() and abs(value) < EXACT_INTEGERS else value


# Single fields.

TYPE_NAMES = {dict: "a table", list: "a list", str: "text", bool: "true or false"}


def expect(holds: object, place: str, value: Item, wanted: str) -> Item:
    """Return `value` if the condition holds, or else refuse it and say what is `wanted`."""
    if not holds:
        raise Malformed(f"{place} is {shown(value)}, and must be {wanted}")
    return value


def read_typed(place: str, value: Json, kind: type) -> Json:
    """Return a value that must be of exactly this type."""
    return expect(type(value) is kind, place, value, TYPE_NAMES[kind])


def read_text(place: str, value: Json) -> str:
    text: str = read_typed(place, value, str)
    return text


def read_flag(place: str, value: Json) -> bool:
    flag: bool = read_typed(place, value, bool)
    return flag


def read_number(place: str, value: Json) -> float:
    """Return a finite int or float as it is."""
    finite = type(value) in (int, float) and abs(value) <= sys.float_info.max
    number: float = expect(finite, place, value, "a finite number")
    return number


def read_amount(place: str, value: Json) -> float:
    """Return a number that is 0 or more."""
    number = read_number(place, value)
    return expect(number >= 0, place, number, "0 or more")


def read_whole(place: str, value: Json, least: int) -> int:
    """Return a whole number that is `least` or more."""
    fits = read_number(place, value) >= least and value == int(value)
    return int(expect(fits, place, value, f"a whole number, {least} or more"))


def read_integer(place: str, value: Json) -> int:
    """Return a whole number of either sign."""
    return value if type(value) is int else read_whole(place, value, -EXACT_INTEGERS)


def read_pair(place: str, value: Json) -> list[float]:
    expect(len(read_typed(place, value, list)) == 2, place, value, "two numbers")
    return [read_number(place, end) for end in value]


def read_list(
    place: str, value: Json, read: Callable[[str, Json], Item], size: int | None = None
) -> list[Item]:
    """Return `read` of each entry of a list, which must have `size` entries if that is given."""
    if size not in (None, len(read_typed(place, value, list))):
        raise Malformed(f"{place} has {len(value)} entries, and must have {size}")
    place = f"an entry of {place}"
    return [read(place, item) for item in value]


def read_table(place: str, value: Json, required: str, optional: str = "") -> dict[str, Json]:
    """Return a table with only these keys, which spaces separate. An optional null is left out."""
    needed = required.split()
    known = {*needed, *optional.split()}
    for key in read_typed(place, value, dict):
        if key not in known:
            raise Malformed(f"{place} has the unknown key {shown(key)}")
    for key in needed:
        if key not in value:
            raise Malformed(f"{place} lacks the key {shown(key)}")
    return {key: item for key, item in value.items() if item is not None or key in needed}


def read_by_name(place: str, value: Json, names: Collection[str]) -> list[Json]:
    """Return the values of a table that has exactly these keys, in their order."""
    fits = read_typed(place, value, dict).keys() == set(names)
    expect(fits, place, value, f"a table with the keys {json.dumps(list(names))}")
    return [value[name] for name in names]


def without_repeats(
    place: str, keys: Sequence[Key], items: Iterable[Item], noun: str = "state"
) -> dict[Key, Item]:
    """Return the items by their keys, unless a key is repeated. `noun` says what a key is."""
    found = dict(zip(keys, items, strict=True))
    if len(found) < len(keys):
        raise Malformed(f"{place} lists a {noun} twice")
    return found


# Tables of states.


def read_state(place: str, entry: Json, variables: Collection[str]) -> State:
    """Return one state, from a table with a whole number for each variable."""
    return tuple(read_integer(place, x) for x in read_by_name(place, entry, variables))


def read_states(
    system: ExactSystem, place: str, entry: Json, size: int | None = None
) -> list[State]:
    """Return the states in a table that has a column for each variable."""
    columns = []
    given = read_by_name(place, entry, system.variables)
    for name, cells in zip(system.variables, given, strict=True):
        column_place = f"{shown(name)} in {place}"
        if labels := system.labels.get(name):
            texts = read_list(column_place, cells, read_text, size)
            if unknown := set(texts) - set(labels):
                raise NotProved(f"the model has no {name} {shown(min(unknown))}")
            columns.append(list(map(labels.index, texts)))
        else:
            columns.append(read_list(column_place, cells, read_integer, size))
        size = len(cells)
    return list(zip(*columns, strict=True))


def read_state_values(system: ExactSystem, entry: Json) -> ExactValues:
    """Return W by state: the exact sum of the columns "high" and, if there is one, "low"."""
    given = read_table("values", entry, "states high", "low")
    states = read_states(system, "the states of values", given.pop("states"))
    parts = [
        read_list(f"values: {key}", part, read_number, len(states)) for key, part in given.items()
    ]
    unit = common_denominator(value for part in parts for value in part)
    sums = (sum(scaled(value, unit) for value in row) for row in zip(*parts, strict=True))
    return ExactValues(without_repeats("values", states, sums), unit)


def read_policy_rows(system: ExactSystem, entry: Json) -> PolicyRows:
    """Return the rows of a policy that is listed state by state."""
    given = read_table("a policy", entry, "kind states actions", "events")
    expect(given["kind"] == "states", "kind", given["kind"], '"states" for values by state')
    states = read_states(system, "a policy's states", given["states"])
    size, names = len(states), [action.name for action in system.actions]
    events: Sequence[str | None] = [None] * size
    if "events" in given:
        events = read_list("events", given["events"], read_text, size)
    columns = [
        read_list("a policy's actions", cells, partial(read_whole, least=0), size)
        for cells in read_by_name("a policy's actions", given["actions"], names)
    ]
    amounts = ([column[i] for column in columns] for i in range(size))
    return without_repeats("a policy", list(zip(states, events, strict=True)), amounts)

"""The options in a method's name, as in "heuristic:start=1,30,0,step=5,p=0.1".

`compare` and `evaluate` take such names, so this parser can stand no higher than they do.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_SEPARATORS = {"start": r"[,;/\s]+", "q1": r"\.\.+|-", "q2": r"\.\.+|-", "r1": r"\.\.+|-"}


def _number(text: str) -> int | float | str:
    """Return the number in `text`, or else the text, for the method to refuse."""
    try:
        value = float(re.sub(r"^0,", "0.", text.strip()))
    except ValueError:
        return text
    return int(value) if value.is_integer() else value


def _value(key: str, text: str) -> Any:
    if key in ("top_up", "unit_step"):
        return _TRUTHS.get(text, text)
    if key not in _SEPARATORS:
        return _number(text)
    # A range has at most a start, an end and a step. Any more stays text, and is refused.
    most = 0 if key == "start" else 2
    parts = tuple(map(_number, re.split(_SEPARATORS[key], text.strip("()[] "), maxsplit=most)))
    return parts if len(parts) > 1 and "" not in parts else _number(text)


def parse_options(name: str, text: str, known: Sequence[str]) -> dict[str, Any]:
    """Return the options in `text`, for the method `name`, which takes those in `known`."""
    options, tight = {}, "=".join(part.strip() for part in text.casefold().split("="))
    for entry in filter(None, re.split(r"[,;\s]+(?=[a-z])", tight.strip(" ,;"))):
        key, equals, value = entry.partition("=")
        key = key.replace("-", "_")
        if key not in known:
            remedy = suggestion(key, known) if known else "It takes none."
            raise InputError(f"{name} has no option {shown(key)}. {remedy}")
        if not equals or key in options:
            raise InputError(f"{name}: give {key} once, as {key}=VALUE.")
        options[key] = _value(key, value)
    return options

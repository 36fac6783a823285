"""A digest of all that a user's function depends on, which is the same in every process.

It covers the code, its constants, defaults and closure, and the globals that it reads, and so on
through every function among those. Whatever is neither plain data nor a known part of a library,
such as a file, a random number or an object of the user's own class, leaves the function with no
identity.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import importlib
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

import qrgap
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.sweeps.libraries import RANDOM_ATTRIBUTES, frozen_distribution, library_name

_PLAIN = type(None), type(...), bool, int, float, complex, str, bytes, range, slice
_CACHED = type(functools.cache(abs))
_UNTRACEABLE = "STORE_GLOBAL", "LOAD_NAME", "LOAD_BUILD_CLASS"
_ATTRIBUTE = "LOAD_ATTR", "LOAD_METHOD"


class _UnknownError(Exception):
    """The function reaches something that could change unseen."""


def identity(function: object) -> str | None:
    """Return a digest that changes whenever `function` may, or None if there can be none."""
    try:
        return hashlib.sha256(ascii(_described(function, ())).encode()).hexdigest()
    except (_UnknownError, RecursionError, KeyError, AttributeError, ValueError):
        return None  # The last three are names that have no value yet.


def _described(value: Any, within: tuple[int, ...]) -> object:
    """Return `value` as nested lists of text. `within` has the objects that lead to it."""
    kind = type(value)
    if kind in _PLAIN:
        return ascii(value)
    if (name := library_name(value)) is not None:
        return name
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if id(value) in within:
        return within.index(id(value))
    parts = [_described(part, (*within, id(value))) for part in _parts(value)]
    # The order of a set of text differs between processes.
    return [kind.__name__, sorted(parts, key=ascii) if kind in (set, frozenset) else parts]


def _parts(value: Any) -> list[Any]:
    kind = type(value)
    if kind in (tuple, list, set, frozenset):
        return list(value)
    if kind is dict:
        return list(value.items())
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    if kind is _CACHED:
        return [value.__wrapped__]
    if kind is MethodType and value.__name__ not in RANDOM_ATTRIBUTES:
        return [value.__self__, value.__name__]
    if (distribution := frozen_distribution(value)) is not None:
        return distribution
    if kind is FunctionPolicy:
        return [value.function, value.parameters]
    if kind in (qrgap.Model, qrgap.Network, qrgap.QRPolicy, qrgap.SharingRule):
        return [value.to_dict()]
    if kind is CodeType:
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
        return [value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, arguments]
    if kind is FunctionType:
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        cells = dict(zip(value.__code__.co_freevars, closure, strict=True))
        read = list(_read(value.__code__, value.__builtins__ | value.__globals__, cells))
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), read]
    raise _UnknownError


def _imported(module: str, level: int, names: tuple[str, ...] | None) -> list[object]:
    """Return what ``from module import names`` gives inside a function."""
    # A whole module would be a local variable, whose attributes `_read` does not follow.
    if level or not names:
        raise _UnknownError
    try:
        return [getattr(importlib.import_module(module), name) for name in names]
    except Exception:  # The function's rows report this.
        raise _UnknownError from None


def _read(code: CodeType, names: dict[str, Any], cells: dict[str, Any]) -> Iterator[object]:
    """Yield each value that `code` reads from outside. Of a module, only the attribute counts."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname in _UNTRACEABLE:
            raise _UnknownError
        if step.opname in _ATTRIBUTE and ("__" in step.argval or step.argval in RANDOM_ATTRIBUTES):
            raise _UnknownError
        if step.opname == "IMPORT_NAME":
            level, imported = (earlier.argval for earlier in steps[index - 2 : index])
            yield from _imported(step.argval, level, imported)
        if step.opname == "LOAD_GLOBAL" or (step.opname == "LOAD_DEREF" and step.argval in cells):
            value = (names if step.opname == "LOAD_GLOBAL" else cells)[step.argval]
            while isinstance(value, ModuleType) and steps[index + 1].opname in _ATTRIBUTE:
                index += 1
                value = getattr(value, steps[index].argval)
            yield value
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _read(inner, names, cells)

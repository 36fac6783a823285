"""A digest of all that a user's function depends on, which is the same in every process.

It covers the code, its constants, defaults and closure, and the globals that it reads, and so on
through every function among those. Whatever is not known to be plain data or arithmetic, such as a
file, a random number or an object of the user's own class, leaves the function with no identity.
"""

from __future__ import annotations

import builtins
import dis
import functools
import hashlib
import math
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

import qrgap
from qrgap.policies.kinds.functions import FunctionPolicy

_ARITHMETIC = {
    builtins: "abs all any bool dict divmod enumerate filter float int isinstance len list map max "
    "min next pow range reversed round sorted str sum tuple zip Exception RuntimeError ValueError",
    math: " ".join(name for name in vars(math) if not name.startswith("_")),
    np: "all any arange argmax argmin array asarray clip cumsum float64 full full_like int64 "
    "interp isin linspace max mean min ones ones_like round searchsorted select sum where zeros "
    "zeros_like",
    qrgap: "FunctionPolicy Order QRPolicy Reorder ReorderPolicy SharingRule SiteRule StatePolicy "
    "TablePolicy",
}
_PLAIN = type(None), type(...), bool, int, float, complex, str, bytes, range, slice
_UNTRACEABLE = "IMPORT_NAME", "STORE_GLOBAL", "LOAD_NAME", "LOAD_BUILD_CLASS"
_ATTRIBUTE = "LOAD_ATTR", "LOAD_METHOD"


class _UnknownError(Exception):
    """The function reaches something that could change unseen."""


@functools.cache
def _library() -> dict[int, str]:
    return {
        id(getattr(module, name)): f"{module.__name__}.{name}"
        for module, names in _ARITHMETIC.items()
        for name in names.split()
    }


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
    if id(value) in _library():
        return _library()[id(value)]
    if isinstance(value, np.ufunc) and any(value is each for each in vars(np).values()):
        return repr(value)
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


def _read(code: CodeType, names: dict[str, Any], cells: dict[str, Any]) -> Iterator[object]:
    """Yield each value that `code` reads from outside. Of a module, only the attribute counts."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname in _UNTRACEABLE or (step.opname in _ATTRIBUTE and "__" in step.argval):
            raise _UnknownError
        if step.opname == "LOAD_GLOBAL" or (step.opname == "LOAD_DEREF" and step.argval in cells):
            value = (names if step.opname == "LOAD_GLOBAL" else cells)[step.argval]
            while isinstance(value, ModuleType) and steps[index + 1].opname in _ATTRIBUTE:
                index += 1
                value = getattr(value, steps[index].argval)
            yield value
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _read(inner, names, cells)

"""A digest of everything that numba builds into a kernel.

That is the kernel's code, the constants that it reads, and the same for each helper that it reaches
through its globals, in whatever file. These are taken from memory, since a file may have been
edited after it was imported. A value that cannot be described raises, and the kernel is then not
cached.
"""

from __future__ import annotations

import enum
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

# What comes from these changes only with their versions, which the cache records.
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}
_SIMPLE = (type(None), type(...), bool, int, float, complex, str, bytes)

_first_seen: dict[Any, str] = {}


def fingerprint(kernel: Any) -> str:
    """Return a digest that changes whenever the source of `kernel`'s machine code does."""
    digest, functions = hashlib.sha256(), [kernel]
    for function in functions:  # The list grows as helpers are found.
        reached: list[Any] = []
        text = _function_text(function, reached)
        # numba keeps a helper as it first compiled it, so a kernel could mix old and new.
        if _first_seen.setdefault(function, text) != text:
            raise ValueError(f"{function} has changed while the program ran.")
        functions += [each for each in dict.fromkeys(reached) if each not in functions]
        digest.update(ascii((text, [functions.index(each) for each in reached])).encode())
    return digest.hexdigest()


def type_text(kind: Any) -> str:
    """Describe a numba type. Its own name leaves out the order of a named tuple's fields."""
    parts = [type_text(each) for each in getattr(kind, "types", ())]
    named = getattr(kind, "instance_class", None)
    return repr((str(kind), parts, _text(named, (), [])))


def _function_text(function: Any, reached: list[Any]) -> str:
    """Describe one function, and add those that it refers to to `reached`."""
    if is_jitted(function):
        plain = function.py_func
        how: object = sorted(function.targetoptions.items()), sorted(function.locals.items())
    else:
        plain = function
        how = hashlib.sha256(Path(plain.__code__.co_filename).read_bytes()).hexdigest()
        reached += _overloads(plain)
    names = tuple(dict.fromkeys(_names(plain.__code__)))
    values = (
        plain.__code__,
        plain.__defaults__,
        plain.__kwdefaults__,
        [cell.cell_contents for cell in plain.__closure__ or ()],
        {name: plain.__globals__[name] for name in names if name in plain.__globals__},
    )
    return repr((plain.__module__, plain.__qualname__, how, _text(values, names, reached)))


def _names(code: CodeType) -> Iterator[str]:
    """Yield the names of the globals and attributes that `code` uses."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _overloads(function: Any) -> list[Any]:
    """Return the functions that tell numba what to compile in place of a plain `function`."""
    from numba.core.typing.templates import builtin_registry

    kinds = [kind for value, kind in builtin_registry.globals if value is function]
    return [template._overload_func for kind in kinds for template in kind.templates]


def _text(value: Any, names: tuple[str, ...], reached: list[Any]) -> str:
    """Describe a value, of which the attributes in `names` may be used."""

    def of(*parts: Any) -> str:
        return f"{type(value).__name__}({','.join(_text(p, names, reached) for p in parts)})"

    if type(value) in _SIMPLE:
        return repr(value)
    if isinstance(value, tuple | list):
        return of(getattr(value, "_fields", None), *value)
    if isinstance(value, dict):
        return of(*value.items())
    if isinstance(value, frozenset):
        return of(*sorted(value, key=repr))
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
        return of(
            value.co_code.hex(), value.co_exceptiontable, value.co_consts, value.co_names, arguments
        )
    if isinstance(value, np.ndarray | np.generic):
        return of(value.dtype.descr, value.shape, value.strides, value.tobytes())
    if isinstance(value, enum.Enum):
        return of(value.name, value.value)
    if isinstance(value, ModuleType):
        if _from_library(value.__name__):
            return of(value.__name__)
        used = {name: vars(value)[name] for name in names if name in vars(value)}
        return of(value.__name__, used)
    if is_jitted(value):
        reached.append(value)
        return of()
    home = getattr(value, "__module__", None) or type(value).__module__
    if _from_library(home) and callable(value) and hasattr(value, "__name__"):
        return of(home, value.__name__)
    if isinstance(value, FunctionType):
        reached.append(value)
        return of()
    if hasattr(value, "__wrapped__"):  # An intrinsic.
        return of(value.__wrapped__)
    if isinstance(value, enum.EnumType):
        return of(home, value.__qualname__, dict(value.__members__))
    if isinstance(value, type) and issubclass(value, tuple | BaseException):
        fields = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
        return of(home, value.__qualname__, fields)
    raise TypeError(f"A kernel reads {value!r}, which cannot be fingerprinted.")


def _from_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES

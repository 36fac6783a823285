"""A digest of all that a user's function depends on, which is the same in every process.

It covers the code, its constants, defaults and closure, and the globals that it reads, and so on
through every function among those. Whatever is neither plain data nor a known part of a library,
such as a file, a random number or an object of the user's own class, leaves the function with no
identity.
"""

from __future__ import annotations

import builtins
import dataclasses
import dis
import functools
import hashlib
import importlib
import inspect
import math
import sys
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

import qrgap
from qrgap.ctmc.draws import DiscreteLaw, Draw
from qrgap.ctmc.inputs.checks import FrozenMapping
from qrgap.ctmc.systems.kinds import KEYED_KINDS
from qrgap.policies.kinds.functions import FunctionPolicy

# These give the same results in every release, so their names alone stand for them.
_ARITHMETIC = {
    builtins: "abs all any bool dict divmod enumerate filter float int isinstance len list map max "
    "min next pow range reversed round sorted str sum tuple zip Exception RuntimeError ValueError "
    "callable frozenset iter print repr set slice ArithmeticError AssertionError IndexError "
    "KeyError NotImplementedError OverflowError TypeError ZeroDivisionError",
    math: " ".join(name for name in vars(math) if not name.startswith("_")),
    np: "all any arange argmax argmin array asarray clip cumsum float64 full full_like int64 "
    "interp isin linspace max mean min ones ones_like round searchsorted select sum where zeros "
    "zeros_like",
    qrgap: "FunctionPolicy Order QRPolicy Reorder ReorderPolicy SharingRule SiteRule StatePolicy "
    "TablePolicy",
}
# Any public name of these modules serves, but for the exceptions below.
_MODULES = (
    *("bisect", "fractions", "functools", "heapq", "itertools", "operator", "statistics"),
    *("numpy", "numpy.linalg", "scipy.integrate", "scipy.interpolate", "scipy.linalg"),
    *("scipy.optimize", "scipy.special", "scipy.stats", "qrgap"),
)
_READ_FILES = {
    "numpy": "fromfile fromregex genfromtxt load loadtxt memmap",
    "qrgap": "fit load_model load_policy load_sweep plot_sweep save_sweep store summarize sweep "
    "verify",
}
_SEEDS = {"random_state", "rng", "seed"}
# The attributes through which a distribution draws random numbers.
_RANDOM_ATTRIBUTES = {"random_state", "resample", "rvs", "sample", "samples"}


@functools.cache
def _arithmetic() -> dict[int, str]:
    """Return the name of each member of `_ARITHMETIC`, by its id."""
    return {
        id(getattr(module, name)): f"{module.__name__}.{name}"
        for module, names in _ARITHMETIC.items()
        for name in names.split()
    }


def _is_random(value: object) -> bool:
    """Return whether `value` is a function that has a seed, but none by default."""
    if not inspect.isfunction(value):
        return False
    parameters = inspect.signature(value).parameters
    return any(parameters[name].default is None for name in _SEEDS & parameters.keys())


def _distribution_family(value: object) -> str | None:
    """Return the name of one of scipy's own families of distributions, such as "poisson"."""
    stats = sys.modules.get("scipy.stats")
    if stats is None or not isinstance(value, stats.rv_continuous | stats.rv_discrete):
        return None
    # A worker process and a frozen distribution each hold a copy, so only the class is the same.
    name = str(value.name)
    return name if type(value) is type(getattr(stats, name, None)) else None


def _library_name(value: object) -> str | None:
    """Return a name that changes whenever the results of `value` may, or None if it has none."""
    if id(value) in _arithmetic():
        return _arithmetic()[id(value)]
    if isinstance(value, np.ufunc) and any(value is each for each in vars(np).values()):
        return repr(value)
    if not callable(value):
        return None
    if (family := _distribution_family(value)) is not None:
        return f"scipy.stats.{family} {sys.modules['scipy'].__version__}"
    name = str(getattr(value, "__name__", ""))
    for module in _MODULES:
        if getattr(sys.modules.get(module), name, None) is value:
            if name in _READ_FILES.get(module, "").split() or _is_random(value):
                return None
            package = sys.modules[module.partition(".")[0]]
            release = getattr(package, "__version__", sys.version_info[:2])
            return f"{module}.{name} {release}"
    return None


def frozen_distribution(value: object) -> list[Any] | None:
    """Return the family and the parameters of a distribution such as scipy.stats.poisson(3)."""
    stats = sys.modules.get("scipy.stats")
    if stats is None or not isinstance(value, stats.distributions.rv_frozen):
        return None
    return [value.dist, value.args, value.kwds]


_PLAIN = type(None), type(...), bool, int, float, complex, str, bytes, range, slice
_CACHED = type(functools.cache(abs))
_UNTRACEABLE = "STORE_GLOBAL", "LOAD_NAME", "LOAD_BUILD_CLASS"
_ATTRIBUTE = "LOAD_ATTR", "LOAD_METHOD"


class _UnknownError(Exception):
    """The function reaches something that could change unseen."""


def hashed(value: object) -> str:
    """Return a digest of how Python writes `value`, which must be plain data."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def fingerprint_of(value: object) -> int:
    """Return the first 64 bits of `hashed`."""
    return int(hashed(value)[:16], 16)


def identity(value: object) -> str | None:
    """Return a digest that changes whenever a function or its data may, or None if none can."""
    try:
        return hashed(_described(value, ()))
    except (_UnknownError, RecursionError, KeyError, AttributeError, ValueError):
        return None  # The last three are names that have no value yet.


def _described(value: Any, within: tuple[int, ...]) -> object:
    """Return `value` as nested lists of text. `within` has the objects that lead to it."""
    kind = type(value)
    if kind in _PLAIN:
        return ascii(value)
    if (name := _library_name(value)) is not None:
        return name
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if id(value) in within:
        return within.index(id(value))
    parts = [_described(part, (*within, id(value))) for part in _parts(value)]
    # The order of a set of text differs between processes.
    return [kind.__name__, sorted(parts, key=ascii) if kind in (set, frozenset) else parts]


def _parts(value: Any) -> list[object]:
    """Return all that `value` is made of, or refuse a value whose type is not known."""
    kind = type(value)
    if kind in (tuple, list, set, frozenset, DiscreteLaw):
        return list(value)
    if kind in (dict, FrozenMapping):
        return list(value.items())
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    if kind is _CACHED:
        return [value.__wrapped__]
    if kind is MethodType and value.__name__ not in _RANDOM_ATTRIBUTES:
        return [value.__self__, value.__name__]
    if (distribution := frozen_distribution(value)) is not None:
        return distribution
    if kind is FunctionPolicy:
        return [value.function, value.parameters]
    if kind in (qrgap.QRPolicy, qrgap.SharingRule, *(each.system_class for each in KEYED_KINDS)):
        return [value.to_dict()]
    is_own_dataclass = _describes_a_model(kind) and dataclasses.is_dataclass(kind)
    if is_own_dataclass or kind in (qrgap.System, qrgap.Event, qrgap.Action, Draw):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if kind is CodeType:
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
        return [value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, arguments]
    if kind is FunctionType:
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        if _describes_a_model(value):  # The release stands for the globals that it reads.
            return [qrgap.__version__, value.__code__, value.__defaults__, closure]
        cells = dict(zip(value.__code__.co_freevars, closure, strict=True))
        read = list(_read(value.__code__, value.__builtins__ | value.__globals__, cells))
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), read]
    raise _UnknownError


def _describes_a_model(code: FunctionType | type) -> bool:
    """Return whether a function or a class is one of those that `Model.to_system` is made of."""
    return str(code.__module__).startswith("qrgap.ctmc.systems.")


def _imported(module: str, level: int, names: tuple[str, ...] | None) -> list[object]:
    """Return what ``from module import names`` gives inside a function."""
    # A whole module would be a local variable, whose attributes `_read` does not follow.
    if level or not names:
        raise _UnknownError
    try:
        return [getattr(importlib.import_module(module), name) for name in names]
    except Exception:  # The function's rows report this.
        raise _UnknownError from None


def _read(code: CodeType, names: dict[str, object], cells: dict[str, CellType]) -> Iterator[object]:
    """Yield each value that `code` reads from outside. Of a module, only the attribute counts."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname in _UNTRACEABLE:
            raise _UnknownError
        if step.opname in _ATTRIBUTE and ("__" in step.argval or step.argval in _RANDOM_ATTRIBUTES):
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

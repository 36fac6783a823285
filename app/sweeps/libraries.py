"""The parts of libraries whose results depend on their arguments and their release alone.

A user's function may call these and still have an identity. Whatever reads a file or draws random
numbers is left out.
"""

from __future__ import annotations

import builtins
import functools
import inspect
import math
import sys

import numpy as np

import qrgap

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
RANDOM_ATTRIBUTES = {"random_state", "resample", "rvs", "sample", "samples"}


@functools.cache
def _arithmetic() -> dict[int, str]:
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


def library_name(value: object) -> str | None:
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


def frozen_distribution(value: object) -> list[object] | None:
    """Return the family and the parameters of a distribution such as scipy.stats.poisson(3)."""
    stats = sys.modules.get("scipy.stats")
    if stats is None or not isinstance(value, stats.distributions.rv_frozen):
        return None
    return [value.dist, value.args, value.kwds]

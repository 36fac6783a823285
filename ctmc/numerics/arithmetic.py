"""Arithmetic in two precisions, so that a kernel is written once for both.

A *number* is a float64, or a double-double: the unevaluated sum of two float64, good to about 31
digits. A double-double (or *pair*) is stored as a complex128, high part in `real` and low part in
`imag`, because numpy and numba both handle that natively. Nothing here is complex arithmetic.

The double-double sum and product are the usual ones, built from error-free transformations. Their
relative errors are at most 3u² and 2u², with u = 2⁻⁵³ (Joldes, Muller and Popescu, 2017).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from qrgap.ctmc.numerics.compiled import inline, kernel

Number: TypeAlias = Any
Numbers: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.int32]
Flags: TypeAlias = NDArray[np.bool_]

EPSILON = 2.0**-52
UNDERFLOW = 1e-250  # More than all that a sum of products can lose to underflow.


@intrinsic  # type: ignore[untyped-decorator]
def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c with a single rounding."""
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda context, builder, signature, arguments: builder.fma(*arguments)


@inline
def _exact_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded a + b, and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def _normalized(high: float, low: float) -> complex:
    """Return high + low as a double-double, given that `high` is the larger in size."""
    total = high + low
    return complex(total, low - (total - high))


def _pair_sum(a: Number, b: Number) -> Number:
    high, carry = _exact_sum(a.real, b.real)
    low, rest = _exact_sum(a.imag, b.imag)
    first = _normalized(high, carry + low)
    return _normalized(first.real, first.imag + rest)


def _pair_product(a: Number, b: Number) -> Number:
    factor = float(b)
    high = a.real * factor
    return _normalized(high, _fused(a.imag, factor, _fused(a.real, factor, -high)))


def _pair_roundoff(a: Number) -> float:
    return 2.0**-102


def _or_for_pairs(pair_version: Callable[..., Any]) -> Callable[[Any], Callable[..., Number]]:
    """Make a function on floats callable in kernels, where `pair_version` serves double-doubles."""

    def register(float_version: Any) -> Any:
        def choose(a: Any) -> Any:
            return pair_version if a == types.complex128 else float_version

        def choose_for_two(a: Any, b: Any) -> Any:
            return choose(a)

        chooser: Any = choose if float_version.__code__.co_argcount == 1 else choose_for_two
        overload(float_version, strict=False, jit_options={"forceinline": True})(chooser)
        return float_version

    return register


@_or_for_pairs(_pair_sum)
def plus(a: Number, b: Number) -> Number:
    """Return a + b in the precision of `a`. `b` is a number of that precision, or a float."""
    return a + b


@_or_for_pairs(_pair_product)
def times(a: Number, b: Number) -> Number:
    """Return a·b in the precision of `a`. `b` is a float or an integer."""
    return a * b


@_or_for_pairs(_pair_roundoff)
def roundoff(a: Number) -> float:
    """Return twice the largest relative error of `plus` and `times` in the precision of `a`."""
    return EPSILON


@inline
def enclose(drift: Number, error: float) -> tuple[float, float]:
    """Return two floats that enclose everything within `error` of `drift`, even on overflow."""
    margin = error + 2.0 * EPSILON * abs(drift.real)
    return (drift.real - margin, drift.real + margin) if margin < np.inf else (-np.inf, np.inf)


def is_pairs(values: Numbers) -> bool:
    """Return whether `values` are double-doubles."""
    return values.dtype.kind == "c"


def storage_error(values: Numbers) -> float:
    """Return the relative error of storing a number in the precision of `values`."""
    return EPSILON**2 if is_pairs(values) else EPSILON


def add_to(values: Numbers, change: Floats) -> None:
    """Add `change` to `values` in place, in the precision of `values`. Both are contiguous."""
    if is_pairs(values):
        _add_to_pairs(values.reshape(-1), change.reshape(-1))
    else:
        values += change


@kernel
def _add_to_pairs(values: Numbers, change: Floats) -> None:
    for index in range(len(values)):
        values[index] = plus(values[index], change[index])


def added(values: Numbers, change: Floats) -> Numbers:
    """Return `values` + `change`, in the precision of `values`."""
    add_to(total := values.copy(), change)
    return total


def difference(a: Numbers, b: Numbers, offset: Floats | None = None) -> Floats:
    """Return a − b + `offset` as float64, with the digits that double-doubles keep.

    The offset joins the high parts before the low parts do, since it may cancel them.
    """
    return to_floats(a - b if offset is None else a - b + offset)


def high_parts(values: Numbers) -> Floats:
    """Return `values` to the precision of float64, as a view that copies nothing."""
    return values.real


def named_parts(values: Numbers) -> dict[str, Floats]:
    """Return float64 arrays that add up to `values`: "high", and for double-doubles also "low"."""
    return {"high": values.real, "low": values.imag} if is_pairs(values) else {"high": values}


def to_pairs(values: Numbers) -> Numbers:
    """Return a copy of `values` as double-doubles."""
    return values.astype(np.complex128)


def to_floats(values: Numbers) -> Floats:
    """Return numbers, or their numpy differences, rounded to float64."""
    return np.asarray(values.real + values.imag if is_pairs(values) else values)

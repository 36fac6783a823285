"""Compiling kernels with numba. Their machine code is kept on disk wherever that is possible."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from qrgap.ctmc.numerics.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use. No fast-math: the error bounds rest on IEEE arithmetic."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    # If numba no longer has this private name, each process compiles for itself.
    with contextlib.suppress(AttributeError):
        compiled._cache = KernelCache(compiled, compiled._cache)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Mark a helper of kernels, which becomes part of each that calls it.

    It must not allocate: it is compiled without reference counting, which would otherwise cost
    more than the arithmetic.
    """
    options = _offered(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", **options)(function))


def kernel_step(function: Function) -> Function:
    """Mark a step of one kernel, which is pasted into that kernel before compiling.

    Unlike an `inline` helper, it may allocate and call kernels. As a kernel of its own, it would
    have all that it calls optimized once more.
    """
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def also_inline(function: Function) -> Function:
    """Leave `function` plain Python, but let kernels call it as if it were marked `inline`."""
    options = _offered(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
    register_jitable(forceinline=True, error_model="numpy", **options)(function)
    return function


def codes(count: int) -> tuple[Any, ...]:
    """Return 0, 1, … as numpy's integers. For each of Python's, numba compiles a helper anew."""
    return tuple(np.arange(count))


def _offered(**options: bool) -> dict[str, bool]:
    """Return those of numba's private options that it still has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


@inline
def at(index: int) -> int:
    """Return an index that is not negative as unsigned, which spares the test for counting back."""
    return np.uint64(index)  # type: ignore[return-value]


WIDTH = 4  # The columns that `products` computes at once, as one machine vector.


@intrinsic  # type: ignore[untyped-decorator]
def products(typing: Any, row: Any, matrix: Any, column: Any) -> Any:
    """Return ``row[:len(matrix)] @ matrix[:, column : column + WIDTH]``, added in order."""
    if (row, matrix) != (types.float64[::1], types.float64[:, ::1]):
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip((row, matrix), arguments[:2], strict=True)
        )
        count, columns = cgutils.unpack_tuple(builder, right.shape)
        vector, places = ir.VectorType(ir.DoubleType(), WIDTH), map(ir.IntType(32), range(WIDTH))
        total, each = cgutils.alloca_once_value(builder, vector([0.0] * WIDTH)), list(places)
        with cgutils.for_range(builder, count) as loop:
            scalar, factor = builder.load(builder.gep(left.data, [loop.index])), vector(None)
            for place in each:
                factor = builder.insert_element(factor, scalar, place)
            start = builder.add(builder.mul(loop.index, columns), arguments[2])
            address = builder.bitcast(builder.gep(right.data, [start]), vector.as_pointer())
            term = builder.fmul(factor, builder.load(address, align=8))
            builder.store(builder.fadd(builder.load(total), term), total)
        sums = [builder.extract_element(builder.load(total), place) for place in each]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, WIDTH)(row, matrix, types.intp), build

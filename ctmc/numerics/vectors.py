"""Four sums of products at once, in the processor's vector registers, which numba leaves unused."""

from __future__ import annotations

from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 4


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

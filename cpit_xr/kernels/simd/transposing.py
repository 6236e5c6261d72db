"""Transpose small squares in the processor's registers."""

from __future__ import annotations

from typing import Any

from numba import types

from cpit_xr.kernels.simd.emitting import address, intrinsic, read_at, shuffled, write_at

SIDE = 8


@intrinsic
def transpose_square(
    _typing: Any, source: Any, rows: Any, top: Any, left: Any, target: Any, at: Any, stride: Any
) -> Any:
    """Set ``target[at + j * stride + i] = source[rows[top + i] + left + j]``, for i, j < SIDE."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        starts = address(context, builder, rows, arguments[1], arguments[2], SIDE)
        index, square = arguments[6].type, []
        for i in range(SIDE):
            start = builder.add(arguments[3], builder.load(builder.gep(starts, [index(i)])))
            row = address(context, builder, source, arguments[0], start, SIDE)
            square.append(read_at(builder, row, SIDE))
        for j, column in enumerate(_transposed(builder, square)):
            start = builder.add(arguments[5], builder.mul(arguments[6], index(j)))
            write_at(builder, address(context, builder, target, arguments[4], start, SIDE), column)

    index = types.intp
    return types.void(source, rows, index, index, target, index, index), build


def _transposed(builder: Any, square: list[Any]) -> list[Any]:
    """Emit the columns of a square of SIDE vectors."""
    rows = list(square)
    # Swap the off-diagonal blocks of side 4, then those of side 2, then single values.
    for side in (4, 2, 1):
        upper = [SIDE + j - side if j & side else j for j in range(SIDE)]
        lower = [pick + side for pick in upper]
        for i in (i for i in range(SIDE) if not i & side):
            a, b = rows[i], rows[i + side]
            rows[i], rows[i + side] = shuffled(builder, a, b, upper), shuffled(builder, a, b, lower)
    return rows

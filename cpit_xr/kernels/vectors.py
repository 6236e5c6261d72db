"""Vector operations that the compiler does not find by itself.

They are written in LLVM's portable vector form, which becomes SSE, AVX or NEON code. Each takes
flat contiguous arrays and positions in them, and checks no bounds.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

from cpit_xr.kernels.compile import kernel

WIDTH = 8

intrinsic: Any = _intrinsic  # Callers omit the first argument, which its type hints do not know.


@kernel
def copy_run(source: np.ndarray, start: int, target: np.ndarray, at: int, length: int) -> None:
    """Set ``target[at + i] = source[start + i]``, for i < length."""
    whole = length - length % WIDTH
    for i in range(0, whole, WIDTH):
        _copy(source, start + i, target, at + i)
    for i in range(whole, length):
        target[at + i] = source[start + i]


@kernel
def transpose_block(
    source: np.ndarray,
    start: int,
    step: int,
    target: np.ndarray,
    at: int,
    stride: int,
    height: int,
    width: int,
) -> None:
    """Set ``target[at + j * stride + i] = source[start + i * step + j]``, for a block of i, j.

    Its `height` in i and `width` in j must be at least WIDTH. The last squares overlap their
    neighbours, so none is partial.
    """
    for top in range(0, height, WIDTH):
        for left in range(0, width, WIDTH):
            i, j = min(top, height - WIDTH), min(left, width - WIDTH)
            _transpose(source, start + i * step + j, step, target, at + j * stride + i, stride)


@intrinsic
def order(_typing: Any, values: Any, low: Any, high: Any) -> Any:
    """Leave the smaller of ``values[low + i]`` and ``values[high + i]`` first, for i < WIDTH.

    Neither may be NaN.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = _Vectors(context, builder, signature.args[0], arguments[0])
        a, b = array.load(arguments[1]), array.load(arguments[2])
        # A compare and select would become a masked store, which is ten times slower on AMD.
        for position, extreme in ((arguments[1], "minnum"), (arguments[2], "maxnum")):
            name = f"llvm.{extreme}.v{WIDTH}f{signature.args[0].dtype.bitwidth}"
            kind = ir.FunctionType(a.type, [a.type, a.type])
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            array.store(position, builder.call(function, [a, b], fastmath=["nnan", "nsz"]))

    return types.void(values, types.intp, types.intp), build


@intrinsic
def _copy(_typing: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    """Set ``target[at + i] = source[start + i]``, for i < WIDTH."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        origin = _Vectors(context, builder, signature.args[0], arguments[0])
        goal = _Vectors(context, builder, signature.args[2], arguments[2])
        goal.store(arguments[3], origin.load(arguments[1]))

    return types.void(source, types.intp, target, types.intp), build


@intrinsic
def _transpose(
    _typing: Any, source: Any, start: Any, step: Any, target: Any, at: Any, stride: Any
) -> Any:
    """Set ``target[at + j * stride + i] = source[start + i * step + j]``, for i, j < WIDTH."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        origin = _Vectors(context, builder, signature.args[0], arguments[0])
        goal = _Vectors(context, builder, signature.args[3], arguments[3])

        def row(first: Any, apart: Any, i: int) -> Any:
            return builder.add(first, builder.mul(apart, apart.type(i)))

        def mix(a: Any, b: Any, picks: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), WIDTH)(picks))

        rows = [origin.load(row(arguments[1], arguments[2], i)) for i in range(WIDTH)]
        # Swap the off-diagonal blocks of side 4, then those of side 2, then single values.
        for side in (4, 2, 1):
            upper = [WIDTH + j - side if j & side else j for j in range(WIDTH)]
            lower = [pick + side for pick in upper]
            for i in (i for i in range(WIDTH) if not i & side):
                a, b = rows[i], rows[i + side]
                rows[i], rows[i + side] = mix(a, b, upper), mix(a, b, lower)
        for i, vector in enumerate(rows):
            goal.store(row(arguments[4], arguments[5], i), vector)

    index = types.intp
    return types.void(source, index, index, target, index, index), build


class _Vectors:
    """Loads and stores of WIDTH values at any position of an array."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        self._builder = builder
        self._data = context.make_array(kind)(context, builder, array).data
        self._vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)

    def load(self, position: Any) -> Any:
        return self._builder.load(self._pointer(position), align=1)

    def store(self, position: Any, vector: Any) -> None:
        self._builder.store(vector, self._pointer(position), align=1)

    def _pointer(self, position: Any) -> Any:
        element = self._builder.gep(self._data, [position])
        return self._builder.bitcast(element, self._vector.as_pointer())

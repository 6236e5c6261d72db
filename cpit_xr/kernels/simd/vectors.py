"""Short vectors as values in kernels, for loops that the compiler does not vectorise well itself.

They have the arithmetic of NumPy arrays, mix with numbers, and become SSE, AVX or NEON code; one
that is wider than a register takes several. `load` and `store` take flat positions in contiguous
arrays, and check their bounds only under ``NUMBA_BOUNDSCHECK=1``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import DTypeLike

from cpit_xr.kernels.simd.emitting import (
    BYTES,
    INT32,
    Vector,
    address,
    call,
    cast,
    common,
    intrinsic,
    lanewise,
    read_at,
    shuffled,
    write_at,
)
from cpit_xr.kernels.simd.operators import define_operators

CACHE_LINE = 64  # Bytes.

define_operators()


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return room that starts on a cache line, so that no vector lies across two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.__array_interface__["data"][0] % CACHE_LINE)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return `aligned_empty` filled with zeros."""
    room = aligned_empty(shape, dtype)
    room.fill(0)
    return room


@intrinsic
def load(_typing: Any, array: Any, at: Any, width: Any) -> Any:
    """Return the `width` values from `at` on. Here and below, a width must be a constant."""
    kind = Vector(array.dtype, width.literal_value)

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = address(context, builder, array, arguments[0], arguments[1], kind.width)
        return read_at(builder, pointer, kind.width)

    return kind(array, types.intp, width), build


@intrinsic
def store(_typing: Any, array: Any, at: Any, values: Any) -> Any:
    """Write a vector from `at` on, in the array's type."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        stored = cast(context, builder, arguments[2], values, Vector(array.dtype, values.width))
        write_at(
            builder,
            address(context, builder, array, arguments[0], arguments[1], values.width),
            stored,
        )

    return types.void(array, types.intp, values), build


@intrinsic
def gathered(_typing: Any, array: Any, at: Any, offsets: Any) -> Any:
    """Return the values at a vector of whole `offsets` from `at`."""
    kind = Vector(array.dtype, offsets.width)

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = context.get_value_type(kind)(ir.Undefined)
        for lane in map(INT32, range(kind.width)):
            offset = builder.sext(builder.extract_element(arguments[2], lane), arguments[1].type)
            pointer = address(
                context, builder, array, arguments[0], builder.add(arguments[1], offset), 1
            )
            values = builder.insert_element(values, builder.load(pointer), lane)
        return values

    return kind(array, types.intp, offsets), build


@intrinsic
def load_within(_typing: Any, array: Any, at: Any, width: Any) -> Any:
    """Return what `load` does, with zero for positions beyond the array's end."""
    kind = Vector(array.dtype, width.literal_value)

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer, left = _rest(context, builder, array, *arguments[:2])
        spare = _spare(builder, context.get_value_type(kind), pointer)
        short = builder.icmp_signed("<", left, left.type(kind.width))
        with builder.if_then(short, likely=False):
            write_at(builder, spare, context.get_value_type(kind)(None))
            _copy(builder, spare, pointer, left, array.dtype.bitwidth // 8)
        return read_at(builder, builder.select(short, spare, pointer), kind.width)

    return kind(array, types.intp, width), build


@intrinsic
def store_within(_typing: Any, array: Any, at: Any, values: Any) -> Any:
    """Do what `store` does, but leave out positions beyond the array's end."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        stored = cast(context, builder, arguments[2], values, Vector(array.dtype, values.width))
        pointer, left = _rest(context, builder, array, *arguments[:2])
        spare = _spare(builder, stored.type, pointer)
        short = builder.icmp_signed("<", left, left.type(values.width))
        write_at(builder, builder.select(short, spare, pointer), stored)
        with builder.if_then(short, likely=False):
            _copy(builder, pointer, spare, left, array.dtype.bitwidth // 8)

    return types.void(array, types.intp, values), build


@intrinsic
def prefetch(_typing: Any, array: Any, at: Any) -> Any:
    """Start bringing a position into the cache. It may lie outside the array."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer = builder.bitcast(
            address(context, builder, array, arguments[0], arguments[1], None), BYTES
        )
        read_data_to_second_cache = [INT32(flag) for flag in (0, 2, 1)]
        call(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, *read_data_to_second_cache])

    return types.void(array, types.intp), build


@intrinsic
def repeated(_typing: Any, number: Any, width: Any) -> Any:
    """Return a vector with `number` in every lane, or with a shorter vector over and over."""
    lane = number.dtype if isinstance(number, Vector) else types.unliteral(number)
    kind = Vector(lane, width.literal_value)

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if isinstance(number, Vector):
            picks = [at % number.width for at in range(kind.width)]
            return shuffled(builder, arguments[0], arguments[0], picks)
        return cast(context, builder, arguments[0], number, kind)

    return kind(number, width), build


@intrinsic
def zeros(_typing: Any, array: Any, width: Any) -> Any:
    """Return a vector of zeros in the type of an array."""
    kind = Vector(array.dtype, width.literal_value)
    return kind(array, width), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def lanes_of(_typing: Any, array: Any, lines: Any) -> Any:
    """Return how many of an array's values fill so many cache lines, as a constant."""
    count = lines.literal_value * CACHE_LINE * 8 // array.dtype.bitwidth
    return types.literal(count)(array, lines), lambda c, *_: c.get_constant(types.intp, count)


@intrinsic
def joined(_typing: Any, a: Any, b: Any) -> Any:
    """Return one vector after another of the same type."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return shuffled(builder, arguments[0], arguments[1], list(range(2 * a.width)))

    return Vector(a.dtype, 2 * a.width)(a, a), build


@intrinsic
def converted(_typing: Any, values: Any, dtype: Any) -> Any:
    """Return a vector in another type, such as ``np.float64``."""
    kind = Vector(dtype.dtype, values.width)

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return cast(context, builder, arguments[0], values, kind)

    return kind(values, dtype), build


@intrinsic
def where(_typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """Choose lane by lane. Two numbers give float64."""
    kind = common(a, b) or Vector(types.float64, condition.width)

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        chosen, other = (
            cast(context, builder, value, given, kind)
            for value, given in zip(arguments[1:], (a, b), strict=True)
        )
        return builder.select(arguments[0], chosen, other)

    return kind(condition, a, b), build


@intrinsic
def folded(_typing: Any, values: Any, width: Any) -> Any:
    """Add one half of the floats to the other until `width` lanes are left; one is a number."""
    return _halving(values, width, lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def run_sums(_typing: Any, values: Any, width: Any) -> Any:
    """Return the sums of `width` equal runs of neighbouring lanes."""
    return _halving(values, width, lambda builder, a, b: builder.fadd(a, b), alternate=True)


@intrinsic
def largest(_typing: Any, values: Any, width: Any) -> Any:
    """Do what `folded` does, with the larger of two lanes for their sum."""
    return _halving(
        values, width, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@intrinsic
def everywhere(_typing: Any, condition: Any) -> Any:
    """Tell whether a condition holds in all lanes."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(condition.width))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(condition), build


@intrinsic
def sqrt(_typing: Any, values: Any) -> Any:
    """Return the square root of each lane."""
    return values(values), lambda _context, builder, _signature, x: lanewise(builder, "sqrt", *x)


@intrinsic
def fused(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, rounded in the same way in every kernel."""
    kind: Any = common(a, b, c)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arguments, signature.args, strict=True)
        return lanewise(builder, "fmuladd", *(cast(context, builder, *g, kind) for g in given))

    return kind(a, b, c), build


def _halving(values: Any, width: Any, join: Callable[..., Any], alternate: bool = False) -> Any:
    left = width.literal_value

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        rest = arguments[0]
        while (lanes := rest.type.count) > left:
            halves = range(lanes // 2), range(lanes // 2, lanes)
            if alternate:
                halves = range(0, lanes, 2), range(1, lanes, 2)
            rest = join(builder, *(shuffled(builder, rest, rest, list(half)) for half in halves))
        return rest if left > 1 else builder.extract_element(rest, INT32(0))

    return (Vector(values.dtype, left) if left > 1 else values.dtype)(values, width), build


def _rest(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> tuple[Any, Any]:
    """Emit the address of a position, and the number of values from there to the end."""
    size = context.make_array(kind)(context, builder, array).nitems
    return address(context, builder, kind, array, at, 1), builder.sub(size, at)


def _spare(builder: Any, vector: Any, like: Any) -> Any:
    """Emit room for a vector on the stack, once for the whole kernel."""
    with builder.goto_entry_block():
        room = builder.alloca(vector)
    return builder.bitcast(room, like.type)


def _copy(builder: Any, target: Any, source: Any, count: Any, itemsize: int) -> None:
    size = builder.mul(count, count.type(itemsize))
    memcpy = builder.module.declare_intrinsic("llvm.memcpy", [BYTES, BYTES, size.type])
    ends = [builder.bitcast(end, BYTES) for end in (target, source)]
    builder.call(memcpy, [*ends, size, ir.IntType(1)(0)])

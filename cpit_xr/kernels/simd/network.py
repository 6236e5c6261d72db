"""A sorting network that runs across the lanes of vectors.

It is compiled for each number of values, so that they stay in the processor's registers from one
comparison to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import types

from cpit_xr.kernels.simd.emitting import address, intrinsic, lanewise, read_at, write_at

Ordered = Callable[[Any, Any], list[Any]]


@intrinsic
def sort_lanes(_typing: Any, array: Any, at: Any, apart: Any, width: Any, each: Any) -> Any:
    """Sort `width` lanes in place, over rows that start `apart` from `at` on and hold no NaN.

    `each` has an item for each row, so that its type tells their number.
    """
    size, stride, lanes = len(each), apart.literal_value, width.literal_value

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        first = address(
            context, builder, array, arguments[0], arguments[1], (size - 1) * stride + lanes
        )
        rows = [builder.gep(first, [arguments[1].type(row * stride)]) for row in range(size)]

        def ordered(a: Any, b: Any) -> list[Any]:
            return [
                lanewise(builder, extreme, a, b, fastmath=["nnan", "nsz"])
                for extreme in ("minnum", "maxnum")
            ]

        ranked = _merge_sort(range(size), lambda row: read_at(builder, rows[row], lanes), ordered)
        for row, values in zip(rows, ranked, strict=True):
            write_at(builder, row, values)

    return types.void(array, types.intp, apart, width, each), build


def _merge_sort(numbers: range, value: Callable[[int], Any], ordered: Ordered) -> list[Any]:
    """Sort by Batcher's odd-even merges, whose comparisons do not depend on the values."""
    if len(numbers) == 1:
        return [value(numbers[0])]
    half = len(numbers) // 2
    low, high = (_merge_sort(part, value, ordered) for part in (numbers[:half], numbers[half:]))
    return _merge(low, high, ordered)


def _merge(a: list[Any], b: list[Any], ordered: Ordered) -> list[Any]:
    if not a or not b:
        return a + b
    if len(a) == len(b) == 1:
        return ordered(a[0], b[0])
    (least, *evens), odds = _merge(a[::2], b[::2], ordered), _merge(a[1::2], b[1::2], ordered)
    pairs = [value for pair in zip(odds, evens, strict=False) for value in ordered(*pair)]
    return [least, *pairs, *odds[len(evens) :], *evens[len(odds) :]]

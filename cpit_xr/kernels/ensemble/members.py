"""Read ensembles out of a block of any layout, a tile of cases at a time.

A tile has a row of LANES cases for each member, so every step is one vector across the cases. It
stays in the first cache from the read to the answer, while the next tiles are on their way.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpit_xr.kernels.compile import inner_kernel, kernel
from cpit_xr.kernels.simd.transposing import SIDE, transpose_square
from cpit_xr.kernels.simd.vectors import (
    aligned_zeros,
    converted,
    everywhere,
    load,
    load_within,
    prefetch,
    repeated,
    sqrt,
    store,
    store_within,
    where,
)

NO_VALUE = 9.9e36  # NetCDF's fill value, often left undeclared, and infinities lie beyond this.
LANES = 16
_AHEAD = 2 * LANES  # How many cases before its turn a case is fetched from memory.
_IN_ORDER = np.arange(LANES)
_UNCHANGED = np.empty(0)


def float_dtype(dtype: np.dtype) -> np.dtype:
    """Return the type in which values of type `dtype` are worked on and answered."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


class Members(NamedTuple):
    """A recipe for members: ``offset[case] + scale[case] * flat[first[case] + step * j]``.

    `flat` is read-only, and missing members are NaN. `bounds` hold before the line, and after it
    too unless the members are `rooted`.
    """

    flat: np.ndarray
    first: np.ndarray
    step: int
    size: int
    raw: bool = True  # Whether fill values and infinities are still to become NaN.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    offset: np.ndarray = _UNCHANGED
    scale: np.ndarray = _UNCHANGED
    rooted: bool = False  # Whether to take the square root before the line.

    @classmethod
    def of(cls, columns: np.ndarray) -> Members:
        """Take the values of an array (members, cases) as they are."""
        flat = columns.ravel()
        flat.flags.writeable = False
        return cls(flat, np.arange(columns.shape[1]), columns.shape[1], len(columns), raw=False)

    def within(self, lower: float, upper: float) -> Members:
        """Return the same members, clipped."""
        return self._replace(bounds=(float(lower), float(upper)))

    def corrected(self, offset: np.ndarray, scale: np.ndarray) -> Members:
        """Return the same members under one straight line for each case."""
        offset, scale = (np.require(part, np.float64, ["C", "W"]) for part in (offset, scale))
        return self._replace(offset=offset, scale=scale)

    def columns(self) -> np.ndarray:
        """Read all the cases into a new array of shape (members, cases)."""
        columns = np.empty((self.size, self.first.size), self.flat.dtype)
        _read_all(self, self.tile(), columns)
        return columns

    def tile(self) -> np.ndarray:
        """Return an empty tile for `read` to fill."""
        return aligned_zeros((self.size, LANES), self.flat.dtype)


@inner_kernel
def read(members: Members, start: int, tile: np.ndarray) -> None:
    """Fill `tile` with the cases from `start` on. Lanes past the last case hold no meaning."""
    flat, first, step, size, raw, (lower, upper), offset, scale, rooted = members
    whole, origin = start + LANES <= first.size, first[start]
    prefetch_from = first[start + _AHEAD] if start + _AHEAD < first.size else origin
    side_by_side = whole and everywhere(
        load(first, start, LANES) == load(_IN_ORDER, 0, LANES) + origin
    )
    # Cases that lie side by side are vectors already. Others are gathered in the tile first.
    if not side_by_side:
        gather(flat, first, step, start, tile)

    shift = stretch = repeated(0.0, LANES)
    if offset.size:
        shift, stretch = load_within(offset, start, LANES), load_within(scale, start, LANES)
    prefetch_step = LANES if step == 1 else step
    bounded = lower > -np.inf or upper < np.inf
    for member in range(size):
        prefetch(flat, prefetch_from + member * prefetch_step)
        if side_by_side:
            values = load(flat, origin + member * step, LANES)
        else:
            values = load(tile, member * LANES, LANES)
        if raw:
            values = where(abs(values) < NO_VALUE, values, np.nan)
        if bounded:
            values = min(max(values, lower), upper)
        if rooted:
            values = sqrt(max(values, 0))
        if offset.size:
            values = converted(shift + stretch * values, tile.dtype)
            values = min(max(values, lower), upper) if bounded and not rooted else values
        store(tile, member * LANES, values + 0)  # Sorts disagree on where -0.0 goes.


@inner_kernel
def gather(flat: np.ndarray, first: np.ndarray, step: int, start: int, tile: np.ndarray) -> None:
    """Set ``tile[j, lane] = flat[first[start + lane] + step * j]``, as far as `first` goes."""
    size, whole = len(tile), start + LANES <= first.size
    if whole and step == 1 and size >= SIDE:
        for left in range(0, size, SIDE):
            j = left if left + SIDE < size else size - SIDE  # The last squares overlap.
            for lane in range(0, LANES, SIDE):
                transpose_square(flat, first, start + lane, j, tile, j * LANES + lane, LANES)
    else:
        for lane in range(LANES if whole else first.size - start):
            for j in range(size):
                tile[j, lane] = flat[np.uintp(first[start + lane] + j * step)]


@kernel
def _read_all(members: Members, tile: np.ndarray, columns: np.ndarray) -> None:
    for start in range(0, members.first.size, LANES):
        read(members, start, tile)
        for member in range(len(tile)):
            store_within(columns[member], start, load(tile, member * LANES, LANES))


def by_rows(array: np.ndarray) -> np.ndarray:
    """Return `np.ascontiguousarray` of a matrix, but several times faster if it lies by columns."""
    across, along = (stride // array.itemsize for stride in array.strides)
    if across != 1 or len(array) < SIDE or along < len(array):
        return np.ascontiguousarray(array)
    first = np.arange(array.shape[1]) * along
    return Members(flat_view(array), first, 1, len(array), raw=False).columns()


def flat_view(array: np.ndarray) -> np.ndarray:
    """Return the memory that an array with forward strides spans, read-only."""
    last = sum((n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True))
    span = last // array.itemsize + 1 if array.size else 0
    return np.lib.stride_tricks.as_strided(array, (span,), (array.itemsize,), writeable=False)


def summarise(members: Members, out: np.ndarray | None = None) -> np.ndarray:
    """Return the mean and standard deviation of each case, shape (2, cases), skipping NaN.

    The spread of a lone member is NaN. Equal members have a spread of exactly zero.
    """
    summary = np.empty((2, members.first.size)) if out is None else out
    _summarise(members, members.tile(), summary[0], summary[1])
    return summary


@kernel
def _summarise(members: Members, tile: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> None:
    for start in range(0, members.first.size, LANES):
        read(members, start, tile)
        summarise_tile(tile, start, mean, spread)


@inner_kernel
def summarise_tile(tile: np.ndarray, start: int, mean: np.ndarray, spread: np.ndarray) -> None:
    """Fill in what `summarise` returns, for the cases from `start` on."""
    zero, origin = repeated(0.0, LANES), converted(load(tile, 0, LANES), np.float64)
    count, total, squares = zero + len(tile), zero, zero
    for member in range(len(tile)):
        offset = load(tile, member * LANES, LANES) - origin
        total, squares = total + offset, squares + offset * offset
    if not everywhere(total == total):  # The sums met a gap, and are redone round it.
        count = origin = total = squares = zero
        for member in range(len(tile)):
            value = converted(load(tile, member * LANES, LANES), np.float64)
            origin = where((count == 0) & (value > -np.inf), value, origin)
            offset = where(value == value, value - origin, 0)
            count += value == value
            total, squares = total + offset, squares + offset * offset
    store_within(mean, start, origin + total / count)
    count = where(count > 1, count, np.nan)
    store_within(spread, start, sqrt(max((squares - total * total / count) / (count - 1), 0)))

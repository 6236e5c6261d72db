"""Read ensembles out of a block of any layout, one row a case."""

from __future__ import annotations

import functools

import numpy as np

from cpit_xr.kernels import vectors
from cpit_xr.kernels.compile import kernel, summing_kernel
from cpit_xr.kernels.vectors import WIDTH

_LANES = 4 * WIDTH  # Cases that are sorted side by side.
_MOST_FOR_NETWORK = 256  # A network does m log^2 m work, so NumPy's sort wins beyond this.


def read_rows(
    flat: np.ndarray, first: np.ndarray, step: int, size: int, *, sort: bool
) -> np.ndarray:
    """Return ``flat[first[case] + step * member]`` as rows, with NaN for whatever is not finite.

    Sorted rows have their NaN last.
    """
    by_network = sort and size <= _MOST_FOR_NETWORK
    rows = np.empty((first.size, size), flat.dtype)
    _read(flat, first, step, _network(size if by_network else 0), rows)
    if sort and not by_network:
        rows.sort(axis=1)
    return rows


@kernel
def _read(
    flat: np.ndarray, first: np.ndarray, step: int, network: np.ndarray, rows: np.ndarray
) -> None:
    """Pass the cases through a tile that has one row of _LANES cases for each member."""
    size = rows.shape[1]
    tile = np.zeros(size * _LANES, flat.dtype)
    target, infinity = rows.reshape(-1), flat.dtype.type(np.inf)
    for start in range(0, first.size, _LANES):
        lanes = min(_LANES, first.size - start)
        for lane in range(0, lanes, WIDTH):
            _fill_lanes(tile, lane, flat, first, start + lane, step, size)
        not_finite = False
        for at in range(tile.size):
            not_finite |= not abs(tile[at]) < infinity
        if not_finite:
            for at in range(tile.size):
                tile[at] = tile[at] if abs(tile[at]) < infinity else infinity
        for pair in range(len(network)):
            low, high = network[pair, 0] * _LANES, network[pair, 1] * _LANES
            for lane in range(0, _LANES, WIDTH):
                vectors.order(tile, low + lane, high + lane)
        if not_finite:
            for at in range(tile.size):
                tile[at] += tile[at] - tile[at]  # Only an infinity changes, to NaN.
        for lane in range(0, lanes, WIDTH):
            _empty_lanes(tile, lane, target, start + lane, min(WIDTH, lanes - lane), size)


@kernel
def _fill_lanes(
    tile: np.ndarray,
    lane: int,
    flat: np.ndarray,
    first: np.ndarray,
    case: int,
    step: int,
    size: int,
) -> None:
    """Copy up to WIDTH cases into the tile, by vectors where their layout allows."""
    count = min(WIDTH, first.size - case)
    origin, apart = first[case], first[case + min(1, count - 1)] - first[case]
    regular = count == WIDTH
    for i in range(count):
        regular &= first[case + i] == origin + i * apart
    if regular and apart == 1:
        for member in range(size):
            vectors.copy(flat, origin + member * step, tile, member * _LANES + lane)
    elif regular and step == 1 and size >= WIDTH:
        for group in range(0, size, WIDTH):
            member = min(group, size - WIDTH)
            vectors.transpose(flat, origin + member, apart, tile, member * _LANES + lane, _LANES)
    else:
        for member in range(size):
            for i in range(count):
                tile[member * _LANES + lane + i] = flat[first[case + i] + member * step]


@kernel
def _empty_lanes(
    tile: np.ndarray, lane: int, target: np.ndarray, case: int, count: int, size: int
) -> None:
    """Copy `count` cases out of the tile, into consecutive rows."""
    if count == WIDTH and size >= WIDTH:
        for group in range(0, size, WIDTH):
            member = min(group, size - WIDTH)
            vectors.transpose(
                tile, member * _LANES + lane, _LANES, target, case * size + member, size
            )
    else:
        for i in range(count):
            for member in range(size):
                target[(case + i) * size + member] = tile[member * _LANES + lane + i]


@functools.cache
def _network(size: int) -> np.ndarray:
    """Return the comparisons of Batcher's odd-even merge sort, as pairs of positions."""
    pairs = []
    run = 1
    while run < size:
        reach = run
        while reach >= 1:
            for start in range(reach % run, size - reach, 2 * reach):
                for low in range(start, min(start + reach, size - reach)):
                    if low // (2 * run) == (low + reach) // (2 * run):
                        pairs.append((low, low + reach))
            reach //= 2
        run *= 2
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


@summing_kernel
def summarise(rows: np.ndarray) -> np.ndarray:
    """Return the mean and standard deviation of each row, shape (2, cases), skipping NaN.

    A row with fewer than two members gets NaN. Equal members get a spread of exactly zero.
    """
    summary = np.empty((2, len(rows)))
    size = rows.shape[1]
    for case in range(len(rows)):
        origin = np.float64(rows[case, 0])
        count, total, squares = size, 0.0, 0.0
        for member in range(size):
            offset = rows[case, member] - origin
            total += offset
            squares += offset * offset
        if np.isnan(total):
            origin, count, total, squares = _sums_with_gaps(rows[case])
        variance = max(squares - total * total / count, 0.0) / (count - 1)
        summary[0, case] = origin + total / count if count > 1 else np.nan
        summary[1, case] = np.sqrt(variance) if count > 1 else np.nan
    return summary


@kernel
def _sums_with_gaps(row: np.ndarray) -> tuple[float, int, float, float]:
    origin, count, total, squares = 0.0, 0, 0.0, 0.0
    for value in row:
        if np.isnan(value):
            continue
        if count == 0 and np.isfinite(value):
            origin = value
        count += 1
        total += value - origin
        squares += (value - origin) ** 2
    return origin, count, total, squares


@kernel
def shift_and_scale(rows: np.ndarray, offset: np.ndarray, scale: np.ndarray) -> None:
    """Replace each member x by ``offset + scale * x``, in place."""
    for case in range(len(rows)):
        a, b = offset[case], scale[case]
        for member in range(rows.shape[1]):
            rows[case, member] = a + b * rows[case, member]

"""Read ensembles out of a block of any layout, and sort and summarise them.

Work on unsorted members uses columns, shape (members, cases), where every loop runs across cases
and so vectorises in full. Sorting turns them into rows, shape (cases, members).
"""

from __future__ import annotations

import functools

import numpy as np

from cpit_xr.kernels import vectors
from cpit_xr.kernels.compile import kernel
from cpit_xr.kernels.vectors import WIDTH

NO_VALUE = 9.9e36  # NetCDF's fill value, often left undeclared, and infinities lie beyond this.
STRIP = 512  # Cases whose running sums stay in the first cache while the members go by.
_LANES = 4 * WIDTH  # Cases that are sorted side by side.
_MOST_FOR_NETWORK = 160  # A network does m log^2 m work, so NumPy's sort wins beyond this.


def read_columns(flat: np.ndarray, first: np.ndarray, step: int, size: int) -> np.ndarray:
    """Return ``flat[first[case] + step * member]`` as columns, with NaN for what is no value."""
    columns = np.empty((size, first.size), flat.dtype)
    _read(flat, first, step, size, columns.reshape(-1))
    return columns


def sorted_rows(columns: np.ndarray) -> np.ndarray:
    """Return each case's members as an ascending row, NaN last. There must be no infinities."""
    size, cases = columns.shape
    rows, by_network = np.empty((cases, size), columns.dtype), size <= _MOST_FOR_NETWORK
    room = np.zeros(size * _LANES + 16, columns.dtype)
    tile = room[-room.ctypes.data % 64 // room.itemsize :][: size * _LANES]  # On a cache line.
    _sort(columns.reshape(-1), _network(size if by_network else 0), tile, rows.reshape(-1))
    if not by_network:
        rows.sort(axis=1)
    return rows


@kernel
def _read(flat: np.ndarray, first: np.ndarray, step: int, size: int, columns: np.ndarray) -> None:
    cases, case = first.size, 0
    while case < cases:
        # A run is as many cases as lie equally far apart in memory.
        origin, run = first[case], 1
        apart = first[case + 1] - origin if case + 1 < cases else 0
        while case + run < cases and first[case + run] == origin + run * apart:
            run += 1
        if apart == 1 and run >= WIDTH:
            for member in range(size):
                vectors.copy_run(flat, origin + member * step, columns, member * cases + case, run)
        elif step == 1 and run >= WIDTH and size >= WIDTH:
            vectors.transpose_block(flat, origin, apart, columns, case, cases, run, size)
        else:
            for i in range(run):
                for member in range(size):
                    columns[member * cases + case + i] = flat[origin + i * apart + member * step]
        case += run
    limit, nan = columns.dtype.type(NO_VALUE), columns.dtype.type(np.nan)
    beyond = False
    for at in range(columns.size):
        beyond |= abs(columns[at]) >= limit
    for at in range(columns.size if beyond else 0):
        columns[at] = columns[at] if abs(columns[at]) < limit else nan


@kernel
def _sort(columns: np.ndarray, network: np.ndarray, tile: np.ndarray, rows: np.ndarray) -> None:
    """Pass the cases through a tile that has _LANES of them side by side for each member."""
    size = tile.size // _LANES
    cases, infinity = columns.size // size, tile.dtype.type(np.inf)
    for start in range(0, cases, _LANES):
        lanes = min(_LANES, cases - start)
        for member in range(size):
            vectors.copy_run(columns, member * cases + start, tile, member * _LANES, lanes)
        gaps = False
        for at in range(tile.size):
            gaps |= np.isnan(tile[at])
        for at in range(tile.size if gaps else 0):
            tile[at] = infinity if np.isnan(tile[at]) else tile[at]
        for pair in range(len(network)):
            low, high = network[pair, 0] * _LANES, network[pair, 1] * _LANES
            for lane in range(0, _LANES, WIDTH):
                vectors.order(tile, low + lane, high + lane)
        for at in range(tile.size if gaps else 0):
            tile[at] += tile[at] - tile[at]  # Only an infinity changes, back to NaN.
        if lanes >= WIDTH and size >= WIDTH:
            vectors.transpose_block(tile, 0, _LANES, rows, start * size, size, size, lanes)
        else:
            for lane in range(lanes):
                for member in range(size):
                    rows[(start + lane) * size + member] = tile[member * _LANES + lane]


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


def summarise(columns: np.ndarray) -> np.ndarray:
    """Return the mean and standard deviation of each case, shape (2, cases), skipping NaN.

    A case with fewer than two members gets NaN. Equal members get a spread of exactly zero.
    """
    origin, summary = columns[0].astype(np.float64), np.zeros((2, columns.shape[1]))
    _sum_offsets(columns, origin, summary[0], summary[1])
    _finish(columns, origin, summary[0], summary[1])
    return summary


@kernel
def _finish(
    columns: np.ndarray, origin: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> None:
    """Turn the sums into the mean and the spread in place, first redoing those that met a gap."""
    for case in range(origin.size):
        count, start, first, second = len(columns), origin[case], total[case], squares[case]
        if np.isnan(first):
            count, start, first, second = 0, 0.0, 0.0, 0.0
            for member in range(len(columns)):
                value = columns[member, case]
                if not np.isnan(value):
                    start = value if count == 0 and value > -np.inf else start
                    count, first, second = (
                        count + 1,
                        first + (value - start),
                        second + (value - start) ** 2,
                    )
        variance = (second - first * first / count) / (count - 1)
        total[case] = start + first / count if count > 1 else np.nan
        squares[case] = np.sqrt(0.0 if variance < 0 else variance) if count > 1 else np.nan


@kernel
def _sum_offsets(
    columns: np.ndarray, origin: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> None:
    for start in range(0, origin.size, STRIP):
        for member in range(len(columns)):
            for case in strip(start, origin.size):
                offset = columns[member, case] - origin[case]
                total[case] += offset
                squares[case] += offset * offset


@kernel
def shift_and_scale(columns: np.ndarray, offset: np.ndarray, scale: np.ndarray) -> None:
    """Replace each member x by ``offset + scale * x``, in place."""
    for start in range(0, offset.size, STRIP):
        for member in range(len(columns)):
            for case in strip(start, offset.size):
                columns[member, case] = offset[case] + scale[case] * columns[member, case]


@kernel
def strip(start: int, cases: int) -> range:
    """Return up to STRIP cases, unsigned so that indexing with them vectorises."""
    return range(np.uintp(start), np.uintp(start + STRIP if start + STRIP < cases else cases))

"""Sort the members of many cases at once."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import inner_kernel, kernel
from cpit_xr.kernels.ensemble.members import LANES, Members, read, summarise, summarise_tile
from cpit_xr.kernels.simd.network import sort_lanes
from cpit_xr.kernels.simd.transposing import SIDE, transpose_square
from cpit_xr.kernels.simd.vectors import (
    aligned_empty,
    everywhere,
    lanes_of,
    load,
    store,
    where,
    zeros,
)

_MOST_MEMBERS = 128  # A network does m log^2 m work, and takes as long to compile.
_LEAST_CASES = 1500  # Fewer suggest a job too small to repay the compilation.
_ROW_STARTS = np.arange(_MOST_MEMBERS) * LANES


def sorted_rows(members: Members) -> np.ndarray:
    """Return each case's members as an ascending row, NaN last."""
    size, cases = members.size, members.first.size
    if not _suits_a_network(members):
        rows = members.columns().T.copy()
        rows.sort(axis=1)
        return rows
    rows = np.empty((cases + LANES, size), members.flat.dtype)  # The last tile is stored whole.
    _sort_into_rows(members, members.tile(), (0,) * size, rows)
    return rows[:cases]


def sorted_tiles(members: Members) -> tuple[np.ndarray, np.ndarray]:
    """Return tiles (tiles, members, LANES) that ascend, NaN last, and what `summarise` does."""
    size, cases = members.size, members.first.size
    tiles = aligned_empty((-(-cases // LANES), size, LANES), members.flat.dtype)
    tiles[-1:] = 0
    if not _suits_a_network(members):
        rows = np.pad(sorted_rows(members), [(0, -cases % LANES), (0, 0)])
        tiles[:] = rows.reshape(-1, LANES, size).swapaxes(1, 2)
        return tiles, summarise(members)
    summary = np.empty((2, cases))
    _sort_into_tiles(members, (0,) * size, tiles, summary[0], summary[1])
    return tiles, summary


def _suits_a_network(members: Members) -> bool:
    return members.size <= _MOST_MEMBERS and members.first.size >= _LEAST_CASES


@kernel
def _sort_into_tiles(
    members: Members, each: tuple[int, ...], tiles: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> None:
    for t in range(len(tiles)):
        read(members, t * LANES, tiles[t])
        summarise_tile(tiles[t], t * LANES, mean, spread)
        _sort(tiles[t], each)


@kernel
def _sort_into_rows(
    members: Members, tile: np.ndarray, each: tuple[int, ...], rows: np.ndarray
) -> None:
    size = len(each)
    for start in range(0, members.first.size, LANES):
        read(members, start, tile)
        _sort(tile, each)
        for lane in range(LANES if size < SIDE else 0):
            for member in range(size):
                rows[start + lane, member] = tile[member, lane]
        for lane in range(0, 0 if size < SIDE else LANES, SIDE):
            for left in range(0, size, SIDE):
                member = left if left + SIDE < size else size - SIDE  # The last squares overlap.
                at = (start + lane) * size + member
                transpose_square(tile, _ROW_STARTS, member, lane, rows, at, size)


@inner_kernel
def _sort(tile: np.ndarray, each: tuple[int, ...]) -> None:
    """Sort a tile in place. `each` has an item for each member, so its type tells their number."""
    total = present = zeros(tile, LANES)
    for at in range(0, tile.size, LANES):
        total += load(tile, at, LANES)
    with_gaps = 0 if everywhere(total == total) else len(tile)
    for member in range(with_gaps):  # NaN sorts as infinity.
        values = load(tile, member * LANES, LANES)
        store(tile, member * LANES, where(values == values, values, np.inf))
        present += values == values
    width = lanes_of(tile, 1)
    for lane in range(0, LANES, width):
        sort_lanes(tile, lane, LANES, width, each)
    for member in range(with_gaps):
        values = load(tile, member * LANES, LANES)
        store(tile, member * LANES, where(present > member, values, np.nan))

"""A cell's design matrix in tiles, shape (tiles, columns, TILE), and its products.

A tile holds all the columns of TILE cases, so it stays in the first cache while it is worked on.
Sums over cases gather in the lanes of one cache line, which are added up at the end. The columns
are padded with zeros to a multiple of BLOCK. They may be float32, which takes half the time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpit_xr.kernels.compile import inner_kernel, routine
from cpit_xr.kernels.simd.vectors import (
    folded,
    joined,
    lanes_of,
    largest,
    load,
    repeated,
    run_sums,
    store,
    zeros,
)

TILE, BLOCK = 32, 4
TILES_A_RUN = 16  # BLOCK of their columns stay in the first cache, and all in the second.


def tiled(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Order cases so that no tile mixes two values of `part`.

    Returns the case in each lane, -1 where a lane is spare, and the part of each tile.
    """
    counts = np.bincount(part)
    tiles = -(-counts // TILE)
    spare = np.repeat(np.arange(counts.size), tiles * TILE - counts)
    order = np.argsort(np.concatenate([part, spare]), kind="stable")
    return np.where(order < part.size, order, -1), np.repeat(np.arange(counts.size), tiles)


@inner_kernel
def combine(tile: np.ndarray, coefficient: np.ndarray, first: int, stop: int) -> Any:
    """Return the sum of a tile's columns from `first` to `stop`, each times its coefficient."""
    total = zeros(tile, TILE)
    for column in range(first, stop):
        total += coefficient[np.uintp(column)] * load(tile, column * TILE, TILE)
    return total


@inner_kernel
def add_products(tile: np.ndarray, values: Any, columns: int, sums: np.ndarray) -> None:
    """Add the products of `values` with a tile's first `columns` to `sums` (columns, lanes)."""
    lanes = lanes_of(tile, 1)
    for column in range(columns):
        products = folded(values * load(tile, column * TILE, TILE), lanes)
        store(sums, column * lanes, load(sums, column * lanes, lanes) + products)


@routine
def fill_grams(
    design: np.ndarray, weight: np.ndarray, fold: np.ndarray, grams: np.ndarray, room: np.ndarray
) -> None:
    """Fill the lower triangles of `grams` with X' W X over the tiles of each `fold`.

    A square of BLOCK columns a side stays in the registers for a run of tiles. `room` takes BLOCK
    weighted columns of one run.
    """
    columns, width, stop = design.shape[1], grams.shape[2], 0
    lanes, wide = lanes_of(design, 1), lanes_of(design, BLOCK)
    for at in range(0, grams.size, BLOCK):
        store(grams, at, zeros(grams, BLOCK))
    while stop < fold.size:
        first = stop
        while stop < fold.size and stop < first + TILES_A_RUN and fold[stop] == fold[first]:
            stop += 1
        for i in range(0, columns, BLOCK):
            for t in range(first, stop):
                for lane in range(0, TILE, lanes):
                    values = _side_by_side(design, (t * columns + i) * TILE + lane)
                    values *= repeated(load(weight, t * TILE + lane, lanes), wide)
                    store(room, ((t - first) * TILE + lane) * BLOCK, values)
            for j in range(0, i + 1, BLOCK):
                a = b = c = d = zeros(design, wide)
                for t in range(first, stop):
                    for lane in range(0, TILE, lanes):
                        values = _side_by_side(design, (t * columns + j) * TILE + lane)
                        at = ((t - first) * TILE + lane) * BLOCK
                        a += values * repeated(load(room, at, lanes), wide)
                        b += values * repeated(load(room, at + lanes, lanes), wide)
                        c += values * repeated(load(room, at + 2 * lanes, lanes), wide)
                        d += values * repeated(load(room, at + 3 * lanes, lanes), wide)
                at = (fold[first] * columns + i) * width + j
                for sums in (a, b, c, d):
                    store(grams, at, load(grams, at, BLOCK) + run_sums(sums, BLOCK))
                    at += width


@inner_kernel
def _side_by_side(design: np.ndarray, at: int) -> Any:
    """Return a cache line of each of BLOCK columns."""
    lanes = lanes_of(design, 1)
    return joined(
        joined(load(design, at, lanes), load(design, at + TILE, lanes)),
        joined(load(design, at + 2 * TILE, lanes), load(design, at + 3 * TILE, lanes)),
    )


@routine
def centre_columns(design: np.ndarray, share: np.ndarray, first: int, centre: np.ndarray) -> None:
    """Take its mean off each column from `first` on, and put it in `centre`.

    `share` sums to one over the cases. A constant column comes out as exactly zero.
    """
    for column in range(first, centre.size):
        origin, total = design[0, column, 0], zeros(design, TILE)
        for t in range(len(design)):
            total += (load(design[t], column * TILE, TILE) - origin) * load(share, t * TILE, TILE)
        centre[column] = mean = origin + folded(total, 1)
        for t in range(len(design)):
            store(design[t], column * TILE, load(design[t], column * TILE, TILE) - mean)


@routine
def term_range(design: np.ndarray, coefficient: np.ndarray, first: int, stop: int) -> Any:
    """Return the least and the greatest value of the term in the columns `first` to `stop`."""
    down = up = zeros(design, TILE) - np.inf
    for t in range(len(design)):
        values = combine(design[t], coefficient, first, stop)
        down, up = max(-values, down), max(values, up)
    return -largest(down, 1), largest(up, 1)

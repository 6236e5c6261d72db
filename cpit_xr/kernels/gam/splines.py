"""Cubic B-splines on equally spaced knots, open or cyclic, and their difference penalty."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpit_xr.kernels.compile import fusing_kernel, inner_kernel, routine
from cpit_xr.kernels.ensemble.members import LANES, gather
from cpit_xr.kernels.gam.designs import TILE, combine
from cpit_xr.kernels.simd.vectors import (
    aligned_zeros,
    converted,
    lanes_of,
    load,
    load_within,
    prefetch,
    repeated,
    store,
    store_within,
    where,
    zeros,
)


def penalty_basis(n_splines: int, cyclic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return directions of spline coefficients in which the penalty is diagonal, and its diagonal.

    The constant is left out, since the intercept has it. In an open spline the first direction is
    the straight line, whose penalty is zero.
    """
    identity = np.eye(n_splines)
    wrapped = np.vstack([identity, identity[:2]]) if cyclic else identity
    differences = np.diff(wrapped, n=2, axis=0)
    roughness, directions = np.linalg.eigh(differences.T @ differences)
    if not cyclic:
        line = np.arange(n_splines) - (n_splines - 1) / 2
        directions[:, 1], roughness[1] = line / np.linalg.norm(line), 0.0
    return directions[:, 1:], roughness[1:]


@routine
def fill_term(
    x: np.ndarray,
    limits: tuple[float, float],
    cyclic: bool,
    directions: np.ndarray,
    first: int,
    design: np.ndarray,
    heights: np.ndarray,
) -> None:
    """Evaluate the `directions` (columns, splines) at `x`, into the columns from `first` on.

    `limits` is the span of the knots, and `heights` is room for a tile of all the splines.
    """
    n_splines = directions.shape[1]
    low, high = repeated(limits[0], TILE), repeated(limits[1], TILE)
    for t in range(len(design)):
        position = _position(load(x, t * TILE, TILE), low, high, n_splines, cyclic)
        position = converted(position, design.dtype)
        for k in range(n_splines):
            store(heights, k * TILE, _height(position, k, n_splines, cyclic))
        for column in range(len(directions)):
            values = combine(heights, directions[column], 0, n_splines)
            store(design[t], (first + column) * TILE, values)


def sum_terms(
    features: np.ndarray,
    cyclic: np.ndarray,
    feature_range: np.ndarray,
    spline: np.ndarray,
    term_range: np.ndarray,
    row: np.ndarray,
    range_row: np.ndarray | None = None,
) -> np.ndarray:
    """Return the sum of the smooth terms of both predictors, shape (2, cases).

    `features` is (features, cases). Each case takes its `row` of `spline` (rows, 2, features,
    splines), and its `range_row`, which is by default the same, of `feature_range` (rows, features,
    2) and `term_range` (rows, 2, features, 2). A term never
    leaves the range that it took in training, which holds it in seasons that had no data.
    """
    total, range_row = np.empty((2, row.size)), row if range_row is None else range_row
    limits, ends = _Rows.of(feature_range, range_row), _Rows.of(term_range, range_row)
    _add_terms(features, cyclic, _Rows.of(spline, row), limits, ends, total)
    return total


class _Rows(NamedTuple):
    """A table with a row for each case, and room for the rows of a tile of cases."""

    flat: np.ndarray
    first: np.ndarray
    tile: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, row: np.ndarray) -> _Rows:
        size = table[0].size
        return cls(table.reshape(-1), row * size, aligned_zeros((size, LANES), table.dtype))


@fusing_kernel
def _add_terms(
    features: np.ndarray,
    cyclic: np.ndarray,
    spline: _Rows,
    limits: _Rows,
    ends: _Rows,
    total: np.ndarray,
) -> None:
    n_features, n_cases = features.shape
    n_splines = len(spline.tile) // (2 * n_features)
    for start in range(0, n_cases, LANES):
        _fetch(spline, start)
        _fetch(limits, start)
        _fetch(ends, start)
        location = log_variance = repeated(0.0, LANES)
        for f in range(n_features):
            x = load_within(features[f], start, LANES)
            low, high = load(limits.tile[2 * f], 0, LANES), load(limits.tile[2 * f + 1], 0, LANES)
            position = _position(
                x, converted(low, np.float64), converted(high, np.float64), n_splines, cyclic[f]
            )
            position = converted(position, spline.tile.dtype)
            at, other = f * n_splines * LANES, (n_features + f) * n_splines * LANES
            a = b = zeros(spline.tile, LANES)
            for k in range(n_splines):
                height = _height(position, k, n_splines, cyclic[f])
                a += height * load(spline.tile, at + k * LANES, LANES)
                b += height * load(spline.tile, other + k * LANES, LANES)
            unknown = x - x  # NaN for a feature that is not finite.
            location += _held(a, ends.tile, f) + unknown
            log_variance += _held(b, ends.tile, n_features + f) + unknown
        store_within(total[0], start, location)
        store_within(total[1], start, log_variance)


@routine
def _fetch(rows: _Rows, start: int) -> None:
    gather(rows.flat, rows.first, 1, start, rows.tile)
    # On a large grid, each case's row comes from memory.
    for case in range(start + LANES, min(start + 2 * LANES, rows.first.size)):
        for at in range(0, len(rows.tile), lanes_of(rows.flat, 1)):
            prefetch(rows.flat, rows.first[np.uintp(case)] + at)


@inner_kernel
def _held(term: Any, ends: np.ndarray, number: int) -> Any:
    at = 2 * number * LANES
    return min(max(term, load(ends, at, LANES)), load(ends, at + LANES, LANES))


@inner_kernel
def _position(x: Any, low: Any, high: Any, n_splines: int, cyclic: bool) -> Any:
    """Return how many intervals lie below `x`. Beyond the range, x is the nearer end."""
    share = where(high > low, (x - low) / (high - low), 0)
    return (n_splines if cyclic else n_splines - 3) * min(max(share, 0), 1)


@inner_kernel
def _height(position: Any, k: int, n_splines: int, cyclic: bool) -> Any:
    """Return cubic B-spline number `k` at a `position`."""
    away = abs(position - (k - 1))
    away = min(away, abs(n_splines - away)) if cyclic else away
    wide, narrow = max(2 - away, 0), max(1 - away, 0)
    return wide * wide * wide * (1 / 6) - narrow * narrow * narrow * (4 / 6)

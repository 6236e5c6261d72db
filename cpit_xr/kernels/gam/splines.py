"""Cubic B-splines on equally spaced knots, open or cyclic, and their difference penalty."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cpit_xr.kernels.compile import inner_kernel, routine
from cpit_xr.kernels.gam.designs import TILE, combine
from cpit_xr.kernels.simd.vectors import (
    converted,
    load,
    repeated,
    store,
    where,
)


@functools.cache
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
        along = position(load(x, t * TILE, TILE), low, high, n_splines, cyclic)
        along = converted(along, design.dtype)
        for k in range(n_splines):
            store(heights, k * TILE, height(along, k, n_splines, cyclic))
        for column in range(len(directions)):
            values = combine(heights, directions[column], 0, n_splines)
            store(design[t], (first + column) * TILE, values)


@inner_kernel
def position(x: Any, low: Any, high: Any, n_splines: int, cyclic: bool) -> Any:
    """Return how many intervals lie below `x`. Beyond the range, x is the nearer end."""
    share = where(high > low, (x - low) / (high - low), 0)
    return (n_splines if cyclic else n_splines - 3) * min(max(share, 0), 1)


@inner_kernel
def height(along: Any, k: int, n_splines: int, cyclic: bool) -> Any:
    """Return cubic B-spline number `k` at the `position` `along`."""
    away = abs(along - (k - 1))
    away = min(away, abs(n_splines - away)) if cyclic else away
    wide, narrow = max(2 - away, 0), max(1 - away, 0)
    return wide * wide * wide * (1 / 6) - narrow * narrow * narrow * (4 / 6)

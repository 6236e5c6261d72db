"""Evaluate the fitted GAM, equation 4 of the paper, for a tile of cases at a time.

Each case has a row in each of the model's tables. Turning sixteen rows into vectors costs more than
the arithmetic does, so the cases of the same cells come in turn, and rows that are there stay.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cpit_xr.kernels.compile import fusing_kernel, inner_kernel, routine
from cpit_xr.kernels.ensemble.members import LANES, gather
from cpit_xr.kernels.gam.splines import height, position
from cpit_xr.kernels.simd.elementary import exp, log
from cpit_xr.kernels.simd.vectors import (
    aligned_zeros,
    converted,
    everywhere,
    lanes_of,
    load,
    load_within,
    prefetch,
    store,
    store_within,
    where,
    zeros,
)

#: The arrays that are read. A GAM with no smooth terms lacks the last four.
TABLES = (
    "intercept", "slope", "log_variance", "mean_range", "spread_limit", "spread_floor",
    "widest_spread", "usual_mean", "feature_range", "term_range", "spline",
)  # fmt: skip
_INTERCEPT, _SLOPE, _LOG_VARIANCE, _MEANS, _LIMIT, _FLOOR, _WIDEST = range(7)
_USUAL, _FEATURES, _TERMS, _SPLINE = range(7, 11)
_TURNS = 16  # So many cases of a cell come in turn. More would leave the cache between two cells.
_TINY = np.finfo(float).tiny


class Feature(enum.IntEnum):
    """How a feature is made. The first three each take an input."""

    GIVEN, CYCLIC, TIMES_CENTRED_MEAN, MEAN, LOG_SPREAD = range(5)


class _Tables(NamedTuple):
    values: tuple[np.ndarray, ...]  # Each flat.
    rows: tuple[np.ndarray, ...]  # Each (cases,).
    top: np.ndarray  # (tables + 1,), where each starts in `tile`
    tile: np.ndarray  # (values of all the rows, LANES)
    first: np.ndarray  # (tables, LANES), where in `values` the rows in `tile` start


def locate(
    mean: np.ndarray,
    spread: np.ndarray,
    features: np.ndarray,
    inputs: np.ndarray,
    tables: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the centre and the stretch at the nearest case within training, and 1 if that differs.

    `features` holds the `Feature` of each term, and `inputs` (inputs, cases) what those take.
    `tables` has the values of each of the `TABLES`, and each case's row. A term never leaves the
    range that it took in training, which holds it in seasons that had no data.
    """
    dtype = np.result_type(np.float32, *(values.dtype for values, _ in tables.values()))
    nothing = np.empty((1, 0), dtype), tables["slope"][1]
    values, rows = zip(*(tables.get(name, nothing) for name in TABLES), strict=True)
    top = np.cumsum([0, *(math.prod(table.shape[1:]) for table in values)])
    flat = tuple(np.require(table, dtype, ["C", "W"]).reshape(-1) for table in values)
    room = _Tables(
        flat, rows, top, aligned_zeros((top[-1], LANES), dtype), np.full((len(flat), LANES), -1)
    )
    found = np.empty((3, mean.size))
    _locate(mean, spread, features, inputs, room, *_repeats(rows), found)
    return found[0], found[1], found[2]


def _repeats(rows: tuple[np.ndarray, ...]) -> tuple[int, np.ndarray]:
    """Return after how many cases the cells come again, and 1 where a case's rows then differ.

    If they never come again, any period will serve.
    """
    cell, changes = rows[_MEANS], np.zeros(rows[0].size, bool)
    period = LANES + int((cell[LANES:] == cell[0]).argmax()) if cell.size > LANES else LANES
    for row in {id(row): row for row in rows}.values():
        changes[period:] |= row[period:] != row[:-period]
    return period, changes.view(np.int8)


@fusing_kernel
def _locate(
    means: np.ndarray,
    spreads: np.ndarray,
    features: np.ndarray,
    inputs: np.ndarray,
    tables: _Tables,
    period: int,
    changes: np.ndarray,
    found: np.ndarray,
) -> None:
    n_cases, tile, top = means.size, tables.tile, tables.top
    for first in range(0, n_cases, _TURNS * period):
        for column in range(first, first + period, LANES):
            for start in range(column, min(first + _TURNS * period, n_cases), period):
                if start == column or not everywhere(load_within(changes, start, LANES) == 0):
                    _fetch(tables, start)
                _prefetch(means, start)
                _prefetch(spreads, start)
                for row in range(len(inputs)):
                    _prefetch(inputs, row * n_cases + start)
                for row in range(len(found)):
                    _prefetch(found, row * n_cases + start)
                own_mean, own_spread = (
                    load_within(means, start, LANES),
                    load_within(spreads, start, LANES),
                )
                mean = min(max(own_mean, _at(tile, top[_MEANS])), _at(tile, top[_MEANS] + 1))
                spread = min(own_spread, max(_at(tile, top[_LIMIT]), _at(tile, top[_FLOOR])))
                centre = _at(tile, top[_INTERCEPT]) + _at(tile, top[_SLOPE]) * mean
                log_variance, taken = _at(tile, top[_LOG_VARIANCE]), 0
                for f in range(features.size):
                    if features[f] == Feature.MEAN:
                        x = mean
                    elif features[f] == Feature.LOG_SPREAD:
                        x = log(max(spread, _TINY))
                    else:
                        x, taken = load_within(inputs[taken], start, LANES), taken + 1
                    if features[f] == Feature.TIMES_CENTRED_MEAN:
                        x *= mean - _at(tile, top[_USUAL])
                    terms = _terms(tile, top, x, f, features.size, features[f] == Feature.CYCLIC)
                    centre, log_variance = centre + terms[0], log_variance + terms[1]
                # Tame terms can still add up to more doubt than the whole record shows.
                most = _at(tile, top[_WIDEST]) / spread
                store_within(found[0], start, centre)
                store_within(
                    found[1], start, min(exp(0.5 * log_variance), where(most > 1, most, 1))
                )
                store_within(found[2], start, (abs(own_mean - mean) > 0) | (own_spread > spread))


@routine
def _fetch(tables: _Tables, start: int) -> None:
    """Bring the rows of the cases from `start` on into the tile, unless they are there."""
    values, rows, top, tile, first = tables
    for t in range(len(first)):
        size = top[t + 1] - top[t]
        wanted = load_within(rows[t], start, LANES) * size
        if not everywhere(wanted == load(first, t * LANES, LANES)):
            store(first, t * LANES, wanted)
            gather(values[t], first[t], 1, 0, tile[top[t] : top[t + 1]])
            # On a large grid, the rows of the next cells come from memory.
            for case in range(start + LANES, min(start + 2 * LANES, rows[t].size) * (size > 2)):
                for at in range(0, size, lanes_of(tile, 1)):
                    prefetch(values[t], rows[t][case] * size + at)


@inner_kernel
def _prefetch(array: np.ndarray, start: int) -> None:
    """Ask for the tile beside this one, since the processor cannot foresee the order."""
    prefetch(array, start + LANES)
    prefetch(array, start + LANES + LANES // 2)


@inner_kernel
def _terms(
    tile: np.ndarray, top: np.ndarray, x: Any, f: int, n_features: int, cyclic: bool
) -> tuple[Any, Any]:
    """Return the terms of feature number `f` in both predictors, or NaN where it is not finite."""
    n_splines, ends = (top[_SPLINE + 1] - top[_SPLINE]) // (2 * n_features), top[_FEATURES] + 2 * f
    along = converted(
        position(x, _at(tile, ends), _at(tile, ends + 1), n_splines, cyclic), tile.dtype
    )
    at, apart = (top[_SPLINE] + f * n_splines) * LANES, n_features * n_splines * LANES
    a = b = zeros(tile, LANES)
    for k in range(n_splines):
        spline = height(along, k, n_splines, cyclic)
        a += spline * load(tile, at + k * LANES, LANES)
        b += spline * load(tile, at + apart + k * LANES, LANES)
    ends, unknown = top[_TERMS] + 2 * f, x - x
    return _held(a, tile, ends) + unknown, _held(b, tile, ends + 2 * n_features) + unknown


@inner_kernel
def _held(term: Any, tile: np.ndarray, ends: int) -> Any:
    return min(max(term, load(tile, ends * LANES, LANES)), load(tile, (ends + 1) * LANES, LANES))


@inner_kernel
def _at(tile: np.ndarray, row: int) -> Any:
    return converted(load(tile, row * LANES, LANES), np.float64)

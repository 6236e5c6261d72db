"""Turn a cell's cases into what the solver works on: rows of values, and a design matrix."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cpit_xr.kernels.compile import routine
from cpit_xr.kernels.gam.assessing import (
    INVERSE_SD,
    INVERSE_SPREAD,
    LOG_VARIANCE,
    OBSERVED,
    SIDE,
    WEIGHT,
)
from cpit_xr.kernels.gam.designs import TILE, centre_columns
from cpit_xr.kernels.gam.penalised import LANES
from cpit_xr.kernels.gam.splines import fill_term
from cpit_xr.kernels.simd.vectors import (
    aligned_zeros,
    folded,
    largest,
    load,
    repeated,
    store,
    where,
    zeros,
)

FIRST_TERM_COLUMN = 2  # A design holds ones, the standardised ensemble mean, then the terms.


class Sample(NamedTuple):
    """The bias cases of some cells, each array (cells, cases). Weight zero leaves a case out."""

    observed: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    weight: np.ndarray
    features: np.ndarray  # (cells, features, cases)
    chosen: np.ndarray  # (fits, cases): fit 0 has all cases, and fit k all but those of fold k


class Layout(NamedTuple):
    """How a cell's cases become a design, and room for the work."""

    order: np.ndarray  # The case in each lane of the tiles, or -1.
    directions: np.ndarray  # (features, splines - 1, splines)
    cyclic: np.ndarray
    case: np.ndarray  # `order`, with a used case in place of each other.
    values: np.ndarray  # (4, cases): mean, observation, spread and weight, in that order of cases
    share: np.ndarray  # Of each case in a mean over the used ones.
    heights: np.ndarray  # For `fill_term`.

    @classmethod
    def of(
        cls, order: np.ndarray, directions: np.ndarray, cyclic: np.ndarray, dtype: DTypeLike
    ) -> Layout:
        """Take `directions` as (features, splines, splines - 1), for a design of type `dtype`."""
        return cls(
            order,
            directions.swapaxes(1, 2).astype(dtype, order="C"),
            cyclic,
            order.astype(np.uintp),
            aligned_zeros((4, order.size)),
            aligned_zeros(order.shape, dtype),
            aligned_zeros((directions.shape[1], TILE), dtype),
        )


@routine
def lay_out(
    sample: Sample,
    cell: int,
    bounds: tuple[float, float],
    start: np.ndarray,
    layout: Layout,
    by_case: np.ndarray,
) -> float:
    """Put a cell's cases in order, as what the `start` leaves of them, in a unit that is returned.

    So kelvins and pascals lose no digits in float32.
    """
    order, case, values, n = layout.order, layout.case, layout.values, layout.order.size
    weight, first, count = sample.weight[cell], 0, 0
    while first + 1 < n and not (order[first] >= 0 and weight[order[first]] > 0):
        first += 1
    for i in range(n):
        used = order[i] >= 0 and weight[np.uintp(order[i])] > 0
        # A case that is left out repeats the first, so that it is finite and within all ranges.
        case[i] = own = np.uintp(order[i] if used else order[first])
        values[0, i], values[1, i] = sample.mean[cell, own], sample.observed[cell, own]
        values[2, i], values[3, i] = sample.spread[cell, own], weight[own] * used
        count += used
    spread = values[2, 0]
    unit = spread * math.exp(start[1] / 2)
    for at in range(0, n, LANES):
        observed, weights = load(values, n + at, LANES), load(values, 3 * n + at, LANES)
        error = observed - (start[0] + start[2] * load(values, at, LANES))
        inverse = spread / load(values, 2 * n + at, LANES)
        store(by_case, OBSERVED * n + at, error * (1 / unit))
        store(by_case, SIDE * n + at, where(observed > bounds[0], 0, -1) + (observed >= bounds[1]))
        store(by_case, WEIGHT * n + at, weights)
        store(by_case, INVERSE_SPREAD * n + at, inverse)
        store(by_case, INVERSE_SD * n + at, inverse)
        store(by_case, LOG_VARIANCE * n + at, zeros(by_case, LANES))
        store(layout.share, at, where(weights > 0, 1 / count, 0))
    return unit


@routine
def fill_design(
    features: np.ndarray,
    layout: Layout,
    design: np.ndarray,
    limits: np.ndarray,
    centre: np.ndarray,
) -> None:
    """Fill in the columns of the cell that was laid out last, all but the ones centred.

    `limits` gets the span of each feature's knots, and `centre` what was taken off each column. In
    the place of the ones, it gets the standard deviation by which the ensemble mean was divided.
    """
    _, directions, cyclic, case, values, share, heights = layout
    x, total, squares = values[0], repeated(0.0, LANES), repeated(0.0, LANES)
    for at in range(0, x.size, LANES):
        away = load(x, at, LANES) - x[0]
        total += away * load(share, at, LANES)
        squares += away * away * load(share, at, LANES)
    shift = folded(total, 1)
    centre[0], centre[1] = math.sqrt(max(folded(squares, 1) - shift * shift, 0.0)), x[0] + shift
    factor = 1 / centre[0] if centre[0] > 0 else 0.0
    for t in range(len(design)):
        store(design[t], 0, repeated(1.0, TILE))
        store(design[t], TILE, (load(x, t * TILE, TILE) - centre[1]) * factor)

    for f in range(cyclic.size):
        for i in range(x.size):
            x[i] = features[f, case[i]]
        down = up = repeated(-np.inf, TILE)
        for at in range(0, x.size, TILE):
            down, up = max(down, -load(x, at, TILE)), max(up, load(x, at, TILE))
        low, high = (0.0, 1.0) if cyclic[f] else (-largest(down, 1), largest(up, 1))
        # What varies by rounding alone is constant.
        high = high if high - low > 1e-9 * max(abs(low), abs(high)) else low
        limits[f, 0], limits[f, 1] = low, high
        column = FIRST_TERM_COLUMN + f * directions.shape[1]
        fill_term(x, (low, high), cyclic[f], directions[f], column, design, heights)
    centre_columns(design, share, FIRST_TERM_COLUMN, centre)

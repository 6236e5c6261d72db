"""Fit the GAM for many cells: build its design matrices, and return B-spline coefficients."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cpit_xr.kernels.compile import fusing_kernel, routine
from cpit_xr.kernels.gam.assessing import (
    INVERSE_SD,
    INVERSE_SPREAD,
    LOG_VARIANCE,
    OBSERVED,
    SIDE,
    WEIGHT,
    Training,
)
from cpit_xr.kernels.gam.designs import TILE, centre_columns, term_range, tiled
from cpit_xr.kernels.gam.penalised import LANES
from cpit_xr.kernels.gam.solver import fit_cell
from cpit_xr.kernels.gam.splines import fill_term
from cpit_xr.kernels.gam.steps import Problem, Room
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


class Fit(NamedTuple):
    """Parameters, each (cells, fits, ...). A leading 2 is location, then log variance."""

    constant: np.ndarray  # (2, groups)
    slope: np.ndarray  # On the ensemble mean.
    spline: np.ndarray  # (2, features, splines)
    feature_range: np.ndarray  # (features, 2)
    term_range: np.ndarray  # (2, features, 2)
    converged: np.ndarray


class _Layout(NamedTuple):
    """How a cell's cases become a design, and room for the work."""

    order: np.ndarray  # The case in each lane of the tiles, or -1.
    directions: np.ndarray  # (features, splines - 1, splines)
    cyclic: np.ndarray
    case: np.ndarray  # `order`, with a used case in place of each other.
    values: np.ndarray  # (4, cases)
    share: np.ndarray
    heights: np.ndarray


class _Found(NamedTuple):
    """The solutions, and how the columns were made. Each array has the listed cells first."""

    start: np.ndarray  # (3,): intercept, log variance and slope
    fits: np.ndarray  # (fits, 2, parameters), the changes from that start
    limits: np.ndarray  # (features, 2), the span of each feature's knots
    centre: np.ndarray  # (columns,), what was taken off; first what then divided the ensemble mean
    term_range: np.ndarray
    unit: np.ndarray  # Of the location in `fits` and `term_range`.
    converged: np.ndarray


def fit_cells(
    problem: Problem,
    directions: np.ndarray,
    cyclic: np.ndarray,
    sample: Sample,
    cells: np.ndarray,
    fit: Fit,
    dtype: DTypeLike = np.float64,
) -> None:
    """Fit the listed cells, starting from the constants and slope that `fit` holds.

    `directions` is (features, splines, splines - 1): the columns of each term, from
    `penalty_basis`. With no features this is the linear correction. Fits after the first keep its
    knots, penalties and ranges. With a `dtype` of float32, the cells that can bear it take half the
    time. A pool cannot, since its offsets cancel most of its Gram matrix.
    """
    # Each other flag would be one more kernel to compile.
    sample = Sample(*(np.require(array, requirements=["C", "W"]) for array in sample))
    with np.errstate(all="ignore"):  # A cell that overflows ends up not converged.
        if dtype == np.float32 and fit.constant.shape[-1] == 1:
            found = _solved(problem, directions, cyclic, sample, cells, fit, dtype)
            done = found.converged & np.isfinite(found.fits).all(axis=(1, 2, 3))
            _as_splines(_Found(*(array[done] for array in found)), directions, cells[done], fit)
            cells = cells[~done]
        if cells.size:
            found = _solved(problem, directions, cyclic, sample, cells, fit, np.float64)
            _as_splines(found, directions, cells, fit)


def _solved(
    problem: Problem,
    directions: np.ndarray,
    cyclic: np.ndarray,
    sample: Sample,
    cells: np.ndarray,
    fit: Fit,
    dtype: DTypeLike,
) -> _Found:
    order, fold = tiled(sample.chosen.argmin(axis=0))  # The fit that leaves a case out, or 0.
    (n_terms, n_splines, _), size = directions.shape, int(problem.edges[-1])
    n, (_, n_fits, _, groups) = cells.size, fit.constant.shape
    cases = Training.empty(fold, n_fits, size, dtype)
    layout = _Layout(
        order,
        directions.swapaxes(1, 2).astype(dtype, order="C"),
        cyclic,
        order.astype(np.uintp),
        aligned_zeros((4, order.size)),
        aligned_zeros(order.shape, dtype),
        aligned_zeros((n_splines, TILE), dtype),
    )
    fits, ranges = (n_fits, 2, cases.coefficient.size + groups), (2, n_terms, 2)
    shapes = (3,), fits, (n_terms, 2), (size,), ranges, ()
    found = _Found._make([*(np.zeros((n, *shape)) for shape in shapes), np.zeros(n, bool)])
    found.start[:, :2], found.start[:, 2] = fit.constant[cells, 0, :, 0], fit.slope[cells, 0]
    room, group = Room.of(problem, cases, groups), order % groups if groups > 1 else None
    _fit_each(problem, group, sample, cells, layout, cases, room, found)
    return found


@fusing_kernel
def _fit_each(
    problem: Problem,
    group: np.ndarray | None,
    sample: Sample,
    cells: np.ndarray,
    layout: _Layout,
    cases: Training,
    room: Room,
    found: _Found,
) -> None:
    for i in range(cells.size):
        fits, edges = found.fits[i], problem.edges
        unit = _lay_out(sample, cells[i], problem.bounds, found.start[i], layout, cases.by_case)
        _fill_design(
            sample.features[cells[i]], layout, cases.design, found.limits[i], found.centre[i]
        )
        found.converged[i] = fit_cell(problem, group, cases, room, fits)
        for p in range(2):
            for t in range(edges.size - 1):
                least, most = term_range(cases.design, fits[0, p], edges[t], edges[t + 1])
                found.term_range[i, p, t, 0], found.term_range[i, p, t, 1] = least, most
        found.unit[i] = unit


@routine
def _lay_out(
    sample: Sample,
    cell: int,
    bounds: tuple[float, float],
    start: np.ndarray,
    layout: _Layout,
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
def _fill_design(
    features: np.ndarray,
    layout: _Layout,
    design: np.ndarray,
    limits: np.ndarray,
    centre: np.ndarray,
) -> None:
    """Fill in the columns, all but the ones centred over the used cases."""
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


def _as_splines(found: _Found, directions: np.ndarray, cells: np.ndarray, fit: Fit) -> None:
    """Put the solutions into `fit`, as lines on the ensemble mean and B-spline coefficients."""
    start, fits, limits, centre, ranges, unit, converged = found
    (n_terms, _, width), groups = directions.shape, fit.constant.shape[-1]
    fits[:, :, 0] *= unit[:, None, None]
    ranges[:, 0] *= unit[:, None, None]
    steeper = np.where(centre[:, :1] > 0, fits[:, :, 0, 1] / centre[:, :1], 0)
    fits[:, :, 0, 0] -= steeper * centre[:, 1:2]
    fit.constant[cells] = start[:, None, :2, None] + fits[..., :1] + fits[..., -groups:]
    fit.slope[cells], fit.converged[cells] = start[:, 2:] + steeper, converged[:, None]
    if n_terms:
        # B-splines sum to one, so a term is centred by shifting all of its coefficients.
        shifted = directions - centre[:, FIRST_TERM_COLUMN:].reshape(-1, n_terms, 1, width)
        by_term = fits[..., FIRST_TERM_COLUMN : centre.shape[1]]
        by_term = by_term.reshape(*fits.shape[:3], n_terms, width)
        fit.spline[cells] = np.einsum("ctsw,ckptw->ckpts", shifted, by_term)
        fit.feature_range[cells], fit.term_range[cells] = limits[:, None], ranges[:, None]

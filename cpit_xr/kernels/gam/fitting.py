"""Fit the GAM in one cell after another, and return B-spline coefficients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cpit_xr.kernels.compile import fusing_kernel
from cpit_xr.kernels.gam.assessing import Training
from cpit_xr.kernels.gam.designs import term_range, tiled
from cpit_xr.kernels.gam.layout import FIRST_TERM_COLUMN, Layout, Sample, fill_design, lay_out
from cpit_xr.kernels.gam.solver import fit_cell
from cpit_xr.kernels.gam.steps import Problem, Room


class Fit(NamedTuple):
    """Parameters, each (cells, fits, ...). A leading 2 is location, then log variance."""

    constant: np.ndarray  # (2, groups)
    slope: np.ndarray  # On the ensemble mean.
    spline: np.ndarray  # (2, features, splines)
    feature_range: np.ndarray  # (features, 2)
    term_range: np.ndarray  # (2, features, 2)
    converged: np.ndarray


class _Found(NamedTuple):
    """The solutions, and how the columns were made. Each array has the listed cells first."""

    start: np.ndarray  # (3,): intercept, log variance and slope, which are taken out of the cases
    line: np.ndarray  # (2,): the rest of the first intercept and slope
    fits: np.ndarray  # (fits, 2, parameters), the changes from `start`
    limits: np.ndarray  # (features, 2), the span of each feature's knots
    centre: np.ndarray  # (columns,), from `fill_design`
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
    n_terms, size = len(directions), int(problem.edges[-1])
    n, (_, n_fits, _, groups) = cells.size, fit.constant.shape
    cases = Training.empty(fold, n_fits, size, dtype)
    layout = Layout.of(order, directions, cyclic, dtype)
    fits, ranges = (n_fits, 2, cases.coefficient.size + groups), (2, n_terms, 2)
    shapes = (3,), (2,), fits, (n_terms, 2), (size,), ranges, ()
    found = _Found._make([*(np.zeros((n, *shape)) for shape in shapes), np.zeros(n, bool)])
    (intercept, found.start[:, 1]), slope = fit.constant[cells, 0, :, 0].T, fit.slope[cells, 0]
    # The ridge draws towards the start. That can show where the variance collapses, so the line is
    # taken out only where float32 needs it.
    line = found.start[:, ::2] if dtype == np.float32 else found.line
    line[:, 0], line[:, 1] = intercept, slope
    room, group = Room.of(problem, cases, groups), order % groups if groups > 1 else None
    _fit_each(problem, group, sample, cells, layout, cases, room, found)
    return found


@fusing_kernel
def _fit_each(
    problem: Problem,
    group: np.ndarray | None,
    sample: Sample,
    cells: np.ndarray,
    layout: Layout,
    cases: Training,
    room: Room,
    found: _Found,
) -> None:
    for i in range(cells.size):
        fits, line, centre, edges = found.fits[i], found.line[i], found.centre[i], problem.edges
        unit = lay_out(sample, cells[i], problem.bounds, found.start[i], layout, cases.by_case)
        fill_design(sample.features[cells[i]], layout, cases.design, found.limits[i], centre)
        fits[0, 0, 0] = (line[0] + line[1] * centre[1]) / unit
        fits[0, 0, 1] = line[1] * centre[0] / unit
        found.converged[i] = fit_cell(problem, group, cases, room, fits)
        for p in range(2):
            for t in range(edges.size - 1):
                least, most = term_range(cases.design, fits[0, p], edges[t], edges[t + 1])
                found.term_range[i, p, t, 0], found.term_range[i, p, t, 1] = least, most
        found.unit[i] = unit


def _as_splines(found: _Found, directions: np.ndarray, cells: np.ndarray, fit: Fit) -> None:
    """Put the solutions into `fit`, as lines on the ensemble mean and B-spline coefficients."""
    start, line, fits, limits, centre, ranges, unit, converged = found
    (n_terms, _, width), groups = directions.shape, fit.constant.shape[-1]
    fits[:, :, 0] *= unit[:, None, None]
    ranges[:, 0] *= unit[:, None, None]
    steeper = np.where(centre[:, :1] > 0, fits[:, :, 0, 1] / centre[:, :1], line[:, 1:])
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

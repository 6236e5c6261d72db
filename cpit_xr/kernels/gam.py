"""The covariate-dependent correction for a block of cells: designs in, B-spline coefficients out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpit_xr.kernels.compile import kernel, summing_kernel
from cpit_xr.kernels.scoring import Problem, alternate
from cpit_xr.kernels.splines import heights, locate, wrap

FIRST_TERM_COLUMN = 2  # A design holds ones, the standardised ensemble mean, then the terms.


class Sample(NamedTuple):
    """The bias cases of some cells, each array (cells, cases). Weight zero leaves a case out."""

    observed: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    weight: np.ndarray
    features: np.ndarray  # (cells, features, cases)
    group: np.ndarray  # (cases,), the place within a pool that each case comes from


class Fit(NamedTuple):
    """The parameters of each cell. Along axes of length two, location precedes log variance."""

    constant: np.ndarray  # (cells, 2, groups)
    slope: np.ndarray  # (cells,), on the ensemble mean
    spline: np.ndarray  # (cells, 2, features, splines)
    feature_range: np.ndarray  # (cells, features, 2)
    term_range: np.ndarray  # (cells, 2, features, 2)
    converged: np.ndarray  # (cells,)


@kernel
def fit_cells(
    problem: Problem,
    directions: np.ndarray,
    cyclic: np.ndarray,
    sample: Sample,
    cells: np.ndarray,
    fit: Fit,
) -> None:
    """Fit the listed cells, starting from the constants and slope that `fit` holds.

    `directions` is (features, splines, splines - 1): the columns of each term, from
    `penalty_basis`. With no features this is the linear correction.
    """
    n_features, width = len(directions), directions.shape[2]
    for cell in cells:
        used = np.flatnonzero(sample.weight[cell])
        design = np.empty((FIRST_TERM_COLUMN + n_features * width, used.size))
        y, spread, weight = np.empty(used.size), np.empty(used.size), np.empty(used.size)
        group = np.empty(used.size, np.intp)
        for at, case in enumerate(used):
            y[at], spread[at] = sample.observed[cell, case], sample.spread[cell, case]
            weight[at], group[at] = sample.weight[cell, case], sample.group[case]
            design[0, at], design[1, at] = 1.0, sample.mean[cell, case]
        _normalise(weight)
        for f in range(n_features):
            columns = design[FIRST_TERM_COLUMN + f * width :][:width]
            x, limits = sample.features[cell, f], fit.feature_range[cell, f]
            _fill_term(columns, x, used, directions[f], cyclic[f], limits)
        centre = _centre(design)
        scale = _standardise(design[1])

        coefficient, offset = np.zeros((2, len(design))), np.zeros(fit.constant.shape[1:])
        coefficient[0, 0] = fit.constant[cell, 0, 0] + fit.slope[cell] * centre[1]
        coefficient[0, 1] = fit.slope[cell] * scale
        coefficient[1, 0] = fit.constant[cell, 1, 0]
        fit.converged[cell] = alternate(
            problem, design, y, spread, weight, group, coefficient, offset
        )

        if scale > 0:
            fit.slope[cell] = coefficient[0, 1] / scale
        coefficient[0, 0] -= fit.slope[cell] * centre[1]
        for p in range(2):
            for g in range(offset.shape[1]):
                fit.constant[cell, p, g] = coefficient[p, 0] + offset[p, g]
            for f in range(n_features):
                first = FIRST_TERM_COLUMN + f * width
                own = coefficient[p, first : first + width]
                _to_splines(own, directions[f], centre[first:], fit.spline[cell, p, f])
                _find_range(own, design[first:], fit.term_range[cell, p, f])


@kernel
def _fill_term(
    columns: np.ndarray,
    x: np.ndarray,
    used: np.ndarray,
    directions: np.ndarray,
    cyclic: bool,
    limits: np.ndarray,
) -> None:
    """Lay knots over the range of `x`, or over 0 to 1 for a cycle, and evaluate the columns."""
    low, high = np.inf, -np.inf
    for case in used:
        low, high = min(low, x[case]), max(high, x[case])
    if cyclic:
        low, high = 0.0, 1.0
    elif high - low <= 1e-9 * max(abs(low), abs(high)):
        high = low  # What varies by rounding alone is constant.
    limits[0], limits[1] = low, high
    n_splines = len(directions)
    for at, case in enumerate(used):
        i, t = locate(x[case], low, high, n_splines, cyclic)
        a, b, c, d = heights(t)
        j, k, m = wrap(i + 1, n_splines), wrap(i + 2, n_splines), wrap(i + 3, n_splines)
        for column in range(len(columns)):
            columns[column, at] = (
                a * directions[i, column]
                + b * directions[j, column]
                + c * directions[k, column]
                + d * directions[m, column]
            )


@summing_kernel
def _normalise(weight: np.ndarray) -> None:
    total = 0.0
    for case in range(weight.size):
        total += weight[case]
    for case in range(weight.size):
        weight[case] *= weight.size / total


@summing_kernel
def _centre(design: np.ndarray) -> np.ndarray:
    """Centre every column but the ones, and return what was taken off."""
    centre = np.zeros(len(design))
    for column in range(1, len(design)):
        origin, total = design[column, 0], 0.0
        for case in range(design.shape[1]):
            total += design[column, case] - origin
        mean = centre[column] = origin + total / design.shape[1]
        for case in range(design.shape[1]):
            design[column, case] -= mean
    return centre


@summing_kernel
def _standardise(column: np.ndarray) -> float:
    squares = 0.0
    for case in range(column.size):
        squares += column[case] ** 2
    scale = np.sqrt(squares / column.size)
    for case in range(column.size):
        column[case] = column[case] / scale if scale > 0 else 0.0
    return scale


@kernel
def _to_splines(
    own: np.ndarray, directions: np.ndarray, centre: np.ndarray, spline: np.ndarray
) -> None:
    """B-splines sum to one, so a term is centred by shifting all of its coefficients."""
    for k in range(spline.size):
        spline[k] = 0.0
        for column in range(own.size):
            spline[k] += own[column] * (directions[k, column] - centre[column])


@summing_kernel
def _find_range(own: np.ndarray, columns: np.ndarray, limits: np.ndarray) -> None:
    values = np.zeros(columns.shape[1])
    for column in range(own.size):
        for case in range(values.size):
            values[case] += own[column] * columns[column, case]
    low, high = 0.0, 0.0
    for value in values:
        low, high = min(low, value), max(high, value)
    limits[0], limits[1] = low, high

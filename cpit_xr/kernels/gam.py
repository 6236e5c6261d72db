"""The covariate-dependent correction for a block of cells: cases in, B-spline coefficients out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpit_xr.kernels.penalised import accumulate, project
from cpit_xr.kernels.scoring import Problem, Scoring
from cpit_xr.kernels.splines import fill_terms

FIRST_TERM_COLUMN = 2  # A design holds ones, the standardised ensemble mean, then the terms.
_VALUES_A_BATCH = 1_000_000


class Sample(NamedTuple):
    """The bias cases of some cells, each array (cells, cases). Weight zero leaves a case out."""

    observed: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    weight: np.ndarray
    features: np.ndarray  # (cells, features, cases)
    chosen: np.ndarray  # (fits, cases): all cases for fit 0, and some of them for the others


class Fit(NamedTuple):
    """Parameters, each (cells, fits, ...). A leading 2 is location, then log variance."""

    constant: np.ndarray  # (2, groups)
    slope: np.ndarray  # On the ensemble mean.
    spline: np.ndarray  # (2, features, splines)
    feature_range: np.ndarray  # (features, 2)
    term_range: np.ndarray  # (2, features, 2)
    converged: np.ndarray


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
    `penalty_basis`. With no features this is the linear correction. Fits after the first keep its
    knots and penalties.
    """
    length = max(_VALUES_A_BATCH // ((problem.term.size + 10) * sample.mean.shape[1]), 1)
    for first in range(0, cells.size, length):
        with np.errstate(all="ignore"):  # A cell that overflows ends up not converged.
            _fit_batch(problem, directions, cyclic, sample, cells[first : first + length], fit)


def _fit_batch(
    problem: Problem,
    directions: np.ndarray,
    cyclic: np.ndarray,
    sample: Sample,
    cells: np.ndarray,
    fit: Fit,
) -> None:
    weight, terms = sample.weight[cells], slice(len(directions))
    used = weight > 0
    # A case that is left out repeats the cell's first, so that it is finite and within all ranges.
    first = used.argmax(axis=1)[:, None]
    observed, mean, spread, *features = (
        np.where(used, values, np.take_along_axis(values, first, axis=1))
        for values in (
            *(column[cells] for column in sample[:3]),
            *sample.features[cells, terms].swapaxes(0, 1),
        )
    )
    design, limits = _design(mean, features, directions, cyclic)
    centre = _centre(design, used)
    scale = np.sqrt((design[:, 1] ** 2 * used).sum(axis=1) / used.sum(axis=1))
    design[:, 1] /= np.where(scale > 0, scale, 1)[:, None]

    start, slope = np.zeros((2, *design.shape[:2])), fit.slope[cells, 0]
    start[:, :, 0] = fit.constant[cells, 0, :, 0].T
    start[0, :, 0], start[0, :, 1] = start[0, :, 0] + slope * centre[:, 1], slope * scale
    scoring = Scoring(problem, design, observed, spread, start)
    converged = scoring.fit(weight)
    whole = scoring.coefficient, scoring.offset
    for k, chosen in enumerate(sample.chosen):
        if k > 0:
            converged = scoring.refit(weight * chosen, *whole)
        coefficient, own = scoring.coefficient.swapaxes(0, 1), (cells, k)
        fit.converged[own] = converged
        fit.slope[own] = np.where(scale > 0, coefficient[:, 0, 1] / scale, slope)
        constant = coefficient[:, :, :1] + scoring.offset.swapaxes(0, 1)
        constant[:, 0] -= (fit.slope[own] * centre[:, 1])[:, None]
        fit.constant[own] = constant
        fit.feature_range[cells, k, terms] = limits
        for f, p in np.ndindex(len(directions), 2):
            columns = problem.term == f
            # B-splines sum to one, so a term is centred by shifting all of its coefficients.
            shifted = directions[f] - centre[:, None, columns]
            fit.spline[cells, k, p, f] = (shifted * coefficient[:, None, p, columns]).sum(axis=2)
            values = np.zeros(mean.shape)
            accumulate(design, scoring.coefficient[p] * columns, np.arange(cells.size), values)
            fit.term_range[cells, k, p, f] = np.stack(
                [values.min(axis=1), values.max(axis=1)], axis=1
            )


def _design(
    mean: np.ndarray, features: list[np.ndarray], directions: np.ndarray, cyclic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the designs (cells, columns, cases), and the span of each feature's knots."""
    width = directions.shape[2]
    design = np.empty((len(mean), FIRST_TERM_COLUMN + len(features) * width, mean.shape[1]))
    design[:, 0], design[:, 1] = 1, mean
    limits = np.empty((len(mean), len(features), 2))
    for f, x in enumerate(features):
        low, high = (
            (np.zeros(len(x)), np.ones(len(x))) if cyclic[f] else (x.min(axis=1), x.max(axis=1))
        )
        # What varies by rounding alone is constant.
        high = np.where(high - low > 1e-9 * np.maximum(abs(low), abs(high)), high, low)
        limits[:, f, 0], limits[:, f, 1] = low, high
        fill_terms(
            x, low, high, bool(cyclic[f]), directions[f], FIRST_TERM_COLUMN + f * width, design
        )
    return design, limits


def _centre(design: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Centre every column but the ones over the used cases, and return what was taken off."""
    # From the first case, so that a constant column comes out as exactly zero.
    origin, centre = design[:, :, 0].copy(), np.empty(design.shape[:2])
    origin[:, 0] = 0
    design -= origin[..., None]
    project(design, used / used.sum(axis=1, keepdims=True), np.arange(len(design)), centre)
    centre[:, 0] = 0
    design -= centre[..., None]
    return origin + centre

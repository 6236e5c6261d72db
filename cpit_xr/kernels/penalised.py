"""Penalised least-squares steps for a batch of cells, with smoothing chosen by GCV.

Arrays have the cells first, and only those listed in `cells` are touched. The penalty is diagonal.
A system has a dozen or so unknowns, where plain loops beat calls to LAPACK.
"""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import summing_kernel

_COST_OF_FREEDOM = 1.4  # Plain GCV is prone to overfit; this is the usual remedy, and pyGAM's.
_TIE = 1e-5  # Of two candidates whose GCV is this close, the smoother wins.
_RIDGE = 1e-9  # Lets features be collinear.


@summing_kernel
def fill_gram(design: np.ndarray, weight: np.ndarray, cells: np.ndarray, gram: np.ndarray) -> None:
    """Fill the lower triangle of X W X', for designs X of shape (columns, cases)."""
    last = design.shape[1] - 1
    for cell in cells:
        # Two rows by two at a time, which halves the loads.
        for i in range(0, last + 1, 2):
            for j in range(0, i + 1, 2):
                k, m = i + (i < last), j + (j < last)
                ij, im, kj, km = 0.0, 0.0, 0.0, 0.0
                for case in range(design.shape[2]):
                    a, b = (
                        design[cell, i, case] * weight[cell, case],
                        design[cell, k, case] * weight[cell, case],
                    )
                    ij += a * design[cell, j, case]
                    im += a * design[cell, m, case]
                    kj += b * design[cell, j, case]
                    km += b * design[cell, m, case]
                gram[cell, i, j], gram[cell, i, m], gram[cell, k, j], gram[cell, k, m] = (
                    ij,
                    im,
                    kj,
                    km,
                )


@summing_kernel
def project(design: np.ndarray, score: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (cells, columns) with X score."""
    for cell in cells:
        for column in range(design.shape[1]):
            total = 0.0
            for case in range(design.shape[2]):
                total += design[cell, column, case] * score[cell, case]
            out[cell, column] = total


@summing_kernel
def accumulate(
    design: np.ndarray, coefficient: np.ndarray, cells: np.ndarray, out: np.ndarray
) -> None:
    """Add X' coefficient to `out` (cells, cases)."""
    for cell in cells:
        for column in range(design.shape[1]):
            factor = coefficient[cell, column]
            for case in range(design.shape[2] if factor != 0 else 0):
                out[cell, case] += factor * design[cell, column, case]


@summing_kernel
def solve(
    gram: np.ndarray,
    gradient: np.ndarray,
    now: np.ndarray,
    penalty: np.ndarray,
    cells: np.ndarray,
    step: np.ndarray,
    fit: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill `step` with the move from the coefficients `now` to the penalised optimum.

    `fit` (cells, 2) gets the fall in the residual sum of squares, and the degrees of freedom.
    `work` is scratch space of shape (2, columns, columns).
    """
    size = gradient.shape[1]
    for cell in cells:
        # work[0] is the Cholesky factor, its diagonal inverted; work[1] is the factor's inverse.
        for i in range(size):
            for j in range(i + 1):
                total = gram[cell, i, j] + (penalty[cell, i] if i == j else 0.0)
                for k in range(j):
                    total -= work[0, i, k] * work[0, j, k]
                work[0, i, j] = 1 / np.sqrt(total) if i == j else total * work[0, j, j]
            for j in range(size):
                work[1, i, j] = work[0, i, i] if i == j else 0.0
            for k in range(i):
                factor = work[0, i, k] * work[0, i, i]
                for j in range(k + 1):
                    work[1, i, j] -= factor * work[1, k, j]
            step[cell, i] = 0.0
        fall, freedom = 0.0, size + 0.0
        for i in range(size):
            along = 0.0
            for j in range(i + 1):
                along += work[1, i, j] * (gradient[cell, j] - penalty[cell, j] * now[cell, j])
                freedom -= penalty[cell, j] * work[1, i, j] * work[1, i, j]
            for j in range(i + 1):
                step[cell, j] += work[1, i, j] * along
        for i in range(size):
            # At the optimum, gram @ step is gradient - penalty * (now + step).
            pull = penalty[cell, i] * (now[cell, i] + step[cell, i])
            fall += step[cell, i] * (gradient[cell, i] + pull)
        fit[cell, 0], fit[cell, 1] = fall, freedom


def penalty_of(
    smoothing: np.ndarray, roughness: np.ndarray, term: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Return each column's penalty. Columns of no term, marked -1, have a fixed one."""
    padded = np.concatenate([smoothing, np.ones((len(smoothing), 1))], axis=1)
    return unit[:, None] * (padded.take(term, axis=1) * roughness + _RIDGE)


def choose_smoothing(
    gram: np.ndarray,
    gradient: np.ndarray,
    now: np.ndarray,
    residual: np.ndarray,
    count: np.ndarray,
    unit: np.ndarray,
    roughness: np.ndarray,
    term: np.ndarray,
    grid: np.ndarray,
    smoothing: np.ndarray,
) -> np.ndarray:
    """Return `smoothing` (cells, terms) with each term in turn at its best value by GCV.

    The whole of the descending `grid` is tried, because GCV has local minima where terms can stand
    in for one another.
    """
    n_cells, size = gradient.shape
    gram, gradient, now, unit = (
        np.repeat(a, grid.size, axis=0) for a in (gram, gradient, now, unit)
    )
    trials, work = np.arange(n_cells * grid.size), np.empty((2, size, size))
    step, fit, smoothing = np.empty_like(now), np.empty((trials.size, 2)), smoothing.copy()
    for t in range(smoothing.shape[1]):
        tried = np.repeat(smoothing, grid.size, axis=0)
        tried[:, t] = np.tile(grid, n_cells)
        solve(
            gram, gradient, now, penalty_of(tried, roughness, term, unit), trials, step, fit, work
        )
        fall, freedom = fit.T.reshape(2, n_cells, grid.size)
        gcv = (residual[:, None] - fall) / (count[:, None] - _COST_OF_FREEDOM * freedom) ** 2
        near_best = gcv <= np.fmin.reduce(gcv, axis=1, keepdims=True) * (1 + _TIE)
        smoothing[:, t] = grid[near_best.argmax(axis=1)]
    return smoothing

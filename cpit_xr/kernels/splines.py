"""Cubic B-splines on equally spaced knots, open or cyclic, and their difference penalty."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel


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


@kernel
def _splines_at(
    x: float, low: float, high: float, n_splines: int, cyclic: bool
) -> tuple[tuple[int, int, int, int], tuple[float, float, float, float]]:
    """Return the four B-splines that are not zero at `x`, and their heights.

    Beyond the range, x is the nearer end.
    """
    intervals = n_splines if cyclic else n_splines - 3
    share = (x - low) / (high - low) if high > low and x > low else 0.0
    position = intervals * (share if share < 1 else 1.0)
    i = int(position) - (position == intervals)
    t = position - i
    s = 1 - t
    first, last = s * s * s * (1 / 6), t * t * t * (1 / 6)
    j, k, m = i + 1, i + 2, i + 3  # Only in a cycle can these pass the end.
    index = (
        i,
        j - n_splines * (j >= n_splines),
        k - n_splines * (k >= n_splines),
        m - n_splines * (m >= n_splines),
    )
    return index, (first, 2 / 3 - t * t + 3 * last, 2 / 3 - s * s + 3 * first, last)


@kernel
def fill_terms(
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    cyclic: bool,
    directions: np.ndarray,
    first: int,
    design: np.ndarray,
) -> None:
    """Evaluate the `directions` at `x` (cells, cases), into the design's columns from `first`."""
    for cell in range(len(x)):
        for case in range(x.shape[1]):
            (i, j, k, m), (a, b, c, d) = _splines_at(
                x[cell, case], low[cell], high[cell], len(directions), cyclic
            )
            for column in range(directions.shape[1]):
                design[cell, first + column, case] = (
                    a * directions[i, column]
                    + b * directions[j, column]
                    + c * directions[k, column]
                    + d * directions[m, column]
                )


def sum_terms(
    features: np.ndarray,
    cyclic: np.ndarray,
    feature_range: np.ndarray,
    spline: np.ndarray,
    term_range: np.ndarray,
    row: np.ndarray,
) -> np.ndarray:
    """Return the sum of the smooth terms of both predictors, shape (2, cases).

    `features` is (features, cases). Each case takes its `row` of `feature_range` (rows, features,
    2), `spline` (rows, 2, features, splines) and `term_range` (rows, 2, features, 2). A term never
    leaves the range that it took in training, which holds it in seasons that had no data.
    """
    total = np.zeros((2, features.shape[1]))
    _add_terms(features, cyclic, feature_range, spline, term_range, row, total)
    return np.where(np.isfinite(features).all(axis=0), total, np.nan)


@kernel
def _add_terms(
    features: np.ndarray,
    cyclic: np.ndarray,
    feature_range: np.ndarray,
    spline: np.ndarray,
    term_range: np.ndarray,
    row: np.ndarray,
    total: np.ndarray,
) -> None:
    for f in range(len(features)):
        for case in range(features.shape[1]):
            r = row[case]
            low, high = feature_range[r, f, 0], feature_range[r, f, 1]
            (i, j, k, m), (a, b, c, d) = _splines_at(
                features[f, case], low, high, spline.shape[3], cyclic[f]
            )
            for p in range(2):
                term = (
                    a * spline[r, p, f, i]
                    + b * spline[r, p, f, j]
                    + c * spline[r, p, f, k]
                    + d * spline[r, p, f, m]
                )
                least, most = term_range[r, p, f, 0], term_range[r, p, f, 1]
                total[p, case] += least if term < least else most if term > most else term

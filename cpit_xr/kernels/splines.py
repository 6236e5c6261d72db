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
def locate(x: float, low: float, high: float, n_splines: int, cyclic: bool) -> tuple[int, float]:
    """Return the knot interval of `x` and its place in it. Beyond the range, x is the nearer end."""
    intervals = n_splines if cyclic else n_splines - 3
    share = (x - low) / (high - low) if high > low else 0.0
    position = min(max(share, 0.0), 1.0) * intervals
    interval = min(int(position), intervals - 1)
    return interval, position - interval


@kernel
def heights(t: float) -> tuple[float, float, float, float]:
    """Return the four B-splines that are not zero at the place `t` of a knot interval."""
    s = 1 - t
    first, last = s * s * s * (1 / 6), t * t * t * (1 / 6)
    return first, 2 / 3 - t * t + 3 * last, 2 / 3 - s * s + 3 * first, last


@kernel
def wrap(index: int, n_splines: int) -> int:
    """Return the spline at `index`; only a cyclic one can pass the end."""
    return index if index < n_splines else index - n_splines


@kernel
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
    n_splines = spline.shape[3]
    total = np.zeros((2, features.shape[1]))
    for f in range(len(features)):
        for case in range(features.shape[1]):
            x, r = features[f, case], row[case]
            if not np.isfinite(x):
                total[0, case] = total[1, case] = np.nan
                continue
            at, t = locate(x, feature_range[r, f, 0], feature_range[r, f, 1], n_splines, cyclic[f])
            height = heights(t)
            for p in range(2):
                term = 0.0
                for k in range(4):
                    term += height[k] * spline[r, p, f, wrap(at + k, n_splines)]
                total[p, case] += min(max(term, term_range[r, p, f, 0]), term_range[r, p, f, 1])
    return total

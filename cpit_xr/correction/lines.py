"""The straight lines that the paper's methods start from, and the shift that they fall back on."""

from __future__ import annotations

import numpy as np

from cpit_xr.correction.protocol import Array
from cpit_xr.correction.summaries import FEW_CASES, Summaries
from cpit_xr.kernels.affine import fit_affine
from cpit_xr.kernels.gam.fitting import Fit

LINE = {
    "intercept": Array("intercept of the corrected mean", own=True),
    "slope": Array("slope of the corrected mean on the ensemble mean"),
}


def closed_form(summaries: Summaries, n_terms: int = 0, n_splines: int = 0) -> Fit:
    """Return the global correction of equation 2, as a GAM whose terms are all zero."""
    intercept, slope = fit_affine(
        summaries.observed, summaries.mean, summaries.spread, summaries.weight, summaries.chosen
    )
    constant = np.empty((*slope.shape, 2, summaries.pool_size))
    constant[..., 0, :] = intercept[..., None]
    constant[..., 1, :] = 2 * np.log(np.where(slope > 0, slope, np.nan))[..., None]
    return Fit(
        constant,
        slope,
        spline=np.zeros((*slope.shape, 2, n_terms, n_splines)),
        feature_range=np.zeros((*slope.shape, n_terms, 2)),
        term_range=np.zeros((*slope.shape, 2, n_terms, 2)),
        converged=np.ones(slope.shape, bool),
    )


def has_slope(summaries: Summaries, fit: Fit) -> np.ndarray:
    """Tell in which cells the closed form is a sound start."""
    return ~summaries.degenerate & ((fit.slope > 0) & np.isfinite(fit.slope)).all(axis=1)


def fit_shift(summaries: Summaries, cells: np.ndarray, fit: Fit) -> np.ndarray:
    """Only shift the members in the mask `cells`, in place. Return every cell's spread floor."""
    floor = summaries.spread_floor.copy()
    for cell in np.flatnonzero(cells).tolist():
        used = summaries.weight[cell] > 0
        if not used.any():
            fit.constant[cell] = fit.slope[cell] = floor[cell] = np.nan
            continue
        error = summaries.observed[cell, used] - summaries.mean[cell, used]
        spread = summaries.spread[cell, used]
        fit.constant[cell], fit.slope[cell] = 0.0, 1.0
        for k, chosen in enumerate(summaries.chosen[:, used]):
            fit.constant[cell, k, 0] = _shift(error[chosen], spread[chosen])
        if np.median(spread) <= floor[cell]:  # Dressing needs a width where the members give none.
            floor[cell] = max(floor[cell], np.std(error))
    return floor


def _shift(error: np.ndarray, spread: np.ndarray) -> float:
    if error.size >= FEW_CASES:
        return float(np.median(error))  # This keeps a dry cell dry.
    if error.sum() == 0:
        return 0.0
    # A mean of a few errors is mostly noise, unless it stands out from them and from the spread.
    noise = (error.size * error.var() + np.mean(spread**2)) / error.size**2
    return float(error.mean() * max(1 - noise / error.mean() ** 2, 0))

"""Fit a block of cells, each with the richest correction that its data can bear."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cpit_xr.calibration import scale
from cpit_xr.calibration.features import feature_values
from cpit_xr.calibration.settings import Settings
from cpit_xr.calibration.smooth_fits import fit_linear, fit_smooth, start_from
from cpit_xr.calibration.status import Status, flag
from cpit_xr.kernels.affine import describe, fit_affine
from cpit_xr.kernels.gam import Fit, Sample

LEAST_FOR_GLOBAL = 5
LEAST_FOR_LINEAR = 10
CASES_A_COEFFICIENT = 3  # The GAM needs this many for each coefficient of its location.
_SLIGHTLY = (
    0.01  # Data that passes a bound by less than this share of its range is clipped quietly.
)


class Screening(NamedTuple):
    """What is settled for each cell from all of its bias cases, before any fit."""

    spread_floor: np.ndarray
    ceiling: np.ndarray
    usual_mean: np.ndarray
    status: np.ndarray


def make_sample(
    columns: Mapping[str, np.ndarray], groups: int, settings: Settings
) -> tuple[Sample, Screening]:
    """Transform the observations, floor the spreads, and give unusable cases no weight."""
    mean, spread = columns["mean"], columns["spread"]
    raw = np.broadcast_to(columns["observed"], mean.shape)
    observed = scale.transformed(scale.observations(raw, np.float64, settings), settings)
    usable = np.isfinite(observed) & np.isfinite(mean)
    for name in columns.keys() - {"mean", "spread", "observed"}:
        usable &= np.isfinite(columns[name])
    weight = np.where(usable, np.maximum(columns.get("case weight", 1.0), 0), 0.0)

    count, mean_square, _ = describe(observed, spread, weight)
    varied = np.count_nonzero((spread > 0) & (weight > 0), axis=1)
    no_spread = (varied < LEAST_FOR_LINEAR) & (varied < count / 2)
    floor = settings.spread_floor * np.sqrt(mean_square)
    spread = np.maximum(spread, floor[:, None])
    if settings.spread_floor == 0:
        weight[(spread == 0) & ~no_spread[:, None]] = 0  # Their precision would be infinite.

    status = flag(no_spread, Status.NO_SPREAD)
    ceiling = np.full(len(mean), np.inf)
    if settings.transform is not None or settings.bounds != (None, None):
        least, most = (
            f.reduce(np.where(np.isinf(raw), np.nan, raw), axis=1) for f in (np.fmin, np.fmax)
        )
        ceiling = scale.transformed(most + (most - least), settings)
        no_transform = (np.isinf(observed) | np.isinf(mean)).any(axis=1)
        status |= flag(no_transform | _beyond_bounds(least, most, settings), Status.OUT_OF_BOUNDS)
    usual_mean = mean.sum(axis=1, where=weight > 0) / np.maximum(count, 1)
    with np.errstate(invalid="ignore"):  # Only in cases that have no weight.
        features = feature_values(
            settings.terms, mean, spread, usual_mean[:, None], columns.__getitem__
        )
    group = np.tile(np.arange(groups), mean.shape[1] // groups)
    return Sample(observed, mean, spread, weight, features, group), Screening(
        floor, ceiling, usual_mean, status
    )


def fit_sample(
    sample: Sample, groups: int, screening: Screening, settings: Settings
) -> dict[str, np.ndarray]:
    """Return the parameters, counts and status of each cell, cells first."""
    count, _, variation = describe(sample.observed, sample.spread, sample.weight)
    status = screening.status | flag(count == 0, Status.NO_DATA)
    status |= flag((count > 1) & (variation == 0), Status.CONSTANT_OBSERVATIONS)
    degenerate = status & (Status.NO_DATA | Status.NO_SPREAD | Status.CONSTANT_OBSERVATIONS) != 0
    informative = np.where(degenerate, 0, _uncensored(sample, count, settings))

    fit = start_from(
        *fit_affine(sample.observed, sample.mean, sample.spread, sample.weight), groups, settings
    )
    least = LEAST_FOR_GLOBAL if settings.is_affine else LEAST_FOR_LINEAR
    fitted = (informative >= least) & (fit.slope > 0) & np.isfinite(fit.slope)
    full = fitted.copy()
    if settings.terms:
        coefficients = 2 + len(settings.terms) * (settings.n_splines - 1)
        full &= informative >= CASES_A_COEFFICIENT * coefficients
        fit_smooth(sample, np.flatnonzero(full), fit, settings)
        fit_linear(sample, np.flatnonzero(fitted & ~full), fit, settings)
    elif not settings.is_affine:
        fit_linear(sample, np.flatnonzero(fitted), fit, settings)
    elif groups > 1:
        _pool_global(sample, fitted, fit, settings)
    floor = screening.spread_floor.copy()
    for cell in np.flatnonzero(~fitted):
        floor[cell] = _fit_shift(sample, cell, fit, floor[cell], settings)

    status |= flag(~degenerate & ~full, Status.FEW_BIAS_CASES)
    status |= flag(~fit.converged, Status.NOT_CONVERGED)
    return {
        "intercept": fit.constant[:, 0],
        "log_variance": fit.constant[:, 1],
        "spread_floor": floor,
        "ceiling": screening.ceiling,
        "usual_mean": screening.usual_mean,
        "n_bias": np.count_nonzero(sample.weight.reshape(len(count), -1, groups), axis=1),
        "status": np.repeat(status[:, None], groups, axis=1),
        **fit._asdict(),
    }


def _beyond_bounds(least: np.ndarray, most: np.ndarray, settings: Settings) -> np.ndarray:
    lower, upper = settings.limits
    slack = _SLIGHTLY * np.maximum(most - least, 1.0)
    return (least < lower - slack) | (most > upper + slack)


def _uncensored(sample: Sample, count: np.ndarray, settings: Settings) -> np.ndarray:
    if settings.likelihood == "gaussian":
        return count
    lower, upper = scale.censoring_points(settings)
    inside = (sample.observed > lower) & (sample.observed < upper) & (sample.weight > 0)
    return np.count_nonzero(inside, axis=1)


def _pool_global(sample: Sample, fitted: np.ndarray, fit: Fit, settings: Settings) -> None:
    """Take each place's shrunken bias from the linear fit, and the closed form from the rest."""
    fit_linear(sample, np.flatnonzero(fitted), fit, settings)
    offsets = np.where(fitted[:, None], fit.constant[:, 0], 0.0)
    observed = sample.observed - offsets[:, sample.group]
    intercept, fit.slope[:] = fit_affine(observed, sample.mean, sample.spread, sample.weight)
    fit.constant[:, 0] = intercept[:, None] + offsets


def _fit_shift(sample: Sample, cell: int, fit: Fit, floor: float, settings: Settings) -> float:
    """Fall back to shifting the members, and return the cell's spread floor."""
    used = sample.weight[cell] > 0
    if not used.any():
        fit.constant[cell], fit.slope[cell] = np.nan, np.nan
        return np.nan
    error, spread = sample.observed[cell, used] - sample.mean[cell, used], sample.spread[cell, used]
    if error.size >= LEAST_FOR_LINEAR:
        shift = np.median(error)  # This keeps a dry cell dry.
    else:
        # A mean of a few errors is mostly noise, unless it stands out from them and the spread.
        shift = error.mean()
        noise = (error.size * error.var() + np.mean(spread**2)) / error.size**2
        shift *= max(1 - noise / shift**2, 0) if shift else 0
    fit.constant[cell, 0], fit.constant[cell, 1], fit.slope[cell] = shift, 0.0, 1.0
    # Dressing needs some width where the members give none.
    return max(floor, float(np.std(error))) if np.median(spread) <= floor else floor

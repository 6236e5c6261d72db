"""Let a method learn a large pool from a sample, and then give every cell an offset of its own."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from cpit_xr.correction.applying import Correction
from cpit_xr.correction.experience import screened
from cpit_xr.correction.fitting import CrossFit, fit_correction, unread_usage
from cpit_xr.correction.linear_term import beyond_bound, novelty
from cpit_xr.correction.pooling import Pool
from cpit_xr.correction.protocol import Method
from cpit_xr.correction.timeline import Timeline
from cpit_xr.data.ensemble import Ensemble
from cpit_xr.data.times import elapsed_days
from cpit_xr.execution.blocks import Output
from cpit_xr.execution.slabs import Slab

_LEAST_PLACES = 500  # Times are thinned before the places are thinned to fewer.
_CASES_FOR_HALF_A_STRETCH = 30.0
_GOLDEN = (math.sqrt(5) - 1) / 2


def fit_within_limit(
    method: Method,
    ensemble: Ensemble,
    for_bias: np.ndarray,
    fold: np.ndarray,
    n_folds: int,
    timeline: Timeline,
) -> CrossFit:
    """Do as `fit_correction`, on no more of a pool's cases than the method's `most_cases`."""
    whole = Pool.of(method.options.pool, ensemble.template, ensemble.cells).whole
    n_places, n_times = math.prod(whole.values()), int(for_bias.sum())
    if not whole or method.most_cases is None or n_places * n_times <= method.most_cases:
        return fit_correction(method, ensemble, for_bias, fold, n_folds, timeline)

    places = _some_places(ensemble, whole, max(method.most_cases // n_times, _LEAST_PLACES))
    n_times = method.most_cases // math.prod(map(len, places.values()))
    times = np.flatnonzero(for_bias)[_some(elapsed_days(ensemble.times)[for_bias], n_times)]
    sample = replace(ensemble, data=ensemble.data.isel({**places, ensemble.dim: times}))
    fits = fit_correction(method, sample, for_bias[times], fold[times], n_folds, timeline)

    (own, spread, _), first = method.at_new_place(fits.arrays, list(whole)), dict.fromkeys(whole, 0)
    arrays = {name: v.isel(first, missing_dims="ignore") for name, v in fits.arrays.items()} | own
    fits = CrossFit(
        arrays,
        xr.Variable(ensemble.dim, fold) if n_folds else None,
        unread_usage(timeline, ensemble, for_bias),
    )
    chosen = np.array([fold[for_bias] != k for k in (-1, *range(1, n_folds + 1))])
    sums = _error_sums(Correction.of(method, fits.held_out, ensemble), ensemble, for_bias, chosen)
    return fits._replace(arrays=arrays | _offsets(sums, spread))


def _some(labels: np.ndarray, count: int) -> np.ndarray:
    """Pick positions evenly by label, with no period that a daily cycle could share."""
    rank = np.argsort(np.argsort(labels, kind="stable"))
    return np.sort(np.argsort(rank * _GOLDEN % 1)[:count])


def _some_places(ensemble: Ensemble, sizes: Mapping[str, int], most: int) -> dict[str, np.ndarray]:
    """Thin the longest dimensions, until at most `most` places are left."""
    kept, left = {}, sorted(sizes, key=lambda dim: (sizes[dim], dim))
    while left:
        count, dim = int(most ** (1 / len(left))), left.pop(0)
        kept[dim] = _some(ensemble.template[dim].values, count)
        most //= len(kept[dim])
    return kept


def _error_sums(
    correction: Correction, ensemble: Ensemble, for_bias: np.ndarray, chosen: np.ndarray
) -> xr.Variable:
    """Sum the `_terms` of each cell over the cases of each fit."""
    weight = ensemble.case_weights(correction.method.options.case_weights)
    terms = ensemble.map(
        functools.partial(_terms, correction, ensemble.observed, weight),
        Output(sizes={"quantity": 6}),
        "offsets",
        only=for_bias,
        reread=correction.is_pending,
        width=correction.method.width,
    )
    fits = xr.DataArray(chosen.astype(float), dims=("fold", ensemble.dim))
    return xr.dot(fits, xr.DataArray(terms), dim=ensemble.dim).variable


def _terms(
    correction: Correction, observed: xr.Variable, weight: xr.Variable | None, slab: Slab
) -> np.ndarray:
    scale, forecasts = correction.method.scale, correction.forecasts(slab, for_atoms=False)
    centre, spread = correction.method.moments(forecasts)
    y, (low, high) = (
        scale.transformed(screened(forecasts, slab[observed])[0]),
        scale.censoring_points,
    )
    side, spread = (y >= high) * 1 - (y <= low), np.where(spread > 0, spread, np.nan)
    error = beyond_bound(y - centre, spread, side)
    # An error that a bound cut short says little of the width.
    square = np.where(side == 0, error**2, np.maximum(error**2, spread**2))
    given = np.isfinite(error) * (1.0 if weight is None else slab[weight])
    weighted = given * np.stack([np.ones_like(error), given, error, square, spread**2])
    return np.nan_to_num(np.vstack([given > 0, weighted]))


def _offsets(sums: xr.Variable, place_spread: xr.Variable) -> dict[str, xr.Variable]:
    """Return each cell's mean error and the factor on its spread, both shrunk by its count."""
    count, total, squares, *moments = (sums.isel(quantity=k) for k in range(6))
    error, square, variance = (moment / total.where(total > 0) for moment in moments)
    cases = total**2 / squares.where(squares > 0)
    shift = error * (1 - novelty(cases, place_spread**2, variance))
    ratio = (square - 2 * shift * error + shift**2).clip(min=0) / variance
    share = cases / (cases + _CASES_FOR_HALF_A_STRETCH)
    return {
        "place_shift": shift.fillna(0).transpose("fold", ...),
        "place_stretch": ((1 + share * (ratio - 1)) ** 0.5).fillna(1).transpose("fold", ...),
        "n_bias": count.isel(fold=0).astype(np.int32),
    }

"""The GAM's features: the built-in ones, and the user's covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from cpit_xr.data.ensemble import Ensemble
from cpit_xr.data.times import has_dates, year_fraction
from cpit_xr.kernels.gam.locating import Feature

SEASONAL_SLOPE = ("mean_cos", "mean_sin")  # The centred mean times an annual harmonic.
NEED_DATES = ("day_of_year", *SEASONAL_SLOPE)
HOUR = "time.hour"
BUILT_IN = ("mean", "log_spread", *NEED_DATES)
_KINDS = {"mean": Feature.MEAN, "log_spread": Feature.LOG_SPREAD, "day_of_year": Feature.CYCLIC}
_KINDS |= dict.fromkeys(SEASONAL_SLOPE, Feature.TIMES_CENTRED_MEAN)


def dated_inputs(ensemble: Ensemble, features: Sequence[str]) -> dict[str, xr.Variable]:
    """Return what the built-in features among `features` take from the dates."""
    dated = [name for name in features if name in NEED_DATES]
    fraction = _day_of_year(ensemble) if dated else None
    return {name: _of_season(name, fraction) for name in dated if fraction is not None}


def feature_values(
    features: Sequence[str],
    mean: np.ndarray,
    spread: np.ndarray,
    usual_mean: np.ndarray,
    inputs: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Stack the features before the last axis, which runs over cases."""
    values = np.empty((*mean.shape[:-1], len(features), mean.shape[-1]))
    rows = np.moveaxis(values, -2, 0)
    for name, kind, own in zip(features, kinds_of(features), rows, strict=True):
        if kind == Feature.LOG_SPREAD:
            np.log(np.maximum(spread, np.finfo(float).tiny, out=own), out=own)
        elif kind == Feature.TIMES_CENTRED_MEAN:
            np.multiply(np.subtract(mean, usual_mean, out=own), inputs[name], out=own)
        else:
            own[...] = mean if kind == Feature.MEAN else inputs[name]
    return values


def kinds_of(features: Sequence[str]) -> np.ndarray:
    """Return how each feature is made."""
    return np.array([_KINDS.get(name, Feature.GIVEN) for name in features], np.intp)


def are_cyclic(features: Sequence[str]) -> np.ndarray:
    """Tell which features wrap round."""
    return kinds_of(features) == Feature.CYCLIC


def _of_season(feature: str, fraction: xr.Variable) -> xr.Variable:
    """Return the part of a feature that depends on the date alone."""
    if feature not in SEASONAL_SLOPE:
        return fraction
    harmonic = np.cos if feature == "mean_cos" else np.sin
    return fraction.copy(data=harmonic(2 * np.pi * fraction.data))


def _day_of_year(ensemble: Ensemble) -> xr.Variable:
    if ensemble.case is None or not has_dates(ensemble.times):
        raise ValueError(
            "a feature such as 'day_of_year' needs dates, but the forecast's cases have none; "
            "give it a time coordinate of dates, or fit with other features="
        )
    return year_fraction(ensemble.times).variable

"""The GAM's features: the built-in ones, and the user's covariates."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from cpit_xr.calibration.ensemble import Ensemble
from cpit_xr.pairs.times import has_dates, year_fraction

_FROM_MEMBERS = ("mean", "log_spread")


def input_name(feature: str) -> str:
    """Return the key of a feature among a task's inputs, apart from every other key."""
    return f"feature {feature}"


def feature_inputs(ensemble: Ensemble, features: Sequence[str]) -> dict[str, xr.Variable]:
    """Return the features that the members do not give."""
    return {
        input_name(name): _day_of_year(ensemble)
        if name == "day_of_year"
        else ensemble.numbers(name, "features")
        for name in features
        if name not in _FROM_MEMBERS
    }


def feature_values(
    features: Sequence[str],
    mean: np.ndarray,
    spread: np.ndarray,
    other: Callable[[str], np.ndarray],
) -> np.ndarray:
    """Stack the features before the last axis, which runs over cases. `other` gives the inputs."""
    values = np.empty((*mean.shape[:-1], len(features), mean.shape[-1]))
    for position, name in enumerate(features):
        if name == "log_spread":
            values[..., position, :] = np.log(np.maximum(spread, np.finfo(float).tiny))
        else:
            values[..., position, :] = mean if name == "mean" else other(input_name(name))
    return values


def are_cyclic(features: Sequence[str]) -> np.ndarray:
    """Tell which features wrap round."""
    return np.array([name == "day_of_year" for name in features], dtype=bool)


def _day_of_year(ensemble: Ensemble) -> xr.Variable:
    if ensemble.case is None or not has_dates(ensemble.times):
        raise ValueError(
            "the feature 'day_of_year' needs dates, but the forecast's cases have none; "
            "give it a time coordinate of dates, or fit with other features="
        )
    return year_fraction(ensemble.times).variable

"""What a cell met in training, by which later forecasts and observations are judged."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from cpit_xr.correction.forecasts import Forecasts
from cpit_xr.correction.status import Status, flag
from cpit_xr.kernels.ensemble.members import NO_VALUE

#: The arrays that every model stores for this, with their long names and own dimensions.
ARRAYS: dict[str, tuple[str, dict[str, int]]] = {
    "usual_spread": ("root-mean-square spread of the transformed members", {}),
    "spread_limit": ("greatest spread that counts as within training", {}),
    "mean_range": (
        "range of the transformed ensemble mean that counts as within training",
        {"end": 2},
    ),
    "plausible_mean": ("range outside which the ensemble mean is implausible", {"end": 2}),
    "plausible_observed": ("range outside which an observation is left out", {"end": 2}),
}
#: Their values in a model that knows nothing of its training: anything goes.
NONE = {
    "usual_spread": xr.Variable((), 0.0),
    "spread_limit": xr.Variable((), np.inf),
    **{name: xr.Variable("end", [-np.inf, np.inf]) for name, (_, dims) in ARRAYS.items() if dims},
}
_SLOPES = 0.5, 2.0


def carried_on(beyond: np.ndarray, width: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return how far a corrected value moves while the raw one goes `beyond` the training range.

    For one more `width` of that range it moves at the fitted `slope`, held between a half and two,
    and after that one for one. So a slope that was learnt over a tiny range counts for little.
    """
    return beyond + (np.clip(slope, *_SLOPES) - 1) * np.clip(beyond, -width, width)


def case_status(forecasts: Forecasts) -> np.ndarray:
    """Return the flags that each case earns by itself."""
    mean, (low, high) = forecasts.mean, forecasts.stored("mean_range").T
    is_beyond = (
        (mean < low) | (mean > high) | (forecasts.summary[1] > forecasts.stored("spread_limit"))
    )
    is_missing = np.isnan(forecasts.summary).any(axis=0)
    for name in forecasts.covariates:
        is_missing |= ~np.isfinite(forecasts.covariate(name))
    status = flag(is_beyond, Status.BEYOND_TRAINING) | flag(is_missing, Status.MISSING_INPUT)
    status |= flag(is_implausible(forecasts), Status.IMPLAUSIBLE_FORECAST)
    return status * ~np.isnan(forecasts.stored("spread_floor"))  # A cell with no data says so.


def is_implausible(forecasts: Forecasts) -> np.ndarray:
    """Tell which forecasts lie far outside all that the cell has met, as in the wrong units."""
    mean, (low, high) = (
        forecasts.scale.restored(forecasts.mean.copy()),
        forecasts.stored("plausible_mean").T,
    )
    return (mean < low) | (mean > high)


def screened(
    forecasts: Forecasts, observed: np.ndarray, dtype: DTypeLike = np.float64, *, both: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return observations within the bounds, NaN where they are implausible, and a mask of those.

    With `both`, an implausible forecast takes its observation out too.
    """
    rejected = _implausible_observations(forecasts, observed)
    if both:
        rejected |= is_implausible(forecasts) & (abs(observed) < NO_VALUE)
    kept = forecasts.scale.observations(observed, dtype)
    kept[rejected] = np.nan
    return kept, rejected


def _implausible_observations(forecasts: Forecasts, observed: np.ndarray) -> np.ndarray:
    """Tell which observations lie far outside the record, unless their own forecast does too."""
    low, high = forecasts.stored("plausible_observed").T
    outside = ((observed < low) | (observed > high)) & (abs(observed) < NO_VALUE)
    if not outside.any():
        return outside
    restored = forecasts.scale.restored
    mean, (least, most) = (
        restored(forecasts.mean.copy()),
        restored(forecasts.stored("mean_range").copy()).T,
    )
    lower, higher = np.fmin(mean - least, 0), np.fmax(mean - most, 0)
    return outside & (
        (observed < low + _SLOPES[1] * lower) | (observed > high + _SLOPES[1] * higher)
    )

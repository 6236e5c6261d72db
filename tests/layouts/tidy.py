"""One tidy synthetic data set, which the tests disguise."""

import functools

import numpy as np
import pandas as pd
import xarray as xr

import cpit_xr

LEVELS = [0.13, 0.52, 0.91]
STARTS = 90


@functools.cache
def tidy(variable="temperature"):
    """Return forecasts at leads of one and two days, and observations that cover more."""
    made = cpit_xr.synthetic_pairs(variable, n_time=STARTS + 4, n_member=7, n_lat=4, n_lon=5)
    made = made.compute().astype(float).drop_attrs(deep=False)
    made = made.assign_coords(lat=50 + 0.703125 * np.arange(4), lon=0.703125 * np.arange(-2, 3))
    leads = pd.to_timedelta([1, 2], unit="D").rename("lead")
    by_lead = [made.forecast.shift(time=-days) + days for days in (1, 2)]
    forecast = xr.concat(by_lead, leads).isel(time=slice(STARTS), lat=slice(3), lon=slice(4))
    forecast = forecast.transpose("time", "member", ...).assign_attrs(made.forecast.attrs)
    return forecast, made.observed


def quantiles(forecast, model):
    return forecast.cpit.predict(model).quantile(LEVELS)


def assert_same(found, expected, atol=1e-9):
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol, strict=True)

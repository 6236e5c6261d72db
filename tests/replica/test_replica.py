"""The replica must keep the traps of the real stores, or the reader's tests prove little."""

import numpy as np
import pytest
import xarray as xr

from tests.replica.layouts import era5_layout, forecast_layout, horizontal_axes
from tests.replica.stores import ROOT

pytest_plugins = ["tests.replica.fixtures"]

ENSEMBLE = f"{ROOT}/{forecast_layout('ifs_ens', '64x32').path}"
RAIN = "total_precipitation_24hr"


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("time", 1279),
        ("number", 90),
        ("prediction_timedelta", 114),
        ("latitude", 169),
        ("longitude", 192),
    ],
)
def test_coordinate_objects_have_the_sizes_reported_for_the_real_store(replica, name, size):
    assert (replica / ENSEMBLE / name / "0").stat().st_size == size


def test_regridded_coordinates_are_noisy():
    noisy, exact = horizontal_axes("240x121"), horizontal_axes("240x121", exact=True)
    assert (noisy["latitude"] != exact["latitude"]).sum() == 81
    assert (noisy["longitude"] != exact["longitude"]).sum() == 74


def test_plain_xarray_meets_integer_leads_and_rain_without_units(replica):
    store = xr.open_zarr(replica / ENSEMBLE)
    assert store[RAIN].shape == (3652, 50, 61, 64, 32)
    assert store[RAIN].attrs == {}
    assert store.prediction_timedelta.dtype == np.int64


def test_the_ensemble_has_skill_and_faults(replica):
    starts = xr.date_range("2019-10-01", "2019-10-31", freq="12h")
    members = xr.open_zarr(replica / ENSEMBLE, chunks=None)[RAIN].isel(prediction_timedelta=4)
    members = members.sel(time=starts).values
    truth = xr.open_zarr(replica / ROOT / era5_layout("64x32").path, chunks=None)[RAIN]
    truth = truth.sel(time=starts + np.timedelta64(24, "h")).values

    lost = np.isnan(members).all(axis=(1, 2, 3))
    assert list(starts[lost]) == [np.datetime64("2019-10-17T00")]
    members, truth = members[~lost], truth[~lost]
    assert np.corrcoef(members.mean(axis=1).ravel(), truth.ravel())[0, 1] > 0.85
    outside = (truth < members.min(axis=1)) | (truth > members.max(axis=1))
    assert outside.mean() > 3 * 2 / 51
    assert truth.min() < 0

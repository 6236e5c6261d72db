"""The same disguises, in files."""

import numpy as np
import pytest
import xarray as xr

from tests.cli.running import refusal, succeed
from tests.layouts.test_disguises import Disguise
from tests.layouts.tidy import LEVELS, assert_same, quantiles

ASKED = f"--quantiles={','.join(map(str, LEVELS))}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(data, name):
    data.astype(float).to_dataset(name="t2m").to_netcdf(name)


@pytest.mark.parametrize("seed", range(200, 204))
def test_disguised_files(seed, forecast, observed):
    rng = np.random.default_rng(seed)
    training, truth, new = (Disguise(x, "temperature", rng) for x in (forecast, observed, forecast))
    for name, disguise in {
        "prévisions 2018.nc": training,
        "truth.nc": truth,
        "new.nc": new,
    }.items():
        write(disguise.data, name)
    succeed("fit", "prévisions 2018.nc", "--observed=truth.nc", "--bias=global", "-o", "model.nc")
    succeed("predict", "model.nc", "new.nc", ASKED, "-o", "out.nc")
    found = new.taken_off(xr.load_dataset("out.nc").quantiles)
    expected = quantiles(forecast, forecast.cpit.fit(observed, bias="global"))
    assert_same((found - training.offset) / training.factor, expected)


def test_an_ambiguity_names_the_option_that_settles_it(forecast, observed, expected):
    write(forecast.assign_coords(lead=[1, 2]), "bare.nc")
    write(observed, "truth.nc")
    write(forecast.isel(time=5, lead=1, lat=[2]), "one.nc")
    fit = ["fit", "bare.nc", "--observed=truth.nc", "-o", "model.zarr"]
    assert "--lead-units" in refusal(*fit)
    succeed(*fit, "--lead-units=days")
    succeed("predict", "model.zarr", "one.nc", ASKED, "-o", "out.nc")
    assert_same(xr.load_dataset("out.nc").quantiles, expected.isel(time=5, lead=1, lat=[2]))

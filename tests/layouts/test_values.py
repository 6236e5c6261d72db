"""Awkward values and ensembles."""

import numpy as np
import pytest
import xarray as xr

from tests.layouts.tidy import assert_same, quantiles, tidy
from tests.laziness import nothing_computes

PACKING = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32767}


def with_holes(data, value):
    return data.where(np.random.default_rng(0).random(data.shape) > 0.05, value)


@pytest.mark.parametrize("decode", [True, False])
def test_packed_integers_and_fill_values(decode, forecast, observed, tmp_path):
    plain = with_holes(forecast.cpit.pair(observed).forecast, np.nan).round(2).to_dataset()
    plain["observed"] = with_holes(forecast.cpit.pair(observed).observed, np.nan).round(2)
    plain.to_netcdf(tmp_path / "packed.nc", encoding=dict.fromkeys(plain, PACKING))
    options = {"mask_and_scale": decode, "decode_timedelta": True, "chunks": {}}
    with xr.open_dataset(tmp_path / "packed.nc", **options) as packed:
        with nothing_computes():
            models = [
                packed.cpit.fit(bias="global"),
                packed.forecast.cpit.fit(packed.observed, bias="global"),
            ]
            found = [quantiles(packed, model) for model in models]
        for answer in found:
            assert_same(answer, quantiles(plain, plain.cpit.fit(bias="global")))
        assert_same(packed.cpit.regional_mean().forecast, plain.cpit.regional_mean().forecast)


@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
def test_infinities_are_missing(infinity, forecast, observed):
    answers = []
    for hole in (infinity, np.nan):
        members, truth = with_holes(forecast, hole), with_holes(observed, hole)
        model = members.cpit.fit(truth)
        answers.append((quantiles(members, model), members.cpit.predict(model).crps(truth)))
    assert_same(answers[0][0], answers[1][0])
    xr.testing.assert_equal(answers[0][1], answers[1][1])


def test_slightly_negative_rain_is_dry():
    members, observed = tidy("precipitation")
    dry = (members - 2).clip(min=0).assign_attrs(members.attrs)
    noisy = dry.where(dry > 0, -1e-5)
    found = quantiles(noisy, noisy.cpit.fit(observed.where(observed > 0, -1e-5), bounds=(0, None)))
    assert_same(found, quantiles(dry, dry.cpit.fit(observed, bounds=(0, None))))
    assert found.min() == 0


def test_whole_numbers(forecast, observed):
    whole = forecast.round(), observed.round()
    members, truth = (data.astype(">i2") for data in whole)
    expected = quantiles(whole[0], whole[0].cpit.fit(whole[1]))
    assert_same(quantiles(members, members.cpit.fit(truth)), expected)


def test_an_extra_dimension_has_fits_of_its_own(forecast, observed, expected):
    other = forecast**2 / 10
    systems = xr.concat([forecast, other], xr.Variable("system", ["a", "b"]))
    found = quantiles(systems, systems.cpit.fit(observed))
    assert_same(found.sel(system="a"), expected)
    assert_same(found.sel(system="b"), quantiles(other, other.cpit.fit(observed)))


def test_missing_members_count_as_a_smaller_ensemble(forecast, observed, model, expected):
    lagged = forecast.copy()
    lagged[::2, 4:] = np.nan
    found = quantiles(lagged, model)
    assert_same(found[:, ::2], quantiles(forecast[::2, :4], model))
    assert_same(found[:, 1::2], expected[:, 1::2])
    lagged[:, 4:] = np.nan
    padded, smaller = (
        f.cpit.fit(observed, bias="global").dataset for f in (lagged, forecast[:, :4])
    )
    assert_same(padded.slope, smaller.slope)


@pytest.mark.parametrize("size", [3, 51])
def test_another_ensemble_size_reads_the_calibration_map_between_its_knots(size):
    rng = np.random.default_rng(1)
    reforecasts = xr.DataArray(rng.normal(size=(400, 11)), dims=("time", "member"))
    observed = xr.DataArray(rng.normal(1, 2, 400), dims="time")
    model = reforecasts.cpit.fit(observed, bias="global")
    fitted = model.dataset
    members = np.sort(rng.normal(size=size))
    atoms = xr.DataArray(members, dims="number").cpit.predict(model).to_dataset()
    knots = np.concatenate([[0], fitted.weight.cumsum()])
    calibration_map = np.interp(np.arange(size + 1) / size, np.arange(12) / 11, knots)
    assert_same(atoms.weight, np.diff(calibration_map))
    assert_same(atoms.value, float(fitted.intercept) + float(fitted.slope) * members)


def test_limits_are_refused_at_once(forecast, observed):
    many = xr.DataArray(np.broadcast_to(0.0, (4, 20_001)), dims=("time", "member"))
    with pytest.raises(ValueError, match=r"limit is 20000.*subset of the members"):
        many.cpit.predict()
    with pytest.raises(ValueError, match=r"n_splines.*100"):
        forecast.cpit.fit(observed, n_splines=101)
    with pytest.raises(ValueError, match="500 spline coefficients; use fewer"):
        forecast.cpit.fit(
            observed,
            n_splines=90,
            features=["mean", "log_spread", "day_of_year", "mean_cos", "mean_sin", "lat"],
        )
    vast = xr.DataArray(np.broadcast_to(0.0, (10**6, 10**6, 2)), dims=("time", "cell", "member"))
    with pytest.raises(ValueError, match=r"would need .* GB.*chunk"):
        vast.cpit.predict().quantile(np.linspace(0, 1, 999))

"""A model applied to forecasts that are laid out unlike those it was fitted on."""

import numpy as np
import pytest
import xarray as xr

import cpit_xr
from tests.layouts.tidy import assert_same, quantiles
from tests.laziness import nothing_computes

DAY = np.timedelta64(1, "D")


def by_valid_time(forecast):
    return forecast.assign_coords(valid_time=forecast.time + forecast.lead).drop_vars("lead")


@pytest.mark.parametrize(
    "subset",
    [
        {"lat": [2, 0], "lon": slice(1, 3)},
        {"lead": [1]},
        {"lead": 1},
        {"time": 17},
        {"time": 17, "lead": 1, "lat": 2, "lon": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("form", [lambda data: data, by_valid_time], ids=["lead", "valid time"])
def test_a_subset_gets_the_answers_that_it_gets_in_the_whole(
    subset, form, forecast, model, expected
):
    assert_same(quantiles(form(forecast).isel(subset), model), expected.isel(subset))


@pytest.mark.parametrize("keep_lead", [True, False])
def test_one_run_laid_out_along_its_valid_times(keep_lead, forecast, observed, model, expected):
    run = forecast.isel(time=17, lead=[1, 0]).rename(time="forecast_reference_time")
    run = run.assign_coords(time=run.forecast_reference_time + run.lead).swap_dims(lead="time")
    run = run if keep_lead else run.drop_vars("lead")
    assert_same(quantiles(run, model), expected.isel(time=17, lead=[1, 0]))
    crps = forecast.cpit.predict(model).crps(observed).isel(time=17, lead=[1, 0])
    assert_same(run.cpit.predict(model).crps(observed), crps)


def test_forecasts_without_units_are_in_the_models(forecast, observed, model, expected):
    prediction = forecast.drop_attrs(deep=False).cpit.predict(model)
    assert_same(prediction.quantile(expected["quantile"].values), expected)
    in_kelvin = (observed + 273.15).assign_attrs(units="K")
    assert_same(prediction.crps(in_kelvin), forecast.cpit.predict(model).crps(observed))


def test_covariates_are_converted_too(forecast, observed):
    pairs = forecast.cpit.pair(observed).isel(lat=0, lon=0)
    pairs["rain"] = np.cos(pairs.observed).assign_attrs(units="mm")
    model = pairs.cpit.fit(features=["rain"])
    in_metres = pairs.assign(rain=(pairs.rain / 1000).assign_attrs(units="m"))
    assert_same(quantiles(in_metres, model), quantiles(pairs, model))


def test_lazy_coordinates_stay_lazy(forecast, observed):
    pairs = forecast.cpit.pair(observed).stack(cell=["lat", "lon"]).reset_index("cell")
    pairs = pairs.assign_coords(valid_time=pairs.time + pairs.lead)
    with nothing_computes():
        lazy = pairs.chunk(time=50)
        crps = lazy.cpit.predict(lazy.cpit.fit(bias="global")).crps(lazy.observed)
    assert_same(crps, pairs.cpit.predict(pairs.cpit.fit(bias="global")).crps(pairs.observed))


def test_a_stored_model_remembers_what_its_leads_count(forecast, observed, expected, tmp_path):
    bare = forecast.assign_coords(lead=[24, 48])
    bare.cpit.fit(observed, lead_units="hours").save(tmp_path / "model.nc")
    model = cpit_xr.load_model(tmp_path / "model.nc")
    for data in (bare, forecast):
        assert_same(quantiles(data.isel(lead=[1]), model), expected.isel(lead=[1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign_coords(lon=f.lon + 0.3), r"not on the grid of the model.*regrid"),
        (lambda f: f.isel(lat=0, drop=True), "the model is for another grid"),
        (lambda f: f.expand_dims(level=[500, 850]), "the model is for another grid"),
        (lambda f: f.assign_coords(lead=f.lead + DAY), r"such as 3 days.*not in the model"),
        (lambda f: by_valid_time(f.assign_coords(lead=f.lead + DAY)), "such as 3 days"),
        (lambda f: f.assign_coords(lead=[1, 2]), r"no units.*'units' attribute"),
        (lambda f: f.assign_attrs(units="mm"), r"units of 'forecast' \('mm'\).*model \('degC'\)"),
        (lambda f: f.isel(member=[0]), "one member"),
        (lambda f: f.isel(member=0), "no member dimension"),
        (lambda f: f.isel(time=[]), "empty along 'time'"),
    ],
)
def test_forecasts_that_the_model_is_not_for(change, message, forecast, model):
    with pytest.raises(ValueError, match=message):
        change(forecast).cpit.predict(model)


@pytest.mark.parametrize(
    ("name", "fitted", "other"), [("station", "Bern", "Chur"), ("level", 850, 500), ("lat", 50, 51)]
)
def test_a_model_of_one_series_refuses_another(name, fitted, other, forecast, observed):
    pairs = forecast.cpit.pair(observed).isel(lat=0, lon=0, drop=True)
    model = pairs.assign_coords({name: fitted}).cpit.fit(bias="global")
    with pytest.raises(ValueError, match=f"has {name} = {other}, against {fitted} in the model"):
        pairs.assign_coords({name: other}).cpit.predict(model)


def lead_of_each_case(forecast):
    return forecast.assign_coords(lead=forecast.lead.broadcast_like(forecast.time))


@pytest.mark.parametrize("form", [lambda data: data, by_valid_time, lead_of_each_case])
def test_a_model_of_one_lead_refuses_another(form, forecast, observed, expected):
    first, second = (form(forecast.isel(lead=n)) for n in (0, 1))
    model = first.cpit.fit(observed)
    assert_same(quantiles(first, model), expected.isel(lead=0))
    for other in (
        second,
        xr.concat([first[:9], second[9:]], "time", coords="different", compat="equals"),
    ):
        with pytest.raises(ValueError, match=r"lead = 2 days.*against 1 days"):
            other.cpit.predict(model)

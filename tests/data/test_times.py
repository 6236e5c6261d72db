import datetime

import cftime
import numpy as np
import pytest
import xarray as xr

from cpit_xr.data.times import in_days, stamps, year_fraction
from cpit_xr.data.timing import days_ahead
from tests.data.clockwork import DAYS, assert_observed, forecast, hours, truth

A_DAY_AHEAD = forecast().assign_coords(step=hours(24)[0])


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_any_resolution(unit):
    observed = truth().assign_coords(time=DAYS.as_unit(unit))
    assert_observed(A_DAY_AHEAD.cpit.pair(observed), [1, 2, 3, 4])


def test_unsorted_and_irregular_times():
    pairs = A_DAY_AHEAD.isel(time=[3, 0, 2]).cpit.pair(truth().isel(time=[9, 1, 4, 3, 0]))
    assert_observed(pairs, [4, 1, 3])


def test_a_time_zone_counts():
    observed = truth().assign_coords(time=DAYS.tz_localize("UTC").tz_convert("Asia/Taipei"))
    assert_observed(A_DAY_AHEAD.cpit.pair(observed), [1, 2, 3, 4])


def test_times_left_undecoded():
    since = ("time", 24 * np.arange(12), {"units": "hours since 2020-02-25"})
    assert_observed(A_DAY_AHEAD.cpit.pair(truth().assign_coords(time=since)), [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("calendar", "expected"), [("standard", [2, 3, 4, 5]), ("noleap", [2, 3, 5, 6])]
)
def test_a_lead_runs_in_the_forecasts_own_calendar(calendar, expected):
    starts = xr.date_range("2020-02-25", periods=4, calendar=calendar, use_cftime=True)
    ahead = forecast().assign_coords(time=starts, step=hours(48)[0])
    assert_observed(ahead.cpit.pair(truth()), expected)


def test_a_360_day_calendar_matches_only_itself():
    days = xr.date_range("2020-02-28", periods=12, calendar="360_day")
    ahead = A_DAY_AHEAD.assign_coords(time=days[:4])
    assert_observed(ahead.cpit.pair(truth().assign_coords(time=days)), [1, 2, 3, 4])
    np.testing.assert_allclose(year_fraction(ahead.time), np.arange(57, 61) / 360)
    with pytest.raises(ValueError, match=r"360-day dates but .* are dates.*convert_calendar"):
        ahead.cpit.pair(truth())


def test_decoding_noise_does_not_change_the_month():
    first = stamps(xr.DataArray([np.datetime64("2021-03-01", "s")]))
    assert stamps(xr.DataArray([np.datetime64("2021-02-28T23:59:59.999999")])) == first
    assert stamps(xr.DataArray([cftime.DatetimeNoLeap(2021, 2, 28, 23, 59, 59, 999999)])) == first


def test_plain_integers():
    observed = truth().assign_coords(time=1990 + np.arange(12))
    years = forecast().assign_coords(time=[1995, 1991, 1993, 1992])
    assert_observed(years.cpit.pair(observed), [5, 1, 3, 2])
    ahead = years.assign_coords(lead=2)
    assert_observed(ahead.cpit.pair(observed, lead_units="steps"), [7, 3, 5, 4])
    assert_observed(
        years.assign_coords(valid_time=years.time + 1).cpit.pair(observed), [6, 2, 4, 3]
    )
    with pytest.raises(ValueError, match="lead_units='steps'"):
        ahead.cpit.pair(observed)
    with pytest.raises(ValueError, match=r"plain labels but .* are dates"):
        years.cpit.pair(truth())


def test_a_duplicate_time_is_named():
    with pytest.raises(ValueError, match="duplicate time in the forecast: 2020-02-26"):
        forecast().isel(time=[0, 1, 1]).cpit.pair(truth())
    with pytest.raises(ValueError, match="duplicate time in the observations: 2020-02-27"):
        forecast().cpit.pair(truth().isel(time=[0, 2, 2]))
    repeated = forecast().cpit.pair(truth()).isel(time=[0, 1, 3, 3])
    for call in (repeated.cpit.fit, repeated.cpit.split):
        with pytest.raises(ValueError, match=r"duplicate time .* 2020-02-28"):
            call()


def test_a_missing_time_is_refused():
    with pytest.raises(ValueError, match="missing label"):
        forecast().assign_coords(time=DAYS[:3].insert(1, None)).cpit.pair(truth())


@pytest.mark.parametrize(
    "duration",
    [
        "36h",
        "1.5d",
        "1d 12h",
        1.5,
        np.float32(1.5),
        np.timedelta64(36, "h"),
        datetime.timedelta(1.5),
    ],
)
def test_durations(duration):
    assert in_days(duration, "gap") == 1.5


@pytest.mark.parametrize("duration", ["24", "1e2", "", "soon", "-3h", -1])
def test_what_is_no_duration(duration):
    with pytest.raises(ValueError, match="gap="):
        in_days(duration, "gap")


def test_days_ahead():
    assert days_ahead(forecast(), "time") is None
    np.testing.assert_array_equal(days_ahead(forecast(step=hours(12, 48)), "time"), [0.5, 2])
    dated = forecast().assign_coords(valid_time=("time", DAYS[3:7]))
    np.testing.assert_array_equal(days_ahead(dated, "time"), [3, 3, 3, 3])


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_the_share_of_the_year_is_that_of_xarrays_calendar(unit):
    dates = np.r_[np.arange("1899-12-25", "2101-01-05", 61, "M8[h]"), np.datetime64("NaT", "h")]
    times = xr.DataArray(dates.astype(f"M8[{unit}]"), dims="time")
    expected = (times.dt.dayofyear - 1) / (365 + times.dt.is_leap_year)
    np.testing.assert_array_equal(year_fraction(times), expected)

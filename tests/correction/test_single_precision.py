"""A preset fits float32 data in float32, which must not show in its answers."""

import numpy as np
import pytest

import cpit_xr

LEVELS = [0.01, 0.5, 0.9]


def difference(pairs, new=slice(None), **options):
    """Return how far the two precisions' quantiles lie apart, in the widths of their intervals."""
    wide = pairs.astype(np.float64)
    single, double = (p.cpit.fit(**options) for p in (pairs, wide))
    assert single.settings.single_precision
    assert not double.settings.single_precision
    np.testing.assert_array_equal(single.dataset.status, double.dataset.status)
    ours, theirs = (
        pairs.cpit.predict(single).quantile(LEVELS),
        wide.cpit.predict(double).quantile(LEVELS),
    )
    ours, theirs = ours.isel(time=new), theirs.isel(time=new)
    return (abs(ours - theirs).mean() / (theirs[2] - theirs[0]).mean()).item()


@pytest.fixture(scope="module")
def pairs():
    return cpit_xr.synthetic_pairs(n_time=1100, n_member=11, n_lat=2, n_lon=2).load()


@pytest.mark.parametrize(("unit", "zero"), [(1, 0), (10, 1e5), (1e-20, 0), (1e15, 0)])
def test_no_unit_loses_digits(pairs, unit, zero):
    assert difference(pairs * unit + zero, preset="continuous") < 1e-3


def test_collinear_features_are_fitted(pairs):
    mean = pairs.forecast.mean("member")
    pairs = pairs.assign(
        twin=2 * mean, nearly=mean + 1e-4 * mean.shift(time=1).fillna(280), flat=0 * mean + 3
    )
    features = ["mean", "twin", "nearly", "flat"]
    assert difference(pairs, preset="continuous", features=features) < 1e-2


@pytest.mark.parametrize("pool", [None, "lon"])
def test_rain_that_is_mostly_dry(pool):
    rain = cpit_xr.synthetic_pairs(
        "precipitation", n_time=1100, n_member=11, n_lat=2, n_lon=2
    ).load()
    assert difference((rain - 3).clip(0), preset="precipitation", pool=pool) < 1e-3


@pytest.mark.parametrize("wild", [1e5, 1e7, 1e8])
def test_one_wild_member(pairs, wild):
    pairs = pairs.copy(deep=True)
    pairs.forecast[{"time": 60, "member": 3}] = wild
    assert difference(pairs, preset="continuous", new=slice(100, None)) < 1e-3


def test_a_pool_whose_places_differ_far_more_than_its_times():
    pairs = cpit_xr.synthetic_pairs(n_time=6, n_member=11, n_lat=12, n_lon=12).load()
    pairs = 0.1 * pairs + 30 * np.sin(pairs.lat * pairs.lon).astype(np.float32)
    single, double = (
        p.cpit.fit(preset="continuous", pool=["lat", "lon"]).dataset
        for p in (pairs, pairs.astype(float))
    )
    # The held-out errors set the tails.
    np.testing.assert_allclose(single.tail_scale, double.tail_scale, rtol=1e-2)

import numpy as np
import pytest
import scoringrules
import xarray as xr

import cpit_xr
from tests.prediction.samples import predict, series, skewed


def test_a_raw_ensemble_comes_back_as_it_was():
    pairs = cpit_xr.synthetic_pairs("precipitation", n_time=20, n_lat=2, n_lon=2).load()
    forecast = pairs.forecast.where(pairs.member != pairs.time.dt.day)
    xr.testing.assert_equal(predict(forecast).ensemble(), forecast)


def test_members_are_mid_point_quantiles_in_the_raw_rank_order():
    ascending, weight, _ = skewed()
    raw = np.random.default_rng(0).permuted(ascending, axis=1)
    pred = predict(raw, weight).smooth()
    quantiles = pred.quantile((np.arange(12) + 0.5) / 12).values.T
    ranks = raw.argsort(axis=1).argsort(axis=1)
    np.testing.assert_array_equal(pred.ensemble(), np.take_along_axis(quantiles, ranks, axis=1))


def test_ties_are_broken_evenly_by_seed_and_member_label():
    dry = series(np.zeros((2000, 4)), "member").assign_coords(member=list("abcd"))
    members = predict(dry).smooth(1).ensemble()
    np.testing.assert_allclose(np.bincount(members.argmax("member")) / 2000, 0.25, atol=0.03)
    assert not members.equals(predict(dry).smooth(1).ensemble(seed=1))
    xr.testing.assert_identical(predict(dry[:, ::-1]).smooth(1).ensemble(), members[:, ::-1])


@pytest.mark.parametrize("variable", ["temperature", "precipitation"])
def test_coupling_beats_independent_draws_on_the_synthetic_grid(variable):
    pairs = cpit_xr.synthetic_pairs(variable, n_time=450, n_lat=5, n_lon=6).load().cpit.split()
    model = pairs.cpit.fit(bias="global", bounds=(0 if variable == "precipitation" else None, None))
    test = pairs.sel(time=pairs.split == "test")
    pred = test.cpit.predict(model)

    def scores(members):
        fields = test.assign(forecast=members.transpose(*test.forecast.dims))
        mean = fields.cpit.regional_mean(cpit_xr.Region(lat=(36, 55), lon=(-12, 12)))
        flat = fields.stack(cell=["lat", "lon"])
        variogram = scoringrules.vs_ensemble(flat.observed.values, flat.forecast.values, p=0.5)
        return np.array([variogram.mean(), mean.cpit.predict().crps(mean.observed).mean()])

    assert (scores(pred.ensemble()) < scores(pred.sample(20).rename(sample="member"))).all()

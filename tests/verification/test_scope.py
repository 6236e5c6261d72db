import numpy as np
import xarray as xr

import cpit_xr
from tests.laziness import nothing_computes
from tests.prediction.samples import predict

PAIRS = cpit_xr.synthetic_pairs(n_time=365, n_member=7, n_lat=4, n_lon=2).load()
PRED = predict(PAIRS.forecast)


def test_area_weights_on_a_regular_grid_are_the_cosine_of_latitude():
    found = PRED.verify(PAIRS.observed, dim=..., weights="area")
    expected = PRED.crps(PAIRS.observed).weighted(np.cos(np.deg2rad(PAIRS.lat))).mean()
    np.testing.assert_allclose(found.crps, expected, rtol=1e-6)
    np.testing.assert_allclose(found.pit_histogram.sum(), PAIRS.observed.size, rtol=1e-6)


def test_a_weight_of_two_is_the_cell_twice_and_zero_is_no_cell():
    weights = PAIRS.lat.copy(data=[2, 1, 0, np.nan])[::-1]
    found = PRED.verify(PAIRS.observed, dim=..., weights=weights, thresholds=10)
    twice = PAIRS.isel(lat=[0, 0, 1]).drop_vars("lat")
    expected = predict(twice.forecast).verify(twice.observed, dim=..., thresholds=10)
    for name in ("crps", "qerr", "coverage", "length", "brier", "reliability_observed"):
        xr.testing.assert_allclose(found[name], expected[name])
    xr.testing.assert_allclose(found.cvm / found["count"], expected.cvm / expected["count"])
    assert found["count"] == 365 * 2 * 2


def test_a_season_scores_as_it_would_alone():
    found = PRED.verify(PAIRS.observed, by="time.season", thresholds=[10])
    assert found.season.values.tolist() == ["DJF", "MAM", "JJA", "SON"]
    summer = PRED.sel(time=PAIRS.time.dt.season == "JJA").verify(PAIRS.observed, thresholds=[10])
    xr.testing.assert_allclose(found.sel(season="JJA", drop=True), summer)


def test_bins_of_a_lazy_covariate_are_those_of_xarray():
    covariate, edges = PAIRS.forecast.mean("member").rename("centre"), [0, 5, 12, 20]
    with nothing_computes():
        found = PRED.verify(PAIRS.observed, dim=..., by=covariate.chunk(time=99), bins=edges)
    expected = PRED.crps(PAIRS.observed).groupby_bins(covariate, edges).mean()
    np.testing.assert_allclose(found.crps, expected, rtol=1e-6)
    assert found.centre_bins.values.tolist() == ["[0, 5]", "(5, 12]", "(12, 20]"]

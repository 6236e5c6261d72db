import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cpit_xr
from cpit_xr.prediction.conformal_scores import SCORES
from tests.prediction.samples import UNBOUNDED, predict, series

CASES = 25
LEVELS = np.linspace(0, 1, 21)


@st.composite
def forecasts(draw):
    """Members with ties, gaps and a bound, and a function that makes their Prediction."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size, decimals = draw(st.integers(1, 15)), draw(st.sampled_from([0, 1, 12]))
    bounds = draw(st.sampled_from([UNBOUNDED, (0, np.inf), (-1, 1)]))
    values = np.clip(rng.normal(0, 1.5, (CASES, size + 1)).round(decimals), *bounds)
    values[:, 2:][rng.random((CASES, size - 1)) < draw(st.sampled_from([0, 0.3]))] = np.nan
    weight = rng.dirichlet(np.ones(size)) * (rng.random(size) < 0.8)
    weight[rng.integers(size)] += 0.1
    bandwidth = draw(st.sampled_from(["none", None, 0.01, 3.0]))

    def make(members):
        pred = predict(members, weight, bounds)
        return pred if bandwidth == "none" else pred.smooth(bandwidth)

    return make, values[:, 1:], series(values[:, 0])


@given(forecasts())
def test_weights_are_not_negative_and_sum_to_one(forecast):
    make, members, _ = forecast
    weight = make(members).to_dataset()["weight"]
    assert (weight >= 0).all()
    np.testing.assert_allclose(weight.sum("rank"), 1)


@given(st.integers(0, 1000), st.sampled_from(["cpit", "cpit-truncated"]))
def test_so_are_those_of_a_fitted_model(seed, calibration):
    pairs = cpit_xr.synthetic_pairs("precipitation", n_time=60, n_lat=1, n_lon=2, seed=seed).load()
    model = pairs.cpit.fit(bias="none", calibration=calibration, bounds=(0, None))
    weight = pairs.cpit.predict(model).to_dataset()["weight"]
    assert (weight >= 0).all()
    np.testing.assert_allclose(weight.sum("rank"), 1, rtol=1e-6)


@given(forecasts())
def test_the_cdf_rises_and_exceedance_falls(forecast):
    make, members, _ = forecast
    pred, points = make(members), np.arange(-300, 301) / 10
    cdf, exceedance = pred.cdf(points), pred.exceedance(points)
    assert (cdf.diff("threshold") >= 0).all()
    assert (exceedance.diff("threshold") <= 0).all()
    assert ((cdf >= 0) & (cdf <= 1)).all()
    np.testing.assert_allclose(cdf + exceedance, 1)


@given(forecasts())
def test_quantile_and_cdf_invert_each_other(forecast):
    make, members, _ = forecast
    pred = make(members)
    found = pred.quantile(LEVELS[1:-1])
    assert (found.diff("quantile") >= 0).all()
    assert (pred.cdf(found) >= found["quantile"] - 1e-7).all()
    assert (pred.cdf(found - 1e-12) <= found["quantile"] + 1e-8).all()


@given(forecasts())
def test_no_central_interval_is_shorter_than_the_shortest(forecast):
    make, members, _ = forecast
    pred = make(members)
    central, shortest = (pred.interval([0.33, 0.87], kind) for kind in ("central", "shortest"))
    assert (shortest.upper - shortest.lower <= central.upper - central.lower + 1e-8).all()
    held = pred.cdf(shortest.upper) - pred.cdf(shortest.lower - 1e-12)
    assert (held >= shortest.level - 1e-7).all()


@pytest.mark.filterwarnings("ignore:.*ends are infinite")
@pytest.mark.parametrize("score", [score for score in SCORES if score != "quantile"])
@given(forecasts())
def test_conformal_sets_nest(score, forecast):
    make, members, observed = forecast
    sets = make(members).conformalize(observed, score).interval(make(members[::-1]), LEVELS)
    inner, outer = (sets.drop_vars("level").isel(level=k) for k in (slice(-1), slice(1, None)))
    nested = (outer.lower <= inner.lower + 1e-9) & (inner.upper <= outer.upper + 1e-9)
    assert (nested | inner.lower.isnull()).all()


@given(forecasts())
def test_the_order_of_the_members_does_not_matter(forecast):
    make, members, observed = forecast
    one, other = make(members), make(np.random.default_rng(0).permuted(members, axis=1))
    for ask in (
        lambda pred: pred.to_dataset(),
        lambda pred: pred.sample(3),
        lambda pred: pred.interval(0.8, "shortest"),
        lambda pred: pred.verify(observed, thresholds=[0]),
    ):
        xr.testing.assert_identical(ask(one), ask(other))

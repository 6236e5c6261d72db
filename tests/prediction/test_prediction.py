"""The rules that every method obeys."""

import pickle

import numpy as np
import pytest
import xarray as xr

import cpit_xr
from tests.laziness import nothing_computes
from tests.prediction.samples import predict, series

PAIRS = cpit_xr.synthetic_pairs("precipitation", n_time=12, n_member=6, n_lat=2, n_lon=3).load()
WEIGHT = xr.Variable(("lon", "rank"), np.random.default_rng(0).dirichlet(np.ones(6), 3))
QUESTIONS = {
    "quantile": lambda pred, y: pred.quantile([0.1, 0.9]),
    "cdf": lambda pred, y: pred.cdf(y),
    "exceedance": lambda pred, y: pred.exceedance([0, 1]),
    "central": lambda pred, y: pred.interval([0.5, 0.9]).upper,
    "shortest": lambda pred, y: pred.interval(0.8, "shortest").upper,
    "mean": lambda pred, y: pred.mean(),
    "std": lambda pred, y: pred.std(),
    "expect": lambda pred, y: pred.expect(np.sqrt),
    "expected_excess": lambda pred, y: pred.expected_excess(y),
    "tail_mean": lambda pred, y: pred.tail_mean(0.9),
    "sample": lambda pred, y: pred.sample(3),
    "ensemble": lambda pred, y: pred.ensemble(),
    "crps": lambda pred, y: pred.crps(y),
    "pit": lambda pred, y: pred.pit(y),
    "weight": lambda pred, y: pred.to_dataset()["weight"],
    "pdf": lambda pred, y: pred.smooth().pdf(y),
    "hdr": lambda pred, y: pred.smooth().hdr(0.8).upper.isel(piece=0),
}
OF_OBSERVATIONS = ["cdf", "expected_excess", "crps", "pit", "pdf"]
each_question = pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)


@pytest.fixture(params=["step", "smooth"])
def make(request):
    def make(forecast, weight=WEIGHT):
        pred = predict(forecast, weight, (0, np.inf))
        return pred.smooth() if request.param == "smooth" else pred

    return make


@each_question
def test_chunks_order_and_neighbours_change_nothing(make, ask):
    expected = ask(make(PAIRS.forecast), PAIRS.observed)
    assert expected.dtype == np.float32
    assert expected.notnull().all()
    assert expected.lat.attrs == PAIRS.lat.attrs

    other = PAIRS.transpose("lon", "member", "lat", "time").chunk(time=5, member=4, lon=2)
    with nothing_computes():
        lazy = ask(make(other.forecast), other.observed)
    assert lazy.chunks is not None
    xr.testing.assert_identical(lazy.compute().transpose(*expected.dims), expected)

    one = {"time": 3, "lat": 1, "lon": 2}
    alone = ask(make(PAIRS.forecast).isel(one), PAIRS.observed.isel(one))
    xr.testing.assert_identical(alone, expected.isel(one))


@each_question
def test_a_missing_forecast_or_missing_weights_give_nan_there_alone(make, ask):
    forecast, weight = PAIRS.forecast.copy(), WEIGHT.copy()
    forecast[0], weight[1] = np.nan, np.nan
    found = ask(make(forecast, weight), PAIRS.observed)
    missing = (PAIRS.time == PAIRS.time[0]) | (PAIRS.lon == PAIRS.lon[1])
    xr.testing.assert_equal(found, ask(make(PAIRS.forecast), PAIRS.observed).where(~missing))


@pytest.mark.parametrize("name", OF_OBSERVATIONS)
def test_a_missing_observation_gives_nan(make, name):
    assert QUESTIONS[name](make(PAIRS.forecast), PAIRS.observed * np.nan).isnull().all()


def test_a_missing_bandwidth_or_level_gives_nan():
    pred, gap = predict([[1.0, 2], [1, 2]]), series([np.nan, 0.5])
    for found in (pred.smooth(gap).mean(), pred.quantile(gap), pred.smooth().quantile(gap)):
        assert found.isnull().values.tolist() == [True, False]


def test_units_are_kept_and_converted():
    pred = predict(PAIRS.forecast)
    in_metres = (PAIRS.observed / 1000).assign_attrs(units="m")
    xr.testing.assert_allclose(pred.crps(in_metres), pred.crps(PAIRS.observed), atol=1e-5)
    units = [found.units for found in (pred.std(), pred.cdf(1), pred.smooth().pdf(1))]
    assert units == ["mm", "1", "1/(mm)"]


def test_interval_levels_are_not_taken_for_pressure_levels():
    forecast = series([[[1.0, 2, 3, 4]] * 2], "level", "member").assign_coords(level=[500, 850])
    found = predict(forecast).interval([0.4, 1]).upper
    assert found.sel(level=850).values.tolist() == [[3], [4]]
    assert found["interval_level"].values.tolist() == [0.4, 1]


def test_sel_keeps_each_cell_with_its_weights(make):
    pred, labels = make(PAIRS.forecast), {"lon": PAIRS.lon.values[::-2], "time": "2018-01-03"}
    xr.testing.assert_identical(pred.sel(labels).mean(), pred.mean().sel(labels))
    late = pred.coords["time"].dt.day > 9
    assert pred.sel(time=late).sizes == {"time": 3, "lat": 2, "lon": 3}


def test_a_prediction_survives_pickling(make):
    pred = make(PAIRS.forecast.chunk(time=5))
    xr.testing.assert_identical(pickle.loads(pickle.dumps(pred)).std(), pred.std())


def test_the_repr_computes_nothing():
    with nothing_computes():
        text = repr(predict(PAIRS.forecast.chunk(), WEIGHT, (0, np.inf)).smooth(0.5))
    assert text.splitlines() == [
        "<cpit_xr.SmoothedPrediction (time: 12, lat: 2, lon: 3)>",
        "    quantity   synthetic 24 h precipitation [mm]",
        "    atoms      6, from 6 members",
        "    weights    calibrated",
        "    bandwidth  0.5",
        "    bounds     0 to inf",
        "    answers    float32, lazy",
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda pred: pred.quantile([0.5, 95]), "q must lie between 0 and 1, but found 95"),
        (lambda pred: pred.quantile(np.nan), "q must lie between 0 and 1"),
        (lambda pred: pred.tail_mean(-0.1), "q must lie between 0 and 1"),
        (lambda pred: pred.interval(90), "level must lie between 0 and 1"),
        (lambda pred: pred.smooth().hdr(90), "level must lie between 0 and 1"),
        (lambda pred: pred.interval(0.9, "widest"), "choose 'central' or 'shortest'"),
        (lambda pred: pred.cdf("wet"), "y must be numbers"),
        (lambda pred: pred.cdf(None), "y must be numbers"),
        (lambda pred: pred.cdf([[1, 2]]), "has shape"),
        (lambda pred: pred.smooth(-1), "bandwidth must be finite and not negative"),
        (
            lambda pred: pred.smooth(-PAIRS.lat.drop_attrs()),
            "bandwidth must be finite and not negative",
        ),
        (lambda pred: pred.smooth("auto"), "bandwidth must be a number"),
        (lambda pred: pred.smooth(PAIRS.forecast), "'member' of bandwidth"),
        (lambda pred: pred.smooth(xr.DataArray(1, attrs={"units": "m"})), "units of bandwidth"),
        (lambda pred: pred.sample(0), "n must be a whole number"),
        (lambda pred: pred.sample(2, seed=0.5), "seed must be an integer"),
        (lambda pred: pred.expect(3), "f must be a function"),
        (lambda pred: pred.expect(np.max), "one number for each element"),
        (lambda pred: pred.crps(PAIRS.observed[:5]), "do not align"),
        (lambda pred: pred.pit(PAIRS.observed.isel(lon=[0, 1])), "not on the grid"),
        (lambda pred: pred.crps(PAIRS.observed.values), "must be a DataArray"),
        (lambda pred: pred.sel(member=0), "cannot select along 'member'"),
    ],
)
def test_a_bad_call_says_what_is_wrong(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(predict(PAIRS.forecast.assign_attrs(units="mm")))

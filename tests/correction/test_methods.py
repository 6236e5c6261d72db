"""Each bias correction against an independent fit of the same criterion."""

import numpy as np
import pytest
from cpit.bc.fit import fit_global_affine
from scipy import optimize, stats

import cpit_xr
from tests.kernels.gam.test_splines import basis
from tests.pairs import faulty, in_turn, labelled, mean_crps, part, statuses


def fitted(pairs, **options):
    return in_turn(pairs, "bias").cpit.fit(calibration="none", **options)


def moments(pairs):
    return pairs.forecast.values.mean(-1), pairs.forecast.values.std(-1, ddof=1)


def corrected_moments(pairs, model):
    atoms = pairs.cpit.predict(model).to_dataset().value.values
    return atoms.mean(-1), atoms.std(-1, ddof=1)


def wavy(n, seed=0):
    """The paper's second design: the error in mean and spread depends on x."""
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    truth, sd = np.sin(2 * np.pi * x), 0.05 + 0.25 * x
    centre, spread = 0.85 * truth + 0.15 * x - 0.05, 0.18 - 0.1 * x
    members = centre[:, None] + spread[:, None] * rng.normal(size=(n, 40))
    return labelled(members, rng.normal(truth, sd), x=x, truth=truth, sd=sd)


@pytest.mark.parametrize("transform", [None, cpit_xr.Log(5), cpit_xr.BoxCox(0.3, 5)])
def test_the_global_fit_equals_the_authors(transform):
    pairs = faulty(stations=3)
    dataset = fitted(pairs, bias="global", transform=transform).dataset
    forward = transform.forward if transform else np.asarray
    for station in range(3):
        one = pairs.isel(station=station)
        theirs = fit_global_affine(forward(one.observed.values), forward(one.forecast.values))
        assert dataset.intercept[station] == pytest.approx(theirs.a, abs=1e-6)
        assert dataset.slope[station] == pytest.approx(theirs.b, abs=1e-6)


def test_the_global_fit_holds_for_a_forecast_that_points_the_wrong_way():
    pairs = faulty()
    pairs["observed"] = -pairs.observed
    theirs = fit_global_affine(pairs.observed.values, pairs.forecast.values)
    assert fitted(pairs, bias="global").dataset.slope == pytest.approx(theirs.b, rel=1e-6)


def test_the_global_correction_maps_each_member():
    pairs = faulty()
    model = fitted(pairs, bias="global", transform=cpit_xr.Log(5), bounds=(6, 15))
    a, b = float(model.dataset.intercept), float(model.dataset.slope)
    members = np.sort(pairs.forecast.values).clip(6, 15)
    expected = np.clip(np.exp(a + b * np.log(members + 5)) - 5, 6, 15)
    np.testing.assert_allclose(pairs.cpit.predict(model).to_dataset().value, expected)


def test_no_bias_and_no_calibration_is_the_raw_ensemble():
    pairs = faulty()
    with pytest.warns(UserWarning, match="transform= has no effect"):
        model = pairs.cpit.fit(bias="none", calibration="none", transform=cpit_xr.Log(5))
    ours, raw = pairs.cpit.predict(model).to_dataset(), pairs.cpit.predict().to_dataset()
    np.testing.assert_array_equal(ours.value, raw.value)
    np.testing.assert_allclose(ours.weight, raw.weight)


def test_the_linear_fit_is_weighted_least_squares():
    pairs = faulty()
    mean, spread = moments(pairs)
    slope, intercept = np.polyfit(mean, pairs.observed, 1, w=1 / spread)
    variance = np.mean(((pairs.observed.values - intercept - slope * mean) / spread) ** 2)
    dataset = fitted(pairs, bias="linear").dataset
    found = [dataset[name] for name in ("intercept", "slope", "log_variance")]
    np.testing.assert_allclose(found, [intercept, slope, np.log(variance)], rtol=1e-6)


def test_the_gam_minimises_the_papers_criterion():
    pairs = wavy(500)
    (mean, spread), x, y = moments(pairs), pairs.x.values, pairs.observed.values
    splines = basis(x, x.min(), x.max(), 5, cyclic=False)
    location = np.column_stack([mean, splines])

    def criterion(theta):
        h = splines @ theta[6:]
        return np.sum(h + (y - location @ theta[:6]) ** 2 / (spread**2 * np.exp(h)))

    best = optimize.minimize(criterion, np.r_[1.0, np.zeros(10)], method="BFGS").x
    centre, sd = corrected_moments(pairs, fitted(pairs, features=["x"], smoothing=1e-6))
    np.testing.assert_allclose(centre, location @ best[:6], atol=2e-3)
    np.testing.assert_allclose(sd, spread * np.exp(splines @ best[6:] / 2), rtol=5e-3)


def test_the_gam_recovers_a_known_mean_and_spread():
    train, test = wavy(3000), wavy(500, seed=1)
    centre, sd = corrected_moments(test, fitted(train, features=["x"], n_splines=10))
    assert np.sqrt(np.mean((centre - test.truth.values) ** 2)) < 0.02
    assert np.median(sd / test.sd.values) == pytest.approx(1, abs=0.05)


def test_gcv_smooths_away_noise_and_keeps_signal_in_each_cell():
    rng = np.random.default_rng(0)
    pairs = faulty(n=1500, stations=2).assign(x=("time", rng.random(1500)))
    pairs["observed"] = pairs.observed + np.sin(4 * np.pi * pairs.x) * pairs.station
    spline = fitted(pairs, features=["x"], n_splines=12).dataset.spline.sel(predictor="location")
    wiggle = abs(spline.diff("basis", 2)).sum(["basis", "feature"])
    assert wiggle[0] < 0.05 * wiggle[1]


def test_terms_are_centred_and_the_year_wraps():
    pairs = faulty(n=1095)
    phase = (pairs.time.dt.dayofyear.values - 1) / 365
    pairs["observed"] = pairs.observed + 3 * np.cos(2 * np.pi * phase)
    spline = fitted(pairs, features=["day_of_year"], n_splines=8).dataset.spline.values[0, 0]
    term = basis(phase, 0, 1, 8, cyclic=True) @ spline
    assert term.mean() == pytest.approx(0, abs=1e-10)
    np.testing.assert_allclose(term, 3 * np.cos(2 * np.pi * phase), atol=0.25)


def test_beyond_the_training_range_the_slope_goes_on_for_one_width_and_then_one_for_one():
    pairs = faulty()
    model, first = fitted(pairs, features=["mean"]), pairs.isel(time=[0])
    low, high = model.dataset.mean_range.values
    departures = first.forecast - first.forecast.mean()
    mean, spread = np.squeeze(
        [
            corrected_moments(
                first.assign(forecast=departures + high + widths * (high - low)), model
            )
            for widths in (0, 0.5, 1, 3)
        ]
    ).T
    slope = float(model.dataset.slope)
    np.testing.assert_allclose(np.diff(mean) / (high - low), [slope / 2, slope / 2, 2])
    np.testing.assert_allclose(spread, spread[0])


def test_a_transform_cannot_stretch_a_damp_member_into_a_flood():
    pairs = (
        cpit_xr.synthetic_pairs("precipitation", n_time=900, n_lat=4, n_lon=5)
        .cpit.split()
        .compute()
    )
    model = pairs.cpit.fit(transform=cpit_xr.Log(0.1), bounds=(0, None))
    test = part(pairs, "test")
    assert test.cpit.predict(model).quantile(1).max() < 3 * pairs.forecast.max()
    assert mean_crps(test, model) < mean_crps(test)


def test_constant_collinear_and_many_covariates_are_fitted():
    rng = np.random.default_rng(0)
    pairs = wavy(1500).assign(constant=("time", np.full(1500, 0.1)))
    noise = {f"noise{i}": ("time", rng.normal(size=1500)) for i in range(12)}
    pairs = pairs.assign(**noise, twin=2 * pairs.x + 1)
    model = fitted(pairs, features=["x", "twin", "constant", *noise])
    assert statuses(model.dataset.status) == {"ok"}
    assert mean_crps(pairs, model) == pytest.approx(
        mean_crps(pairs, fitted(pairs, features=["x"])), rel=0.02
    )


def test_the_censored_logistic_fit_is_maximum_likelihood():
    pairs = faulty(n=800)
    pairs = pairs.assign(
        forecast=(pairs.forecast - 4).clip(0), observed=(pairs.observed - 9).clip(0)
    )
    (mean, spread), y = moments(pairs), pairs.observed.values
    spread = np.maximum(spread, 0.3 * np.sqrt(np.mean(spread**2)))

    def loss(theta):
        law = stats.logistic(
            theta[0] + theta[1] * mean, spread * np.exp(theta[2] / 2) * np.sqrt(3) / np.pi
        )
        return -np.where(y == 0, law.logcdf(0), law.logpdf(y)).sum()

    options = {"bias": "linear", "likelihood": "logistic", "bounds": (0, None), "spread_floor": 0.3}
    dataset = fitted(pairs, **options).dataset
    found = [dataset[name] for name in ("intercept", "slope", "log_variance")]
    np.testing.assert_allclose(found, optimize.minimize(loss, [0, 1, 0]).x, atol=5e-3)


@pytest.mark.parametrize("bias", ["global", "linear"])
def test_a_case_weight_of_two_is_a_repeated_case(bias):
    pairs = faulty(n=200)
    weight = np.where(np.arange(200) < 60, 2.0, 1.0)
    cases = np.r_[np.arange(200), np.arange(60)]
    repeated = labelled(pairs.forecast.values[cases], pairs.observed.values[cases])
    weighted = fitted(pairs.assign(w=("time", weight)), bias=bias, case_weights="w").dataset
    expected = fitted(repeated, bias=bias).dataset
    np.testing.assert_allclose(
        [weighted.intercept, weighted.slope], [expected.intercept, expected.slope]
    )


@pytest.mark.parametrize("bias", ["gam", "linear"])
def test_both_engines_give_one_kind_of_model_and_one_score(bias, tmp_path):
    pairs = cpit_xr.synthetic_pairs(n_time=1200, n_lat=1, n_lon=1).cpit.split().compute()
    native = pairs.cpit.fit(bias=bias)
    pairs.cpit.fit(bias=bias, engine="pygam").save(tmp_path / "model.nc")
    pygam = cpit_xr.load_model(tmp_path / "model.nc")
    assert dict(pygam.dataset.sizes) == dict(native.dataset.sizes)
    assert statuses(pygam.dataset.status.squeeze()) == {"ok"}
    test = part(pairs, "test")
    assert mean_crps(test, pygam) == pytest.approx(mean_crps(test, native), rel=0.01)
    assert mean_crps(test, pygam) < 0.95 * mean_crps(test)


@pytest.mark.parametrize("options", [{}, {"preset": "continuous"}, {"bias": "global"}])
def test_a_code_among_bounded_observations_is_left_out(options):
    pairs = faulty(stations=2)
    coded, missing = (pairs.copy(deep=True) for _ in range(2))
    coded.observed[::50, 0], missing.observed[::50, 0] = 9999, np.nan
    found, expected = (p.cpit.fit(bounds=(0, None), **options) for p in (coded, missing))
    assert mean_crps(pairs, found) == pytest.approx(mean_crps(pairs, expected))


def test_a_mean_that_never_varies_keeps_the_slope_of_the_closed_form():
    rng = np.random.default_rng(0)
    members = 5 + np.outer(rng.integers(1, 9, 200), [-0.25, 0, 0.25])
    pairs = labelled(members, rng.normal(7, 2, 200))
    line, closed = (fitted(pairs, bias=bias) for bias in ("linear", "global"))
    assert line.dataset.slope.item() == pytest.approx(closed.dataset.slope.item())
    precision = 1 / members.var(axis=1)
    expected = precision @ pairs.observed.values / precision.sum()
    np.testing.assert_allclose(corrected_moments(pairs, line)[0], expected)

"""Skill on the later, unseen period of each real record."""

import numpy as np
import pytest
from cpit.bc.fit import fit_global_affine

import cpit_xr
from benchmarks import drift, extremes, predictors, skill
from benchmarks.emos import emos
from benchmarks.real_data import SERIES, SOURCES, periods
from cpit_xr.correction.status import Status
from tests.pairs import in_turn, mean_crps

pytestmark = pytest.mark.usefixtures("real_data")


def emos_crps(name, **options):
    train, test = periods(name)
    return float(emos(train, test, rain=SOURCES[name].rain, **options).crps(test.observed).mean())


def crps_of(name, **options):
    train, test = periods(name)
    return mean_crps(test, train.cpit.fit(**options))


def geometric_mean(ratios):
    return np.exp(np.mean(np.log(ratios)))


@pytest.mark.parametrize("name", ["List auf Sylt", "Magdeburg"])
def test_the_defaults_are_a_tenth_better_than_raw(name):
    assert crps_of(name) < 0.9 * mean_crps(periods(name)[1])


@pytest.mark.parametrize("bias", ["global", "gam"])
def test_all_dry_ensembles_do_not_break_the_log_transform(bias):
    found = crps_of(
        "Innsbruck rain", bias=bias, transform=cpit_xr.Log(offset=0.1), bounds=(0, None)
    )
    assert found < mean_crps(periods("Innsbruck rain")[1])


def test_the_global_fit_equals_the_authors():
    train, _ = periods("Magdeburg")
    ours = (
        in_turn(train, "bias").cpit.fit(bias="global", calibration="none", spread_floor=0).dataset
    )
    theirs = fit_global_affine(train.observed.values, train.forecast.values)
    np.testing.assert_allclose(
        [ours.intercept, ours.slope], [theirs.a, theirs.b], rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("name", SERIES)
def test_our_emos_equals_an_independent_one(name):
    assert emos_crps(name) == pytest.approx(SOURCES[name].reference_emos, abs=0.001)


def test_the_presets_beat_emos():
    ratios = [
        crps_of(name, preset=SOURCES[name].preset) / SOURCES[name].reference_emos for name in SERIES
    ]
    assert geometric_mean(ratios) <= 0.98
    assert max(ratios) <= 1.02


def test_recent_errors_beat_emos_by_more():
    ratios = [
        crps_of(name, preset="continuous", recent_errors=True, delay=source.delay)
        / source.reference_emos
        for name, source in SOURCES.items()
        if source.delay
    ]
    assert len(ratios) == 3
    assert geometric_mean(ratios) <= 0.92


@pytest.mark.parametrize("name", ["Pacific Northwest", "East Africa rain"])
def test_pooling_beats_local_and_pooled_emos(name):
    source = SOURCES[name]
    found = crps_of(name, preset=source.preset, pool=source.pool)
    assert found < min(emos_crps(name), emos_crps(name, pool=source.pool))


@pytest.mark.parametrize("name", SOURCES)
def test_no_preset_is_worse_than_raw(name):
    test = periods(name)[1]
    ours = extremes.predicted(name).crps(test.observed)
    assert ours.mean() < test.cpit.predict().crps(test.observed).where(ours.notnull()).mean()


def test_the_benchmark_prints_every_method(capsys):
    skill.main(["Frankfurt rain"])
    printed = capsys.readouterr().out
    assert "raw          0.752" in printed
    assert all(method in printed for method in ("climatology", "CPIT(GAM)", "EMOS", "preset"))


def test_the_papers_gam_does_not_run_away_on_short_records_of_rain():
    pairs = periods("East Africa rain")[0].cpit.split()
    test = pairs.isel(time=pairs.split == "test")
    crps = test.cpit.predict(pairs.cpit.fit()).crps(test.observed)
    assert crps.mean() < 1.5 * mean_crps(test)
    assert crps.max() < 2 * pairs.observed.max()


def test_far_intervals_keep_their_level():
    outside_99, outside_99_8 = extremes.pooled_misses()
    assert outside_99 <= 0.013
    assert outside_99_8 <= 0.0045


@pytest.mark.parametrize("name", extremes.ALL)
def test_no_observation_was_impossible(name):
    assert extremes.impossible(name) == 0


def test_without_tails_some_were():
    assert extremes.impossible("Magdeburg", tails=False) > 0


def test_no_river_gets_a_much_worse_forecast_than_the_raw_one():
    assert extremes.ratio_to_raw("GloFAS discharge").max() <= 1.05


def test_predictors_match_the_published_forest_and_beat_emos():
    axams, hannover = predictors.axams(), predictors.hannover()
    assert axams.loc["EMOS", "CRPS"] == pytest.approx(0.7867, abs=1e-4)
    assert hannover.loc["EMOS", "CRPS"] == pytest.approx(0.6325, abs=1e-4)
    assert axams.loc["preset, predictors", "CRPS"] <= 0.7419
    assert hannover.loc["preset, predictors", "CRPS"] <= 0.97 * 0.6325
    assert all(0.87 <= t.loc["preset, predictors", "90% cover"] <= 0.93 for t in (axams, hannover))


def test_new_stations_beat_pooled_emos():
    crps = predictors.new_stations()["CRPS"]
    assert crps["preset, pooled"] < crps["EMOS, pooled"] < crps["raw"]


def test_adaptation_holds_the_coverage_at_little_cost():
    table = drift.table()
    assert table["adaptive"].between(0.88, 0.92).all()
    assert (table["CRPS ratio"] <= 1.005).all()


def test_the_papers_gam_keeps_its_results_where_a_variance_collapses():
    # Some cells are so near the edge that even the centre of the ridge decides their fallback.
    model = periods("East Africa rain")[0].cpit.fit(transform=cpit_xr.Log(0.1), bounds=(0, None))
    assert np.count_nonzero(model.dataset.status & Status.NOT_CONVERGED) == 207

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from cpit_xr import plot


@pytest.fixture(scope="module")
def scores(pairs, both):
    options = {"dim": ..., "thresholds": [12, 3], "climatology": pairs.observed}
    return {name: pred.verify(pairs.observed, **options) for name, pred in both.items()}


def members_and_observations(pairs):
    observed = pairs.observed.values.ravel()
    members = pairs.forecast.transpose(..., "member").values.reshape(observed.size, -1)
    return members[np.isfinite(observed)], observed[np.isfinite(observed)]


def test_the_pit_histogram_is_the_density_of_the_ranks(pairs, scores):
    members, observed = members_and_observations(pairs)
    pit = (members < observed[:, None]).mean(axis=1)
    raw, _ = plot.pit_histogram(scores)
    assert_allclose(raw.get_data().values, np.histogram(pit, 10, (0, 1), density=True)[0], 1e-5)
    assert [text.get_text() for text in raw.axes.get_legend().texts][1:] == list(scores)


@pytest.mark.parametrize(("n_independent", "n"), [(None, 4400), (400, 400), (10**6, 4400)])
def test_the_band_holds_95_percent_of_uniform_bins(scores, n_independent, n):
    (steps,) = plot.pit_histogram(scores["raw"], n_independent=n_independent)
    band = steps.axes.patches[0]
    draws = np.random.default_rng(0).multinomial(n, [0.1] * 10, 50_000) * 10 / n
    ends = band.get_y(), band.get_y() + band.get_height()
    assert_allclose(ends, np.quantile(draws, [0.025, 0.975]), atol=10.01 / n)  # One case.


def test_reliability_has_a_panel_for_each_threshold(pairs, scores):
    members, observed = members_and_observations(pairs)
    grid = plot.reliability(scores)
    assert isinstance(grid, xr.plot.FacetGrid)
    for ax, threshold in zip(grid.axs.flat, (12, 3), strict=True):
        probability = (members > threshold).mean(axis=1)
        frequency = [(observed > threshold)[probability == p].mean() for p in np.arange(9) / 8]
        assert_allclose(ax.lines[1].get_xydata(), np.c_[np.arange(9) / 8, frequency], 1e-5)
        assert ax.get_title() == f"threshold = {threshold} degC"


def test_brier_skill_runs_along_ascending_thresholds(scores):
    _, ax = plt.subplots(1, 2)
    lines = plot.brier_skill(scores, ax=ax[0])
    for line, one in zip(lines, scores.values(), strict=True):
        assert line.axes is ax[0]
        assert_allclose(line.get_xydata(), np.c_[[3, 12], one.brier_skill.values[::-1]])
    assert ax[0].get_xlabel() == "threshold [degC]"


def test_panels_follow_their_labels_and_keep_the_colours(pairs, both):
    by_lat = {k: p.verify(pairs.observed, dim=["time", "lon"]) for k, p in both.items()}
    grid = plot.pit_histogram(by_lat, row="forecast", col="lat")
    steps = grid.axs[1, 2].patches[-1]
    assert grid.axs[1, 2].get_title() == "calibrated, lat = 70"
    assert_allclose(steps.get_data().values, by_lat["calibrated"].pit_histogram[:, 2] / 160, 1e-6)
    assert steps.get_edgecolor() != grid.axs[0, 2].patches[-1].get_edgecolor()
    wrapped = plot.pit_histogram(by_lat, col="lat", col_wrap=2)
    assert [ax.get_visible() for ax in wrapped.axs.flat] == [True, True, True, False]


def test_a_title_names_only_what_all_forecasts_share(scores):
    leads = {f"{n}": scores["raw"].assign_coords(lead=n, height=2) for n in (24, 48)}
    assert plot.pit_histogram(leads)[0].axes.get_title() == "height = 2"


def test_mistakes_name_the_fix(pairs, both, scores):
    by_cell = both["raw"].verify(pairs.observed)
    with pytest.raises(ValueError, match=r"no room for the dimension 'lat', 'lon'.*verify\(dim"):
        plot.pit_histogram(by_cell)
    with pytest.raises(ValueError, match="cannot make panels of 'height'"):
        plot.pit_histogram(by_cell, col="height")
    with pytest.raises(ValueError, match=r"verify\(thresholds= and climatology=\)"):
        plot.brier_skill(by_cell)
    with pytest.raises(TypeError, match=r"takes a Dataset.*not a Prediction"):
        plot.reliability(both)
    with pytest.raises(ValueError, match="each threshold needs a panel"):
        plot.reliability(scores, ax=plt.gca())
    with pytest.raises(ValueError, match="cannot go with row= or col="):
        plot.reliability(scores, ax=plt.gca(), col="threshold")
    with pytest.raises(ValueError, match="must share their cases, cells, bins and thresholds"):
        plot.brier_skill({"a": scores["raw"], "b": scores["raw"].isel(threshold=[0])})

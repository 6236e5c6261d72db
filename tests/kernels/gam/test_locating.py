import numpy as np
import pytest

from cpit_xr.kernels.gam.locating import TABLES, Feature, locate
from tests.kernels.gam.test_splines import basis

KINDS = np.array(
    [Feature.CYCLIC, Feature.MEAN, Feature.LOG_SPREAD, Feature.TIMES_CENTRED_MEAN, Feature.GIVEN]
)
ORDERS = {  # The cell of each case.
    "one station": np.zeros(70, int),
    "one field": np.arange(45),
    "fields in turn": np.tile(np.arange(19), 40),
    "a few cells in turn": np.tile(np.arange(3), 110),
    "series in turn": np.repeat(np.arange(5), 23),
    "at random": np.random.default_rng(0).integers(0, 45, 200),
}


def model(rng, cell, n_splines, dtype):
    """Return tables for 45 cells, of which some have two folds."""
    fit, ends = 2 * cell + np.arange(cell.size) // 50 % 2, np.array([-1, 0.2])
    ranges = rng.random((45, 5, 2)) + ends
    ranges[:, 0] = 0, 1
    by_cell = {
        "mean_range": rng.random((45, 2)) + 2 * ends,
        "spread_limit": rng.uniform(1, 3, 45),
        "spread_floor": rng.uniform(0, 1.5, 45),
        "widest_spread": rng.uniform(0, 4, 45),
        "usual_mean": rng.normal(size=45),
        "feature_range": ranges,
        "term_range": rng.random((45, 2, 5, 2)) + ends,
    }
    by_fit = {name: rng.normal(size=90) for name in ("intercept", "slope", "log_variance")}
    by_fit["spline"] = rng.normal(size=(90, 2, 5, n_splines))
    return {
        name: (values.astype(dtype), row)
        for tables, row in ((by_cell, cell), (by_fit, fit))
        for name, values in tables.items()
    }


def slowly(own, mean, spread, inputs, n_terms):
    held = (
        np.clip(mean, *own["mean_range"]),
        min(spread, max(own["spread_limit"], own["spread_floor"])),
    )
    features = (
        inputs[0],
        held[0],
        np.log(held[1]),
        inputs[1] * (held[0] - own["usual_mean"]),
        inputs[2],
    )
    total = np.array([own["intercept"] + own["slope"] * held[0], own["log_variance"]])
    for f, x in enumerate(features[:n_terms]):
        splines = basis([x], *own["feature_range"][f], own["spline"].shape[2], f == 0)[0]
        total += np.clip(own["spline"][:, f] @ splines, *own["term_range"][:, f].T)
    stretch = min(np.exp(total[1] / 2), max(own["widest_spread"] / held[1], 1))
    return total[0], stretch, held != (mean, spread)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("n_terms", "n_splines", "dtype", "error"),
    [(5, 4, "f8", 1e-12), (5, 11, "f8", 1e-12), (5, 8, "f4", 1e-5), (0, 4, "f8", 1e-12)],
)
def test_each_case_gets_scipys_splines_from_its_own_rows(order, n_terms, n_splines, dtype, error):
    rng, n = np.random.default_rng(n_splines), ORDERS[order].size
    tables = model(rng, ORDERS[order], n_splines, dtype)
    mean, spread, inputs = rng.normal(size=n), rng.lognormal(size=n), rng.random((3, n))
    given = {name: tables[name] for name in (TABLES if n_terms else TABLES[:-4])}
    found = np.array(locate(mean, spread, KINDS[:n_terms], inputs, given))
    for case in range(n):
        own = {name: values[row[case]].astype(float) for name, (values, row) in tables.items()}
        expected = slowly(own, mean[case], spread[case], inputs[:, case], n_terms)
        np.testing.assert_allclose(found[:, case], expected, rtol=error, atol=error)


@pytest.mark.parametrize("span", [(0.0, 1.0), (1.0, 1.0), (np.nan, np.nan)])
def test_an_input_that_is_not_finite_gives_nan(span):
    tables = model(np.random.default_rng(0), np.zeros(6, int), 5, "f8")
    tables["feature_range"][0][:, 4] = span
    mean, spread, inputs = np.zeros(6), np.ones(6), np.full((3, 6), 0.5)
    inputs[2, :3], mean[3], spread[4] = (np.nan, np.inf, -np.inf), np.nan, np.nan
    centre, stretch, _ = locate(mean, spread, KINDS, inputs, tables)
    assert np.isnan([centre, stretch]).tolist() == [[True] * 5 + [False]] * 2

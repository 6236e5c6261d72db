import numpy as np
import pytest
from scipy.interpolate import BSpline

from cpit_xr.kernels.gam.designs import TILE
from cpit_xr.kernels.gam.splines import fill_term, penalty_basis, sum_terms
from tests.kernels.calling import called


def basis(x, low, high, n_splines, cyclic):
    """Return SciPy's cubic B-splines on equally spaced knots."""
    intervals = n_splines if cyclic else n_splines - 3
    knots = low + (high - low) * np.arange(-3, intervals + 4) / intervals
    columns = BSpline.design_matrix(np.clip(x, low, high), knots, 3, extrapolate=True).toarray()
    if cyclic:
        columns[:, :3] += columns[:, -3:]
    return columns[:, :n_splines]


@pytest.mark.parametrize("n_splines", [4, 5, 11])
def test_terms_equal_scipys_splines_held_to_both_ranges(n_splines):
    rng = np.random.default_rng(0)
    features = np.stack([rng.uniform(0, 1, 200), rng.uniform(-4, 6, 200)])
    cyclic, ranges = np.array([True, False]), np.array([[[0.0, 1], [-2, 5]]])
    spline, limits = rng.normal(size=(1, 2, 2, n_splines)), np.tile([-0.4, 0.6], (1, 2, 2, 1))
    found = sum_terms(features, cyclic, ranges, spline, limits, np.zeros(200, np.intp))
    for p in range(2):
        terms = [
            basis(features[f], *ranges[0, f], n_splines, cyclic[f]) @ spline[0, p, f]
            for f in range(2)
        ]
        np.testing.assert_allclose(found[p], np.clip(terms, -0.4, 0.6).sum(axis=0), atol=1e-12)


@pytest.mark.parametrize("cyclic", [False, True])
def test_the_penalty_is_the_sum_of_squared_second_differences(cyclic):
    directions, roughness = penalty_basis(7, cyclic)
    own = np.random.default_rng(1).normal(size=6)
    c = directions @ own
    second = np.roll(c, 1) - 2 * c + np.roll(c, -1) if cyclic else np.diff(c, 2)
    assert roughness @ own**2 == pytest.approx(second @ second)
    assert np.linalg.matrix_rank(np.column_stack([directions, np.ones(7)])) == 7


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("n_splines", [4, 9])
def test_a_design_holds_scipys_splines(n_splines, cyclic):
    x, design = np.linspace(-1, 3, TILE), np.zeros((1, n_splines + 2, TILE))
    room = np.empty((n_splines, TILE))
    called(fill_term)(x, (-1.0, 3.0), cyclic, np.eye(n_splines), 2, design, room)
    np.testing.assert_allclose(design[0, 2:].T, basis(x, -1, 3, n_splines, cyclic), atol=1e-14)


@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-12), ("f4", 1e-5)])
def test_each_case_takes_its_own_rows(dtype, error):
    rng = np.random.default_rng(2)
    x, row, range_row = rng.uniform(-1, 2, (1, 75)), rng.integers(0, 6, 75), rng.integers(0, 3, 75)
    spline = rng.normal(size=(6, 2, 1, 8)).astype(dtype)
    ranges, ends = (
        rng.uniform(0, 1, (3, *shape)) + np.r_[-1, 0.5] for shape in ((1, 2), (2, 1, 2))
    )
    ranges, ends = ranges.astype(dtype), ends.astype(dtype)
    found = sum_terms(x, np.array([False]), ranges, spline, ends, row, range_row)
    for case, (r, q) in enumerate(zip(row, range_row, strict=True)):
        terms = spline[r, :, 0] @ basis(x[0, [case]], *ranges[q, 0].tolist(), 8, False)[0]
        np.testing.assert_allclose(found[:, case], np.clip(terms, *ends[q, :, 0].T), atol=error)


@pytest.mark.parametrize("span", [(0.0, 1.0), (1.0, 1.0), (np.nan, np.nan)])
def test_a_feature_that_is_not_finite_gives_nan(span):
    features, limits = np.array([[np.nan, np.inf, -np.inf, 0.5]]), np.tile([-9.0, 9], (1, 2, 1, 1))
    found = sum_terms(
        features,
        np.array([False]),
        np.array([[span]]),
        np.ones((1, 2, 1, 5)),
        limits,
        np.zeros(4, int),
    )
    np.testing.assert_allclose(found, [[np.nan, np.nan, np.nan, 1]] * 2)

import numpy as np

from cpit_xr.kernels.affine import fit_affine


def test_each_fit_is_that_of_its_own_cases_alone():
    rng = np.random.default_rng(0)
    mean, spread, weight = 1e5 + rng.normal(size=(2, 61)), *rng.uniform(0.5, 2, (2, 2, 61))
    observed, chosen = (
        mean + rng.normal(size=(2, 61)),
        rng.random((4, 61)) < [[1], [0.8], [0.5], [0.2]],
    )
    observed[0, 3], weight[0, 3] = np.nan, 0
    intercept, slope = fit_affine(observed, mean, spread, weight, chosen)
    for cell, k in np.ndindex(2, 4):
        used = chosen[k] & (weight[cell] > 0)
        y, m, s, w = (values[cell, used] for values in (observed, mean, spread, weight))
        t = (y - intercept[cell, k] - slope[cell, k] * m) / (slope[cell, k] * s)
        # Both derivatives of the sum of w * (log(slope) + t ** 2 / 2) are zero.
        np.testing.assert_allclose([w @ (t / s), w @ (1 - t * t - t * (m - 1e5) / s)], 0, atol=1e-8)


def test_a_fit_whose_own_observations_are_all_zero_has_no_slope():
    rng = np.random.default_rng(1)
    (mean, spread), observed = rng.uniform(0.5, 2, (2, 20, 61)), np.zeros((20, 61))
    observed[:, 5] = rng.random(20)
    chosen = np.arange(61) != [[-1], [5]]
    _, slope = fit_affine(observed, mean, spread, np.ones((20, 61)), chosen)
    assert (slope > 0).tolist() == [[True, False]] * 20

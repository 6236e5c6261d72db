import numpy as np
import pytest

from cpit_xr.kernels.gam.penalised import Equations, choose_smoothing, solve
from tests.kernels.calling import called

RNG = np.random.default_rng(0)
DESIGN = np.vstack([np.ones(120), RNG.normal(size=(6, 120))])
WEIGHT = RNG.uniform(0.5, 2, 120)
Y = DESIGN[1] - 0.5 * DESIGN[2] + 0.4 * DESIGN[3] + RNG.normal(size=120)


def solved(y, now, penalty, invert=True, least=0.0):
    equations = Equations.empty(7, 3, 13)
    equations.system[:, :7] = np.tril(np.vstack([DESIGN, y]) * WEIGHT @ DESIGN.T)
    called(solve)(equations, penalty, now, invert, least)
    return equations


def ridge(y, penalty):
    """Return the coefficients and the hat matrix, the slow way."""
    solver = np.linalg.solve(DESIGN * WEIGHT @ DESIGN.T + np.diag(penalty), DESIGN * WEIGHT)
    return solver @ y, DESIGN.T @ solver


@pytest.mark.parametrize("invert", [False, True])
def test_a_step_is_ridge_regression(invert):
    penalty, now = np.arange(7.0) ** 3, np.linspace(-1, 1, 7)
    step = solved(Y, now, penalty, invert).system[-1, :7]
    np.testing.assert_allclose(now + step, ridge(Y + now @ DESIGN, penalty)[0])


def test_a_system_that_has_no_minimum_gives_nan():
    assert np.isnan(solved(Y, np.zeros(7), np.full(7, -1e3)).system[-1, :7]).all()


def test_a_column_that_the_others_explain_too_well_gives_nan():
    gram = DESIGN * WEIGHT @ DESIGN.T
    least = (np.diag(np.linalg.cholesky(gram)) ** 2 / np.diag(gram)).min()
    steps = [
        solved(Y, np.zeros(7), np.zeros(7), least=k * least).system[-1, :7] for k in (0.99, 1.01)
    ]
    assert np.isnan(steps).tolist() == [[False] * 7, [True] * 7]


@pytest.mark.parametrize("seed", range(12))
def test_each_term_in_turn_gets_the_least_gcv(seed):
    rng = np.random.default_rng(seed)
    y, now = rng.normal(0, 0.2, 7) @ DESIGN + rng.normal(size=120), rng.normal(size=7)
    term, roughness = np.array([0, 0, 0, 1, 1, 1, 2]), np.array([0.0, 0, 1, 1, 2, 1, 3])
    grid = 10.0 ** np.arange(3, -0.1, -0.25)

    def gcv(*smoothing):
        _, hat = ridge(y, roughness * np.array(smoothing)[term])
        return WEIGHT @ (y - hat @ y) ** 2 / (120 - 1.4 * np.trace(hat)) ** 2

    expected = [1.0, 1.0, 1.0]
    for t in range(3):
        scores = np.array([gcv(*expected[:t], value, *expected[t + 1 :]) for value in grid])
        expected[t] = grid[scores <= scores.min() * (1 + 1e-5)].max()
    left, penalty = y - now @ DESIGN, roughness.copy()
    equations, facts = solved(left, now, penalty), (WEIGHT @ left**2, 120.0, 1.0)
    found = [
        called(choose_smoothing)(equations, penalty, now, columns, roughness, grid, facts)
        for columns in ((1, 3), (3, 6), (6, 7))
    ]
    assert found == expected
    np.testing.assert_allclose(penalty, roughness * np.array(expected)[term], atol=2e-9)
    np.testing.assert_allclose(now + equations.system[-1, :7], ridge(y, penalty)[0])

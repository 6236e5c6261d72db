import numpy as np
import pytest

from cpit_xr.kernels.penalised import accumulate, choose_smoothing, fill_gram, project, solve

RNG = np.random.default_rng(0)
DESIGN = np.vstack([np.ones(120), RNG.normal(size=(6, 120))])
WEIGHT = RNG.uniform(0.5, 2, 120)
Y = DESIGN[1] - 0.5 * DESIGN[2] + 0.4 * DESIGN[3] + RNG.normal(size=120)
ONE = np.arange(1)


def normal_equations():
    gram, gradient = np.zeros((1, 7, 7)), np.zeros((1, 7))
    fill_gram(DESIGN[None], WEIGHT[None], ONE, gram)
    project(DESIGN[None], (WEIGHT * Y)[None], ONE, gradient)
    return gram, gradient


def ridge(y, penalty):
    """Return the coefficients and the hat matrix, the slow way."""
    solver = np.linalg.solve(DESIGN * WEIGHT @ DESIGN.T + np.diag(penalty), DESIGN * WEIGHT)
    return solver @ y, DESIGN.T @ solver


def test_a_step_is_ridge_regression():
    penalty, now = np.arange(7.0) ** 3, np.linspace(-1, 1, 7)
    step, fit, residual = np.empty((1, 7)), np.empty((1, 2)), Y[None].copy()
    solve(*normal_equations(), now[None], penalty[None], ONE, step, fit, np.empty((2, 7, 7)))
    accumulate(DESIGN[None], -step, ONE, residual)
    expected, hat = ridge(Y + now @ DESIGN, penalty)
    np.testing.assert_allclose(now + step[0], expected)
    np.testing.assert_allclose(residual[0], Y - step[0] @ DESIGN)
    assert fit[0] == pytest.approx([WEIGHT @ (Y**2 - residual[0] ** 2), np.trace(hat)])


def test_each_term_in_turn_gets_the_least_gcv():
    term, roughness = np.array([-1, 0, 0, 0, 1, 1, 1]), np.array([0.0, 1, 1, 1, 1, 1, 1])
    grid, one = 10.0 ** np.arange(4, -2, -1), np.ones(1)

    def gcv(*smoothing):
        _, hat = ridge(Y, roughness * np.array(smoothing)[term])
        return WEIGHT @ (Y - hat @ Y) ** 2 / (120 - 1.4 * np.trace(hat)) ** 2

    first = min(grid, key=lambda value: gcv(value, 1.0))
    second = min(grid, key=lambda value: gcv(first, value))
    facts = WEIGHT @ Y**2 * one, 120 * one, one
    found = choose_smoothing(
        *normal_equations(), np.zeros((1, 7)), *facts, roughness, term, grid, np.ones((1, 2))
    )
    assert found.tolist() == [[first, second]]
    assert first < second  # The first term has signal, and the second has none.

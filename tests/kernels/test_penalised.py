import numpy as np
import pytest

from cpit_xr.kernels.penalised import absorb_groups, choose_penalty, normal_equations, solve


@pytest.fixture
def system():
    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(120), rng.normal(size=(6, 120))])
    weight = rng.uniform(0.5, 2, 120)
    y = design[1] - 0.5 * design[2] + 0.4 * design[3] + rng.normal(size=120)
    gram, gradient = np.empty((7, 7)), np.empty(7)
    residual = normal_equations(design, weight * y, weight, gram, gradient)
    return design, weight, y, gram, gradient, residual


def ridge(design, weight, y, penalty):
    """Return the coefficients and the hat matrix, the slow way."""
    solver = np.linalg.solve(design * weight @ design.T + np.diag(penalty), design * weight)
    return solver @ y, design.T @ solver


def test_a_step_is_ridge_regression(system):
    design, weight, y, gram, gradient, _ = system
    penalty, now, step = np.arange(7.0) ** 3, np.linspace(-1, 1, 7), np.empty(7)
    freedom = solve(gram, gradient, penalty, now, step)
    expected, hat = ridge(design, weight, y + now @ design, penalty)
    np.testing.assert_allclose(now + step, expected)
    assert freedom == pytest.approx(np.trace(hat))


def test_no_single_move_lowers_gcv(system):
    design, weight, y, gram, gradient, residual = system
    term, roughness = np.array([-1, 0, 0, 0, 1, 1, 1]), np.array([0.0, 1, 1, 1, 1, 1, 1])
    level, penalty = np.array([4.0, 0.0]), np.empty(7)
    while choose_penalty(
        gram, gradient, residual, 120, np.zeros(7), 1.0, roughness, term, -3.0, level, penalty
    ):
        pass

    def gcv(levels):
        _, hat = ridge(design, weight, y, roughness * 10 ** levels[term])
        return 120 * weight @ (y - hat @ y) ** 2 / (120 - 1.4 * np.trace(hat)) ** 2

    assert level[0] <= 1  # The first term has signal, and the second has none.
    assert level[1] >= 2
    np.testing.assert_allclose(penalty, roughness * 10 ** level[term], atol=1e-8)
    for move in (size * way for size in range(-4, 5) for way in np.eye(2)):
        assert gcv(level + move) > gcv(level) * (1 - 1e-4)


def test_absorbed_groups_equal_explicit_offsets(system):
    design, weight, y, gram, gradient, _ = system
    group, step = np.arange(120) % 4, np.empty(7)
    alone, response, variance = np.empty(4), np.empty((4, 7)), np.empty(4)
    absorb_groups(
        design,
        weight * y,
        weight,
        group,
        np.zeros(4),
        3.0,
        gram,
        gradient,
        alone,
        response,
        variance,
    )
    solve(gram, gradient, np.zeros(7), np.zeros(7), step)
    whole = np.vstack([design, np.eye(4)[:, group]])
    expected, _ = ridge(whole, weight, y, np.r_[np.zeros(7), np.full(4, 3.0)])
    np.testing.assert_allclose(np.r_[step, alone - response @ step], expected, atol=1e-12)

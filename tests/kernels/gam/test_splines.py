import numpy as np
import pytest
from scipy.interpolate import BSpline

from cpit_xr.kernels.gam.designs import TILE
from cpit_xr.kernels.gam.splines import fill_term, penalty_basis
from tests.kernels.calling import called


def basis(x, low, high, n_splines, cyclic):
    """Return SciPy's cubic B-splines on equally spaced knots."""
    intervals = n_splines if cyclic else n_splines - 3
    knots = low + (high - low) * np.arange(-3, intervals + 4) / intervals
    columns = BSpline.design_matrix(np.clip(x, low, high), knots, 3, extrapolate=True).toarray()
    if cyclic:
        columns[:, :3] += columns[:, -3:]
    return columns[:, :n_splines]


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

import numpy as np
import pytest
from scipy import stats

from cpit_xr.kernels.gam import assessing, solver
from cpit_xr.kernels.gam.assessing import INFORMATION, LOG_VARIANCE, SCORE, Training, assess
from cpit_xr.kernels.gam.designs import TILE, fill_grams
from cpit_xr.kernels.gam.steps import Problem, Room, find_step
from tests.kernels.calling import called
from tests.kernels.gam.test_designs import in_tiles

N = 2 * TILE
RNG = np.random.default_rng(0)
Y = np.clip(RNG.normal(1, 1.5, N), 0, 3)
WEIGHT, SPREAD = RNG.uniform(0.5, 2, (2, N))
DESIGN, THETA = np.vstack([np.ones(N), RNG.normal(size=(2, N))]), RNG.normal(size=(2, 3))
GROUP = RNG.integers(0, 5, N)


def losses(likelihood, eta):
    sd = SPREAD * np.exp(eta[1] / 2)
    if likelihood == "gaussian":
        return -WEIGHT * stats.norm(eta[0], sd).logpdf(Y)
    law = stats.logistic(eta[0], sd * np.sqrt(3) / np.pi)
    return -WEIGHT * np.select([Y == 0, Y == 3], [law.logcdf(Y), law.logsf(Y)], law.logpdf(Y))


class Walker:
    """One cell of two folds, standing at the coefficients `theta`."""

    def __init__(self, likelihood, theta, following=0, dtype="f8", offsets=None):
        self.cases = cases = Training.empty(np.array([1, 2]), 3, 3, dtype)
        cases.design[:, :3] = in_tiles(DESIGN)
        rows = [assessing.OBSERVED, assessing.SIDE, assessing.WEIGHT, assessing.INVERSE_SPREAD]
        cases.by_case[rows] = Y, 1 * (Y == 3) - (Y == 0), WEIGHT, 1 / SPREAD
        self.logistic, self.group = likelihood == "logistic", None if offsets is None else GROUP
        self.problem = Problem(np.full((2, 3), 0.1), np.array([3]), 0.0, self.logistic, (0.0, 3.0))
        offsets = np.zeros((2, 1)) if offsets is None else offsets
        self.room = Room.of(self.problem, cases, offsets.shape[1])
        self.parameter = np.hstack([theta, np.zeros((2, 1)), offsets])
        for p in (1, 0):
            self.loss, self.residual, _ = called(assess)(
                cases, self.logistic, self.group, self.parameter[p], p, following
            )

    def go(self, p, step):
        self.room.step[:3] = step
        state = self.cases, self.room, self.parameter[p], p, self.loss, float(N)
        return called(solver._descend)(self.logistic, None, *state)[0]


@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-6), ("f4", 1e-4)])
@pytest.mark.parametrize("likelihood", ["gaussian", "logistic"])
@pytest.mark.parametrize("p", [0, 1])
def test_loss_and_scores_equal_scipys(likelihood, p, dtype, error):
    here, origin = (Walker(likelihood, theta, p, dtype) for theta in (THETA, 0 * THETA))
    eta, nudge = THETA @ DESIGN, 1e-6 * np.eye(2)[p, :, None]
    # The kernels leave out a constant.
    fall = losses(likelihood, 0 * eta) - losses(likelihood, eta)
    assert origin.loss - here.loss == pytest.approx(fall.sum(), rel=error)
    score = (losses(likelihood, eta - nudge) - losses(likelihood, eta + nudge)) / 2e-6
    np.testing.assert_allclose(here.cases.by_case[SCORE], score, rtol=error, atol=error)
    by_fold = (DESIGN * score).reshape(3, 2, TILE).sum(axis=2).T
    np.testing.assert_allclose(here.cases.gradient[1:, :3].sum(2), by_fold, atol=10 * error)
    information = here.cases.by_case[INFORMATION]
    assert (information > 0).all()
    assert here.residual == pytest.approx((score**2 / information).sum(), rel=error)


@pytest.mark.parametrize("left_out", [-1, 1])
def test_a_pools_step_is_that_of_a_design_with_a_column_for_each_cell(left_out):
    offsets = np.random.default_rng(1).normal(size=(2, 5))
    walker = Walker("gaussian", THETA, offsets=offsets)
    cases, room = walker.cases, walker.room
    called(fill_grams)(
        cases.design, cases.by_case[INFORMATION], cases.fold, room.grams[0], room.weighted
    )
    state = walker.parameter[0], 0, left_out, True, walker.residual, float(N)
    unit, _ = called(find_step)(walker.problem, GROUP, cases, room, *state)

    design, now = np.vstack([DESIGN, np.eye(5)[GROUP].T]), np.hstack([THETA, offsets])
    precision = WEIGHT / (SPREAD**2 * np.exp(now[1] @ design)) * np.repeat([left_out != 1, 1], TILE)
    penalty = precision.sum() / N * np.r_[[0.1] * 3, [1] * 5]
    best = np.linalg.solve(design * precision @ design.T + np.diag(penalty), design * precision @ Y)
    assert unit == pytest.approx(precision.sum() / N)
    np.testing.assert_allclose(np.delete(room.step, 3), best - now[0], rtol=1e-6)


def test_a_step_is_halved_until_it_lowers_the_penalised_loss():
    walker = Walker("gaussian", THETA)
    walker.room.penalty[:], step = 2.0, walker.cases.gradient[:, :3].sum(axis=(0, 2))

    def criterion(length):
        theta = THETA + np.outer([length, 0], step)
        return losses("gaussian", theta @ DESIGN).sum() + theta[0] @ theta[0]

    length = next(h for h in 0.5 ** np.arange(20) if criterion(h) < criterion(0))
    assert length < 1
    assert walker.go(0, step) == pytest.approx(criterion(0) - criterion(length))
    np.testing.assert_allclose(walker.parameter[0, :3], THETA[0] + length * step)


def test_no_log_variance_moves_by_more_than_three():
    too_narrow = THETA - [[0, 0, 0], [5, 0, 0]]
    walker = Walker("gaussian", too_narrow)
    walker.go(1, 100 * np.eye(3)[0])
    np.testing.assert_allclose(walker.cases.by_case[LOG_VARIANCE], too_narrow[1] @ DESIGN + 3)

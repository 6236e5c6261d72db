import numpy as np
import pytest
from scipy import stats

from cpit_xr.kernels.likelihoods import censored_logistic, gaussian

RNG = np.random.default_rng(0)
Y = np.clip(RNG.normal(1, 1.5, 60), 0, 3)
WEIGHT, SPREAD, ETA = RNG.uniform(0.5, 2, 60), RNG.uniform(0.5, 2, 60), RNG.normal(size=(2, 60))


def normal_loss(eta):
    return -WEIGHT * stats.norm(eta[0], SPREAD * np.exp(eta[1] / 2)).logpdf(Y)


def logistic_loss(eta):
    law = stats.logistic(eta[0], SPREAD * np.exp(eta[1] / 2) * np.sqrt(3) / np.pi)
    return -WEIGHT * np.select([Y == 0, Y == 3], [law.logcdf(Y), law.logsf(Y)], law.logpdf(Y))


@pytest.mark.parametrize(
    ("kernel", "bounds", "slow"),
    [(gaussian, (), normal_loss), (censored_logistic, (0.0, 3.0), logistic_loss)],
)
def test_loss_and_scores_equal_scipys(kernel, bounds, slow):
    out, total = np.empty((4, 1, 60)), np.empty(1)

    def loss(eta):
        data = np.stack([Y, WEIGHT, *eta, np.exp(-eta[1] / 2) / SPREAD])[:, None]
        kernel(*bounds, data, np.arange(1), total, out)
        return total[0]

    # The kernels leave out a constant.
    assert loss(0 * ETA) - loss(ETA) == pytest.approx((slow(0 * ETA) - slow(ETA)).sum())
    for p, nudge in enumerate(1e-6 * np.eye(2)[:, :, None]):
        slope = (slow(ETA + nudge) - slow(ETA - nudge)) / 2e-6
        np.testing.assert_allclose(out[p, 0], -slope, atol=1e-6)
    assert (out[2:] > 0).all()

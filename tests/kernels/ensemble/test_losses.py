import numpy as np

from cpit_xr.kernels.ensemble.losses import quantile_losses


def test_each_share_has_the_pinball_loss_of_its_own_quantiles():
    rng = np.random.default_rng(0)
    observed, (start, end) = rng.normal(size=45), rng.normal(size=(2, 3, 45))
    observed[3], start[1, 7] = np.nan, np.nan
    shares, levels = np.array([0, 0.3, 1]), np.array([0.1, 0.5, 0.8])
    quantile_losses(observed, start, end, shares, levels, losses := np.empty((3, 45)))
    for share, found in zip(shares, losses, strict=True):
        miss = observed[:, None] - ((1 - share) * start + share * end).T
        np.testing.assert_allclose(found, np.maximum(levels * miss, (levels - 1) * miss).sum(1))

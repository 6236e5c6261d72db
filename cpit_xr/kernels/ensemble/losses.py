"""The quantile loss of many cases at once."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel
from cpit_xr.kernels.simd.vectors import converted, load_within, repeated, store_within, where

_LANES = 32


@kernel
def quantile_losses(
    observed: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    shares: np.ndarray,
    levels: np.ndarray,
    losses: np.ndarray,
) -> None:
    """Fill `losses` (shares, cases) with the sum over the `levels`, or with NaN.

    The quantiles lie each of the `shares` of the way from `start` to `end`, both (levels, cases).
    """
    for case in range(0, observed.size, _LANES):
        y = load_within(observed, case, _LANES)
        for s in range(shares.size):
            total = repeated(0.0, _LANES)
            for k in range(levels.size):
                ours = converted(load_within(start[k], case, _LANES), np.float64)
                miss = y - (ours + shares[s] * (load_within(end[k], case, _LANES) - ours))
                total += miss * where(miss < 0, levels[k] - 1, levels[k])
            store_within(losses[s], case, total)

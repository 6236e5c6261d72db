"""Where observations fall among the corrected members, and the counts that calibrate them."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel
from cpit_xr.kernels.hashing import draw


@kernel
def rank_pit(values: np.ndarray, observed: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return each case's randomised rank-cell PIT, and 1 where it lies outside all members.

    `values` is (cases, members) in any order, and `observed` has its type. The result is
    (2, cases), NaN for a missing case.
    """
    result = np.empty((2, len(values)))
    for case in range(len(values)):
        y = observed[case]
        below, tied, above = np.int32(0), np.int32(0), np.int32(0)
        for member in range(values.shape[1]):
            below = np.int32(below + (values[case, member] < y))
            tied = np.int32(tied + (values[case, member] == y))
            above = np.int32(above + (values[case, member] > y))
        size = below + tied + above
        pit = (below + draw(keys[case], 0) * (tied + 1)) / (size + 1)
        known = size > 0 and np.isfinite(y)
        result[0, case] = pit if known else np.nan
        result[1, case] = (below == size or above == size) if known else np.nan
    return result


@kernel
def count_ranks(
    pit: np.ndarray, weight: np.ndarray, stratum: np.ndarray, n_strata: int, n_bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the weights of `pit` (cells, cases) in the bins ((j - 1) / n_bins, j / n_bins].

    Returns the sums (cells, strata, bins) and the numbers of cases (cells, strata).
    """
    sums, cases = np.zeros((len(pit), n_strata, n_bins)), np.zeros((len(pit), n_strata))
    for cell in range(len(pit)):
        for case in range(pit.shape[1]):
            if weight[cell, case] > 0 and not np.isnan(pit[cell, case]):
                place = min(max(int(np.ceil(pit[cell, case] * n_bins)) - 1, 0), n_bins - 1)
                sums[cell, stratum[cell, case], place] += weight[cell, case]
                cases[cell, stratum[cell, case]] += 1
    return sums, cases


@kernel
def conformal_transform(pit: np.ndarray, calibration: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return (1 + #{u_i <= u}) / (N + 1) from each case's row of sorted values, NaN last."""
    result = np.empty(pit.size)
    for case in range(pit.size):
        known = calibration[row[case]]
        reached = np.searchsorted(known, pit[case], side="right")
        total = np.searchsorted(known, np.inf, side="right")
        result[case] = np.nan if np.isnan(pit[case]) else (1 + reached) / (total + 1)
    return result

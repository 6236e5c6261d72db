"""Where observations fall among the corrected members, and the counts that calibrate them."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel
from cpit_xr.kernels.hashing import draw
from cpit_xr.kernels.members import STRIP, strip


def rank_pit(columns: np.ndarray, observed: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return each case's randomised rank-cell PIT, and 1 where it lies outside all members.

    `columns` is (members, cases) in any order, and `observed` has its type and no infinities. The
    result is (2, cases), NaN for a missing case.
    """
    below, tied, above = np.zeros((3, observed.size), np.int32)
    _compare(columns, observed, below, tied, above)
    result = np.empty((2, observed.size))
    _randomise(below, tied, above, keys, result)
    return result


@kernel
def _randomise(
    below: np.ndarray, tied: np.ndarray, above: np.ndarray, keys: np.ndarray, result: np.ndarray
) -> None:
    for case in range(keys.size):
        size = below[case] + tied[case] + above[case]
        pit = (below[case] + draw(keys[case], 0) * (tied[case] + 1)) / (size + 1)
        outside = (below[case] == size) | (above[case] == size)
        result[0, case], result[1, case] = (pit, outside + 0.0) if size else (np.nan, np.nan)


@kernel
def _compare(
    columns: np.ndarray,
    observed: np.ndarray,
    below: np.ndarray,
    tied: np.ndarray,
    above: np.ndarray,
) -> None:
    for start in range(0, observed.size, STRIP):
        for member in range(len(columns)):
            for case in strip(start, observed.size):
                x, y = columns[member, case], observed[case]
                below[case] += x < y
                tied[case] += x == y
                above[case] += x > y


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

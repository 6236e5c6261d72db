"""Where observations fall among the corrected members, and the counts that calibrate them."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel
from cpit_xr.kernels.hashing import draw
from cpit_xr.kernels.members import STRIP, strip

_CELLS_AT_ONCE = (
    32  # Few enough for their counts to stay in the cache, whichever axis is contiguous.
)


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


def count_ranks(
    pit: np.ndarray,
    outside: np.ndarray,
    weight: np.ndarray,
    stratum: np.ndarray,
    n_strata: int,
    n_bins: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the weights of `pit` (cells, cases) in the bins ((j - 1) / n_bins, j / n_bins].

    The other arrays broadcast against it. Returns the sums (cells, strata, bins), and for each
    stratum the number of cases, their squared weights and the number outside (cells, strata, 3).
    """
    sums, totals = np.zeros((len(pit), n_strata, n_bins)), np.zeros((len(pit), n_strata, 3))
    pit, outside, weight, stratum = (
        np.broadcast_to(a, pit.shape).T for a in (pit, outside, weight, stratum)
    )
    _count(pit, outside, weight, stratum, sums, totals)
    return sums, totals


@kernel
def _count(
    pit: np.ndarray,
    outside: np.ndarray,
    weight: np.ndarray,
    stratum: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    n_bins = sums.shape[2]
    for start in range(0, pit.shape[1], _CELLS_AT_ONCE):
        for case in range(len(pit)):
            for cell in range(start, min(start + _CELLS_AT_ONCE, pit.shape[1])):
                u, w, s = pit[case, cell], weight[case, cell], stratum[case, cell]
                if w > 0 and u > 0:
                    sums[cell, s, min(int(np.ceil(u * n_bins)), n_bins) - 1] += w
                    totals[cell, s, 0] += 1
                    totals[cell, s, 1] += w * w
                    totals[cell, s, 2] += outside[case, cell]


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

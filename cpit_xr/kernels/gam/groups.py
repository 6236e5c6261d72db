"""The offsets of a pool's cells, which are eliminated from the normal equations.

Each cell has its own offset in both predictors. The offsets are shrunk towards zero, by a variance
that is estimated along the way. They come last among the parameters.
"""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import routine
from cpit_xr.kernels.gam.assessing import INFORMATION, SCORE, Training
from cpit_xr.kernels.gam.designs import TILE

_FIRMEST = 1e9  # The shrinkage stays within this factor of one case's information.


@routine
def absorb(
    cases: Training,
    group: np.ndarray,
    left_out: int,
    parameter: np.ndarray,
    unit: float,
    penalty: np.ndarray,
    system: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Eliminate the offsets from `system`, which has the cases of all folds but one.

    `cross` (groups, columns + 1) gets each offset's row of the equations, for `offset_steps`. An
    offset's `penalty` starts as `unit`, the information of one case.
    """
    size, offset = len(system) - 1, parameter[-len(cross) :]
    shrinkage = penalty[-1] if penalty[-1] > 0 else unit
    for g in range(len(cross)):
        penalty[-1 - g] = shrinkage
        for j in range(size):
            cross[g, j] = 0.0
        cross[g, size] = -shrinkage * offset[g]
    for t in range(cases.fold.size):
        for lane in range(TILE if cases.fold[t] != left_out else 0):
            case = np.uintp(t * TILE + lane)
            row, information = cross[np.uintp(group[case])], cases.by_case[INFORMATION, case]
            for j in range(size):
                row[j] += cases.design[t, j, lane] * information
            row[size] += cases.by_case[SCORE, case]
    for g in range(len(cross)):
        for i in range(size + 1):
            link = cross[g, i] / (cross[g, 0] + shrinkage)
            for j in range(min(i + 1, size)):
                system[i, j] -= link * cross[g, j]


@routine
def offset_steps(cross: np.ndarray, shrinkage: float, step: np.ndarray) -> None:
    """Complete a `step` of the coefficients with that of the offsets."""
    size = cross.shape[1] - 1
    for g in range(len(cross)):
        left = cross[g, size]
        for j in range(size):
            left -= cross[g, j] * step[j]
        step[g - len(cross)] = left / (cross[g, 0] + shrinkage)


@routine
def estimate_shrinkage(
    cross: np.ndarray, parameter: np.ndarray, unit: float, penalty: np.ndarray
) -> None:
    """Make the offsets' `penalty` their degrees of freedom over their sum of squares."""
    freedom = squares = 0.0
    for g in range(len(cross)):
        freedom += 1 - penalty[-1] / (cross[g, 0] + penalty[-1])
        squares += parameter[-1 - g] ** 2
    estimate, most = freedom / squares, unit * _FIRMEST
    for g in range(len(cross)):
        penalty[-1 - g] = max(estimate, unit / _FIRMEST) if estimate < most else most

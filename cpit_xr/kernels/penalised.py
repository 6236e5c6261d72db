"""One penalised scoring step, for a diagonal penalty, and its smoothing by GCV.

The systems have a dozen or so unknowns, where plain loops beat calls to LAPACK.
"""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel, summing_kernel

_LOWEST_LEVEL, _HIGHEST_LEVEL = -3.0, 7.0


@summing_kernel
def normal_equations(
    design: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    gram: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Fill X W X' and X score for `design` X (columns, cases); return the working residual sum."""
    weighted = np.empty(score.size)
    for i in range(len(design)):
        total = 0.0
        for case in range(score.size):
            weighted[case] = design[i, case] * information[case]
        for case in range(score.size):
            total += design[i, case] * score[case]
        gradient[i] = total
        for j in range(i + 1):
            total = 0.0
            for case in range(score.size):
                total += weighted[case] * design[j, case]
            gram[i, j] = gram[j, i] = total
    residual = 0.0
    for case in range(score.size):
        residual += score[case] ** 2 / information[case]
    return residual


@summing_kernel
def solve(
    gram: np.ndarray, gradient: np.ndarray, penalty: np.ndarray, now: np.ndarray, step: np.ndarray
) -> float:
    """Fill `step` with the move from the coefficients `now`; return the degrees of freedom."""
    size = gradient.size
    factor, inverse = np.empty((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = gram[i, j] + (penalty[i] if i == j else 0.0)
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = 1 / np.sqrt(total) if i == j else total * factor[j, j]
        # Row i of the inverse of the Cholesky factor, whose diagonal is stored inverted.
        inverse[i, i] = 1.0
        for k in range(i):
            for j in range(k + 1):
                inverse[i, j] -= factor[i, k] * inverse[k, j]
        for j in range(i + 1):
            inverse[i, j] *= factor[i, i]
    freedom = float(size)
    for i in range(size):
        step[i] = 0.0
    for i in range(size):
        along = 0.0
        for j in range(i + 1):
            along += inverse[i, j] * (gradient[j] - penalty[j] * now[j])
            freedom -= penalty[j] * inverse[i, j] ** 2
        for j in range(i + 1):
            step[j] += inverse[i, j] * along
    return freedom


@kernel
def set_penalty(
    penalty: np.ndarray, unit: float, roughness: np.ndarray, term: np.ndarray, level: np.ndarray
) -> None:
    """Give each column its term's smoothing parameter, ``10 ** level``, times its roughness.

    Columns of no term have a fixed penalty. A trace of ridge lets features be collinear.
    """
    for column in range(penalty.size):
        smoothing = 10.0 ** level[term[column]] if term[column] >= 0 else 1.0
        penalty[column] = unit * (smoothing * roughness[column] + 1e-9)


@kernel
def choose_levels(
    gram: np.ndarray,
    gradient: np.ndarray,
    residual: float,
    n: int,
    now: np.ndarray,
    unit: float,
    roughness: np.ndarray,
    term: np.ndarray,
    level: np.ndarray,
) -> bool:
    """Move each term's `level` by whole powers of ten while GCV falls; tell whether any moved."""
    penalty, step = np.empty(now.size), np.empty(now.size)
    set_penalty(penalty, unit, roughness, term, level)
    best, moved = _gcv(gram, gradient, residual, n, penalty, now, step), False
    for t in range(level.size):
        start = level[t]
        for direction in (1.0, -1.0):
            while _LOWEST_LEVEL <= level[t] + direction <= _HIGHEST_LEVEL:
                level[t] += direction
                set_penalty(penalty, unit, roughness, term, level)
                trial = _gcv(gram, gradient, residual, n, penalty, now, step)
                if not trial < best * (1 - 1e-6):
                    level[t] -= direction
                    break
                best = trial
            if level[t] != start:
                moved = True
                break
    return moved


@summing_kernel
def _gcv(
    gram: np.ndarray,
    gradient: np.ndarray,
    residual: float,
    n: int,
    penalty: np.ndarray,
    now: np.ndarray,
    step: np.ndarray,
) -> float:
    freedom = solve(gram, gradient, penalty, now, step)
    for i in range(step.size):
        curvature = 0.0
        for j in range(step.size):
            curvature += gram[i, j] * step[j]
        residual += step[i] * (curvature - 2 * gradient[i])
    return n * residual / (n - freedom) ** 2


@summing_kernel
def absorb_groups(
    design: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    group: np.ndarray,
    offset: np.ndarray,
    shrinkage: float,
    gram: np.ndarray,
    gradient: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminate one ridge-penalised offset for each group from the normal equations.

    Returns ``(alone, response, variance)``: an offset moves by ``alone - response @ step``.
    """
    response = np.zeros((offset.size, len(design)))
    alone, variance = np.zeros(offset.size), np.empty(offset.size)
    for case in range(score.size):
        alone[group[case]] += score[case]
        for i in range(len(design)):
            response[group[case], i] += information[case] * design[i, case]
    for g in range(offset.size):
        variance[g] = 1 / (response[g, 0] + shrinkage)  # The first column is all ones.
        alone[g] = (alone[g] - shrinkage * offset[g]) * variance[g]
        for i in range(len(design)):
            gradient[i] -= response[g, i] * alone[g]
            for j in range(len(design)):
                gram[i, j] -= response[g, i] * response[g, j] * variance[g]
        for i in range(len(design)):
            response[g, i] *= variance[g]
    return alone, response, variance

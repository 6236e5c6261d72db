"""One penalised scoring step, for a diagonal penalty, and its smoothing by GCV.

The systems have a dozen or so unknowns, where plain loops beat calls to LAPACK.
"""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel, summing_kernel

# A level is log10 of a smoothing parameter, for weights that average one. Below the lowest, the
# location can pass through a lone case at the end of a feature's range while the variance there
# falls to zero, which the likelihood rewards without limit.
FIRST_LEVEL, HIGHEST_LEVEL = 1.0, 5.0
LOWEST_LEVELS = (-1.0, 1.0)  # Of the location, and of the log variance.
_TIE = 1e-5  # Of two levels whose GCV is this close, the smoother wins.
_COST_OF_FREEDOM = 1.4  # Plain GCV is prone to overfit; this is the usual remedy, and pyGAM's.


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
def choose_penalty(
    gram: np.ndarray,
    gradient: np.ndarray,
    residual: float,
    n: int,
    now: np.ndarray,
    unit: float,
    roughness: np.ndarray,
    term: np.ndarray,
    lowest: float,
    level: np.ndarray,
    penalty: np.ndarray,
) -> bool:
    """Give each term in turn the `level` that minimises GCV, and fill `penalty`.

    A term's smoothing parameter is ``10 ** level``. All whole levels are tried, because GCV has
    local minima where terms can stand in for one another. Returns whether any level moved.
    """
    step, moved = np.empty(now.size), False
    for t in range(level.size if lowest < np.inf else 0):
        start, best, best_level = level[t], np.inf, level[t]
        level[t] = HIGHEST_LEVEL
        while level[t] >= lowest:
            _set_penalty(penalty, unit, roughness, term, level)
            freedom, left = solve(gram, gradient, penalty, now, step), residual
            for i in range(step.size):
                # At the solution, gram @ step is gradient - penalty * (now + step).
                left -= step[i] * (gradient[i] + penalty[i] * (now[i] + step[i]))
            gcv = n * left / (n - _COST_OF_FREEDOM * freedom) ** 2
            if gcv < best * (1 - _TIE):
                best, best_level = gcv, level[t]
            level[t] -= 1
        level[t], moved = best_level, moved or best_level != start
    _set_penalty(penalty, unit, roughness, term, level)
    return moved


@kernel
def _set_penalty(
    penalty: np.ndarray, unit: float, roughness: np.ndarray, term: np.ndarray, level: np.ndarray
) -> None:
    """Columns of no term have a fixed penalty. A trace of ridge lets features be collinear."""
    for column in range(penalty.size):
        smoothing = 10.0 ** level[term[column]] if term[column] >= 0 else 1.0
        penalty[column] = unit * (smoothing * roughness[column] + 1e-9)


@kernel
def absorb_groups(
    design: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    group: np.ndarray,
    offset: np.ndarray,
    shrinkage: float,
    gram: np.ndarray,
    gradient: np.ndarray,
    alone: np.ndarray,
    response: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Eliminate one ridge-penalised offset for each group from the normal equations.

    Fills the last three: an offset moves by ``alone - response @ step``, and has that `variance`.
    """
    alone.fill(0.0)
    response.fill(0.0)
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

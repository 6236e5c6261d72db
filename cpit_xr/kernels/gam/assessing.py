"""Assess the likelihood of a cell's parameters, in one pass over its design."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cpit_xr.kernels.compile import routine
from cpit_xr.kernels.gam.designs import BLOCK, TILE, add_products, combine
from cpit_xr.kernels.gam.likelihoods import censored_logistic, gaussian
from cpit_xr.kernels.simd.elementary import exp
from cpit_xr.kernels.simd.vectors import (
    CACHE_LINE,
    aligned_zeros,
    folded,
    lanes_of,
    largest,
    load,
    repeated,
    store,
    zeros,
)

# The rows of `Training.by_case`. Score and information are those of the predictor that moves next.
LOCATION, LOG_VARIANCE, INVERSE_SD, SCORE, INFORMATION, OBSERVED, SIDE, WEIGHT, INVERSE_SPREAD = (
    range(9)
)
N_ROWS = 9
_SUMS = 8


class Training(NamedTuple):
    """A cell's training cases, in the order of the design's tiles, and the fit's state in them."""

    design: np.ndarray
    fold: np.ndarray  # (tiles,), the fold that leaves each tile out, or zero
    by_case: np.ndarray  # (N_ROWS, cases)
    gradient: np.ndarray  # (folds + 1, columns, lanes), of the predictor that moves next
    coefficient: np.ndarray  # (columns,), room for a copy in the design's type

    @classmethod
    def empty(cls, fold: np.ndarray, n_fits: int, size: int, dtype: DTypeLike) -> Training:
        """Return zeros for a design of `size` columns."""
        columns, lanes = -(-size // BLOCK) * BLOCK, CACHE_LINE // np.dtype(dtype).itemsize
        shapes = (
            (fold.size, columns, TILE),
            (N_ROWS, fold.size * TILE),
            (n_fits, columns, lanes),
            (columns,),
        )
        design, *others = (aligned_zeros(shape, dtype) for shape in shapes)
        return cls(design, fold, *others)


@routine
def assess(
    cases: Training,
    logistic: bool,
    group: np.ndarray | None,
    parameter: np.ndarray,
    p: int,
    following: int,
) -> tuple[float, float, float]:
    """Give predictor `p` its `parameter`, and get ready for a step in the predictor `following`.

    In a pool, the parameters go on with an offset for each `group`. Returns the negative
    log-likelihood, the sum of squares of the working residuals, and the largest change in any
    case's predictor.
    """
    design, fold, by_case, gradient, coefficient = cases
    columns, n, lanes = design.shape[1], by_case.shape[1], lanes_of(design, 2)
    for at in range(0, gradient.size, lanes):
        store(gradient, at, zeros(gradient, lanes))
    for column in range(columns):
        coefficient[column] = parameter[column]
    reach, tiny = zeros(design, _SUMS), np.finfo(design.dtype).tiny
    loss = residual = repeated(0.0, _SUMS)
    for t in range(fold.size):
        first = t * TILE
        moved = combine(design[t], coefficient, 0, columns)
        before = load(by_case, p * n + first, TILE)
        if group is not None:
            for case in range(first, first + TILE):
                by_case[p, case] = parameter[columns + group[case]]
            moved += load(by_case, p * n + first, TILE)
        reach = max(reach, largest(abs(moved - before), _SUMS))
        store(by_case, p * n + first, moved)
        for case in range(first, first + TILE, lanes):
            error = load(by_case, OBSERVED * n + case, lanes)
            error -= load(by_case, LOCATION * n + case, lanes)
            log_variance = load(by_case, LOG_VARIANCE * n + case, lanes)
            if p == 1:
                rate = exp(-0.5 * log_variance) * load(by_case, INVERSE_SPREAD * n + case, lanes)
                store(by_case, INVERSE_SD * n + case, rate)
            rate = load(by_case, INVERSE_SD * n + case, lanes)
            if logistic:
                side = load(by_case, SIDE * n + case, lanes)
                terms = censored_logistic(error, log_variance, rate, following, side)
            else:
                terms = gaussian(error, log_variance, rate, following)
            weight = load(by_case, WEIGHT * n + case, lanes)
            cost, score, information = weight * terms[0], weight * terms[1], weight * terms[2]
            store(by_case, SCORE * n + case, score)
            store(by_case, INFORMATION * n + case, information)
            loss += folded(cost, _SUMS)
            residual += folded(score * score / max(information, tiny), _SUMS)
        add_products(design[t], load(by_case, SCORE * n + first, TILE), columns, gradient[fold[t]])
    return folded(loss, 1), folded(residual, 1), np.float64(largest(reach, 1))

"""Fit location and log variance by alternating penalised scoring steps, for one cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpit_xr.kernels.compile import kernel, summing_kernel
from cpit_xr.kernels.likelihoods import censored_logistic, gaussian
from cpit_xr.kernels.penalised import (
    absorb_groups,
    choose_levels,
    normal_equations,
    set_penalty,
    solve,
)

_MOST_ROUNDS = 100
_ROUNDS_OF_TUNING = 8  # GCV can flip between two levels for ever, so the penalty is then fixed.
_MOST_HALVINGS = 20
_TOLERANCE = 1e-6  # On the criterion, for each case.


class Problem(NamedTuple):
    """What all cells share. Predictor 0 is the location, and predictor 1 the log variance."""

    roughness: np.ndarray  # (2, columns), the diagonal of each predictor's penalty
    term: np.ndarray  # (columns,), the smooth term of each column, or -1
    level: np.ndarray  # (2, terms), log10 of the smoothing parameters, or of their start
    by_gcv: bool
    logistic: bool
    lower: float  # Where the logistic is censored.
    upper: float


@kernel
def alternate(
    problem: Problem,
    design: np.ndarray,
    y: np.ndarray,
    spread: np.ndarray,
    weight: np.ndarray,
    group: np.ndarray,
    coefficient: np.ndarray,
    offset: np.ndarray,
) -> bool:
    """Improve `coefficient` (2, columns) and `offset` (2, groups) in place; tell if they settled.

    With several groups, each has its own offset in both predictors, shrunk towards zero by a
    variance that is estimated along the way.
    """
    columns, n = design.shape
    groups = offset.shape[1]
    eta, score, information = np.zeros((2, n)), np.empty((2, n)), np.empty((2, n))
    gram, gradient, step = np.empty((columns, columns)), np.empty(columns), np.empty(columns)
    penalty, shrinkage = np.empty((2, columns)), np.zeros(2)
    inverse_sd, offset_step, level = np.empty(n), np.zeros(groups), problem.level.copy()
    for p in range(2):
        _advance(eta[p], design, coefficient[p], group, offset_step, 1.0)
    _set_inverse_sd(inverse_sd, spread, eta[1])
    loss = _assess(problem, y, weight, inverse_sd, eta, score, information)
    tuning = True
    for sweep in range(_MOST_ROUNDS):
        gain, moved = 0.0, sweep < 2 or groups > 1
        for p in range(2):
            residual = normal_equations(design, score[p], information[p], gram, gradient)
            unit = gram[0, 0] / n
            if groups > 1:
                if sweep == 0:
                    shrinkage[p] = unit
                alone, response, variance = absorb_groups(
                    design, score[p], information[p], group, offset[p], shrinkage[p], gram, gradient
                )
            if tuning:
                rough, term = problem.roughness[p], problem.term
                if problem.by_gcv:
                    moved |= choose_levels(
                        gram, gradient, residual, n, coefficient[p], unit, rough, term, level[p]
                    )
                set_penalty(penalty[p], unit, rough, term, level[p])
            solve(gram, gradient, penalty[p], coefficient[p], step)
            if groups > 1:
                for g in range(groups):
                    offset_step[g] = alone[g]
                    for column in range(columns):
                        offset_step[g] -= response[g, column] * step[column]

            before = loss + _cost(coefficient[p], penalty[p], offset[p], shrinkage[p])
            length = 1.0
            for halving in range(_MOST_HALVINGS):
                _advance(eta[p], design, step, group, offset_step, length)
                _add(coefficient[p], step, length)
                _add(offset[p], offset_step, length)
                if p == 1:
                    _set_inverse_sd(inverse_sd, spread, eta[1])
                loss = _assess(problem, y, weight, inverse_sd, eta, score, information)
                after = loss + _cost(coefficient[p], penalty[p], offset[p], shrinkage[p])
                if after <= before + 1e-12 * n:
                    break
                length = -(0.5 ** (halving + 1))  # Retreat by half of what is left of the step.
            gain += before - after
            if groups > 1 and tuning:
                shrinkage[p] = _shrinkage(offset[p], variance, shrinkage[p], unit)
        if not np.isfinite(gain):
            return False
        if gain < _TOLERANCE * n and not (tuning and moved):
            return True
        tuning = tuning and moved and sweep + 1 < _ROUNDS_OF_TUNING
    return False


@kernel
def _assess(
    problem: Problem,
    y: np.ndarray,
    weight: np.ndarray,
    inverse_sd: np.ndarray,
    eta: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> float:
    if problem.logistic:
        lower, upper = problem.lower, problem.upper
        return censored_logistic(y, weight, inverse_sd, eta, score, information, lower, upper)
    return gaussian(y, weight, inverse_sd, eta, score, information)


@kernel
def _set_inverse_sd(inverse_sd: np.ndarray, spread: np.ndarray, log_variance: np.ndarray) -> None:
    for case in range(spread.size):
        inverse_sd[case] = np.exp(-0.5 * log_variance[case]) / spread[case]


@summing_kernel
def _advance(
    eta: np.ndarray,
    design: np.ndarray,
    step: np.ndarray,
    group: np.ndarray,
    offset_step: np.ndarray,
    length: float,
) -> None:
    for column in range(step.size):
        _add(eta, design[column], length * step[column])
    if offset_step.size > 1:
        for case in range(eta.size):
            eta[case] += length * offset_step[group[case]]


@summing_kernel
def _add(values: np.ndarray, step: np.ndarray, length: float) -> None:
    for at in range(values.size):
        values[at] += length * step[at]


@kernel
def _cost(
    coefficient: np.ndarray, penalty: np.ndarray, offset: np.ndarray, shrinkage: float
) -> float:
    total = 0.0
    for column in range(coefficient.size):
        total += penalty[column] * coefficient[column] ** 2
    for g in range(offset.size):
        total += shrinkage * offset[g] ** 2
    return total / 2


@kernel
def _shrinkage(offset: np.ndarray, variance: np.ndarray, now: float, unit: float) -> float:
    """Return the reciprocal of the offsets' variance: their freedom over their sum of squares."""
    freedom, squares = 0.0, 0.0
    for g in range(offset.size):
        freedom += 1 - now * variance[g]
        squares += offset[g] ** 2
    return min(freedom / squares, 1e9 * unit) if squares > 0 and freedom > 0 else 1e9 * unit

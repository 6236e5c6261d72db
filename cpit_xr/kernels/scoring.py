"""Fit location and log variance by alternating penalised scoring steps, for one cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpit_xr.kernels.compile import kernel, summing_kernel
from cpit_xr.kernels.likelihoods import censored_logistic, gaussian
from cpit_xr.kernels.penalised import (
    absorb_groups,
    choose_penalty,
    normal_equations,
    solve,
)

_MOST_ROUNDS = 100
_ROUNDS_OF_TUNING = 12  # GCV can flip between two levels for ever, so the penalty is then fixed.
_MOST_HALVINGS = 20
_LONGEST_STEP = 3.0  # In any case's log variance.
_NEARLY, _TOLERANCE = 1e-3, 1e-6  # Gains in the criterion, for each case.


class Problem(NamedTuple):
    """What all cells share. Predictor 0 is the location, and predictor 1 the log variance."""

    roughness: np.ndarray  # (2, columns), the diagonal of each predictor's penalty
    term: np.ndarray  # (columns,), the smooth term of each column, or -1
    level: np.ndarray  # (2, terms), log10 of the smoothing parameters, or of their start
    lowest: np.ndarray  # (2,), the lowest level that GCV may choose; inf fixes the levels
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
    eta, score, information = np.empty((2, n)), np.empty((2, n)), np.empty((2, n))
    gram, gradient, step = np.empty((columns, columns)), np.empty(columns), np.empty(columns)
    penalty, shrinkage, level = np.empty((2, columns)), np.empty(2), problem.level.copy()
    change, inverse_sd = np.empty(n), np.empty(n)
    offset_step, variance, response = (
        np.zeros(groups),
        np.empty(groups),
        np.empty((groups, columns)),
    )
    for p in range(2):
        _combine(design, coefficient[p], group, offset_step, eta[p])
    loss = _assess(problem, y, spread, weight, eta, True, inverse_sd, score, information)
    tuning = True
    for sweep in range(_MOST_ROUNDS):
        gain, moved = 0.0, sweep < 2 or groups > 1
        for p in range(2):
            if sweep == 0 and p == 1:
                # Scoring overshoots from a variance that is far too small, and then creeps back.
                coefficient[1, 0] += _rescale(y, weight, eta, inverse_sd)
                loss = _assess(
                    problem, y, spread, weight, eta, True, inverse_sd, score, information
                )
            residual = normal_equations(design, score[p], information[p], gram, gradient)
            unit = gram[0, 0] / n
            if sweep == 0:
                shrinkage[p] = unit
            if groups > 1:
                absorb_groups(
                    design, score[p], information[p], group, offset[p], shrinkage[p],
                    gram, gradient, offset_step, response, variance,
                )  # fmt: skip
            if tuning:
                moved |= choose_penalty(
                    gram, gradient, residual, n, coefficient[p], unit,
                    problem.roughness[p], problem.term, problem.lowest[p], level[p], penalty[p],
                )  # fmt: skip
            solve(gram, gradient, penalty[p], coefficient[p], step)
            for g in range(groups if groups > 1 else 0):
                for column in range(columns):
                    offset_step[g] -= response[g, column] * step[column]
            largest = _combine(design, step, group, offset_step, change)

            before = after = loss + _cost(coefficient[p], penalty[p], offset[p], shrinkage[p])
            taken, length = 0.0, 1.0 if p == 0 else min(1.0, _LONGEST_STEP / largest)
            for _ in range(_MOST_HALVINGS):
                _add(eta[p], change, length - taken)
                _add(coefficient[p], step, length - taken)
                _add(offset[p], offset_step, length - taken)
                loss = _assess(
                    problem, y, spread, weight, eta, p == 1, inverse_sd, score, information
                )
                after = loss + _cost(coefficient[p], penalty[p], offset[p], shrinkage[p])
                if after <= before + 1e-12 * n:
                    break
                taken, length = length, length / 2
            gain += before - after
            if groups > 1 and tuning:
                shrinkage[p] = _shrinkage(offset[p], variance, shrinkage[p], unit)
        if not np.isfinite(gain):
            return False
        if gain < _TOLERANCE * n and not (tuning and moved):
            return True
        tuning = tuning and (moved or gain > _NEARLY * n) and sweep + 1 < _ROUNDS_OF_TUNING
    return False


@kernel
def _assess(
    problem: Problem,
    y: np.ndarray,
    spread: np.ndarray,
    weight: np.ndarray,
    eta: np.ndarray,
    new_variance: bool,
    inverse_sd: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> float:
    if new_variance:
        for case in range(y.size):
            inverse_sd[case] = np.exp(-0.5 * eta[1, case]) / spread[case]
    if problem.logistic:
        lower, upper = problem.lower, problem.upper
        return censored_logistic(y, weight, inverse_sd, eta, score, information, lower, upper)
    return gaussian(y, weight, inverse_sd, eta, score, information)


@kernel
def _rescale(y: np.ndarray, weight: np.ndarray, eta: np.ndarray, inverse_sd: np.ndarray) -> float:
    """Shift the log variance so that the standardised residuals have mean square one."""
    squares = 0.0
    for case in range(y.size):
        squares += weight[case] * ((y[case] - eta[0, case]) * inverse_sd[case]) ** 2
    shift = np.log(max(squares / y.size, 1e-12))
    for case in range(y.size):
        eta[1, case] += shift
    return shift


@summing_kernel
def _combine(
    design: np.ndarray,
    coefficient: np.ndarray,
    group: np.ndarray,
    offset: np.ndarray,
    out: np.ndarray,
) -> float:
    """Fill `out` with the predictor of each case, and return its largest magnitude."""
    for case in range(out.size):
        out[case] = offset[group[case]]
    for column in range(coefficient.size):
        factor = coefficient[column]
        for case in range(out.size):
            out[case] += factor * design[column, case]
    largest = 0.0
    for case in range(out.size):
        largest = max(largest, abs(out[case]))
    return largest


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

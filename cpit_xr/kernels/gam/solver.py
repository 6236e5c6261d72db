"""Fit one cell's location and log variance by alternating penalised Fisher steps.

The whole iteration is compiled, so a cell's design stays in the cache from its first step to its
last, and no step waits for Python.
"""

from __future__ import annotations

import math

import numpy as np

from cpit_xr.kernels.compile import routine
from cpit_xr.kernels.gam.assessing import (
    INFORMATION,
    INVERSE_SD,
    LOCATION,
    OBSERVED,
    WEIGHT,
    Training,
    assess,
)
from cpit_xr.kernels.gam.designs import fill_grams
from cpit_xr.kernels.gam.groups import estimate_shrinkage
from cpit_xr.kernels.gam.penalised import LANES
from cpit_xr.kernels.gam.steps import Problem, Room, find_step
from cpit_xr.kernels.simd.vectors import folded, load, repeated

FIRST_SMOOTHING = 10.0

_MOST_SWEEPS, _MOST_HALVINGS = 100, 20
_SWEEPS_OF_TUNING = 12  # GCV can flip between two values for ever, so the penalty is then fixed.
_SWEEPS_A_GRAM = 3  # Once the fit has nearly settled, an older Gram matrix steers nearly as well.
_LONGEST_STEPS = np.inf, 3.0  # In any case's location, and log variance.
# Gains in the criterion, for each case. The logistic stops once more would not show in any score.
_NEARLY, _CONVERGED, _LOGISTIC_CONVERGED = 1e-3, 1e-6, 1e-5
_GAIN_A_GRAM = 3e-3  # So much gain moves the information of a case by about an eighth.
_ROUNDING = 1e-12


@routine
def fit_cell(
    problem: Problem, group: np.ndarray | None, cases: Training, room: Room, fits: np.ndarray
) -> bool:
    """Fill `fits` (fits, 2, parameters) from its first location, and tell whether it converged.

    `fits[k]` has the parameters without fold k, one Fisher step from those of all cases. On a long
    record that is as good as a refit; at 100 cases, the held-out errors come out some 3% too small.
    The weights must sum to the number of cases that they are worth.
    """
    logistic, (lower, upper) = problem.logistic, problem.bounds
    information, count = cases.by_case[INFORMATION], _sums(cases.by_case)[0]
    # The log variance's Gram matrix is constant unless cases are censored.
    n_changing = 2 if logistic and (lower > -np.inf or upper < np.inf) else 1
    # With no bounds and no pool, a preset keeps its Gram matrices while its weights hardly change.
    keeps_grams = logistic and n_changing == 1 and group is None
    # A routine would be compiled once more for arguments that are literals.
    location, no_fold, fixed = int(np.intp(0)), int(np.intp(-1)), bool(np.bool_(False))
    for p in range(2):
        for j in range(room.step.size):
            room.penalty[p, j] = 0.0
        for t in range(room.smoothing.shape[1]):
            room.smoothing[p, t] = problem.smoothing if problem.smoothing else FIRST_SMOOTHING

    loss, residual, _ = assess(cases, logistic, group, fits[0, 0], location, location)
    tuning, converged, age, aged = True, False, _SWEEPS_A_GRAM, 0.0
    for sweep in range(_MOST_SWEEPS):
        if keeps_grams:
            is_stale = age >= _SWEEPS_A_GRAM or aged > _GAIN_A_GRAM
        else:
            is_stale = sweep % _SWEEPS_A_GRAM == 0 or tuning or group is not None
        age, aged = (1, 0.0) if is_stale else (age + 1, aged)
        gain, moved = 0.0, False
        for p in range(2):
            now = fits[0, p]
            if sweep == 0 and p == 1:  # Steps overshoot from too small a variance.
                now[0] = math.log(max(_sums(cases.by_case)[1] / count, 1e-12))
                loss, residual, _ = assess(cases, logistic, group, now, p, p)
            if is_stale and (p < n_changing or sweep == 0):
                fill_grams(cases.design, information, cases.fold, room.grams[p], room.weighted)
            unit, changed = find_step(
                problem, group, cases, room, now, p, no_fold, tuning, residual, count
            )
            fall, loss, residual = _descend(logistic, group, cases, room, now, p, loss, count)
            gain, moved = gain + fall / count, moved or changed
            if group is not None and tuning:
                estimate_shrinkage(room.cross, now, unit, room.penalty[p])
        aged += gain
        is_unsettled = (moved and not logistic) or group is not None or not gain < _NEARLY
        tuning = tuning and (is_unsettled or sweep == 0) and sweep + 1 < _SWEEPS_OF_TUNING
        converged = not tuning and gain < (_LOGISTIC_CONVERGED if logistic else _CONVERGED)
        if converged or not abs(gain) < np.inf:
            break

    for p in range(2 if len(fits) > 1 else 0):
        if p == 1:
            assess(cases, logistic, group, fits[0, p], p, p)
        if p < n_changing and not (keeps_grams and aged < _GAIN_A_GRAM):
            fill_grams(cases.design, information, cases.fold, room.grams[p], room.weighted)
        for fold in range(1, len(fits)):
            find_step(problem, group, cases, room, fits[0, p], p, fold, fixed, residual, count)
            for j in range(room.step.size):
                fits[fold, p, j] = fits[0, p, j] + room.step[j]
    return converged


@routine
def _descend(
    logistic: bool,
    group: np.ndarray | None,
    cases: Training,
    room: Room,
    parameter: np.ndarray,
    p: int,
    before: float,
    count: float,
) -> tuple[float, float, float]:
    """Go as far along `room.step` as lowers the penalised loss, halving it if need be.

    Returns the fall in the penalised loss, and the loss and the sum of squares from `assess`.
    """
    slack = count * max(_ROUNDING, 8 * np.finfo(cases.design.dtype).eps)
    length, halvings = 1.0, 0
    for j in range(parameter.size):
        room.start[j] = parameter[j]
    while True:
        fall = 0.0
        for j in range(parameter.size):
            start, step = room.start[j], length * room.step[j]
            parameter[j] = start + step
            fall -= room.penalty[p, j] * step * (start + step / 2)
        loss, residual, reach = assess(cases, logistic, group, parameter, p, 1 - p)
        fall += before - loss
        if length == 1 and reach > _LONGEST_STEPS[p]:
            length = _LONGEST_STEPS[p] / reach
        elif fall >= -slack or halvings + 1 == _MOST_HALVINGS:
            return fall, loss, residual
        else:
            length, halvings = length / 2, halvings + 1


@routine
def _sums(by_case: np.ndarray) -> tuple[float, float]:
    """Return the sum of the weights, and that of the squares of the standardised residuals."""
    count = squares = repeated(0.0, LANES)
    n = by_case.shape[1]
    for case in range(0, n, LANES):
        error = load(by_case, OBSERVED * n + case, LANES)
        error -= load(by_case, LOCATION * n + case, LANES)
        error *= load(by_case, INVERSE_SD * n + case, LANES)
        weight = load(by_case, WEIGHT * n + case, LANES)
        count, squares = count + weight, squares + weight * error * error
    return folded(count, 1), folded(squares, 1)

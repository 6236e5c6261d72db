"""Fit location and log variance by alternating penalised scoring steps, for a batch of cells.

The cells go through the steps together, and each leaves when it has converged, so none depends on
another. The work is in compiled kernels; steering them from here keeps compilation short.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpit_xr.kernels import penalised
from cpit_xr.kernels.likelihoods import INVERSE_SD, LOCATION, LOG_VARIANCE, OBSERVED, WEIGHT

# Smoothing parameters, for weights that average one. With less than the last of these, the location
# can pass through a lone case at the end of a feature's range while the variance there falls to
# zero, which the likelihood rewards without limit.
GRIDS = (10.0 ** np.arange(5, -2, -1), 10.0 ** np.arange(5, 0, -1))
FIRST_SMOOTHING = 10.0

_MOST_SWEEPS = 100
_SWEEPS_OF_TUNING = 12  # GCV can flip between two values for ever, so the penalty is then fixed.
_SWEEPS_A_GRAM = 3  # Once the penalty is fixed, an older Gram matrix steers nearly as well.
_MOST_HALVINGS = 20
_LONGEST_STEP = 3.0  # In any case's log variance.
_NEARLY, _CONVERGED = 1e-3, 1e-6  # Gains in the criterion, for each case.
_REFIT_CONVERGED = 1e-4


@dataclass(frozen=True)
class Problem:
    """What all cells share. Predictor 0 is the location, and predictor 1 the log variance."""

    likelihood: Callable[..., None]
    roughness: np.ndarray  # (2, columns), the diagonal of each predictor's penalty
    term: np.ndarray  # (columns,), the smooth term of each column, or -1
    smoothing: float | None  # None chooses by GCV.
    groups: int  # Case number i belongs to the place i % groups of a pool.


class Scoring:
    """The state of the fit of some cells. The first column of a design is all ones.

    With several groups, each has its own offset in both predictors, shrunk towards zero by a
    variance that is estimated along the way.
    """

    def __init__(
        self,
        problem: Problem,
        design: np.ndarray,
        observed: np.ndarray,
        spread: np.ndarray,
        start: np.ndarray,
    ) -> None:
        n_cells, size, n_cases = design.shape
        self._problem, self._design, self._spread = problem, design, spread
        self.coefficient = start  # (2, cells, columns)
        self.offset = np.zeros((2, n_cells, problem.groups))
        first = problem.smoothing or FIRST_SMOOTHING
        self._smoothing = np.full((2, n_cells, problem.term.max() + 1), first)
        self._penalty, self._shrinkage = np.zeros_like(start), np.zeros((2, n_cells))
        self._gram, self._work = np.zeros((2, n_cells, size, size)), np.empty((2, size, size))
        self._data, self._assessed = (
            np.zeros((5, n_cells, n_cases)),
            np.zeros((4, n_cells, n_cases)),
        )
        self._data[OBSERVED] = observed
        self._loss, self._count = np.zeros(n_cells), np.zeros(n_cells)

    def fit(self, weight: np.ndarray) -> np.ndarray:
        """Choose the penalties and fit; tell which cells converged.

        The weights must sum to the number of cases that they are worth.
        """
        return self._iterate(weight, tune=True)

    def refit(self, weight: np.ndarray, coefficient: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Fit to other weights under the same penalties, from the given start."""
        self.coefficient, self.offset = coefficient.copy(), offset.copy()
        return self._iterate(weight, tune=False)

    def _iterate(self, weight: np.ndarray, *, tune: bool) -> np.ndarray:
        active, data = np.arange(len(weight)), self._data
        data[WEIGHT], self._count = weight, weight.sum(axis=1)
        for p in range(2):
            data[LOCATION + p] = self._predictor(self.coefficient[p], self.offset[p], active)
        self._assess(active, new_variance=True)
        tuning, converged = np.full(active.size, tune), np.zeros(active.size, bool)
        for sweep in range(_MOST_SWEEPS):
            before, gain = self._smoothing.copy(), np.zeros(len(weight))
            for p in range(2):
                if tune and sweep == 0 and p == 1:
                    self._rescale(active)
                stale = active if sweep % _SWEEPS_A_GRAM == 0 else active[tuning[active]]
                gain[active] += self._step(p, active, active[tuning[active]], stale)
            gain /= self._count
            moved = (before != self._smoothing).any(axis=(0, 2)) | (self._problem.groups > 1)
            tuning &= (moved | ~(gain < _NEARLY) | (sweep == 0)) & (sweep + 1 < _SWEEPS_OF_TUNING)
            converged[active] = ((gain < (_CONVERGED if tune else _REFIT_CONVERGED)) & ~tuning)[
                active
            ]
            active = active[~converged[active] & np.isfinite(gain[active])]
            if active.size == 0:
                break
        return converged

    def _step(
        self, p: int, active: np.ndarray, tuning: np.ndarray, stale: np.ndarray
    ) -> np.ndarray:
        """Take one step in predictor `p`, and return each active cell's gain."""
        score, information = self._assessed[p], self._assessed[2 + p]
        now, gram = self.coefficient[p], self._gram[p]
        gradient, step, offset_step = (
            np.zeros_like(now),
            np.zeros_like(now),
            np.zeros_like(self.offset[p]),
        )
        pooled = self._problem.groups > 1
        penalised.fill_gram(self._design, information, active if pooled else stale, gram)
        penalised.project(self._design, score, active, gradient)
        unit = gram[:, 0, 0] / self._count
        if pooled:
            self._shrinkage[p] = np.where(self._shrinkage[p] > 0, self._shrinkage[p], unit)
            alone, response, variance = self._absorb_groups(p, gradient)
        if tuning.size:
            self._tune(p, tuning, gradient, unit)
        fit = np.empty((len(now), 2))
        penalised.solve(gram, gradient, now, self._penalty[p], active, step, fit, self._work)
        if pooled:
            offset_step[active] = (alone - np.einsum("cpg,cp->cg", response, step))[active]
        gain = self._descend(p, active, step, offset_step)
        if pooled:
            # The offsets' variance is their sum of squares over their degrees of freedom.
            freedom = (1 - self._shrinkage[p, :, None] * variance).sum(axis=1)
            estimate = np.clip(freedom / (self.offset[p] ** 2).sum(axis=1), 1e-9 * unit, 1e9 * unit)
            self._shrinkage[p, tuning] = np.where(np.isnan(estimate), 1e9 * unit, estimate)[tuning]
        return gain

    def _tune(self, p: int, cells: np.ndarray, gradient: np.ndarray, unit: np.ndarray) -> None:
        problem = self._problem
        terms = problem.roughness[p], problem.term
        if problem.smoothing is None and problem.term.max() >= 0:
            score, information = self._assessed[p, cells], self._assessed[2 + p, cells]
            residual = (score * score / np.maximum(information, np.finfo(float).tiny)).sum(axis=1)
            self._smoothing[p, cells] = penalised.choose_smoothing(
                self._gram[p, cells], gradient[cells], self.coefficient[p, cells], residual,
                self._count[cells], unit[cells], *terms, GRIDS[p], self._smoothing[p, cells],
            )  # fmt: skip
        self._penalty[p, cells] = penalised.penalty_of(
            self._smoothing[p, cells], *terms, unit[cells]
        )

    def _descend(
        self, p: int, active: np.ndarray, step: np.ndarray, offset_step: np.ndarray
    ) -> np.ndarray:
        """Go as far along the step as lowers the criterion, halving it if need be."""
        change, before = self._predictor(step, offset_step, active), self._criterion(p)
        length, taken = np.zeros((2, len(step), 1))
        length[active] = 1
        if p == 1:
            reach = np.maximum(change.max(axis=1), -change.min(axis=1))
            length *= _LONGEST_STEP / np.maximum(reach, _LONGEST_STEP)[:, None]
        trying = active
        for _ in range(_MOST_HALVINGS):
            penalised.accumulate(change[:, None], length - taken, trying, self._data[LOCATION + p])
            self.coefficient[p] += (length - taken) * step
            self.offset[p] += (length - taken) * offset_step
            self._assess(trying, new_variance=p == 1)
            gain, taken = before - self._criterion(p), length.copy()
            trying = trying[~(gain >= -1e-12 * self._count)[trying]]
            if trying.size == 0:
                break
            length[trying] /= 2
        return gain[active]

    def _criterion(self, p: int) -> np.ndarray:
        roughness = (self._penalty[p] * self.coefficient[p] ** 2).sum(axis=1)
        return self._loss + (roughness + self._shrinkage[p] * (self.offset[p] ** 2).sum(axis=1)) / 2

    def _predictor(
        self, coefficient: np.ndarray, offset: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        values = np.zeros(self._spread.shape)
        if self._problem.groups > 1:
            self._by_group(values)[:] = offset[:, None]
        penalised.accumulate(self._design, coefficient, cells, values)
        return values

    def _assess(self, cells: np.ndarray, *, new_variance: bool) -> None:
        data = self._data
        if new_variance:
            data[INVERSE_SD, cells] = np.exp(-0.5 * data[LOG_VARIANCE, cells]) / self._spread[cells]
        self._problem.likelihood(data, cells, self._loss, self._assessed)

    def _rescale(self, cells: np.ndarray) -> None:
        """Give the residuals a mean square of one: steps overshoot from too small a variance."""
        data = self._data
        squares = data[WEIGHT] * ((data[OBSERVED] - data[LOCATION]) * data[INVERSE_SD]) ** 2
        shift = np.log(np.maximum(squares.sum(axis=1) / self._count, 1e-12))
        self.coefficient[1, :, 0] += shift
        data[LOG_VARIANCE] += shift[:, None]
        self._assess(cells, new_variance=True)

    def _absorb_groups(
        self, p: int, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Eliminate the offsets from the normal equations, in place.

        An offset then moves by ``alone - response' step``, and has the returned variance.
        """
        score, information = (
            self._by_group(self._assessed[p]),
            self._by_group(self._assessed[2 + p]),
        )
        cross = np.einsum("cptg,ctg->cpg", self._by_group(self._design), information)
        shrinkage = self._shrinkage[p, :, None]
        variance = 1 / (cross[:, 0] + shrinkage)
        alone, response = (
            (score.sum(axis=1) - shrinkage * self.offset[p]) * variance,
            cross * variance[:, None],
        )
        gradient -= np.einsum("cpg,cg->cp", cross, alone)
        self._gram[p] -= np.einsum("cpg,cqg->cpq", cross, response)
        return alone, response, variance

    def _by_group(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(*array.shape[:-1], -1, self._problem.groups)

"""Set up the linear and the GAM correction for the compiled solver, or for pyGAM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpit_xr.correction.features import HOUR, are_cyclic
from cpit_xr.correction.gam_pygam import fit_with_pygam
from cpit_xr.correction.options import CorrectionOptions
from cpit_xr.correction.summaries import Summaries
from cpit_xr.data.scale import Scale
from cpit_xr.kernels.gam.fitting import Fit, fit_cells
from cpit_xr.kernels.gam.layout import FIRST_TERM_COLUMN, Sample
from cpit_xr.kernels.gam.splines import penalty_basis
from cpit_xr.kernels.gam.steps import Problem

# Where dry cases are fitted exactly, their variance can fall for ever and drag a term with it.
_WILDEST_LOG_VARIANCE = 20.0
_LEFT_OUT = 1e16  # A penalty that holds a coefficient at zero.


@dataclass(frozen=True)
class GamSolver:
    """Improves `fit` in place, in the cells that each call lists."""

    summaries: Summaries
    fit: Fit
    options: CorrectionOptions
    scale: Scale

    def fit_smooth(self, cells: np.ndarray, terms: Sequence[str], features: np.ndarray) -> None:
        """Fit the GAM on `features` (cells, terms, cases), or the line where that fails."""
        failed = self._solve(cells, terms, features)
        self.fit_linear(failed)
        self.fit.converged[failed] = False

    def fit_linear(self, cells: np.ndarray) -> None:
        """Fit the GAM with no smooth terms."""
        self._solve(cells, (), self.summaries.mean[:, None][:, :0])

    def _solve(self, cells: np.ndarray, terms: Sequence[str], features: np.ndarray) -> np.ndarray:
        """Return the cells that failed, which are left at their start."""
        if cells.size == 0:
            return cells
        fit, data = self.fit, self.summaries
        start = Fit(*(array.copy() for array in fit))
        sample = Sample(data.observed, data.mean, data.spread, data.weight, features, data.chosen)
        if self.options.engine == "pygam" and data.pool_size == 1:
            fit_with_pygam(sample, cells, fit, self.options, terms)
        else:
            problem, directions = self._problem(terms)
            dtype = self.options.precision if problem.logistic else np.float64
            fit_cells(problem, directions, are_cyclic(terms), sample, cells, fit, dtype)
        by_fit = (*fit.slope[cells].shape, -1)
        finite = [np.isfinite(array[cells]).reshape(by_fit).all(axis=2) for array in fit]
        tame = (np.abs(fit.term_range[cells, :, 1]) < _WILDEST_LOG_VARIANCE).all(axis=(2, 3))
        sound = np.all(finite, axis=0) & tame & fit.converged[cells]
        # A fold that fails only ranks some cases, and the fit to all cases will do for that.
        rows, folds = np.nonzero(~sound)
        for array in fit:
            array[cells[rows], folds] = array[cells[rows], 0]
        failed = cells[~sound[:, 0]]
        for array, original in zip(fit, start, strict=True):
            array[failed] = original[failed]
        fit.converged[failed] = False
        return failed

    def _problem(self, terms: Sequence[str]) -> tuple[Problem, np.ndarray]:
        options, width = self.options, self.options.n_splines - 1
        directions = np.empty((len(terms), options.n_splines, width))
        edges = FIRST_TERM_COLUMN + width * np.arange(len(terms) + 1)
        roughness = np.zeros((2, edges[-1]))
        for position, (name, cyclic) in enumerate(zip(terms, are_cyclic(terms), strict=True)):
            columns = slice(*edges[position : position + 2])
            directions[position], roughness[:, columns] = penalty_basis(options.n_splines, cyclic)
            if name == "mean":
                # The slope is this term's straight line, and goes on where the term is held flat.
                roughness[0, edges[position]] = _LEFT_OUT
            if name == HOUR and options.smoothing and options.likelihood == "logistic":
                # The few hours each have many cases, and a firm penalty would blur them together.
                roughness[0, columns] /= 1000
        roughness[1, 1] = _LEFT_OUT  # The log variance has no slope on the mean.
        smoothing, logistic = float(options.smoothing or 0), options.likelihood == "logistic"
        problem = Problem(roughness, edges, smoothing, logistic, self.scale.censoring_points)
        return problem, directions

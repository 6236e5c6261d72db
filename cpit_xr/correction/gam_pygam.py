"""The paper's GAM through pyGAM, turned into the same plain arrays as the compiled solver's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cpit_xr.correction.features import are_cyclic
from cpit_xr.correction.options import CorrectionOptions
from cpit_xr.kernels.gam.fitting import Fit
from cpit_xr.kernels.gam.layout import Sample
from cpit_xr.kernels.gam.solver import FIRST_SMOOTHING
from cpit_xr.kernels.gam.splines import penalty_basis
from cpit_xr.kernels.gam.steps import GRIDS

_ROUNDS_OF_TUNING = 3
_MOST_ROUNDS = 30
_TOLERANCE = 1e-4


def import_pygam() -> Any:
    """Return pyGAM, which is an extra because it caps the version of SciPy."""
    try:
        import pygam
    except ImportError:
        raise ImportError(
            "engine='pygam' needs pyGAM; install the extra 'pygam', or use engine='native'"
        ) from None
    return pygam


def fit_with_pygam(
    sample: Sample, cells: np.ndarray, fit: Fit, options: CorrectionOptions, terms: Sequence[str]
) -> None:
    """Do what `cpit_xr.kernels.gam.fitting.fit_cells` does."""
    for k, chosen in enumerate(sample.chosen):
        fold, own = (
            sample._replace(weight=sample.weight * chosen),
            Fit(*(array[:, k] for array in fit)),
        )
        for cell in cells:
            try:
                with np.errstate(all="ignore"):
                    _fit_cell(fold, cell, own, options, terms)
            except (ValueError, np.linalg.LinAlgError):  # pyGAM's own errors are ValueErrors.
                own.converged[cell] = False


class _Predictor:
    """One additive predictor: its terms, and a smoothing parameter for each."""

    def __init__(
        self,
        p: int,
        design: np.ndarray,
        limits: np.ndarray,
        terms: Sequence[str],
        options: CorrectionOptions,
    ) -> None:
        self._design, self._limits, self._cyclic = design, limits, are_cyclic(terms)
        self._n_splines, self._has_slope = options.n_splines, p == 0
        self._grid = GRIDS[p]
        self._smoothing = [options.smoothing or FIRST_SMOOTHING] * len(terms)

    def tune(self, y: np.ndarray, weight: np.ndarray) -> bool:
        """Choose each term's smoothing in turn, by the GCV of a Gaussian fit; tell if any moved."""
        before = list(self._smoothing)
        for f in range(len(before)):
            scores = []
            for smoothing in self._grid:
                self._smoothing[f] = smoothing
                scores.append(self.fit("LinearGAM", y, weight).statistics_["GCV"])
            self._smoothing[f] = self._grid[np.argmin(scores)]
        return self._smoothing != before

    def fit(self, kind: str, y: np.ndarray, weight: np.ndarray, start: Any = None) -> Any:
        """Return a fitted pyGAM model, starting from the coefficients `start` if given."""
        pygam = import_pygam()
        parts = [
            pygam.s(
                f,
                n_splines=self._n_splines,
                basis="cp" if cyclic else "ps",
                lam=self._smoothing[f],
                penalties=_cyclic_penalty if cyclic else "derivative",
                edge_knots=self._limits[f],
            )
            for f, cyclic in enumerate(self._cyclic)
        ]
        parts += [pygam.l(len(parts), penalties=None)] * self._has_slope
        model = getattr(pygam, kind)(
            pygam.terms.TermList(*parts, pygam.terms.Intercept()), max_iter=300, tol=1e-3
        )
        if start is not None:
            model.coef_ = start
        return model.fit(self._design, y, weight / weight.mean())


def _fit_cell(
    sample: Sample, cell: int, fit: Fit, options: CorrectionOptions, terms: Sequence[str]
) -> None:
    used = sample.weight[cell] > 0
    y, mean, spread, weight = (column[cell, used] for column in sample[:4])
    features = sample.features[cell, : len(terms)][:, used]
    limits = np.stack([features.min(axis=1), features.max(axis=1)], axis=1)
    limits[are_cyclic(terms)] = 0, 1
    # pyGAM's small ridge is absolute, so it gets standardised data.
    centre, unit = mean.mean(), y.std()
    design, standard_y = np.vstack([features, (mean - centre) / unit]).T, (y - y.mean()) / unit
    of_location, of_variance = (_Predictor(p, design, limits, terms, options) for p in (0, 1))

    factor, criterion, start = np.ones(y.size), np.inf, None
    tuning = options.smoothing is None
    for sweep in range(_MOST_ROUNDS):
        precision = weight / (spread**2 * factor)
        moved = tuning and of_location.tune(standard_y, precision)
        location = of_location.fit("LinearGAM", standard_y, precision)
        squares = ((standard_y - location.predict(design)) * unit / spread) ** 2
        if start is None:
            # pyGAM would start from the mean of the logs, which squares near zero drag far down.
            start = np.r_[np.zeros(len(terms) * options.n_splines), np.log(squares.mean())]
        elif tuning:
            moved |= of_variance.tune(np.log(factor) + squares / factor - 1, weight)
        variance = of_variance.fit("GammaGAM", squares + 1e-8 * squares.mean(), weight, start)
        factor, start = variance.predict(design), variance.coef_
        tuning = tuning and (moved or sweep == 0) and sweep + 1 < _ROUNDS_OF_TUNING
        previous, criterion = (
            criterion,
            np.average(np.log(factor) + squares / factor, weights=weight),
        )
        if abs(previous - criterion) < _TOLERANCE and not tuning:
            break
    else:
        fit.converged[cell] = False

    fit.slope[cell] = location.coef_[-2]
    fit.constant[cell, 0] = y.mean() + unit * location.coef_[-1] - fit.slope[cell] * centre
    fit.constant[cell, 1] = variance.coef_[-1]
    fit.feature_range[cell, : len(terms)] = limits
    for p, (model, scale) in enumerate(((location, unit), (variance, 1.0))):
        for f, name in enumerate(terms):
            spline = scale * model.coef_[model.terms.get_coef_indices(f)]
            if p == 0 and name == "mean":
                _move_line_to_slope(spline, limits[f], fit, cell)
            values = model.terms[f].build_columns(design) @ spline
            fit.constant[cell, p] += values.mean()
            fit.spline[cell, p, f] = spline - values.mean()
            fit.term_range[cell, p, f] = values.min() - values.mean(), values.max() - values.mean()


def _cyclic_penalty(n_splines: int, coef: Any) -> sparse.csc_array:
    """Return second differences round the whole cycle, which pyGAM's own penalty is not."""
    directions, roughness = penalty_basis(n_splines, cyclic=True)
    return sparse.csc_array(directions * roughness @ directions.T)


def _move_line_to_slope(spline: np.ndarray, limits: np.ndarray, fit: Fit, cell: int) -> None:
    """Give the slope the straight part of the term in the mean, to go on past the range."""
    line = np.arange(spline.size) - (spline.size - 1) / 2
    amount = spline @ line / (line @ line)
    slope = amount * (spline.size - 3) / (limits[1] - limits[0])
    spline -= amount * line
    fit.slope[cell] += slope
    fit.constant[cell, 0] -= slope * limits.mean()

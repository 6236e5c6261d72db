"""The paper's GAM through pyGAM, turned into the same plain arrays as the compiled solver's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpit_xr.calibration.features import are_cyclic
from cpit_xr.calibration.settings import Settings
from cpit_xr.kernels.gam import Fit, Sample

_SMOOTHING_GRID = np.logspace(5, -1, 7)
_ROUNDS_OF_TUNING = 2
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
    sample: Sample, cells: np.ndarray, fit: Fit, settings: Settings, terms: Sequence[str]
) -> None:
    """Do what `cpit_xr.kernels.gam.fit_cells` does. A cell where pyGAM fails is left NaN."""
    for cell in cells:
        try:
            with np.errstate(all="ignore"):
                _fit_cell(sample, cell, fit, settings, terms)
        except (ValueError, np.linalg.LinAlgError):  # pyGAM's own errors are ValueErrors.
            fit.slope[cell] = np.nan


def _fit_cell(
    sample: Sample, cell: int, fit: Fit, settings: Settings, terms: Sequence[str]
) -> None:
    pygam, used = import_pygam(), sample.weight[cell] > 0
    y, mean, spread, weight = (column[cell, used] for column in sample[:4])
    features = sample.features[cell, : len(terms)][:, used]
    limits = np.stack([features.min(axis=1), features.max(axis=1)], axis=1)
    limits[are_cyclic(terms)] = 0, 1
    # pyGAM's small ridge is absolute, so it gets standardised data.
    centre, unit = mean.mean(), y.std()
    design = np.vstack([features, (mean - centre) / unit]).T
    standard_y = (y - y.mean()) / unit

    def predictor(kind: Any, *more: Any) -> Any:
        parts = [
            pygam.s(
                f,
                n_splines=settings.n_splines,
                basis="cp" if cyclic else "ps",
                edge_knots=limits[f],
            )
            for f, cyclic in enumerate(are_cyclic(terms))
        ]
        return kind(pygam.terms.TermList(*parts, *more, pygam.terms.Intercept()), max_iter=500)

    location = predictor(pygam.LinearGAM, pygam.l(len(terms), penalties=None))
    variance = predictor(pygam.GammaGAM)
    factor, criterion = np.full(y.size, np.exp(fit.constant[cell, 1, 0])), np.inf
    for sweep in range(_MOST_ROUNDS):
        tune = sweep < _ROUNDS_OF_TUNING and len(terms) > 0
        _update(location, design, standard_y, weight / (spread**2 * factor), tune, settings)
        squares = ((standard_y - location.predict(design)) * unit / spread) ** 2
        if sweep == 0:
            # pyGAM would start from the mean of the logs, which squares near zero drag far down.
            variance.fit(design, np.full(y.size, squares.mean()) + 1e-3 * squares)
        _update(variance, design, squares + 1e-8 * squares.mean(), weight, tune, settings)
        factor = variance.predict(design)
        previous, criterion = (
            criterion,
            np.average(np.log(factor) + squares / factor, weights=weight),
        )
        if abs(previous - criterion) < _TOLERANCE:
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
            basis = model.terms[f].build_columns(design).toarray()
            if p == 0 and name == "mean":
                _move_line_to_slope(spline, limits[f], fit, cell)
            values = basis @ spline
            fit.constant[cell, p] += values.mean()
            fit.spline[cell, p, f] = spline - values.mean()
            fit.term_range[cell, p, f] = values.min() - values.mean(), values.max() - values.mean()


def _update(
    model: Any,
    design: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    tune: bool,
    settings: Settings,
) -> None:
    """Fit `model` from where it stands, first choosing one smoothing for all terms if `tune`."""
    weights = weight / weight.mean()

    def gcv(smoothing: float) -> float:
        return model.set_params(lam=smoothing).fit(design, y, weights).statistics_["GCV"]

    if tune:
        model.set_params(lam=settings.smoothing or min(_SMOOTHING_GRID, key=gcv))
    model.fit(design, y, weights)


def _move_line_to_slope(spline: np.ndarray, limits: np.ndarray, fit: Fit, cell: int) -> None:
    """Give the slope the straight part of the term in the mean, so that it goes on past the range."""
    line = np.arange(spline.size) - (spline.size - 1) / 2
    amount = spline @ line / (line @ line)
    slope = amount * (spline.size - 3) / (limits[1] - limits[0])
    spline -= amount * line
    fit.slope[cell] += slope
    fit.constant[cell, 0] -= slope * limits.mean()

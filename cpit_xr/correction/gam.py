"""The covariate-dependent correction, section 2.2.2 of the paper."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from cpit_xr.correction.experience import carried_on
from cpit_xr.correction.features import BUILT_IN, dated_inputs, feature_values, kinds_of
from cpit_xr.correction.forecasts import Forecasts
from cpit_xr.correction.gam_pygam import import_pygam
from cpit_xr.correction.gam_solver import GamSolver
from cpit_xr.correction.lines import LINE, closed_form, fit_shift, has_slope
from cpit_xr.correction.location_scale import Location, LocationScale
from cpit_xr.correction.options import CorrectionOptions
from cpit_xr.correction.protocol import Array, Fitted, NewPlace
from cpit_xr.correction.status import Status, flag
from cpit_xr.correction.summaries import FEW_CASES, Summaries
from cpit_xr.data.ensemble import Ensemble
from cpit_xr.kernels.gam.locating import TABLES, Feature, locate

_CASES_A_COEFFICIENT = 3  # The GAM needs this many for each coefficient of its location.
_MOST_SPLINE_COEFFICIENTS = 500


class Gam(LocationScale):
    """The corrected mean and the log of the factor on the variance are sums of smooth terms."""

    def __init__(self, options: CorrectionOptions) -> None:
        super().__init__(options)
        if len(self.terms) * options.n_splines > _MOST_SPLINE_COEFFICIENTS:
            raise ValueError(
                f"{len(self.terms)} features of n_splines={options.n_splines} pass the limit of "
                f"{_MOST_SPLINE_COEFFICIENTS} spline coefficients; use fewer of either"
            )
        if options.engine == "pygam" and (options.likelihood != "gaussian" or options.pool):
            raise ValueError(
                "engine='pygam' fits the paper's Gaussian model for one cell at a time; "
                "use engine='native' for a preset, another likelihood or a pool"
            )

    @property
    def terms(self) -> tuple[str, ...]:
        """The features that get a smooth term."""
        return self.options.features

    @property
    def uses(self) -> set[str]:
        """The options of the splines count only if there are terms."""
        of_terms = {"n_splines", "smoothing"} if self.terms else set()
        return super().uses | {"engine", "likelihood", "features"} | of_terms

    @property
    def arrays(self) -> dict[str, Array]:
        """The coefficients of equation 4, and how far they are trusted."""
        arrays = LINE | {
            "log_variance": Array("constant of the log variance multiplier", own=True),
            "widest_spread": Array("spread past which no ensemble is stretched", by_fold=False),
        }
        if self.scale.transform is not None:
            arrays["ceiling"] = Array(
                "transformed value past which no member is stretched", by_fold=False
            )
        if not self.terms:
            return arrays
        feature = {"feature": len(self.terms)}
        term, basis = {"predictor": 2, **feature}, {"basis": self.options.n_splines}
        return arrays | {
            "usual_mean": Array("average ensemble mean in training", by_fold=False),
            "spline": Array("B-spline coefficients of the centred smooth terms", term | basis),
            "feature_range": Array(
                "range of each feature in training", feature | {"end": 2}, by_fold=False
            ),
            "term_range": Array(
                "range of each smooth term in training", term | {"end": 2}, by_fold=False
            ),
        }

    @property
    def labels(self) -> dict[str, list[str]]:
        """The names of the terms, and of the two sums that they enter."""
        labels = {"feature": list(self.terms), "predictor": ["location", "log_variance"]}
        return labels if self.terms else {}

    @property
    def variables(self) -> list[str]:
        """The features that are not built in."""
        return [name for name in self.terms if name not in BUILT_IN]

    def covariates(self, ensemble: Ensemble) -> dict[str, xr.Variable]:
        """Return the user's features, and what the built-in ones take from the dates."""
        return super().covariates(ensemble) | dated_inputs(ensemble, self.terms)

    def require_packages(self) -> None:
        """Fail if the engine is not installed."""
        if self.options.engine == "pygam":
            import_pygam()

    def fit(self, summaries: Summaries) -> Fitted:
        """Minimise equation 5. A cell with too few cases gets a line, or only a shift."""
        terms, n_splines, used = self.terms, self.options.n_splines, summaries.weight > 0
        fit, informative = (
            closed_form(summaries, len(terms), n_splines),
            self.informative(summaries),
        )
        fitted = has_slope(summaries, fit) & (informative >= FEW_CASES)
        needed = _CASES_A_COEFFICIENT * (2 + len(terms) * (n_splines - 1))
        full = fitted & (informative >= needed)
        usual = summaries.mean.sum(axis=1, where=used) / np.maximum(used.sum(axis=1), 1)
        solver = GamSolver(summaries, fit, self.options, self.scale)
        if terms:
            with np.errstate(invalid="ignore"):  # Only in cases that have no weight.
                features = feature_values(
                    terms, summaries.mean, summaries.spread, usual[:, None], summaries.covariates
                )
            solver.fit_smooth(np.flatnonzero(full), terms, features)
        solver.fit_linear(np.flatnonzero(fitted & ~full if terms else fitted))
        floor = fit_shift(summaries, ~fitted, fit)

        ends = summaries.range_of(summaries.observed)
        least, most = self.scale.restored(ends.copy())
        arrays = fit._asdict() | {
            "intercept": fit.constant[:, :, 0],
            "log_variance": fit.constant[:, :, 1],
            "feature_range": fit.feature_range[:, 0],
            "term_range": fit.term_range[:, 0],
            "usual_mean": usual,
            "widest_spread": (ends[1] - ends[0]) / 2,
            "ceiling": self.scale.transformed(most + (most - least)),
        }
        status = flag(~summaries.degenerate & ~full, Status.FEW_BIAS_CASES)
        return Fitted(arrays, status | flag(~fit.converged[:, 0], Status.NOT_CONVERGED), floor)

    def locate(self, forecasts: Forecasts) -> Location:
        """Evaluate equation 4 at the nearest case within training, and carry on from there."""
        kinds, names = kinds_of(self.terms), TABLES if self.terms else TABLES[:-4]
        given = [name for name, kind in zip(self.terms, kinds, strict=True) if kind < Feature.MEAN]
        inputs = np.empty((len(given), forecasts.mean.size))
        for row, name in zip(inputs, given, strict=True):
            row[:] = forecasts.covariate(name)
        tables = {name: forecasts.table(name) for name in names}
        within, stretch, is_out = locate(forecasts.mean, forecasts.spread, kinds, inputs, tables)
        centre, out = within, np.flatnonzero(is_out > 0)
        if out.size:

            def stored(name: str) -> np.ndarray:
                return tables[name].values[tables[name].row[out]].astype(np.float64).T

            (low, high), mean, centre = stored("mean_range"), forecasts.mean[out], within.copy()
            centre[out] += carried_on(mean - np.clip(mean, low, high), high - low, stored("slope"))
            limit = np.maximum(stored("spread_limit"), stored("spread_floor"))
            is_wider = forecasts.spread[out] > limit
            wider, most = out[is_wider], limit[is_wider]
            own, factor = forecasts.spread[wider], stretch[wider]
            stretch[wider] = (factor * most + carried_on(own - most, most, factor)) / own
        return Location(centre, stretch, self._ceiling(forecasts, centre, within))

    def at_new_place(self, arrays: Mapping[str, xr.Variable], dims: Sequence[str]) -> NewPlace:
        """Take the mean of the places' variances, which exceeds that of their logarithms."""
        new, seen = super().at_new_place(arrays, dims), arrays["n_bias"] > 0
        factor = (math.e ** arrays["log_variance"]).where(seen, 0).sum(dims)
        factor = factor.where(factor > 0) / seen.sum(dims).clip(min=1)
        new.arrays["log_variance"] = factor.copy(data=np.log(factor.data))
        return new

    def _ceiling(
        self, forecasts: Forecasts, centre: np.ndarray, within: np.ndarray
    ) -> np.ndarray | None:
        """Return a ceiling that rises with the centre, so that it never narrows a growing storm.

        Dressed atoms reach a known number of spreads, and need one only under a steep transform.
        """
        scale, dressed = self.scale, bool(self.options.dressing)
        if scale.transform is None or (dressed and not scale.is_steep):
            return None
        base = np.full_like(centre, -np.inf) if dressed else within
        rise = np.maximum(scale.restored(centre.copy()) - scale.restored(base), 0)
        ceiling = forecasts.stored("ceiling")
        with np.errstate(over="ignore"):
            return np.where(
                rise > 0, scale.transformed(scale.transformed_back(ceiling) + rise), ceiling
            )

    def informative(self, summaries: Summaries) -> np.ndarray:
        """Return each cell's weight of cases that say more than "at the bound"."""
        if self.options.likelihood == "gaussian":
            return summaries.weight.sum(axis=1)
        (lower, upper), observed = self.scale.censoring_points, summaries.observed
        return (summaries.weight * ((observed > lower) & (observed < upper))).sum(axis=1)


class Linear(Gam):
    """The GAM with no smooth terms: a line for the mean, and one factor on the variance."""

    @property
    def terms(self) -> tuple[str, ...]:
        """None."""
        return ()

    @property
    def uses(self) -> set[str]:
        """Those of a GAM, but for the features."""
        return super().uses - {"features"}

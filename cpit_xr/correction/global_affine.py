"""The global affine correction, section 2.2.1 of the paper: one intercept and one slope a cell."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from cpit_xr.correction.forecasts import Forecasts
from cpit_xr.correction.gam_solver import GamSolver
from cpit_xr.correction.lines import LINE, closed_form, fit_shift, has_slope
from cpit_xr.correction.location_scale import CorrectedMembers, Location, LocationScale
from cpit_xr.correction.options import CorrectionOptions
from cpit_xr.correction.protocol import Adjustment, Array, Corrected, Fitted
from cpit_xr.correction.status import Status, flag
from cpit_xr.correction.summaries import Summaries
from cpit_xr.kernels.affine import fit_affine
from cpit_xr.kernels.gam.fitting import Fit

_LEAST_CASES = 5


class GlobalAffine(LocationScale):
    """Every member x becomes ``intercept + slope * x``."""

    def __init__(self, options: CorrectionOptions) -> None:
        super().__init__(options)
        if options.single_run:
            raise ValueError(
                f"bias={options.bias!r} scales the members' own spread, and a single run has none; "
                "use bias='linear' or a preset"
            )
        if options.likelihood != "gaussian":
            raise ValueError(
                f"likelihood={options.likelihood!r} needs bias='linear' or 'gam', "
                f"not {options.bias!r}"
            )

    @property
    def arrays(self) -> dict[str, Array]:
        """The intercept and the slope."""
        return LINE

    def fit(self, summaries: Summaries) -> Fitted:
        """Minimise equation 2, or shift the members where the cases cannot bear that."""
        fit = closed_form(summaries)
        fitted = has_slope(summaries, fit) & (summaries.weight.sum(axis=1) >= _LEAST_CASES)
        if summaries.pool_size > 1:
            self._fit_pools(summaries, fitted, fit)
        floor = fit_shift(summaries, ~fitted, fit)
        status = flag(~summaries.degenerate & ~fitted, Status.FEW_BIAS_CASES)
        status |= flag(~fit.converged[:, 0], Status.NOT_CONVERGED)
        if self.scale.transform is not None:
            status |= flag(fitted & self._runs_away(summaries, fit), Status.RUNS_AWAY)
        return Fitted({"intercept": fit.constant[:, :, 0], "slope": fit.slope}, status, floor)

    def locate(self, forecasts: Forecasts) -> Location:
        """Return the line at the ensemble mean, and its slope."""
        slope = forecasts.stored("slope")
        return Location(forecasts.stored("intercept") + slope * forecasts.mean, slope)

    def correct(self, forecasts: Forecasts, recent: Adjustment | None) -> Corrected:
        """Skip the ensemble's mean and spread where the line is all that applies."""
        if self.options.dressing or self.scale.transform is not None or recent is not None:
            return super().correct(forecasts, recent)
        line = forecasts.stored("intercept"), forecasts.stored("slope")
        return CorrectedMembers(forecasts.raw.corrected(*line))

    def _fit_pools(self, summaries: Summaries, fitted: np.ndarray, fit: Fit) -> None:
        """Take each cell's shrunken bias from the linear fit, and the closed form from the rest."""
        GamSolver(summaries, fit, self.options, self.scale).fit_linear(np.flatnonzero(fitted))
        offsets = np.where(fitted[:, None, None], fit.constant[:, :, 0], 0.0)
        mean, spread, weight = summaries.mean, summaries.spread, summaries.weight
        for k, chosen in enumerate(summaries.chosen):
            left = summaries.observed - np.tile(offsets[:, k], mean.shape[1] // summaries.pool_size)
            line = fit_affine(left, mean, spread, weight, chosen[None])
            intercept, fit.slope[:, k] = line[..., 0]
            fit.constant[:, k, 0] = intercept[:, None] + offsets[:, k]

    def _runs_away(self, summaries: Summaries, fit: Fit) -> np.ndarray:
        """Tell where the correction lifts a high member to ten times any observation."""
        least, most = self.scale.restored(summaries.range_of(summaries.observed))
        high_member = summaries.range_of(summaries.mean + 2 * summaries.spread)[1]
        high = self.scale.restored(fit.constant[:, 0, 0, 0] + fit.slope[:, 0] * high_member)
        return high > most + 9 * (most - least)


class Uncorrected(GlobalAffine):
    """The members stay as they are."""

    fixed: ClassVar[Mapping[str, float]] = {"intercept": 0.0, "slope": 1.0}

    def __init__(self, options: CorrectionOptions) -> None:
        super().__init__(options)
        if options.recent_errors:
            raise ValueError("recent_errors follows the bias step, so bias cannot be 'none'")

    @property
    def uses(self) -> set[str]:
        """A transform matters only to dressing, or through the bound that it implies."""
        transform = self.scale.transform
        matters = transform and (self.options.dressing or transform.lowest > -math.inf)
        return {"transform"} if matters else set()

    def correct(self, forecasts: Forecasts, recent: Adjustment | None) -> Corrected:
        """Return the raw members, within the bounds and dressed if that is asked for."""
        has_unknown_station = np.isnan(forecasts.table("slope").values).any()
        if self.options.dressing or has_unknown_station:
            return super().correct(forecasts, recent)
        return CorrectedMembers(forecasts.raw)

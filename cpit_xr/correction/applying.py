"""A fitted correction, ready to be applied to the slabs of some forecasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import xarray as xr

from cpit_xr.correction import experience
from cpit_xr.correction.forecasts import Forecasts
from cpit_xr.correction.protocol import Adjustment, Corrected, Method, Quantiles
from cpit_xr.data.ensemble import Ensemble
from cpit_xr.execution.inputs import Input, detached
from cpit_xr.execution.rereading import is_pending
from cpit_xr.execution.slabs import Slab


@dataclass(frozen=True)
class Correction:
    """A method, its arrays on the forecast's cells, and what it needs to know of each case."""

    method: Method
    arrays: dict[str, Input]
    covariates: dict[str, xr.Variable]
    recent: tuple[xr.Variable, xr.Variable] | None = None  # The parts of an `Adjustment`.
    raw_share: Input | None = None
    place_shift: Input | None = None  # Each cell's own offset, if the method saw only a sample.
    place_stretch: Input | None = None  # And its own factor on the spread.
    doubt: Input | None = None  # How far the bias may be off in a cell that had no training case.

    @classmethod
    def of(cls, method: Method, stored: Mapping[str, Input], ensemble: Ensemble) -> Correction:
        """Take the method's own arrays from `stored`, and its covariates from `ensemble`."""
        arrays = {
            name: stored[name] for name in (*method.arrays, "spread_floor", *experience.ARRAYS)
        }
        more = map(stored.get, ("raw_share", "place_shift", "place_stretch", "doubt"))
        return cls(method, arrays, method.covariates(ensemble), None, *more)

    @property
    def is_pending(self) -> bool:
        """Whether its fit has yet to run."""
        return any(map(is_pending, detached((self.arrays, self.raw_share, self.place_shift))[1]))

    def forecasts(self, slab: Slab, *, for_atoms: bool = True) -> Forecasts:
        """Return the slab's raw forecasts, with the arrays beside them."""
        will_sort = for_atoms and bool(self.method.options.dressing)
        return Forecasts(slab, self.method.scale, self.arrays, self.covariates, will_sort)

    def corrected(self, forecasts: Forecasts) -> Corrected:
        """Return the corrected distributions."""
        slab = forecasts.slab
        corrected = self.method.correct(forecasts, self._adjustment(slab))
        if self.raw_share is None:
            return corrected
        return cast(Quantiles, corrected).towards_raw(slab[self.raw_share])

    def quantiles(self, forecasts: Forecasts) -> Quantiles:
        """Return the corrected distributions of a model with dressing."""
        return cast(Quantiles, self.corrected(forecasts))

    def atoms(self, slab: Slab) -> np.ndarray:
        """Return the atoms, as an ascending row for each case."""
        return self.corrected(self.forecasts(slab)).atoms()

    def status(self, slab: Slab) -> np.ndarray:
        """Return the flags of single cases."""
        forecasts = self.forecasts(slab, for_atoms=False)
        return experience.case_status(forecasts) | self.method.case_status(forecasts)

    def error(self, observed: xr.Variable, slab: Slab) -> np.ndarray:
        """Return each observation less the corrected mean, and the corrected spread."""
        scale, forecasts = self.method.scale, self.forecasts(slab, for_atoms=False)
        centre, spread = self.method.moments(forecasts)
        if self.place_shift is not None and self.place_stretch is not None:
            centre, spread = centre + slab[self.place_shift], spread * slab[self.place_stretch]
        transformed = scale.transformed(experience.screened(forecasts, slab[observed])[0])
        return np.stack([transformed - np.clip(centre, *scale.censoring_points), spread])

    def _adjustment(self, slab: Slab) -> Adjustment | None:
        if self.recent is None and self.place_shift is None and self.doubt is None:
            return None
        unchanged = np.zeros(1), np.ones(1)
        shift, narrowing = unchanged if self.recent is None else map(slab.__getitem__, self.recent)
        if self.place_shift is not None and self.place_stretch is not None:
            shift, narrowing = shift + slab[self.place_shift], narrowing * slab[self.place_stretch]
        return Adjustment(shift, narrowing, None if self.doubt is None else slab[self.doubt])

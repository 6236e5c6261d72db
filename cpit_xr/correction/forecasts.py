"""What a fitted correction method is applied to: a slab of cases, and its own arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cpit_xr.data.scale import Scale
from cpit_xr.data.transforms import Sqrt
from cpit_xr.execution.caching import cached
from cpit_xr.execution.inputs import Input
from cpit_xr.execution.slabs import Slab, Table
from cpit_xr.kernels.ensemble.members import Members, summarise
from cpit_xr.kernels.ensemble.sorting import sorted_tiles


@dataclass(frozen=True)
class Forecasts:
    """The raw forecasts of a slab. Each property is worked out only if a method asks for it."""

    slab: Slab
    scale: Scale
    arrays: Mapping[str, Input]
    covariates: Mapping[str, xr.Variable]
    will_sort: bool = False  # If so, the summary comes from the same reading of the members.

    @cached
    def raw(self) -> Members:
        """The members, held within the bounds."""
        return self.slab.members().within(*self.scale.bounds)

    @cached
    def members(self) -> Members:
        """The members on the scale of the correction."""
        if self.scale.transform is None:
            return self.raw
        if isinstance(self.scale.transform, Sqrt):
            return self.raw._replace(rooted=True)
        return Members.of(self.scale.transformed(self.raw.columns()))

    @cached
    def sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The `members` in ascending tiles, and their summary."""
        return sorted_tiles(self.members)

    @cached
    def summary(self) -> np.ndarray:
        """The mean and standard deviation of `members`, shape (2, cases)."""
        summary = self.sorted[1] if self.will_sort else summarise(self.members)
        summary[0, np.isinf(summary[0])] = np.nan  # A member had no transform.
        return summary

    @property
    def mean(self) -> np.ndarray:
        """The ensemble mean."""
        return self.summary[0]

    @cached
    def spread(self) -> np.ndarray:
        """The members' standard deviation, floored as in the fit. A lone member gets the usual."""
        own = self.summary[1]
        if (lone := np.isnan(own) & ~np.isnan(self.mean)).any():
            own = np.where(lone, self.stored("usual_spread"), own)
        return np.maximum(own, self.stored("spread_floor"))

    def stored(self, name: str) -> np.ndarray:
        """Return one of the method's arrays, with an entry for each case, read-only."""
        return self.slab.read_only(self.arrays[name])

    def table(self, name: str) -> Table:
        """Return one of the method's arrays, without repeating what cases share."""
        return self.slab.table(self.arrays[name])

    def shared(self, name: str) -> np.ndarray:
        """Return one of the method's arrays with an entry for each case, or one for all of them."""
        values, row = self.table(name)
        return values if len(values) == 1 else values[row]

    def covariate(self, name: str) -> np.ndarray:
        """Return one of the covariates that the method asked for."""
        return self.slab[self.covariates[name]]

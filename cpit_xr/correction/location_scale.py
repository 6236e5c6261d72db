"""Methods that move and stretch the members, as equation 3 of the paper does."""

from __future__ import annotations

import abc
import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from cpit_xr.correction.forecasts import Forecasts
from cpit_xr.correction.protocol import Adjustment, Corrected, Method
from cpit_xr.data.scale import Scale
from cpit_xr.kernels.ensemble.dressing import Blended, Dressed, dress
from cpit_xr.kernels.ensemble.members import Members
from cpit_xr.kernels.ensemble.ranks import compare_with
from cpit_xr.kernels.ensemble.sorting import sorted_rows
from cpit_xr.kernels.gam.likelihoods import LOGISTIC_SD

_LEAST_RAW_SPREAD = 0.2  # As a share of the fitted one, so that equal members still get tails.


class Location(NamedTuple):
    """Where each case's members go, on the scale of the correction."""

    centre: np.ndarray  # Their mean.
    stretch: np.ndarray  # The factor on their distances from it.
    ceiling: np.ndarray | None = None  # A value past which none is stretched.

    def restrained(self, reach: np.ndarray) -> np.ndarray:
        """Return a stretch that keeps the top member, `reach` above the mean, under the ceiling.

        The inverse of a transform makes a power of any excess: one damp member in a dry ensemble
        could become metres of rain.
        """
        if self.ceiling is None:
            return self.stretch
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.minimum(self.stretch, np.fmax((self.ceiling - self.centre) / reach, 1))


class LocationScale(Method):
    """A method that need only `locate` each case. Transforms, bounds and dressing come with it."""

    @abc.abstractmethod
    def locate(self, forecasts: Forecasts) -> Location:
        """Return the corrected mean of each case, and the factor on its spread."""

    def moments(self, forecasts: Forecasts) -> tuple[np.ndarray, np.ndarray]:
        """Return the corrected mean and spread of each case."""
        location = self.locate(forecasts)
        return location.centre, forecasts.spread * location.stretch

    def correct(self, forecasts: Forecasts, recent: Adjustment | None) -> Corrected:
        """Return the corrected members of equation 6, or the atoms that dress them."""
        at = self.locate(forecasts)
        if recent is not None:
            factor = recent.factor(forecasts.spread * at.stretch)
            at = Location(at.centre + recent.shift, at.stretch * factor, at.ceiling)
        return self.dressed(forecasts, at) if self.options.dressing else self._moved(forecasts, at)

    def _moved(self, forecasts: Forecasts, at: Location) -> Corrected:
        members, stretch = forecasts.members, at.stretch
        if at.ceiling is not None:
            stretch = at.restrained(np.fmax.reduce(members.columns()) - forecasts.mean)
        offset = at.centre - stretch * forecasts.mean
        if self.scale.transform is None:
            return CorrectedMembers(members.corrected(offset, stretch))
        atoms = self.scale.restored(members.corrected(offset, stretch).columns())
        # A round trip through the transform would lift an uncorrected dry member off zero.
        if (untouched := np.flatnonzero((offset == 0) & (stretch == 1))).size:
            atoms[:, untouched] = forecasts.raw.columns()[:, untouched]
        return CorrectedMembers(Members.of(atoms))

    def dressed(self, forecasts: Forecasts, at: Location) -> DressedAtoms:
        """Return the atoms that dress the members."""
        options, spread, tiles = self.options, forecasts.spread, forecasts.sorted[0]
        standard = standard_quantiles(options.likelihood, options.n_atoms)
        stretch = at.restrained(spread * standard[-1])
        dressed = dress(
            tiles, forecasts.summary, spread, at.centre, stretch, standard, options.dressing
        )
        return DressedAtoms(dressed, self.scale, spread * stretch, forecasts.summary[1])


class CorrectedMembers(NamedTuple):
    """One atom for each member."""

    members: Members

    def atoms(self) -> np.ndarray:
        """Return an ascending row for each case."""
        return sorted_rows(self.members)

    def compare(self, observed: np.ndarray) -> np.ndarray:
        """Count the atoms below, at and above each observation."""
        if observed.dtype == self.members.flat.dtype:
            return compare_with(self.members, observed)
        return compare_with(Members.of(_rounded(self.members.columns(), observed)), observed)


class DressedAtoms(NamedTuple):
    """Many atoms, each worked out only when it is needed."""

    dressed: Dressed | Blended
    scale: Scale
    spread: np.ndarray
    raw_spread: np.ndarray
    unshrunk: Dressed | Blended | None = None

    def atoms(self) -> np.ndarray:
        """Return an ascending row for each case."""
        return self.scale.restored(self.dressed.atoms())

    def compare(self, observed: np.ndarray) -> np.ndarray:
        """Count the atoms below, at and above each observation."""
        ends = _rounded(np.array(self.scale.bounds), observed)
        ends = np.where(np.isfinite(ends), self.scale.transformed(ends), ends)
        return self.dressed.compare(self.scale.transformed(observed), ends)

    def at(self, ranks: np.ndarray) -> np.ndarray:
        """Return some atoms on the scale of the correction."""
        atoms = self.dressed.pick(ranks[:, None])
        if self.unshrunk is None:
            return atoms
        # A raw member on a bound does not say how far beyond it the case lies, but the fit does.
        (low, high), fitted = self.scale.censoring_points, self.unshrunk.pick(ranks[:, None])
        on_bound = (np.maximum(atoms, fitted) <= low) | (np.minimum(atoms, fitted) >= high)
        return np.where(on_bound, fitted, atoms)

    def pick(self, ranks: np.ndarray) -> np.ndarray:
        """Return the atoms of each case's own ranks."""
        return self.scale.restored(self.dressed.pick(ranks))

    def raw_at(self, ranks: np.ndarray) -> np.ndarray:
        """Return the raw members' quantiles."""
        return self.dressed.towards_raw(np.ones_like(self.spread)).pick(ranks[:, None])

    def towards_raw(self, share: np.ndarray) -> DressedAtoms:
        """Move each atom towards the raw members' quantile."""
        if not share.any():
            return self
        raw = np.fmax(self.raw_spread, _LEAST_RAW_SPREAD * self.spread)
        spread, dressed = self.spread + share * (raw - self.spread), self.dressed.towards_raw(share)
        return self._replace(dressed=dressed, spread=spread, unshrunk=self.dressed)


def _rounded(atoms: np.ndarray, like: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return atoms.astype(like.dtype, copy=False)


@functools.cache
def standard_quantiles(likelihood: str, n_atoms: int) -> np.ndarray:
    """Return equally likely quantiles of the fitted shape, which has variance one."""
    levels = (np.arange(n_atoms) + 0.5) / n_atoms
    return (
        special.ndtri(levels) if likelihood == "gaussian" else special.logit(levels) / LOGISTIC_SD
    )

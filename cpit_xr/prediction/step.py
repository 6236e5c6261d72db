"""Questions to the step distribution, each answered for one slab of cases."""

from __future__ import annotations

import functools

import numpy as np

from cpit_xr.kernels import atoms as kernels
from cpit_xr.kernels.atoms import Atoms
from cpit_xr.pairs.slabs import Slab


def quantile(atoms: Atoms, slab: Slab) -> np.ndarray:
    """Return the inverse CDF at the slab's points."""
    levels, level_row = slab.table("points")
    if len(levels) > 1 or np.isnan(levels).any():
        return kernels.quantiles(atoms, levels, level_row)
    choose = functools.partial(kernels.atoms_at, atoms.cumulative, levels[0])
    chosen = slab.once_a_block("chosen", choose, given=atoms.cumulative)
    return kernels.pick(atoms.value, chosen, atoms.row)


def cdf(atoms: Atoms, slab: Slab) -> np.ndarray:
    """Return P(Y <= y) at the slab's points."""
    return kernels.cdf(atoms, *slab.table("points"))


def exceedance(atoms: Atoms, slab: Slab) -> np.ndarray:
    """Return P(Y > y) at the slab's points."""
    return 1 - cdf(atoms, slab)


def mean(atoms: Atoms, slab: Slab) -> np.ndarray:
    """Return the mean."""
    return kernels.expectation(atoms, atoms.value)


def crps(atoms: Atoms, slab: Slab) -> np.ndarray:
    """Return the CRPS against the slab's observations."""
    return kernels.crps(atoms, slab["observed"].astype(np.float64))


def value(atoms: Atoms, slab: Slab) -> np.ndarray:
    """Return the atoms themselves."""
    return atoms.value.T


def weight(atoms: Atoms, slab: Slab) -> np.ndarray:
    """Return the atoms' weights."""
    weights = np.diff(atoms.cumulative[atoms.row], axis=1)
    return np.where(np.isnan(atoms.value), np.nan, weights).T

"""Fit the scale of each tail to the calibration cases that fell in it.

Excesses count in spreads of their own case, so one scale serves calm days and storms alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cpit_xr.correction.applying import Correction
from cpit_xr.correction.protocol import Quantiles
from cpit_xr.data.scale import Scale
from cpit_xr.execution.inputs import Input
from cpit_xr.execution.slabs import Slab
from cpit_xr.prediction.distributions.tailed import AtomsAndTails, n_in_tail

# A little more than a logistic's 0.57, since later errors run larger than cross-validated ones.
_USUAL_SCALE = 0.65
_USUAL_CASES = 20.0  # How many observations in a tail count for as much as the usual scale.
_LARGEST_EXCESS = 10.0  # So that no single case can set the scale.


def excesses(quantiles: Quantiles, n_atoms: int, observed: np.ndarray, axis: Scale) -> np.ndarray:
    """Return how far each observation lies in the upper tail, or if negative in the lower; else 0.

    An exponential forgets where it began. So an excess counts from the bound if the tail starts
    beyond it, and one that a bound cut short gets the usual scale added.
    """
    y, (low, high) = axis.transformed(observed.astype(np.float64)), axis.censoring_points
    excess = np.zeros(y.size)
    starts = tail_starts(quantiles.at, n_atoms)
    out = np.flatnonzero((y < starts[0]) | (y > starts[1]))
    y, (lower, upper), spread = y[out], np.clip(starts[:, out], low, high), quantiles.spread[out]
    with np.errstate(divide="ignore", invalid="ignore"):
        own = (y - np.clip(y, lower, upper)) / spread
    own += np.sign(own) * _USUAL_SCALE * ((y <= low) | (y >= high))
    own[~(spread > 0) | np.isnan(own)] = 0
    excess[out] = own.clip(-_LARGEST_EXCESS, _LARGEST_EXCESS)
    return excess


def sum_excesses(excess: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
    """Return the sums that a model keeps, each (cells, 2), from arrays (cells, cases)."""
    case, cell = np.nonzero(((excess != 0) & (weight > 0)).T)
    n_tails, weight = 2 * len(excess), np.broadcast_to(weight, excess.shape)[cell, case]
    excess = excess[cell, case]
    tail = 2 * cell + (excess > 0)
    return {
        "tail_cases": np.bincount(tail, weight, n_tails).reshape(-1, 2),
        "tail_excess": np.bincount(tail, weight * abs(excess), n_tails).reshape(-1, 2),
    }


def tail_scale(
    cases: xr.Variable, excess: xr.Variable, total: xr.Variable, squares: xr.Variable
) -> xr.Variable:
    """Return the mean excess in each tail, shrunk towards the usual one where cases are few.

    `total` and `squares` sum the weights of all calibration cases, and their squares.
    """
    usual = _USUAL_CASES * (squares / total.where(total > 0)).fillna(1)
    return (excess + usual * _USUAL_SCALE) / (cases + usual)


@dataclass(frozen=True)
class WithTails:
    """A correction, and the scales of the tails that go with it."""

    correction: Correction
    scale: Input

    def __call__(self, slab: Slab) -> AtomsAndTails:
        """Return each case's atoms, and where its tails start and how wide they are."""
        quantiles = self.correction.quantiles(self.correction.forecasts(slab))
        start = tail_starts(quantiles.at, self.correction.method.options.n_atoms)
        return AtomsAndTails(quantiles, start, slab[self.scale].T * quantiles.spread)


def tail_starts(at: Callable[[np.ndarray], np.ndarray], n_atoms: int) -> np.ndarray:
    """Return the points midway between the tails' atoms and the others."""
    ranks = n_in_tail(n_atoms) + np.array([-1, 0])
    atoms = at(np.concatenate([ranks, n_atoms - 1 - ranks]))
    return np.add(atoms[::2], atoms[1::2], dtype=np.float64) / 2

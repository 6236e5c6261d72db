"""From counts of ranks to the weights of the atoms: equations 9 to 12 of the paper.

A model stores only the counts. `weights_of` spells the weights out, and `Cumulative` sums them for
a prediction, a few cells at a time.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from cpit_xr.calibration.options import CalibrationOptions
from cpit_xr.correction import status
from cpit_xr.correction.status import Status
from cpit_xr.execution.blocks import Output, Results, map_blocks
from cpit_xr.execution.inputs import Input
from cpit_xr.execution.slabs import Slab, Table
from cpit_xr.kernels.distributions.weighing import LEAST_FOR_STRATUM, LEAST_FOR_WEIGHTS, cumulate

_MOST_ROWS_KEPT = 30_000  # A larger table would only pass through memory.


class Tally(NamedTuple):
    """The calibration cases of each cell's pool, along ``stratum``."""

    counts: xr.Variable  # And along ``bin``.
    squares: xr.Variable


def n_ranks(tally: Tally, options: CalibrationOptions) -> int:
    """Return the number of weights. The truncated rule has a bin for each of m + 1 rank cells."""
    return tally.counts.sizes["bin"] - (options.calibration == "cpit-truncated")


def map_status(tally: Tally, own_cases: xr.Variable, options: CalibrationOptions) -> xr.Variable:
    """Return the status of each stratum's map, given how many cases are the cell's own."""
    return map_blocks(
        functools.partial(_status_block, options),
        (tally.counts.transpose(..., "stratum", "bin"), tally.squares, own_cases),
        [dim for dim in own_cases.dims if dim != "stratum"],
        {"status": Output(status.DTYPE, {"stratum": own_cases.sizes["stratum"]})},
        name="status",
    )["status"]


def weights_of(tally: Tally, options: CalibrationOptions) -> xr.Variable:
    """Return the weight of each atom, along ``stratum`` and ``rank``."""
    sizes = {"stratum": tally.counts.sizes["stratum"], "rank": n_ranks(tally, options)}
    return map_blocks(
        functools.partial(_weigh_block, options, sizes["rank"]),
        (tally.counts.transpose(..., "stratum", "bin"), tally.squares),
        [dim for dim in tally.counts.dims if dim not in ("stratum", "bin")],
        {"weight": Output(sizes=sizes)},
        name="weights",
    )["weight"]


@dataclass(frozen=True)
class Cumulative:
    """Gives the cases of a slab their cumulative weights."""

    counts: Input
    squares: Input
    stratum: Input | None
    shape: tuple[int, int, int]  # Strata, bins and atoms.
    prior: float  # Infinite for equal weights.

    @classmethod
    def of(cls, tally: Tally, options: CalibrationOptions, stratum: Input | None) -> Cumulative:
        """Take the counts of the cells that the cases lie on."""
        shape = tally.counts.sizes.get("stratum", 1), tally.counts.sizes["bin"]
        prior = np.inf if options.calibration == "none" else _prior(options)
        return cls(*tally, stratum, (*shape, n_ranks(tally, options)), prior)

    def __call__(self, slab: Slab) -> Table:
        """Return them, from a table that serves the whole block if that is small."""
        (n_strata, n_bins, n_atoms), (counts, row) = self.shape, slab.table(self.counts)
        squares = slab.table(self.squares).values.reshape(-1, n_strata)
        wanted = row if n_strata == 1 else row * n_strata
        wanted = wanted if self.stratum is None else wanted + slab[self.stratum]
        make = functools.partial(
            cumulate, counts.reshape(-1, n_strata, n_bins), squares, self.prior, n_atoms
        )
        if squares.size > _MOST_ROWS_KEPT:
            return Table(make(wanted), np.arange(wanted.size))
        every = np.arange(squares.size)
        return Table(slab.once_a_block("cumulative", lambda: make(every), counts), wanted)


def _prior(options: CalibrationOptions) -> float:
    """Return the weight of the prior. A tail that no case has reached yet still needs some."""
    return float(max(options.prior_cases, options.tails))


def _cases_of_maps(total: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many equal cases each stratum's map is worth, and whether it has all strata's."""

    def worth(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return total**2 / np.where(squares > 0, squares, 1)

    squares = squares.astype(np.float64)
    own, of_all = worth(total, squares), worth(total.sum(axis=-1), squares.sum(axis=-1))
    fallback = own < LEAST_FOR_STRATUM
    fallback[..., -1] = True  # The last stratum, which may be the only one, is for any case.
    return np.where(fallback, of_all[..., None], own), fallback


def _status_block(
    options: CalibrationOptions, sums: np.ndarray, squares: np.ndarray, own: np.ndarray
) -> Results:
    cases, fallback = _cases_of_maps(sums.sum(axis=-1, dtype=np.float64), squares)
    few, lacks_own = cases < LEAST_FOR_WEIGHTS, own.sum(axis=-1, keepdims=True) < LEAST_FOR_WEIGHTS
    borrowed = (lacks_own | (fallback & bool(options.strata))) & ~few
    flags = status.flag(borrowed, Status.POOLED_FALLBACK)
    flags |= status.flag(few, Status.FEW_CALIBRATION_CASES)
    return {"status": np.moveaxis(flags * (options.calibration != "none"), -1, 0)}


def _weigh_block(
    options: CalibrationOptions, n_atoms: int, sums: np.ndarray, squares: np.ndarray
) -> Results:
    sums = sums.astype(np.float64)
    cases, fallback = _cases_of_maps(sums.sum(axis=-1), squares)
    sums = np.where(fallback[..., None], sums.sum(axis=-2, keepdims=True), sums)

    # In units of one case, so that the scale of any case weights does not matter.
    total = sums.sum(axis=-1, keepdims=True)
    mass = sums * cases[..., None] / np.where(total > 0, total, 1)
    mass += _prior(options) / mass.shape[-1]
    mass[..., 0] += 1  # The conformal map counts the new case, below all others.
    mass = mass[..., :n_atoms]
    mass[(cases < LEAST_FOR_WEIGHTS) | (options.calibration == "none")] = 1
    return {"weight": np.moveaxis(mass / mass.sum(axis=-1, keepdims=True), (-2, -1), (0, 1))}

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
    total, squares = tally.counts.sum("bin", dtype=float), tally.squares
    is_last = xr.Variable("stratum", np.arange(total.sizes["stratum"])[::-1] == 0)
    fallback = (total**2 / squares.where(squares > 0, 1) < LEAST_FOR_STRATUM) | is_last
    total, squares = (v.where(~fallback, v.sum("stratum")) for v in (total, squares))
    few = total**2 / squares.where(squares > 0, 1) < LEAST_FOR_WEIGHTS
    borrowed = (own_cases.sum("stratum") < LEAST_FOR_WEIGHTS) | (fallback & bool(options.strata))
    flags = (borrowed & ~few) * int(Status.POOLED_FALLBACK) + few * int(
        Status.FEW_CALIBRATION_CASES
    )
    return (flags * (options.calibration != "none")).astype(status.DTYPE)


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


def _effective_cases(sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return how many equally weighted cases the weighted ones are worth."""
    return sums.sum(axis=-1) ** 2 / np.where(squares > 0, squares, 1)


def _weigh_block(
    options: CalibrationOptions, n_atoms: int, sums: np.ndarray, squares: np.ndarray
) -> Results:
    sums, squares = sums.astype(np.float64), squares.astype(np.float64)
    fallback = _effective_cases(sums, squares) < LEAST_FOR_STRATUM
    fallback[..., -1] = True  # The last stratum, which may be the only one, is for any case.
    sums = np.where(fallback[..., None], sums.sum(axis=-2, keepdims=True), sums)
    cases = _effective_cases(sums, np.where(fallback, squares.sum(axis=-1, keepdims=True), squares))

    # In units of one case, so that the scale of any case weights does not matter.
    total = sums.sum(axis=-1, keepdims=True)
    mass = sums * cases[..., None] / np.where(total > 0, total, 1)
    mass += _prior(options) / mass.shape[-1]
    mass[..., 0] += 1  # The conformal map counts the new case, below all others.
    mass = mass[..., :n_atoms]
    mass[(cases < LEAST_FOR_WEIGHTS) | (options.calibration == "none")] = 1
    return {"weight": np.moveaxis(mass / mass.sum(axis=-1, keepdims=True), (-2, -1), (0, 1))}

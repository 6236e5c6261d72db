"""Rank each observation among its atoms, as in equation 8 of the paper, and count the ranks."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from cpit_xr.calibration.options import CalibrationOptions
from cpit_xr.calibration.strata import stratum_index
from cpit_xr.calibration.tails import excesses, sum_excesses
from cpit_xr.correction.applying import Correction
from cpit_xr.correction.experience import screened
from cpit_xr.correction.protocol import Quantiles
from cpit_xr.correction.timeline import REJECTED, USED, Timeline, Usage, find
from cpit_xr.data.case_keys import case_keys, cell_keys
from cpit_xr.data.ensemble import Ensemble
from cpit_xr.data.times import elapsed_days
from cpit_xr.execution.blocks import Output, Results, map_blocks
from cpit_xr.execution.inputs import attached, detached
from cpit_xr.execution.random_keys import RandomKeys, Stream
from cpit_xr.execution.regrouping import by_cell
from cpit_xr.execution.slabs import Slab
from cpit_xr.kernels.ensemble.members import float_dtype
from cpit_xr.kernels.ensemble.ranks import count_ranks, rank_pit


class Counts(NamedTuple):
    """All that a model keeps of its calibration cases. The names are the stored ones."""

    rank_count: xr.Variable
    stratum_cases: xr.Variable
    stratum_squares: xr.Variable
    n_outside: xr.Variable
    tail_cases: xr.Variable | None = None
    tail_excess: xr.Variable | None = None
    calibration_pit: xr.Variable | None = None


@dataclass(frozen=True)
class Ranking:
    """Finds where observations fall among their atoms."""

    correction: Correction
    observed: xr.Variable
    random: RandomKeys
    trusts_forecasts: bool = False  # As a fit does, whose forecasts set what is plausible.

    @classmethod
    def of(cls, correction: Correction, ensemble: Ensemble, options: CalibrationOptions) -> Ranking:
        """Rank the observations of `ensemble`."""
        template = ensemble.template
        keys = case_keys(template, ensemble.case, every_label=False)
        # Cells that are counted together need draws of their own, for their ties to average out.
        keys += [cell_keys(template, dim) for dim in options.pool if dim in template.dims]
        return cls(correction, ensemble.observed, RandomKeys.of(keys, options.seed, Stream.RANK))

    def rank(self, slab: Slab, with_excess: bool = False) -> np.ndarray:
        """Return each case's rank-cell PIT, and 1 if it lies outside the atoms, shape (2, cases).

        A case that is left out as implausible has no PIT, and -1. `with_excess` adds a row for the
        excess in the tails.
        """
        forecasts, stored = self.correction.forecasts(slab), slab[self.observed]
        # A tie is one in the coarser type.
        coarser = min(forecasts.raw.flat.dtype, float_dtype(stored.dtype), key=lambda t: t.itemsize)
        observed, rejected = screened(forecasts, stored, coarser, both=not self.trusts_forecasts)
        corrected = self.correction.corrected(forecasts)
        counts = corrected.compare(observed)
        ranks = np.empty((2 + with_excess, counts.shape[1]))
        rank_pit(counts, self.random.keys(slab), ranks[0], ranks[1])
        ranks[1, rejected] = -1
        if with_excess:
            n_atoms = self.correction.method.options.n_atoms
            ranks[2] = excesses(cast(Quantiles, corrected), n_atoms, observed, forecasts.scale)
        return ranks


def count_dtype(options: CalibrationOptions, n_times: int) -> np.dtype:
    """Return a type that holds the sum of a cell's case weights, or else its number of cases."""
    if options.case_weights is not None:
        return np.dtype(np.float64)
    return np.promote_types(np.uint16, np.min_scalar_type(n_times))


def count_cases(
    correction: Correction,
    ensemble: Ensemble,
    options: CalibrationOptions,
    chosen: np.ndarray,
    *,
    n_atoms: int,
    strata: list[str] | None,
    timeline: Timeline,
    reread: bool,
    before: xr.Variable | None = None,
) -> tuple[Counts, Usage]:
    """Rank the `chosen` cases under `correction`, and count them for each cell.

    In an update, `before` holds for each case the bits of `Usage.counted` that it has already.
    """
    by_stratum = {"stratum": len(strata or [None])}
    # The truncated rule has one bin for each of the m + 1 rank cells.
    n_bins = n_atoms + (options.calibration == "cpit-truncated")
    outputs = {
        "rank_count": Output(
            count_dtype(options, timeline.seen.size), by_stratum | {"bin": n_bins}
        ),
        "stratum_cases": Output(np.int32, by_stratum),
        "stratum_squares": Output(sizes=by_stratum),
        "n_outside": Output(np.int32),
        "n_implausible": Output(np.int32),
        "counted": Output(np.int8, {"recent": timeline.n_recent}),
    }
    if options.keep_pit:
        outputs["calibration_pit"] = Output(sizes={"kept": int(chosen.sum())})
    if options.tails:
        outputs |= dict.fromkeys(
            ("tail_cases", "tail_excess"), Output(options.precision, {"end": 2})
        )
    if not chosen.any():
        return _parted({name: output.zeros() for name, output in outputs.items()})

    stratum = None if strata is None else stratum_index(ensemble, options, strata)
    columns, inputs = detached((ensemble.case_weights(options.case_weights), stratum, before))
    ranking = replace(Ranking.of(correction, ensemble, options), trusts_forecasts=before is None)
    exact = options.keep_pit or options.case_weights is not None
    ranked = ensemble.map(
        functools.partial(_rank_with, ranking, inputs),
        Output(
            np.float64 if exact else options.precision,
            {"quantity": 1 + options.tails + len(inputs)},
        ),
        "ranks",
        only=chosen,
        reread=reread and correction.is_pending,
        width=correction.method.width,
        many_steps=bool(correction.method.options.dressing),
    )
    recent, cells = find(timeline.recent, elapsed_days(ensemble.times)[chosen]), ensemble.cells
    count = functools.partial(_count_block, columns, recent, outputs)
    # A cell's counts may take more room than its cases.
    ranked = by_cell(ranked, cells, copies=math.ceil(n_bins / ranked.sizes[ensemble.dim]))
    found = map_blocks(count, [ranked], cells, outputs, name="counts")
    if correction.method.counts_once_a_pool:
        whole = [dim for dim, width in options.pool.items() if width is None]
        found["rank_count"] = found["rank_count"].sum(whole, dtype=float)
    return _parted(found)


def _parted(found: dict[str, xr.Variable]) -> tuple[Counts, Usage]:
    usage = Usage(*map(found.pop, Usage._fields))
    return Counts(**found), usage


def _rank_with(ranking: Ranking, inputs: Sequence[xr.Variable], slab: Slab) -> np.ndarray:
    """Answer with one number for the rank, since all are held at once: negative if outside."""
    n_own = len(slab.answer) - len(inputs)
    pit, outside, *excess = ranking.rank(slab, with_excess=n_own > 1)
    slab.answer[:n_own] = np.where(outside < 0, np.inf, pit * (1 - 2 * outside)), *excess
    return slab.answer_with(inputs)


def _count_block(
    columns: Any, recent: np.ndarray, outputs: dict[str, Output], ranked: np.ndarray
) -> Results:
    signed, *inputs = (row.reshape(-1, row.shape[-1]) for row in np.moveaxis(ranked, -2, 0))
    pit, outside, rejected = abs(signed), signed < 0, signed == np.inf
    pit[rejected] = np.nan
    excess = inputs.pop(0) if "tail_cases" in outputs else None
    weight, stratum, before = attached(columns, inputs)
    weight = np.ones((1, 1)) if weight is None else weight
    if before is not None:
        weight, rejected = weight * (before.astype(np.int8) & USED == 0), rejected & (before == 0)
    stratum = (np.zeros((1, 1)) if stratum is None else stratum).astype(np.intp)
    sums, totals = count_ranks(pit, outside, weight, stratum, *outputs["rank_count"].sizes.values())

    def counted(cases: np.ndarray | slice) -> np.ndarray:
        return (np.broadcast_to(weight, pit.shape)[:, cases] > 0) & ~np.isnan(pit[:, cases])

    results = {
        "rank_count": sums,
        "stratum_cases": totals[..., 0],
        "stratum_squares": totals[..., 1],
        "n_outside": totals[..., 2].sum(axis=1),
        "counted": (counted(recent) * USED | rejected[:, recent] * REJECTED) * (recent >= 0),
        "n_implausible": rejected.sum(axis=1),
    }
    if excess is not None:
        results |= sum_excesses(excess, weight)
    if "calibration_pit" in outputs:
        results["calibration_pit"] = np.sort(np.where(counted(slice(None)), pit, np.nan), axis=1)
    return {name: out.from_rows(results[name], ranked.shape[:-2]) for name, out in outputs.items()}

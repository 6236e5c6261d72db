"""The calibration step: rank each observation among its atoms, and count the ranks by cell."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
import xarray as xr

from cpit_xr.calibration import scale
from cpit_xr.calibration.bias import case_weight_input
from cpit_xr.calibration.correction import Correction
from cpit_xr.calibration.ensemble import Ensemble
from cpit_xr.calibration.settings import Settings
from cpit_xr.calibration.strata import stratum_index
from cpit_xr.kernels.ranks import count_ranks, rank_pit
from cpit_xr.pairs.blocks import Blocks, Output, map_blocks
from cpit_xr.pairs.labels import Stream, case_keys
from cpit_xr.pairs.regrouping import by_cell
from cpit_xr.pairs.rereading import is_pending
from cpit_xr.pairs.slabs import Slab, map_cases
from cpit_xr.pairs.times import elapsed_days
from cpit_xr.prediction.cases import key_inputs, keys_in

COUNTS = ("rank_count", "stratum_cases", "n_outside")


def rank_inputs(ensemble: Ensemble, settings: Settings) -> dict[str, xr.Variable]:
    """Return what `rank_cases` looks for in its slabs, besides the correction's inputs."""
    keys = case_keys(ensemble.template, ensemble.case, places=False)
    return {"observed": ensemble.data["observed"].variable} | key_inputs(
        keys, settings.seed, Stream.RANK
    )


def rank_cases(correction: Correction, slab: Slab) -> np.ndarray:
    """Return each case's rank-cell PIT, and whether it lies outside the atoms."""
    atoms = correction.columns(slab)
    observed = scale.observations(slab["observed"], atoms.dtype, correction.settings)
    return rank_pit(atoms, observed, keys_in(slab))


def count_cases(
    ensemble: Ensemble,
    settings: Settings,
    inputs: Mapping[str, xr.Variable],
    chosen: np.ndarray,
    n_atoms: int,
    strata: list[str] | None,
    reread: bool,
) -> dict[str, xr.Variable]:
    """Rank the `chosen` cases under the correction in `inputs`, and count them for each cell.

    Returns `COUNTS`, the day of each cell's ``latest`` case and, if kept, ``calibration_pit``.
    """
    dim, cells = ensemble.dim, ensemble.cells
    extra = case_weight_input(ensemble, settings)
    if strata is not None:
        extra["stratum"] = stratum_index(ensemble, settings, strata)
    ranked = map_cases(
        functools.partial(_rank_with, Correction(settings), list(extra)),
        ensemble.forecast.variable,
        ensemble.member_dim,
        {**inputs, **rank_inputs(ensemble, settings), **extra},
        Output(sizes={"quantity": 2 + len(extra)}),
        name="ranks",
        only=xr.Variable(dim, chosen),
        reread=reread and is_pending(inputs["slope"]),
    )
    outputs = count_outputs(settings, n_atoms, strata, int(chosen.sum()))
    days = xr.Variable(dim, elapsed_days(ensemble.times)[chosen])
    count = functools.partial(_count_block, ["pit", "outside", *extra], outputs)
    return map_blocks(
        count, {"ranked": by_cell(ranked, cells), "day": days}, cells, outputs, name="counts"
    )


def no_counts(settings: Settings, n_atoms: int, strata: list[str] | None) -> dict[str, xr.Variable]:
    """Return what `count_cases` would for no cases."""
    return {
        name: xr.Variable(
            out.sizes,
            np.full(tuple(out.sizes.values()), np.nan if name == "latest" else 0, out.dtype),
        )
        for name, out in count_outputs(settings, n_atoms, strata, 0).items()
    }


def count_outputs(
    settings: Settings, n_atoms: int, strata: list[str] | None, n_cases: int
) -> dict[str, Output]:
    """Describe the counts. The truncated rule has one bin for each of the m + 1 rank cells."""
    by_stratum = {"stratum": len(strata or [None])}
    n_bins = n_atoms + (settings.calibration == "cpit-truncated")
    outputs = {
        "rank_count": Output(sizes={**by_stratum, "bin": n_bins}),
        "stratum_cases": Output(np.int32, by_stratum),
        "n_outside": Output(np.int32),
        "latest": Output(),
    }
    return outputs | (
        {"calibration_pit": Output(sizes={"kept": n_cases})} if settings.keep_pit else {}
    )


def _rank_with(correction: Correction, names: list[str], slab: Slab) -> np.ndarray:
    ranks = rank_cases(correction, slab)
    return np.vstack([ranks, *(slab[name] for name in names)]) if names else ranks


def _count_block(quantities: list[str], outputs: dict[str, Output], blocks: Blocks) -> Blocks:
    ranked, days = blocks["ranked"], blocks["day"].ravel()
    column = {
        name: ranked[..., position, :].reshape(-1, days.size)
        for position, name in enumerate(quantities)
    }
    pit = np.ascontiguousarray(column["pit"])
    weight = (
        np.ascontiguousarray(column["case weight"])
        if "case weight" in column
        else np.ones(pit.shape)
    )
    stratum = (
        np.ascontiguousarray(column["stratum"], np.intp)
        if "stratum" in column
        else np.zeros(pit.shape, np.intp)
    )
    counted = (weight > 0) & ~np.isnan(pit)
    sums, cases = count_ranks(pit, weight, stratum, *outputs["rank_count"].sizes.values())
    latest = np.where(counted, days, -np.inf).max(axis=1)
    results = {
        "rank_count": sums,
        "stratum_cases": cases,
        "n_outside": np.count_nonzero(counted & (column["outside"] == 1), axis=1),
        "latest": np.where(np.isfinite(latest), latest, np.nan),
    }
    if "calibration_pit" in outputs:
        results["calibration_pit"] = np.sort(np.where(counted, pit, np.nan), axis=1)
    return {name: out.from_rows(results[name], ranked.shape[:-2]) for name, out in outputs.items()}

"""`cpit-xr verify`: score a model's forecasts beside the raw ensemble's."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Hashable
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

import cpit_xr
from cpit_xr.cli.cluster import Cluster
from cpit_xr.cli.inputs import Inputs, Pairing, Period
from cpit_xr.cli.invocation import storage_options
from cpit_xr.cli.options import (
    cluster_options,
    gathered,
    input_options,
    pairing_options,
    period_options,
    storage_option,
)
from cpit_xr.cli.parameters import NAMES, NUMBERS
from cpit_xr.pairs.dimensions import find_case_dim


@dataclasses.dataclass(frozen=True)
class _Scoring:
    thresholds: list[float] | None
    levels: list[float]
    over: list[str] | None
    by: str | None
    area_weights: bool
    smooth: bool
    block: str


@click.command()
@click.argument("model_path", metavar="MODEL")
@click.argument("path", metavar="PAIRS")
@gathered(
    "scoring",
    _Scoring,
    click.option("--thresholds", type=NUMBERS, help="For Brier scores, in the model's units."),
    click.option("--levels", type=NUMBERS, default="0.9", help="Of the intervals.  [default: 0.9]"),
    click.option("--over", type=NAMES, help="Dimensions to average.  [default: times and places]"),
    click.option("--by", metavar="NAME", help="Score groups apart, as in time.season."),
    click.option("--area-weights", is_flag=True, help="Weight each cell by its area."),
    click.option("--smooth", is_flag=True, help="Score the smoothed calibrated distribution."),
    click.option("--block", default="10D", show_default=True, help="The bootstrap's run of days."),
)
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
@input_options
@pairing_options
@period_options
@cluster_options
@storage_option
def verify(
    model_path: str,
    path: str,
    scoring: _Scoring,
    quiet: bool,
    inputs: Inputs,
    pairing: Pairing,
    period: Period,
    cluster: Cluster,
) -> None:
    """Print the scores of a model's forecasts beside those of the raw ensemble.

    Use cases that the model was not fitted on. Where PAIRS has a coordinate split, only its test
    cases count. Brier skill is against its bias and calibration cases, or those before --start.

    \b
    cpit-xr verify model.nc pairs.nc --start 2021 --thresholds 1,10 --by time.season
    """  # noqa: D301
    from cpit_xr.io.progress import compute
    from cpit_xr.pairs.units import convert_units, units_of

    model = cpit_xr.load_model(model_path, storage_options=storage_options())
    pairs = inputs.pairs(path, pairing)
    dim = find_case_dim(pairs["forecast"], inputs.dim)
    chosen, training = _periods(pairs, dim, period)
    _warn_if_fitted_on(model, pairs[dim].isel(chosen))
    calibrated = pairs.cpit.predict(model, dim=dim, member_dim=inputs.member_dim).isel(chosen)
    units = units_of(calibrated.mean())
    forecast = convert_units(pairs["forecast"], units, "the forecast", "the model")
    predictions = {
        "raw": forecast.cpit.predict(dim=dim, member_dim=inputs.member_dim).isel(chosen),
        "calibrated": calibrated.smooth() if scoring.smooth else calibrated,
    }
    climatology = pairs["observed"].isel({dim: training}) if training.size else None
    lazy = _scores(predictions, pairs["observed"].isel(chosen), climatology, dim, scoring)
    with cluster.running():
        scores = compute(lazy, progress=None if quiet else "Verifying")
    if not scores["count"].any():
        raise ValueError("no case has both a calibrated forecast and an observation")
    click.echo(_table(scores).to_string(na_rep="-", float_format="{:.4g}".format))
    if units:
        click.echo(f"CRPS, lengths and thresholds are in {units}.")


def _periods(pairs: xr.Dataset, dim: str, period: Period) -> tuple[dict[str, Any], np.ndarray]:
    """Return the indexer of the cases to verify, and the positions of the training cases."""
    from cpit_xr.pairs.alignment import as_indexer
    from cpit_xr.pairs.splits import split_labels
    from cpit_xr.pairs.times import stamps

    chosen = np.arange(pairs.sizes[dim])[period.positions(pairs, dim).get(dim, slice(None))]
    if "split" in pairs.coords:
        labels = split_labels(pairs, dim)
        chosen, training = (
            chosen[labels[chosen] == "test"],
            np.isin(labels, ["bias", "calibration"]),
        )
        if not chosen.size:
            raise ValueError("the coordinate 'split' labels no case of this period as 'test'")
    else:
        training = stamps(pairs[dim]) < stamps(pairs[dim])[chosen].min()
    return {dim: as_indexer(chosen)}, np.flatnonzero(training)


def _warn_if_fitted_on(model: cpit_xr.Model, times: xr.DataArray) -> None:
    from cpit_xr.pairs.times import elapsed_days, has_dates

    # Plain numbers may start afresh in every file, so only dates tell.
    if has_dates(times) and (seen := np.isin(elapsed_days(times), model.dataset["seen_day"]).sum()):
        warnings.warn(
            f"the model was fitted on {seen} of these {times.size} times, which flatters it; "
            "choose others with --start and --end",
            stacklevel=1,
        )


def _scores(
    predictions: dict[str, cpit_xr.Prediction],
    observed: xr.DataArray,
    climatology: xr.DataArray | None,
    dim: str,
    scoring: _Scoring,
) -> xr.Dataset:
    """Score both forecasts on the cases that both have."""
    from cpit_xr.pairs.alignment import is_place
    from cpit_xr.verification.bootstrap import TooFewCasesError

    raw, calibrated = predictions.values()
    crps, raw_crps = calibrated.crps(observed), raw.crps(observed)
    over: list[Any] = scoring.over or [d for d in crps.dims if d == dim or is_place(crps, d)]
    shared: dict[str, Any] = {"dim": over, "weights": "area" if scoring.area_weights else None}
    options: dict[str, Any] = shared | {"levels": scoring.levels, "by": scoring.by}
    if scoring.thresholds:
        options |= {"thresholds": scoring.thresholds, "climatology": climatology}
    ours = calibrated.verify(observed, reference=raw, **options)
    theirs = raw.verify(observed, reference=calibrated, **options)
    theirs["crps_skill"] = theirs["crps_skill"] * np.nan
    scores = xr.concat([theirs, ours], pd.Index(list(predictions), name="forecast"))
    if dim not in over or scoring.by:
        return scores
    try:
        compared = cpit_xr.compare_scores(crps, raw_crps, block=scoring.block, **shared)
    except TooFewCasesError:
        return scores
    ends = compared[["skill_lower", "skill_upper"]].where(scores["forecast"] == "calibrated")
    return scores.assign({name: end.variable for name, end in ends.items()})


def _table(scores: xr.Dataset) -> pd.DataFrame:
    """Return one row for each score, and a block of rows for each cell or group that is kept."""
    names = {
        "count": "cases",
        "crps": "CRPS",
        "crps_skill": "CRPS skill over raw",
        "skill_lower": "  95% interval from",
        "skill_upper": "  95% interval to",
        "cvm": "CvM of the PIT",
        "qerr": "QErr",
        "outside": "outside the support",
        "coverage": "coverage at {:g}",
        "adjusted_coverage": "coverage at {:g}, ties shared",
        "length": "length at {:g}",
        "brier": "Brier score above {:g}",
        "brier_skill": "Brier skill above {:g}",
    }
    if np.allclose(scores["adjusted_coverage"], scores["coverage"], atol=1e-3, equal_nan=True):
        del names["adjusted_coverage"]
    layout = scores["count"].transpose(..., "forecast")
    rows: dict[str, np.ndarray] = {}
    for name in filter(scores.__contains__, names):
        own: list[Hashable] = [d for d in scores[name].dims if d not in layout.dims]
        for part in scores[name].transpose(*own, *layout.dims) if own else [scores[name]]:
            label = names[name].format(*(float(part[d]) for d in own))
            rows[label] = part.transpose(*layout.dims).values.astype(object)
    kept = layout.dims[:-1]
    index = pd.MultiIndex.from_product(
        [*(layout[d].values for d in kept), list(rows)], names=[*kept, None]
    )
    values = np.stack(list(rows.values()), axis=-2).reshape(len(index), -1)
    return pd.DataFrame(values, index, layout["forecast"].values)

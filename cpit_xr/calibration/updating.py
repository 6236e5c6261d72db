"""Take new cases into a model's calibration, without the archive that it was fitted on."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cpit_xr.calibration.contents import by_stratum, variables_of, with_weights
from cpit_xr.calibration.correction import correction_inputs
from cpit_xr.calibration.ensemble import Ensemble
from cpit_xr.calibration.predicting import fitted_for, forecasts_for, strata_of
from cpit_xr.calibration.ranks import COUNTS, count_cases
from cpit_xr.calibration.recent import add_recent_errors
from cpit_xr.calibration.settings import Settings
from cpit_xr.pairs.alignment import align_cells
from cpit_xr.pairs.times import check_unique, elapsed_days

_SAME_TIME = 1e-7  # Days.


def updated(
    model: xr.Dataset,
    settings: Settings,
    pairs: xr.Dataset,
    dim: Hashable | None,
    member_dim: Hashable | None,
) -> xr.Dataset:
    """Return the model's Dataset with the ranks, and any recent errors, of `pairs` added."""
    ensemble = _on_model_cells(model, forecasts_for(model, pairs, dim, member_dim))
    fitted = fitted_for(model, ensemble)
    days, seen = elapsed_days(ensemble.times), model["seen_day"].values
    nearest = seen[np.minimum(np.searchsorted(seen, days - _SAME_TIME), seen.size - 1)]
    unseen = np.abs(nearest - days) > _SAME_TIME
    every_case = np.ones(days.size, bool)
    changes: dict[str, Any] = {}
    if settings.recent_errors:
        ensemble, changes = add_recent_errors(ensemble, settings, fitted, every_case)

    # A time that came before may still be new to a cell, as at a long lead whose observation is
    # late. It is, if it is later than every case that the cell has counted.
    is_new = xr.Variable(ensemble.dim, unseen) | (
        xr.Variable(ensemble.dim, days > model.attrs["last_bias_day"] + _SAME_TIME)
        & ~(xr.Variable(ensemble.dim, days) <= fitted["latest"] + _SAME_TIME)
    )
    ensemble = ensemble.assign(observed=ensemble.data["observed"].variable.where(is_new))
    inputs = correction_inputs(ensemble, fitted, settings)
    counts = count_cases(
        ensemble, settings, inputs, every_case, model.sizes["rank"], strata_of(model), reread=True
    )

    for name in COUNTS:
        old = by_stratum(fitted[name]) if "stratum" in counts[name].dims else fitted[name]
        changes[name] = old + counts[name]
    changes["latest"] = np.fmax(fitted["latest"], counts["latest"])
    changes["seen_day"] = xr.Variable("seen", np.sort(np.concatenate([seen, days[unseen]])))
    if settings.keep_pit:
        changes["calibration_pit"] = _merged(fitted["calibration_pit"], counts["calibration_pit"])
    return with_weights(
        xr.Dataset(variables_of(model) | changes, model.coords, model.attrs), settings
    )


def _on_model_cells(model: xr.Dataset, ensemble: Ensemble) -> Ensemble:
    """Give the pairs a case dimension and the model's cells, all of them and in its order."""
    cells, data = model["status"], ensemble.data
    if ensemble.dim not in data.dims:
        data = data.expand_dims(ensemble.dim)
    labels = [*cells.dims, *(name for name, coord in cells.coords.items() if coord.ndim == 0)]
    data = align_cells(data, cells, labels, "the new pairs", allow_finer=True)
    data = data.assign_coords(
        {dim: cells[dim].variable for dim in cells.dims if dim in cells.coords}
    )
    aligned = replace(ensemble, data=data).with_observed()
    check_unique(aligned.times, "new pairs")
    return aligned


def _merged(old: xr.Variable, new: xr.Variable) -> xr.Variable:
    pit = xr.Variable.concat([old, new.transpose(*old.dims)], "kept").transpose(..., "kept")
    if pit.chunks is None:
        return pit.copy(data=np.sort(pit.values))
    return pit.copy(data=pit.chunk({"kept": -1}).data.map_blocks(np.sort, dtype=pit.dtype))

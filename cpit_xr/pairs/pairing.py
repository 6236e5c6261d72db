"""Match observations to the forecasts that they verify."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from cpit_xr.pairs.alignment import align_cells, as_indexer, is_place, positions_of
from cpit_xr.pairs.dimensions import (
    LEAD,
    find_case_coord,
    find_case_dim,
    find_coord,
    find_member_dim,
    listed,
)
from cpit_xr.pairs.times import (
    Duration,
    check_comparable,
    check_unique,
    decoded,
    label,
    stamps,
    valid_times,
)
from cpit_xr.pairs.units import convert_units, units_of

_OBSERVED = "the observations"


def pair(
    forecast: xr.DataArray,
    observed: xr.DataArray,
    *,
    lead: Duration | None = None,
    lead_units: str | None = None,
    join: Literal["inner", "left"] = "inner",
    dim: Hashable | None = None,
    member_dim: Hashable | None = None,
) -> xr.Dataset:
    """Put each forecast beside the observation at its valid time, lazily.

    The observations take the forecast's labels, order and units. They may cover more times and
    places than the forecast, but a different grid is an error.

    Parameters
    ----------
    forecast : xarray.DataArray
        The ensemble. With a lead or a valid-time coordinate it is matched at start plus lead.
    observed : xarray.DataArray
        What happened, on valid times; or already matched, on the forecast's starts and leads.
    lead : str or timedelta, optional
        The name of the lead coordinate, or the lead itself (``"24h"``) where the data has none.
        ``0`` matches times as they stand.
    lead_units : str, optional
        What a numeric lead counts, such as ``"hours"``, where it has no ``units`` attribute.
        ``"steps"`` adds it to times that are plain numbers.
    join : {"inner", "left"}
        Drop the starts that have no observation at any lead, or keep them with NaN.
    dim, member_dim : str, optional
        The forecast's case and member dimensions, where they cannot be detected.

    Returns
    -------
    xarray.Dataset
        Pairs: ``forecast`` and ``observed``.
    """
    if join not in ("inner", "left"):
        raise ValueError(f"join={join!r} is unknown; choose 'inner' or 'left'")
    _require_array(forecast, "forecast")
    member = find_member_dim(forecast, member_dim)
    forecast = with_case_dim(forecast, dim)
    case = find_case_dim(forecast, dim)
    check_unique(forecast[case], "forecast")
    cases = forecast.isel({member: 0}, drop=True)
    observed, positions = _locate(observed, cases, case, lead, lead_units)
    observed_somewhere = (positions >= 0).any([d for d in positions.dims if d != case]).values
    if join == "inner" and not observed_somewhere.all():
        keep = {case: as_indexer(np.flatnonzero(observed_somewhere))}
        forecast, positions = forecast.isel(keep), positions.isel(keep)
    matched = _gather(observed, positions, case)
    pairs = xr.Dataset({"forecast": forecast})
    order = [d for d in forecast.dims if d in matched.dims]
    pairs["observed"] = matched.transpose(*order)
    # A lead that was given as an argument still says when each observation became known.
    if lead not in (None, 0) or lead_units is not None:
        pairs.coords["valid_time"] = valid_times(forecast, case, lead, lead_units).variable
    return pairs


def observed_for(observed: xr.DataArray, cases: xr.DataArray, dim: str | None) -> xr.Variable:
    """Return the observation of every case in `cases`, a forecast without its members.

    Unlike `pair`, this drops nothing: a case whose time was not observed is an error.
    """
    single = dim not in cases.dims
    if dim is None or (single and isinstance(observed, xr.DataArray) and not _has_cases(observed)):
        _require_array(observed, "observed")
        return _on_cells(observed, cases, dim, keep=None).variable
    if single:
        return observed_for(observed, with_case_dim(cases, dim), dim).isel({dim: 0})
    observed, positions = _locate(observed, cases, dim, None, None)
    if (absent := int((positions < 0).sum())) > 0:
        raise ValueError(
            f"the observations do not align with the prediction: {absent} of its {positions.size} "
            "times are not among them; take both from the same pairs"
        )
    return _gather(observed, positions, dim)


def with_case_dim(data: xr.DataArray, dim: Hashable | None = None) -> xr.DataArray:
    """Give a single forecast, whose time is a scalar, a case dimension of length one."""
    name = find_case_coord(data, dim)
    return data if name is None or name in data.dims else data.expand_dims(name)


def _locate(
    observed: xr.DataArray,
    cases: xr.DataArray,
    dim: str,
    lead: Duration | None,
    lead_units: str | None,
) -> tuple[xr.Variable, xr.Variable]:
    """Return the observations on the forecast's cells, and each case's position in them or -1."""
    _require_array(observed, "observed")
    observed = with_case_dim(
        observed, dim if dim in observed.coords or dim in observed.dims else None
    )
    own_dim = find_case_dim(observed, dim if dim in observed.dims else None, of="observations")
    if own_dim not in observed.coords or dim not in cases.coords:
        if observed.sizes[own_dim] != cases.sizes[dim]:
            raise ValueError(
                f"the forecast has {cases.sizes[dim]} cases and the observations "
                f"{observed.sizes[own_dim]}, with no labels on {dim!r} to match them by; add some"
            )
        positions = xr.Variable(dim, np.arange(cases.sizes[dim]))
    else:
        if lead is None and _already_matched(observed, cases, own_dim, dim):
            wanted, known = decoded(cases[dim]), decoded(observed[own_dim])
        else:
            wanted = valid_times(cases, dim, lead, lead_units)
            known = _observation_times(observed, own_dim)
        positions = _positions(wanted, known)
    variable = _on_cells(observed, cases, dim, keep=own_dim).variable
    dims = [dim if d == own_dim else d for d in variable.dims]
    return xr.Variable(dims, variable.data, variable.attrs), positions


def _observation_times(observed: xr.DataArray, dim: str) -> xr.DataArray:
    known = valid_times(observed, dim)
    if known.ndim > 1:
        raise ValueError(
            f"the observations have several valid times for each {dim!r}, along "
            f"{listed(d for d in known.dims if d != dim)}; put them on one time dimension"
        )
    return known.rename(dim)


def _already_matched(observed: xr.DataArray, cases: xr.DataArray, own_dim: str, dim: str) -> bool:
    """Tell whether the observations are labelled by the forecast's starts and leads."""
    own_lead, lead = find_coord(observed, LEAD), find_coord(cases, LEAD)
    if own_lead is None or lead is None:
        return False
    if own_lead in observed.dims:
        return True
    same_shape = observed[own_lead].ndim == cases[lead].ndim == 0
    return (
        same_shape
        and own_dim == dim
        and positions_of(cases[lead], observed[own_lead], LEAD)[0] == 0
    )


def _positions(wanted: xr.DataArray, known: xr.DataArray) -> xr.Variable:
    check_comparable(wanted, known, _OBSERVED)
    check_unique(known, "observations")
    positions = pd.Index(stamps(known)).get_indexer(stamps(wanted).ravel())
    if (positions < 0).all():
        raise ValueError(
            f"the forecast ({_span(wanted)}) and the observations ({_span(known)}) have no "
            "overlap in time; check the periods, the hour of day and the lead"
        )
    return xr.Variable(wanted.dims, positions.reshape(wanted.shape))


def _on_cells(
    observed: xr.DataArray, cases: xr.DataArray, dim: str | None, keep: str | None
) -> xr.DataArray:
    """Put the observations on the forecast's cells and in its units."""
    cells = [d for d in cases.dims if d != dim]
    scalars = [name for name, coord in cases.coords.items() if coord.ndim == 0 and name != dim]
    observed = align_cells(observed, cases, cells + scalars, _OBSERVED)
    spare = [d for d in observed.dims if d != keep and d not in cells]
    observed = observed.squeeze([d for d in spare if observed.sizes[d] == 1], drop=True)
    if spare := [d for d in spare if d in observed.dims]:
        raise ValueError(
            f"the observations have the dimension {listed(spare)}, which matches none of the "
            f"forecast's cases and cells ({listed(cases.dims)}); select along it, or rename it"
        )
    if absent := [
        d for d in cells if d not in observed.dims and cases.sizes[d] > 1 and is_place(cases, d)
    ]:
        raise ValueError(
            f"the observations lack the forecast's dimension {listed(absent)}; "
            "select the observed place from the forecast"
        )
    return convert_units(observed, units_of(cases), _OBSERVED, "the forecast")


def _gather(observed: xr.Variable, positions: xr.Variable, dim: str) -> xr.Variable:
    """Take the observations at `positions`, one lead at a time, so that dask keeps its chunks."""
    if leads := [d for d in positions.dims if d != dim]:
        parts = [
            _gather(observed.isel(at, missing_dims="ignore"), positions.isel(at), dim)
            for at in ({leads[0]: i} for i in range(positions.sizes[leads[0]]))
        ]
        return xr.Variable.concat(parts, leads[0])
    found = positions.values >= 0
    # A case with no observation reads a neighbour's, so that no further chunk is fetched for it.
    filled = pd.Series(positions.values).where(found).ffill().bfill().fillna(0).to_numpy(int)
    taken = observed.isel({dim: as_indexer(filled)})
    if found.all():
        return taken
    masked = taken.where(xr.Variable(dim, found))
    return xr.Variable(masked.dims, masked.data, observed.attrs)


def _has_cases(observed: xr.DataArray) -> bool:
    return find_case_coord(observed) is not None


def _span(times: xr.DataArray) -> str:
    values, order = times.values.ravel(), np.argsort(stamps(times).ravel())
    return f"{label(values[order[0]])} to {label(values[order[-1]])}" if order.size else "no times"


def _require_array(data: object, argument: str) -> None:
    if not isinstance(data, xr.DataArray):
        choice = f"; choose one of {listed(data.data_vars)}" if isinstance(data, xr.Dataset) else ""
        raise TypeError(f"{argument} must be a DataArray, not {type(data).__name__}{choice}")

"""Put one array on the cells of another, or say why that cannot be done."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NoReturn, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from cpit_xr.pairs.dimensions import (
    HORIZONTAL,
    LATITUDE,
    LEAD,
    LONGITUDE,
    MEMBER,
    START,
    STATION,
    VALID_TIME,
    Labelled,
    Role,
    find_coord,
    role_of,
)
from cpit_xr.pairs.times import has_dates, label, lead_durations, stamps

Source = TypeVar("Source", xr.DataArray, xr.Dataset)

_SHARE_OF_SPACING = 0.02  # Two grid labels this close are one label, rounded differently.
_DEGREES = 0.006  # The same, where there is no spacing: coordinates kept to two decimals.
_SINGLE_PRECISION = 2.5e-7


def align_cells(
    source: Source,
    forecast: xr.DataArray,
    dims: Sequence[Hashable],
    what: str,
    *,
    allow_finer: bool = False,
) -> Source:
    """Select, order and rename `source` to match the forecast's dimensions or scalars `dims`.

    `source` may cover more than the forecast, but never less. A scalar coordinate of the forecast
    selects from its dimension in `source`. Dimensions that match nothing are left to the caller.
    `what` names `source` in errors.
    """
    for dim in dims:
        partner = counterpart(source, forecast, dim)
        if partner is None:
            continue
        if partner in source.coords and dim in forecast.coords:
            positions = _by_label(source, partner, forecast, dim, what, allow_finer)
        else:
            positions = _by_place(source, partner, forecast, dim, what)
        source = _take(source, partner, positions, forecast, dim)
    _check_curvilinear(source, forecast, what)
    return source


def check_same_scalars(
    source: Labelled, forecast: xr.DataArray, names: Sequence[Hashable], what: str
) -> None:
    """Refuse a `source` for one station, lead or level if the forecast is for another."""
    for name in names:
        role = role_of(forecast, name)
        if name not in forecast.coords or role in (MEMBER, START, VALID_TIME) or name == "split":
            continue
        for other, coord in source.coords.items():
            is_same = other == name or (role is not None and role_of(source, other) is role)
            if not is_same or coord.size > 1 or forecast[name].size > 1:
                continue
            if positions_of(forecast[name], coord, role)[0] < 0:
                raise ValueError(
                    f"{what} is for {other} = {label(np.ravel(coord.values)[0])}, but the forecast "
                    f"has {label(np.ravel(forecast[name].values)[0])}; use a matching one, or "
                    f"drop the coordinate {name!r} if they are meant to differ"
                )


def counterpart(source: Labelled, forecast: xr.DataArray, dim: Hashable) -> Hashable | None:
    """Return the dimension of `source` that stands for the forecast's coordinate `dim`."""
    role = role_of(forecast, dim)
    for same in (
        lambda other: other == dim,
        lambda other: str(other).lower() == str(dim).lower(),
        lambda other: role is not None and role_of(source, other) is role,
    ):
        if found := [other for other in source.dims if same(other)]:
            return found[0]
    return None


def positions_of(wanted: xr.DataArray, among: xr.DataArray, role: Role | None = None) -> np.ndarray:
    """Return where each wanted label stands, or -1. Rounding and conventions do not matter."""
    ours, theirs = _comparable(wanted, among, role)
    if ours.shape == theirs.shape and (ours == theirs).all():
        return np.arange(ours.size)
    if "f" in (ours.dtype.kind, theirs.dtype.kind):
        periodic = role is LONGITUDE or wanted.attrs.get("standard_name") == "grid_longitude"
        return _nearest(ours.astype(float), theirs.astype(float), role in HORIZONTAL, periodic)
    index = pd.Index(theirs)
    if not index.is_unique:
        repeated = label(np.ravel(among.values)[index.duplicated()][0])
        raise ValueError(f"{repeated} occurs more than once in {among.name!r}; keep one of them")
    return index.get_indexer(ours)


def as_indexer(positions: np.ndarray) -> slice | np.ndarray:
    """Return a slice where one will do, since dask takes a slice without moving data."""
    steps = np.unique(np.diff(positions))
    if positions.size == 0 or steps.size > 1 or 0 in steps:
        return positions
    step = int(steps[0]) if steps.size else 1
    stop = int(positions[-1]) + step
    return slice(int(positions[0]), stop if stop >= 0 else None, step)


def is_place(forecast: xr.DataArray, dim: Hashable) -> bool:
    """Tell whether `dim` runs over places, along which one value cannot stand for all."""
    latitude = find_coord(forecast, LATITUDE)
    on_map = latitude is not None and dim in forecast[latitude].dims
    return on_map or role_of(forecast, dim) in (*HORIZONTAL, STATION)


def _by_label(
    source: Labelled,
    partner: Hashable,
    forecast: xr.DataArray,
    dim: Hashable,
    what: str,
    allow_finer: bool,
) -> np.ndarray:
    wanted, among = forecast[dim], source[partner]
    role = role_of(forecast, dim) or role_of(source, partner)
    positions = positions_of(wanted, among, role)
    if (positions < 0).any():
        absent = label(np.ravel(wanted.values)[positions < 0][0])
        found = (
            f"{(positions < 0).sum()} of its {positions.size} labels of {dim!r}, "
            f"such as {absent}, are not in {what}"
        )
        if role in HORIZONTAL:
            _refuse_grid(what, found)
        raise ValueError(f"the forecast does not match {what}: {found}; select the shared labels")
    if (
        role in HORIZONTAL
        and not allow_finer
        and _spacing(among) < 0.75 * _spacing(wanted) < np.inf
    ):
        _refuse_grid(what, f"{dim!r} steps by {_spacing(wanted):g}, not by {_spacing(among):g}")
    return positions


def _by_place(
    source: Labelled, partner: Hashable, forecast: xr.DataArray, dim: Hashable, what: str
) -> np.ndarray:
    """Match a dimension that has no labels: by latitude and longitude, or else by position."""
    ours, theirs = _places(forecast, source)
    if ours is not None and theirs is not None and theirs.dims == (partner, "xyz"):
        tolerance = np.deg2rad(_DEGREES) * np.sqrt(2)
        points = ours.values.reshape(-1, 3)
        if points.shape != theirs.shape or not np.allclose(points, theirs, rtol=0, atol=1e-9):
            distance, positions = KDTree(theirs.values).query(points)
            if (far := distance > tolerance).any():
                _refuse_grid(what, f"{far.sum()} of its {far.size} points are not in {what}")
            return positions
    if forecast[dim].size != source.sizes[partner]:
        _refuse_grid(
            what,
            f"{dim!r} has length {forecast[dim].size} against {source.sizes[partner]}, "
            "and no labels to match them by",
        )
    return np.arange(source.sizes[partner])


def _take(
    source: Source, partner: Hashable, positions: np.ndarray, forecast: xr.DataArray, dim: Hashable
) -> Source:
    source = source.drop_vars(partner, errors="ignore")
    if dim not in forecast.dims:
        return source.isel({partner: int(positions[0])})
    if not np.array_equal(positions, np.arange(source.sizes[partner])):
        source = source.isel({partner: as_indexer(positions)})
    return (
        source if partner == dim else source.drop_vars(dim, errors="ignore").rename({partner: dim})
    )


def _check_curvilinear(source: Labelled, forecast: xr.DataArray, what: str) -> None:
    """Equal rows and columns can still be other places, as under another rotated pole."""
    latitude = find_coord(forecast, LATITUDE)
    if latitude is None or forecast[latitude].ndim != 2:
        return
    ours, theirs = _places(forecast, source)
    if ours is not None and theirs is not None and ours.sizes == theirs.sizes:
        apart = np.rad2deg(float(abs(ours - theirs).max()))
        if apart > 2 * _DEGREES:
            _refuse_grid(
                what, f"their latitudes and longitudes lie up to {apart:.2g} degrees apart"
            )


def _places(*both: Labelled) -> list[xr.Variable | None]:
    """Return points on the unit sphere, or None where there are none or nothing to compare."""
    found = [[find_coord(data, role) for role in (LATITUDE, LONGITUDE)] for data in both]
    if None in found[0] + found[1]:
        return [None, None]
    ours, theirs = (
        [data[n].variable for n in names] for data, names in zip(both, found, strict=True)
    )
    # Lazy coordinates from one source are equal without being read.
    if all(
        a.chunks and b.chunks and a.data.name == b.data.name
        for a, b in zip(ours, theirs, strict=True)
    ):
        return [None, None]
    return [_on_sphere(*ours), _on_sphere(*theirs)]


def _on_sphere(latitude: xr.Variable, longitude: xr.Variable) -> xr.Variable:
    lat, lon = (
        x.to_base_variable().compute().astype(float) * np.pi / 180 for x in (latitude, longitude)
    )
    x, y = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)
    return xr.Variable.concat([x, y, np.sin(lat) + 0 * x], "xyz").transpose(..., "xyz")


def _comparable(
    wanted: xr.DataArray, among: xr.DataArray, role: Role | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return both sets of labels flat, and in one encoding."""
    ours, theirs = wanted.values, among.values
    if has_dates(wanted) and has_dates(among):
        ours, theirs = stamps(wanted), stamps(among)
    elif role is LEAD or "m" in (ours.dtype.kind, theirs.dtype.kind):
        durations = lead_durations(wanted), lead_durations(among)
        if durations[0] is not None and durations[1] is not None:
            ours, theirs = durations[0].astype(np.int64), durations[1].astype(np.int64)
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        ours, theirs = (np.char.strip(labels.astype(str)) for labels in (ours, theirs))
    return np.ravel(ours), np.ravel(theirs)


def _nearest(ours: np.ndarray, theirs: np.ndarray, on_grid: bool, periodic: bool) -> np.ndarray:
    spacing = min(_spacing(ours), _spacing(theirs))
    tolerance = _SINGLE_PRECISION * np.abs(ours)
    if on_grid:
        slack = _SHARE_OF_SPACING * spacing if np.isfinite(spacing) else _DEGREES
        tolerance = np.maximum(tolerance, max(slack, _DEGREES))
    if periodic:
        ours, theirs = ours % 360 % 360, theirs % 360 % 360  # Twice: -1e-20 % 360 is 360.
    tree = KDTree(theirs[:, None], boxsize=360 if periodic else None)
    distance, positions = tree.query(ours[:, None])
    return np.where(distance <= np.minimum(tolerance, spacing / 4), positions, -1)


def _spacing(labels: xr.DataArray | np.ndarray) -> float:
    values = np.ravel(labels)
    steps = np.diff(np.unique(values.astype(float))) if values.dtype.kind in "iuf" else np.array([])
    return float(steps.min(initial=np.inf))


def _refuse_grid(what: str, found: str) -> NoReturn:
    raise ValueError(
        f"the forecast is not on the grid of {what}: {found}; regrid one to the other "
        "(with .interp_like() or xESMF), or select the cells that they share"
    )

"""Small synthetic fields, and regional summaries by plain NumPy."""

import numpy as np
import xarray as xr

from tests.replica.layouts import horizontal_axes


def empty_grid(latitude, longitude):
    coords = {"latitude": np.asarray(latitude), "longitude": np.asarray(longitude)}
    return xr.DataArray(np.zeros((len(latitude), len(longitude))), coords, list(coords))


def weatherbench2_grid(exact=False):
    return empty_grid(**horizontal_axes("240x121", exact))


def global_pairs(dtype="f4"):
    """Six cases of four members, on a 10-degree grid with poles."""
    rng, grid = (
        np.random.default_rng(0),
        empty_grid(np.arange(-90, 91, 10.0), np.arange(0, 360, 10.0)),
    )
    dims = ("time", "member", *grid.dims)
    return xr.Dataset(
        {
            "forecast": (dims, rng.gamma(2, size=(6, 4, 19, 36)).astype(dtype), {"units": "mm"}),
            "observed": (("time", *grid.dims), rng.gamma(2, size=(6, 19, 36)).astype(dtype)),
            "wind": (("time", *grid.dims), rng.normal(size=(6, 19, 36)).astype(dtype)),
        },
        {"time": xr.date_range("2020-01-01", periods=6), **grid.coords},
    )


def europe_by_numpy(values, latitude, longitude):
    """Return the cells of Europe and their areas, for values on (..., latitude, longitude)."""
    latitude, longitude = np.round(latitude, 6), np.round(longitude, 6)
    rows = (latitude >= 35) & (latitude <= 75)
    columns = (longitude >= 347.5) | (longitude <= 42.5)
    half = abs(latitude[1] - latitude[0]) / 2
    bands = np.sin(np.deg2rad(latitude[rows] + half)) - np.sin(np.deg2rad(latitude[rows] - half))
    cells = values[..., rows, :][..., columns]
    return cells.reshape(*values.shape[:-2], -1), np.repeat(bands, columns.sum())


def quantile_by_numpy(cells, weights, level):
    return np.quantile(cells, level, axis=-1, weights=weights, method="inverted_cdf")

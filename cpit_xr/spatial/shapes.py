"""The three ways to draw a region: boxes, polygons and a mask."""

from __future__ import annotations

import zlib
from typing import Any, Protocol

import numpy as np
import xarray as xr

from cpit_xr.spatial.boxes import Box
from cpit_xr.spatial.grids import Grid, RectilinearGrid, grid_of


class Shape(Protocol):
    """Something that covers part of the globe."""

    def cover(self, grid: Grid) -> np.ndarray:
        """Return the share of each cell that is inside."""

    def rings(self) -> list[np.ndarray]:
        """Return closed lines of (longitude, latitude) rows."""


class Boxes:
    """Whole cells whose centres lie in any of the boxes."""

    def __init__(self, boxes: list[Box]) -> None:
        self.boxes = boxes

    def cover(self, grid: Grid) -> np.ndarray:
        """Return the share of each cell that is inside."""
        return np.any([box.contains(grid.latitude, grid.longitude) for box in self.boxes], axis=0)

    def rings(self) -> list[np.ndarray]:
        """Return closed lines of (longitude, latitude) rows."""
        return [box.ring() for box in self.boxes]


class Polygons:
    """Whole cells whose centres lie in a shapely geometry, or in regionmask's regions."""

    def __init__(self, source: Any) -> None:
        polygons = getattr(source, "polygons", None) or [getattr(source, "polygon", source)]
        if not all("Polygon" in getattr(polygon, "geom_type", "") for polygon in polygons):
            raise TypeError(
                "a region must be a name, a Region, a mask, a shapely polygon or regionmask "
                f"regions, not {type(source).__name__}; write a box as Region(lat=..., lon=...)"
            )
        import shapely

        self.geometry = shapely.union_all(polygons)

    def __repr__(self) -> str:
        return f"<polygon {zlib.crc32(self.geometry.wkb):08x}>"

    def cover(self, grid: Grid) -> np.ndarray:
        """Return the share of each cell that is inside."""
        import shapely

        # As in regionmask, a centre on a shared border goes to the polygon on its south-west.
        latitude = np.maximum(grid.latitude - 1e-10, -90 + 1e-10)
        west = self.geometry.bounds[0]
        longitude = (grid.longitude - 1e-8 - west) % 360 + west
        shapely.prepare(self.geometry)
        return shapely.contains_xy(self.geometry, longitude, latitude)

    def rings(self) -> list[np.ndarray]:
        """Return closed lines of (longitude, latitude) rows."""
        import shapely

        rings = shapely.get_rings(shapely.get_parts(self.geometry))
        return [shapely.get_coordinates(ring) for ring in shapely.segmentize(rings, 1.0)]


class Mask:
    """The share of each cell that is inside, from 0 to 1."""

    def __init__(self, mask: xr.DataArray) -> None:
        if not isinstance(mask, xr.DataArray):
            raise TypeError("mask must be a DataArray, so that its cells can be matched by label")
        if mask.attrs.get("standard_name") == "region" and mask.dtype != bool:
            raise ValueError("the mask holds region numbers; choose one, as in mask == 3")
        shares = mask.compute().astype(float).fillna(0)
        low, high = float(shares.min()), float(shares.max())
        if low < -1e-3 or high > 1 + 1e-3:  # Regridded fractions overshoot a little.
            raise ValueError(
                f"the mask must hold fractions from 0 to 1, but runs from {low:g} to {high:g}; "
                "rescale it, or compare it with the label that you want"
            )
        self.shares = shares.clip(0, 1)

    def __repr__(self) -> str:
        return f"<mask {zlib.crc32(self.shares.values.tobytes()):08x}>"

    def cover(self, grid: Grid) -> np.ndarray:
        """Return the share of each cell that is inside."""
        return grid.aligned(self.shares, "the mask")

    def rings(self) -> list[np.ndarray]:
        """Return the contours at one half."""
        from contourpy import contour_generator  # Comes with matplotlib.

        grid = grid_of(self.shares.to_dataset(name="share"))
        if len(grid.dims) != 2:
            raise ValueError("a mask on a list of points has no outline; plot the points")
        fields = np.broadcast_arrays(grid.longitude, grid.latitude, self.cover(grid))
        if isinstance(grid, RectilinearGrid):
            fields = ((fields[0] + 180) % 360 - 180, *fields[1:])
            order = np.argsort((grid.longitude + 180) % 360, axis=None)
            axis = int(np.argmax(grid.longitude.shape))
            fields = tuple(field.take(order, axis) for field in fields)
        # A border of zeros closes the lines that reach the edge of the grid.
        x, y = (np.pad(field, 1, mode="edge") for field in fields[:2])
        return [
            np.asarray(line) for line in contour_generator(x, y, np.pad(fields[2], 1)).lines(0.5)
        ]

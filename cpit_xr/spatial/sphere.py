"""The extent of cells on a sphere, worked out from their centres."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

EARTH_RADIUS = 6_371_000.0
ROUNDING = 3e-5  # Degrees. A single-precision longitude is no finer than this.


def unit_vectors(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Return points on the unit sphere, with x, y and z on a last axis."""
    lat, lon = np.deg2rad(np.broadcast_arrays(latitude, longitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees_apart(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return the great-circle distance between unit vectors."""
    chord = np.linalg.norm(ours - theirs, axis=-1)
    return np.rad2deg(2 * np.arcsin(np.minimum(chord / 2, 1)))


def unwrapped(longitude: np.ndarray) -> np.ndarray:
    """Return the longitudes as one run from west to east, cut at the widest gap between them."""
    ordered = np.unique(longitude % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[np.argmax(gaps)] - ROUNDING
    return (longitude - west) % 360 + west


def longitude_edges(longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the western and eastern edge of each column."""
    return _edges(unwrapped(longitude))


def latitude_edges(latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the southern and northern edge of each row."""
    south, north = _edges(latitude)
    # A row owns the polar cap if no further row would fit, as on a Gaussian grid.
    reach = 0.9 * (north - south)
    south = np.where((latitude == latitude.min()) & (latitude + 90 < reach), -90, south)
    north = np.where((latitude == latitude.max()) & (90 - latitude < reach), 90, north)
    return south.clip(-90, 90), north.clip(-90, 90)


def band_heights(latitude: np.ndarray) -> np.ndarray:
    """Return the area of each row on the unit sphere, for one radian of longitude."""
    south, north = np.deg2rad(latitude_edges(latitude))
    return (np.sin(north) - np.sin(south)) / _repeats(latitude)


def column_widths(longitude: np.ndarray) -> np.ndarray:
    """Return each column's width in radians. Columns at both 0 and 360 degrees share one."""
    west, east = np.deg2rad(longitude_edges(longitude))
    return (east - west) / _repeats(unwrapped(longitude))


def _edges(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put edges midway between centres, and half a step beyond the outermost."""
    distinct, which = _distinct(centres)
    steps = _without_gaps(np.diff(distinct)) if distinct.size > 1 else np.array([2 * ROUNDING])
    before, after = np.append(steps[0], steps), np.append(steps, steps[-1])
    return centres - before[which] / 2, centres + after[which] / 2


def _without_gaps(steps: np.ndarray) -> np.ndarray:
    """Where a regular axis skips some cells, keep their neighbours from filling the hole."""
    usual = np.median(steps)
    multiples = steps / usual
    whole = np.maximum(multiples.round(), 1)
    if not np.allclose(multiples, whole, rtol=0.02):
        return steps
    beside = np.pad(whole == 1, 1)
    return np.where((whole > 1) & beside[:-2] & beside[2:], usual, steps)


def _repeats(centres: np.ndarray) -> np.ndarray:
    which = _distinct(centres)[1]
    return np.bincount(which)[which]


def _distinct(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres in order and without repeats, and where each one went."""
    ordered = np.sort(centres)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > ROUNDING]
    return distinct, np.searchsorted(distinct, centres, side="right") - 1

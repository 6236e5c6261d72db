"""Turn labels into keys for random numbers, so that a draw belongs to its case.

A case's key is the sum of the keys of its labels. Their order plays no part, and a label counts
the same as a scalar as on a dimension, so a cell alone draws what it draws in a batch.
"""

from __future__ import annotations

import enum
import hashlib
import numbers
from collections.abc import Hashable

import numpy as np
import xarray as xr

from cpit_xr.kernels.hashing import scramble_all
from cpit_xr.pairs.dimensions import STATION, holds_dates, role_of
from cpit_xr.pairs.times import stamps


class Stream(enum.IntEnum):
    """The uses of random numbers. Under one seed, each gets draws of its own."""

    SPLIT = 1
    RANK = 2
    PIT = 3
    SAMPLE = 4
    TIES = 5


def seed_key(seed: int, stream: Stream) -> np.uint64:
    """Return the key to add to every case's key."""
    if not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer, not {seed!r}")
    return np.uint64(_text_key(f"{int(seed)} {stream.value}"))


def time_keys(times: xr.DataArray) -> xr.Variable:
    """Return the key of each time. A date has one key, however it is encoded."""
    return xr.Variable(times.dims, _keys(np.asarray(stamps(times)), salt="time"))


def case_keys(
    cases: xr.DataArray, dim: Hashable | None, *, places: bool = True
) -> list[xr.Variable]:
    """Return the parts of each case's key, small arrays whose broadcast sum is the key.

    With ``places=False`` only times and the names or numbers of cells count. Producers write
    latitudes, leads and levels in many ways, and a fit must not change with the way.
    """
    parts = [time_keys(cases[dim])] if dim is not None else []
    labels = {
        name: coord.variable.to_base_variable()
        for name, coord in cases.coords.items()
        if name not in (dim, "split") and dim not in coord.dims and not holds_dates(coord)
    }
    described = {d for variable in labels.values() for d in variable.dims}
    unlabelled = {d: cases[d].variable for d in cases.dims if d != dim and d not in described}
    for name, variable in (labels | unlabelled).items():
        is_name = variable.dtype.kind != "f" and role_of(cases, name) in (None, STATION)
        if places or is_name:
            # Equal labels on two dimensions must not make cells (1, 2) and (2, 1) twins.
            salt = str(name).lower() if role_of(cases, name) is not STATION else "station"
            parts.append(
                xr.apply_ufunc(
                    _keys, variable, kwargs={"salt": salt}, dask="parallelized",
                    output_dtypes=[np.uint64], keep_attrs=False,
                )
            )  # fmt: skip
    return parts


def _keys(labels: np.ndarray, salt: str) -> np.ndarray:
    flat = np.ravel(labels)
    if flat.dtype.kind in "iufb":
        bits = (flat.astype(np.float64) + 0.0).view(np.uint64)
    elif flat.dtype.kind == "m":
        bits = flat.astype("m8[ms]").view(np.uint64)
    else:
        bits = np.array([_text_key(text) for text in flat.astype(str)], dtype=np.uint64)
    return scramble_all(scramble_all(bits) + np.uint64(_text_key(salt))).reshape(np.shape(labels))


def _text_key(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")

"""A digest of a Dataset's values that survives a trip through NetCDF or Zarr.

Archives store it, so a change to its definition would make every one of them unreadable.
"""

from __future__ import annotations

import hashlib
import json

import numpy as np
import xarray as xr


def checksum(dataset: xr.Dataset) -> str:
    """Return the SHA-256 of the names, dimensions and values of all variables."""
    digest = hashlib.sha256()
    for name in sorted(dataset.variables, key=str):
        variable = dataset.variables[name]
        digest.update(json.dumps([name, variable.dims, variable.shape]).encode())
        digest.update(_canonical(variable.to_numpy()))
    return digest.hexdigest()


def _canonical(values: np.ndarray) -> bytes:
    """Return bytes that do not depend on byte order, width, time unit or the kind of NaN."""
    kind = values.dtype.kind
    if kind in "Mm":
        return values.astype(f"<{kind}8[ns]").tobytes()
    if kind == "f":
        return np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()
    if kind in "iub":
        return values.astype("<i8").tobytes()
    return json.dumps([str(value) for value in values.ravel().tolist()]).encode()

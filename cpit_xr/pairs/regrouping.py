"""Regroup small per-case results from chunks of time into chunks of cells."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import xarray as xr

_LEAST_BYTES = 16_000_000
_MOST_BLOCKS = 128  # The graph grows with the square of this.


def by_cell(variable: xr.Variable, cells: Collection[Hashable], copies: int = 1) -> xr.Variable:
    """Make every dimension but `cells` whole, in blocks that leave room for `copies` of each."""
    if variable.chunks is None:
        return variable
    limit = max(_LEAST_BYTES // copies, variable.nbytes // _MOST_BLOCKS)
    chunks = tuple("auto" if dim in cells else -1 for dim in variable.dims)
    regrouped = variable.data.rechunk(chunks, block_size_limit=limit, method="tasks")
    return variable.copy(deep=False, data=regrouped)

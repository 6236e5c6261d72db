"""Apply targets to variables, in one task for each chunk of cases."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from cpit_xr.pairs.alignment import as_indexer
from cpit_xr.spatial.grids import Grid
from cpit_xr.spatial.summaries import result_dtype, summarise
from cpit_xr.spatial.targets import Placed

_GRID_ATTRS = ("grid_mapping", "cell_measures", "coordinates")


def apply_targets(
    variables: list[xr.Variable],
    targets: list[Placed],
    grid: Grid,
    *,
    member: Hashable | None,
    new_dim: str,
    skipna: bool,
) -> list[xr.Variable]:
    """Replace the grid by `new_dim` in variables that share one mask. The ensemble comes first."""
    variables, targets = _cropped(variables, targets, grid)
    members = [[member] if member in variable.dims else [] for variable in variables]
    results = xr.apply_ufunc(
        functools.partial(_summarise_blocks, targets, len(grid.dims), members, skipna),
        *_in_whole_cases(variables, [member, *grid.dims]),
        input_core_dims=[[*own, *grid.dims] for own in members],
        output_core_dims=[[*own, new_dim] for own in members],
        dask="parallelized",
        output_dtypes=[result_dtype(variable.dtype) for variable in variables],
        dask_gufunc_kwargs={"output_sizes": {new_dim: len(targets)}},
    )
    return list(map(_styled_like, results if len(variables) > 1 else [results], variables))


def _summarise_blocks(
    targets: list[Placed], grid_ndim: int, members: list[list], skipna: bool, *blocks: np.ndarray
) -> np.ndarray | tuple[np.ndarray, ...]:
    """Treat a variable without members as an ensemble of one."""
    groups = [
        block if own else np.expand_dims(block, -grid_ndim - 1)
        for block, own in zip(blocks, members, strict=True)
    ]
    results = tuple(
        result if own else result[..., 0, :]
        for result, own in zip(summarise(groups, targets, grid_ndim, skipna), members, strict=True)
    )
    return results if len(results) > 1 else results[0]


def _cropped(
    variables: list[xr.Variable], targets: list[Placed], grid: Grid
) -> tuple[list[xr.Variable], list[Placed]]:
    """Cut the grid down to the targets, so that the rest is neither read nor copied."""
    lines = grid.bounding(np.concatenate([target.cells for target in targets]))
    for dim, at in lines.items():
        # A slice is free. A list of positions is a copy, and pays only where it skips chunks.
        if len(variables[0].chunksizes.get(dim, ())) <= 1:
            lines[dim] = np.arange(at[0], at[-1] + 1)
    kept = np.ravel_multi_index(np.ix_(*lines.values()), grid.shape).ravel()
    renumbered = [target._replace(cells=np.searchsorted(kept, target.cells)) for target in targets]
    indexers = {dim: as_indexer(positions) for dim, positions in lines.items()}
    return [variable.isel(indexers) for variable in variables], renumbered


def _in_whole_cases(variables: list[xr.Variable], core: list[Hashable]) -> list[xr.Variable]:
    """Rechunk so that each chunk holds whole cases, and all variables are cut alike."""
    leader = next((variable for variable in variables if variable.chunks is not None), None)
    if leader is None:
        return variables
    if any(len(leader.chunksizes.get(dim, ())) > 1 for dim in core):
        leader = leader.chunk({dim: -1 if dim in core else "auto" for dim in leader.dims})
    chunks: dict[Hashable, Any] = dict(leader.chunksizes)
    return [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in variables]


def _styled_like(result: xr.Variable, source: xr.Variable) -> xr.Variable:
    ordered = result.transpose(*(dim for dim in source.dims if dim in result.dims), ...)
    attrs = {key: value for key, value in source.attrs.items() if key not in _GRID_ATTRS}
    return xr.Variable(ordered.dims, ordered.data, attrs)

"""Sum the records of the cases block by block, so that only the sums outlive a chunk."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr


class Tally:
    """One block's records that count, and their sums for each kept cell and group.

    A record counts if its ``weight`` is not zero. It also needs a ``group``.
    """

    def __init__(self, block: np.ndarray, kept_shape: tuple[int, ...], n_groups: int) -> None:
        cell = np.arange(math.prod(kept_shape)).reshape(kept_shape)
        counts = block["weight"] != 0
        self.records = block.reshape(-1) if counts.all() else block[counts]
        self._weight = self.records["weight"].copy()
        self._target = np.broadcast_to(cell, block.shape)[counts] * n_groups + self.records["group"]
        self._size = cell.size * n_groups

    def count(self) -> np.ndarray:
        """Return the number of records."""
        return np.bincount(self._target, minlength=self._size)

    def sum(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the weighted sum of `values`."""
        return np.bincount(self._target, self._weight * values, self._size)

    def sum_by(self, bins: np.ndarray, n_bins: int, values: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the weighted sum of `values` in each bin, shape (bins, cells and groups)."""
        sums = np.bincount(
            bins * self._size + self._target, self._weight * values, n_bins * self._size
        )
        return sums.reshape(n_bins, self._size)


def sum_records(
    tally: Callable[[Tally], Mapping[str, object]],
    layout: Mapping[str, Mapping[Any, int]],
    records: xr.Variable,
    dims: Sequence[Hashable],
    groups: Mapping[Hashable, int],
) -> dict[str, xr.Variable]:
    """Add up over `dims` what `tally` makes of each block.

    `layout` gives the leading dimensions of each of its sums. `groups` is the one dimension of
    the groups, or empty.
    """
    axes = tuple(records.get_axis_num(dim) for dim in dims)
    lengths = [math.prod(sizes.values()) for sizes in layout.values()]
    n_groups = math.prod(groups.values())
    of_block = functools.partial(_sum_block, tally, list(layout), axes, n_groups)
    if records.chunks is None:
        parts = of_block(records.values)
    else:
        chunks = [(1,) * len(c) if axis in axes else c for axis, c in enumerate(records.chunks)]
        parts = records.data.map_blocks(
            of_block,
            chunks=((sum(lengths),), *chunks, (n_groups,)),
            new_axis=(0, records.ndim + 1),
            meta=np.empty((0,) * (records.ndim + 2)),
            token="tally",
        )
    total = parts.sum(tuple(axis + 1 for axis in axes))
    kept = {dim: size for dim, size in records.sizes.items() if dim not in dims}
    sums = {}
    for (name, sizes), stop, length in zip(
        layout.items(), np.cumsum(lengths), lengths, strict=True
    ):
        shape = {**sizes, **kept, **groups}
        sums[name] = xr.Variable(shape, total[stop - length : stop].reshape(tuple(shape.values())))
    return sums


def _sum_block(
    tally: Callable[[Tally], Mapping[str, object]],
    names: list[str],
    axes: tuple[int, ...],
    n_groups: int,
    block: np.ndarray,
) -> np.ndarray:
    shape = tuple(1 if axis in axes else length for axis, length in enumerate(block.shape))
    sums = tally(Tally(block, shape, n_groups))
    parts = [np.asarray(sums[name], np.float64).reshape(-1, *shape, n_groups) for name in names]
    return np.concatenate(parts)

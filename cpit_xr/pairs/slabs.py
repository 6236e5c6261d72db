"""Work through a block of ensembles a few thousand cases at a time.

A slab stays in the processor's cache from the sort to the answer, and a block of any size needs
no more memory than its results.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from cpit_xr.kernels.members import read_columns
from cpit_xr.pairs.blocks import Blocks, Output, map_blocks

Result = TypeVar("Result")

MOST_MEMBERS = 20_000
_VALUES_A_SLAB = 400_000
_MOST_INNER_OFFSETS = 4096


class Table(NamedTuple):
    """Values that many cases share, and the row that belongs to each case."""

    values: np.ndarray
    row: np.ndarray


class Slab:
    """Some consecutive cases of one block, with every input flattened to match."""

    def __init__(self, block: _Block, start: int, stop: int) -> None:
        self._block, self._span = block, (start, stop)
        self._rows: dict[tuple[int, ...], np.ndarray] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._block.inputs

    def __getitem__(self, name: str) -> np.ndarray:
        """Return the input `name` with one entry a case."""
        values, row = self.table(name)
        return values.take(row, axis=0)

    def table(self, name: str, *choices: str) -> Table:
        """Return the input `name` without repeating what cases share.

        Each of `choices` that is an input picks, for each case, along the next axis of the table.
        """
        values, strides = self._block.table(name)
        if strides not in self._rows:
            self._rows[strides] = self._block.offsets(strides, *self._span)
        row = self._rows[strides]
        for choice in filter(self.__contains__, choices):
            flattened = functools.partial(values.reshape, -1, *values.shape[2:])
            only_one = values.shape[1] == 1
            row = row if only_one else row * values.shape[1] + self[choice]
            values = self.once_a_block(f"{name} by {choice}", flattened)
        return Table(values, row)

    def members(self) -> np.ndarray:
        """Return a new array of shape (members, cases). Missing members are NaN."""
        block = self._block
        first = block.offsets(block.strides, *self._span)
        return read_columns(block.flat, first, block.step, block.size)

    def once_a_block(self, key: str, make: Callable[[], Result], given: object = None) -> Result:
        """Return `make()`, computed anew only for a new block or another object `given`."""
        remembered = self._block.remembered
        if key not in remembered or remembered[key][0] is not given:
            remembered[key] = given, make()
        return remembered[key][1]


def map_cases(
    function: Callable[[Slab], np.ndarray],
    forecast: xr.Variable,
    member_dim: Hashable,
    inputs: Mapping[str, xr.Variable],
    output: Output,
    *,
    name: str,
    only: xr.Variable | None = None,
    reread: bool = False,
) -> xr.Variable:
    """Apply `function` to every case of `forecast`, or to those in the mask `only`.

    The function returns the new dimensions of `output` first and the slab's cases last. Dimensions
    of `inputs` that are not the forecast's cases and cells reach it whole. See `map_blocks` for
    `reread`.
    """
    check_members(forecast, member_dim)
    loop = [dim for dim in forecast.dims if dim != member_dim]
    run = functools.partial(_run, function, output, name)
    everything = {"members": forecast, **inputs}
    return map_blocks(run, everything, loop, {name: output}, name=name, only=only, reread=reread)[
        name
    ]


def check_members(forecast: xr.Variable, member_dim: Hashable) -> None:
    """Refuse more members than any ensemble has."""
    if forecast.sizes[member_dim] > MOST_MEMBERS:
        raise ValueError(
            f"{member_dim!r} has {forecast.sizes[member_dim]} members, and the limit is "
            f"{MOST_MEMBERS}; check member_dim=, or take a subset of the members"
        )


def without_members(forecast: xr.DataArray, member_dim: Hashable) -> xr.DataArray:
    """Return the forecast's other dimensions, labels and attributes, round no data."""
    kept = {name: c.variable for name, c in forecast.coords.items() if member_dim not in c.dims}
    sizes = {dim: size for dim, size in forecast.sizes.items() if dim != member_dim}
    hollow = xr.Variable(sizes, np.broadcast_to(np.nan, tuple(sizes.values())), forecast.attrs)
    return xr.DataArray(hollow, kept, name=forecast.name)


def float_dtype(dtype: np.dtype) -> np.dtype:
    """Return the type in which members of type `dtype` are worked on and answered."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


class _Block:
    """One block's arrays, addressed by flat case number whatever their layout in memory."""

    def __init__(self, inputs: Blocks) -> None:
        self.inputs = inputs
        self.remembered: dict[Hashable, Any] = {}
        members = _plain(inputs["members"])
        self._positions = [np.arange(length) for length in members.shape[:-1]]
        if "only" in inputs:
            self._positions = [
                np.flatnonzero(inputs["only"]) if length > 1 else positions
                for length, positions in zip(inputs["only"].shape, self._positions, strict=True)
            ]
        self.shape = tuple(positions.size for positions in self._positions)
        strides = tuple(stride // members.itemsize for stride in members.strides)
        self.strides, self.step, self.size = strides[:-1], strides[-1], members.shape[-1]
        span = 1 + sum((n - 1) * s for n, s in zip(members.shape, strides, strict=True))
        self.flat = np.lib.stride_tricks.as_strided(
            members, (span if members.size else 0,), (members.itemsize,), writeable=False
        )

    def table(self, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """Return an input with its loop dimensions flattened, and their strides in rows."""
        key = ("table", name)
        if key not in self.remembered:
            array, loop = self.inputs[name], len(self.shape)
            shape = array.shape[:loop]
            strides = tuple(math.prod(shape[i + 1 :]) if n > 1 else 0 for i, n in enumerate(shape))
            values = array.reshape(math.prod(shape), *array.shape[loop:])
            # Each other byte order or flag would be one more kernel to compile.
            wanted: Any = "CW" if values.ndim > 1 else "C"
            self.remembered[key] = (
                np.require(values, values.dtype.newbyteorder("="), wanted),
                strides,
            )
        return self.remembered[key]

    def offsets(self, strides: tuple[int, ...], start: int, stop: int) -> np.ndarray:
        """Return where the cases from `start` to `stop` lie in an array with these strides."""
        if strides not in self.remembered:
            # Split in two, the offsets take far less memory than one for every case would.
            outer = inner = np.zeros(1, np.intp)
            for axis, (positions, stride) in enumerate(zip(self._positions, strides, strict=True)):
                if math.prod(self.shape[axis:]) > _MOST_INNER_OFFSETS:
                    outer = np.add.outer(outer, positions * stride).ravel()
                else:
                    inner = np.add.outer(inner, positions * stride).ravel()
            self.remembered[strides] = outer, inner
        outer, inner = self.remembered[strides]
        first, skipped = divmod(start, inner.size)
        covering = np.add.outer(outer[first : math.ceil(stop / inner.size)], inner)
        return covering.ravel()[skipped : skipped + stop - start]


def _plain(members: np.ndarray) -> np.ndarray:
    """Return native floats with forward strides, copying only if they are not so already."""
    members = members.astype(float_dtype(members.dtype), copy=False)
    if any(stride < 0 or stride % members.itemsize for stride in members.strides):
        return members.copy(order="K")
    return members


def _run(
    function: Callable[[Slab], np.ndarray], output: Output, name: str, inputs: Blocks
) -> Blocks:
    block = _Block(inputs)
    sizes, count = tuple(output.sizes.values()), math.prod(block.shape)
    result = np.empty((*sizes, count), output.dtype)
    length = max(_VALUES_A_SLAB // max(block.size, math.prod(sizes)), 1)
    for start in range(0, count, length):
        stop = min(start + length, count)
        result[..., start:stop] = function(Slab(block, start, stop)).reshape(*sizes, -1)
    return {name: result.reshape((*sizes, *block.shape))}

"""Work through a block of ensembles a few thousand cases at a time.

A slab stays in the processor's cache from the sort to the answer, and a block of any size needs
no more memory than its results.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from cpit_xr.kernels.members import Members, flat_view
from cpit_xr.pairs.blocks import Blocks, Output, map_blocks

Result = TypeVar("Result")
Box = tuple[slice | np.ndarray, ...]  # At most one axis, that of the mask, has an array.

MOST_MEMBERS = 20_000
_VALUES_A_SLAB = 800_000


class Table(NamedTuple):
    """Values that many cases share, and the row that belongs to each case."""

    values: np.ndarray
    row: np.ndarray


class Slab:
    """A box of consecutive cases in one block, with every input flattened to match."""

    def __init__(self, block: _Block, box: Box, answer: np.ndarray) -> None:
        self._block, self._box = block, box
        self.answer = answer  # Its part of the result. To fill and return this saves a copy.

    def __contains__(self, name: str) -> bool:
        return name in self._block.inputs

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a copy of the input `name` with one entry a case."""
        return self._flattened(self._block.spread(name))

    def chosen(self, name: str, choice: str) -> np.ndarray:
        """Return one number a case; the input `choice`, if there is one, picks it from several."""
        if self._block.inputs[name].size == math.prod(self._block.loop_shape(name)):
            return self[name].reshape(-1)
        values, row = self.table(name, choice)
        return values[row]

    def table(self, name: str, *choices: str) -> Table:
        """Return the input `name` without repeating what cases share.

        Each of `choices` that is an input picks, for each case, along the next axis of the table.
        """
        values, rows = self._block.table(name)
        row = self._flattened(rows)
        for choice in filter(self.__contains__, choices):
            flattened = functools.partial(values.reshape, -1, *values.shape[2:])
            only_one = values.shape[1] == 1
            row = row if only_one else row * values.shape[1] + self[choice]
            values = self.once_a_block(f"{name} by {choice}", flattened)
        return Table(values, row)

    def members(self) -> Members:
        """Return the ensemble of each case."""
        return self._block.members(self._box)

    def answer_with(self, names: Sequence[str]) -> np.ndarray:
        """Return `answer` with the inputs `names` as its last rows."""
        for row, name in zip(self.answer[len(self.answer) - len(names) :], names, strict=True):
            values = self._block.spread(name)[self._box]
            row.reshape(values.shape)[...] = values
        return self.answer

    def once_a_block(self, key: str, make: Callable[[], Result], given: object = None) -> Result:
        """Return `make()`, computed anew only for a new block or another object `given`."""
        remembered = self._block.remembered
        if key not in remembered or remembered[key][0] is not given:
            remembered[key] = given, make()
        return remembered[key][1]

    def _flattened(self, spread: np.ndarray) -> np.ndarray:
        return np.array(spread[self._box], order="C").reshape(-1, *spread.shape[len(self._box) :])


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
    width: int = 1,
) -> xr.Variable:
    """Apply `function` to every case of `forecast`, or to those in the mask `only`.

    The function returns the new dimensions of `output` first and the slab's cases last. Dimensions
    of `inputs` that are not the forecast's cases and cells reach it whole. If it holds more values
    for each case than there are members, `width` says how many. See `map_blocks` for `reread`.
    """
    check_members(forecast, member_dim)
    loop = [dim for dim in forecast.dims if dim != member_dim]
    run = functools.partial(_run, function, output, width, name)
    # A table is turned before its blocks are joined, or every task would copy it to read its rows.
    everything = {"members": forecast} | {
        key: v if set(v.dims) <= set(loop) else v.transpose(*loop, ..., missing_dims="ignore")
        for key, v in inputs.items()
    }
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
    sizes = {dim: size for dim, size in forecast.sizes.items() if dim != member_dim}
    hollow = xr.Variable(sizes, np.broadcast_to(np.nan, tuple(sizes.values())), forecast.attrs)
    kept = {name: c for name, c in forecast.coords.variables.items() if member_dim not in c.dims}
    indexes = {name: index for name, index in forecast.xindexes.items() if name in kept}
    return xr.DataArray(hollow, xr.Coordinates(kept, indexes), name=forecast.name)


def float_dtype(dtype: np.dtype) -> np.dtype:
    """Return the type in which members of type `dtype` are worked on and answered."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


class _Block:
    """One block's arrays, addressed by boxes of cases whatever their layout in memory."""

    def __init__(self, inputs: Blocks) -> None:
        self.inputs = inputs
        self.remembered: dict[Hashable, Any] = {}
        members = _plain(inputs["members"])
        self._whole = members.shape[:-1]
        self._positions = [np.arange(length) for length in self._whole]
        if "only" in inputs:
            self._positions = [
                np.flatnonzero(inputs["only"]) if length > 1 else positions
                for length, positions in zip(inputs["only"].shape, self._positions, strict=True)
            ]
        self.shape = tuple(positions.size for positions in self._positions)
        *self._strides, self._step = (stride // members.itemsize for stride in members.strides)
        self._flat, self.size = flat_view(members), members.shape[-1]
        self._last_shape: list[Any] = []
        self._first = np.zeros(1, np.intp)

    def boxes(self, most: int) -> Iterator[tuple[Box, int]]:
        """Cover the cases in order with boxes of at most `most`, and count the cases of each."""
        lengths, room = [], most
        for size in reversed(self.shape):
            lengths.append(math.ceil(size / math.ceil(size / room)))
            room = max(room // size, 1)
        pieces = [
            [(_as_index(part), part.size) for part in np.split(all_, range(n, all_.size, n))]
            for all_, n in zip(self._positions, reversed(lengths), strict=True)
        ]
        for box in itertools.product(*pieces):
            yield tuple(index for index, _ in box), math.prod(size for _, size in box)

    def loop_shape(self, name: str) -> tuple[int, ...]:
        """Return an input's length along each loop dimension, which is one where it has none."""
        return self.inputs[name].shape[: len(self.shape)]

    def spread(self, name: str) -> np.ndarray:
        """Return a view of an input that has all the loop dimensions in full."""
        key = ("spread", name)
        if key not in self.remembered:
            array = _native(self.inputs[name])
            self.remembered[key] = np.broadcast_to(
                array, self._whole + array.shape[len(self.shape) :]
            )
        return self.remembered[key]

    def table(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return an input with its loop dimensions flattened, and a view of every case's row."""
        key = ("table", name)
        if key not in self.remembered:
            array, shape = _native(self.inputs[name]), self.loop_shape(name)
            values = array.reshape(math.prod(shape), *array.shape[len(shape) :])
            rows = np.broadcast_to(np.arange(len(values)).reshape(shape), self._whole)
            # Each other flag would be one more kernel to compile.
            self.remembered[key] = np.require(values, requirements=["C", "W"]), rows
        return self.remembered[key]

    def members(self, box: Box) -> Members:
        """Return the members in a box. Boxes of one shape share their offsets, from one corner."""
        starts = [i.start if isinstance(i, slice) else 0 for i in box]
        shape = [i.stop - i.start if isinstance(i, slice) else i.tolist() for i in box]
        if shape != self._last_shape:
            self._last_shape, self._first = shape, np.zeros(1, np.intp)
            for along, stride in zip(reversed(shape), reversed(self._strides), strict=True):
                positions = np.arange(along) if isinstance(along, int) else np.array(along)
                self._first = (positions[:, None] * stride + self._first).ravel()
        corner = sum(map(operator.mul, starts, self._strides))
        return Members(self._flat[corner:], self._first, self._step, self.size)


def _as_index(positions: np.ndarray) -> slice | np.ndarray:
    first, last = int(positions[0]), int(positions[-1])
    return slice(first, last + 1) if last - first + 1 == positions.size else positions


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _plain(members: np.ndarray) -> np.ndarray:
    """Return native floats with forward strides, copying only if they are not so already."""
    members = members.astype(float_dtype(members.dtype), copy=False)
    if any(stride < 0 or stride % members.itemsize for stride in members.strides):
        return members.copy(order="K")
    return members


def _run(
    function: Callable[[Slab], np.ndarray], output: Output, width: int, name: str, inputs: Blocks
) -> Blocks:
    block = _Block(inputs)
    sizes, count = tuple(output.sizes.values()), math.prod(block.shape)
    result = np.empty((*sizes, count), output.dtype)
    most, start = max(_VALUES_A_SLAB // max(block.size, width, math.prod(sizes)), 1), 0
    for box, length in block.boxes(most) if count else ():
        slab = Slab(block, box, result[..., start : start + length])
        if (answer := function(slab)) is not slab.answer:
            slab.answer[...] = answer.reshape(*sizes, -1)
        start += length
    return {name: result.reshape((*sizes, *block.shape))}

"""Cut a block into slabs of cases, and find each slab's members and inputs in memory."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from cpit_xr.kernels.ensemble.members import Members, flat_view, float_dtype

Index = tuple[slice | np.ndarray, ...]  # At most one axis, that of the mask, has an array.


class Block:
    """One block's arrays, addressed by the index of a slab whatever their layout in memory."""

    def __init__(
        self, members: np.ndarray, inputs: Sequence[np.ndarray], only: np.ndarray | None
    ) -> None:
        self._inputs = inputs
        self.remembered: dict[Hashable, Any] = {}
        members = _plain(members)
        self._whole = members.shape[:-1]
        self._positions = [np.arange(length) for length in self._whole]
        if only is not None:
            self._positions = [
                np.flatnonzero(only) if length > 1 else positions
                for length, positions in zip(only.shape, self._positions, strict=True)
            ]
        self.shape = tuple(positions.size for positions in self._positions)
        *self._strides, self._step = (stride // members.itemsize for stride in members.strides)
        self._flat, self.size = flat_view(members), members.shape[-1]
        self._last_shape: list[Any] = []
        self._first = np.zeros(1, np.intp)

    def slabs(self, most: int) -> Iterator[tuple[Index, int]]:
        """Cover the cases in order with slabs of at most `most`, and count the cases of each."""
        lengths, room = [], most
        for size in reversed(self.shape):
            lengths.append(math.ceil(size / math.ceil(size / room)))
            room = max(room // size, 1)
        pieces = [
            [(_as_index(part), part.size) for part in np.split(all_, range(n, all_.size, n))]
            for all_, n in zip(self._positions, reversed(lengths), strict=True)
        ]
        for slab in itertools.product(*pieces):
            yield tuple(index for index, _ in slab), math.prod(size for _, size in slab)

    def broadcast(self, number: int) -> np.ndarray:
        """Return a view of an input that has all the loop dimensions in full."""
        key = ("broadcast", number)
        if key not in self.remembered:
            array = _native(self._inputs[number])
            self.remembered[key] = np.broadcast_to(
                array, self._whole + array.shape[len(self.shape) :]
            )
        return self.remembered[key]

    def table(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return an input with its loop dimensions flattened, and a view of every case's row."""
        key = ("table", number)
        if key not in self.remembered:
            array = _native(self._inputs[number])
            shape = array.shape[: len(self.shape)]
            values = array.reshape(math.prod(shape), *array.shape[len(shape) :])
            rows = np.broadcast_to(np.arange(len(values)).reshape(shape), self._whole)
            # Each other flag would be one more kernel to compile.
            self.remembered[key] = np.require(values, requirements=["C", "W"]), rows
        return self.remembered[key]

    def part(self, number: int, slab: Index) -> list[Any]:
        """Return something that is equal for two slabs only if they see the same of an input."""
        spans = (range(i.start, i.stop) if isinstance(i, slice) else i.tolist() for i in slab)
        lengths = zip(spans, self._inputs[number].shape, strict=False)
        return [span if length > 1 else len(span) for span, length in lengths]

    def kept(self, key: Hashable, part: list[Any], make: Callable[[], np.ndarray]) -> np.ndarray:
        """Return `make()`, computed anew only when `part` differs from the last one."""
        if key not in self.remembered or self.remembered[key][0] != part:
            self.remembered[key] = part, make()
        return self.remembered[key][1]

    def members(self, slab: Index) -> Members:
        """Return the members in a slab. Slabs of one shape share their offsets, from one corner."""
        starts = [i.start if isinstance(i, slice) else 0 for i in slab]
        shape = [i.stop - i.start if isinstance(i, slice) else i.tolist() for i in slab]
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

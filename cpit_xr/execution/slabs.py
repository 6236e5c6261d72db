"""Work through a block of ensembles some thousands of cases at a time.

A slab stays in the processor's cache from the sort to the answer, and a block of any size needs
little more memory than its results.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr

from cpit_xr.execution.addressing import Block, Index
from cpit_xr.execution.blocks import Output, Results, map_blocks
from cpit_xr.execution.inputs import Handle, Input, Picked, detached
from cpit_xr.kernels.ensemble.members import Members

Result = TypeVar("Result")

_VALUES_A_SLAB = 800_000
# Threads queue for the interpreter after each NumPy step, so many steps need longer slabs.
_LONGER, _ENOUGH_CASES = 5, 64_000


class Table(NamedTuple):
    """Values that many cases share, and the row that belongs to each case."""

    values: np.ndarray
    row: np.ndarray


class Slab:
    """Consecutive cases of one block. It reads the inputs of the function that is mapped."""

    def __init__(self, block: Block, index: Index, answer: np.ndarray) -> None:
        self._block, self._index = block, index
        self._rows: dict[Hashable, np.ndarray] = {}
        self.answer = answer  # Its part of the result. To fill and return this saves a copy.

    def __getitem__(self, given: Input) -> np.ndarray:
        """Return a copy of an input with one entry a case."""
        if isinstance(given, Picked):
            values, row = self.table(given)
            return values.take(row, axis=0)
        return self._flattened(self._block.broadcast(cast(Handle, given)))

    def read_only(self, given: Input) -> np.ndarray:
        """Return an input with one entry a case, and with float32 widened.

        Slabs that differ only along dimensions which the input lacks get the same array.
        """

        def widened() -> np.ndarray:
            values = self[given]
            values = values.astype(np.float64, order="F") if values.dtype == np.float32 else values
            values.flags.writeable = False
            return values

        if isinstance(given, Picked):
            return widened()
        number = cast(Handle, given)
        return self._block.kept(("read", number), self._block.part(number, self._index), widened)

    def table(self, given: Input) -> Table:
        """Return an input without repeating what cases share. Its arrays must not be changed."""
        table, choices = (given.table, given.choices) if isinstance(given, Picked) else (given, ())
        number, block = cast(Handle, table), self._block
        values, rows = block.table(number)
        key: Any = "rows", rows.strides  # Inputs along the same dimensions have the same rows.
        row = block.kept(key, block.part(number, self._index), lambda: self._flattened(rows))
        for depth, choice in enumerate(choices):
            flattened = functools.partial(values.reshape, -1, *values.shape[2:])
            if (key := (key, values.shape[1], choice)) not in self._rows:
                self._rows[key] = row * values.shape[1] + self[choice]
            row, values = self._rows[key], self.once_a_block((number, depth), flattened)
        return Table(values, row)

    def members(self) -> Members:
        """Return the ensemble of each case."""
        return self._block.members(self._index)

    def answer_with(self, inputs: Sequence[xr.Variable]) -> np.ndarray:
        """Return `answer` with `inputs` as its last rows."""
        for row, given in zip(self.answer[len(self.answer) - len(inputs) :], inputs, strict=True):
            values = self._block.broadcast(cast(Handle, given))[self._index]
            row.reshape(values.shape)[...] = values
        return self.answer

    def once_a_block(
        self, key: Hashable, make: Callable[[], Result], given: object = None
    ) -> Result:
        """Return `make()`, computed anew only for a new block or another object `given`."""
        remembered = self._block.remembered
        if key not in remembered or remembered[key][0] is not given:
            remembered[key] = given, make()
        return remembered[key][1]

    def _flattened(self, whole: np.ndarray) -> np.ndarray:
        return np.array(whole[self._index], order="C").reshape(-1, *whole.shape[len(self._index) :])


def map_cases(
    function: Callable[[Slab], np.ndarray],
    forecast: xr.Variable,
    member_dim: Hashable,
    output: Output,
    *,
    name: str,
    only: xr.Variable | None = None,
    reread: bool = False,
    width: int = 1,
    many_steps: bool = False,
) -> xr.Variable:
    """Apply `function` to every case of `forecast`, or to those in the mask `only`.

    The Variables that `function` holds, as a partial function or a dataclass, are its inputs. In a
    task they are only handles, which it reads through the slab; dimensions that are not the
    forecast's cases and cells arrive whole. It returns the new dimensions of `output` first and the
    slab's cases last. If it holds more values for each case than there are members, `width` says
    how many. One that takes `many_steps` gets longer slabs. See `map_blocks` for `reread`.
    """
    loop = [dim for dim in forecast.dims if dim != member_dim]
    function, variables = detached(function)
    most = _VALUES_A_SLAB // max(
        forecast.sizes[member_dim], width, math.prod(output.sizes.values())
    )
    most = max(most, min(_LONGER * most, _ENOUGH_CASES) * many_steps, 1)
    run = functools.partial(_run, function, output, most, name)
    # A table is turned before its blocks are joined, or every task would copy it to read its rows.
    turned = [
        v if set(v.dims) <= set(loop) else v.transpose(*loop, ..., missing_dims="ignore")
        for v in variables
    ]
    inputs = forecast, turned, only
    return map_blocks(run, inputs, loop, {name: output}, name=name, only=only, reread=reread)[name]


def _run(
    function: Callable[[Slab], np.ndarray],
    output: Output,
    most: int,
    name: str,
    members: np.ndarray,
    inputs: Sequence[np.ndarray],
    only: np.ndarray | None,
) -> Results:
    block = Block(members, inputs, only)
    sizes, count = tuple(output.sizes.values()), math.prod(block.shape)
    result = np.empty((*sizes, count), output.dtype)
    start = 0
    for index, length in block.slabs(most) if count else ():
        slab = Slab(block, index, result[..., start : start + length])
        if (answer := function(slab)) is not slab.answer:
            slab.answer[...] = answer.reshape(*sizes, -1)
        start += length
    return {name: result.reshape((*sizes, *block.shape))}

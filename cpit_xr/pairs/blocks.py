"""Run a function on matching blocks of several variables: lazily with dask, else at once."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

Blocks = dict[str, np.ndarray]


@dataclass(frozen=True)
class Output:
    """What a function returns: its type, and the dimensions that it puts before the loop's."""

    dtype: DTypeLike = np.float64
    sizes: Mapping[str, int] = field(default_factory=dict)

    def from_rows(self, rows: np.ndarray, loop_shape: tuple[int, ...]) -> np.ndarray:
        """Return a result that has one row for each position of the loop in this layout."""
        moved = np.moveaxis(rows, 0, -1).astype(self.dtype, copy=False)
        return moved.reshape((*self.sizes.values(), *loop_shape))


def map_blocks(
    function: Callable[[Blocks], Blocks],
    inputs: Mapping[str, xr.Variable],
    loop: Sequence[Hashable],
    outputs: Mapping[str, Output],
    *,
    name: str,
    only: xr.Variable | None = None,
) -> dict[str, xr.Variable]:
    """Apply `function` to each block along the dimensions `loop`.

    Parameters
    ----------
    function
        Takes one array for each input: the loop dimensions first, of length one where the input
        lacks them, then its other dimensions whole. Returns one array for each output.
    inputs
        The first lazy input that has a dimension sets its chunks, so put the ensemble first.
    loop
        The dimensions to loop over.
    outputs
        The function's results.
    name
        Names the tasks.
    only
        A mask along one loop dimension. Chunks that it leaves empty are not read. The function
        gets it as the input ``"only"``, and returns the chosen positions alone.
    """
    inputs = {**inputs} if only is None else {**inputs, "only": only}
    order = {
        key: [d for d in loop if d in v.dims] + [d for d in v.dims if d not in loop]
        for key, v in inputs.items()
    }
    inputs = {key: variable.transpose(*order[key]) for key, variable in inputs.items()}
    absent = {key: tuple(i for i, d in enumerate(loop) if d not in order[key]) for key in inputs}
    task = functools.partial(_call, function, absent)
    if any(variable.chunks is not None for variable in inputs.values()):
        results = _graph(task, inputs, loop, outputs, name, only)
    else:
        results = task(*(variable.values for variable in inputs.values()))
    return {key: xr.Variable((*out.sizes, *loop), results[key]) for key, out in outputs.items()}


def _call(
    function: Callable[[Blocks], Blocks], absent: dict[str, tuple[int, ...]], *blocks: Any
) -> Blocks:
    named = zip(absent.items(), blocks, strict=True)
    return function({key: np.expand_dims(_unnested(block), axes) for (key, axes), block in named})


def _unnested(block: Any) -> np.ndarray:
    """Take a block out of the lists that dask wraps it in; dask's own way would copy it."""
    while isinstance(block, list):
        (block,) = block
    return np.asarray(block)


def _call_for(key: str, task: Callable[..., Blocks], *blocks: Any) -> np.ndarray:
    return task(*blocks)[key]


def _graph(
    task: Callable[..., Blocks],
    inputs: Mapping[str, xr.Variable],
    loop: Sequence[Hashable],
    outputs: Mapping[str, Output],
    name: str,
    only: xr.Variable | None,
) -> dict[str, da.Array]:
    chunks: dict[Hashable, tuple[int, ...]] = {}
    for variable in inputs.values():
        if variable.chunks is not None:
            chunks = {d: c for d, c in variable.chunksizes.items() if d in loop} | chunks
    arrays = {key: _chunked(variable, chunks) for key, variable in inputs.items()}
    adjusted = {}
    if only is not None and only.dims[0] in chunks:
        dim = only.dims[0]
        counts = np.add.reduceat(only.values.astype(int), np.cumsum((0, *chunks[dim][:-1])))
        if not counts.all():
            for key, variable in inputs.items():
                if dim in variable.dims:
                    before = (slice(None),) * variable.dims.index(dim)
                    arrays[key] = arrays[key].blocks[(*before, np.flatnonzero(counts))]
        adjusted = {dim: tuple(counts[counts > 0].tolist())}
    elif only is not None:
        adjusted = {only.dims[0]: (int(only.sum()),)}

    arguments: list[Any] = []
    for key, variable in inputs.items():
        arguments += [
            arrays[key],
            tuple(f"in {d}" if d in loop else f"{key} {d}" for d in variable.dims),
        ]
    index = tuple(f"in {d}" for d in loop)
    blockwise = functools.partial(da.blockwise, align_arrays=False)
    options = {"token": name, "adjust_chunks": {f"in {d}": c for d, c in adjusted.items()}}

    def described(out: Output) -> dict[str, Any]:
        meta = np.empty((0,) * (len(out.sizes) + len(loop)), out.dtype)
        return {"new_axes": dict(out.sizes), "meta": meta}

    if len(outputs) == 1:
        ((key, out),) = outputs.items()
        single = functools.partial(_call_for, key, task)
        return {
            key: blockwise(single, (*out.sizes, *index), *arguments, **described(out), **options)
        }
    together = blockwise(task, index, *arguments, **described(Output(object)), **options)
    return {
        key: blockwise(
            operator.getitem, (*out.sizes, *index), together, index, key, None, **described(out)
        )
        for key, out in outputs.items()
    }


def _chunked(variable: xr.Variable, chunks: Mapping[Hashable, tuple[int, ...]]) -> da.Array:
    wanted = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
    if variable.chunks is None:
        return da.from_array(variable.values, chunks=wanted)
    return variable.data.rechunk(wanted, method="tasks")

"""The cases that a Prediction is about, and how a question is put to all of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import psutil
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from cpit_xr.kernels.atoms import Atoms, make_atoms
from cpit_xr.pairs.alignment import align_cells
from cpit_xr.pairs.blocks import Output
from cpit_xr.pairs.dimensions import listed
from cpit_xr.pairs.labels import Stream, case_keys, seed_key
from cpit_xr.pairs.pairing import observed_for
from cpit_xr.pairs.slabs import Slab, float_dtype, map_cases
from cpit_xr.pairs.units import convert_units, units_of

Question = Callable[[Atoms, Slab], np.ndarray]
Points = ArrayLike | xr.DataArray

CHOICES = ("fold", "stratum")  # Inputs that pick each case's own row from a cell's table.
_ALL_POINTS = "_points"


def sorted_members(slab: Slab) -> np.ndarray:
    """Return the raw ensemble's atoms."""
    return slab.members(sort=True)


@dataclass(frozen=True)
class Cases:
    """Everything needed to make each case's atoms and weights, none of it computed yet.

    Atoms are never stored. Each question makes them slab by slab, inside the task that answers it.
    """

    forecast: xr.DataArray
    member_dim: str
    dim: str | None  # The case dimension; a scalar coordinate for a single forecast.
    n_atoms: int
    make_values: Callable[[Slab], np.ndarray] = sorted_members
    inputs: Mapping[str, xr.Variable] = field(default_factory=dict)  # May hold "weight".
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @functools.cached_property
    def template(self) -> xr.DataArray:
        """The forecast without its members, for its labels and attributes."""
        kept = {
            name: coord.variable
            for name, coord in self.forecast.coords.items()
            if self.member_dim not in coord.dims
        }
        sizes = {d: n for d, n in self.forecast.sizes.items() if d != self.member_dim}
        hollow = xr.Variable(
            sizes, np.broadcast_to(np.nan, tuple(sizes.values())), self.forecast.attrs
        )
        return xr.DataArray(hollow, kept, name=self.forecast.name)

    @property
    def dtype(self) -> np.dtype:
        """The type of every answer."""
        return float_dtype(self.forecast.dtype)

    @property
    def lazy(self) -> bool:
        """Whether answers are dask arrays."""
        return any(v.chunks is not None for v in (self.forecast, *self.inputs.values()))

    def ask(
        self,
        question: Question,
        name: str,
        inputs: Mapping[str, xr.Variable] | None = None,
        sizes: Mapping[Any, int] | None = None,
        dtype: DTypeLike | None = None,
    ) -> xr.DataArray:
        """Answer `question` for every case.

        The question finds `inputs` in its slab, and returns the new dimensions `sizes` first.
        """
        inputs, sizes = {**self.inputs, **(inputs or {})}, dict(sizes or {})
        if taken := [dim for dim in sizes if dim in self.template.dims]:
            raise ValueError(
                f"the forecast already has a dimension {listed(taken)}, which {name} needs for "
                "its answer; rename the forecast's"
            )
        output = Output(self.dtype if dtype is None else dtype, sizes)
        self._check_memory(name, output, inputs)
        function = functools.partial(_answer, self.make_values, question)
        answer = map_cases(
            function, self.forecast.variable, self.member_dim, inputs, output, name=name
        )
        coords = {key: coord for key, coord in self.template.coords.items() if key not in sizes}
        return xr.DataArray(answer, coords, name=name)

    def ask_at(
        self,
        question: Question,
        name: str,
        points: xr.DataArray,
        inputs: Mapping[str, xr.Variable] | None = None,
    ) -> xr.DataArray:
        """Answer `question` at `points`, which it finds as ``slab.table("points")``.

        Dimensions of `points` that the cases lack become dimensions of the answer.
        """
        extra = {dim: n for dim, n in points.sizes.items() if dim not in self.template.dims}
        variable = points.variable.astype(np.float64)
        flat = (
            variable.stack({_ALL_POINTS: list(extra)})
            if extra
            else variable.set_dims([*points.dims, _ALL_POINTS])
        )
        answer = self.ask(question, name, {**(inputs or {}), "points": flat}, extra)
        own = {key: c.variable for key, c in points.coords.items() if set(c.dims) <= set(extra)}
        return answer.assign_coords({k: v for k, v in own.items() if k not in answer.coords})

    def points(self, given: Points, argument: str, dim: str, *, in_units: bool) -> xr.DataArray:
        """Return a number, a list (along `dim`) or a DataArray (aligned) as a DataArray."""
        if isinstance(given, xr.DataArray):
            labels = [d for d in self.template.dims] + [
                name for name, coord in self.template.coords.items() if coord.ndim == 0
            ]
            aligned = align_cells(given, self.template, labels, argument)
            units = units_of(self.template) if in_units else None
            return convert_units(aligned, units, argument, "the forecast")
        try:
            values = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise TypeError(f"{argument} must be numbers or a DataArray, not {given!r}") from None
        if values.ndim > 1 or values.size == 0:
            raise ValueError(
                f"{argument} must be a number, a list of numbers or a DataArray, "
                f"but has shape {values.shape}"
            )
        dims = (dim,) * values.ndim
        attrs = self.unit_attrs() if in_units else {}
        return xr.DataArray(values, {dim: (dims, values, attrs)}, dims)

    def observed(self, observed: xr.DataArray) -> xr.Variable:
        """Return the observation of each case, in the forecast's units."""
        return observed_for(observed, self.template, self.dim)

    def random_keys(self, seed: int, stream: Stream) -> dict[str, xr.Variable]:
        """Return the inputs from which `keys_in` makes each case's key."""
        return key_inputs(case_keys(self.template, self.dim), seed, stream)

    def unit_attrs(self) -> dict[str, str]:
        """Return the attributes of a quantity that has the forecast's units and no more."""
        return {key: value for key, value in self.forecast.attrs.items() if key == "units"}

    def as_value(self, answer: xr.DataArray, what: str) -> xr.DataArray:
        """Describe an answer that is a value of the forecast quantity."""
        stale = ("valid_", "actual_range", "GRIB_")
        attrs = {k: v for k, v in self.forecast.attrs.items() if not k.startswith(stale)}
        return answer.assign_attrs(attrs, long_name=self._long_name(what))

    def as_amount(self, answer: xr.DataArray, what: str) -> xr.DataArray:
        """Describe an answer in the forecast's units that is not the quantity itself."""
        return answer.assign_attrs(self.unit_attrs(), long_name=self._long_name(what))

    def as_probability(self, answer: xr.DataArray, what: str) -> xr.DataArray:
        """Describe an answer that has no units."""
        return answer.assign_attrs(units="1", long_name=self._long_name(what))

    def isel(self, indexers: Mapping[Hashable, Any]) -> Cases:
        """Return the cases at the given positions."""
        if unknown := [dim for dim in indexers if dim not in self.template.dims]:
            raise ValueError(
                f"cannot select along {listed(unknown)}; use {listed(self.template.dims)}"
            )
        inputs = {key: v.isel(indexers, missing_dims="ignore") for key, v in self.inputs.items()}
        return replace(self, forecast=self.forecast.isel(indexers), inputs=inputs)

    def _long_name(self, what: str) -> str:
        quantity = self.forecast.attrs.get("long_name")
        return f"{what} of {quantity}" if quantity else what

    def _check_memory(self, name: str, output: Output, inputs: Mapping[str, xr.Variable]) -> None:
        lazy = [v.chunksizes for v in (self.forecast.variable, *inputs.values()) if v.chunks]
        lengths = (
            next((max(chunks[dim]) for chunks in lazy if dim in chunks), size)
            for dim, size in self.template.sizes.items()
        )
        needed = (
            math.prod(lengths) * math.prod(output.sizes.values()) * np.dtype(output.dtype).itemsize
        )
        if needed > (memory := psutil.virtual_memory().total):
            raise ValueError(
                f"{name} would need {needed / 1e9:,.0f} GB in one piece, and this machine has "
                f"{memory / 1e9:,.0f} GB; ask for less, or .chunk() the forecast more finely and "
                "write the answer to a file"
            )


def key_inputs(parts: list[xr.Variable], seed: int, stream: Stream) -> dict[str, xr.Variable]:
    """Name the parts of the cases' keys, with the seed as one more, for `keys_in`."""
    seeded = [xr.Variable((), seed_key(seed, stream)), *parts]
    return {f"key {number}": part for number, part in enumerate(seeded)}


def keys_in(slab: Slab) -> np.ndarray:
    """Return each case's key for `cpit_xr.kernels.hashing.draw`."""
    keys, number = slab["key 0"], 1
    while f"key {number}" in slab:
        keys += slab[f"key {number}"]
        number += 1
    return keys


def _answer(
    make_values: Callable[[Slab], np.ndarray], question: Question, slab: Slab
) -> np.ndarray:
    values = make_values(slab)
    if "weight" in slab:
        weight, row = slab.table("weight", *CHOICES)
    else:
        weight, row = np.ones((1, values.shape[1])), np.zeros(len(values), np.intp)
    cumulative = slab.once_a_block("cumulative", lambda: _cumulative(weight))
    return question(make_atoms(values, cumulative, row), slab)


def _cumulative(weight: np.ndarray) -> np.ndarray:
    cumulative = np.zeros((len(weight), weight.shape[1] + 1))
    np.cumsum(weight, axis=1, out=cumulative[:, 1:])
    return cumulative / cumulative[:, -1:]

"""The cases of a Prediction, and how a function of their distributions is run on all of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
import psutil
import xarray as xr
from numpy.typing import DTypeLike

from cpit_xr.data.case_keys import case_keys
from cpit_xr.data.dimensions import listed, without_members
from cpit_xr.data.observations import observed_for
from cpit_xr.execution.blocks import Output
from cpit_xr.execution.inputs import detached, mapped
from cpit_xr.execution.random_keys import RandomKeys, Stream
from cpit_xr.execution.slabs import Slab, map_cases
from cpit_xr.kernels.ensemble.members import float_dtype
from cpit_xr.prediction.distributions.protocol import Distribution, Family

_ALL_POINTS, _ENDS = "_points", "_ends"

#: Takes the inputs that it is asked with, then a slab's Distribution and the slab.
Question = Callable[..., np.ndarray]


class Flags(NamedTuple):
    """Where the CF flags of a Prediction come from."""

    of_model: xr.Variable  # For each cell, or each case where strata or folds differ.
    of_cases: Callable[[Slab], np.ndarray]  # Those that take a look at the members.


@dataclass(frozen=True)
class Cases:
    """Everything needed to make each case's distribution, none of it computed yet.

    Each question makes the distributions slab by slab, inside the task that answers it.
    """

    forecast: xr.DataArray
    member_dim: str
    dim: str | None  # The case dimension; a scalar coordinate for a single forecast.
    family: Family
    flags: Flags | None = None
    waits: bool = False  # Whether the members must wait for a fit that has not run yet.

    @functools.cached_property
    def template(self) -> xr.DataArray:
        """The forecast without its members, for its labels and attributes."""
        return without_members(self.forecast, self.member_dim)

    @property
    def dtype(self) -> np.dtype:
        """The type of every answer."""
        return float_dtype(self.forecast.dtype)

    @property
    def lazy(self) -> bool:
        """Whether answers are dask arrays."""
        return any(v.chunks is not None for v in detached((self.forecast.variable, self.family))[1])

    def ask(
        self,
        question: Question,
        name: str,
        *inputs: Any,
        sizes: Mapping[Any, int] | None = None,
        dtype: DTypeLike | None = None,
    ) -> xr.DataArray:
        """Answer `question` for every case. It returns the new dimensions `sizes` first."""
        sizes = dict(sizes or {})
        if taken := [dim for dim in sizes if dim in self.template.dims]:
            raise ValueError(
                f"the forecast already has a dimension {listed(taken)}, which {name} needs for "
                "its answer; rename the forecast's"
            )
        output = Output(self.dtype if dtype is None else dtype, sizes)
        function = functools.partial(_answer, self.family, question, inputs)
        self._check_memory(name, output, detached(function)[1])
        answer = map_cases(
            function,
            self.forecast.variable,
            self.member_dim,
            output,
            name=name,
            reread=self.waits,
            width=self.family.width,
            many_steps=self.family.many_steps,
        )
        coords = {key: coord for key, coord in self.template.coords.items() if key not in sizes}
        return xr.DataArray(answer, coords, name=name)

    def ask_at(
        self,
        question: Question,
        name: str,
        points: xr.DataArray,
        *inputs: Any,
        sizes: Mapping[str, int] | None = None,
    ) -> xr.DataArray:
        """Answer `question` at `points`, which are its first input.

        Dimensions of `points` that the cases lack follow `sizes` in the answer.
        """
        extra = self.extra_sizes(points)
        sizes = {**(sizes or {}), **extra}
        answer = self.ask(question, name, self.as_table(points), *inputs, sizes=sizes)
        own = {key: c.variable for key, c in points.coords.items() if set(c.dims) <= set(extra)}
        return answer.assign_coords({k: v for k, v in own.items() if k not in answer.coords})

    def ask_ends(
        self,
        question: Question,
        name: str,
        levels: xr.DataArray,
        *inputs: Any,
        sizes: Mapping[str, int] | None = None,
    ) -> xr.Dataset:
        """Return ``lower`` and ``upper`` from a question that answers with both, at `levels`."""
        ends = self.ask_at(question, name, levels, *inputs, sizes={_ENDS: 2, **(sizes or {})})
        return xr.Dataset(
            {
                end: self.as_value(ends.isel({_ENDS: position}), f"{end} end of the {name}")
                for position, end in enumerate(("lower", "upper"))
            }
        )

    def extra_sizes(self, points: xr.DataArray) -> dict[Any, int]:
        """Return the dimensions of `points` that the cases lack."""
        return {dim: n for dim, n in points.sizes.items() if dim not in self.template.dims}

    def as_table(self, points: xr.DataArray) -> xr.Variable:
        """Return `points` as an input whose extra dimensions are flattened into one."""
        variable = points.variable.to_base_variable().astype(np.float64)
        if extra := list(self.extra_sizes(points)):
            return variable.stack({_ALL_POINTS: extra})
        return variable.set_dims([*points.dims, _ALL_POINTS])

    def parts(self, dtype: DTypeLike) -> xr.Dataset:
        """Return all that defines each distribution, with `dtype` for all but its values."""
        parts = {}
        for name, (long_name, kind, sizes, attrs) in self.family.parts.items():
            found = self.ask(
                _part, name, name, sizes=sizes, dtype=None if kind == "value" else dtype
            )
            parts[name] = getattr(self, f"as_{kind}")(found, long_name).assign_attrs(attrs)
        ranks = np.arange(1, parts["value"].sizes["rank"] + 1)
        return xr.Dataset(parts, {"rank": ranks}).transpose(..., "rank")

    def status(self, with_cases: bool) -> xr.Variable:
        """Return the flags. Computed ones that are the same at every time are given once a cell."""
        if self.flags is None:
            raise ValueError("the raw ensemble has no status; predict with a model")
        of_model, of_cases = self.flags
        if not with_cases:
            return of_model
        own = map_cases(
            of_cases, self.forecast.variable, self.member_dim, Output(of_model.dtype),
            name="status", reread=self.waits,
        )  # fmt: skip
        if own.chunks is None and own.sizes.get(self.dim):
            first = own.isel({self.dim: 0})
            own = first if (own == first).all() else own
        with dask.config.set({"array.rechunk.method": "tasks"}):  # Or dask imports `distributed`.
            status = own | of_model
        return xr.Variable(status.dims, status.data, of_model.attrs)

    def observed(self, observed: xr.DataArray) -> xr.Variable:
        """Return the observation of each case, in the forecast's units."""
        return observed_for(observed, self.forecast, self.dim, self.member_dim)

    def random_keys(self, seed: int, stream: Stream) -> RandomKeys:
        """Return the key of each case's random numbers."""
        return RandomKeys.of(case_keys(self.template, self.dim), seed, stream)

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

    def as_number(self, answer: xr.DataArray, what: str) -> xr.DataArray:
        """Describe an answer whose units cannot be written, as on a transformed scale."""
        return answer.assign_attrs(long_name=self._long_name(what))

    def as_density(self, answer: xr.DataArray, what: str) -> xr.DataArray:
        """Describe an answer in the inverse of the forecast's units."""
        inverse = {key: f"1/({units})" for key, units in self.unit_attrs().items()}
        return answer.assign_attrs(inverse, long_name=self._long_name(what))

    def require_dims(self, dims: Iterable[Hashable]) -> None:
        """Refuse to select along anything but the cases and cells."""
        if unknown := [dim for dim in dims if dim not in self.template.dims]:
            raise ValueError(
                f"cannot select along {listed(unknown)}; use {listed(self.template.dims)}"
            )

    def isel(self, indexers: Mapping[Hashable, Any]) -> Cases:
        """Return the cases at the given positions."""
        self.require_dims(indexers)
        family, flags = mapped(
            lambda v: v.isel(indexers, missing_dims="ignore"), (self.family, self.flags)
        )
        return replace(self, forecast=self.forecast.isel(indexers), family=family, flags=flags)

    def _long_name(self, what: str) -> str:
        quantity = self.forecast.attrs.get("long_name")
        return f"{what} of {quantity}" if quantity else what

    def _check_memory(self, name: str, output: Output, inputs: list[xr.Variable]) -> None:
        lazy = [v.chunksizes for v in (self.forecast.variable, *inputs) if v.chunks]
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


def _answer(family: Family, question: Question, inputs: tuple[Any, ...], slab: Slab) -> np.ndarray:
    return question(*inputs, family(slab), slab)


def _part(name: str, law: Distribution, slab: Slab) -> np.ndarray:
    return law.part(name)

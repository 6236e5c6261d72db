"""A user's Dataset, checked, with its dimensions found and its units settled."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from cpit_xr.data.alignment import align_cells
from cpit_xr.data.dimensions import (
    find_case_coord,
    find_case_dim,
    find_member_dim,
    listed,
    scalar_names,
    without_members,
)
from cpit_xr.data.labels import with_forecast
from cpit_xr.data.layout import Layout, in_one_series
from cpit_xr.data.observations import check_observed_dims
from cpit_xr.data.packing import all_unpacked
from cpit_xr.data.stand_ins import with_stand_ins
from cpit_xr.data.stated_leads import implied_lead, shared_by_members
from cpit_xr.data.times import check_unique, decoded, lead_durations
from cpit_xr.data.timing import days_ahead
from cpit_xr.data.units import convert_units, units_of
from cpit_xr.execution.blocks import Output
from cpit_xr.execution.slabs import Slab, map_cases

_MOST_MEMBERS = 20_000


@dataclass(frozen=True)
class Ensemble:
    """Forecasts with whatever came beside them: observations, covariates and labels."""

    data: xr.Dataset
    member_dim: str
    case: str | None  # The case dimension, or a scalar coordinate for a single forecast.
    layout: Layout | None = None  # The way back to the forecast as given, after `as_series`.

    @classmethod
    def of_forecasts(
        cls,
        data: xr.Dataset | xr.DataArray,
        dim: Hashable | None,
        member_dim: Hashable | None,
        usual: tuple[str | None, str | None] = (None, None),
        spread: str | None = None,
    ) -> Ensemble:
        """Check forecasts. `usual` names case and member dimensions to prefer, where they exist.

        With `spread`, or a `member_dim` of False, the forecast has no members and gets stand-ins.
        """
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name="forecast")
        data = all_unpacked(data)
        forecast = _variable(data, "forecast")
        if member_dim is False or spread is not None:
            data, member_dim = with_stand_ins(data, spread)
            forecast = data["forecast"]
        if member_dim is None and usual[1] in forecast.dims:
            member_dim = usual[1]
        member = find_member_dim(forecast, member_dim)
        if forecast.sizes[member] > _MOST_MEMBERS:
            raise ValueError(
                f"{member!r} has {forecast.sizes[member]} members, and the limit is "
                f"{_MOST_MEMBERS}; check member_dim=, or take a subset of the members"
            )
        if dim is None:
            case = find_case_coord(forecast, usual[0])
        else:
            case = str(dim) if dim in scalar_names(forecast) else find_case_dim(forecast, dim)
        if case == member:
            raise ValueError(f"dim and member_dim are both {case!r}; they must differ")
        shared = shared_by_members(forecast, member, case, must_agree=False)
        if shared is not forecast and "observed" not in data:  # Pairs are matched as they are.
            data, forecast = with_forecast(data, shared), shared
        return cls(data.assign_coords(implied_lead(forecast, case)), member, case)

    @classmethod
    def of_pairs(
        cls, data: xr.Dataset, dim: Hashable | None, member_dim: Hashable | None, spread: str | None
    ) -> Ensemble:
        """Check pairs to fit on, and put the observations in the forecast's units."""
        forecasts = cls.of_forecasts(data, dim, member_dim, spread=spread)
        self = forecasts.as_series(each_once=True)
        self = replace(self, case=find_case_dim(self.forecast, self.case if dim else None))
        self.require_spread()
        _refuse_direction(self.forecast, data.get("observed"))
        check_unique(self.times, "pairs")
        return self.with_observed()

    @property
    def forecast(self) -> xr.DataArray:
        """The members."""
        return self.data["forecast"]

    @property
    def observed(self) -> xr.Variable:
        """The observations."""
        return self.data["observed"].variable

    @functools.cached_property
    def template(self) -> xr.DataArray:
        """The labels of the cases and cells."""
        return without_members(self.forecast, self.member_dim)

    @property
    def dim(self) -> str:
        """The case dimension or scalar, where one is needed."""
        return self.case or find_case_dim(self.forecast)

    @property
    def times(self) -> xr.DataArray:
        """The labels of the cases."""
        return self.data[self.dim]

    @property
    def cells(self) -> list[Hashable]:
        """The batch dimensions."""
        return [dim for dim in self.template.dims if dim != self.case]

    @property
    def n_members(self) -> int:
        """The size of the ensemble."""
        return self.forecast.sizes[self.member_dim]

    def map(
        self,
        function: Callable[[Slab], np.ndarray],
        output: Output,
        name: str,
        only: np.ndarray | None = None,
        reread: bool = False,
        width: int = 1,
        many_steps: bool = False,
    ) -> xr.Variable:
        """Apply `function` to all cases, or to those in the mask `only`, as `map_cases` does."""
        members, mask = (
            self.forecast.variable,
            None if only is None else xr.Variable(self.dim, only),
        )
        return map_cases(
            function,
            members,
            self.member_dim,
            output,
            name=name,
            only=mask,
            reread=reread,
            width=width,
            many_steps=many_steps,
        )

    def as_series(self, model: xr.Dataset | None = None, *, each_once: bool = False) -> Ensemble:
        """Lay the cases along one dimension of dates, labelled as those of any `model` were."""
        data, case, layout = in_one_series(self.data, self.case, model, each_once=each_once)
        return replace(self, data=data, case=case, layout=layout)

    def longest_lead(self, *, quick: bool = False) -> float:
        """Return the longest lead in days, or zero where the data states none."""
        ahead = days_ahead(self.template, self.dim, quick=quick)
        return 0.0 if ahead is None else float(ahead.max())

    def require_spread(self) -> None:
        """Refuse an ensemble of one."""
        if self.n_members < 2:
            raise ValueError(
                f"the forecast has one member along {self.member_dim!r}, and a spread needs at "
                "least two; give the whole ensemble, name another member_dim=, or for a single run "
                "pass member_dim=False to fit"
            )

    def with_observed(self) -> Ensemble:
        """Check the observations, and put them in the forecast's units."""
        observed = _variable(self.data, "observed")
        check_observed_dims(observed.dims, self.template, self.case)
        converted = convert_units(
            observed, units_of(self.forecast), "the observations", "the forecast"
        )
        return self.assign(observed=converted.variable)

    def covariate(self, name: str, argument: str) -> xr.DataArray:
        """Return a variable or coordinate that has one value for each case, or fewer."""
        if name == "observed":
            raise ValueError(
                f"{argument} names 'observed', which is not known when a forecast is made"
            )
        owner, _, part = name.partition(".")
        try:
            if part and name not in self.data.variables:
                # "time.hour" serves whatever the cases are called.
                is_alias = owner == "time" and owner not in self.data.variables
                covariate = getattr(decoded(self.times if is_alias else self.data[owner]).dt, part)
            else:
                covariate = self.data[name]
        except (KeyError, AttributeError):
            others = [
                n for n in self.data.variables if n not in ("forecast", "observed", self.member_dim)
            ]
            raise ValueError(
                f"{argument} names {name!r}, which is not in the data; it has {listed(others)}"
            ) from None
        if spare := [dim for dim in covariate.dims if dim not in self.template.dims]:
            raise ValueError(
                f"{argument} names {name!r}, which varies along {listed(spare)}; "
                "reduce it to one value a case first"
            )
        return covariate

    def numbers(self, name: str, argument: str) -> xr.Variable:
        """Return a numeric covariate. Durations count in days."""
        covariate = self.covariate(name, argument)
        variable = covariate.variable.to_base_variable()
        if name in self.data.coords and (durations := lead_durations(covariate)) is not None:
            variable = xr.Variable(variable.dims, durations)
        if variable.dtype.kind == "m":
            return variable / np.timedelta64(1, "D")
        if variable.dtype.kind not in "fiub":
            raise ValueError(
                f"{argument} names {name!r}, which holds {variable.dtype}, not numbers"
            )
        return variable

    def case_weights(self, name: str | None) -> xr.Variable | None:
        """Return the weights of the cases, if `name` names any."""
        weights = None if name is None else self.numbers(name, "case_weights")
        if (
            weights is not None
            and weights.chunks is None
            and ((weights < 0) | (weights == np.inf)).any()
        ):
            raise ValueError("case_weights must be finite and not negative")
        return weights

    def weighted_by(self, name: str | None) -> Ensemble:
        """Take the observation from each case that has no weight, so that no stage sees it."""
        weights = self.case_weights(name)
        return self if weights is None else self.assign(observed=self.observed.where(weights > 0))

    def with_aligned(self, name: str, values: xr.DataArray) -> Ensemble:
        """Add an array of the user's, matched to the cases and cells by label."""
        return self.assign(
            **{name: align_cells(values, self.template, self.template.dims, name).variable}
        )

    def assign(self, **variables: xr.Variable) -> Ensemble:
        """Return a copy with more variables."""
        return replace(self, data=self.data.assign(variables))


def _variable(data: xr.Dataset, name: str) -> xr.DataArray:
    if name not in data.data_vars:
        raise ValueError(
            f"the Dataset has no variable {name!r}, only {listed(data.data_vars)}; "
            "rename one, or make the pairs with forecast.cpit.pair(observed)"
        )
    if data[name].dtype.kind not in "fiub":
        raise ValueError(f"{name!r} must hold real numbers, not {data[name].dtype}")
    if empty := [dim for dim, size in data[name].sizes.items() if size == 0]:
        raise ValueError(f"{name!r} is empty along {listed(empty)}; check the selection")
    return data[name]


def _refuse_direction(*arrays: xr.DataArray | None) -> None:
    for attrs in (array.attrs for array in arrays if array is not None):
        names = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name"))
        is_angle = re.match(r"deg(ree)?s?([ _]?true)?$|rad|°$", str(attrs.get("units", "")).lower())
        if re.search(r"_(from|to)_direction", names) or (is_angle and "direction" in names.lower()):
            raise ValueError(
                f"{names.strip()!r} is a direction, in which 359 degrees lies beside 1, and only "
                "quantities on a line can be calibrated; calibrate its eastward and northward "
                "components instead, such as u and v"
            )

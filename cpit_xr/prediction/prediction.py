"""Prediction: one calibrated distribution for each case, and every answer drawn from it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cpit_xr.prediction import step
from cpit_xr.prediction.cases import Cases, Points


class Prediction:
    """A predictive distribution for every case: sorted atoms and their weights.

    Made by ``ds.cpit.predict``. Every answer comes from the same distribution, so answers never
    contradict each other. Answers are lazy if the forecast or the model is.
    """

    def __init__(self, cases: Cases) -> None:
        self._cases = cases

    def quantile(self, q: Points) -> xr.DataArray:
        """Return the smallest value at which the CDF reaches `q`.

        Parameters
        ----------
        q : float, list of float or xarray.DataArray
            Levels from 0 to 1. A list gives the dimension ``quantile``.
        """
        answer = self._cases.ask_at(step.quantile, "value", self._levels(q, "q", "quantile"))
        return self._cases.as_value(answer, "quantile")

    def cdf(self, y: Points) -> xr.DataArray:
        """Return the probability P(Y <= y).

        Parameters
        ----------
        y : float, list of float or xarray.DataArray
            A list gives the dimension ``threshold``; a DataArray broadcasts against the cases.
        """
        answer = self._cases.ask_at(step.cdf, "cdf", self._thresholds(y, "y"))
        return self._cases.as_probability(answer, "cumulative probability")

    def exceedance(self, y: Points) -> xr.DataArray:
        """Return the probability P(Y > y).

        Parameters
        ----------
        y : float, list of float or xarray.DataArray
            A list gives the dimension ``threshold``; a DataArray broadcasts against the cases.
        """
        answer = self._cases.ask_at(step.exceedance, "exceedance", self._thresholds(y, "y"))
        return self._cases.as_probability(answer, "exceedance probability")

    def interval(self, level: ArrayLike, kind: Literal["central"] = "central") -> xr.Dataset:
        """Return the interval that holds the probability `level`.

        Parameters
        ----------
        level : float or list of float
            From 0 to 1. A list gives the dimension ``level``.
        kind : {"central"}
            Equal tails.

        Returns
        -------
        xarray.Dataset
            ``lower`` and ``upper``.
        """
        if kind != "central":
            raise ValueError(f"kind={kind!r} is unknown; choose 'central'")
        levels = self._levels(level, "level", "level")
        ends = self.quantile(0.5 + levels * xr.DataArray([-0.5, 0.5], dims="end"))
        return xr.Dataset(
            {
                name: self._cases.as_value(ends.isel(end=end), f"{name} end of the interval")
                for end, name in enumerate(("lower", "upper"))
            }
        )

    def mean(self) -> xr.DataArray:
        """Return the mean of each distribution."""
        return self._cases.as_value(self._cases.ask(step.mean, "mean"), "mean")

    def crps(self, observed: xr.DataArray) -> xr.DataArray:
        """Return the continuous ranked probability score of each case; lower is better.

        Parameters
        ----------
        observed : xarray.DataArray
            What happened. A missing observation gives NaN.
        """
        answer = self._cases.ask(step.crps, "crps", {"observed": self._cases.observed(observed)})
        return self._cases.as_amount(answer, "CRPS")

    def to_dataset(self) -> xr.Dataset:
        """Return the atoms as ``value`` and ``weight``, ascending along the dimension ``rank``."""
        cases, sizes = self._cases, {"rank": self._cases.n_atoms}
        atoms = {
            "value": cases.as_value(cases.ask(step.value, "value", sizes=sizes), "atom"),
            "weight": cases.as_probability(cases.ask(step.weight, "weight", sizes=sizes), "weight"),
        }
        return xr.Dataset(atoms, {"rank": np.arange(1, cases.n_atoms + 1)}).transpose(..., "rank")

    def isel(self, indexers: Mapping[Hashable, Any] | None = None, **more: Any) -> Self:
        """Return the predictions at the given positions, as `xarray.DataArray.isel` would."""
        return type(self)(self._cases.isel({**(indexers or {}), **more}))

    def sel(
        self, indexers: Mapping[Hashable, Any] | None = None, method: str | None = None, **more: Any
    ) -> Self:
        """Return the predictions with the given labels, as `xarray.DataArray.sel` would."""
        template, positions = self._cases.template, {}
        for dim, labels in {**(indexers or {}), **more}.items():
            numbered = template[dim].copy(data=np.arange(template[dim].size))
            positions[dim] = numbered.sel({dim: labels}, method=method).values
        return self.isel(positions)

    def _thresholds(self, given: Points, argument: str) -> xr.DataArray:
        return self._cases.points(given, argument, "threshold", in_units=True)

    def _levels(self, given: Points, argument: str, dim: str) -> xr.DataArray:
        levels = self._cases.points(given, argument, dim, in_units=False)
        valid = (levels >= 0) & (levels <= 1)
        if levels.chunks is not None:
            return levels.where(valid)  # Checking would compute them.
        if isinstance(given, xr.DataArray):
            valid |= levels.isnull()
        if not valid.all():
            raise ValueError(
                f"{argument} must lie between 0 and 1, but found {levels.values[~valid.values][0]:g}; "
                "write 90% as 0.9"
            )
        return levels

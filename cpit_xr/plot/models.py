"""Plots of what a model has learnt."""

from __future__ import annotations

import json
import warnings
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline

from cpit_xr.correction.features import SEASONAL_SLOPE, are_cyclic
from cpit_xr.correction.status import Status
from cpit_xr.data.dimensions import listed
from cpit_xr.model.model import Model
from cpit_xr.plot.panels import Inches, Layout, styled
from cpit_xr.plot.selection import positions
from cpit_xr.plot.series import FORECAST, GUIDE, Several, each_forecast, gathered, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 101
_DAYS_IN_YEAR = 365.25


def calibration_map(
    model: Several[Model],
    *,
    sel: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    row: Hashable | None = None,
    col: Hashable | None = None,
    col_wrap: int | None = None,
    figsize: Inches | None = None,
    **kwargs: Any,
) -> Any:
    """Plot the calibrated probability at each atom against the one that equal weights give.

    The diagonal changes nothing. Several cells in a panel show as their median, in a band from the
    10th to the 90th percentile. Each stratum gets a panel.

    Parameters
    ----------
    model : Model or mapping of them
        The fitted models.
    sel : mapping, optional
        The cells to show, by their labels. A place or a lead takes the nearest one.
    ax, row, col, col_wrap, figsize : optional
        As in xarray's plots.
    **kwargs
        For matplotlib's ``plot``, such as ``color`` or ``linestyle``.

    Returns
    -------
    list of matplotlib.lines.Line2D or xarray.plot.FacetGrid

    Examples
    --------
    >>> import cpit_xr
    >>> model = cpit_xr.synthetic_pairs(n_time=100, n_lat=2, n_lon=2).cpit.fit(bias="global")
    >>> lines = cpit_xr.plot.calibration_map(model)
    """
    layout = Layout(ax, row, col, col_wrap, figsize)

    def extract(one: Model) -> xr.Dataset:
        dataset = selected(one.dataset, sel)
        weight = dataset["weight"].where(dataset["status"] & Status.NO_DATA == 0)
        ranks = np.arange(weight.sizes["rank"] + 1)
        level = weight.pad(rank=(1, 0), constant_values=0).cumsum("rank", skipna=False)
        level = level.where(weight.notnull().all("rank"))
        return xr.Dataset({"level": level, "equal": ("rank", ranks / ranks[-1])}, {"rank": ranks})

    def draw(ax: Axes, panel: xr.Dataset) -> list[Any]:
        ax.plot([0, 1], [0, 1], color=GUIDE, lw=0.8)
        ax.set(xlim=(0, 1), ylim=(0, 1))
        lines = []
        for one, style in each_forecast(panel):
            one = one.isel(rank=one["equal"].notnull())
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # No data.
                low, median, high = one["level"].quantile([0.1, 0.5, 0.9], cells).values
            lines += ax.plot(one["equal"], median, **styled(kwargs, **style))
            ax.fill_between(one["equal"], low, high, color=lines[-1].get_color(), alpha=0.2, lw=0)
        return lines

    data = gathered(model, Model, extract, ["rank"]).expand_dims("_cell")
    data["equal"] = data["equal"].squeeze("_cell")
    layout = layout.apart(data, "stratum")
    cells = [dim for dim in data.dims if dim not in ("rank", FORECAST, *layout.facets)]
    data = layout.fitted(data, ["rank", *cells])
    return layout.draw(data, draw, "probability under equal weights", "calibrated probability")


def gam_terms(
    model: Several[Model],
    *,
    sel: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    row: Hashable | None = None,
    col: Hashable | None = None,
    col_wrap: int | None = None,
    figsize: Inches | None = None,
    **kwargs: Any,
) -> Any:
    """Plot one cell's smooth terms, with a panel for each predictor and feature.

    A term adds to the location, on top of ``intercept + slope * mean``, or to the log of the
    factor on the variance. Under a transform, both are on its scale.

    Parameters
    ----------
    model : Model or mapping of them
        Fitted with ``bias="gam"``.
    sel : mapping, optional
        The labels of the cell. A place or a lead takes the nearest one. It may also choose a
        ``feature``, and the ``predictor`` ``"location"`` or ``"log_variance"``.
    ax, row, col, col_wrap, figsize : optional
        As in xarray's plots.
    **kwargs
        For matplotlib's ``plot``, such as ``color`` or ``linestyle``.

    Returns
    -------
    list of matplotlib.lines.Line2D or xarray.plot.FacetGrid

    Examples
    --------
    >>> import cpit_xr
    >>> model = cpit_xr.synthetic_pairs(n_lat=2, n_lon=2).cpit.fit(bias="gam")
    >>> grid = cpit_xr.plot.gam_terms(model, sel={"lat": 40, "lon": -4})
    >>> grid.fig.get_suptitle()
    'lat = 36, lon = -12'
    """
    layout = Layout(ax, row, col, col_wrap, figsize)
    data = gathered(model, Model, lambda one: _terms(one, sel or {}, layout), ["feature"])
    layout = layout.apart(data, "feature").apart(data, "predictor")
    models = [model] if isinstance(model, Model) else list(model.values())
    if len({one.settings.transform for one in models}) > 1:
        raise ValueError("terms under different transforms share no scale; plot each model apart")
    units = _feature_units(models[0])

    def draw(ax: Axes, panel: xr.Dataset) -> list[Any]:
        ax.axhline(0, color=GUIDE, lw=0.8)
        feature, predictor = panel["feature"].item(), panel["predictor"].item()
        ax.set_xlabel(with_units(feature, units.get(feature)))
        if not layout.facets or ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel(with_units("term", units["mean"] if predictor == "location" else None))
        return [
            ax.plot(one["x"], one["term"], **styled(kwargs, **style))[0]
            for one, style in each_forecast(panel)
        ]

    shared: dict[str, Any] = {
        "sharex": False,
        "sharey": "row" if layout.row == "predictor" else False,
    }
    return layout.draw(layout.fitted(data, ["_point"]), draw, None, None, size=2.4, **shared)


def selected(dataset: xr.Dataset, sel: Mapping[str, Any] | None) -> xr.Dataset:
    """Return the cells of a model's Dataset that `sel` names."""
    return dataset.isel(positions(dataset, sel))


def _terms(model: Model, sel: Mapping[str, Any], layout: Layout) -> xr.Dataset:
    """Return each ``term`` at points ``x`` that span its feature's range in training."""
    if "spline" not in model.dataset:
        raise ValueError("the model has no smooth terms; fit with bias='gam' and some features=")
    last = {dim: labels for dim, labels in sel.items() if dim == "predictor"}
    dataset = selected(model.dataset, {dim: at for dim, at in sel.items() if dim not in last})
    if cells := [d for d, n in dataset["status"].sizes.items() if n > 1 and d not in layout.facets]:
        raise ValueError(f"the terms vary along {listed(cells)}; choose a cell with sel=")
    features = dataset["feature"]
    cyclic = features.copy(
        data=are_cyclic(np.atleast_1d(features).tolist()).reshape(features.shape)
    )
    x, term = xr.apply_ufunc(
        _curve,
        dataset["spline"],
        dataset["feature_range"],
        dataset["term_range"],
        cyclic,
        input_core_dims=[["predictor", "basis"], ["end"], ["predictor", "end"], []],
        output_core_dims=[["_point"], ["predictor", "_point"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[np.float64, np.float64],
        dask_gufunc_kwargs={"output_sizes": {"_point": _POINTS}, "allow_rechunk": True},
        keep_attrs="drop_conflicts",
    )
    return selected(xr.Dataset({"x": x.where(~cyclic, x * _DAYS_IN_YEAR), "term": term}), last)


def _curve(
    spline: np.ndarray, feature_range: np.ndarray, term_range: np.ndarray, cyclic: bool
) -> tuple[np.ndarray, np.ndarray]:
    n_splines, x = spline.shape[1], np.linspace(feature_range[0], feature_range[1], _POINTS)
    intervals = n_splines if cyclic else n_splines - 3
    coefficients = spline.take(np.arange(intervals + 3), axis=1, mode="wrap").T.astype(np.float64)
    terms = BSpline(np.arange(-3, intervals + 4), coefficients, 3)(
        np.linspace(0, intervals, _POINTS)
    )
    return x, np.clip(terms, *term_range.T).T


def _feature_units(model: Model) -> dict[str, str | None]:
    units = json.loads(model.dataset.attrs["input_units"])
    of_mean = units["forecast"] if model.settings.transform is None else "transformed"
    return units | dict.fromkeys(("mean", *SEASONAL_SLOPE), of_mean)

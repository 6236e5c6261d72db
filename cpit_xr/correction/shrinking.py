"""Do no harm: move a cell's atoms towards the raw ensemble's, where validation favours that."""

from __future__ import annotations

import functools
import math

import numpy as np
import xarray as xr

from cpit_xr.correction.applying import Correction
from cpit_xr.correction.experience import screened
from cpit_xr.correction.pooling import Pool
from cpit_xr.data.ensemble import Ensemble
from cpit_xr.data.times import elapsed_days
from cpit_xr.execution.blocks import Output
from cpit_xr.execution.slabs import Slab
from cpit_xr.kernels.ensemble.losses import quantile_losses

SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
_N_LEVELS = 10
_MOST_BYTES_A_TURN, _MOST_TURNS = 400_000_000, 12
_MOST_TIMES, _TIMES_A_RUN = 1000, 48
# Raw ensembles are mostly too narrow, so a gain that may be chance is not worth the lost coverage.
_ALIKE, _ALIKE_IN_ONE_CASE = 0.005, 2.0


def raw_share(correction: Correction, ensemble: Ensemble, chosen: np.ndarray) -> xr.Variable:
    """Return the share of the raw ensemble that scores best on the `chosen` cases."""
    options = correction.method.options
    weight = ensemble.case_weights(options.case_weights)
    of_cells = None
    for some in _turns(_some(chosen, elapsed_days(ensemble.times)), ensemble):
        losses = ensemble.map(
            functools.partial(_losses, correction, ensemble.observed, weight, of_cells),
            Output(sizes={"quantity": SHARES.size + 1}),
            "losses",
            only=some,
            reread=correction.is_pending,
            width=correction.method.width,
            many_steps=True,
        ).sum(ensemble.dim, skipna=False)
        of_cells = losses if of_cells is None else of_cells + losses
    assert of_cells is not None
    total = Pool.of(options.pool, ensemble.template, ensemble.cells).total(of_cells)
    return xr.apply_ufunc(
        _best_share,
        total,
        input_core_dims=[["quantity"]],
        dask="parallelized",
        output_dtypes=[float],
    ).astype(options.precision)


def _some(chosen: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Thin a long record by whole runs of times, so that most of its chunks need not be read."""
    order = np.flatnonzero(chosen)[np.argsort(days[chosen])]
    kept = np.zeros_like(chosen)
    kept[order] = np.arange(order.size) // _TIMES_A_RUN % math.ceil(order.size / _MOST_TIMES) == 0
    return kept


def _turns(chosen: np.ndarray, ensemble: Ensemble) -> list[np.ndarray]:
    """Divide the times of a large lazy grid, whose chunks' sums dask would hold all at once."""
    lengths = ensemble.forecast.variable.chunksizes.get(ensemble.dim, chosen.shape)
    chunk = np.repeat(np.arange(len(lengths)), lengths)
    read = np.unique(chunk[chosen])
    held = read.size * ensemble.template.size / chosen.size * 8 * (SHARES.size + 1)
    count = min(math.ceil(held / _MOST_BYTES_A_TURN), _MOST_TURNS, read.size)
    return [chosen & np.isin(chunk, some) for some in np.array_split(read, count)]


def _losses(
    correction: Correction,
    given: xr.Variable,
    weight: xr.Variable | None,
    _earlier: xr.Variable | None,
    slab: Slab,
) -> np.ndarray:
    """Return each case's quantile loss under each share, in place of its CRPS; 0 if missing.

    The sums of the `_earlier` turns are an input only so that this one waits for them.
    """
    forecasts, n_atoms = correction.forecasts(slab), correction.method.options.n_atoms
    observed = screened(forecasts, slab[given])[0]
    ranks = ((np.arange(_N_LEVELS) + 0.5) * n_atoms / _N_LEVELS).astype(np.intp)
    quantiles, levels = correction.quantiles(forecasts), (ranks + 0.5) / n_atoms
    ours, raw, scale = quantiles.at(ranks), quantiles.raw_at(ranks), forecasts.scale
    losses = np.empty((SHARES.size, observed.size))
    if scale.changes_nothing:
        quantile_losses(observed, ours, raw, SHARES, levels, losses)
    else:  # The blend is on the scale of the correction, and its loss on that of the data.
        raw -= ours
        for share, loss in zip(SHARES.tolist(), losses, strict=True):
            own = scale.restored(ours + share * raw)
            quantile_losses(observed, own, own, SHARES[:1], levels, loss[None])
    slab.answer[-1] = np.isfinite(losses[0])
    # A loss is not negative, so this takes out NaN alone.
    np.fmax(losses if weight is None else losses * slab[weight], 0, out=slab.answer[:-1])
    return slab.answer


def _best_share(totals: np.ndarray) -> np.ndarray:
    """Return the least share whose loss is as low as any, to within what the cases can tell."""
    losses, count = totals[..., :-1], np.maximum(totals[..., -1:], 1)
    good_enough = losses.min(axis=-1, keepdims=True) * (1 + _ALIKE + _ALIKE_IN_ONE_CASE / count)
    return SHARES[(losses <= good_enough).argmax(axis=-1)]

"""Recent errors as features: decaying means of what was known when each forecast was issued."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from cpit_xr.calibration.correction import PARAMETERS, Correction, correction_inputs
from cpit_xr.calibration.ensemble import Ensemble
from cpit_xr.calibration.settings import Settings
from cpit_xr.kernels.decay import decaying_means
from cpit_xr.pairs.blocks import Blocks, Output, map_blocks
from cpit_xr.pairs.regrouping import by_cell
from cpit_xr.pairs.slabs import map_cases
from cpit_xr.pairs.times import days_ahead, elapsed_days

BASE = "base_"  # Marks the parameters of the first fit, whose errors the second one learns from.


def with_recent_features(settings: Settings) -> Settings:
    """Return the settings of the second fit, which has one more feature for each half-life."""
    return replace(settings, features=(*settings.features, *_names(settings)))


def add_recent_errors(
    ensemble: Ensemble, settings: Settings, fitted: Mapping[str, xr.Variable], known: np.ndarray
) -> tuple[Ensemble, dict[str, xr.Variable]]:
    """Add the recent errors to `ensemble`, from the model's memory and the cases in `known`.

    Also returns ``error_memory`` and ``error_latest`` with those cases taken in.
    """
    dim, cells = ensemble.dim, ensemble.cells
    days = elapsed_days(ensemble.times)
    inputs = {
        "day": xr.Variable(dim, days),
        "known": xr.Variable(dim, known),
        "delay": _delay(ensemble, settings),
        **{name: fitted[name] for name in ("error_memory", "error_latest") if name in fitted},
    }
    if known.any():
        base = {name: fitted[BASE + name] for name in PARAMETERS if BASE + name in fitted}
        errors = map_cases(
            Correction(settings).error,
            ensemble.read_after(base.values()).forecast.variable,
            ensemble.member_dim,
            {
                **correction_inputs(ensemble, base, settings),
                "observed": ensemble.data["observed"].variable,
            },
            Output(),
            name="errors",
            only=inputs["known"],
        )
        inputs = {"error": by_cell(errors, cells, copies=len(settings.recent_errors)), **inputs}
    by_half_life = {"half_life": len(settings.recent_errors)}
    outputs = {
        "means": Output(sizes={**by_half_life, dim: days.size}),
        "error_memory": Output(sizes={**by_half_life, "end": 2}),
        "error_latest": Output(),
    }
    run = functools.partial(_block, np.array(settings.recent_errors), len(cells))
    state = map_blocks(run, inputs, cells, outputs, name="recent-errors")
    means = state.pop("means")
    features = {name: means.isel(half_life=h) for h, name in enumerate(_names(settings))}
    return ensemble.assign(**features), state


def _names(settings: Settings) -> list[str]:
    return [f"recent_error_{half_life:g}" for half_life in settings.recent_errors]


def _delay(ensemble: Ensemble, settings: Settings) -> xr.Variable:
    """Return the days from a case's time until its observation can inform a new forecast."""
    ahead = days_ahead(ensemble.template, ensemble.dim)
    if ahead is None and settings.delay is None:
        raise ValueError(
            "recent_errors must know when an observation arrives, but the forecast has no lead; "
            "pass the lead, plus any time that observations take, as delay='24h'"
        )
    if ahead is None:
        return xr.Variable((), settings.delay)
    return np.maximum(ahead.variable, settings.delay or 0.0)


def _block(half_life: np.ndarray, n_loop: int, blocks: Blocks) -> Blocks:
    shape = np.broadcast_shapes(*(block.shape[:n_loop] for block in blocks.values()))

    def flat(name: str, absent: float, *core: int) -> np.ndarray:
        block = blocks.get(name, np.full((1,) * n_loop, absent))
        block = block.reshape(block.shape + (1,) * (n_loop + len(core) - block.ndim))
        return np.broadcast_to(block, (*shape, *core)).reshape(-1, *core).astype(float, order="C")

    day, known = blocks["day"].ravel(), blocks["known"].ravel()
    order = np.argsort(day)
    memory, latest = flat("error_memory", 0, half_life.size, 2), flat("error_latest", np.nan)
    error = np.full((latest.size, day.size), np.nan)
    error[:, known] = flat("error", np.nan, int(known.sum())) if known.any() else np.nan
    delay = flat("delay", 0, day.size)
    ordered = (np.ascontiguousarray(array[..., order]) for array in (error, day, delay))
    means = decaying_means(*ordered, half_life, memory, latest)[..., np.argsort(order)]
    memory, latest = _remember(memory, latest, error, day, half_life)
    return {
        "means": np.moveaxis(means, 0, -1).reshape((half_life.size, day.size, *shape)),
        "error_memory": np.moveaxis(memory, 0, -1).reshape((half_life.size, 2, *shape)),
        "error_latest": latest.reshape(shape),
    }


def _remember(
    memory: np.ndarray,
    latest: np.ndarray,
    error: np.ndarray,
    day: np.ndarray,
    half_life: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fade each cell's sums to its newest error, and add the errors that came after `latest`."""
    new = np.isfinite(error) & ~(day <= latest[:, None])
    newest = np.fmax(latest, np.fmax.reduce(np.where(new, day, np.nan), axis=1))
    age, waited = np.where(new, newest[:, None] - day, np.inf), np.nan_to_num(newest - latest)
    updated = np.empty_like(memory)
    for h, days in enumerate(half_life):
        weight = 0.5 ** (age / days)
        added = np.stack(
            [(weight * np.where(new, error, 0)).sum(axis=1), weight.sum(axis=1)], axis=1
        )
        updated[:, h] = memory[:, h] * 0.5 ** (waited[:, None] / days) + added
    return updated, newest

"""Recent errors: shift each forecast by decaying means of the errors known when it was issued.

This is a linear stage after the bias step, and not a term of the GAM, because it matters most
under a drift, which takes the errors past the range where a smooth term is held flat.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
import xarray as xr

from cpit_xr.calibration.correction import RECENT_SHIFT, Correction, correction_inputs
from cpit_xr.calibration.ensemble import Ensemble
from cpit_xr.calibration.settings import Settings
from cpit_xr.kernels.decay import decaying_means
from cpit_xr.pairs.blocks import Blocks, Output, map_blocks
from cpit_xr.pairs.regrouping import by_cell
from cpit_xr.pairs.rereading import is_pending
from cpit_xr.pairs.slabs import map_cases
from cpit_xr.pairs.times import days_ahead, elapsed_days

MEMORY = ("error_memory", "error_latest")
_REGRESSION = ("error_mean", "error_slope", "error_scale")
_LEAST_CASES = 30
_RIDGE = 0.1


def add_recent_errors(
    ensemble: Ensemble,
    settings: Settings,
    fitted: Mapping[str, xr.Variable],
    known: np.ndarray,
    learn_from: np.ndarray | None = None,
) -> tuple[Ensemble, dict[str, xr.Variable]]:
    """Add each case's shift to `ensemble`, from the model's memory and the cases in `known`.

    Also returns the memory with those cases taken in and, given the mask `learn_from`, the
    regression on recent errors that those cases yield.
    """
    dim, cells = ensemble.dim, ensemble.cells
    inputs = {
        "day": xr.Variable(dim, elapsed_days(ensemble.times)),
        "known": xr.Variable(dim, known),
        "delay": _delay(ensemble, settings),
        **{name: fitted[name] for name in (*MEMORY, *_REGRESSION) if name in fitted},
    }
    if known.any():
        observed = {"observed": ensemble.data["observed"].variable}
        errors = map_cases(
            Correction(settings).error,
            ensemble.forecast.variable,
            ensemble.member_dim,
            correction_inputs(ensemble, fitted, settings) | observed,
            Output(sizes={"quantity": 2}),
            name="errors",
            only=inputs["known"],
            reread=is_pending(fitted["slope"]),
        )
        inputs = {"error": by_cell(errors, cells, copies=len(settings.recent_errors)), **inputs}
    by_half_life = {"half_life": len(settings.recent_errors)}
    outputs = {
        RECENT_SHIFT: Output(sizes={dim: known.size}),
        "error_memory": Output(sizes={**by_half_life, "end": 2}),
        "error_latest": Output(),
    }
    if learn_from is not None:
        inputs["learn from"] = xr.Variable(dim, learn_from)
        outputs |= dict.fromkeys(_REGRESSION, Output()) | {
            "error_slope": Output(sizes=by_half_life)
        }
    run = functools.partial(_block, np.array(settings.recent_errors), len(cells), outputs)
    found = map_blocks(run, inputs, cells, outputs, name="recent-errors")
    return ensemble.assign(**{RECENT_SHIFT: found.pop(RECENT_SHIFT)}), found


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
    return ahead.variable.clip(min=settings.delay or 0.0)


def _block(
    half_life: np.ndarray, n_loop: int, outputs: dict[str, Output], blocks: Blocks
) -> Blocks:
    shape = np.broadcast_shapes(*(block.shape[:n_loop] for block in blocks.values()))

    def flat(name: str, absent: float, *core: int) -> np.ndarray:
        block = blocks.get(name, np.full((1,) * n_loop, absent))
        block = block.reshape(block.shape + (1,) * (n_loop + len(core) - block.ndim))
        return np.broadcast_to(block, (*shape, *core)).reshape(-1, *core).astype(float, order="C")

    day, known = blocks["day"].ravel(), blocks["known"].ravel()
    memory, latest = flat("error_memory", 0, half_life.size, 2), flat("error_latest", np.nan)
    error, sd = np.full((2, latest.size, day.size), np.nan)
    if known.any():
        error[:, known], sd[:, known] = flat("error", np.nan, 2, int(known.sum())).swapaxes(0, 1)
    found = {
        "error_mean": flat("error_mean", 0),
        "error_slope": flat("error_slope", 0, half_life.size),
    }
    if learning := "learn from" in blocks:
        usable = blocks["learn from"].ravel() & np.isfinite(error) & (sd > 0)
        weight = np.where(usable, 1 / np.where(usable, sd, 1) ** 2, 0)
        count = np.maximum(usable.sum(axis=1), 1)
        found["error_mean"] = error.sum(axis=1, where=usable) / count
    error -= found["error_mean"][:, None]

    order = np.argsort(day)
    by_time, delay = error.take(order, axis=1), flat("delay", 0, day.size).take(order, axis=1)
    means = decaying_means(by_time, day[order], delay, half_life, memory, latest)
    means = means[..., np.argsort(order)]
    if learning:
        found["error_slope"], found["error_scale"] = _regress(
            np.where(usable, error, 0), means, weight
        )
    found[RECENT_SHIFT] = np.einsum("ch,cht->ct", found["error_slope"], means)
    found["error_memory"], found["error_latest"] = _remember(memory, latest, error, day, half_life)
    return {name: output.from_rows(found[name], shape) for name, output in outputs.items()}


def _regress(
    error: np.ndarray, means: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes of the errors on their recent means, and the share of the spread left.

    A ridge draws the slopes to the classic rule, which removes the slowest mean in full: a record
    without a drift says little about what to do in one.
    """
    count, size = np.count_nonzero(weight, axis=1), means.shape[1]
    gram = np.einsum("cit,cjt,ct->cij", means, means, weight)
    diagonal = np.einsum("cii->ci", gram)
    enough = (count >= _LEAST_CASES) & (diagonal > 0).all(axis=1)
    ridge = (
        np.where(enough[:, None], diagonal, 1)
        * (_RIDGE + _LEAST_CASES / np.maximum(count, 1))[:, None]
    )
    moments = np.einsum("cit,ct->ci", means, weight * error) + ridge * np.eye(size)[-1]
    slope = np.linalg.solve(gram + ridge[:, None] * np.eye(size), moments[..., None])[..., 0]
    slope[~enough] = 0
    left = error - np.einsum("ch,cht->ct", slope, means)
    before, after = ((weight * residual**2).sum(axis=1) for residual in (error, left))
    return slope, np.sqrt(np.divide(after, before, out=np.ones_like(after), where=before > 0))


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

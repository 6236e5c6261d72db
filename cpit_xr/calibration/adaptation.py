"""Stay calibrated under drift: shift and stretch each distribution by how earlier ones missed.

This is quantile tracking (Angelopoulos, Candes and Tibshirani 2023), of the median and of the
width of the 90% interval. docs/method.md states what it guarantees.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cpit_xr.calibration.tails import tail_starts
from cpit_xr.correction.applying import Correction
from cpit_xr.correction.experience import screened
from cpit_xr.correction.timeline import Timeline, delays, find, in_rows
from cpit_xr.data.ensemble import Ensemble
from cpit_xr.data.scale import Scale
from cpit_xr.data.times import elapsed_days
from cpit_xr.execution.blocks import Output, Results, map_blocks
from cpit_xr.execution.inputs import Input
from cpit_xr.execution.regrouping import by_cell
from cpit_xr.execution.slabs import Slab, Table
from cpit_xr.kernels.adapting import TAIL, settle, track
from cpit_xr.prediction.distributions.step import Weights
from cpit_xr.prediction.distributions.tailed import AtomsAndTails, Held, Tailed

_UNBOUNDED = Scale(None, (-np.inf, np.inf))
_LEVELS = np.array([[TAIL, 0.5, 1 - TAIL]])


class Track(NamedTuple):
    """Where the adaptation stands on a model's timeline. The names are the stored ones."""

    adaptive_state: xr.Variable
    adaptive_step: xr.Variable

    @classmethod
    def at_rest(cls, timeline: Timeline) -> Track:
        """Return the start, from which nothing is adjusted."""
        steps = np.full((timeline.n_recent, 2), np.nan)
        return cls(xr.Variable("end", np.zeros(2)), xr.Variable(("recent", "end"), steps))


@dataclass(frozen=True)
class Unadapted:
    """The distributions before adaptation, on the scale of the correction and with no bounds."""

    correction: Correction
    tail_scale: Input
    cumulative: Weights

    def parts(self, slab: Slab) -> tuple[AtomsAndTails, np.ndarray]:
        """Return their atoms and tails, and the ends and median of their 90% intervals."""
        quantiles = self.correction.quantiles(self.correction.forecasts(slab))
        every = quantiles.at(np.arange(self.correction.method.options.n_atoms))
        atoms = np.sort(every.T.astype(np.float64, order="C"))
        start = tail_starts(lambda ranks: atoms.T[ranks], atoms.shape[1])
        parts = AtomsAndTails(Held(atoms), start, slab[self.tail_scale].T * quantiles.spread)
        copied = parts._replace(values=Held(atoms.copy()))
        law = Tailed(lambda _: copied, atoms.shape[1], self.cumulative, _UNBOUNDED)(slab)
        return parts, law.quantiles(Table(_LEVELS, np.zeros(len(atoms), np.intp)))

    def scores(self, observed: xr.Variable, slab: Slab) -> np.ndarray:
        """Return what `track` needs to know of each case."""
        scale, (lower, median, upper) = self.correction.method.scale, self.parts(slab)[1]
        forecasts = self.correction.forecasts(slab, for_atoms=False)
        y = scale.transformed(screened(forecasts, slab[observed])[0])
        half = np.where((lower < median) & (median < upper), (upper - lower) / 2, np.nan)
        low, high = scale.censoring_points
        return np.stack(
            [(y - median) / half, (median - lower) / half, (y >= high) * 1 - (y <= low)]
        )

    def adapted(self, state: xr.Variable, slab: Slab) -> AtomsAndTails:
        """Return the atoms and tails under each case's `state`."""
        (atoms, start, scale), (lower, median, upper) = self.parts(slab)
        shift, log_width = slab[state].T
        width = np.exp(log_width)
        origin = median + shift * (upper - lower) / 2 - width * median
        moved = (origin[:, None] + width[:, None] * atoms.atoms()).astype(slab.members().flat.dtype)
        restored = Held(self.correction.method.scale.restored(moved))
        return AtomsAndTails(restored, origin + width * start, width * scale)


def adapt(
    unadapted: Unadapted,
    ensemble: Ensemble,
    before: Timeline,
    stored: Mapping[str, xr.Variable],
    after: Timeline | None = None,
) -> tuple[xr.Variable, Track]:
    """Return each case's state, from the `stored` track and any observations in `ensemble`.

    The track that is returned has taken those in, and lies on the timeline `after`.
    """
    options, cells, after = unadapted.correction.method.options, ensemble.cells, after or before
    known = Track(*map(stored.__getitem__, Track._fields)) if before.seen.size else None
    days, scores = np.ravel(elapsed_days(ensemble.times)), None
    if "observed" in ensemble.data and ensemble.dim in ensemble.template.dims:
        of_case = functools.partial(Unadapted.scores, unadapted, ensemble.observed)
        waits, sizes = unadapted.correction.is_pending, {"quantity": 3}
        scores = ensemble.map(of_case, Output(sizes=sizes), "scores", None, waits, options.n_atoms)
        scores = by_cell(scores, cells).transpose(ensemble.dim, ...)
    outputs = {
        "state": Output(sizes={ensemble.dim: days.size, "end": 2}),
        "adaptive_state": Output(sizes={"end": 2}),
        "adaptive_step": Output(sizes={"recent": after.n_recent, "end": 2}),
    }
    found = map_blocks(
        functools.partial(_block, days, before, after, len(cells), outputs),
        (scores, known or Track.at_rest(before), delays(ensemble, options.delay)),
        cells,
        outputs,
        name="adaptation",
    )
    state = found.pop("state")
    alone = ensemble.dim not in ensemble.template.dims
    return state.isel({ensemble.dim: 0}) if alone else state, Track(**found)


def _block(
    days: np.ndarray,
    before: Timeline,
    after: Timeline,
    n_loop: int,
    outputs: dict[str, Output],
    *blocks: Any,
) -> Results:
    (given, (memory, stored), delay), shape = in_rows(blocks, n_loop)
    day = before.with_recent(days)
    scores, steps, states = (np.full((delay.size, day.size, n), np.nan) for n in (3, 2, 2))
    steps[:, find(before.recent, day)] = stored
    if given is not None:
        scores[:, find(days, day)] = given
    track(scores, day, delay, memory, before.settled, steps, states)
    found = {
        "state": states[:, find(days, day)],
        "adaptive_state": settle(memory, steps[:, (day > before.settled) & (day <= after.settled)]),
        "adaptive_step": steps[:, find(after.recent, day)],
    }
    return {name: output.from_rows(found[name], shape) for name, output in outputs.items()}

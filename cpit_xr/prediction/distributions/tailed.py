"""Distributions with tails: weighted atoms, of which the outermost give way to continuous tails.

Most answers are those of the step distribution whose tails sit on their edges, plus what it adds
to spread them out.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr

from cpit_xr.data.scale import Scale
from cpit_xr.data.transforms import as_dict
from cpit_xr.execution.caching import cached
from cpit_xr.execution.slabs import Slab, Table
from cpit_xr.kernels.distributions.atoms import TOLERANCE, Atoms
from cpit_xr.prediction.distributions.protocol import Family, Outcome, Part
from cpit_xr.prediction.distributions.step import (
    StepDistribution,
    Weights,
    atom_parts,
    joined,
    ranks_at,
    sorted_members,
    table_of,
)
from cpit_xr.prediction.distributions.tail import Tail

_SHARE = 0.05
# For smoothing, the outermost atom becomes this many more, each half a scale further out.
_FAR_ATOMS = 24
_GOLDEN = (np.sqrt(5) - 1) / 2


def n_in_tail(n_atoms: int) -> int:
    """Return how many atoms each tail replaces."""
    return round(_SHARE * n_atoms)


class Values(Protocol):
    """Each case's atoms, ascending. Some of them may cost less than all."""

    def atoms(self) -> np.ndarray:
        """Return them all, shape (cases, atoms), in an array that may be changed."""

    def pick(self, ranks: np.ndarray) -> np.ndarray:
        """Return those of `ranks`, which has the shape (some, cases) or (some, 1)."""


class Held(NamedTuple):
    """Atoms that are in memory."""

    values: np.ndarray

    def atoms(self) -> np.ndarray:
        """Return them all."""
        return self.values

    def pick(self, ranks: np.ndarray) -> np.ndarray:
        """Return some."""
        return np.take_along_axis(self.values.T, ranks, axis=0)


class AtomsAndTails(NamedTuple):
    """What a slab's distributions are made from, besides the weights."""

    values: Values
    start: np.ndarray  # (2, cases): of the lower and the upper tail, on the scale of the correction
    scale: np.ndarray  # (2, cases)


@dataclass(frozen=True)
class Tailed(Family):
    """Atoms with a weight for each rank, and tails that take the weights of the outermost."""

    source: Callable[[Slab], AtomsAndTails]
    n_atoms: int
    cumulative: Weights
    axis: Scale
    many_steps: ClassVar[bool] = True

    def __call__(self, slab: Slab) -> TailedDistribution:
        weights = table_of(self.cumulative, slab)
        return TailedDistribution(self.source(slab), self.n_atoms, weights, slab, self.axis)

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return self.axis.bounds

    @property
    def width(self) -> int:
        return self.n_atoms + 2 * _FAR_ATOMS

    @property
    def parts(self) -> dict[str, Part]:
        marks = {"transform": json.dumps(as_dict(self.axis.transform))}
        return atom_parts(self.n_atoms) | {
            f"tail_{name}": Part(
                f"{name} of the lower and upper tail", "number", {"tail": 2}, marks
            )
            for name in ("start", "scale")
        }

    @property
    def facts(self) -> dict[str, str]:
        tails = (
            f"exponential, in place of the outermost {n_in_tail(self.n_atoms)} atoms at each end"
        )
        return {"atoms": str(self.n_atoms), "weights": "calibrated", "tails": tails}


def from_parts(start: xr.Variable, scale: xr.Variable, slab: Slab) -> AtomsAndTails:
    """Take the members as atoms, with the tails that were stored beside them."""
    return AtomsAndTails(Held(sorted_members(slab)), slab[start].T, slab[scale].T)


class TailedDistribution(StepDistribution):
    """A step distribution between two edges, and a `Tail` beyond each."""

    def __init__(
        self, parts: AtomsAndTails, n_atoms: int, weights: Table, slab: Slab, axis: Scale
    ) -> None:
        (self._values, start, scale), self._weights, self._slab = parts, weights, slab
        self._given, self._inner = (
            (start, scale),
            (n_in_tail(n_atoms), n_atoms - 1 - n_in_tail(n_atoms)),
        )
        self._outer = k = n_in_tail(n_atoms)
        first, last = self._values.pick(np.array(self._inner)[:, None])
        self._dtype, least = first.dtype, float(np.finfo(first.dtype).tiny)
        low, high = self.rounded(axis.restored(start.copy()))
        edges = np.array([np.minimum(low, first), np.maximum(high, last)], np.float64)
        mass = np.array([weights.values[weights.row, k], 1 - weights.values[weights.row, -k - 1]])
        self._bounds = bounds = self.rounded(np.array(axis.bounds))
        # With no scale, as where nothing ever varied, the mass stays on the edge.
        mass, scale = np.where(scale > 0, mass, 0), np.where(scale > 0, scale, 1)
        self._lower, self._upper = self._tails = [
            Tail(side, axis, float(bound), least, *arrays)
            for side, bound, *arrays in zip((-1, 1), bounds, mass, start, scale, edges, strict=True)
        ]

    @cached
    def atoms(self) -> Atoms:
        """The atoms, with those that the tails replace on their edges."""
        value, k = self._values.atoms(), self._outer
        value[:, :k], value[:, -k:] = self._lower.edge[:, None], self._upper.edge[:, None]
        return joined(value, self._weights)

    @cached
    def _step(self) -> StepDistribution:
        return StepDistribution(self.atoms, self._slab)

    def rounded(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(y).astype(self._dtype)

    def quantiles(self, levels: Table) -> np.ndarray:
        answer = self._on_atoms(levels).astype(np.float64)
        for tail, beyond in zip(self._tails, (levels.values, 1 - levels.values), strict=True):
            rows = np.flatnonzero((beyond < tail.mass.max()).any(axis=0))
            wanted = beyond[:, rows].T if len(beyond) == 1 else beyond[:, rows][levels.row].T
            answer[rows] = np.where(wanted < tail.mass, tail.end(wanted), answer[rows])
        return answer

    def cdf(self, y: np.ndarray, *, inclusive: bool = True) -> np.ndarray:
        return self._split(y, inclusive)[0]

    def exceedance(self, y: np.ndarray, *, inclusive: bool = False) -> np.ndarray:
        return self._split(y, not inclusive)[1]

    def mean(self) -> np.ndarray:
        return self._step.mean() + sum(tail.gain(np.asarray, tail.edge) for tail in self._tails)

    def variance(self) -> np.ndarray:
        mean = self.mean()[:, None]
        return self.expect(lambda y: (y - mean) ** 2)

    def expect(self, outcome: Outcome) -> np.ndarray:
        return self._step.expect(outcome) + sum(t.gain(outcome, t.edge) for t in self._tails)

    def excess(self, y: np.ndarray) -> np.ndarray:
        lost = self._lower.area(self._lower.edge) - self._lower.area(y)
        return np.maximum(self._step.excess(y) + self._upper.area(y) - lost, 0)

    def crps(self, observed: np.ndarray) -> np.ndarray:
        ends = np.full((2, observed.size), [[-np.inf], [np.inf]])
        return self._step.crps(observed) + self._added_crps(observed, ends)

    def crps_between(self, observed: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return self._step.crps_between(observed, ends) + self._added_crps(observed, ends)

    def draw(self, uniform: Callable[[int], np.ndarray]) -> np.ndarray:
        return self.quantiles(Table(uniform(0), np.arange(len(self.atoms.row))))

    def within_tails(self, tail: np.ndarray) -> np.ndarray:
        tail = np.where(tail <= self._lower.least, 0, tail)  # Anything further out has that too.
        on_atoms = zip(self._tails, self._step.within_tails(tail), strict=True)
        return np.array(
            [np.where((tail > 0) & (tail < t.mass), t.end(tail), end) for t, end in on_atoms]
        )

    def shortest(self, level: np.ndarray) -> np.ndarray:
        """Try each atom as either end, each bound, and the best interval from tail to tail."""
        lower, upper, spare = self._lower, self._upper, 1 - level
        low, high = np.clip(spare - upper.mass, 0, spare), np.minimum(lower.mass, spare)
        for _ in range(40):
            left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
            lengths = [upper.end(spare - below) - lower.end(below) for below in (left, right)]
            low, high = np.where(lengths[0] < lengths[1], (low, right), (left, high))
        steps = self.atoms.cumulative[self.atoms.row]
        below = np.hstack([steps, steps - level[:, None], ((low + high) / 2)[:, None]])
        below, row = np.clip(below, 0, spare[:, None]), np.arange(level.size)
        last = self.quantiles(Table(np.minimum(below + level[:, None], 1), row))
        # The first value with probability that is left once `below` is cut off.
        first = self._step.quantiles(Table(below + 2 * TOLERANCE, row))
        first = np.where(lower.mass > below.T, lower.end(below.T), first)
        first = np.where(upper.mass > 1 - below.T, upper.end(1 - below.T), first)
        with np.errstate(invalid="ignore"):
            length = np.nan_to_num(np.maximum(last - first, 0), nan=np.inf, posinf=np.inf)
        best = length.argmin(axis=0)
        return np.array([np.minimum(first, last)[best, row], last[best, row]])

    def as_atoms(self) -> Atoms:
        steps = self.atoms.cumulative
        shares = np.exp(-0.5 * np.arange(1, _FAR_ATOMS + 1))
        below, above = steps[:, 1:2] * shares[::-1], 1 - (1 - steps[:, -2:-1]) * shares
        cumulative = np.hstack([steps[:, :1], below, steps[:, 1:-1], above, steps[:, -1:]])
        value = self._at_middles(cumulative, _FAR_ATOMS)
        return Atoms(value, self.present * value.shape[1], cumulative, self.atoms.row)

    def usual_bandwidth(self) -> np.ndarray:
        atoms = self.atoms._replace(value=self._at_middles(self.atoms.cumulative, 0))
        return StepDistribution(atoms, self._slab).usual_bandwidth()

    def part(self, name: str) -> np.ndarray:
        if name == "value":
            return self._with_tail_means().T
        return super().part(name) if name == "weight" else self._given[name == "tail_scale"]

    def _on_atoms(self, levels: Table) -> np.ndarray:
        """Return the quantiles of the step distribution. A few need only their own atoms."""
        (cumulative, row), (first, last) = self._weights, self._inner
        is_few = levels.values.size <= min(levels.values.shape[1], last / 4)
        if not is_few or np.isnan(levels.values).any() or cumulative.shape[1] != first + last + 2:
            return self._step.quantiles(levels)
        ranks = ranks_at(cumulative, levels.values[0], self._slab).take(row, axis=0).T
        answer = self._values.pick(ranks := np.ascontiguousarray(ranks, np.int32))
        for k in np.flatnonzero(ranks.min(axis=1) < first):
            answer[k] = np.where(ranks[k] < first, self._lower.edge, answer[k])
        for k in np.flatnonzero(ranks.max(axis=1) > last):
            answer[k] = np.where(ranks[k] > last, self._upper.edge, answer[k])
        return answer

    def _with_tail_means(self) -> np.ndarray:
        """Return the atoms, with each tail's mean over each step that it has, to keep the mean."""
        value, k = self.atoms.value.copy(), self._outer
        for tail in self._tails:
            weight, outermost_first = self.weight[:, :: -tail.side], value[:, :: -tail.side]
            beyond = weight[:, :k].cumsum(axis=1).T
            ends = np.where(tail.mass > 0, tail.end(beyond), tail.edge)
            totals = beyond * ends + tail.side * np.array([tail.area(end) for end in ends])
            means = np.diff(totals, axis=0, prepend=0) / weight[:, :k].T
            outermost_first[:, :k] = self.rounded(np.clip(means, *self._bounds)).T
        return np.sort(value)  # Rounding may have swapped equal ones.

    def _at_middles(self, cumulative: np.ndarray, more: int) -> np.ndarray:
        """Return the atoms, with each tail's quantile in the middle of each step that it has."""
        middle, k = (cumulative[:, 1:] + cumulative[:, :-1]) / 2, self._outer + more
        value = np.pad(self.atoms.value, [(0, 0), (more, more)], mode="edge")
        for outer in (np.s_[:, :k], np.s_[:, -k:]):
            value[outer] = self.rounded(self.quantiles(Table(middle[outer], self.atoms.row))).T
        return value

    def _split(self, y: np.ndarray, inclusive: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability up to `y`, and the rest. Neither is lost to rounding."""
        compared, lower, upper = self._compared(y, inclusive), self._lower, self._upper
        below = self._step.cdf(y, inclusive=inclusive)
        below = np.where(compared < lower.edge, lower.beyond(y) * (compared >= lower.bound), below)
        is_high, above = compared >= upper.edge, upper.beyond(y) * (compared < upper.bound)
        return np.where(is_high, 1 - above, below), np.where(is_high, above, 1 - below)

    def _added_crps(self, observed: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Integrate, between `ends`, what the tails change in (F(x) - 1{x >= observed}) ** 2."""
        added = np.zeros(observed.size)
        for tail in self._tails:
            inner, outer = ends[:: tail.side]
            added += tail.area(inner, 2) - tail.area(outer, 2)
            y = np.clip(observed, *ends)
            if (cases := np.flatnonzero(tail.side * y > tail.side * tail.edge)).size:
                passed = tail.of(cases)
                added[cases] -= 2 * (passed.area(inner[cases]) - passed.area(y[cases]))
        return added

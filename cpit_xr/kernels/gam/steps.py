"""Find the next Fisher step of one predictor, from the Gram matrices and gradients of the folds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpit_xr.kernels.compile import routine
from cpit_xr.kernels.gam.assessing import Training
from cpit_xr.kernels.gam.designs import BLOCK, TILE, TILES_A_RUN
from cpit_xr.kernels.gam.groups import absorb, offset_steps
from cpit_xr.kernels.gam.penalised import LANES, RIDGE, Equations, choose_smoothing, solve
from cpit_xr.kernels.simd.vectors import aligned_zeros, folded, lanes_of, load, repeated, store

# Smoothing parameters, for weights that average one. With less than the last of these, the location
# can pass through a lone case at the end of a feature's range while the variance there falls to
# zero, which the likelihood rewards without limit.
GRIDS = (10.0 ** np.arange(5, -2, -1), 10.0 ** np.arange(5, 0, -1))
# A float32 Gram matrix is good to a millionth, so a column that is more collinear than this has a
# step that is off by more than a thousandth.
_LEAST_IN_FLOAT32 = 1e-3


class Problem(NamedTuple):
    """What all cells share. Predictor 0 is the location, and predictor 1 the log variance."""

    roughness: np.ndarray  # (2, columns), the diagonal of each predictor's penalty
    edges: np.ndarray  # (terms + 1,), where the columns of each smooth term begin and end
    smoothing: float  # Zero chooses by GCV.
    logistic: bool  # Or else the paper's Gaussian, which is fitted to its last digits.
    bounds: tuple[float, float]  # Where the logistic is censored.


class Room(NamedTuple):
    """The arrays of the iteration. Parameters are the padded coefficients, then any offsets."""

    penalty: np.ndarray  # (2, parameters), the diagonal
    smoothing: np.ndarray  # (2, terms)
    start: np.ndarray  # (parameters,)
    step: np.ndarray  # (parameters,)
    grams: np.ndarray  # (2, folds + 1, columns, width)
    cross: np.ndarray  # For `absorb`.
    weighted: np.ndarray  # For `fill_grams`.
    equations: Equations

    @classmethod
    def of(cls, problem: Problem, cases: Training, groups: int) -> Room:
        """Return room for the fit of one cell after another."""
        (n_fits, columns, _), edges = cases.gradient.shape, problem.edges
        equations = Equations.empty(edges[-1], np.diff(edges).max(initial=0), GRIDS[0].size)
        count, (rows, width) = columns + groups, equations.system.shape
        shapes = (2, count), (2, edges.size - 1), (count,), (count,), (2, n_fits, columns, width)
        weighted = aligned_zeros((TILES_A_RUN, BLOCK, TILE), cases.design.dtype)
        return cls._make(
            [*map(aligned_zeros, shapes), np.zeros((groups, rows)), weighted, equations]
        )


@routine
def find_step(
    problem: Problem,
    group: np.ndarray | None,
    cases: Training,
    room: Room,
    now: np.ndarray,
    p: int,
    left_out: int,
    tuning: bool,
    residual: float,
    count: float,
) -> tuple[float, bool]:
    """Fill in `room.step` from the parameters `now`, without the cases of the fold `left_out`.

    With `tuning`, the penalty is chosen too. Returns the information of one case, and whether the
    smoothing of any term has changed.
    """
    equations, penalty, edges = room.equations, room.penalty[p], problem.edges
    system, moved = equations.system, False
    _add_folds(room.grams[p], cases.gradient, left_out, system)
    unit = system[0, 0] / count
    if group is not None:
        absorb(cases, group, left_out, now, unit, penalty, system, room.cross)
    for t in range(edges.size if tuning else 0):  # The columns before the first term come first.
        smoothing = room.smoothing[p, t - 1] if t else 1.0
        for j in range(edges[t - 1] if t else 0, edges[t]):
            penalty[j] = unit * (smoothing * problem.roughness[p, j] + RIDGE)
    by_gcv = tuning and not problem.smoothing
    solve(equations, penalty, now, by_gcv, _LEAST_IN_FLOAT32 if cases.design.itemsize == 4 else 0.0)
    for t in range(edges.size - 1 if by_gcv else 0):
        term, facts = (edges[t], edges[t + 1]), (residual, count, unit)
        best = choose_smoothing(
            equations, penalty, now, term, problem.roughness[p], GRIDS[p], facts
        )
        moved, room.smoothing[p, t] = moved or best != room.smoothing[p, t], best
    for j in range(len(system) - 1):
        room.step[j] = system[-1, j]
    if group is not None:
        offset_steps(room.cross, penalty[-1], room.step)
    return unit, moved


@routine
def _add_folds(grams: np.ndarray, gradients: np.ndarray, left_out: int, system: np.ndarray) -> None:
    size, lanes = len(system) - 1, lanes_of(gradients, 1)
    for j in range(size):
        for at in range(j * system.shape[1], j * system.shape[1] + j + 1, LANES):
            total = repeated(0.0, LANES)
            for fold in range(len(grams)):
                if fold != left_out:
                    total += load(grams[np.uintp(fold)], at, LANES)
            store(system, at, total)
        sums = repeated(0.0, lanes)
        for fold in range(len(grams)):
            if fold != left_out:
                sums += load(gradients[np.uintp(fold)], j * lanes, lanes)
        system[size, j] = folded(sums, 1)

"""Penalised least-squares steps, with smoothing chosen by GCV.

The penalty is diagonal. A system has a few dozen unknowns, where LAPACK is slow, and is inverted by
the sweep operator. Another penalty on one column then changes the inverse by a product of two
vectors, so a candidate for a term's smoothing costs far less than a new solution.

A system is the lower triangle of the Gram matrix, with the gradient as one more row. Its rows are
padded to a multiple of LANES.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpit_xr.kernels.compile import inner_kernel, routine
from cpit_xr.kernels.simd.vectors import aligned_zeros, folded, load, load_within, store, zeros

LANES = 8
RIDGE = 1e-9  # Lets features be collinear.
_COST_OF_FREEDOM = 1.4  # Plain GCV is prone to overfit; this is the usual remedy, and pyGAM's.
_TIE = 1e-5  # Of two candidates whose GCV is this close, the smoother wins.


class Equations(NamedTuple):
    """The normal equations of a step, and room to solve them."""

    system: np.ndarray  # (columns + 1, width)
    gradient: np.ndarray  # As it was before `solve`.
    line: np.ndarray  # One row of the whole symmetric matrix.
    diagonal: np.ndarray  # Of the penalised matrix, or of the penalty under a candidate.
    rows: np.ndarray  # (2, widest term + 2, width): before a candidate, and under it
    gcv: np.ndarray

    @classmethod
    def empty(cls, columns: int, widest_term: int, n_candidates: int) -> Equations:
        """Return room for equations in so many `columns`."""
        width = (columns // LANES + 1) * LANES
        shapes = (columns + 1, width), (width,), (width,), (width,), (2, widest_term + 2, width)
        return cls._make(map(aligned_zeros, (*shapes, (n_candidates,))))


@routine
def solve(
    equations: Equations, penalty: np.ndarray, now: np.ndarray, invert: bool, least: float
) -> None:
    """Turn the last row into the step from `now` to the penalised optimum, or into NaN.

    It is NaN if no more than the share `least` of some column is left by those before it. With
    `invert`, the matrix becomes minus the inverse of the penalised one.
    """
    system, line, size = equations.system, equations.line, len(equations.system) - 1
    whole = equations.diagonal
    for k in range(size):
        equations.gradient[k], whole[k] = system[size, k], system[k, k] + penalty[k]
        system[size, k] -= penalty[k] * now[k]
    for k in range(size):
        pivot = system[k, k] + penalty[k]
        for at in range(0, k, LANES):
            store(line, at, load(system[k], at, LANES))
            store(system[k], at, zeros(system, LANES))
        for i in range(np.uintp(k), np.uintp(size + 1)):
            line[i], system[i, np.uintp(k)] = system[i, np.uintp(k)], 0.0
        line[k] = -1.0
        factor = -1 / pivot if pivot > least * whole[k] else np.nan
        _add_square(system, line, factor, 0 if invert else k + 1)


@routine
def choose_smoothing(
    equations: Equations,
    penalty: np.ndarray,
    now: np.ndarray,
    term: tuple[int, int],
    roughness: np.ndarray,
    grid: np.ndarray,
    facts: tuple[float, float, float],
) -> float:
    """Return the best smoothing of the columns `term`, and put the penalty and the step under it.

    The equations are solved and inverted. The whole of the descending `grid` is tried, because GCV
    has local minima where terms can stand in for one another. `facts` are the sum of squares before
    the step, the number of cases, and the information of one case.
    """
    (first, stop), (residual, count, unit) = term, facts
    system, gradient, line, tried, both, gcv = equations
    size, before, rows, least = len(system) - 1, both[0], both[1], np.inf
    for j in range(size):
        for i in range(first, stop):
            before[i - first, j] = _entry(system, i, j)
        before[-2, j], before[-1, j] = system[size, j], system[j, j]
        tried[j] = penalty[j]

    for candidate in range(grid.size):
        for at in range(0, rows.size, LANES):
            store(rows, at, load(before, at, LANES))
        for k in range(first, stop):
            tried[k] = unit * (grid[candidate] * roughness[k] + RIDGE)
            _reweigh(rows, k, term, tried[k] - penalty[k], now[k])
        falls = held = zeros(system, LANES)
        for j in range(0, size, LANES):
            step, own = load(rows[-2], j, LANES), load(tried, j, LANES)
            # At the optimum, gram @ step is gradient - penalty * (now + step).
            falls += step * (load(gradient, j, LANES) + own * (load_within(now, j, LANES) + step))
            held += own * load(rows[-1], j, LANES)
        fall, freedom = folded(falls, 1), size + folded(held, 1)
        left = count - _COST_OF_FREEDOM * freedom
        gcv[candidate] = (residual - fall) / (left * left)
        least = gcv[candidate] if gcv[candidate] < least else least

    best = grid[0]
    for candidate in range(grid.size - 1, -1, -1):
        best = grid[candidate] if gcv[candidate] <= least * (1 + _TIE) else best
    for k in range(first, stop):
        chosen = unit * (best * roughness[k] + RIDGE)
        change, penalty[k] = chosen - penalty[k], chosen
        if change != 0:
            for j in range(size + 1):
                line[j] = _entry(system, k, j)
            line[size] += now[k]
            _add_square(system, line, change / (1 - change * line[k]), 0)
    return best


@inner_kernel
def _reweigh(rows: np.ndarray, k: int, term: tuple[int, int], change: float, now: float) -> None:
    """Add `change` to the penalty on column `k`, by the formula of Sherman and Morrison.

    `rows` has those of the `term`, of which the later ones are kept right, and at its end the step
    and the diagonal.
    """
    (first, stop), width, step = term, rows.shape[1], len(rows) - 2
    own = rows[k - first]
    factor = change / (1 - change * own[k])
    for later in range(k + 1, stop + 1):
        link = factor * (own[later] if later < stop else now + rows[step, k])
        at = (later - first if later < stop else step) * width
        for j in range(0, width, LANES):
            store(rows, at + j, load(rows, at + j, LANES) + link * load(own, j, LANES))
    for j in range(0, width, LANES):
        at, values = (step + 1) * width + j, load(own, j, LANES)
        store(rows, at, load(rows, at, LANES) + factor * values * values)


@inner_kernel
def _entry(system: np.ndarray, i: Any, j: Any) -> Any:
    return system[np.uintp(max(i, j)), np.uintp(min(i, j))]


@inner_kernel
def _add_square(system: np.ndarray, line: np.ndarray, factor: float, top: int) -> None:
    """Add `factor` times the outer product of `line` to the lower triangle, from row `top` on."""
    for j in range(0, len(system) - 1, LANES):
        scaled = factor * load(line, j, LANES)
        for i in range(max(j, top), len(system)):
            at = i * line.size + j
            store(system, at, load(system, at, LANES) + line[np.uintp(i)] * scaled)

"""Penalised least-squares steps for a batch of cells, with smoothing chosen by GCV.

The penalty is diagonal. A system has a few dozen unknowns, where LAPACK is slow, and is solved by
the sweep operator. That inverts one column at a time, so all the candidates for a term's smoothing
share the work on the other terms.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from cpit_xr.kernels.compile import fusing_kernel
from cpit_xr.kernels.vectors import aligned_empty, aligned_zeros, load, store

_COST_OF_FREEDOM = 1.4  # Plain GCV is prone to overfit; this is the usual remedy, and pyGAM's.
_TIE = 1e-5  # Of two candidates whose GCV is this close, the smoother wins.
_RIDGE = 1e-9  # Lets features be collinear.
_LANES = 8


class Equations(NamedTuple):
    """The normal equations of a step from the coefficients `now`. Arrays have the cells first."""

    gram: np.ndarray
    gradient: np.ndarray
    now: np.ndarray

    def of(self, cells: np.ndarray) -> Equations:
        """Return those of some cells."""
        return self if cells.size == len(self.now) else Equations(*(part[cells] for part in self))

    def systems(self) -> np.ndarray:
        """Return new matrices to sweep, with the right side as one more column."""
        n_cells, size = self.now.shape
        systems = aligned_zeros((n_cells, size, (size // _LANES + 1) * _LANES))
        systems[..., :size], systems[..., size] = self.gram, self.gradient
        return systems


class Terms(NamedTuple):
    """The smooth terms of one predictor. Columns before the first have a fixed penalty."""

    roughness: np.ndarray  # (columns,), the penalty at a smoothing of one
    edges: np.ndarray  # (terms + 1,), where each term's columns begin and end

    def penalty(self, smoothing: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Return the penalty (..., columns) under `smoothing` (..., terms), in units of `unit`."""
        factor = np.ones((*smoothing.shape[:-1], self.roughness.size))
        factor[..., self.edges[0] :] = smoothing.repeat(self.edges[1:] - self.edges[:-1], axis=-1)
        return unit[..., None] * (factor * self.roughness + _RIDGE)


def solve(equations: Equations, penalty: np.ndarray) -> np.ndarray:
    """Return the step to the penalised optimum."""
    systems, size = equations.systems(), penalty.shape[1]
    _sweep(systems, 0, 0, size, penalty, penalty * equations.now)
    return systems[..., size]


def choose_smoothing(
    equations: Equations,
    terms: Terms,
    residual: np.ndarray,
    count: np.ndarray,
    unit: np.ndarray,
    grid: np.ndarray,
    smoothing: np.ndarray,
) -> np.ndarray:
    """Return `smoothing` (cells, terms) with each term in turn at its best value by GCV.

    The whole of the descending `grid` is tried, because GCV has local minima where terms can stand
    in for one another. `residual` is the sum of squares before the step.
    """
    settled, now, swept = equations.systems(), equations.now, 0
    others, cells = aligned_empty(settled.shape), np.arange(len(now))
    tried, chosen = np.repeat(smoothing[None], grid.size, axis=0), terms.penalty(smoothing, unit)
    for t, (first, stop) in enumerate(itertools.pairwise(terms.edges.tolist())):
        _sweep(settled, 0, swept, first, chosen, pull := chosen * now)
        others[:], swept = settled, first
        _sweep(others, 0, stop, now.shape[1], chosen, pull)
        tried[..., t] = grid[:, None]
        penalty = terms.penalty(tried, unit)
        step, inverse_diagonal = _finish(others, first, stop, penalty, penalty * now)
        # At the optimum, gram @ step is gradient - penalty * (now + step).
        fall = np.vecdot(step, equations.gradient + penalty * (now + step))
        freedom = now.shape[1] - np.vecdot(penalty, inverse_diagonal)
        gcv = (residual - fall) / (count - _COST_OF_FREEDOM * freedom) ** 2
        best = (gcv <= np.fmin.reduce(gcv) * (1 + _TIE)).argmax(axis=0)
        tried[..., t], chosen = grid[best], penalty[best, cells]
    return tried[0]


def _finish(
    systems: np.ndarray, first: int, stop: int, penalty: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the solution and the inverse's diagonal under each penalty (trials, cells, columns).

    Only the columns from `first` to `stop` are left to sweep, and their own rows tell the rest.
    """
    size, before = penalty.shape[-1], systems[:, first:stop]
    after = aligned_empty((len(penalty), *before.shape))
    after[:] = before
    flat = (part.reshape(-1, size) for part in (penalty, pull))
    _sweep(after.reshape(-1, *before.shape[1:]), first, first, stop, *flat)
    solution = systems[..., size] - np.einsum("cij,tci->tcj", before[..., :size], after[..., size])
    diagonal = np.einsum("cij,tcij->tcj", before, after)[..., :size] - systems.diagonal(0, 1, 2)
    solution[..., first:stop] = after[..., size]
    diagonal[..., first:stop] = -after.diagonal(first, 2, 3)
    return solution, diagonal


@fusing_kernel
def _sweep(
    systems: np.ndarray, top: int, first: int, stop: int, penalty: np.ndarray, pull: np.ndarray
) -> None:
    """Penalise and sweep the columns from `first` to `stop`, given the rows from `top` on.

    Once all are swept, the matrix is minus its inverse, and the right side is the solution.
    """
    n_rows, width = systems.shape[1:]
    for cell in range(len(systems)):
        system = systems[cell]
        for k in range(first, stop):
            own = k - top
            pivot = system[own, k] + penalty[cell, k]
            inverse = 1 / pivot if pivot > 0 else np.nan
            system[own, penalty.shape[1]] -= pull[cell, k]
            for i in range(n_rows):
                factor = system[i, np.uintp(k)] * inverse
                for j in range(0, width if i != own else 0, _LANES):
                    row = load(system, i * width + j, _LANES)
                    store(
                        system, i * width + j, row - factor * load(system, own * width + j, _LANES)
                    )
                system[i, np.uintp(k)] = factor
            for j in range(own * width, (own + 1) * width, _LANES):
                store(system, j, inverse * load(system, j, _LANES))
            system[own, k] = -inverse

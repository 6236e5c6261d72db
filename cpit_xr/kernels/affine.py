"""The global affine correction, in closed form, and the facts that decide what a cell can fit."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import fusing_kernel
from cpit_xr.kernels.simd.vectors import folded, load_within, repeated, store_within, where

_LANES = 8


def describe(observed: np.ndarray, spread: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return each cell's count of cases, mean square spread and variation of the observations.

    All arguments have shape (cells, cases), and a case counts if its weight is positive.
    """
    facts, origin = np.empty((3, len(observed))), (weight > 0).argmax(axis=1)
    _describe(observed, spread, weight, observed[np.arange(len(observed)), origin], facts)
    facts[1] /= np.maximum(facts[0], 1)
    return facts


@fusing_kernel
def _describe(
    observed: np.ndarray,
    spread: np.ndarray,
    weight: np.ndarray,
    origin: np.ndarray,
    facts: np.ndarray,
) -> None:
    for cell in range(len(observed)):
        count = squares = variation = repeated(0.0, _LANES)
        for case in range(0, observed.shape[1], _LANES):
            used = load_within(weight[cell], case, _LANES) > 0
            s, y = (
                load_within(spread[cell], case, _LANES),
                load_within(observed[cell], case, _LANES),
            )
            count, squares = count + used, squares + where(used, s * s, 0)
            variation += where(used, abs(y - origin[cell]), 0)
        facts[0, cell], facts[1, cell] = folded(count, 1), folded(squares, 1)
        facts[2, cell] = folded(variation, 1)


def fit_affine(
    observed: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    weight: np.ndarray,
    chosen: np.ndarray,
) -> np.ndarray:
    """Return the intercepts and slopes that minimise equation 2 of the paper, each (cells, fits).

    Each fit has the cases that its row of `chosen` (fits, cases) marks.
    With precisions ``weight / spread**2`` and sums centred by them, the reciprocal c of the slope
    is the positive root of ``Syy c**2 - Sym c - n = 0``.
    """
    y_centre, m_centre, syy, sym, n = sums = np.zeros((5, len(observed), len(chosen)))
    _centred_sums(
        observed, mean, spread, weight, chosen.astype(np.float64), np.empty(mean.shape[1]), sums
    )
    with np.errstate(all="ignore"):  # In cells that have no cases.
        root = np.sqrt(sym * sym + 4 * syy * n)
        # Two forms of one root; each avoids the other's cancellation.
        slope = np.where(sym > 0, 2 * syy / (root + sym), (root - sym) / (2 * n))
        return np.stack([y_centre - slope * m_centre, slope])


@fusing_kernel
def _centred_sums(
    observed: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    weight: np.ndarray,
    chosen: np.ndarray,
    precision: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `sums`, which start as zeros, with the two centres, Syy, Sym and the weights' sum."""
    for cell in range(len(observed)):
        for case in range(0, precision.size, _LANES):
            s = load_within(spread[cell], case, _LANES)
            store_within(precision, case, load_within(weight[cell], case, _LANES) / (s * s))
        for turn in range(2 * len(chosen)):  # The first of a fit's two turns finds its centres.
            fit = turn // 2
            y0, m0 = sums[0, cell, fit], sums[1, cell, fit]
            n = total = sy = sm = syy = sym = repeated(0.0, _LANES)
            for case in range(0, precision.size, _LANES):
                w = load_within(weight[cell], case, _LANES) * load_within(chosen[fit], case, _LANES)
                y = where(w > 0, load_within(observed[cell], case, _LANES) - y0, 0)
                m = where(w > 0, load_within(mean[cell], case, _LANES) - m0, 0)
                own = where(w > 0, load_within(precision, case, _LANES), 0)
                n, total, sy, sm = n + w, total + own, sy + own * y, sm + own * m
                syy, sym = syy + own * y * y, sym + own * y * m
            sums[0, cell, fit] += folded(sy, 1) / folded(total, 1)
            sums[1, cell, fit] += folded(sm, 1) / folded(total, 1)
            sums[2, cell, fit], sums[3, cell, fit] = folded(syy, 1), folded(sym, 1)
            sums[4, cell, fit] = folded(n, 1)

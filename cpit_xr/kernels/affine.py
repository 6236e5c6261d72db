"""The global affine correction, in closed form, and the facts that decide what a cell can fit."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import summing_kernel


@summing_kernel
def describe(observed: np.ndarray, spread: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return each cell's count of cases, mean square spread and variation of the observations.

    All arguments have shape (cells, cases), and a case counts if its weight is positive.
    """
    facts = np.empty((3, len(observed)))
    for cell in range(len(observed)):
        origin = 0.0
        for case in range(observed.shape[1]):
            if weight[cell, case] > 0:
                origin = observed[cell, case]
                break
        count, squares, variation = 0.0, 0.0, 0.0
        for case in range(observed.shape[1]):
            used = weight[cell, case] > 0
            count += 1.0 if used else 0.0
            squares += spread[cell, case] ** 2 if used else 0.0
            variation += abs(observed[cell, case] - origin) if used else 0.0
        facts[0, cell], facts[1, cell], facts[2, cell] = count, squares / max(count, 1), variation
    return facts


@summing_kernel
def fit_affine(
    observed: np.ndarray, mean: np.ndarray, spread: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Return each cell's intercept and slope, which minimise the Gaussian quasi-likelihood.

    With precisions ``weight / spread**2`` and sums centred by them, the reciprocal c of the slope
    is the positive root of ``Syy c**2 - Sym c - n = 0``.
    """
    fits = np.empty((2, len(observed)))
    precision = np.empty(observed.shape[1])
    for cell in range(len(observed)):
        n, total, y_centre, m_centre = 0.0, 0.0, 0.0, 0.0
        for case in range(precision.size):
            used = weight[cell, case] > 0
            precision[case] = weight[cell, case] / spread[cell, case] ** 2 if used else 0.0
            n += weight[cell, case]
            total += precision[case]
            y_centre += precision[case] * observed[cell, case] if used else 0.0
            m_centre += precision[case] * mean[cell, case] if used else 0.0
        y_centre, m_centre = y_centre / total, m_centre / total
        syy, sym = 0.0, 0.0
        for case in range(precision.size):
            y, m = observed[cell, case] - y_centre, mean[cell, case] - m_centre
            syy += precision[case] * y * y if precision[case] > 0 else 0.0
            sym += precision[case] * y * m if precision[case] > 0 else 0.0
        root = np.sqrt(sym * sym + 4 * syy * n)
        # Two forms of one root; each avoids the other's cancellation.
        slope = 2 * syy / (root + sym) if sym > 0 else (root - sym) / (2 * n)
        fits[0, cell], fits[1, cell] = y_centre - slope * m_centre, slope
    return fits

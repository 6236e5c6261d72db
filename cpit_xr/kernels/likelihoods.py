"""The working likelihoods of the bias step, with their scores and information.

Each kernel takes `data`, which stacks the observation, the weight, the location, the log variance
multiplier and the reciprocal of the standard deviation, each (cells, cases). It fills `loss`
(cells,) with the negative log-likelihood, and `out` with the scores of the two predictors and then
their information.
"""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel, summing_kernel

OBSERVED, WEIGHT, LOCATION, LOG_VARIANCE, INVERSE_SD = range(5)
LOGISTIC_SD = np.pi / np.sqrt(3)
_LOGISTIC_SCALE_INFORMATION = (3 + np.pi**2) / 36
_LEAST_INFORMATION = 1e-3


@summing_kernel
def gaussian(data: np.ndarray, cells: np.ndarray, loss: np.ndarray, out: np.ndarray) -> None:
    """Assess the paper's Gaussian quasi-likelihood.

    Scoring in the location is a weighted Gaussian fit, and in the log variance a Gamma log-link
    fit to the squared standardised residuals.
    """
    for cell in cells:
        total = 0.0
        for case in range(data.shape[2]):
            w, rate = data[WEIGHT, cell, case], data[INVERSE_SD, cell, case]
            t = (data[OBSERVED, cell, case] - data[LOCATION, cell, case]) * rate
            total += 0.5 * w * (data[LOG_VARIANCE, cell, case] + t * t)
            out[0, cell, case], out[1, cell, case] = w * t * rate, 0.5 * w * (t * t - 1)
            out[2, cell, case], out[3, cell, case] = w * rate * rate, 0.5 * w
        loss[cell] = total


@kernel
def censored_logistic(
    lower: float,
    upper: float,
    data: np.ndarray,
    cells: np.ndarray,
    loss: np.ndarray,
    out: np.ndarray,
) -> None:
    """Assess a logistic, for which an observation on a bound means "at or beyond it"."""
    for cell in cells:
        total = 0.0
        for case in range(data.shape[2]):
            y, w = data[OBSERVED, cell, case], data[WEIGHT, cell, case]
            if w == 0:
                out[0, cell, case] = out[1, cell, case] = out[2, cell, case] = out[
                    3, cell, case
                ] = 0
                continue
            rate = data[INVERSE_SD, cell, case] * LOGISTIC_SD
            t = (y - data[LOCATION, cell, case]) * rate
            odds = np.exp(-abs(t))
            log_denominator = np.log(1 + odds)
            below = (1.0 if t > 0 else odds) / (1 + odds)
            if lower < y < upper:
                total += w * (0.5 * data[LOG_VARIANCE, cell, case] + abs(t) + 2 * log_denominator)
                pull, stretch = 2 * below - 1, t * (2 * below - 1) - 1
                firmness, scale_firmness = 1 / 3, _LOGISTIC_SCALE_INFORMATION
            else:
                pull = below - 1 if y <= lower else below
                stretch = t * pull
                total += w * ((abs(t) if stretch > 0 else 0.0) + log_denominator)
                firmness = below * (1 - below) + _LEAST_INFORMATION * abs(pull)
                scale_firmness = 0.25 * (t * t * firmness + abs(stretch))
            out[0, cell, case], out[1, cell, case] = w * pull * rate, 0.5 * w * stretch
            out[2, cell, case], out[3, cell, case] = w * firmness * rate * rate, w * scale_firmness
        loss[cell] = total

"""The working likelihoods of the bias step, for vectors of cases.

Each takes the observation less the location, the log variance multiplier and the reciprocal of the
standard deviation. It returns the negative log-likelihood less a constant, then the score and the
information of predictor `p`: 0 for the location, 1 for the log variance.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpit_xr.kernels.compile import inner_kernel
from cpit_xr.kernels.simd.elementary import exp, log1p
from cpit_xr.kernels.simd.vectors import where

LOGISTIC_SD = np.pi / np.sqrt(3)
_LOGISTIC_SCALE_INFORMATION = (3 + np.pi**2) / 36
_LEAST_INFORMATION = 1e-3


@inner_kernel
def gaussian(error: Any, log_variance: Any, rate: Any, p: int) -> tuple[Any, Any, Any]:
    """Assess the Gaussian quasi-likelihood of the paper's equation 5.

    A step in the location is a weighted Gaussian fit, and one in the log variance a Gamma log-link
    fit to the squared standardised residuals.
    """
    t = error * rate
    loss = 0.5 * (log_variance + t * t)
    if p == 0:
        return loss, t * rate, rate * rate
    return loss, 0.5 * (t * t - 1), 0 * t + 0.5


@inner_kernel
def censored_logistic(
    error: Any, log_variance: Any, inverse_sd: Any, p: int, side: Any
) -> tuple[Any, Any, Any]:
    """Assess a logistic, for which an observation on a bound means "at or beyond it".

    `side` is -1 on the lower bound, 1 on the upper, and else 0.
    """
    rate = inverse_sd * LOGISTIC_SD
    t = error * rate
    odds = exp(-abs(t))
    below, log_denominator = where(t > 0, 1, odds) / (1 + odds), log1p(odds)
    # An exact observation pulls both ways; one on a bound, only towards it.
    up, down = side > -1, side < 1
    pull, exact = where(up, below, 0) + where(down, below - 1, 0), up & down
    stretch = t * pull
    loss = log_denominator + where(
        exact, 0.5 * log_variance + abs(t) + log_denominator, where(stretch > 0, abs(t), 0)
    )
    firmness = where(exact, 1 / 3, below * (1 - below) + _LEAST_INFORMATION * abs(pull))
    if p == 0:
        return loss, pull * rate, firmness * rate * rate
    censored = 0.25 * (t * t * firmness + abs(stretch))
    return loss, 0.5 * (stretch - exact), where(exact, _LOGISTIC_SCALE_INFORMATION, censored)

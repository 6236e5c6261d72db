"""The working likelihoods of the bias step, with their scores and information.

A case has location ``eta[0]`` and standard deviation ``spread * exp(eta[1] / 2)``.
"""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel, summing_kernel

LOGISTIC_SD = np.pi / np.sqrt(3)
_LOGISTIC_SCALE_INFORMATION = (3 + np.pi**2) / 36
_LEAST_INFORMATION = 1e-3


@summing_kernel
def gaussian(
    y: np.ndarray,
    weight: np.ndarray,
    inverse_sd: np.ndarray,
    eta: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> float:
    """Return the negative log-likelihood, and fill `score` and `information`, each (2, cases).

    Scoring with the first row is a weighted Gaussian fit, and with the second a Gamma log-link fit
    to the squared standardised residuals.
    """
    loss = 0.0
    for case in range(y.size):
        w, t = weight[case], (y[case] - eta[0, case]) * inverse_sd[case]
        loss += 0.5 * w * (eta[1, case] + t * t)
        score[0, case] = w * t * inverse_sd[case]
        score[1, case] = 0.5 * w * (t * t - 1)
        information[0, case] = w * inverse_sd[case] ** 2
        information[1, case] = 0.5 * w
    return loss


@kernel
def censored_logistic(
    y: np.ndarray,
    weight: np.ndarray,
    inverse_sd: np.ndarray,
    eta: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    lower: float,
    upper: float,
) -> float:
    """Do as `gaussian` for a logistic, where an observation on a bound means "at or beyond it"."""
    loss = 0.0
    for case in range(y.size):
        w, rate = weight[case], inverse_sd[case] * LOGISTIC_SD
        t = (y[case] - eta[0, case]) * rate
        odds = np.exp(-abs(t))
        log_denominator = np.log(1 + odds)
        below = (1.0 if t > 0 else odds) / (1 + odds)
        if lower < y[case] < upper:
            loss += w * (0.5 * eta[1, case] + abs(t) + 2 * log_denominator)
            pull, stretch = 2 * below - 1, t * (2 * below - 1) - 1
            firmness, scale_firmness = 1 / 3, _LOGISTIC_SCALE_INFORMATION
        else:
            side = -1.0 if y[case] <= lower else 1.0
            loss += w * (max(side * t, 0.0) + log_denominator)
            pull = below - 1 if y[case] <= lower else below
            stretch = t * pull
            firmness = max(below * (1 - below), _LEAST_INFORMATION * abs(pull), 1e-12)
            scale_firmness = 0.25 * (t * t * firmness + abs(stretch)) + 1e-12
        score[0, case], score[1, case] = w * pull * rate, 0.5 * w * stretch
        information[0, case], information[1, case] = w * firmness * rate**2, w * scale_firmness
    return loss

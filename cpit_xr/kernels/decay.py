"""Decaying means of past errors, from the observations that were known at each time."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel

# Weight given to an error of zero, so that old news fades instead of standing for ever.
_PRIOR_WEIGHT = 0.5
_A_MOMENT = 1e-6  # Days. Times are compared after sums that round.


@kernel
def decaying_means(
    error: np.ndarray,
    day: np.ndarray,
    delay: np.ndarray,
    half_life: np.ndarray,
    memory: np.ndarray,
    latest: np.ndarray,
) -> np.ndarray:
    """Return (cells, half-lives, cases) means of the errors at least `delay` days before a case.

    `error` is (cells, cases) with `day` ascending, and `delay` is (cells, cases). `memory` (cells,
    half-lives, 2) is the weighted sum and the weight of all errors up to the day `latest`; a case
    late enough to know that day takes the memory in place of the errors up to it.
    """
    means = np.empty((len(error), half_life.size, day.size))
    for cell in range(len(error)):
        for h in range(half_life.size):
            total, weight, as_of = 0.0, 0.0, -np.inf
            known, remembered = 0, False
            for case in range(day.size):
                horizon = day[case] - max(delay[cell, case] - _A_MOMENT, _A_MOMENT)
                if not remembered and latest[cell] <= horizon:
                    total, weight = memory[cell, h, 0], memory[cell, h, 1]
                    as_of, remembered = latest[cell], True
                while known < case and day[known] <= horizon:
                    if day[known] > as_of and np.isfinite(error[cell, known]):
                        fade = 0.5 ** ((day[known] - as_of) / half_life[h])
                        total, weight = fade * total + error[cell, known], fade * weight + 1
                        as_of = day[known]
                    known += 1
                fade = 0.5 ** (max(horizon - as_of, 0.0) / half_life[h])
                means[cell, h, case] = fade * total / (fade * weight + _PRIOR_WEIGHT)
    return means

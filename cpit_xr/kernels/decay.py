"""Decaying means of past errors, from the observations that were known at each time."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel

# Weight given to an error of zero, so that old news fades instead of standing for ever.
_PRIOR_WEIGHT = 0.5
_A_MOMENT = 1e-6  # Days. Times are compared after sums that round.
_LEAST_CASES = 30
_RIDGE = 0.1


@kernel
def decaying_means(
    error: np.ndarray,
    day: np.ndarray,
    delay: np.ndarray,
    half_life: np.ndarray,
    memory: np.ndarray,
    settled: float,
) -> np.ndarray:
    """Return the means of the errors at least `delay` days before each case, and how full they are.

    `error` is (cells, cases) with `day` ascending. `memory` (cells, half-lives, 2) is the weighted
    sum and the weight of all errors up to the day `settled`; a case late enough to know that day
    takes the memory in place of those errors. The result is (2, cells, half-lives, cases), and a
    mean's fullness runs from 0, with no error known, towards 1.
    """
    result = np.empty((2, len(error), half_life.size, day.size))
    for cell in range(len(error)):
        for h in range(half_life.size):
            total, weight, as_of = 0.0, 0.0, -np.inf
            known, remembered = 0, False
            for case in range(day.size):
                horizon = day[case] - max(delay[cell] - _A_MOMENT, _A_MOMENT)
                if not remembered and settled <= horizon:
                    total, weight = memory[cell, h, 0], memory[cell, h, 1]
                    as_of, remembered = settled, True
                while known < case and day[known] <= horizon:
                    if day[known] > as_of and np.isfinite(error[cell, known]):
                        fade = 0.5 ** ((day[known] - as_of) / half_life[h])
                        total, weight = fade * total + error[cell, known], fade * weight + 1
                        as_of = day[known]
                    known += 1
                fade = 0.5 ** ((horizon - as_of) / half_life[h])
                share = fade / (fade * weight + _PRIOR_WEIGHT)
                result[0, cell, h, case], result[1, cell, h, case] = share * total, share * weight
    return result


def decayed_sums(
    error: np.ndarray,
    day: np.ndarray,
    half_life: np.ndarray,
    memory: np.ndarray,
    since: float,
    until: float,
) -> np.ndarray:
    """Carry `memory` from the day `since` to the day `until`, taking in the errors between."""
    if until == since:
        return memory
    between = (day > since) & (day <= until)
    known = np.isfinite(error[:, between])
    weight = 0.5 ** ((until - day[between]) / half_life[:, None])
    terms = np.stack([np.where(known, error[:, between], 0), known], axis=1)
    faded = memory * 0.5 ** ((until - since) / half_life[:, None])
    return faded + np.einsum("cet,ht->che", terms, weight)


def regress_on_means(
    error: np.ndarray, means: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes of the errors on their recent means, and the share of variance explained.

    A ridge draws the slopes to the classic rule, which removes the slowest mean in full: a record
    without a drift says little about what to do in one.
    """
    count, size = np.count_nonzero(weight, axis=1), means.shape[1]
    gram = np.einsum("cit,cjt,ct->cij", means, means, weight)
    diagonal = np.einsum("cii->ci", gram)
    enough = (count >= _LEAST_CASES) & (diagonal > 0).all(axis=1)
    strength = _RIDGE + _LEAST_CASES / np.maximum(count, 1)
    ridge = np.where(enough[:, None], diagonal, 1) * strength[:, None]
    moments = np.einsum("cit,ct->ci", means, weight * error) + ridge * np.eye(size)[-1]
    slope = np.linalg.solve(gram + ridge[:, None] * np.eye(size), moments[..., None])[..., 0]
    slope[~enough] = 0
    left = error - np.einsum("ch,cht->ct", slope, means)
    before, after = ((weight * residual**2).sum(axis=1) for residual in (error, left))
    return slope, 1 - np.divide(after, before, out=np.ones_like(after), where=before > 0)

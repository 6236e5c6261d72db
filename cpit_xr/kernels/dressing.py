"""Dressing: many atoms that blend the fitted distribution with the members' own shape."""

from __future__ import annotations

import numpy as np

from cpit_xr.kernels.compile import kernel


@kernel
def dress(
    members: np.ndarray,
    summary: np.ndarray,
    spread: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    standard: np.ndarray,
    share: float,
) -> np.ndarray:
    """Return sorted atoms (cases, standard.size) round `centre`, from sorted members, NaN last.

    An atom is `share` of the quantile `standard`, which has variance one, and the rest of the
    members' quantile at the same level. `summary` holds the members' mean and own spread, and
    `spread` is the floored one: what the floor added is filled with the fitted shape too.
    """
    atoms = np.empty((len(members), standard.size), members.dtype)
    below, beyond = np.empty(standard.size, np.uintp), np.empty(standard.size)
    planned = -1
    for case in range(len(members)):
        size = members.shape[1]
        while size > 2 and np.isnan(members[case, size - 1]):
            size -= 1
        if size != planned:
            planned = size
            for atom in range(standard.size):
                place = min(max((atom + 0.5) / standard.size * size - 0.5, 0.0), size - 1.0)
                below[atom] = min(int(place), size - 2)
                beyond[atom] = place - below[atom]
        own = (1 - share) * scale[case]
        fitted = scale[case] * spread[case] - own * summary[1, case]
        origin = centre[case] - own * summary[0, case]
        for atom in range(standard.size):
            low, high = members[case, below[atom]], members[case, below[atom] + np.uintp(1)]
            member = low + beyond[atom] * (np.float64(high) - low)
            atoms[case, atom] = origin + own * member + fitted * standard[atom]
    return atoms

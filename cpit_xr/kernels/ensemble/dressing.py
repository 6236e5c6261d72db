"""Dressing: many atoms that blend the fitted distribution with the members' own shape."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cpit_xr.kernels.compile import inner_kernel, kernel
from cpit_xr.kernels.ensemble.members import LANES, by_rows
from cpit_xr.kernels.simd.vectors import (
    converted,
    everywhere,
    fused,
    gathered,
    largest,
    load,
    load_within,
    repeated,
    store_within,
    where,
)

_LANE = np.arange(LANES, dtype=np.int32)


class Dressed(NamedTuple):
    """Sorted atoms that are not computed yet: ``origin + own * member + fitted * standard``.

    Here `member` is the members' quantile at the atom's level.
    """

    members: np.ndarray  # From `sorted_tiles`.
    origin: np.ndarray
    own: np.ndarray
    fitted: np.ndarray
    standard: np.ndarray  # (atoms,)

    def atoms(self) -> np.ndarray:
        """Return all the atoms, shape (cases, atoms)."""
        return by_rows(self.pick(np.arange(self.standard.size)[:, None]).T)

    def pick(self, ranks: np.ndarray) -> np.ndarray:
        """Return the atoms of `ranks`, which has the shape (some, cases) or (some, 1)."""
        atoms = np.empty((len(ranks), self.origin.size), self.members.dtype)
        _pick(self, np.ascontiguousarray(ranks, np.int32), atoms)
        return atoms

    def towards_raw(self, share: np.ndarray) -> Dressed:
        """Move each case's atoms a share of the way to the members' own quantiles."""
        rest = 1 - share
        own = rest * self.own + share
        return self._replace(origin=rest * self.origin, own=own, fitted=rest * self.fitted)

    def compare(self, observed: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Count the atoms below, at and above each observation, shape (3, cases), in its type.

        The atoms are held between the two `ends`, as the observations are already.
        """
        counts, n_atoms = np.empty((3, observed.size), np.int32), self.standard.size
        _compare(self, observed, ends, np.empty(n_atoms, np.intp), np.empty(n_atoms), counts)
        return counts


class Blended(NamedTuple):
    """Dressed atoms plus an ascending row of any shape for each case. It answers as `Dressed`."""

    dressed: Dressed
    added: np.ndarray  # (cases, atoms)

    def atoms(self) -> np.ndarray:
        """Return all the atoms, shape (cases, atoms)."""
        atoms = self.dressed.atoms()
        atoms += self.added
        return atoms

    def pick(self, ranks: np.ndarray) -> np.ndarray:
        """Return the atoms of each case's own `ranks`."""
        atoms = self.dressed.pick(ranks)
        atoms += np.take_along_axis(self.added.T, ranks, axis=0)
        return atoms

    def towards_raw(self, share: np.ndarray) -> Blended:
        """Move each case's atoms a share of the way to the members' own quantiles."""
        return Blended(self.dressed.towards_raw(share), self.added * (1 - share[:, None]))

    def compare(self, observed: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Count the atoms below, at and above each observation, shape (3, cases)."""
        with np.errstate(over="ignore"):
            atoms = self.atoms().astype(observed.dtype, copy=False).clip(*ends)
        orders = np.less, np.equal, np.greater
        return np.stack(
            [order(atoms, observed[:, None]).sum(axis=1, dtype=np.int32) for order in orders]
        )


def dress(
    members: np.ndarray,
    summary: np.ndarray,
    spread: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    standard: np.ndarray,
    share: float,
) -> Dressed:
    """Return atoms round `centre`, from the `members` that `sorted_tiles` gives.

    An atom is `share` of the quantile `standard`, which has variance one, and the rest of the
    members' quantile at the same level. `summary` holds the members' mean and own spread, and
    `spread` is the floored one: what the floor added is filled with the fitted shape too.
    """
    own = (1 - share) * scale
    with np.errstate(invalid="ignore", over="ignore"):
        origin, fitted = centre - own * summary[0], scale * spread - own * np.fmax(summary[1], 0)
    return Dressed(members, origin, own, fitted, standard)


@kernel
def _pick(dressed: Dressed, ranks: np.ndarray, atoms: np.ndarray) -> None:
    members, standard = dressed.members, dressed.standard
    for start in range(0, dressed.origin.size, LANES):
        tile, parts = members[start // LANES], _parts(dressed, start)
        size = max(_present(tile), 1)
        are_alike = ranks.shape[1] == 1 and everywhere(size == len(tile))
        for k in range(len(ranks)):
            if are_alike:
                position = _position(ranks[k, 0] + 0.5, len(tile) + 0.0, standard.size)
                low, rise = _between(tile, int(position), len(tile))
                found = _blend(parts, low, rise, position - int(position), standard[ranks[k, 0]])
            else:
                shared = ranks.shape[1] == 1
                rank = (
                    repeated(ranks[k, 0], LANES) if shared else load_within(ranks[k], start, LANES)
                )
                positions = _position(converted(rank, np.float64) + 0.5, size, standard.size)
                below = converted(positions, np.int32)
                at = below * LANES + load(_LANE, 0, LANES)
                low = converted(gathered(tile, 0, at), np.float64)
                rise = gathered(tile, 0, where(below + 1 < size, at + LANES, at)) - low
                found = _blend(parts, low, rise, positions - below, gathered(standard, 0, rank))
            store_within(atoms[k], start, found)


@kernel
def _compare(
    dressed: Dressed,
    observed: np.ndarray,
    ends: np.ndarray,
    member: np.ndarray,
    beyond: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Try every atom, since a bisection would take longer to gather each case's own.

    `member` and `beyond` are room for where the atoms lie among the members.
    """
    n_atoms, planned, none = dressed.standard.size, 0, repeated(np.int32(0), LANES)
    for start in range(0, observed.size, LANES):
        tile, parts = dressed.members[start // LANES], _parts(dressed, start)
        y = load_within(observed, start, LANES)
        whole = parts[0] + parts[1] + parts[2]
        sizes = where((y == y) & (whole == whole), _present(tile), 0)
        known, below, up_to = sizes > 0, none, none
        while largest(sizes, 1) > 0:  # Mostly all cases have the same number of members.
            size = int(largest(sizes, 1))
            for atom in range(n_atoms if size != planned else 0):
                position = _position(atom + 0.5, size + 0.0, n_atoms)
                member[atom], beyond[atom] = int(position), position - int(position)
            planned, less, at_most, loaded = size, none, none, 0
            low, rise = _between(tile, loaded, size)
            for atom in range(n_atoms):
                if member[atom] != loaded:
                    loaded = member[atom]
                    low, rise = _between(tile, loaded, size)
                value = _blend(parts, low, rise, beyond[atom], dressed.standard[atom])
                rounded = converted(value, observed.dtype)
                less, at_most = less + (rounded < y), at_most + (rounded <= y)
            below, up_to = where(sizes == size, less, below), where(sizes == size, at_most, up_to)
            sizes = where(sizes == size, 0, sizes)
        below, up_to = where(y > ends[0], below, 0), where(y < ends[1], up_to, n_atoms)
        store_within(counts[0], start, below)
        store_within(counts[1], start, where(known, up_to - below, 0))
        store_within(counts[2], start, where(known, n_atoms - up_to, 0))


@inner_kernel
def _parts(dressed: Dressed, start: int) -> tuple[Any, Any, Any]:
    origin, own = load_within(dressed.origin, start, LANES), load_within(dressed.own, start, LANES)
    return origin, own, load_within(dressed.fitted, start, LANES)


@inner_kernel
def _present(tile: np.ndarray) -> Any:
    """Return how many members each case has."""
    size = repeated(0.0, LANES) + len(tile)
    for member in range(len(tile) - 1, -1, -1):
        values = load(tile, member * LANES, LANES)
        if everywhere(values == values):
            break
        size = where(values == values, size, member)
    return size


@inner_kernel
def _position(middle: Any, size: Any, n_atoms: int) -> Any:
    """Return where an atom's level lies among `size` members, which are numbered from 0."""
    return min(max(middle * (size / n_atoms) - 0.5, 0.0), size - 1)


@inner_kernel
def _between(tile: np.ndarray, member: int, size: int) -> tuple[Any, Any]:
    """Return a member of each case, and the rise from there to the next."""
    low = converted(load(tile, member * LANES, LANES), np.float64)
    return low, load(tile, min(member + 1, size - 1) * LANES, LANES) - low


@inner_kernel
def _blend(parts: tuple[Any, Any, Any], low: Any, rise: Any, beyond: Any, standard: Any) -> Any:
    origin, own, fitted = parts
    return fused(own, fused(beyond, rise, low), fused(fitted, standard, origin))

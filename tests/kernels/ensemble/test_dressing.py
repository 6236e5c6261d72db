import numpy as np
import pytest
from scipy import stats

from cpit_xr.kernels.ensemble.dressing import dress
from cpit_xr.kernels.ensemble.members import Members, summarise
from cpit_xr.kernels.ensemble.sorting import sorted_tiles


def tiles(members):
    return sorted_tiles(Members.of(members.T))[0]


def test_atoms_blend_the_fitted_quantiles_with_the_members_own():
    rng = np.random.default_rng(0)
    members = np.sort(rng.normal(size=(5, 9)))
    members[2, 6:] = np.nan
    levels = (np.arange(40) + 0.5) / 40
    standard, centre, scale = stats.norm.ppf(levels), rng.normal(size=5), rng.uniform(1, 2, 5)
    mean, spread = summary = summarise(Members.of(members.T))
    own = np.nanquantile(members, levels, axis=1, method="hazen").T - mean[:, None]
    expected = centre[:, None] + scale[:, None] * (0.7 * spread[:, None] * standard + 0.3 * own)
    np.testing.assert_allclose(
        dress(tiles(members), summary, spread, centre, scale, standard, 0.7).atoms(), expected
    )


def test_equal_members_get_the_full_floored_spread():
    members, one, standard = np.full((1, 4), 3.0), np.ones(1), np.array([-1.0, 0, 1])
    atoms = dress(
        tiles(members), summarise(Members.of(members.T)), 2 * one, 5 * one, one, standard, 0.7
    )
    np.testing.assert_allclose(atoms.atoms(), [[3, 5, 7]])


def ragged(n_atoms, n_members, dtype):
    """Return dressed cases of which some lack members, and some are the raw members themselves."""
    rng = np.random.default_rng(n_atoms)
    members = rng.normal(size=(403, n_members)).round(1).astype(dtype)
    members[:90][rng.random((90, n_members)) < 0.3] = np.nan
    members[100], members[101] = np.nan, 0.5
    summary, standard = summarise(Members.of(members.T)), np.linspace(-2, 2, n_atoms)
    centre, scale = rng.normal(0, 2, 403), rng.uniform(1, 2, 403)
    centre[102] = np.nan
    dressed = dress(tiles(members), summary, np.fmax(summary[1], 0.1), centre, scale, standard, 0.7)
    return dressed.towards_raw(1.0 * (np.arange(403) % 3 == 2)), rng


@pytest.mark.parametrize(("dtype", "of_observed"), [("f4", "f4"), ("f8", "f4"), ("f8", "f8")])
@pytest.mark.parametrize(("n_atoms", "n_members"), [(2, 9), (7, 1), (9, 9), (200, 2), (200, 51)])
@pytest.mark.parametrize("ends", [(-np.inf, np.inf), (0, 1.1)])
def test_counts_are_those_of_the_atoms_themselves(n_atoms, n_members, dtype, of_observed, ends):
    (dressed, rng), ends = ragged(n_atoms, n_members, dtype), np.array(ends, of_observed)
    atoms = dressed.atoms().T.astype(of_observed).clip(*ends)
    observed = rng.normal(1, 3, 403).astype(of_observed).clip(*ends)
    observed[::2] = atoms[rng.integers(0, n_atoms, 403), np.arange(403)][::2]
    observed[60], observed[[100, 102]] = np.nan, 0
    expected = np.sum([atoms < observed, atoms == observed, atoms > observed], axis=1)
    np.testing.assert_array_equal(dressed.compare(observed, ends), expected)


@pytest.mark.parametrize("n_members", [1, 2, 51])
def test_a_cases_own_ranks_pick_from_its_ascending_atoms(n_members):
    dressed, rng = ragged(200, n_members, "f4")
    atoms, ranks = dressed.atoms(), rng.integers(0, 200, (5, 403))
    np.testing.assert_array_equal(atoms, np.sort(atoms))
    np.testing.assert_array_equal(dressed.pick(ranks), np.take_along_axis(atoms.T, ranks, 0))

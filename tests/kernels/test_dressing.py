import numpy as np
from scipy import stats

from cpit_xr.kernels.dressing import dress
from cpit_xr.kernels.members import Members, summarise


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
        dress(members, summary, spread, centre, scale, standard, 0.7), expected
    )


def test_equal_members_get_the_full_floored_spread():
    members, one, standard = np.full((1, 4), 3.0), np.ones(1), np.array([-1.0, 0, 1])
    atoms = dress(members, summarise(Members.of(members.T)), 2 * one, 5 * one, one, standard, 0.7)
    np.testing.assert_allclose(atoms, [[3, 5, 7]])

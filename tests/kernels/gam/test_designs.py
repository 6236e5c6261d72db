import numpy as np
import pytest

from cpit_xr.kernels.gam.designs import (
    BLOCK,
    TILE,
    TILES_A_RUN,
    centre_columns,
    fill_grams,
    term_range,
    tiled,
)
from tests.kernels.calling import called

RNG = np.random.default_rng(0)
N_TILES = 2 * TILES_A_RUN + 5
COLUMNS, WEIGHT = RNG.normal(size=(12, N_TILES * TILE)), RNG.uniform(0.5, 2, N_TILES * TILE)


def in_tiles(columns):
    return columns.reshape(len(columns), -1, TILE).swapaxes(0, 1).copy()


def test_tiles_hold_every_case_once_and_mix_no_parts():
    part = RNG.choice([1, 2, 4], 150)
    order, of_tile = tiled(part)
    assert sorted(order[order >= 0]) == list(range(150))
    for cases, own in zip(order.reshape(-1, TILE), of_tile, strict=True):
        assert set(part[cases[cases >= 0]]) == {own}


@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-11), ("f4", 3e-4)])
def test_each_fold_has_the_gram_matrix_of_its_own_tiles(dtype, error):
    fold = np.repeat([0, 2, 3], [1, N_TILES - 4, 3])
    grams, room = np.full((4, 12, 16), np.nan), np.empty((TILES_A_RUN, BLOCK, TILE), dtype)
    called(fill_grams)(in_tiles(COLUMNS).astype(dtype), WEIGHT.astype(dtype), fold, grams, room)
    for k, gram in enumerate(grams):
        expected = COLUMNS * WEIGHT * np.repeat(fold == k, TILE) @ COLUMNS.T
        np.testing.assert_allclose(np.tril(gram[:, :12]), np.tril(expected), rtol=0, atol=error)


def test_centring_leaves_exactly_nothing_of_a_constant():
    columns, share = COLUMNS.copy(), WEIGHT / WEIGHT.sum()
    columns[3] = 280.1
    design, centre = in_tiles(columns), np.zeros(12)
    called(centre_columns)(design, share, 1, centre)
    np.testing.assert_allclose(centre, [0, *columns[1:] @ share])
    np.testing.assert_array_equal(design, in_tiles(columns - centre[:, None]))
    assert not design[:, 3].any()


def test_the_range_of_a_term():
    coefficient = RNG.normal(size=12)
    term = coefficient[4:7] @ COLUMNS[4:7]
    found = called(term_range)(in_tiles(COLUMNS), coefficient, 4, 7)
    np.testing.assert_allclose(found, (term.min(), term.max()))

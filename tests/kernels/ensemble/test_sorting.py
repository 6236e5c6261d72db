import numpy as np
import pytest

from cpit_xr.kernels.ensemble import sorting
from cpit_xr.kernels.ensemble.members import Members, summarise
from cpit_xr.kernels.simd import network


@pytest.mark.parametrize(
    ("size", "dtype"),
    [(1, "f4"), (2, "f8"), (7, "f4"), (8, "f4"), (11, "f8"), (50, "f4"), (51, "f8"), (300, "f4")],
)
@pytest.mark.parametrize("cases", [75, 2003])
def test_rows_equal_numpys(cases, size, dtype):
    rng = np.random.default_rng(size)
    values = rng.normal(size=(cases, size)).round(1).astype(dtype)
    values[40:][rng.random((cases - 40, size)) < 0.1] = np.nan
    values[50], values[51, -1], values[30:70:3, 0] = np.nan, -np.inf, np.inf
    values[:5, 0] = -0.0
    rows = sorting.sorted_rows(Members.of(values.T))
    np.testing.assert_array_equal(rows, np.sort(values))
    assert not np.signbit(rows[rows == 0]).any()
    tiles, summary = sorting.sorted_tiles(Members.of(values.T))
    np.testing.assert_array_equal(tiles.swapaxes(1, 2).reshape(-1, size)[:cases], rows)
    np.testing.assert_array_equal(summary, summarise(Members.of(values.T)))


def ordered(a, b):
    return [a & b, a | b]


@pytest.mark.parametrize("size", range(2, 129))
def test_the_network_merges_all_sorted_runs_of_zeros_and_ones(size):
    # By the zero-one principle it then merges any sorted runs, and so sorts anything.
    lengths = size // 2, size - size // 2
    zeros = np.indices(np.add(lengths, 1)).reshape(2, -1)
    a, b = (list(np.arange(n)[:, None] >= z) for n, z in zip(lengths, zeros, strict=True))
    np.testing.assert_array_equal(network._merge(a, b, ordered), np.sort(a + b, axis=0))

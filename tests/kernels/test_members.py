import numpy as np
import pytest

from cpit_xr.kernels.members import read_columns, shift_and_scale, sorted_rows, summarise


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 50, 51, 129, 300])
@pytest.mark.parametrize("layout", ["members last", "members first", "scattered"])
def test_rows_equal_numpys(layout, size, dtype):
    rng = np.random.default_rng(size)
    values = rng.normal(size=(75, size)).round(1).astype(dtype)
    values[40:][rng.random((35, size)) < 0.1] = np.nan
    values[70, 0], values[71, -1] = np.inf, -np.inf
    values[72, 0] = 9.969209968386869e36
    cases = rng.permutation(75) if layout == "scattered" else np.arange(75)
    if layout == "members first":
        address = values.T.ravel(), cases, 75
    else:
        address = values.ravel(), cases * size, 1
    expected = np.where(abs(values) < 1e30, values, np.nan)[cases]
    columns = read_columns(*address, size)
    np.testing.assert_array_equal(columns.T, expected)
    np.testing.assert_array_equal(sorted_rows(columns), np.sort(expected))


@pytest.mark.parametrize("size", range(2, 14))
def test_the_network_sorts_every_pattern_of_zeros_and_ones(size):
    # By the zero-one principle it then sorts anything.
    patterns = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(np.float32)
    rows = sorted_rows(patterns.T.copy())
    np.testing.assert_array_equal(rows, np.sort(patterns))


def test_summaries_are_float64_sums_that_skip_gaps():
    rows = np.random.default_rng(0).normal(101_325, 0.05, (30, 50)).astype(np.float32)
    rows[3, 0] = rows[4, 10:] = np.nan
    exact = rows.astype(float)
    mean, spread = summarise(rows.T.copy())
    np.testing.assert_allclose(mean, np.nanmean(exact, axis=1), rtol=1e-14)
    np.testing.assert_allclose(spread, np.nanstd(exact, axis=1, ddof=1), rtol=1e-9)


def test_equal_members_have_no_spread_and_a_lone_member_has_no_summary():
    rows = np.array([[0.1, 0.1, 0.1], [np.nan, 0.1, np.nan], [np.nan] * 3])
    np.testing.assert_array_equal(
        summarise(rows.T.copy()), [[0.1, np.nan, np.nan], [0, np.nan, np.nan]]
    )


def test_shift_and_scale():
    columns = np.arange(6.0).reshape(3, 2)
    shift_and_scale(columns, np.array([1.0, -1]), np.array([2.0, 0.5]))
    np.testing.assert_array_equal(columns.T, [[1, 5, 9], [-0.5, 0.5, 1.5]])

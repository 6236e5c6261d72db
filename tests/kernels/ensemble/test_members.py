import numpy as np
import pytest

from cpit_xr.kernels.ensemble.members import Members, by_rows, flat_view, summarise


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 50, 129])
@pytest.mark.parametrize("layout", ["members last", "members first"])
@pytest.mark.parametrize("scattered", [False, True])
def test_any_layout_is_read_with_nan_for_what_is_no_value(scattered, layout, size, dtype):
    rng = np.random.default_rng(size)
    values = rng.normal(size=(75, size)).astype(dtype)
    values[40:][rng.random((35, size)) < 0.1] = np.nan
    values[20, 0], values[71, -1], values[72, 0] = np.inf, -np.inf, 9.969209968386869e36
    cases = np.arange(75)
    if scattered:
        cases[[3, 9]], cases[32:] = (9, 3), rng.permutation(cases[32:])
    if layout == "members first":
        members = Members(flat_view(values.T.copy()), cases, 75, size)
    else:
        members = Members(flat_view(values), cases * size, 1, size)
    expected = np.where(abs(values) < 1e30, values, np.nan)[cases]
    np.testing.assert_array_equal(members.columns().T, expected)


def test_values_that_are_read_already_keep_their_infinities():
    columns = np.array([[1, -np.inf], [1e38, np.nan]])
    np.testing.assert_array_equal(Members.of(columns).columns(), columns)


@pytest.mark.parametrize("cases", [1, 15, 16, 17, 100])
def test_a_correction_is_rounded_once(cases):
    rng = np.random.default_rng(0)
    columns = rng.normal(280, 1, (5, cases)).astype(np.float32)
    scale = rng.uniform(1, 2, 2 * cases)[::2]
    found = Members.of(columns).corrected(-280 * scale, scale).columns()
    np.testing.assert_array_equal(found, (-280 * scale + scale * columns).astype(np.float32))


@pytest.mark.parametrize("shape", [(1, 40), (7, 40), (8, 3), (21, 40)])
def test_a_matrix_is_laid_out_by_rows(shape):
    whole = np.random.default_rng(0).normal(size=(60, 50))
    whole[2, 1] = np.inf
    for matrix in (whole.T, whole, whole.T[::2], whole.T[:, ::-1]):
        part = matrix[1:][: shape[0], : shape[1]]
        assert by_rows(part).flags.c_contiguous
        np.testing.assert_array_equal(by_rows(part), part)


def test_summaries_are_float64_sums_that_skip_gaps():
    rows = np.random.default_rng(0).normal(101_325, 0.05, (30, 50)).astype(np.float32)
    rows[3, 0] = rows[4, 10:] = np.nan
    exact = rows.astype(float)
    mean, spread = summarise(Members.of(rows.T))
    np.testing.assert_allclose(mean, np.nanmean(exact, axis=1), rtol=1e-14)
    np.testing.assert_allclose(spread, np.nanstd(exact, axis=1, ddof=1), rtol=1e-9)


def test_equal_members_have_no_spread_and_a_lone_member_has_only_a_mean():
    rows = np.array([[0.1, 0.1, 0.1], [np.nan, 0.1, np.nan], [np.nan] * 3])
    np.testing.assert_array_equal(
        summarise(Members.of(rows.T)), [[0.1, 0.1, np.nan], [0, np.nan, np.nan]]
    )


def test_a_gap_changes_no_neighbours_summary():
    rows = np.random.default_rng(0).normal(size=(20, 9))
    before = summarise(Members.of(rows.T))
    rows[5, 0] = np.nan
    after = summarise(Members.of(rows.T))
    np.testing.assert_array_equal(np.delete(after, 5, axis=1), np.delete(before, 5, axis=1))


def test_bounds_hold_before_and_after_a_correction():
    members = Members.of(np.array([[-1.0, 0.5], [3, 9], [np.nan, 1]])).within(0, 4)
    np.testing.assert_array_equal(members.columns(), [[0, 0.5], [3, 4], [np.nan, 1]])
    corrected = members.corrected(np.array([1.0, -1]), np.array([2.0, 1]))
    np.testing.assert_array_equal(corrected.columns(), [[1, 0], [4, 3], [np.nan, 0]])


def test_the_root_is_taken_within_the_bounds_and_before_the_line():
    columns = np.array([[-1, 0, 2.25, 100, np.nan]], np.float32)
    rooted = Members.of(columns).within(0, 9)._replace(rooted=True)
    found = rooted.corrected(np.full(5, -1.0), np.full(5, 4.0)).columns()
    np.testing.assert_array_equal(found, [[-1, -1, 5, 11, np.nan]])

import numba
import numpy as np
import pytest

from cpit_xr.kernels.compile import kernel
from cpit_xr.kernels.simd.vectors import (
    converted,
    everywhere,
    folded,
    fused,
    gathered,
    joined,
    lanes_of,
    load,
    load_within,
    repeated,
    run_sums,
    sqrt,
    store,
    store_within,
    where,
    zeros,
)

A = np.array([-2.5, -0.0, 1, 3, np.nan, 7, np.inf, 0.1], np.float32)
B = np.array([4, 2, 1, np.nan, 5, -7, 3, 0.1])


def test_arithmetic_equals_numpys():
    @numba.njit
    def work(a, b, out):
        x, y = load(a, 0, 8), load(b, 0, 8)
        store(out, 0, (2 - x) * y / 3 + -x)
        store(out, 8, where((x < y) | (x == 7), sqrt(abs(x)), 0.1))
        store(out, 16, (x >= y) & (y > 0) & (x <= 3))
        store(out, 24, min(x, y))
        store(out, 32, max(x, 1))

    work(A, B, out := np.empty((5, 8)))
    with np.errstate(invalid="ignore"):
        expected = [
            (2 - A) * B / 3 - A,
            np.where((A < B) | (A == 7), np.sqrt(abs(A)), 0.1),
            (A >= B) & (B > 0) & (A <= 3),
            list(map(min, A, B)),
            np.maximum(A, 1),
        ]
    np.testing.assert_array_equal(out, expected)


def test_lanes_are_summed_and_tested():
    @numba.njit
    def work(a, out):
        x = load(a, 0, 8)
        store(out, 0, folded(x, 2))
        return folded(x, 1), everywhere(x >= 0), everywhere(x < 7)

    assert work(np.arange(8.0), out := np.empty(2)) == (28, True, False)
    assert out.tolist() == [12, 16]


def test_lanes_are_rearranged():
    @numba.njit
    def work(a, out):
        x = load(a, 0, 4)
        store(out[0], 0, joined(x, load(a, 10, 4)))
        store(out[1], 0, repeated(x, 8))
        store(out[2], 0, run_sums(load(a, 0, 32), 8))
        store(out[3], 0, gathered(a, 5, converted(3.5 * load(a, 0, 8), np.int32)))
        store(out[4], 0, fused(3, load(a, 0, 8), zeros(a, 8) + lanes_of(a, 2)))

    work(a := np.arange(32, dtype=np.float32), out := np.empty((5, 8)))
    expected = [
        np.r_[a[:4], a[10:14]],
        np.tile(a[:4], 2),
        a.reshape(8, 4).sum(axis=1),
        5 + np.floor(3.5 * a[:8]),
        3 * a[:8] + 32,
    ]
    np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("length", [1, 3, 4, 6])
def test_the_end_of_an_array_is_never_passed(length):
    source, target = np.arange(1.0, 9), np.full(8, -1.0)
    seen = copy_four(source[:length], target[:length])
    copied = min(length, 4)
    assert seen == source[:copied].sum()
    assert target.tolist() == [*source[:copied], *[-1] * (8 - copied)]


def test_an_array_with_strides_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        copy_four(np.arange(8.0)[::2], np.empty(4))


@pytest.mark.parametrize(("source_at", "target_at"), [(5, 0), (-1, 0), (0, 5), (0, -1)])
def test_bounds_checks_cover_loads_and_stores(source_at, target_at, monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)

    @kernel
    def move(source, source_at, target, target_at):
        store(target, target_at, load(source, source_at, 4))

    room = np.zeros((2, 16))
    move(room[0, 4:12], 4, room[1, 4:12], 4)
    with pytest.raises(IndexError, match="vector"):
        move(room[0, 4:12], source_at, room[1, 4:12], target_at)


@numba.njit
def copy_four(source, target):
    values = load_within(source, 0, 4)
    store_within(target, 0, values)
    return folded(values, 1)

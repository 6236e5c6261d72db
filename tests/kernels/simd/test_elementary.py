import numba
import numpy as np

from cpit_xr.kernels.simd.elementary import exp, log, log1p
from cpit_xr.kernels.simd.vectors import load, store


@numba.njit(fastmath={"contract"})
def both(x):
    out = np.empty((3, x.size))
    for at in range(0, x.size, 4):
        store(out[0], at, exp(load(x, at, 4)))
        store(out[1], at, log1p(load(x, at, 4)))
        store(out[2], at, log(load(x, at, 4)))
    return out


def test_the_exponential_equals_numpys():
    x = np.linspace(-690, 690, 100_000)
    # Rounding the argument alone moves the answer by |x| units.
    assert (abs(both(x)[0] / np.exp(x) - 1) <= 2.3e-16 * (3 + abs(x))).all()


def test_the_exponential_is_held_within_its_range_and_keeps_nan():
    found = both(np.array([-np.inf, 1e300, np.nan, 0]))[0]
    np.testing.assert_array_equal(found, [2.0**-1000, 2.0**1000, np.nan, 1])


def test_the_logarithm_equals_numpys():
    x = np.concatenate([np.linspace(0, 1, 100_000), np.logspace(-300, 0, 1000)])
    np.testing.assert_allclose(both(x)[1], np.log1p(x), rtol=1e-15)
    x = np.concatenate([np.linspace(0.01, 4, 100_000), np.logspace(-307, 308, 1000)])
    np.testing.assert_allclose(both(x)[2], np.log(x), rtol=1e-15, atol=1e-15)


def test_float32_is_as_exact_within_its_own_range():
    x = np.linspace(-40, 40, 100_000, dtype=np.float32)
    assert (abs(both(x)[0] / np.exp(x, dtype=float) - 1) <= 1.2e-7 * (3 + abs(x))).all()
    x = np.linspace(0, 1, 100_000, dtype=np.float32)
    np.testing.assert_allclose(both(x)[1], np.log1p(x, dtype=float), rtol=5e-7)
    found = both(np.array([-np.inf, 1e30, np.nan, 0], np.float32))[0]
    np.testing.assert_array_equal(found, [2.0**-60, 2.0**60, np.nan, 1])

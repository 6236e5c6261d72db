import numpy as np

from cpit_xr.kernels.decay import decayed_sums, decaying_means

RNG = np.random.default_rng(0)
DAY = np.cumsum(RNG.choice([0.5, 1, 4], 60))
ERROR = np.where(RNG.random(60) < 0.2, np.nan, RNG.normal(size=60))


def slow(half_life, delay):
    age = DAY[:, None] - delay - DAY
    weight = np.where((age >= 0) & np.isfinite(ERROR), 0.5 ** (age / half_life), 0)
    return weight @ np.nan_to_num(ERROR) / (weight.sum(axis=1) + 0.5)


def fast(cases, memory, settled):
    return decaying_means(
        ERROR[None, cases], DAY[cases], np.array([2.0]), np.array([7.0]), memory, settled
    )[0, 0, 0]


def test_means_use_only_what_was_known():
    found = fast(slice(None), np.zeros((1, 1, 2)), -np.inf)
    np.testing.assert_allclose(found, slow(7, 2), atol=1e-6)


def test_the_memory_stands_for_the_cases_before_it():
    weight = np.where(np.isfinite(ERROR[:30]), 0.5 ** ((DAY[29] - DAY[:30]) / 7), 0)
    memory = np.array([[[weight @ np.nan_to_num(ERROR[:30]), weight.sum()]]])
    halfway = decayed_sums(ERROR[None], DAY, np.array([7.0]), np.zeros((1, 1, 2)), -np.inf, DAY[12])
    carried = decayed_sums(ERROR[None], DAY, np.array([7.0]), halfway, DAY[12], DAY[29])
    np.testing.assert_allclose(carried, memory)
    late = DAY[25:] - 2 >= DAY[29]
    found = fast(slice(25, None), memory, DAY[29])
    np.testing.assert_allclose(found[late], slow(7, 2)[25:][late], atol=1e-6)
    assert found[0] == 0  # The memory holds this case's future.

"""The paper's guarantees, by simulation. Replications are cells, so one fit covers them all."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

from cpit_xr.prediction.conformal_scores import SCORES
from tests.prediction.samples import predict, skewed

SHIFT, SCALE = 0.5, 1.3  # Of the observations; the members are standard normal.


def simulate(replications, size, **cases):
    rng = np.random.default_rng(0)
    shape, dims = (replications, sum(cases.values())), ("replication", "time")
    return xr.Dataset(
        {
            "forecast": ((*dims, "member"), rng.normal(size=(*shape, size))),
            "observed": (dims, rng.normal(SHIFT, SCALE, shape)),
        },
        {
            "replication": np.arange(replications),
            "time": np.arange(shape[1]),
            "split": ("time", np.repeat(list(cases), list(cases.values()))),
        },
    )


def rank_cell_cdf(size, t):
    """The true CDF of the rank-cell PIT, from the binomial law of the observation's rank."""

    def density(y):
        return stats.binom.pmf(range(size + 1), size, stats.norm.cdf(y)) * stats.norm.pdf(
            y, SHIFT, SCALE
        )

    chances = integrate.quad_vec(density, -12, 12)[0]
    return np.interp(t, np.linspace(0, 1, size + 2), np.append(0, chances.cumsum()))


@pytest.mark.parametrize("bias", ["none", "global"])
@pytest.mark.parametrize("ties", [False, True])
def test_theorem_1_the_conformal_pit_is_uniform_on_its_grid(bias, ties):
    pairs = simulate(8000, 5, bias=30, calibration=7, test=1)
    pairs = pairs.clip(min=0) if ties else pairs
    model = pairs.cpit.fit(bias=bias, keep_pit=True, bounds=(0 if ties else None, None))
    pit = model.conformal_pit(pairs.isel(time=[-1]))
    values, counts = np.unique(pit, return_counts=True)
    np.testing.assert_allclose(values, np.arange(1, 9) / 8)
    assert stats.chisquare(counts).pvalue > 0.01


def test_without_calibration_the_conformal_pit_is_the_rank_cell_pit():
    pairs = simulate(1, 4, test=4000)
    pit = pairs.cpit.fit(bias="none", calibration="none").conformal_pit(pairs.drop_vars("split"))
    np.testing.assert_array_equal(
        np.floor(pit * 5), (pairs.forecast < pairs.observed).sum("member")
    )
    assert stats.kstest(pit[0], lambda t: rank_cell_cdf(4, t)).pvalue > 0.01


@pytest.fixture(scope="module")
def held_out_and_new():
    pairs = simulate(6000, 8, bias=20, calibration=20, interval=12, test=1)
    pred = pairs.cpit.predict(pairs.cpit.fit(bias="global"))
    return pred.sel(time=pairs.split == "interval"), pred.isel(time=-1), pairs.observed


@pytest.mark.parametrize("score", SCORES)
def test_theorem_2_coverage_is_the_rank_over_n_plus_one(held_out_and_new, score):
    """A rank that is off by one moves the coverage by 1/13, twelve standard errors or more."""
    held_out, new, observed = held_out_and_new
    sets = held_out.smooth().conformalize(observed, score).interval(new.smooth(), [0.5, 0.8, 0.9])
    covered = (sets.lower <= observed[:, -1]) & (observed[:, -1] <= sets.upper)
    np.testing.assert_allclose(covered.mean("replication"), np.array([7, 11, 12]) / 13, atol=0.02)


@pytest.mark.filterwarnings("ignore:.*ends are infinite")
def test_theorem_2_a_step_cdf_covers_at_least_the_level(held_out_and_new):
    held_out, new, observed = held_out_and_new
    sets = held_out.conformalize(observed).interval(new, [0.3, 0.5, 0.8])
    covered = (sets.lower <= observed[:, -1]) & (observed[:, -1] <= sets.upper)
    assert (covered.mean("replication") >= sets.level).all()


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("rule", ["cpit", "cpit-truncated"])
def test_theorem_3_the_cdf_stays_near_that_of_the_true_weights(rule, smooth):
    size, n, risk = 4, 4000, 0.05
    pairs = simulate(60, size, calibration=n, test=1)
    new = pairs.isel(time=-1)
    fitted = new.cpit.predict(pairs.cpit.fit(bias="none", calibration=rule))
    printed, ours = (rank_cell_cdf(size, np.arange(size + 1) / m) for m in (size + 1, size))
    right, wrong = (ours, printed) if rule == "cpit" else (printed, ours)
    slack = np.sqrt(np.log(2 / risk) / (2 * n)) + 1 / (n + 1)
    # Without the normalisation the bound is the slack itself.
    bound = slack if rule == "cpit" else 2 * slack / (printed[-1] - slack)

    def share_beyond_the_bound(weight):
        both = fitted, predict(new.forecast, weight)
        one, other = ((p.smooth(0.1) if smooth else p).cdf(np.linspace(-4, 4, 400)) for p in both)
        return (abs(one - other).max("threshold") > bound).mean()

    assert share_beyond_the_bound(np.diff(right)) <= risk
    assert share_beyond_the_bound(np.diff(wrong)) > 0.5
    assert share_beyond_the_bound(np.roll(np.diff(right), 1)) > 0.5


def test_proposition_1_smoothing_moves_the_distribution_little():
    members, weight, _ = skewed(cases=10)
    step = predict(members, weight)
    smooth = step.smooth()
    limit = smooth.to_dataset()["bandwidth"] * np.sqrt(2 / np.pi)
    draws = smooth.sample(5000).values.T
    distances = [
        stats.wasserstein_distance(a, b, weight) for a, b in zip(members, draws, strict=True)
    ]
    assert (distances <= limit).all()
    for lipschitz in (np.sin, lambda y: abs(y - 3)):
        assert (abs(smooth.expect(lipschitz) - step.expect(lipschitz)) <= limit).all()
    assert (smooth.pdf(np.linspace(-10, 25, 50)) > 0).all()


def test_proposition_1_is_tight_for_atoms_far_apart():
    """Any other weights or bandwidth would give another distance."""
    step, grid = predict([0.0, 40, 90], [0.2, 0.5, 0.3]), np.arange(-20, 110, 0.04) + 0.02
    distance = abs(step.smooth(2).cdf(grid) - step.cdf(grid)).sum() * 0.04
    assert distance == pytest.approx(2 * np.sqrt(2 / np.pi), rel=1e-4)

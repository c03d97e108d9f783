from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special

import lcjax

pytestmark = pytest.mark.slow

SIDES = [1], [-1], [-1, 2]


def test_the_likelihood_equals_that_of_logcondens():
    table = np.loadtxt(Path(__file__).parents[2] / "fixtures/logcondens.csv", delimiter=",")
    expected, samples = table[:, 0], table[:, 1:]
    dist = lcjax.fit(samples, method="mle").dist
    np.testing.assert_allclose(dist.log_prob(samples.T).mean(axis=0), expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_on_the_integers_it_equals_a_general_optimiser(seed):
    counts = np.random.default_rng(seed).integers(1, 400, 9) * (np.arange(9) != 3)
    shares = counts / counts.sum()
    best = optimize.minimize(
        lambda logs: special.logsumexp(logs) - shares @ logs,
        np.zeros(9),
        constraints={"type": "ineq", "fun": lambda logs: -np.diff(logs, 2)},
        tol=1e-12,
    )
    dist = lcjax.fit(np.arange(9), weights=counts, discrete=True, method="mle").dist
    np.testing.assert_allclose(dist.prob(np.arange(9)), special.softmax(best.x), atol=1e-3)


@pytest.mark.parametrize("size", [100, 1000, 100_000])
def test_far_values_leave_it_the_maximum(size):
    """The MLE has the sample's mean, and no exponential or Laplace law is likelier."""
    body = np.random.default_rng(0).normal(size=size)
    samples = [np.append(body, far * np.array(at)) for far in (1e3, 1e4, 1e6, 1e9) for at in SIDES]
    for x, dist in zip(samples, lcjax.fit(samples, method="mle").dist, strict=True):
        deviation = np.abs(x - np.median(x)).mean()
        baseline = -1 - np.log(min(x.mean() - x.min(), x.max() - x.mean(), 2 * deviation))
        assert np.mean(dist.log_prob(x)) > baseline - 0.005
        assert dist.mean == pytest.approx(x.mean(), abs=0.1 * deviation)


@pytest.mark.parametrize("far", [-30_000, 30_000])
def test_a_far_count_leaves_it_the_samples_mean(far):
    counts = np.append(np.random.default_rng(0).poisson(3, 2000), far)
    dist = lcjax.fit(counts, discrete=True, method="mle").dist
    assert dist.mean == pytest.approx(counts.mean(), rel=0.02)


def test_a_close_pair_and_a_lone_value_converge():
    """A kink within the pair hardly differs from a tilt, which makes Newton steps overshoot."""
    gaps = np.geomspace(1e-3, 1e-1, 12)
    samples = np.stack([0 * gaps, 1 + 0 * gaps, 1 + gaps], axis=1)
    result = lcjax.fit(samples, method="mle")
    assert (result.status == lcjax.Status.OK).all()
    np.testing.assert_allclose(result.dist.mean, samples.mean(axis=1), atol=0.01)

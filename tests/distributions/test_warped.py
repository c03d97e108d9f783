"""A level and a spread under a shared error law, against SciPy's change of variables."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lcjax import LogConcaveMixture, Transformed, tv_distance
from lcjax.distributions.sharing import Shared, unshared
from lcjax.distributions.transform import ASINH, IDENTITY, Transform
from lcjax.distributions.warp import ResidualMap, Warp
from tests.distributions.reference import quick_jit
from tests.handmade import laplace

LEVELS, SPREADS = np.array([0.5, 2.0, 5.5]), np.array([0.2, 0.1, 0.15])
X, CHANCES = np.array([-1.0, 1, 2, 7, 9, 200, 300]), np.array([1e-6, 0.1, 0.5, 0.8, 0.9999])
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def rows(discrete=False, kind=IDENTITY):
    """log x = level + spread * e, where e is a Laplace value about 0, or 3 times in 10 about 2."""
    x, ones = np.geomspace(0.6, 1e5, 200), np.ones(2)
    warp = Warp(np.array(0.0), x, np.log(x), 1 / x, np.array([0.5 * discrete, np.inf]))
    parts = Transformed(laplace([0, 2]), Transform(kind * ones, 0 * ones, ones, ones))
    errors = LogConcaveMixture(np.array([0.7, 0.3]), parts)
    return Transformed(Shared(errors), ResidualMap.of(warp, LEVELS, SPREADS, discrete))


def true_cdf(x):
    e = (np.log(np.maximum(x, 0))[:, None] - LEVELS) / SPREADS
    return 0.7 * stats.laplace.cdf(e) + 0.3 * stats.laplace(2).cdf(e)


@quick_jit
def evaluate(dist):
    names = "prob", "cdf", "log_sf", "hazard", "expected_excess"
    found = {name: getattr(dist, name)(X[:, None]) for name in names}
    found |= {name: getattr(dist, name) for name in ("mean", "variance", "mode")}
    found |= {"icdf": dist.icdf(CHANCES[:, None]), "entropy": dist.entropy()}
    return found | {"sample": dist.sample(jax.random.key(0), 4000), "first": dist.icdf(0)}


@pytest.mark.parametrize("discrete", [False, True])
def test_every_method_follows_the_change_of_variables(discrete, x32):
    found = jax.device_get(evaluate(rows(discrete)))
    if discrete:
        edges = np.append(0, np.arange(1.5, 30_000))
        points, widths = np.arange(1.0, len(edges)), np.ones(len(edges) - 1)
        below = np.where(X[:, None] < 1, 0, true_cdf(X + 0.5))
        prob = below - np.where(X[:, None] < 2, 0, true_cdf(X - 0.5))
    else:
        edges = np.geomspace(1e-3, 1e5, 400_000)
        points, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        below, prob = true_cdf(X), (true_cdf(X + 1e-4) - true_cdf(X - 1e-4)) / 2e-4
    masses = np.diff(true_cdf(edges), axis=0)
    close = {"rtol": 2e-3, "atol": 1e-7}
    assert_allclose(found["cdf"], below, **close)
    assert_allclose(found["prob"], prob, **close)
    assert_allclose(np.exp(found["log_sf"]), 1 - below, **close)
    left = 1 - below > 1e-6
    assert_allclose(found["hazard"][left], (prob / (1 - below + discrete * prob))[left], **close)
    assert_allclose(found["expected_excess"], np.maximum(points - X[:, None], 0) @ masses, **close)
    mean, heights = points @ masses, masses / widths[:, None]
    assert_allclose(found["mean"], mean, rtol=2e-4)
    assert_allclose(found["variance"], points**2 @ masses - mean**2, **close)
    assert_allclose(found["entropy"], -np.nansum(masses * np.log(heights), axis=0), atol=2e-3)
    assert_allclose(found["mode"], points[heights.argmax(axis=0)], rtol=1e-3)
    assert_array_equal(found["first"], int(discrete))
    for i, passed in enumerate(np.cumsum(masses, axis=0).T):
        assert_allclose(found["icdf"][:, i], points[np.searchsorted(passed, CHANCES)], rtol=1e-3)
        drawn = np.searchsorted(np.sort(found["sample"][:, i]), points, "right") / 4000
        assert np.abs(drawn - passed).max() < 2.5 / np.sqrt(4000)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-3, 40.5)])
def test_a_warp_has_its_inverse_and_its_slope(bounds):
    x, z = np.array([-2.0, -2, 0, 1, 40]), np.array([-2.0, -2, -1, 1, 2])
    warp = Warp(np.array(0.0), x, z, np.array([3, 3, 0.1, 9, 0.01]), np.array(bounds, float))
    points = np.linspace(-2.99, 40.49, 2001)
    images, log_slopes = warp.forward(points)
    assert_allclose(warp.forward(x)[0], z, atol=1e-12)
    assert_allclose(warp.inverse(images), points, atol=1e-9)
    rises = warp.forward(points + 1e-7)[0] - warp.forward(points - 1e-7)[0]
    assert_allclose(np.exp(log_slopes), rises / 2e-7, rtol=1e-3)
    assert warp.inverse(np.array([-np.inf, np.inf])).tolist() == list(bounds)


def test_gradients_are_those_of_the_formula_and_finite_outside_the_support(x32):
    def total(level, spread):
        dist = jax.tree.map(np.float32, rows())
        dist = Transformed(
            dist.base, dataclasses.replace(dist.transform, level=level, spread=spread)
        )
        return jax.numpy.log(dist.icdf(0.9)).sum() + dist.cdf(-1.0).sum() + dist.prob(-1.0).sum()

    by_level, by_spread = quick_jit(jax.grad(total, (0, 1)))(LEVELS, SPREADS)
    assert_allclose(by_level, 1, rtol=1e-3)
    # Past 2, the errors' sf is (0.7 + 0.3 e^2) exp(-e) / 2.
    assert_allclose(by_spread, np.log((0.7 + 0.3 * np.e**2) / 0.2), rtol=1e-3)


def test_a_power_tail_has_no_mean(x32):
    assert np.isposinf(quick_jit(lambda dist: dist.mean)(rows(kind=ASINH))).all()


def test_rows_share_one_law_however_they_are_picked_or_padded(x32):
    dist = rows()
    many = dist[np.arange(50) % 3]
    assert many.base.value.weights.shape == (2,) and dist[1].batch_shape == ()
    expected = true_cdf(np.array([7.0]))[0]
    assert_allclose(many.cdf(7.0), expected[np.arange(50) % 3], atol=1e-5)
    assert_allclose(quick_jit(lambda d: unshared(d).cdf(7.0))(dist), expected, atol=1e-5)
    distance = quick_jit(lambda d: tv_distance(d, d.to_piecewise_linear(0.01)))(dist)
    assert np.all((distance > 0) & (distance < 0.01))


def test_a_shift_and_a_scale_move_each_row(x32):
    dist, shifts, x = rows(), np.array([-5.0, 0, 100]), np.array([1.5, 7, 250])

    @quick_jit
    def answers(dist, x):
        return dist.cdf(x), dist.log_prob(x), dist.icdf(0.9), dist.mean, dist.variance

    cdf, log_prob, quantile, mean, variance = map(np.asarray, answers(dist, x))
    expected = cdf, log_prob - np.log(4), shifts + 4 * quantile, shifts + 4 * mean, 16 * variance
    assert_allclose(answers(shifts + 4 * dist, shifts + 4 * x), expected, rtol=1e-4)

"""`expected_excess`, `isf` and `shift + scale * dist`, against quadrature and SciPy."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from tests.distributions.reference import KINDS, build, density, grid, quick_jit
from tests.distributions.test_transformed import BASE, MAPS, laplace_in_z
from tests.handmade import laplace, rainfall

X = np.array([-400, -7.5, -1, 0, 0.25, 2, 5.5, 8, 33, 300])
CHANCES = np.array([1e-30, 1e-9, 0.03, 0.4, 0.6, 0.999])
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


@quick_jit
def excess(dist, x):
    return dist.expected_excess(x)


@pytest.mark.parametrize(("family", "discrete"), KINDS)
def test_the_expected_excess_is_the_sum_over_the_density(family, discrete, x32):
    batch, (points, weights) = build(family, discrete), grid(discrete)
    for dist, found in zip(batch, np.transpose(excess(batch, X[:, None])), strict=True):
        truth = np.maximum(points - X[:, None], 0) @ (density(dist, points) * weights)
        assert_allclose(found[:-1], truth[:-1], rtol=1e-4, atol=1e-33)  # the grid ends at 320


@pytest.mark.parametrize("discrete", [False, True])
def test_the_expected_excess_under_a_transform(discrete, x64):
    found = np.transpose(excess(laplace_in_z(discrete), X[:, None]))
    for own, (_, to_z, _) in zip(found, MAPS, strict=True):
        if discrete:
            k = np.arange(-20_000.0, 200_000)
            truth = np.maximum(k - X[:, None], 0) @ -np.diff(BASE.sf(to_z(np.append(k, 2e5) - 0.5)))
        else:
            cuts = [np.sort([x, *np.maximum(x, [-2, 0, 3, 20, 1e3]), np.inf]) for x in X]
            truth = [
                sum(
                    integrate.quad(lambda t, f=to_z: BASE.sf(f(t)), a, b, epsabs=0)[0]
                    for a, b in itertools.pairwise(ends)
                )
                for ends in cuts
            ]
        assert_allclose(own, truth, rtol=5e-3 if discrete else 1e-6)


def test_a_tail_with_no_mean_has_an_infinite_excess(x64):
    found = np.asarray(excess(laplace_in_z(rate=0.8), X[:, None]))
    assert np.isfinite(found[:, 0]).all() and np.isposinf(found[:, 1:]).all()


def test_the_expected_excess_with_atoms_and_at_odd_values(x32):
    dist, body = rainfall(3.0).dist, stats.loglaplace(2, scale=3)
    found = excess(dist, np.array([-2, 0, 5, np.inf, -np.inf, np.nan]))
    beyond = 0.6 * integrate.quad(body.sf, 5, np.inf)[0]
    expected = [2 + 0.6 * body.mean(), 0.6 * body.mean(), beyond, 0, np.inf, np.nan]
    assert_allclose(found, expected, rtol=1e-5)


def test_the_slope_of_the_expected_excess_is_minus_sf(x32):
    slope = quick_jit(jax.vmap(jax.grad(rainfall(3.0).dist.expected_excess)))
    x = np.array([-1, 0.5, 3.5, 40], np.float32)
    assert_allclose(slope(x), -0.6 * stats.loglaplace(2, scale=3).sf(x) - 0.4 * (x < 0), rtol=1e-4)


def test_isf_keeps_its_digits_where_one_minus_p_does_not(x32):
    isf = quick_jit(lambda dist, p: dist.isf(p))
    assert_allclose(isf(laplace(2.0), CHANCES), stats.laplace(2).isf(CHANCES), rtol=1e-5)
    expected = np.nan_to_num(stats.loglaplace(2, scale=3).isf(CHANCES / 0.6))
    assert_allclose(isf(rainfall(3.0).dist, CHANCES), expected, rtol=1e-4, atol=1e-3)
    ends = isf(laplace(2.0), np.array([0, 1, -0.1, 1.1, np.nan, 0.5]))
    assert_allclose(ends, [np.inf, -np.inf, np.nan, np.nan, np.nan, 2])


def test_isf_undoes_sf_on_the_integers(x32):
    k, dist = np.arange(-6.0, 60), laplace(2.0, discrete=True)
    back, found = quick_jit(lambda dist: (dist.isf(dist.sf(k)), dist.isf(CHANCES[1:])))(dist)
    assert_array_equal(back, k)
    assert_array_equal(found, stats.dlaplace(1, loc=2).isf(CHANCES[1:]))


@quick_jit
def answers(dist, x):
    found = {name: getattr(dist, name)(x) for name in ("cdf", "prob", "hazard", "expected_excess")}
    found |= {"mean": dist.mean, "mode": dist.mode, "entropy": dist.entropy()}
    return found | {"icdf": dist.icdf(0.9), "draw": dist.sample(jax.random.key(0))}


def test_a_shift_and_a_scale_follow_scipy(x32):
    moved, truth = 5 + 2 * (laplace(2.0) - 1) / 4, stats.laplace(5.5, 0.5)
    found = answers(moved, X[4:8])
    assert type(moved).__name__ == "LogConcave"
    assert_allclose(found["cdf"], truth.cdf(X[4:8]), rtol=1e-5)
    assert_allclose([found["mean"], found["entropy"]], [5.5, truth.entropy()], rtol=1e-5)


def test_atoms_and_logarithms_move_too(x32):
    dist, body = -4 + 2 * rainfall(3.0).dist, stats.loglaplace(2, loc=-4, scale=6)
    x = np.array([-5, -4, -1, 30])
    found = answers(dist, x)
    assert_allclose(found["cdf"], 0.4 * (x >= -4) + 0.6 * body.cdf(x), rtol=1e-5)
    assert_allclose(found["prob"], np.where(x == -4, 0.4, 0.6 * body.pdf(x)), rtol=1e-5)
    assert_allclose(found["hazard"][2:], (body.pdf(x) / body.sf(x))[2:], rtol=1e-5)
    beyond = 0.6 * integrate.quad(body.sf, 30, np.inf)[0]
    entropy = stats.entropy([0.4, 0.6]) + 0.6 * body.entropy()
    expected = [beyond, -1.6 + 0.6 * body.mean(), -4, body.isf(0.1 / 0.6), entropy]
    scalars = (found[name] for name in ("mean", "mode", "icdf", "entropy"))
    assert_allclose([found["expected_excess"][-1], *scalars], expected, rtol=1e-3)
    assert found["draw"] >= -4


@pytest.mark.parametrize("column", [list, np.array, pd.Series, jax.numpy.array])
def test_a_column_of_shifts_makes_a_batch(column):
    moved = column([1.0, 2.0, 3.0]) + laplace(10.0)
    assert moved.batch_shape == (3,) and moved.loc.tolist() == [11, 12, 13]


def test_the_shift_and_the_scale_have_gradients(x32):
    dist = rainfall(3.0).dist
    slopes = quick_jit(jax.grad(lambda a, b: (a + b * dist).icdf(0.7), (0, 1)))
    assert_allclose(slopes(1.0, 2.0), [1, 3], rtol=1e-4)


def test_what_cannot_be_moved_is_refused():
    for scale in 0, -1, np.inf, [1, -1]:
        with pytest.raises(ValueError, match="scale must be positive"):
            scale * laplace(0.0)
    with pytest.raises(TypeError, match="on the reals"):
        laplace(0.0, discrete=True) + 1
    with pytest.raises(TypeError, match="combine their draws"):
        laplace(0.0) + laplace(1.0)

"""Every method of every distribution, against sums and quadrature of the naive density."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.distributions.reference import KINDS, build, density, grid, quick_jit

LEVELS = np.array([1e-30, 1e-12, 1e-4, 0.05, 0.31, 0.5, 0.77, 0.99, 1 - 2.0**-20])
DRAWS = 4000


def probes(discrete):
    return np.arange(-60.0, 61) + (0 if discrete else 1 / 16)


@quick_jit
def evaluate(dist):
    x = probes(dist.discrete)[:, None]
    found = {name: getattr(dist, name)(x) for name in ("prob", "cdf", "sf", "log_sf", "hazard")}
    found |= {name: getattr(dist, name) for name in ("mean", "variance", "mode")}
    levels = jnp.concatenate([LEVELS, jnp.array([0, 1, -0.1, 1.1, np.nan])])[:, None]
    levels = jnp.concatenate([levels + 0 * dist.mean[None], found["cdf"]])
    return found | {
        "entropy": dist.entropy(),
        "icdf": dist.icdf(levels),
        "sample": dist.sample(jax.random.key(0), (DRAWS,)),
    }


@functools.cache
def truths(family, discrete):
    """For each member: itself, the grid, its density there, and the mass of each grid point."""
    points, weights = grid(discrete)
    densities = [(dist, density(dist, points)) for dist in build(family, discrete)]
    return [(dist, points, heights, heights * weights) for dist, heights in densities]


def tails(points, masses, x):
    cut = np.searchsorted(points, x, side="right")
    return np.r_[0, np.cumsum(masses)][cut], np.r_[np.cumsum(masses[::-1])[::-1], 0][cut]


CASES = [(*kind, False) for kind in KINDS] + [("concave", False, True), ("concave", True, True)]


@pytest.fixture(scope="module", params=CASES, ids=str)
def members(request):
    family, discrete, x64 = request.param
    with jax.enable_x64(x64):
        found = jax.device_get(evaluate(build(family, discrete)))
    assert all(leaf.dtype == (np.float64 if x64 else np.float32) for leaf in found.values())
    tolerance = 1e-7 if x64 else 3e-5
    return [
        ({name: leaf[..., i].astype(float) for name, leaf in found.items()}, *truth, tolerance)
        for i, truth in enumerate(truths(family, discrete))
    ]


def test_density_and_both_tails_have_small_relative_errors(members):
    for found, dist, points, _, masses, tolerance in members:
        x = probes(dist.discrete)
        prob, (below, above) = density(dist, x), tails(points, masses, x)
        for name, truth in [("prob", prob), ("cdf", below), ("sf", above)]:
            assert_allclose(found[name], truth, rtol=tolerance, atol=1e-33, err_msg=name)
        reach = above + prob * dist.discrete
        left = reach > 0
        assert_allclose(found["hazard"][left], prob[left] / reach[left], rtol=tolerance, atol=1e-33)
        with np.errstate(divide="ignore"):
            assert_allclose(found["log_sf"], np.log(above), rtol=tolerance, atol=tolerance)


def test_moments_entropy_and_mode(members):
    for found, dist, points, heights, masses, tolerance in members:
        mean = masses @ points
        assert_allclose(found["mean"], mean, atol=tolerance)
        assert_allclose(found["variance"], masses @ (points - mean) ** 2, rtol=tolerance)
        entropy = -masses[heights > 0] @ np.log(heights[heights > 0])
        assert_allclose(found["entropy"], entropy, atol=1e-4 if hasattr(dist, "weights") else 1e-5)
        beside = found["mode"] + np.array([0] if dist.discrete else [-1e-9, 0, 1e-9])
        assert density(dist, beside).max() >= heights.max() * (1 - tolerance)


def test_icdf_is_the_least_value_that_reaches_the_level(members):
    for found, dist, points, _, masses, tolerance in members:
        x, (low, high, *invalid) = np.split(found["icdf"][: len(LEVELS) + 5], [len(LEVELS)])
        assert np.isnan(invalid).all()
        assert low <= x[0] and x[-1] <= high and np.all(np.diff(x) >= 0)
        assert masses[(points < low) | (points > high)].sum() == 0
        # On the reals, the grid brackets the answer; the round trip below pins it down.
        before, after = (x - 1, x) if dist.discrete else (x - 1 / 256, x + 1 / 256)
        assert np.all(tails(points, masses, before)[0] <= LEVELS * (1 + tolerance))
        assert np.all(tails(points, masses, after)[0] >= LEVELS * (1 - tolerance))
        assert np.all(tails(points, masses, after)[1] <= (1 - LEVELS) * 1.05)

        visible = found["prob"] > np.maximum(1e-3 * found["cdf"], 1e-30)
        visible &= found["cdf"] < 1
        back, x = found["icdf"][len(LEVELS) + 5 :][visible], probes(dist.discrete)[visible]
        assert_allclose(back, x, atol=0 if dist.discrete else 10 * tolerance)


def test_samples_follow_the_distribution(members):
    for found, dist, points, _, masses, _ in members:
        draws, x = np.sort(found["sample"]), np.arange(-60, 60, 0.125)
        empirical = np.searchsorted(draws, x, side="right") / DRAWS
        # By the DKW inequality, a right sampler fails this once in 100,000 times.
        assert np.abs(empirical - tails(points, masses, x)[0]).max() < 2.5 / np.sqrt(DRAWS)
        assert np.all(density(dist, draws) > 0)
        assert not dist.discrete or np.all(draws % 1 == 0)


@pytest.mark.parametrize(("family", "discrete"), KINDS)
def test_a_failed_member_gives_nan_and_leaves_the_others_alone(family, discrete):
    def fail_first(leaf):
        return np.concatenate([leaf[:1] * np.nan, leaf[1:]])

    dist = build(family, discrete)
    with jax.enable_x64(False):
        whole, broken = jax.device_get((evaluate(dist), evaluate(jax.tree.map(fail_first, dist))))
    for name in whole:
        assert np.isnan(broken[name][..., 0]).all(), name
        assert_array_equal(broken[name][..., 1:], whole[name][..., 1:])

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lcjax import DiscreteLogConcave, LogConcave, PiecewiseLinear, tv_distance
from tests.distributions.reference import build, density, grid

PAIRS = [("concave", "concave"), ("concave", "linear"), ("linear", "linear"), ("linear", "mixture")]


def brute_force(p, q):
    points, weights = grid(p.discrete)
    one, other = ([density(dist, points) for dist in batch] for batch in (p, q))
    return np.array([[np.abs(a - b) @ weights / 2 for b in other] for a in one])


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_distance_between_all_pairs_matches_brute_force(first, second, discrete):
    p, q = build(first, discrete), build(second, discrete)
    tolerance = 1e-4 if second == "mixture" else 5e-6
    assert_allclose(tv_distance(p[:, None], q), brute_force(p, q), atol=tolerance)


def test_distance_between_long_tables_far_from_zero():
    k = np.arange(300)
    one, other = stats.poisson(100).pmf(k), stats.poisson(110).pmf(k)
    p, q = (PiecewiseLinear.from_pmf(probs, start=10**9 + 1) for probs in (one, other))
    assert_allclose(tv_distance(p, q), np.abs(one - other).sum() / 2, atol=2e-6)


def test_distance_is_one_when_scales_differ_vastly_and_nan_for_a_failed_member():
    dist = LogConcave.from_knots([[0, 1e-9], [1e9, 2e9], [0, 1]], [0, -1], right_rate=[2e9, 1, 2])
    dist = jax.tree.map(lambda leaf: leaf.at[2].set(np.nan), dist)
    expected = [[0, 1, np.nan], [1, 0, np.nan], [np.nan] * 3]
    assert_allclose(tv_distance(dist[:, None], dist), expected, atol=1e-6)


def test_distance_refuses_other_domains_and_objects():
    with pytest.raises(ValueError, match="integers"):
        tv_distance(build("concave", True), build("concave", False))
    with pytest.raises(TypeError, match="needs a Distribution"):
        tv_distance(build("concave", True), np.zeros(3))


def kinked(discrete):
    """Shapes with one sharp kink anywhere, from a few integers wide to thousands."""
    rng = np.random.default_rng(0)
    widths = np.ceil(10 ** rng.uniform(0, 3.5, (200, 2)))
    slopes = -np.sort(-rng.normal(size=(200, 2)) * 10 ** rng.uniform(-1, 1.5, (200, 2)) / widths)
    knots, heights = (np.c_[np.zeros(200), np.cumsum(a, 1)] for a in (widths, slopes * widths))
    return (DiscreteLogConcave if discrete else LogConcave).from_knots(knots, heights)


@pytest.mark.parametrize(("discrete", "eps"), [(False, 0.01), (True, 1e-3)])
def test_approximation_is_within_eps_with_few_pieces(discrete, eps):
    dist = kinked(discrete)
    lines = dist.to_piecewise_linear(eps)
    assert lines.masses.shape[-1] <= (1 + discrete) * (2 / np.sqrt(eps) + 4)
    assert np.max(tv_distance(lines, dist)) <= eps


def test_approximation_of_a_mixture():
    dist = build("mixture", False)
    assert np.diag(brute_force(dist.to_piecewise_linear(0.02), dist)).max() <= 0.02
    with pytest.raises(ValueError, match="eps"):
        dist.to_piecewise_linear(0)

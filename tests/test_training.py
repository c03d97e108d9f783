import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lcjax import LogConcave, tv_distance
from lcjax.training import parameter_count, to_distribution, to_parameters, tune
from tests.distributions.reference import build

pytestmark = pytest.mark.slow

PARAMETERS = np.random.default_rng(0).normal(size=(200, parameter_count(5)))


def assert_log_concave(dist):
    """`from_knots` refuses anything else."""
    rates = dict(left_rate=dist.left_rate, right_rate=dist.right_rate)
    LogConcave.from_knots(dist.offsets, dist.log_heights, **rates)


def test_any_parameters_give_a_normalised_log_concave_distribution():
    assert_log_concave(to_distribution(3 * PARAMETERS))
    dist = jax.tree.map(np.asarray, to_distribution(PARAMETERS / 2))
    z = np.linspace(dist.offsets[:, 0], dist.offsets[:, -1], 5000).T
    heights = np.exp(list(map(np.interp, z, dist.offsets, dist.log_heights)))
    tails = heights[:, 0] / dist.left_rate + heights[:, -1] / dist.right_rate
    assert_allclose(np.trapezoid(heights, z) + tails, 1, atol=1e-4)


def test_the_map_is_smooth_and_has_an_inverse():
    assert_allclose(to_distribution(np.zeros(parameter_count(16))).variance, 1, atol=0.2)
    dist = to_distribution(PARAMETERS)
    back = to_distribution(to_parameters(dist))
    assert np.max(tv_distance(dist, back)) < 1e-4
    with jax.enable_x64(True):
        function = jax.jit(lambda p: to_distribution(p).log_prob(0.3))
        for parameters in (PARAMETERS[0], 0 * PARAMETERS[0]):  # zeros make a slope vanish
            check_grads(function, (jnp.asarray(parameters),), order=1, modes=["rev"])


def test_padding_hard_edges_and_far_bounds_survive_the_round_trip():
    dist = build("concave", False)
    parameters = to_parameters(dist)
    assert np.isfinite(parameters).all()
    assert np.max(tv_distance(dist, to_distribution(parameters))) < 1e-3


def test_support_truncates():
    whole, cut = to_distribution(PARAMETERS / 2), to_distribution(PARAMETERS / 2, support=(0, None))
    x = np.array([-0.1, 0, 0.4, 3])[:, None]
    assert_allclose(cut.prob(x), np.where(x >= 0, whole.prob(x) / whole.sf(0 * x), 0), rtol=1e-4)


def test_tune_finds_the_truth_at_any_scale_and_keeps_bounds():
    optimizer, steps = optax.lbfgs(), 60  # the censoring example covers Adam
    scales = np.array([1e-3, 1e4, 1.0])
    truth = stats.gamma(3, scale=scales)
    values = truth.ppf((np.arange(300)[:, None] + 0.5) / 300)
    knots = np.array([0, 1, 2, 3, 5, 8.0])
    heights = -(((knots - 1) / 3) ** 2)
    start = LogConcave.from_knots(knots * scales[:, None], heights, right_rate=2 / scales)
    start = jax.tree.map(lambda leaf: leaf.at[2].set(np.nan), start)

    tuned, losses = tune(start, lambda dist: -dist.log_prob(values).mean(0), optimizer, steps)
    assert losses.shape == (steps, 3)
    assert_allclose(losses[0], -start.log_prob(values).mean(0), atol=1e-3)
    assert_allclose(losses[-1, :2], truth.entropy()[:2], atol=0.02)
    assert np.abs(tuned.cdf(values) - truth.cdf(values))[:, :2].max() < 0.02
    assert_array_equal(tuned.icdf(0.0), start.icdf(0.0))
    assert_log_concave(tuned[:2])


def test_bad_input_is_named():
    dist = to_distribution(PARAMETERS)
    with pytest.raises(ValueError, match="parameter_count"):
        to_distribution(np.zeros(8))
    with pytest.raises(ValueError, match="lo < hi"):
        to_distribution(PARAMETERS, support=(1, 0))
    with pytest.raises(TypeError, match="needs a LogConcave"):
        to_parameters(build("concave", True))
    with pytest.raises(ValueError, match="mean over the data"):
        tune(dist, lambda dist: dist.offsets, optax.sgd(0.1), 1)

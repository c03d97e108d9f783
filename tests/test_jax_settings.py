"""The library under the settings that people give JAX. conftest.py adds strict promotion."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import export
from numpy.testing import assert_allclose
from scipy import stats

import lcjax
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import InBlocks
from lcjax.training import tune
from tests.handmade import handmade, rainfall

SAMPLES = np.random.default_rng(0).gamma(3, size=(2, 200))


@pytest.mark.optimised
def test_disable_jit():
    expected = lcjax.fit(SAMPLES).dist.icdf(0.9)
    with jax.disable_jit():
        assert_allclose(lcjax.fit(SAMPLES).dist.icdf(0.9), expected)


def test_context_managers_reach_the_workers():
    seen = []

    @stage()
    def steps(summary):
        seen.append((jax.default_prng_impl.value, summary.loc.dtype))
        return summary.loc

    data = read_datasets(SAMPLES, None, None)
    for generator, x64 in ("rbg", False), ("threefry2x32", True):
        with jax.default_prng_impl(generator), jax.enable_x64(x64):
            run(Pipeline(InBlocks(128, discrete=False), steps), data)
    assert seen == [("rbg", np.float32), ("threefry2x32", np.float64)]


@pytest.mark.slow
@pytest.mark.parametrize("build", [handmade, rainfall])
def test_values_on_the_device_move_nothing_from_the_host(build):
    result, floats, integers = build([1.0, 2.0]), jnp.ones(2), jnp.ones(2, int)
    with jax.transfer_guard("disallow"):
        for x in floats, integers:
            found = [result.dist.log_prob(x), result.dist.cdf(x), result.tail_probability(x)]
    assert np.isfinite(found).all()


def test_log_prob_exports_with_a_symbolic_shape():
    dist = handmade(1.0).dist
    values = jax.ShapeDtypeStruct(export.symbolic_shape("rows"), dist.loc.dtype)
    exported = export.export(jax.jit(dist.log_prob))(values)
    for x in jnp.arange(3.0), jnp.arange(7.0):
        assert_allclose(exported.call(x), stats.laplace(1).logpdf(x), rtol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pickled", [False, True])
def test_a_float64_fit_without_x64_is_right_or_refused(pickled):
    with jax.enable_x64(True):
        near, far = handmade(300.0), handmade(1.7e9 + 1)
    with jax.enable_x64(False):
        if pickled:
            near, far = pickle.loads(pickle.dumps((near, far)))
        assert near.dist.cdf(300.0) == pytest.approx(0.5)
        uses = (far.summary, lambda: far.dist.cdf(1.7e9), lambda: far.tail_probability(1.7e9))
        for use in (
            *uses,
            lambda: far[None].dist.mean,
            lambda: jax.jit(lambda d: d.mean)(far.dist),
        ):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                use()
    with jax.enable_x64(True):
        assert far.dist.cdf(1.7e9 + 1) == pytest.approx(0.5)


def test_tune_leaves_the_precision_of_the_loss_to_the_caller(lenient):
    seen = set()

    def loss(dist):
        seen.add(jax.default_matmul_precision.value)
        return dist.variance

    with jax.default_matmul_precision("bfloat16"):
        tune(handmade(0.0).dist, loss, optax.sgd(0.1), 2)
    assert seen == {"bfloat16"}


def test_tune_says_which_optimisers_it_cannot_run(lenient):
    with pytest.raises(TypeError, match="write your own loop"):
        tune(handmade(0.0).dist, lambda d: d.variance, optax.contrib.sophia(0.1), 2)
    with pytest.raises(TypeError, match="write your own loop"):
        tune(handmade(0.0).dist, lambda d: d.variance, optax.lookahead(optax.sgd(0.1), 2, 0.5), 2)

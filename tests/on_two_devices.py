"""Run by test_batching.py in a process of its own, since the devices are fixed at start-up."""

import contextlib
import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lcjax

samples = np.random.default_rng(0).gamma(3, size=(8, 200)).astype(np.float32)
expected = lcjax.fit(samples)
mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Auto,))
by_batch = PartitionSpec("batch")
sharded = jax.device_put(samples, NamedSharding(mesh, by_batch))


def check(result, tolerance):
    assert [shard.data.shape for shard in result.misfit.addressable_shards] == [(4,), (4,)]
    np.testing.assert_allclose(result.dist.mean, expected.dist.mean, atol=tolerance)
    np.testing.assert_allclose(result.misfit, expected.misfit, atol=tolerance)


with jax.transfer_guard_device_to_device("disallow_explicit"):
    direct = lcjax.fit(sharded)
check(direct, 1e-6)


def total_mean(values):
    result = lcjax.fit(values)
    return result.dist.mean.sum(), result


with_gradient = jax.grad(total_mean, has_aux=True)
mapped = jax.shard_map(with_gradient, mesh=mesh, in_specs=by_batch, out_specs=by_batch)
compiled = jax.jit(mapped).lower(sharded).compile()
assert not re.search("all-(gather|reduce|to-all)|collective-permute", compiled.as_text())
gradient, result = compiled(sharded)
check(result, 1e-3)
# The mean follows a shift and a stretch of the values.
np.testing.assert_allclose(gradient.sum(axis=1), 1, atol=2e-3)
np.testing.assert_allclose((gradient * samples).sum(axis=1), expected.dist.mean, rtol=2e-3)

# Explicit axes, the default of `make_mesh`, with and without that mesh as the current one.
explicit = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Explicit,))
sharded = jax.device_put(samples, NamedSharding(explicit, by_batch))
key = jax.random.key(0)
for context in contextlib.nullcontext, lambda: jax.set_mesh(explicit):
    with context():
        result = lcjax.fit(sharded)
        check(result, 1e-6)
        assert lcjax.fit(samples[0]).n == samples.shape[1]
        uses = [
            lambda fit, x: fit.summary()["median"],
            lambda fit, x: fit.dist.cdf(x[:, 0]),
            lambda fit, x: fit.dist.icdf(0.9),
            lambda fit, x: fit.dist.sample(key, 3),
            lambda fit, x: fit[5].dist.mean,
            lambda fit, x: fit[1].dist.log_prob(x),
            lambda fit, x: fit.outlier_probability(x.T),
        ]
        found = [np.asarray(use(result, sharded)) for use in uses]
    for value, use in zip(found, uses, strict=True):
        np.testing.assert_allclose(value, use(expected, samples), rtol=1e-4, atol=1e-5)

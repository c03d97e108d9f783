"""Run by test_batching.py in a process of its own, since the devices are fixed at start-up."""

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

mapped = jax.shard_map(lcjax.fit, mesh=mesh, in_specs=by_batch, out_specs=by_batch)
compiled = jax.jit(mapped).lower(sharded).compile()
assert not re.search("all-(gather|reduce|to-all)|collective-permute", compiled.as_text())
check(compiled(sharded), 1e-3)

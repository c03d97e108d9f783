"""Compile lcjax's programs for an NVIDIA H100 that need not be there.

XLA's whole GPU compiler runs, given a record of the card's limits. That needs the `cuda` extra.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import lcjax

# The SXM card with 80 GB, in the fields of XLA's `GpuDeviceInfoProto`.
LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


class Case(NamedTuple):
    function: Callable[[jax.Array], Any]  # of samples with the shape (datasets, length)
    datasets: int  # one chunk, on an accelerator
    length: int = 1000

    def samples(self, datasets: int) -> np.ndarray:
        """Gamma data, with 5% of far values in every other dataset."""
        values = np.random.default_rng(0).gamma(3, size=(datasets, self.length))
        values[::2, : self.length // 20] += 100
        return values.astype(np.float32)


def _censored(samples: jax.Array) -> Any:
    return lcjax.fit_intervals(samples.clip(max=5), jnp.where(samples < 5, samples, np.inf))


def _projected(samples: jax.Array) -> Any:
    edges = np.arange(17, dtype=np.float32)
    below = (samples[:, :, None] < edges[None, None]).sum(axis=1)
    target = lcjax.PiecewiseLinear.from_histogram(edges, jnp.diff(below))
    return lcjax.project(target, eps=0.1)


CASES = {
    "fit": Case(lcjax.fit, 4096),
    "gradient of fit": Case(jax.grad(lambda x: lcjax.fit(x).dist.icdf(0.9).sum()), 4096),
    "fit, discrete": Case(lambda x: lcjax.fit(x.round(), discrete=True), 4096),
    "fit, transform='auto'": Case(functools.partial(lcjax.fit, transform="auto"), 1024),
    "fit, method='tv'": Case(functools.partial(lcjax.fit, method="tv", eps=0.1), 256),
    "fit, method='mle'": Case(functools.partial(lcjax.fit, method="mle"), 4096),
    "fit_auto": Case(lcjax.fit_auto, 4096),
    "fit_auto, n = 10,000": Case(lcjax.fit_auto, 4096, length=10_000),
    "fit_pooled, n = 20": Case(lcjax.fit_pooled, 2048, length=20),
    "fit_intervals": Case(_censored, 4096),
    "fit_mixture": Case(functools.partial(lcjax.fit_mixture, components=2), 512),
    "fit_piecewise_linear": Case(lcjax.fit_piecewise_linear, 512),
    "log_concavity_test": Case(lambda x: lcjax.log_concavity_test(jax.random.key(0), x), 80),
    "project": Case(_projected, 256),
}


@functools.cache
def _device() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    record = f"gpu_device_info {{ {fields} }} platform_name: 'CUDA' dnn_version_info {{ major: 9 }}"
    found = topologies.get_topology_desc(platform="cuda", target_config=record, topology="1x1x1")
    return found.devices[0]


def lower(case: Case) -> jax.stages.Lowered:
    """The case under `jit`, ready to compile."""
    sharding = jax.sharding.SingleDeviceSharding(_device())
    samples = jax.ShapeDtypeStruct((case.datasets, case.length), np.float32, sharding=sharding)
    with mock.patch("jax.default_backend", return_value="gpu"):  # which sets the size of a chunk
        return jax.jit(case.function).lower(samples)

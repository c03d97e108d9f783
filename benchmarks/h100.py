"""What each estimator would cost on an NVIDIA H100 that need not be there.

    JAX_PLATFORMS=cpu python -m benchmarks.h100 [NAME ...]

XLA's whole GPU compiler runs, given a record of the card's limits. That needs the `cuda` extra.
Nothing is run, so the last column is only an estimate: with a GPU, use `benchmarks.gpu`.
"""

import functools
import sys
import time
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.cases import CASES, Case
from benchmarks.launches import Count, count

# The turns that are assumed for each loop whose length is data.
TURNS = (2, 4)
# Assumed, in seconds: to launch and run a small kernel. Larger ones take longer.
LAUNCH = 5e-6
# Assumed, in seconds: for the host to read a truth value, while the card stands idle.
WAIT = 20e-6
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


def seconds(found: Count) -> float:
    return found.launches * LAUNCH + found.waits * WAIT


def span(figures: list[float], style: str) -> str:
    return " to ".join(dict.fromkeys(format(figure, style) for figure in figures))


def main() -> None:
    print("| | Datasets | CPU s to compile | Scratch MB | Launches | Waits | Estimate, ms |")
    print("|---" * 7 + "|")
    for name in sys.argv[1:] or CASES:
        case, start = CASES[name], time.process_time()
        program = lower(case).compile()
        compiling = time.process_time() - start
        counts = [count(program.as_text(), turns) for turns in TURNS]
        cells = [
            name,
            f"{case.datasets:,}",
            f"{compiling:.0f}",
            f"{program.memory_analysis().temp_size_in_bytes / 1e6:,.0f}",
            span([found.launches for found in counts], ","),
            span([found.waits for found in counts], ","),
            span([1000 * seconds(found) for found in counts], ".0f"),
        ]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

"""Fit one batch across several processes with jax.distributed; each fits its own share.

python examples/several_hosts.py                       # starts two processes on this machine
python examples/several_hosts.py HOST:PORT COUNT INDEX   # one process of a real cluster
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

import lcjax

PER_PROCESS = 32  # datasets
SIZE = 1000  # values in each


def fit_share(coordinator: str, count: int, index: int) -> None:
    jax.distributed.initialize(coordinator, count, index, coordinator_bind_address=coordinator)
    # Each process reads only its own rows. Here dataset i has mean i, and one typo.
    rows = index * PER_PROCESS + np.arange(PER_PROCESS)
    local = np.random.default_rng(index).normal(rows[:, None], size=(PER_PROCESS, SIZE))
    local[:, 0] = 1e6

    mesh = jax.make_mesh(
        (jax.device_count(),), ("batch",), axis_types=(jax.sharding.AxisType.Auto,)
    )
    samples = jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("batch")), local
    )
    result = lcjax.fit(samples)  # No data crosses between processes.
    held = [shard.index[0] for shard in result.status.addressable_shards]
    print(f"process {index} fitted datasets {held[0].start} to {held[-1].stop - 1}", flush=True)

    print(result, flush=True)  # It counts the fits that this process holds.

    whole = multihost_utils.process_allgather(result, tiled=True)  # as `summary` and `save` need
    means = whole.summary()["mean"]
    if index == 0:
        print(f"largest error of a mean: {np.abs(means - np.arange(len(means))).max():.3f}")


def start_locally(count: int) -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, coordinator, str(count)]
    processes = [subprocess.Popen([*command, str(index)]) for index in range(count)]
    return max([abs(process.wait()) for process in processes])


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(start_locally(2))
    fit_share(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))

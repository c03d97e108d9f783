"""Time the default fit beside logcondens and gibbus. Prints the figures of docs/performance.md.

    python -m benchmarks.speed [peers] [jit] [cores] [start] [memory]

Each part runs in new processes, pinned to one core unless it says otherwise. lcjax runs on JAX's
default device, so the same command measures a GPU. Pinning and memory figures need Linux. A shared
machine's speed drifts, so the two sides of a ratio take turns.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

BATCHES = ((4096, 100), (4096, 1000), (512, 10_000))
PEER_DATASETS = {100: 60, 1000: 20, 10_000: 4}  # in each turn
REPEATS = 5


def normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def once(work: Callable[[], Any]) -> float:
    import jax

    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def warm(work: Callable[[], Any]) -> float:
    once(work)
    return float(np.median([once(work) for _ in range(REPEATS)]))


def fit(samples: Any) -> Any:
    import lcjax

    return lcjax.fit(samples)


def spread(ratios: Any, digits: int) -> str:
    middle, low, high = (f"{r:.{digits}f}" for r in np.quantile(ratios, [0.5, 0, 1]))
    return f"{middle} times ({low} to {high})"


def against_peers() -> None:
    from benchmarks import peers

    for count, size in BATCHES:
        samples = normal(count, size)
        work = partial(fit, samples)
        once(work)
        turns = []
        for part in np.split(samples[: REPEATS * PEER_DATASETS[size]], REPEATS):
            ours = once(work) / count
            fits = peers.logcondens(part), peers.gibbus(part)
            turns.append([ours, *(np.mean([done.seconds for done in each]) for each in fits)])
        ours, *others = np.transpose(turns)
        line = f"{count:,} of {size:,}: lcjax {np.median(ours) * 1e6:.0f} us"
        for name, theirs in zip(("logcondens", "gibbus"), others, strict=True):
            line += f"; {name} {np.median(theirs) * 1e3:.1f} ms, {spread(theirs / ours, 0)}"
        print(line)
    samples = normal(10**7)
    ours, sort = warm(lambda: fit(samples)), warm(lambda: np.sort(samples))
    print(f"one of 1e7: {ours:.2f} s, {ours / sort:.1f} times np.sort")
    print(f"one of 1,000: {warm(lambda: fit(samples[:1000])) * 1e3:.0f} ms")


def inside_jit() -> None:
    import jax

    samples, compiled = normal(4096, 1000), jax.jit(fit)
    first = once(lambda: compiled(samples))
    once(lambda: fit(samples))
    ratios = [once(lambda: compiled(samples)) / once(lambda: fit(samples)) for _ in range(REPEATS)]
    print(f"inside jit against the plain call: {spread(ratios, 2)}; first call {first:.0f} s")


def one_batch() -> None:
    samples = normal(4096, 1000)
    print(warm(lambda: fit(samples)))


def first_call() -> None:
    import lcjax

    samples, function = normal(256, 1000), lcjax.fit
    print(once(lambda: function(samples)))


def memory() -> None:
    import jax

    def peak() -> int:
        return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def report(name: str, samples: Any, size: int) -> None:
        start = time.perf_counter()
        result = jax.block_until_ready(fit(samples))
        each = (time.perf_counter() - start) / len(samples)
        beyond = peak() - size - sum(leaf.nbytes for leaf in jax.tree.leaves(result))
        print(
            f"{name}: {each * 1e6:.0f} us a fit; peak {beyond / 1e9:.2f} GB beyond input and result"
        )

    fit(normal(2, 10))
    print(f"after compiling: peak {peak() / 1e9:.2f} GB")
    report("10,000 of 20 and one of 1e6", [*normal(10_000, 20), normal(10**6)], 8 * 1_200_000)
    for count in (20_000, 200_000):
        report(f"{count:,} of 1,000", normal(count, 1000), 8000 * count)


def in_process(work: Callable[[], None], cores: int, **environment: str) -> str:
    def pin() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    code = f"from benchmarks import speed; speed.{work.__name__}()"
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    pinning = pin if hasattr(os, "sched_setaffinity") else None
    command, environment = [sys.executable, "-c", code], inherited | environment
    return subprocess.check_output(command, env=environment, preexec_fn=pinning, text=True).strip()


def two_cores() -> str:
    with tempfile.TemporaryDirectory() as cache:

        def seconds(cores: int) -> float:
            return float(in_process(one_batch, cores, JAX_COMPILATION_CACHE_DIR=cache))

        ratios = [seconds(1) / seconds(2) for _ in range(REPEATS)]
    return f"two cores against one: {spread(ratios, 2)}"


def start_up() -> str:
    with tempfile.TemporaryDirectory() as cache:
        cold, cached = (
            in_process(first_call, 2, JAX_COMPILATION_CACHE_DIR=cache) for _ in range(2)
        )
    times = float(cold), float(in_process(first_call, 1)), float(cached)
    return "first call: {:.1f} s on two cores, {:.1f} s on one, {:.1f} s cached".format(*times)


PARTS: dict[str, Callable[[], str]] = {
    "peers": lambda: in_process(against_peers, 1),
    "jit": lambda: in_process(inside_jit, 1),
    "cores": two_cores,
    "start": start_up,
    "memory": lambda: in_process(memory, 2),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(PARTS[part](), flush=True)

"""Time lcjax beside its peers. Prints the figures of docs/measurements/performance.md.

    python -m benchmarks.speed [peers] [real] [lone] [jit] [cores] [start] [memory]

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
from pathlib import Path
from typing import Any

import numpy as np

BATCHES = ((4096, 10), (4096, 30), (4096, 100), (4096, 1000), (512, 10_000))
# Datasets in each turn: for the slow peers, and ten times as many for the quick ones.
PEER_DATASETS = {10: 40, 30: 40, 100: 40, 1000: 20, 10_000: 4}
# Datasets in the batch for method='mle'.
MLE_DATASETS = 512
# Datasets in the batch for `fit_auto`, at most.
AUTO_DATASETS = 2048
REPEATS = 5
FIRST_PROGRAM = """
import lcjax, numpy as np
samples = np.random.default_rng(0).gamma(3, size=(1000, 500))
samples[:, 0] = 9999
result = lcjax.fit(samples)
print(result.dist.mean[:3], result.dist.icdf(0.95)[:3], result.outlier_share[:3])
"""


def normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def with_typos(count: int, size: int) -> np.ndarray:
    """Gamma datasets, a tenth of which have a typo."""
    samples = np.random.default_rng(0).gamma(3, size=(count, size))
    samples[::10, 0] *= 1000
    return samples


def once(work: Callable[[], Any]) -> float:
    import jax

    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def warm(work: Callable[[], Any]) -> float:
    once(work)
    return float(np.median([once(work) for _ in range(REPEATS)]))


def fit(samples: Any, **options: Any) -> Any:
    import lcjax

    return lcjax.fit(samples, **options)


def spread(ratios: Any, digits: int) -> str:
    middle, low, high = (f"{r:.{digits}f}" for r in np.quantile(ratios, [0.5, 0, 1]))
    return f"{middle} times ({low} to {high})"


def seconds_each(peer: Callable[..., Any], samples: Any) -> float:
    return float(np.mean([done.seconds for done in peer(samples)]))


def against_peers() -> None:
    import lcjax
    from benchmarks import peers

    others = {peers.logconcens: 10} if peers.r_has("logconcens") else {}
    others |= {peers.kde1d: 10, peers.logcondens: 1, peers.gibbus: 1}
    for count, size in BATCHES:
        samples = with_typos(count, size)
        ours = {"fit": partial(fit, samples)}
        ours["fit_auto"] = partial(lcjax.fit_auto, samples[:AUTO_DATASETS])
        ours["mle"] = partial(fit, samples[:MLE_DATASETS], method="mle")
        counts = {name: work().status.size for name, work in ours.items()}
        turns: dict[str, list[float]] = {}
        for part in np.array_split(samples, REPEATS):
            for name, work in ours.items():
                turns.setdefault(name, []).append(once(work) / counts[name])
            for peer, factor in others.items():
                some = part[: factor * PEER_DATASETS[size]]
                turns.setdefault(peer.__name__, []).append(seconds_each(peer, some))
        print(f"{count:,} of {size:,}")
        for name, times in turns.items():
            ratios = (f"over {own} {spread(np.divide(times, turns[own]), 1)}" for own in ours)
            print(f"  {name}: {np.median(times) * 1e3:.3f} ms", *ratios, sep="; ")


def on_real_data() -> None:
    """The halves that the benchmarks of accuracy fit. Pooling takes one table at a time."""
    import lcjax
    from benchmarks import groups, peers, real

    columns = [column.fitted for column in real.columns()]
    tables = [table.fitted for table in groups.grouped_tables()]
    every_group = [group for table in tables for group in table]
    work = {
        "fit_auto, columns": (lambda: lcjax.fit_auto(columns), columns),
        "fit_auto, all groups at once": (lambda: lcjax.fit_auto(every_group), every_group),
        "fit_auto, table by table": (lambda: list(map(lcjax.fit_auto, tables)), every_group),
        "fit_pooled, table by table": (lambda: list(map(lcjax.fit_pooled, tables)), every_group),
    }
    for name, (ours, datasets) in work.items():
        once(ours)
        turns = [
            (once(ours) / len(datasets), seconds_each(peers.kde1d, datasets)) for _ in range(3)
        ]
        own, peer = np.transpose(turns)
        times = f"{np.median(own) * 1e3:.2f} ms; kde1d {np.median(peer) * 1e3:.2f} ms"
        print(f"{name} ({len(datasets):,}): {times}, {spread(peer / own, 2)}")


def one_at_a_time() -> None:
    from benchmarks import peers

    samples = normal(REPEATS, PEER_DATASETS[1000], 1000)
    result, turns = fit(samples[0]), []
    for part in samples:
        lone = warm(lambda part=part: [fit(row) for row in part]) / len(part)
        turns.append((lone, seconds_each(peers.logcondens, part) / lone))
    lone, ratios = np.transpose(turns)
    print(f"one of 1,000: {np.median(lone) * 1e3:.1f} ms; logcondens {spread(ratios, 1)}")
    rows = range(len(samples[0]))
    each = warm(lambda: [result[i].dist.icdf(0.9) for i in rows]) / len(rows)
    print(f"result[i].dist.icdf(q): {each * 1e3:.2f} ms")
    huge = normal(10**7)
    ours, sort = warm(lambda: fit(huge)), warm(lambda: np.sort(huge))
    print(f"one of 1e7: {ours:.2f} s, {ours / sort:.1f} times np.sort")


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
    print(f"after one small fit: peak {peak() / 1e9:.2f} GB")
    report("10,000 of 20 and one of 1e6", [*normal(10_000, 20), normal(10**6)], 8 * 1_200_000)
    for count in (20_000, 200_000):
        report(f"{count:,} of 1,000", normal(count, 1000), 8000 * count)


def python(*arguments: Any, cores: int, **environment: str) -> str:
    def pin() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    pinning = pin if hasattr(os, "sched_setaffinity") else None
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command, environment = [sys.executable, *arguments], inherited | environment
    return subprocess.check_output(command, env=environment, preexec_fn=pinning, text=True).strip()


def in_process(work: Callable[[], None], cores: int) -> str:
    return python("-c", f"from benchmarks import speed; speed.{work.__name__}()", cores=cores)


def two_cores() -> str:
    ratios = [
        float(in_process(one_batch, 1)) / float(in_process(one_batch, 2)) for _ in range(REPEATS)
    ]
    return f"two cores against one: {spread(ratios, 2)}"


def whole_processes(*arguments: Any) -> str:
    """The first process with an empty cache, and then later ones beside the least use of JAX."""
    with tempfile.TemporaryDirectory() as cache:

        def seconds(*arguments: Any) -> float:
            start = time.perf_counter()
            python(*arguments, cores=2, XDG_CACHE_HOME=cache)
            return time.perf_counter() - start

        first, least = seconds(*arguments), ("-c", "import jax; jax.numpy.arange(9.0).sum()")
        later, floor = np.transpose(
            [(seconds(*arguments), seconds(*least)) for _ in range(REPEATS)]
        )
    return f"first {first:.1f} s; later {np.median(later):.1f} s, {spread(later / floor, 1)}"


def readme_examples() -> list[str]:
    readme = Path(__file__).parents[1].joinpath("README.md").read_text(encoding="utf-8")
    return [block.split("```")[0] for block in readme.split("```python")[1:]]


def start_up() -> str:
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        rows = (f"{i % 4},{value:.3f}\n" for i, value in enumerate(normal(80)))
        table.write_text("group,value\n" + "".join(rows))
        command = "-m", "lcjax", "fit", table, "--value", "value", "--by", "group"
        first, pooled = readme_examples()
        under_jit = "import jax\n" + first.replace("lcjax.fit(", "jax.jit(lcjax.fit)(")
        work = {
            "fit on 1,000 datasets": ("-c", FIRST_PROGRAM),
            "the same with fit_auto": (
                "-c",
                FIRST_PROGRAM.replace("lcjax.fit(", "lcjax.fit_auto("),
            ),
            "the README's first example": ("-c", first),
            "the same under jit": ("-c", under_jit),
            "the README's example that pools": ("-c", "import lcjax\n" + pooled),
            "the command on 80 rows": command,
            "the same with --auto": (*command, "--auto"),
        }
        return "\n".join(f"{name}: {whole_processes(*each)}" for name, each in work.items())


PARTS: dict[str, Callable[[], str]] = {
    "peers": lambda: in_process(against_peers, 1),
    "real": lambda: in_process(on_real_data, 1),
    "lone": lambda: in_process(one_at_a_time, 1),
    "jit": lambda: in_process(inside_jit, 1),
    "cores": two_cores,
    "start": start_up,
    "memory": lambda: in_process(memory, 2),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(PARTS[part](), flush=True)

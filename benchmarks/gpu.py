"""Check and time each estimator on this machine's GPU, beside one of its CPU cores.

    python -m benchmarks.gpu [NAME ...] [--minutes 9] [--output FOLDER]

Each row is printed, and added to FOLDER/gpu.md, as soon as it is known. Calls under `jit` come
first, then eager calls on arrays that are on the device. What is not done in time is reported as
such. With no GPU the device is the CPU, which tries the benchmark itself. It needs Linux.

Compiling takes most of the time, so each measurement is a process with a core of its own, and
several run at once. They take turns to time the device.
"""

import argparse
import fcntl
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.cases import CASES, agree, differences, figures

# A time is the least of this many calls.
REPEATS = 3
ON_DEVICE = ("jit", "eager")
HEADER = (
    "| | Call | Device | Datasets | First call, s | Device, ms each | One core, ms each | Ratio "
    "| Typical difference | Agrees |\n" + "|---" * 10 + "|"
)


class Measured(NamedTuple):
    device: str
    first: float  # seconds, compiling included
    each: float  # seconds for a dataset, once compiled
    figures: np.ndarray


def measure(name: str, call: str, folder: Path) -> Measured:
    """In a process of its own. The `call` is one of `ON_DEVICE`, or "cpu"."""
    case = CASES[name]
    function = jax.jit(case.function) if call == "jit" else case.function
    samples = jax.device_put(case.samples(case.datasets))

    def timed() -> tuple[float, Any]:
        start = time.perf_counter()
        found = jax.block_until_ready(function(samples))
        return time.perf_counter() - start, found

    with (folder / "device").open("w") as lock:
        first, found = timed()
        if call in ON_DEVICE:
            fcntl.flock(lock, fcntl.LOCK_EX)
        each = min(timed()[0] for _ in range(REPEATS)) / case.datasets
    return Measured(jax.devices()[0].device_kind, first, each, figures(found))


class Runner:
    """Starts each measurement on a core that no other is using."""

    def __init__(self, folder: Path, minutes: float) -> None:
        self.folder, self.deadline = folder, time.monotonic() + 60 * minutes
        self.cores: queue.SimpleQueue[int] = queue.SimpleQueue()
        for core in os.sched_getaffinity(0):
            self.cores.put(core)

    def __call__(self, name: str, call: str) -> Measured | str:
        """The measurement, or why there is none."""
        environment = os.environ | {
            "JAX_ENABLE_COMPILATION_CACHE": "false",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # the processes share the card
            **({"JAX_PLATFORMS": "cpu"} if call == "cpu" else {}),
        }
        core = self.cores.get()
        command = ["taskset", "-c", str(core), sys.executable, "-m", "benchmarks.gpu", name]
        command += ["--measure", call, "--output", str(self.folder)]
        try:
            seconds = max(self.deadline - time.monotonic(), 0)
            done = subprocess.run(command, env=environment, capture_output=True, timeout=seconds)
        except subprocess.TimeoutExpired:
            return "out of time"
        finally:
            self.cores.put(core)
        if done.returncode:
            print(f"{name}, {call}:\n{done.stderr.decode()}", file=sys.stderr, flush=True)
            return "failed"
        return Measured(*pickle.loads((self.folder / f"{name} {call}").read_bytes()))


def row(name: str, call: str, found: Measured | str, on_cpu: Measured | str) -> list[str]:
    """The last cell says whether the device agrees with the CPU, or why that is not known."""
    if isinstance(found, str):
        return [name, call, *[""] * 7, found]
    cells = [name, call, found.device, f"{CASES[name].datasets:,}", f"{found.first:.0f}"]
    cells.append(f"{1000 * found.each:.3g}")
    if isinstance(on_cpu, str):
        return [*cells, "", "", "", f"{on_cpu} on the CPU"]
    typical = np.median(differences(found.figures, on_cpu.figures))
    cells += [f"{1000 * on_cpu.each:.3g}", f"{on_cpu.each / found.each:.3g}", f"{typical:.1e}"]
    return [*cells, "yes" if agree(found.figures, on_cpu.figures) else "no"]


def compare(names: list[str], minutes: float, report: Path) -> bool:
    """Whether all that finished ran and agreed."""

    def write(line: str) -> None:
        print(line, flush=True)
        with report.open("a", encoding="utf-8") as file:
            print(line, file=file)

    report.unlink(missing_ok=True)
    write(HEADER)
    verdicts = []
    with (
        tempfile.TemporaryDirectory() as folder,
        ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool,
    ):
        run = Runner(Path(folder), minutes)
        order = [(name, call) for name in names for call in ("cpu", "jit")]
        order += [(name, "eager") for name in names]
        started: dict[tuple[str, str], Future] = {task: pool.submit(run, *task) for task in order}
        waiting = [task for task in order if task[1] in ON_DEVICE]
        for _ in as_completed(started.values()):
            for name, call in list(waiting):
                pair = started[name, call], started[name, "cpu"]
                if all(future.done() for future in pair):
                    waiting.remove((name, call))
                    cells = row(name, call, *(future.result() for future in pair))
                    write(f"| {' | '.join(cells)} |")
                    verdicts.append(cells[-1])
    return not any(verdict.startswith(("no", "failed")) for verdict in verdicts)


def main() -> None:
    parser = argparse.ArgumentParser(description="Check and time each estimator on a GPU.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {'; '.join(CASES)}")
    parser.add_argument("--minutes", type=float, default=9, help="stop after so long")
    parser.add_argument("--output", type=Path, default=Path("out"), metavar="FOLDER")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"no case is named {unknown.pop()!r}")
    if options.measure:
        (name,) = options.names
        found = measure(name, options.measure, options.output)
        (options.output / f"{name} {options.measure}").write_bytes(pickle.dumps(tuple(found)))
        return
    options.output.mkdir(parents=True, exist_ok=True)
    if not compare(options.names or list(CASES), options.minutes, options.output / "gpu.md"):
        sys.exit("some estimator failed, or does not agree with the CPU")


if __name__ == "__main__":
    main()

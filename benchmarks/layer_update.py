"""The layer update in nanoseconds a state, beside the same arithmetic in C.

    taskset -c 0 python benchmarks/layer_update.py

Needs a C compiler: `cc`, or the one that CC names. The two results are compared before any timing.
"""

import argparse
import ctypes
import os
import platform
import shlex
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.steps.projection import coarse
from lcjax.steps.projection.shortest_path import update_layer
from lcjax.steps.sizes import LARGE

RISES = np.array(coarse.RISES, np.int32)
LEVELS = coarse.LEVELS_AN_INTERVAL * LARGE.intervals
LAYER = (len(RISES), LEVELS)
STATES = LARGE.intervals * len(RISES) * LEVELS
C_FLAGS = ["-O3", "-march=native", "-fopenmp-simd", "-fno-trapping-math", "-shared", "-fPIC"]
if platform.machine() == "x86_64":
    C_FLAGS.append("-mprefer-vector-width=512")  # compilers hold back AVX-512 unless asked


@jax.jit
@jax.vmap
def jax_last_layers(masses: jax.Array) -> jax.Array:
    def advance(flat: jax.Array, halves: tuple) -> tuple[jax.Array, None]:
        costs = partial(coarse.edge_costs, coarse.Candidates.on(LARGE.intervals, LEVELS), halves)
        return update_layer(flat.reshape(LAYER), costs, RISES).ravel(), None

    start = jnp.zeros(LAYER, jnp.float32).ravel()
    return jax.lax.scan(advance, start, (masses[::2], masses[1::2]))[0].reshape(LAYER)


def compile_c(directory: Path) -> Callable[[np.ndarray], np.ndarray]:
    sizes = {"INTERVALS": LARGE.intervals, "ROWS": len(RISES), "LEVELS": LEVELS}
    defines = [f"-D{name}={size}" for name, size in sizes.items()] + [f"-DPRICE={coarse.L1_PRICE}f"]
    compiler, library = shlex.split(os.environ.get("CC", "cc")), directory / "layer_update.so"
    source = Path(__file__).with_suffix(".c")
    try:
        subprocess.run([*compiler, *C_FLAGS, *defines, source, "-o", library], check=True)
    except FileNotFoundError:
        raise SystemExit(f"no C compiler named {compiler[0]}: install one, or set CC") from None
    function = ctypes.CDLL(str(library)).last_layers
    heights, shares = map(np.asarray, coarse.Candidates.on(LARGE.intervals, LEVELS))
    too_low = np.arange(LEVELS) < RISES[:, None]
    candidates = np.ascontiguousarray(np.where(too_low, np.inf, shares.T[..., None] * heights))

    def last_layers(masses: np.ndarray) -> np.ndarray:
        out = np.empty((len(masses), *LAYER), np.float32)
        function(len(masses), RISES.ctypes, candidates.ctypes, masses.ctypes, out.ctypes)
        return out

    return last_layers


def ns_a_state(function: Callable, masses: np.ndarray, repeats: int) -> float:
    """The best of several calls, so the first one's compilation does not count."""
    seconds = timeit.repeat(
        lambda: jax.block_until_ready(function(masses)), number=1, repeat=repeats
    )
    return 1e9 * min(seconds) / (len(masses) * STATES)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the layer update beside C.")
    parser.add_argument("--chunks", type=int, nargs="+", default=[16, 128, 1024])
    parser.add_argument("--repeats", type=int, default=50)
    options = parser.parse_args()

    print(f"jax {jax.__version__} on {jax.default_backend()}; {STATES} states a scan\n")
    print("| Datasets a call | C | `update_layer` | With back-pointers and backtrack |")
    print("|---|---|---|---|")
    whole_path, rng = jax.jit(jax.vmap(coarse.coarse_path)), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as directory:
        c_last_layers = compile_c(Path(directory))
        for chunk in options.chunks:
            masses = rng.dirichlet(np.ones(2 * LARGE.intervals), chunk).astype(np.float32)
            np.testing.assert_allclose(c_last_layers(masses), jax_last_layers(masses), atol=1e-6)
            times = [
                ns_a_state(f, masses, options.repeats) for f in (c_last_layers, jax_last_layers)
            ]
            times.append(ns_a_state(whole_path, masses, options.repeats) / 2)  # it scans both ways
            cells = (f"{time:.2f} ns" for time in times)
            print(f"| {chunk} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()

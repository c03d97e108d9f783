"""How often `log_concavity_test` rejects at the 5% level, and its cost, as in the manual.

python -m benchmarks.log_concavity [DATASETS]
"""

import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import lcjax
from benchmarks.speed import normal, warm

Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
SIZES = (20, 100, 1000, 10_000)
KEYS = 10


def _two_modes(apart: float) -> Draw:
    return lambda rng, shape: rng.normal(size=shape) + apart * rng.integers(2, size=shape)


LOG_CONCAVE: dict[str, Draw] = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "uniform": lambda rng, shape: rng.random(shape),
    "Laplace": lambda rng, shape: rng.laplace(size=shape),
    "exponential, rounded to 0.1": lambda rng, shape: rng.exponential(size=shape).round(1),
    "uniform, rounded to 0.01": lambda rng, shape: rng.random(shape).round(2),
    "geometric counts": lambda rng, shape: rng.geometric(0.3, shape),
    "uniform counts": lambda rng, shape: rng.integers(10, size=shape),
}
OTHERS: dict[str, Draw] = {
    "two normals, 5 sd apart": _two_modes(5),
    "two normals, 3 sd apart": _two_modes(3),
    "Student's t(5)": lambda rng, shape: rng.standard_t(5, shape),
    "Student's t(3)": lambda rng, shape: rng.standard_t(3, shape),
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape),
    "normal, one typo at 20 sd": lambda rng, shape: (
        rng.normal(size=shape) + 20 * np.eye(1, shape[1])
    ),
    "Poisson(5) counts, 10% zeros": lambda rng, s: rng.poisson(5, s) * (rng.random(s) > 0.1),
}


def rejected(draw: Draw, datasets: int, size: int, seed: int = 0) -> float:
    samples = draw(np.random.default_rng(seed), (datasets, size))
    discrete = samples.dtype.kind == "i"
    # The datasets of one call share their key's luck, so several keys take part.
    parts = zip(jax.random.split(jax.random.key(seed), KEYS), np.split(samples, KEYS), strict=True)
    p_values = [lcjax.log_concavity_test(key, part, discrete=discrete) for key, part in parts]
    return float(np.mean(np.asarray(p_values) <= 0.05))


def main(datasets: int = 1000) -> None:
    print(f"| Data | {' | '.join(f'n = {n:,}' for n in SIZES)} |\n{'|---' * (len(SIZES) + 1)}|")
    for seed, (name, draw) in enumerate((LOG_CONCAVE | OTHERS).items()):
        shares = (f"{rejected(draw, datasets, size, seed):.1%}" for size in SIZES)
        print(f"| {name} | {' | '.join(shares)} |", flush=True)
    samples = normal(1024, 1000)
    ours = warm(partial(lcjax.log_concavity_test, jax.random.key(0), samples))
    print(f"{ours / 1.024:.1f} ms a dataset, {ours / warm(partial(lcjax.fit, samples)):.0f} fits")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

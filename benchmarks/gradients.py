"""How well `fit`'s derivatives agree with central differences, and what they cost.

python benchmarks/gradients.py [--datasets 256] [--sizes 100 1000] [--only agreement|cost]
"""

import argparse
import functools
import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import lcjax

# A law, the share of its values that are replaced by far junk, and the transform.
SCENARIOS = {
    "normal": (stats.norm(), 0.0, None),
    "gamma(3)": (stats.gamma(3), 0.0, None),
    "exponential": (stats.expon(), 0.0, None),
    "uniform": (stats.uniform(), 0.0, None),
    "Laplace": (stats.laplace(), 0.0, None),
    "logistic, 0.5% far junk": (stats.logistic(), 0.005, None),
    "gamma(3), 5% far junk": (stats.gamma(3), 0.05, None),
    "lognormal, `log`": (stats.lognorm(0.5), 0.0, "log"),
}
# Of the central differences: in standard deviations, or in weight.
STEP = 0.01
# A longer one, which shows how far differences agree among themselves.
OTHER_STEP = 0.03


def statistics(values: Any, weights: Any, point: float, transform: str | None) -> jax.Array:
    dist = lcjax.fit(values, weights=weights, transform=transform).dist
    return jnp.stack(
        [dist.mean, dist.icdf(0.5), dist.icdf(0.9), dist.entropy(), dist.log_prob(point)], axis=-1
    )


def errors(function: Callable[..., Any], data: tuple, direction: tuple) -> list[float]:
    """The median relative error for each statistic. Then, over them all, its 90% quantile, and the
    median for differences with a longer step."""

    def difference(step: float) -> np.ndarray:
        up, down = (
            [x + h * d for x, d in zip(data, direction, strict=True)] for h in (step, -step)
        )
        return np.asarray(function(*up) - function(*down)) / (2 * step)

    derivative, near, far = (
        jax.jvp(function, data, direction)[1],
        *map(difference, (STEP, OTHER_STEP)),
    )
    with np.errstate(divide="ignore"):
        own, longer = abs(derivative / near - 1), abs(far / near - 1)
    return [*np.median(own, axis=0), np.quantile(own, 0.9, method="lower"), np.median(longer)]


def agreement(datasets: int, sizes: list[int], rng: np.random.Generator) -> None:
    tables: dict[str, list[str]] = {"values": [], "weights": []}
    for name, (law, junk, transform) in SCENARIOS.items():
        for size in sizes:
            shape = (datasets, size)
            values = law.rvs(shape, random_state=rng)
            values = np.where(rng.random(shape) < junk, rng.uniform(50, 100, shape), values)
            # Each dataset has a direction of its own: a wave of about one radian a deviation.
            pace, phase = rng.uniform([0.5, 0], [1.5, 2 * np.pi], (datasets, 1, 2)).transpose(
                2, 0, 1
            )
            wave = np.sin(pace * values / law.std() + phase).astype(np.float32)
            data = values.astype(np.float32), np.ones_like(wave)
            function = functools.partial(statistics, point=law.ppf(0.3), transform=transform)
            directions = (float(law.std()) * wave, 0 * wave), (0 * wave, wave)
            for rows, direction in zip(tables.values(), directions, strict=True):
                cells = " | ".join(f"{error:.1%}" for error in errors(function, data, direction))
                rows.append(f"| {name} | {size:,} | {cells} |")
    for moved, rows in tables.items():
        print(
            f"\n| Moving the {moved} | n | Mean | Median | 90% quantile | Entropy | `log_prob` |",
            end="",
        )
        print(" One in ten | Longer step |", "|---" * 9 + "|", *rows, sep="\n")


def seconds(function: Callable[[Any], Any], values: Any) -> float:
    """The best of a few calls, of which the first compiles."""
    return min(timeit.repeat(lambda: jax.block_until_ready(function(values)), number=1, repeat=6))


def cost(datasets: int, sizes: list[int], rng: np.random.Generator) -> None:
    def value(values: Any) -> jax.Array:
        return lcjax.fit(values).dist.icdf(0.9).sum()

    def error(values: Any) -> jax.Array:
        return lcjax.standard_error(values, lambda dist: dist.icdf(0.9))

    both = jax.value_and_grad(value)
    print("\n| n | A fit, ms | With its gradient | The same under `jit` | `standard_error` |")
    print("|---" * 5 + "|")
    for size in sizes:
        values = jnp.asarray(rng.gamma(3.0, size=(datasets, size)))
        plain, jitted = seconds(value, values), seconds(jax.jit(value), values)
        ratios = (
            seconds(both, values) / plain,
            seconds(jax.jit(both), values) / jitted,
            seconds(error, values) / plain,
        )
        cells = " | ".join(f"{ratio:.1f} fits" for ratio in ratios)
        print(f"| {size:,} | {1e3 * plain / datasets:.2f} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=256)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 400, 1000])
    parser.add_argument("--only", choices=["agreement", "cost"])
    options = parser.parse_args()
    for part in agreement, cost:
        if options.only in (None, part.__name__):
            part(options.datasets, options.sizes, np.random.default_rng(0))


if __name__ == "__main__":
    main()

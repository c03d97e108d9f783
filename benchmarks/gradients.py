"""How well the derivatives of fits agree with central differences, and what they cost.

python benchmarks/gradients.py [--auto] [--datasets 64] [--seed 0] [--only agreement|cost]
"""

import argparse
import timeit
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import lcjax

# A law, and the junk that replaces a share of its values.
SCENARIOS = {
    "normal": (stats.norm(), 0.0, None),
    "Gumbel": (stats.gumbel_r(), 0.0, None),
    "Weibull(1.5)": (stats.weibull_min(1.5), 0.0, None),
    "beta(1, 3)": (stats.beta(1, 3), 0.0, None),
    "uniform": (stats.uniform(), 0.0, None),
    "Laplace": (stats.laplace(), 0.0, None),
    "lognormal": (stats.lognorm(0.5), 0.0, None),
    "logistic, 1% typos": (stats.logistic(), 0.01, stats.uniform(50, 50)),
    "normal, 10% background": (stats.norm(), 0.1, stats.uniform(-8, 16)),
}
SIZES = (30, 100, 500)
# Of the central differences: in standard deviations, or in weight. Each is checked by a longer one.
STEPS = (1e-5, 1e-4, 1e-3, 1e-2)
LONGER = 3
# Differences count if the two steps agree this closely.
AGREED = 0.005
# A derivative is right if it is this close to them.
RIGHT = 0.02


def draw(options: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """Padded datasets, a sine wave of its own to move each along, and the law's deviation."""
    rng, shape = np.random.default_rng(options.seed), (options.datasets, max(SIZES))
    for name, (law, share, junk) in SCENARIOS.items():
        for size in SIZES:
            values = law.rvs(shape, random_state=rng)
            if junk is not None:
                values = np.where(rng.random(shape) < share, junk.rvs(shape, rng), values)
            pace, phase = rng.uniform([0.5, 0], [1.5, 2 * np.pi], (len(values), 2)).T[..., None]
            wave = np.sin(pace * values / law.std() + phase)
            values[:, size:] = np.nan
            yield name, values, wave, law.std()


def agreement(fit: Callable[..., Any], options: argparse.Namespace) -> None:
    @jax.jit
    def statistics(values: Any, weights: Any, point: Any) -> jax.Array:
        dist = fit(values, weights=weights).dist
        figures = dist.mean, dist.icdf(0.5), dist.icdf(0.9), dist.entropy(), dist.log_prob(point)
        return jnp.stack(figures)

    @jax.jit
    def gradient(values: Any, weights: Any, point: Any, which: Any) -> Any:
        return jax.grad(lambda *data: statistics(*data, point)[which].sum(), (0, 1))(
            values, weights
        )

    tallies: dict[tuple[str, str], np.ndarray] = {}
    for name, values, wave, sd in draw(options):
        weights, point = np.ones_like(values), np.nanquantile(values, 0.3, axis=1)
        slopes = np.array([gradient(values, weights, point, which) for which in range(5)])
        for moved, (dx, dw) in {"values": (sd * wave, 0), "weights": (0, wave)}.items():
            derivative = (slopes[:, 0] * dx + slopes[:, 1] * dw).sum(axis=-1)
            counts = []
            for step in STEPS:
                ends = [
                    np.asarray(statistics(values + h * dx, weights + h * dw, point)) / (2 * h)
                    for h in (step, -step, LONGER * step, -LONGER * step)
                ]
                near, far = ends[0] + ends[1], ends[2] + ends[3]
                agreed = abs(far - near) <= AGREED * abs(near)
                right = agreed & (abs(derivative - near) <= RIGHT * abs(near))
                counts.append([agreed.size, agreed.sum(), right.sum()])
            for key in (moved, name), (moved, "all"):
                tallies[key] = tallies.get(key, 0) + np.array(counts)
    for moved in "values", "weights":
        print(f"\n| Moving the {moved} |", *(f"{step:g} |" for step in STEPS))
        print("|---" * (1 + len(STEPS)) + "|")
        for name in *SCENARIOS, "all":
            cells = (f"{a / n:.0%}, {r / max(a, 1):.1%} |" for n, a, r in tallies[moved, name])
            print(f"| {name} |", *cells, flush=True)


def seconds(function: Callable[[Any], Any], values: Any) -> tuple[float, float]:
    """The first call, which compiles, and the best of a few more."""
    first, *later = timeit.repeat(
        lambda: jax.block_until_ready(function(values)), number=1, repeat=6
    )
    return first, min(later)


def cost(fit: Callable[..., Any], options: argparse.Namespace) -> None:
    def value(values: Any) -> jax.Array:
        return fit(values).dist.icdf(0.9).sum()

    def error(values: Any) -> jax.Array:
        return lcjax.standard_error(values, lambda dist: dist.icdf(0.9), auto=options.auto)

    rng = np.random.default_rng(options.seed)
    values = jnp.asarray(rng.gamma(3.0, size=(options.datasets, max(SIZES))))
    print("\n| Call | First call, s | ms a dataset |\n|---|---|---|")
    calls = {"fit": value, "standard_error": error, "jit(fit)": jax.jit(value)}
    for name, call in (calls | {"jit(value_and_grad)": jax.jit(jax.value_and_grad(value))}).items():
        first, later = seconds(call, values)
        print(f"| `{name}` | {first:.0f} | {1e3 * later / len(values):.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auto", action="store_true", help="for fit_auto")
    parser.add_argument("--datasets", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["agreement", "cost"])
    options = parser.parse_args()
    for part in agreement, cost:
        if options.only in (None, part.__name__):
            with jax.enable_x64(part is agreement):
                part(lcjax.fit_auto if options.auto else lcjax.fit, options)


if __name__ == "__main__":
    main()

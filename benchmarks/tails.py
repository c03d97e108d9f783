"""How often fresh clean values get a small `tail_probability`, as a multiple of what it claims.

python -m benchmarks.tails [--datasets 8192] [--sizes 20 100] [--method mle] [--plain] [--grids]

Each fit's thresholds are found by bisection, and the true law gives the chance of passing them.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import lcjax

LEVELS = np.array([0.01, 0.001])
# A rate of false alarms passes if it is at least this multiple of its level.
LOWEST = 1 / 3
# And at most this multiple.
HIGHEST = 2.0
LAWS = {
    "normal": stats.norm(),
    "logistic": stats.logistic(),
    "gamma(3)": stats.gamma(3),
    "Gumbel": stats.gumbel_r(),
    "beta(2, 5)": stats.beta(2, 5),
    "Laplace": stats.laplace(),
    "triangular": stats.triang(0.5),
    "exponential": stats.expon(),
    "half-normal": stats.halfnorm(),
    "uniform": stats.uniform(),
    "Weibull(1.5)": stats.weibull_min(1.5),
    "beta(2, 2)": stats.beta(2, 2),
    "ramp": stats.triang(1.0),
    "skew Laplace": stats.laplace_asymmetric(2),
    "hyperbolic secant": stats.hypsecant(),
    "normal on (-1, 2)": stats.truncnorm(-1, 2),
    "exp(-x⁴)": stats.gennorm(4),
    # These played no part in the choice of the model or its constants.
    "Rayleigh": stats.rayleigh(),
    "gamma(1.3)": stats.gamma(1.3),
    "trapezium": stats.trapezoid(0.2, 0.6),
    "semicircle": stats.semicircular(),
    "exponential on (0, 3)": stats.truncexpon(3),
    "normal plus exponential": stats.exponnorm(2),
}
# Laws on the integers, and continuous ones whose values are rounded to integers.
GRIDS = {
    "Poisson(0.5)": stats.poisson(0.5),
    "Poisson(30)": stats.poisson(30),
    "geometric(0.2)": stats.geom(0.2),
    "binomial(10, 0.3)": stats.binom(10, 0.3),
    "die": stats.randint(1, 7),
    "rounded normal, sd 2": stats.norm(0, 2),
    "rounded Laplace, scale 5": stats.laplace(0, 5),
}
INTERVAL_SIZES = (5, 7, 10, 20, 100)
INTERVAL_LAWS = ["normal", "logistic", "gamma(3)", "Laplace", "exponential", "uniform"]
INTERVAL_LAWS += ["Weibull(1.5)", "beta(2, 2)"]
# Fits to n values vary less as n grows, so they get a share FULL_SIZE / n of the datasets.
FULL_SIZE = 50
# But they get at least this many.
FEWEST_DATASETS = 256
# Thresholds are sought up to this many standard deviations from the median.
REACH = 1000
# Steps of that bisection.
HALVINGS = 28


def plain_tail(result: lcjax.FitResult, x: np.ndarray) -> Any:
    above = result.dist.sf(x - 1 if result.dist.discrete else x)
    return 2 * np.minimum(result.dist.cdf(x), above)


def false_alarms(
    law: Any,
    result: lcjax.FitResult,
    tail: Callable[..., Any] = lcjax.FitResult.tail_probability,
    *,
    rounded: bool = False,
) -> np.ndarray:
    """For each of `LEVELS` and each fit, the chance of a value under it, divided by the level."""
    outwards = np.array([-1.0, 1.0])[:, None, None]
    inner = np.asarray(result.dist.icdf(0.5), float) + np.zeros((2, len(LEVELS), 1))
    outer = inner + outwards * REACH * law.std()
    for _ in range(HALVINGS):
        middle = (inner + outer) / 2
        under = np.asarray(tail(result, np.round(middle) if rounded else middle)) < LEVELS[:, None]
        inner, outer = np.where(under, inner, middle), np.where(under, middle, outer)
    rates = (law.cdf(outer[0]) + law.sf(outer[1])) / LEVELS[:, None]
    return rates[:, np.asarray(result.status) == lcjax.Status.OK]


def print_intervals(datasets: int, rng: np.random.Generator) -> None:
    """How many fresh values a 95% range misses: the least and the most over the laws."""
    cells = []
    for size in INTERVAL_SIZES:
        misses = []
        for law in (LAWS[name] for name in INTERVAL_LAWS):
            result = lcjax.fit(law.rvs((datasets, size), random_state=rng))
            ranges = result.prediction_interval(), result.dist.icdf(np.array([[0.025], [0.975]]))
            misses.append([np.mean(law.cdf(low) + law.sf(high)) for low, high in ranges])
        cells.append([f"{min(rates):.1%} to {max(rates):.1%}" for rates in np.transpose(misses)])
    print("| | " + " | ".join(f"n = {size:,}" for size in INTERVAL_SIZES) + " |")
    print("|---" * (len(INTERVAL_SIZES) + 1) + "|")
    for name, row in zip(("prediction_interval", "dist.icdf"), np.transpose(cells), strict=True):
        print(f"| `{name}` | " + " | ".join(row) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=8192)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 30, 50, 100, 300, 1000, 10000])
    parser.add_argument("--method", default="robust")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plain", action="store_true", help="use 2 min(cdf, sf)")
    parser.add_argument("--grids", action="store_true", help="use integers and rounded values")
    parser.add_argument("--intervals", action="store_true", help="judge 95%% intervals instead")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    if options.intervals:
        return print_intervals(options.datasets, rng)
    tail = plain_tail if options.plain else lcjax.FitResult.tail_probability

    print("| Data | " + " | ".join(f"n = {size:,}" for size in options.sizes) + " |")
    print("|---" * (len(options.sizes) + 1) + "|")
    misses, errors = 0, []
    for name, law in (GRIDS if options.grids else LAWS).items():
        cells = []
        for size in options.sizes:
            count = max(options.datasets * FULL_SIZE // size, FEWEST_DATASETS)
            samples = law.rvs((min(count, options.datasets), size), random_state=rng)
            samples = np.round(samples) if options.grids else samples
            result = lcjax.fit(samples, discrete=hasattr(law, "pmf"), method=options.method)
            rates = false_alarms(law, result, tail, rounded=options.grids)
            means = rates.mean(axis=1)
            misses += np.sum((means > HIGHEST) | ((means < LOWEST) & (not options.grids)))
            errors.extend(rates.std(axis=1) / np.sqrt(rates.shape[1]))
            cells.append(" / ".join(f"{mean:.2f}" for mean in means))
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
    print(f"\nUnder 0.01 / under 0.001. {misses} figures miss their limits.")
    print(f"Standard errors: median {np.median(errors):.2f}, largest {max(errors):.2f}.")


if __name__ == "__main__":
    main()

"""How often `lcjax.bootstrap`'s 95% intervals hold the true median and 90% quantile.

python benchmarks/coverage.py [--datasets 200] [--replicates 200] [--sizes 100 1000]
"""

import argparse

import jax
import numpy as np
from scipy import stats

import lcjax

QUANTILES = np.array([0.5, 0.9])
# A law, and the share of its values that are replaced by far junk.
SCENARIOS = {
    "normal": (stats.norm(), 0.0),
    "gamma(2)": (stats.gamma(2), 0.0),
    "Laplace": (stats.laplace(), 0.0),
    "normal, 5% far junk": (stats.norm(), 0.05),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000])
    options = parser.parse_args()
    rng = np.random.default_rng(0)

    print("| Data | n | Median | 90% quantile |\n|---|---|---|---|")
    for name, (law, junk) in SCENARIOS.items():
        for size in options.sizes:
            shape = (options.datasets, size)
            samples = law.rvs(shape, random_state=rng)
            samples = np.where(rng.random(shape) < junk, rng.uniform(50, 100, shape), samples)
            interval = lcjax.bootstrap(
                jax.random.key(rng.integers(2**31)),
                samples,
                lambda dist: dist.icdf(QUANTILES),
                replicates=options.replicates,
            )
            truth = law.ppf(QUANTILES)
            median, upper = np.mean((interval.low <= truth) & (truth <= interval.high), axis=0)
            print(f"| {name} | {size:,} | {median:.1%} | {upper:.1%} |", flush=True)
    error = np.sqrt(0.95 * 0.05 / options.datasets)
    print(f"\nEach figure has a standard error of about {100 * error:.1f} points.")


if __name__ == "__main__":
    main()

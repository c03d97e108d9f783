"""Fit 10,000 contaminated datasets with the paper's algorithm, and print their error and time.

    python examples/contaminated_batch.py

Each dataset is gamma with a shape of its own. Up to 30% of its values are replaced by junk: a
cluster of any width, anywhere near or far. The error is the total variation distance from the gamma
law. It needs SciPy.
"""

import time

import jax
import numpy as np
from scipy import stats

import lcjax

# Values in each dataset.
SIZE = 1000
MOST_JUNK = 0.3
# The error is summed over this many intervals, each with the same true probability.
INTERVALS = 200


def simulate(datasets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples, and each dataset's shape and share of junk."""
    rng = np.random.default_rng(0)
    shapes, shares = rng.uniform(1, 10, datasets), rng.uniform(0, MOST_JUNK, datasets)
    centres = shapes + 30 * rng.standard_cauchy(datasets)
    junk = rng.normal(centres, 10 ** rng.uniform(-2, 1, datasets), (SIZE, datasets))
    clean = rng.gamma(shapes, size=(SIZE, datasets))
    return np.where(rng.random(clean.shape) < shares, junk, clean).T, shapes, shares


def errors(dist: lcjax.LogConcave, shapes: np.ndarray) -> np.ndarray:
    quantiles = stats.gamma(shapes).ppf(np.linspace(0, 1, INTERVALS + 1)[:, None])
    return np.maximum(1 / INTERVALS - np.diff(dist.cdf(quantiles), axis=0), 0).sum(axis=0)


def main(datasets: int = 10_000) -> dict[str, np.ndarray]:
    samples, shapes, shares = simulate(datasets)
    print(f"{datasets:,} datasets of {SIZE:,} values, with {shares.mean():.0%} junk on average")
    print("method  mean error  99th percentile  seconds  and before that, to compile")
    found = {}
    for method in ("tv", "mle"):
        start = time.perf_counter()
        jax.block_until_ready(lcjax.fit(samples[:100], method=method))
        compiled = time.perf_counter()
        result = jax.block_until_ready(lcjax.fit(samples, method=method))
        seconds = time.perf_counter() - compiled
        found[method] = error = errors(result.dist, shapes)
        print(
            f"{method:6}  {error.mean():10.3f}  {np.quantile(error, 0.99):15.3f}  {seconds:7.1f}  "
            f"{compiled - start:.0f}"
        )
    return found


if __name__ == "__main__":
    main()

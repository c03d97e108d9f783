"""Compare fit_mixture with scikit-learn's Gaussian mixture, for docs/measurements/accuracy.md.

python -m benchmarks.mixtures
"""

from typing import Any

import numpy as np
from scipy import stats
from sklearn.mixture import GaussianMixture

import lcjax
from benchmarks.speed import warm

# Datasets for each mixture with a given number of components.
DATASETS = 32
# Values in each of those.
SIZE = 2000
# Datasets for each test of the choice of that number.
AUTO_DATASETS = 64
# Values in each of those.
AUTO_SIZE = 1000
SHARES = (0.6, 0.4)
JUNK = stats.uniform(100, 200)
PAIRS = {
    "normals 8 sd apart": (stats.norm(), stats.norm(8)),
    "normals 5 sd apart": (stats.norm(), stats.norm(5)),
    "normals 3 sd apart": (stats.norm(), stats.norm(3)),
    "gammas, separated": (stats.gamma(2), stats.gamma(3, 15)),
    "exponentials, separated": (stats.expon(), stats.expon(10)),
    "gamma and Gumbel, overlapping": (stats.gamma(2), stats.gumbel_r(7)),
    "normals with one centre, sd 1 and 5": (stats.norm(), stats.norm(0, 5)),
}
SINGLES = (stats.norm(), stats.laplace(), stats.expon(), stats.uniform(), stats.gamma(2))
RNG = np.random.default_rng(0)


def draw(laws: tuple[Any, Any], shape: tuple[int, int], junk: float = 0.0) -> np.ndarray:
    draws = [law.rvs(size=shape, random_state=RNG) for law in (*laws, JUNK)]
    return np.choose(RNG.choice(3, shape, p=[*(s * (1 - junk) for s in SHARES), junk]), draws)


def errors(laws: tuple[Any, Any], junk: float) -> tuple[float, ...]:
    samples = draw(laws, (DATASETS, SIZE), junk)
    edges = np.sort([law.ppf(np.linspace(1e-5, 1 - 1e-5, 500)) for law in laws], axis=None)[:, None]
    true = sum(share * law.cdf(edges) for share, law in zip(SHARES, laws, strict=True))

    def distance(cdf: np.ndarray) -> float:
        return np.abs(np.diff(cdf - true, axis=0, prepend=0, append=0)).sum(axis=0).mean() / 2

    def gaussian(row: np.ndarray) -> np.ndarray:
        model = GaussianMixture(2, random_state=0).fit(row[:, None])
        sds = np.sqrt(model.covariances_.ravel())
        return stats.norm.cdf(edges, model.means_.ravel(), sds) @ model.weights_

    ours = lcjax.fit_mixture(samples, components=2), lcjax.fit_auto(samples)
    cdfs = [np.asarray(result.dist.cdf(edges)) for result in ours]
    return tuple(map(distance, [*cdfs, np.stack([gaussian(row) for row in samples], axis=1)]))


def share_with(components: int, samples: np.ndarray) -> float:
    weights = lcjax.fit_mixture(samples, components="auto").dist.weights
    return float(np.mean(np.sum(weights > 0, axis=-1) == components))


def main() -> None:
    shape = (AUTO_DATASETS, AUTO_SIZE)
    methods = "`components=2` | `fit_auto` | Gaussian"
    print(f'| Components | {methods} | With 3% junk: {methods} | `"auto"` picks 2 |')
    print("|---" * 8 + "|")
    for name, laws in PAIRS.items():
        cells = " | ".join(f"{error:.3f}" for junk in (0, 0.03) for error in errors(laws, junk))
        print(f"| {name} | {cells} | {share_with(2, draw(laws, shape)):.0%} |", flush=True)
    clean = np.vstack([law.rvs(size=shape, random_state=RNG) for law in SINGLES])
    print(f"auto picks 1 for {share_with(1, clean):.1%} of {len(clean)} log-concave datasets")

    samples = draw(PAIRS["normals 8 sd apart"], (1024, SIZE), 0.03)
    single = warm(lambda: lcjax.fit(samples))
    for components in (2, "auto"):
        cost = warm(lambda components=components: lcjax.fit_mixture(samples, components=components))
        print(f"components={components}: {cost / single:.1f} times the cost of fit")


if __name__ == "__main__":
    main()

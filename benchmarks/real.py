"""Fit real columns, and judge on values held out, for docs/measurements/real-tables.md.

    python -m benchmarks.real [--plot IMAGE]

The data is Rdatasets, collected by Vincent Arel-Bundock from R packages whose authors hold the
rights to each table: https://vincentarelbundock.github.io/Rdatasets. It is read from the Python
package `rdatasets`.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import lcjax
from benchmarks import peers
from benchmarks.collection import tables

# A column needs this many values.
LEAST_VALUES = 200
# It also needs this many distinct ones.
LEAST_DISTINCT = 30
# At most this many are fitted.
MOST_FITTED = 1000
# At most this many are held out.
MOST_JUDGED = 2000
# Junk is this share of the fitted values. It lies on either side.
JUNK_SHARE = 0.05
# Its least and greatest distance from the median, in ranges of the column.
JUNK_RANGES = (10, 1000)
RARE = 1e-3
# Columns that are plotted.
PLOTTED = 40
# Simulated datasets of each clean law.
CLEAN_DATASETS = 256
RNG = np.random.default_rng(0)


class Column(NamedTuple):
    name: str
    fitted: np.ndarray
    judged: np.ndarray
    junk: np.ndarray

    @property
    def probes(self) -> np.ndarray:
        """Midway between the distinct values held out, where no tie is in doubt; then the junk."""
        distinct = np.unique(self.judged)
        return np.append(distinct[:-1] + np.diff(distinct) / 2, self.junk)

    def scores(self, cdf: np.ndarray) -> tuple[float, float, float]:
        """The Kolmogorov distance, and the shares of real values and of junk that are rare."""
        if np.isnan(cdf).any():  # no fit counts as the worst
            return 1.0, 1.0, 0.0
        shares = np.unique(self.judged, return_counts=True)[1] / len(self.judged)
        between, at_junk = cdf[: len(shares) - 1], cdf[len(shares) - 1 :]
        rare = (np.append(between, 1) < RARE / 2) | (np.append(0, between) > 1 - RARE / 2)
        caught = np.minimum(at_junk, 1 - at_junk) < RARE / 2
        return np.abs(between - np.cumsum(shares)[:-1]).max(), shares[rare].sum(), caught.mean()


def columns() -> Iterator[Column]:
    """One column at random from each table, among those of numbers that are not sorted."""
    for table, frame in tables(LEAST_VALUES):
        numeric = frame.select_dtypes("number")
        for name in RNG.permutation(list(numeric)):
            values = numeric[name].to_numpy(float)
            values = values[np.isfinite(values)]
            rises = np.diff(values)
            varied = len(np.unique(values)) >= LEAST_DISTINCT and rises.min() < 0 < rises.max()
            if len(values) >= LEAST_VALUES and varied:
                yield _split(f"{table}/{name}", RNG.permutation(values))
                break


def _split(name: str, values: np.ndarray) -> Column:
    size = min(len(values) // 2, MOST_FITTED)
    count = round(JUNK_SHARE * size)
    ranges = RNG.choice([-1, 1], count) * np.exp(RNG.uniform(*np.log(JUNK_RANGES), count))
    junk = np.median(values) + np.ptp(values) * ranges
    return Column(name, values[:size], values[size : size + MOST_JUDGED], junk)


Method = Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], list[np.ndarray]]


def ours(estimator: Callable[..., lcjax.FitResult], **options: str) -> Method:
    def at_probes(samples: Sequence[np.ndarray], probes: Sequence[np.ndarray]) -> list[np.ndarray]:
        table = np.stack([np.resize(row, max(map(len, probes))) for row in probes], axis=1)
        cdfs = np.asarray(estimator(samples, **options).dist.cdf(table), float).T
        return [cdf[: len(row)] for cdf, row in zip(cdfs, probes, strict=True)]

    return at_probes


def theirs(peer: Callable[[Sequence[np.ndarray]], list[peers.Fit]]) -> Method:
    return lambda samples, probes: [
        np.nan * row if fit.cdf is None else fit.cdf(row)
        for fit, row in zip(peer(samples), probes, strict=True)
    ]


METHODS = {
    "`fit_auto`": ours(lcjax.fit_auto),
    '`fit(transform="auto")`': ours(lcjax.fit, transform="auto"),
    "`fit`": ours(lcjax.fit),
    "empirical": theirs(peers.empirical),
    "KDE": theirs(peers.kde),
    "kde1d": theirs(peers.kde1d),
}


def print_cost_on_clean_data() -> None:
    """What is lost by calling `fit_auto` where `fit` would do, over five log-concave shapes."""
    laws = stats.norm(), stats.expon(), stats.laplace(), stats.uniform(), stats.gamma(2)
    print("\n| n | Picks the plain fit | Error, over that of `fit` |")
    print("|---|---|---|")
    for n in 100, 1000, 10_000:
        samples = np.stack([law.rvs((CLEAN_DATASETS, n), random_state=RNG) for law in laws])
        grid = np.stack([law.ppf(np.linspace(0, 1, 1001)[1:-1]) for law in laws], axis=1)
        errors = []
        for estimator in lcjax.fit, lcjax.fit_auto:
            result = estimator(samples)
            masses = np.diff(result.dist.cdf(grid[..., None]), axis=0, prepend=0, append=1)
            errors.append(np.abs(masses - 1 / len(masses)).sum(axis=0).mean() / 2)
        rows = result.summary()
        plain = (rows["transform"] == "identity") & (rows["components"] == 1) & (rows["atoms"] == 0)
        print(f"| {n:,} | {plain.mean():.1%} | {errors[1] / errors[0]:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help=f"save the fits of {PLOTTED} skewed columns")
    path = parser.parse_args().plot
    jax.config.update("jax_enable_x64", True)  # some columns are Unix times
    warnings.simplefilter("ignore", lcjax.FitWarning)
    found = list(columns())
    clean, probes = [c.fitted for c in found], [c.probes for c in found]
    dirty = [np.append(c.fitted, c.junk) for c in found]
    print(f"{len(found)} columns\n")
    print("| | Kolmogorov | with junk | Real values flagged | with junk | Junk flagged |")
    print("|---|---|---|---|---|---|")
    for name, method in METHODS.items():
        (error, flags, _), (dirty_error, dirty_flags, caught) = (
            np.mean([*map(Column.scores, found, method(samples, probes))], axis=0)
            for samples in (clean, dirty)
        )
        shares = f"{flags:.2%} | {dirty_flags:.2%} | {caught:.1%}"
        print(f"| {name} | {error:.3f} | {dirty_error:.3f} | {shares} |", flush=True)

    result = lcjax.fit_auto(clean)
    rows = result.summary()
    curved, several, atoms = rows["transform"] != "identity", rows["components"] > 1, rows["atoms"]
    print(f"\nfit_auto chose the plain fit for {np.mean(~curved & ~several & (atoms == 0)):.0%},")
    print(f"a transform for {curved.mean():.0%}, several components for {several.mean():.0%},")
    print(f"and atoms for {np.mean(atoms > 0):.0%}.")
    with jax.enable_x64(False):
        print_cost_on_clean_data()
    if path:
        shown = RNG.choice(np.flatnonzero(curved), PLOTTED, replace=False)
        samples, labels = [clean[i] for i in shown], [found[i].name for i in shown]
        lcjax.plot(result[shown], samples, labels=labels, max_panels=PLOTTED).savefig(path)


if __name__ == "__main__":
    main()

"""Predict one half of each group from the other, for docs/measurements/real-tables.md.

    python -m benchmarks.groups [--speed]

The data is Rdatasets, collected by Vincent Arel-Bundock from R packages whose authors hold the
rights to each table: https://vincentarelbundock.github.io/Rdatasets. It is read from the Python
package `rdatasets`.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import lcjax
from benchmarks.collection import tables
from benchmarks.pinball import LEVELS, judge

# A table needs this many groups.
LEAST_GROUPS = 20
# Each needs this many values.
LEAST_VALUES = 4
# The column needs this many distinct values.
LEAST_DISTINCT = 30
# A table is cut down to this many groups.
MOST_GROUPS = 64
# A group is cut down to this many values.
MOST_VALUES = 200
# Junk is this share of the fitted values: half is far away, and half comes from another group.
JUNK_SHARE = 0.02
# The least and the greatest distance of far junk, in ranges of the data.
JUNK_RANGES = (10, 1000)
RNG = np.random.default_rng(0)

Groups = list[np.ndarray]


class Table(NamedTuple):
    name: str
    fitted: Groups
    dirty: Groups
    judged: Groups

    def scores(self, quantiles: np.ndarray) -> np.ndarray:
        """The pinball loss at the inner levels and at the outer two, and the share beyond those."""
        rows = []
        for row, fresh in zip(quantiles, self.judged, strict=True):
            losses, beyond = judge(fresh, row)
            rows.append([losses[:, 1:-1].mean(), losses[:, [0, -1]].mean(), beyond.mean()])
        return np.mean(rows, axis=0)


def grouped_tables() -> Iterator[Table]:
    """From each table that has them, a key and a numeric column at random."""
    for name, frame in tables(LEAST_GROUPS * LEAST_VALUES):
        numeric = [c for c in frame.select_dtypes("number") if frame[c].nunique() >= LEAST_DISTINCT]
        numeric = [c for c in numeric if not frame[c].is_monotonic_increasing]
        keys = [c for c in frame.select_dtypes(exclude="number") if _splits_well(frame[c])]
        if not (numeric and keys):
            continue
        key, column = RNG.choice(keys), RNG.choice(numeric)
        groups = [part.to_numpy(float) for _, part in frame.groupby(key)[column]]
        groups = [RNG.permutation(x[np.isfinite(x)])[:MOST_VALUES] for x in groups]
        groups = [x for x in groups if len(x) >= LEAST_VALUES]
        # A column that only describes the group has nothing to predict.
        if len(groups) >= LEAST_GROUPS and np.mean([np.ptp(x) > 0 for x in groups]) > 0.5:
            chosen = RNG.permutation(len(groups))[:MOST_GROUPS]
            yield _split(f"{name}/{key}/{column}", [groups[i] for i in chosen])


def _splits_well(keys: Any) -> bool:
    return (keys.astype(str).value_counts() >= LEAST_VALUES).sum() >= LEAST_GROUPS


def _split(name: str, groups: Groups) -> Table:
    everything = np.concatenate(groups)
    fitted, judged = [x[::2] for x in groups], [x[1::2] for x in groups]

    def with_junk(values: np.ndarray) -> np.ndarray:
        far, misfiled = RNG.binomial(len(values), JUNK_SHARE / 2, 2)
        ranges = RNG.choice([-1, 1], far) * np.exp(RNG.uniform(*np.log(JUNK_RANGES), far))
        junk = np.median(everything) + np.ptp(everything) * ranges
        return np.concatenate([values, junk, RNG.choice(everything, misfiled)])

    return Table(name, fitted, list(map(with_junk, fitted)), judged)


def empirical(groups: Groups) -> np.ndarray:
    return np.array([np.quantile(x, LEVELS) for x in groups])


def student(groups: Groups) -> np.ndarray:
    n, means, errors = np.array([[len(x), x.mean(), stats.sem(x)] for x in groups]).T[..., None]
    return means + errors * np.sqrt(n + 1) * stats.t.ppf(LEVELS, n - 1)


def random_effects(groups: Groups) -> np.ndarray:
    """A one-way normal model, with the variances of its analysis of variance."""
    n, means = np.array([len(x) for x in groups]), np.array([x.mean() for x in groups])
    grand, total = np.average(means, weights=n), n.sum()
    within = sum(((x - x.mean()) ** 2).sum() for x in groups) / (total - len(n))
    excess = n @ (means - grand) ** 2 - (len(n) - 1) * within
    between = max(excess / (total - n @ n / total), 0)
    kept = n * between / (n * between + within)
    spreads = np.sqrt(within + between * (1 - kept))
    return (grand + kept * (means - grand))[:, None] + np.outer(spreads, stats.norm.ppf(LEVELS))


def ours(estimator: Callable[..., lcjax.FitResult]) -> Callable[[Groups], np.ndarray]:
    def quantiles(groups: Groups) -> np.ndarray:
        found = np.asarray(estimator(groups).dist.icdf(LEVELS[:, None])).T
        return np.where(np.isnan(found), empirical(groups), found)

    return quantiles


METHODS = {
    "`fit_pooled`": ours(lcjax.fit_pooled),
    "`fit_auto`": ours(lcjax.fit_auto),
    "`np.quantile`": empirical,
    "Student's t": student,
    "random effects": random_effects,
}


def print_accuracy() -> None:
    jax.config.update("jax_enable_x64", True)  # some columns are Unix times
    found = list(grouped_tables())
    sizes = [np.median(list(map(len, table.fitted))) for table in found]
    print(
        f"{len(found)} tables; the median group of the median one has {np.median(sizes)} values\n"
    )
    print(
        "| | Body | with junk | Tails | with junk | Worst table's tails | Outside the 95% range |"
    )
    print("|---|---|---|---|---|---|---|")
    base = np.array([table.scores(empirical(table.fitted)) for table in found])
    for name, method in METHODS.items():
        clean, dirty = (
            np.array([table.scores(method(getattr(table, state))) for table in found])
            for state in ("fitted", "dirty")
        )
        losses = [stats.gmean(s[:, i] / base[:, i]) for i in (0, 1) for s in (clean, dirty)]
        worst, outside = np.max(clean[:, 1] / base[:, 1]), clean[:, 2].mean()
        cells = [*(f"{loss:.3f}" for loss in losses), f"{worst:.2f}", f"{outside:.1%}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def print_speed() -> None:
    """Groups of ten, once compiled. `fit_auto` is timed on at most 2,048 of them."""

    def seconds(estimator: Callable[..., lcjax.FitResult], samples: np.ndarray) -> float:
        start = time.perf_counter()
        jax.block_until_ready(estimator(samples))
        return (time.perf_counter() - start) / len(samples)

    print("| Groups of ten | A group | Over `fit_auto` | Peak memory |\n|---|---|---|---|")
    for count in 64, 512, 10_000, 100_000:
        samples = RNG.lognormal(RNG.normal(size=(count, 1)), 0.4, (count, 10))
        lcjax.fit_pooled(samples[:64]), lcjax.fit_auto(samples[:64])
        turns = [
            (seconds(lcjax.fit_pooled, samples), seconds(lcjax.fit_auto, samples[:2048]))
            for _ in range(5 if count < 1000 else 1)
        ]
        pooled, ratio = np.median(turns, axis=0)[0], np.median(np.divide(*np.transpose(turns)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"| {count:,} | {1e3 * pooled:.1f} ms | {ratio:.2f} | {peak:.1f} GB |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true", help="time simulated tables instead")
    warnings.simplefilter("ignore", lcjax.FitWarning)
    print_speed() if parser.parse_args().speed else print_accuracy()

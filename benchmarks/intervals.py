"""`fit_intervals` beside the log-concave MLE of R's logconPH, for docs/measurements/intervals.md.

taskset -c 0 python -m benchmarks.intervals [errors] [speed] [buckets]
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import lcjax
from benchmarks import peers
from benchmarks.speed import REPEATS, once, spread

LAWS = {
    "normal": stats.norm(10, 2),
    "exponential": stats.expon(),
    "Weibull": stats.weibull_min(1.7),
    "gamma": stats.gamma(3),
    "logistic": stats.logistic(20),
}
KINDS = ("right-censored", "left-censored", "interval-censored", "binned", "late entry")
# Rows in each dataset.
SIZE = 1000
# Datasets for each law and kind of censoring.
DATASETS = 128
# The peers are slow, and fit this many of them.
PEER_DATASETS = 8
TYPOS = 0.02


class Rows(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    entry: np.ndarray | None = None

    def fit(self) -> lcjax.FitResult:
        window = None if self.entry is None else (self.entry, None)
        return lcjax.fit_intervals(self.low, self.high, truncation=window, support=(0, None))


def observe(kind: str, law: Any, shape: tuple[int, int], rng: np.random.Generator) -> Rows:
    """Draws from a law on the positive numbers, as a study of this kind would see them."""
    x, sd = law.rvs(shape, random_state=rng), law.std()
    if kind == "right-censored":  # about 28% of the rows
        stop = law.rvs(shape, random_state=rng) + 0.7 * sd
        return Rows(np.minimum(x, stop), np.where(x <= stop, x, np.inf))
    if kind == "left-censored":
        limit = law.ppf(0.28)
        return Rows(np.where(x < limit, 0, x), np.maximum(x, limit))
    if kind == "interval-censored":  # each subject has visits of its own
        gap = sd * rng.uniform(0.5, 2, shape)
        low = x - gap * rng.random(shape)
        return Rows(np.maximum(low, 0), low + gap)
    if kind == "binned":
        edges = np.r_[0, law.ppf([0.05, 0.15, 0.3, 0.55, 0.75, 0.9, 0.97]), np.inf]
        return Rows(edges[np.searchsorted(edges, x) - 1], edges[np.searchsorted(edges, x)])
    x = law.rvs((shape[0], 4 * shape[1]), random_state=rng)
    entry = law.ppf(np.maximum(rng.uniform(-0.1, 0.7, x.shape), 0)).clip(0)
    seen = np.argsort(x < entry, axis=1, kind="stable")[:, : shape[1]]
    x, entry = (np.take_along_axis(column, seen, axis=1) for column in (x, entry))
    stop = entry + rng.exponential(4 * sd, shape) + (entry == 0) * law.ppf(0.01)
    return Rows(np.minimum(x, stop), np.where(x <= stop, x, np.inf), entry)


def with_typos(rows: Rows, law: Any, rng: np.random.Generator) -> Rows:
    """Some rows more, each a copy that was moved 15 to 100 standard deviations up."""
    count = round(TYPOS * rows.low.shape[1])
    shift = law.std() * rng.uniform(15, 100, (len(rows.low), count))
    moved = zip(rows, (shift, shift, 0), strict=True)
    return Rows(*(c if c is None else np.hstack([c, c[:, :count] + by]) for c, by in moved))


def error(cdf: Any, law: Any) -> np.ndarray:
    """Total variation over 400 cells of equal mass. `cdf` may add a last axis for a batch."""
    levels = np.linspace(1e-5, 1 - 1e-5, 400)
    gaps = np.asarray(cdf(law.ppf(levels))).T - levels
    return np.abs(np.diff(gaps, prepend=0, append=0)).sum(axis=-1) / 2


def batch_error(result: lcjax.FitResult, law: Any) -> np.ndarray:
    return error(lambda x: result.dist.cdf(x[:, None]), law)


def errors() -> None:
    print(f"| Data | {' | '.join(LAWS)} | Most that typos add |\n{'|---' * (len(LAWS) + 2)}|")
    for kind in KINDS:
        cells, added = [], []
        for law in LAWS.values():
            rng = np.random.default_rng(0)
            rows = observe(kind, law, (DATASETS, SIZE), rng)
            ours = batch_error(rows.fit(), law)
            added.append(np.mean(batch_error(with_typos(rows, law, rng).fit(), law) - ours))
            cells.append(f"{ours.mean():.3f}")
            if rows.entry is None:
                fits = peers.logconph(rows.low[:PEER_DATASETS], rows.high[:PEER_DATASETS])
                theirs = [error(fit.cdf, law) for fit in fits if fit.cdf]
                failed = f", {len(fits) - len(theirs)} failed" * (len(theirs) < len(fits))
                cells[-1] += f" ({ours[:PEER_DATASETS].mean() / np.mean(theirs):.2f}{failed})"
        print(f"| {kind} | {' | '.join(cells)} | {max(added):.4f} |", flush=True)


def speed() -> None:
    law, count = LAWS["Weibull"], 4 * DATASETS
    print(f"| Data | A fit | Over `fit` | logconPH | lcjax is quicker by |\n{'|---' * 5}|")
    for kind in KINDS:
        rng = np.random.default_rng(0)
        rows = observe(kind, law, (count, SIZE), rng)
        works = rows.fit, partial(lcjax.fit, law.rvs((count, SIZE), random_state=rng))
        for work in works:
            once(work)
        ours, plain = np.transpose([[once(work) for work in works] for _ in range(REPEATS)]) / count
        cells = [kind, f"{np.median(ours) * 1e3:.1f} ms", spread(ours / plain, 1), "", ""]
        if rows.entry is None:
            fits = peers.logconph(rows.low[:PEER_DATASETS], rows.high[:PEER_DATASETS])
            theirs = np.mean([fit.seconds for fit in fits])
            cells[3:] = f"{theirs * 1e3:,.0f} ms", spread(theirs / ours, 0)
        print(f"| {' | '.join(cells)} |", flush=True)


def buckets() -> None:
    """Latencies whose logarithm is a skewed gamma variable, counted in log-spaced buckets."""
    law = stats.gamma(8, scale=0.25)
    for size in (1000, 100_000):
        logs = law.rvs((64, size), random_state=np.random.default_rng(0))
        results = {"values": lcjax.fit(np.exp(logs), transform="log")}
        for per_decade in (2, 3, 5, 10, 20):
            edges = np.arange(-1, 6 * per_decade) * np.log(10) / per_decade
            counts = np.array([np.histogram(row, edges)[0] for row in logs])
            ends = np.exp([edges[:-1], edges[1:]])
            results[f"{per_decade} a decade"] = lcjax.fit_intervals(
                *ends, weights=counts, transform="log"
            )
        for name, result in results.items():
            distance = error(lambda z, dist=result.dist: dist.cdf(np.exp(z)[:, None]), law)
            miss = np.abs(np.log(result.dist.icdf(0.99)) - law.ppf(0.99))
            print(f"n = {size:,}, {name}: error {distance.mean():.4f}, q99 {miss.mean():.1%}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("errors", "speed", "buckets"):
        {"errors": errors, "speed": speed, "buckets": buckets}[part]()

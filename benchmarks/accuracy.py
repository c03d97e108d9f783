"""Compare the default fit with logcondens, gibbus and a KDE, for docs/measurements/accuracy.md.

python -m benchmarks.accuracy [simulated] [sizes] [flights] [misfit] [--datasets 20] [--size 1000]
"""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import stats

import lcjax
from benchmarks import peers
from examples.flights import load_flights

Score = Callable[[int, peers.Cdf], float]


class Case(NamedTuple):
    name: str
    law: Any
    noise: Any = None
    share: float = 0.0
    step: float = 0.0


NORMAL = stats.norm()
EXPONENTIAL = stats.expon()
CLEAN = [
    Case("normal", NORMAL),
    Case("Laplace", stats.laplace()),
    Case("exponential", EXPONENTIAL),
    Case("uniform", stats.uniform()),
    Case("gamma(3)", stats.gamma(3)),
    Case("trapezoid", stats.trapezoid(0.2, 0.7)),
]
CASES = [
    *CLEAN,
    Case("normal, rounded to 1 sd", NORMAL, step=1.0),
    Case("normal, one typo at 500 sd", NORMAL, stats.norm(500), 1e-9),
    Case("normal, one typo at 10 sd", NORMAL, stats.norm(10), 1e-9),
    Case("normal, 40% at 50 sd", NORMAL, stats.norm(50, 5), 0.4),
    Case("normal, 25% at 6 sd", NORMAL, stats.norm(6), 0.25),
    Case("normal, 30% flat over ±20", NORMAL, stats.uniform(-20, 40), 0.3),
    Case("gamma(3), 20% stuck at 2", stats.gamma(3), stats.randint(2, 3), 0.2),
    Case("exponential, 10% below its edge", EXPONENTIAL, stats.uniform(-5, 5), 0.1),
    Case("exponential, 30% below its edge", EXPONENTIAL, stats.uniform(-5, 5), 0.3),
    Case("normal, 20% flat over ±6", NORMAL, stats.uniform(-6, 12), 0.2),
    Case("normal, 15% in a bump at 1 sd", NORMAL, stats.norm(1, 0.15), 0.15),
    Case("Student's t(3)", stats.t(3)),
    Case("log-normal", stats.lognorm(1)),
]
MISFIT_CASES = [
    Case("normal", NORMAL),
    Case("gamma(3)", stats.gamma(3)),
    Case("normal, 10% far away", NORMAL, stats.norm(50), 0.1),
    Case("two modes 4 sd apart, 60:40", NORMAL, stats.norm(4), 0.4),
    Case("two modes 8 sd apart, 60:40", NORMAL, stats.norm(8), 0.4),
    Case("Student's t(3)", stats.t(3)),
    Case("log-normal", stats.lognorm(1)),
    Case("Cauchy", stats.cauchy()),
]
# Datasets of each size. Small ones vary the most; logcondens takes seconds on large ones.
SIZES = {5: 400, 20: 400, 50: 400, 200: 200, 1000: 100, 10_000: 20}
# Values in each of the longest datasets.
HUGE_SIZE = 10**6
# How many of those there are.
HUGE_DATASETS = 5
# Groups smaller than this leave too little to hold out.
LEAST_GROUP = 120
JUNK_SHARE = 0.05


def ours(samples: Sequence[np.ndarray]) -> list[peers.Fit]:
    return [peers.Fit(dist.cdf, np.nan) for dist in lcjax.fit(list(samples)).dist]


METHODS = {
    "lcjax": ours,
    "logcondens": peers.logcondens,
    "logcondens, smoothed": peers.smoothed,
    "gibbus": peers.gibbus,
    "KDE": peers.kde,
}


def all_scores(fits: list[peers.Fit], score: Score) -> np.ndarray:
    return np.array([np.nan if f.cdf is None else score(i, f.cdf) for i, f in enumerate(fits)])


def mean_score(fits: list[peers.Fit], score: Score) -> str:
    """The mean over the fits that succeeded, with the number that failed."""
    scores = all_scores(fits, score)
    failed = int(np.isnan(scores).sum())
    if failed == len(scores):
        return "fails"
    return f"{np.nanmean(scores):.3f}" + (f" ({failed} fail)" if failed else "")


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")


def draw(case: Case, datasets: int, size: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """The samples, and the same without their noise."""
    bad = int(np.ceil(case.share * size))
    samples = clean = case.law.rvs(size=(datasets, size - bad), random_state=rng)
    if bad:
        samples = np.hstack([clean, case.noise.rvs(size=(datasets, bad), random_state=rng)])
    return np.round(samples / case.step) * case.step if case.step else samples, clean


def distance_to(law: Any) -> Score:
    """Total variation, over a thousand cells of equal mass."""
    edges = law.ppf(np.linspace(1e-5, 1 - 1e-5, 1000))
    true = np.diff(law.cdf(edges), prepend=0, append=1)

    def distance(_: int, cdf: peers.Cdf) -> float:
        return np.abs(np.diff(np.asarray(cdf(edges), float), prepend=0, append=1) - true).sum() / 2

    return distance


def simulated(datasets: int, size: int, rng: np.random.Generator) -> None:
    print_header("Data", *METHODS, "logcondens, noise removed")
    for case in CASES:
        (samples, clean), distance = draw(case, datasets, size, rng), distance_to(case.law)
        scores = [mean_score(method(samples), distance) for method in METHODS.values()]
        told = mean_score(peers.logcondens(clean), distance) if case.share else ""
        print_row(case.name, *scores, told)


def by_size(_datasets: int, _size: int, rng: np.random.Generator) -> None:
    print_header("Data", *(f"n = {size:,}" for size in SIZES), f"Error at n = {HUGE_SIZE:,}")
    for case in CLEAN:
        cells, distance = [], distance_to(case.law)
        for size, datasets in SIZES.items():
            samples, _ = draw(case, datasets, size, rng)
            errors = [all_scores(method(samples), distance) for method in (ours, peers.logcondens)]
            cells.append(f"{np.nanmean(errors[0]) / np.nanmean(errors[1]):.2f}")
        huge = all_scores(ours(draw(case, HUGE_DATASETS, HUGE_SIZE, rng)[0]), distance)
        print_row(case.name, *cells, f"{huge.mean():.4f}")


def misfits(_datasets: int, _size: int, rng: np.random.Generator) -> None:
    sizes = (200, 1000, 10_000)
    print_header("Data", *(f"n = {size:,}" for size in sizes))
    for case in MISFIT_CASES:
        results = [lcjax.fit(draw(case, 256, size, rng)[0]) for size in sizes]
        print_row(
            case.name, *(f"{r.misfit.mean():.2f}, {r.outlier_share.mean():.1%}" for r in results)
        )


def held_out(name: str, groups: list[np.ndarray], junk: float = 0.0) -> None:
    """Fit half of each group; score the Kolmogorov distance to the rest, between whole minutes."""
    rng = np.random.default_rng(1)  # afresh, so that rows with and without junk share their halves
    train, test = zip(*(np.array_split(rng.permutation(g), 2) for g in groups), strict=True)
    train = [np.append(g, rng.integers(0, 1000, round(junk * len(g)))) for g in train]
    edges = np.arange(-100, 1400) + 0.5

    def distance(index: int, cdf: peers.Cdf) -> float:
        seen = np.searchsorted(np.sort(test[index]), edges) / len(test[index])
        return np.abs(np.asarray(cdf(edges)) - seen).max()

    print_row(name, *(mean_score(method(train), distance) for method in METHODS.values()))


def on_flights(datasets: int, size: int, rng: np.random.Generator) -> None:
    flights = load_flights()

    def groups(column: str, *keys: str) -> list[np.ndarray]:
        lists = flights.drop_nulls(column).group_by(keys).agg(column).sort(keys)
        lists = lists.filter(pl.col(column).list.len() >= LEAST_GROUP)
        lists = lists.sample(min(lists.height, 2 * datasets), seed=0)
        return [rng.permutation(group.to_numpy())[: 2 * size] for group in lists[column]]

    print_header("Flights", *METHODS)
    by_route = groups("air_time", "origin", "dest", "month")
    held_out("air time by route and month", by_route)
    held_out("the same with 5% junk", by_route, JUNK_SHARE)
    held_out("arrival delay by route (heavy tail)", groups("arr_delay", "origin", "dest"))
    held_out("air time by month (several modes)", groups("air_time", "month"))


PARTS = {"simulated": simulated, "sizes": by_size, "flights": on_flights, "misfit": misfits}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--datasets", type=int, default=20, help="for simulated and flights")
    parser.add_argument("--size", type=int, default=1000, help="for simulated and flights")
    options = parser.parse_args()
    for part in options.parts or PARTS:
        PARTS[part](options.datasets, options.size, np.random.default_rng(0))


if __name__ == "__main__":
    main()

"""Joint densities of real tables, judged on rows held out, for docs/measurements/transformer.md.

    python -m benchmarks.transformer

The data is Rdatasets, collected by Vincent Arel-Bundock from R packages whose authors hold the
rights to each table: https://vincentarelbundock.github.io/Rdatasets. It is read from the Python
package `rdatasets`.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyvinecopulib as pv
from scipy import stats
from sklearn.base import clone
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, QuantileTransformer, StandardScaler

from benchmarks.collection import tables
from lcjax.sklearn import DistributionTransformer

# A table needs this many rows.
LEAST_ROWS = 400
# It is cut down to this many.
MOST_ROWS = 2000
# A column needs this many distinct values.
LEAST_DISTINCT = 30
# A table needs this many such columns.
LEAST_COLUMNS = 3
# This many of them are used.
MOST_COLUMNS = 5
# Junk replaces this share of the training cells, on either side.
JUNK_SHARE = 0.02
# Its least and greatest distance from the median, in ranges of the column.
JUNK_RANGES = (10, 1000)
COMPONENTS = (1, 2, 3, 5, 8)
# Every method gives this share to one broad law, so that a row outside its range costs it a
# finite amount.
FALLBACK_SHARE = 0.01
# Slopes are differences over this part of a column's step: far finer than any method resolves.
NUDGE = 1e-3
# A smaller difference, in nats for each value, is a draw.
MARGIN = 0.01


class Table(NamedTuple):
    name: str
    clean: np.ndarray
    dirty: np.ndarray
    judged: np.ndarray
    steps: np.ndarray


def suits(values: np.ndarray) -> bool:
    """Whether a column is varied, and is no sorted index."""
    values = values[np.isfinite(values)]
    rises = np.diff(values)
    return len(np.unique(values)) >= LEAST_DISTINCT and rises.min() < 0 < rises.max()


def chosen_tables() -> Iterator[Table]:
    """The first suitable columns of the first suitable table of each package."""
    packages = set()
    for name, frame in tables(LEAST_ROWS):
        if name.split("/")[0] in packages:
            continue
        numbers = frame.drop(columns="rownames", errors="ignore").select_dtypes("number")
        rows = numbers.to_numpy(float)
        rows = rows[:, [j for j, column in enumerate(rows.T) if suits(column)][:MOST_COLUMNS]]
        rows = rows[np.isfinite(rows).all(axis=1)]
        if rows.shape[1] >= LEAST_COLUMNS and len(rows) >= LEAST_ROWS and all(map(suits, rows.T)):
            packages.add(name.split("/")[0])
            yield split(name, rows)


def split(name: str, rows: np.ndarray) -> Table:
    rng = np.random.default_rng(0)
    rows = rng.permutation(rows)[:MOST_ROWS]
    # Each value is spread over its column's usual step, so no tie offers an infinite density.
    steps = np.array([np.median(np.diff(np.unique(column))) for column in rows.T])
    rows = rows + steps * rng.uniform(-0.5, 0.5, rows.shape)
    clean, judged = np.array_split(rows, 2)
    ranges = np.exp(rng.uniform(*np.log(JUNK_RANGES), clean.shape))
    junk = np.median(rows, axis=0) + rng.choice([-1, 1], clean.shape) * ranges * np.ptp(rows, 0)
    dirty = np.where(rng.random(clean.shape) < JUNK_SHARE, junk, clean)
    return Table(name, clean, dirty, judged, steps)


Method = Callable[[np.ndarray, Table], np.ndarray]


def before_mixture(transformer: Any, train: np.ndarray, table: Table) -> np.ndarray:
    transformer = clone(transformer)
    scores = transformer.fit_transform(train)
    mixtures = (GaussianMixture(k, random_state=0).fit(scores) for k in COMPONENTS)
    mixture = min(mixtures, key=lambda mixture: mixture.bic(scores))
    low, high = (table.judged + side * NUDGE * table.steps for side in (-1, 1))
    slopes = (transformer.transform(high) - transformer.transform(low)) / (high - low)
    log_jacobian = np.log(np.maximum(slopes, 0)).sum(axis=1)
    return mixture.score_samples(transformer.transform(table.judged)) + log_jacobian


def vine(train: np.ndarray, table: Table) -> np.ndarray:
    margins = [pv.Kde1d() for _ in train.T]
    for margin, column in zip(margins, train.T, strict=True):
        margin.fit(column)

    def each(method: str, rows: np.ndarray) -> np.ndarray:
        return np.array([getattr(m, method)(x) for m, x in zip(margins, rows.T, strict=True)]).T

    # The families with two parameters take most of the time, and the kernel estimate covers them.
    controls = pv.FitControlsVinecop(family_set=[pv.indep, pv.tll, *pv.one_par])
    copula = pv.Vinecop.from_data(each("cdf", train).clip(0, 1), controls)
    joint = copula.pdf(each("cdf", table.judged).clip(0, 1))
    return np.log(joint) + np.log(each("pdf", table.judged)).sum(axis=1)


def variants(*transformers: Any) -> list[Method]:
    return [partial(before_mixture, transformer) for transformer in transformers]


# A peer with several variants gets its best on the rows held out, which flatters it.
PEERS = {
    "`QuantileTransformer`": variants(QuantileTransformer(output_distribution="normal")),
    "The same, with few quantiles": variants(
        *(
            QuantileTransformer(n_quantiles=count, output_distribution="normal")
            for count in (10, 30, 100)
        )
    ),
    "`PowerTransformer`": variants(
        PowerTransformer(), make_pipeline(StandardScaler(), PowerTransformer())
    ),
    "`StandardScaler`": variants(StandardScaler()),
    "kde1d and a vine copula": [vine],
}


def likelihood(method: Method, train: np.ndarray, table: Table) -> float:
    """The mean log density of the rows held out, in nats for each value."""
    low, middle, high = np.quantile(train, [0.25, 0.5, 0.75], axis=0)
    broad = stats.cauchy.logpdf(table.judged, middle, high - low).sum(axis=1)
    try:
        own = np.nan_to_num(method(train, table), nan=-np.inf)
    except (ValueError, RuntimeError) as error:
        print(f"{table.name}: a method failed, and is left with the broad law: {error}")
        return broad.mean() / train.shape[1]
    both = np.logaddexp(np.log1p(-FALLBACK_SHARE) + own, np.log(FALLBACK_SHARE) + broad)
    return both.mean() / train.shape[1]


def main() -> None:
    warnings.simplefilter("ignore")
    found, methods = list(chosen_tables()), [variants(DistributionTransformer()), *PEERS.values()]
    results = np.array(  # by table, clean or dirty, and method
        [
            [
                [max(likelihood(method, train, table) for method in group) for group in methods]
                for train in (table.clean, table.dirty)
            ]
            for table in found
        ]
    )
    gains = results[..., :1] - results[..., 1:]
    print(f"{len(found)} tables\n")
    print("| Peer | Median gain | Won | Lost | Median gain with junk | Won | Lost |")
    print("|---|---|---|---|---|---|---|")
    for name, both in zip(PEERS, gains.T, strict=True):
        cells = (f"{np.median(g):.3f} | {sum(g > MARGIN)} | {sum(g < -MARGIN)}" for g in both)
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"\nJunk costs lcjax a median of {np.median(results[:, 0, 0] - results[:, 1, 0]):.3f}.")
    for state, gain in zip(("Clean", "With junk"), gains.swapaxes(0, 1), strict=True):
        lost = [i for i in np.argsort(gain.min(axis=1)) if gain[i].min() < -MARGIN]
        print(f"\n{state}, some peer wins on {len(lost)} tables:")
        for i in lost:
            print(f"  {found[i].name}: {gain[i].min():.3f}, {list(PEERS)[gain[i].argmin()]}")


if __name__ == "__main__":
    main()

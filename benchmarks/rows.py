"""Predict fresh rows from their keys and covariates, for docs/measurements/rows.md.

    python -m benchmarks.rows [--speed | --small]

The data is Rdatasets, collected by Vincent Arel-Bundock from R packages whose authors hold the
rights to each table: https://vincentarelbundock.github.io/Rdatasets. It is read from the Python
package `rdatasets`.
"""

import argparse
import resource
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import lightgbm
import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM

import lcjax
from benchmarks.collection import tables
from benchmarks.pinball import LEVELS, judge

# A table needs this many groups.
LEAST_GROUPS = 12
# Each needs this many rows.
LEAST_ROWS = 6
# The value needs this many distinct numbers.
LEAST_DISTINCT = 20
# A table is cut down to this many groups.
MOST_GROUPS = 200
# It is also cut down to this many rows.
MOST_ROWS = 4000
# A model gets this many covariates at most.
MOST_COVARIATES = 4
# A second key has this many labels at most.
MOST_SECOND_LABELS = 11
# A covariate whose rank correlation with the value is higher only restates it.
MOST_CORRELATION = 0.98
# This share of the groups is held out whole.
NEW_SHARE = 0.1
# Junk is this share of the fitted values.
JUNK_SHARE = 0.02
# A value becomes junk by one of these factors.
JUNK_FACTORS = (10, 100, 1000)


class Table(NamedTuple):
    """The columns are `y`, the keys `by` and the covariates `given`."""

    name: str
    by: list[str]
    given: list[str]
    fitted: pd.DataFrame
    dirty: pd.DataFrame
    judged: pd.DataFrame

    def scores(self, quantiles: np.ndarray) -> dict[str, float]:
        """Pinball losses, and the shares outside the outer levels, of quantiles for `judged`."""
        fresh, seen = self.judged.y.to_numpy(), self.judged.k0.isin(self.fitted.k0).to_numpy()
        losses, outside = judge(fresh, quantiles)
        return {
            "body": losses[seen, 1:-1].mean(),
            "tails": losses[seen][:, [0, -1]].mean(),
            "new": losses[~seen].mean(),
            "outside": outside[seen].mean(),
            "new_outside": outside[~seen].mean(),
        }


def real_tables() -> Iterator[Table]:
    """From each table that has them: a key, a value, a second key and covariates, all at random."""
    seen = set()
    for name, frame in tables(LEAST_GROUPS * LEAST_ROWS):
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        numbers = frame.drop(columns="rownames", errors="ignore").select_dtypes("number")
        labels = frame.drop(columns="rownames", errors="ignore").select_dtypes(exclude="number")
        values = [c for c in numbers if numbers[c].nunique() >= LEAST_DISTINCT]
        values = [c for c in values if not numbers[c].is_monotonic_increasing]
        sizes = {c: labels[c].astype(object).map(str).value_counts() for c in labels}
        keys = [c for c in labels if (sizes[c] >= LEAST_ROWS).sum() >= LEAST_GROUPS]
        if not (values and keys) or frame.shape in seen:  # many tables are in several packages
            continue
        seen.add(frame.shape)
        key, value = rng.choice(keys), rng.choice(values)
        seconds = [c for c in labels if 2 <= len(sizes[c]) <= MOST_SECOND_LABELS]
        others = [c for c in rng.permutation(numbers.columns) if c != value]
        others = [c for c in others if _informs(numbers[c], numbers[value])][:MOST_COVARIATES]
        by = {f"k{i}": c for i, c in enumerate([key, *rng.permutation(seconds)[:1]])}
        rows = pd.DataFrame({k: labels[c].astype(object).map(str) for k, c in by.items()})
        given = {f"x{i}": c for i, c in enumerate(others)}
        for ours, theirs in {"y": value, **given}.items():
            rows[ours] = numbers[theirs].astype(float).replace([np.inf, -np.inf], np.nan)
        rows = rows.dropna(subset="y")
        spreads = rows.groupby("k0").y.std().dropna()
        # A value that only describes the group has nothing to predict.
        if given and len(spreads) >= LEAST_GROUPS and (spreads > 0).mean() > 0.5:
            rows = rows[rows.k0.isin(rng.permutation(spreads.index)[:MOST_GROUPS])]
            yield Table(f"{name}/{value}", [*by], [*given], *_split(rows, rng))


def _informs(covariate: pd.Series, value: pd.Series) -> bool:
    return abs(covariate.corr(value, method="spearman")) < MOST_CORRELATION


def _split(rows: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, ...]:
    rows = rows.sample(min(len(rows), MOST_ROWS), random_state=rng).reset_index(drop=True)
    labels = rng.permutation(rows.k0.unique())
    is_new = rows.k0.isin(labels[: round(NEW_SHARE * len(labels))])
    is_fitted = ~is_new & (rows.groupby("k0").cumcount() % 2 == 0)
    junk = rows[is_fitted].sample(frac=JUNK_SHARE, random_state=rng)
    for row in junk.index:
        junk.loc[row, rng.choice(["y", "y", "x0"])] *= rng.choice(JUNK_FACTORS)
    return rows[is_fitted], pd.concat([rows[is_fitted], junk], ignore_index=True), rows[~is_fitted]


def by_key(table: Table, rows: pd.DataFrame) -> np.ndarray:
    own = rows.groupby("k0").y.quantile(LEVELS).unstack().reindex(table.judged.k0).to_numpy()
    return np.where(np.isnan(own), np.quantile(rows.y, LEVELS), own)


def ours(table: Table, rows: pd.DataFrame) -> np.ndarray:
    model = lcjax.fit_table(rows, "y", by=table.by, given=table.given)
    return np.asarray(model.predict(table.judged).icdf(LEVELS[:, None])).T


def _for_trees(table: Table, rows: pd.DataFrame) -> list[pd.DataFrame]:
    kinds = {key: pd.CategoricalDtype(rows[key].unique()) for key in table.by}
    return [some[table.by + table.given].astype(kinds) for some in (rows, table.judged)]


def _trees(x: pd.DataFrame, y: pd.Series, level: float) -> Any:
    options = {"objective": "quantile", "alpha": level, "num_threads": 1, "verbose": -1}
    return lightgbm.train(options, lightgbm.Dataset(x, y))


def boosted(table: Table, rows: pd.DataFrame) -> np.ndarray:
    """One model a level, with LightGBM's defaults."""
    x, fresh = _for_trees(table, rows)
    return np.sort([_trees(x, rows.y, level).predict(fresh) for level in LEVELS], axis=0).T


def conformal(table: Table, rows: pd.DataFrame) -> np.ndarray:
    """LightGBM's median, plus quantiles of its cross-validated errors by third of the median."""
    (x, fresh), folds = _for_trees(table, rows), np.arange(len(rows)) % 5
    held_out = np.zeros(len(rows))
    for fold in range(5):
        held_out[folds == fold] = _trees(x[folds != fold], rows.y[folds != fold], 0.5).predict(
            x[folds == fold]
        )
    medians, errors = _trees(x, rows.y, 0.5).predict(fresh), rows.y.to_numpy() - held_out
    thirds = np.array_split(np.argsort(held_out), 3)
    which = np.searchsorted([held_out[third[0]] for third in thirds[1:]], medians)
    return medians[:, None] + np.array([np.quantile(errors[t], LEVELS) for t in thirds])[which]


def mixed(table: Table, rows: pd.DataFrame) -> np.ndarray:
    """A normal linear model with a random intercept for the first key, and fixed effects for the
    second. It is of the value or of its logarithm, whichever is likelier."""
    both = pd.concat([rows, table.judged])
    numbers = both[table.given].fillna(rows[table.given].median())
    x = np.column_stack([numbers, *(pd.get_dummies(both[key]) for key in table.by[1:])]).astype(
        float
    )
    x = np.nan_to_num(
        (x - x[: len(rows)].mean(axis=0)) / x[: len(rows)].std(axis=0), posinf=0, neginf=0
    )
    _, sizes, axes = np.linalg.svd(x[: len(rows)], full_matrices=False)  # to drop collinear columns
    x = np.column_stack([np.ones(len(x)), x @ axes[sizes > 1e-6].T])
    x, fresh, counts = x[: len(rows)], x[len(rows) :], rows.k0.value_counts()

    def fitted(z: pd.Series) -> tuple[float, np.ndarray]:
        unit = z.std()
        fit = MixedLM(z.to_numpy() / unit, x, rows.k0.to_numpy()).fit(reml=False, method="powell")
        between, within, n = max(fit.cov_re[0, 0], 0), fit.scale, counts.reindex(table.judged.k0)
        kept = (n * between / (n * between + within)).fillna(0).to_numpy()
        means = (z / unit - x @ fit.fe_params).groupby(rows.k0).mean().reindex(table.judged.k0)
        levels = fresh @ fit.fe_params + kept * means.fillna(0).to_numpy()
        spreads = np.sqrt(within + between * (1 - kept))
        quantiles = levels[:, None] + np.outer(spreads, stats.norm.ppf(LEVELS))
        return fit.llf - len(z) * np.log(unit), unit * quantiles

    likelihood, quantiles = fitted(rows.y)
    if (rows.y > 0).all():
        of_logs, logs = fitted(np.log(rows.y))
        if of_logs - np.log(rows.y).sum() > likelihood:
            return np.exp(np.minimum(logs, np.log(10 * rows.y.max())))
    return quantiles


METHODS: dict[str, Callable[[Table, pd.DataFrame], np.ndarray]] = {
    "`fit_table`": ours,
    "Mixed model": mixed,
    "LightGBM, quantiles": boosted,
    "LightGBM, conformal": conformal,
}
LOSSES = ["body", "tails", "new"]
# In a mean, a table counts as this at least, since in a few the value is an exact formula.
LEAST_RATIO = 0.1


def relative_scores(found: list[Table], method: Any, state: str) -> pd.DataFrame:
    """A row for each table, with losses as multiples of those of `np.quantile` by the first key."""
    scores = pd.DataFrame({t.name: t.scores(method(t, getattr(t, state))) for t in found}).T
    base = pd.DataFrame({t.name: t.scores(by_key(t, t.fitted)) for t in found}).T
    scores[LOSSES] /= base[LOSSES]
    return scores


def print_accuracy(found: list[Table]) -> None:
    print(
        f"{len(found)} tables; the median one has {np.median([len(t.fitted) for t in found])} rows"
    )
    print(
        "\n| | Body | with junk | Tails | with junk | New groups | Outside | for new groups | s |"
    )
    print("|---" * 9 + "|")
    clean = {}
    for name, method in METHODS.items():
        start = time.process_time()
        own, dirty = (relative_scores(found, method, state) for state in ("fitted", "dirty"))
        seconds, clean[name] = (time.process_time() - start) / (2 * len(found)), own
        losses = [own.body, dirty.body, own.tails, dirty.tails, own.new]
        cells = [f"{stats.gmean(loss.clip(lower=LEAST_RATIO)):.2f}" for loss in losses]
        cells += [f"{own.outside.mean():.1%}", f"{own.new_outside.mean():.1%}", f"{seconds:.2f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    own = clean.pop("`fit_table`")
    print(
        "\n| Tables on which it beats `fit_table` | Body | Tails | New groups |\n|---|---|---|---|"
    )
    for name, peer in clean.items():
        print(f"| {name} | {' | '.join(f'{np.mean(peer[c] < own[c]):.0%}' for c in LOSSES)} |")
    behind = (own / pd.concat(clean).groupby(level=1).min())[LOSSES]
    print("\nWhere `fit_table` is furthest behind the best peer:")
    for loss in "body", "tails":
        print(behind.nlargest(6, loss).to_string(float_format="%.3g"))


def print_small(tables: int = 60, fresh: int = 256) -> None:
    """How many fresh rows the ranges hold, where every covariate of a small table matters."""
    rng, levels = np.random.default_rng(0), np.array([0.5, 0.9, 0.95])
    print("| Rows | Covariates | 50% | 90% | 95% |\n|---|---|---|---|---|")
    for rows, count in (8, 0), (8, 1), (8, 4), (20, 2), (20, 10), (80, 25), (80, 40):
        held = []
        for _ in range(tables):
            x = rng.normal(size=(count, rows + fresh))
            table = {f"x{j}": column for j, column in enumerate(x)}
            given, table["y"] = list(table), x.sum(axis=0) / 2 + rng.normal(size=rows + fresh)
            model = lcjax.fit_table({k: c[:rows] for k, c in table.items()}, "y", given=given)
            ranks = model.predict({k: c[rows:] for k, c in table.items()}).cdf(table["y"][rows:])
            held.append(np.mean(np.abs(np.asarray(ranks)[:, None] - 0.5) < levels / 2, axis=0))
        cells = " | ".join(f"{share:.0%}" for share in np.mean(held, axis=0))
        print(f"| {rows} | {count} | {cells} |", flush=True)


def print_speed(rows: int = 1_000_000) -> None:
    """CPU time in turns, once compiled, with keys of 10,000 and 100 labels and five covariates."""
    rng = np.random.default_rng(0)
    table = {"shop": rng.integers(10_000, size=rows), "item": rng.integers(100, size=rows)}
    table |= {f"x{i}": rng.normal(size=rows) for i in range(5)}
    level = rng.normal(size=10_000)[table["shop"]] + rng.normal(size=100)[table["item"]]
    level += table["x0"] + np.tanh(table["x1"]) + table["x2"] ** 2 / 4
    table["y"] = np.exp(0.3 * (level + np.exp(table["x3"] / 4) * rng.standard_t(6, rows)))
    options: Any = {"by": ["shop", "item"], "given": [f"x{i}" for i in range(5)]}
    model = lcjax.fit_table(table, "y", **options)
    model.score(table)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"Peak memory of fit_table and score: {peak:.1f} GB")
    calls = {
        "fit_groups(pool=True)": lambda: lcjax.fit_groups(table["y"], table["shop"], pool=True),
        "fit_table": lambda: lcjax.fit_table(table, "y", **options),
        "score": lambda: model.score(table),
        "predict and icdf": lambda: model.predict(table).icdf(0.5),
    }
    for turn in range(3):  # the first one compiles
        for name, call in calls.items():
            start = time.process_time()
            jax.block_until_ready(call())
            print(f"turn {turn}: {name} {time.process_time() - start:.1f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true", help="time a simulated table instead")
    parser.add_argument("--small", action="store_true", help="check ranges on small tables instead")
    warnings.simplefilter("ignore")
    if (arguments := parser.parse_args()).speed:
        print_speed()
    elif arguments.small:
        print_small()
    else:
        jax.config.update("jax_enable_x64", True)  # some columns are Unix times
        print_accuracy(list(real_tables()))

"""From a table to a model of each row's distribution.

1. Read the columns, and leave out the rows that have no usable value.
2. `screen` finds the rows that a first fit may trust, and the codes for "missing" in covariates.
3. `fit_parts` fits the regressions. Their residuals then say which rows are outliers, and if that
   changes the rows, the fit is repeated.
4. The law of the errors is fitted to the standardised residuals.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lcjax.distributions.reading import read_numbers
from lcjax.regression.error_law import fit_error_law
from lcjax.regression.junk import screen
from lcjax.regression.model import TableModel
from lcjax.regression.parts import fit_parts
from lcjax.regression.rows import Rows
from lcjax.regression.samples import even_sample
from lcjax.regression.terms import Key
from lcjax.runtime.inputs import read_datasets
from lcjax.steps.summary.rows import BOUND_ULPS, sort_rows
from lcjax.steps.summary.weights import are_whole
from lcjax.tables.columns import Columns
from lcjax.tables.keys import label_column

# With fewer rows, there is too little to learn an error law from.
_FEWEST_ROWS = 8
# Junk can hide other junk, so the residuals are judged this many times at most.
_MOST_REFITS = 2


def fit_table(
    table: Any,
    value: str,
    *,
    by: str | Sequence[str] | None = (),
    given: str | Sequence[str] | None = (),
    weights: Any = None,
    discrete: bool = False,
    support: tuple[float | None, float | None] | None = None,
) -> TableModel:
    """Learn the distribution of a value for any row, from the row's keys and covariates.

    After a transform, the value is level + spread * error. The level and the log of the spread are
    sums of a random effect for each key and a curve for each covariate, and the law of the errors
    is a `fit_auto`. Junk is set aside. A value that is often 0 gets a chance of 0 for each row.
    The method is deterministic, runs on the host, and carries no proof.

    Args:
        table: A pandas or Polars data frame, or a dict of arrays.
        value: The column to predict. Rows in which it is missing are left out.
        by: Columns of labels. A missing label is a label like any other.
        given: Columns of numbers, which may be missing. So is a code such as -9999, if it lies
            far from the rest.
        weights: A column's name, or an array. They count as they do for `fit`.
        discrete: Predict integers.
        support: Known bounds `(lo, hi)`, each a number or `None`. Values outside are set aside.
            With no `lo`, it is 0 if no value is negative.

    Raises:
        ValueError: If a column is missing, a weight is not valid, or there are too few rows.
        TypeError: If there is text among the numbers.

    Warns:
        FitWarning: If one of the regressions did not converge.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> shop, size = rng.choice(["a", "b", "c"], 600), rng.uniform(1, 9, 600)
        >>> sales = 10 * size + 20 * (shop == "b") + rng.normal(size=600)
        >>> table = {"shop": shop, "size": size, "sales": sales}
        >>> model = fit_table(table, "sales", by="shop", given="size")
        >>> model.predict({"shop": ["a", "b"], "size": [5, 5]}).icdf(0.5).round().tolist()
        [50.0, 70.0]
    """
    value, by, given = str(value), _names(by), _names(given)
    if repeated := [name for name in (*by, *given) if [value, *by, *given].count(name) > 1]:
        raise ValueError(f"column {repeated[0]!r} is named twice among value, by and given")
    columns, bounds = Columns(table), _read_support(support)
    values, numbers = columns.numbers(value), {name: columns.numbers(name) for name in given}
    labelled = [label_column(columns.cells(name), f"column {name!r}") for name in by]
    keys = tuple(Key(name, labels) for name, (labels, _) in zip(by, labelled, strict=True))
    codes, weights = tuple(code for _, code in labelled), _read_weights(columns, weights, values)
    values = _onto_bounds(values, bounds)
    counts = _counts(value, values, weights, bounds, discrete)
    usable = np.flatnonzero(counts)
    if codes:  # sums by label are quicker if each label's rows are together
        usable = usable[np.argsort(max(codes, key=np.max)[usable], kind="stable")]
    rows = Rows(values, counts, keys, codes, numbers).pick(usable)
    # `kept` rows are fitted, and those `in_mode` lie in a far cluster. Each covariate is missing
    # from its `junk_from` on. The `heaps` are values that repeat unusually often.
    rows, junk_from, kept, in_mode, heaps = screen(rows)

    # Junk is what the model cannot explain.
    parts = fit_parts(value, rows.pick(kept), in_mode[kept], heaps, bounds, discrete)
    for _ in range(_MOST_REFITS):
        verdict = parts.judge(rows, kept)
        if np.array_equal(verdict, (kept, in_mode)):
            break
        kept, in_mode = verdict
        parts = fit_parts(value, rows.pick(kept), in_mode[kept], heaps, bounds, discrete)

    residuals = even_sample(parts.body.low, parts.body.high, parts.body_counts)
    covariates = zip(parts.terms.covariates, junk_from, strict=True)
    present = int(np.count_nonzero(weights))
    return TableModel(
        value=value,
        keys=parts.terms.keys,
        covariates=tuple(covariate._replace(junk_from=ends) for covariate, ends in covariates),
        discrete=bool(discrete),
        n=present,
        left_out=present - int(kept.sum()),
        atoms=np.array(parts.atoms, float),
        atom_odds=parts.odds,
        transform=parts.transform,
        warp=parts.warp,
        step=parts.step,
        regression=parts.body.regression,
        residuals=residuals,
        errors=fit_error_law(residuals, parts.body_counts.sum(), len(by) + len(given)),
    )


def _names(names: Any) -> list[str]:
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]


def _read_support(support: Any) -> tuple[float, float]:
    low, high = read_datasets(np.zeros(1), None, support).bounds
    return float(low), float(high)


def _read_weights(columns: Columns, weights: Any, values: np.ndarray) -> np.ndarray:
    """One for each row; 0 where the value is missing."""
    if isinstance(weights, str):
        weights = columns.numbers(weights)
    counts = np.asarray(read_numbers(1 if weights is None else weights, "weights"), np.float64)
    if counts.shape not in ((), values.shape):
        raise ValueError(f"weights has shape {counts.shape}, but there are {len(values)} rows")
    counts = np.where(np.isnan(values), 0.0, counts)
    if (bad := np.flatnonzero(~(np.isfinite(counts) & (counts >= 0)))).size:
        raise ValueError(
            f"weights must be finite and not negative, but that of row {bad[0]} is {counts[bad[0]]}"
        )
    return counts


def _onto_bounds(values: np.ndarray, support: tuple[float, float]) -> np.ndarray:
    """A value that is past a bound by a relative rounding error is on it, as it is for `fit`."""
    inside = np.clip(values, *support)
    return np.where(np.isclose(values, inside, BOUND_ULPS * np.finfo(float).eps, 0), inside, values)


def _counts(
    name: str, values: np.ndarray, weights: np.ndarray, support: tuple[float, float], discrete: bool
) -> np.ndarray:
    """How many values each row counts for; 0 unless it has a finite one within the support."""
    usable = (weights > 0) & np.isfinite(values)
    if discrete and (fractions := values[usable][values[usable] % 1 != 0]).size:
        raise ValueError(f"column {name!r} holds {fractions[0]}, but discrete=True needs integers")
    counts = weights * (usable & (values >= support[0]) & (values <= support[1]))
    if counts.sum() < weights[usable].sum() / 2:
        raise ValueError(f"most values of column {name!r} lie outside `support`")
    if not np.isin(counts, (0, 1)).all():
        # As for `fit`, the total is that of whole counts, or else Kish's effective sample size.
        counted = sort_rows(values[None], counts[None], np.array([[-np.inf, np.inf]])).total
        counts = counts / counts.max()
        counts *= counted[0, 0] / counts.sum()
        counts = counts.round() if are_whole(counts[None]) else counts
    if (count := round(counts.sum())) < _FEWEST_ROWS:
        raise ValueError(
            f"too few rows: column {name!r} has {count} usable values, and a model needs "
            f"{_FEWEST_ROWS}"
        )
    return counts

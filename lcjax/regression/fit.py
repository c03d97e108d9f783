"""From a table to a model of each row's distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lcjax.distributions.reading import read_numbers
from lcjax.estimators.auto import fit_auto
from lcjax.regression.additive import Additive, fit_log_odds
from lcjax.regression.choice import SAMPLE_SIZE, TrainingRows, fit_best
from lcjax.regression.columns import Columns
from lcjax.regression.junk import is_far_junk
from lcjax.regression.model import TableModel
from lcjax.regression.samples import Frequencies
from lcjax.regression.terms import Covariate, Key, design_of
from lcjax.regression.values import atoms_and_bounds, cells, recording_step
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.keys import label_column
from lcjax.steps.summary.rows import count_per_weight

# With fewer rows, there is too little to learn an error law from.
_FEWEST_ROWS = 8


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
    is a `fit_auto`. Typos are set aside. A value that is often 0 gets a chance of 0 for each row.
    The method is deterministic, runs on the host, and carries no proof.

    Args:
        table: A pandas or Polars data frame, or a dict of arrays.
        value: The column to predict. Rows in which it is missing are left out.
        by: Columns of labels. A missing label is a label like any other.
        given: Columns of numbers, which may be missing.
        weights: A column's name, or an array. They are frequencies, as for `fit`.
        discrete: Predict integers.
        support: Known bounds `(lo, hi)`, each a number or `None`. Values outside are set aside.
            With no `lo`, it is 0 if no value is negative.

    Raises:
        ValueError: If a column is missing, a weight is not valid, or there are too few rows.
        TypeError: If there is text among the numbers.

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
    columns, limits = Columns(table), _read_support(support)
    values, numbers = columns.numbers(value), [columns.numbers(name) for name in given]
    labelled = [label_column(columns.cells(name), f"column {name!r}") for name in by]
    codes, counts = [code for _, code in labelled], _read_weights(columns, weights, values)
    present = int(np.count_nonzero(counts))
    used = _usable_rows(value, values, numbers, codes, counts, limits, discrete)
    if codes:  # sums by label are quicker if each label's rows are together
        used = used[np.argsort(max(codes, key=np.max)[used], kind="stable")]
    values, counts, numbers = values[used], counts[used], [column[used] for column in numbers]

    keys = []
    for i, (labels, code) in enumerate(labelled):
        is_seen = np.bincount(code[used], minlength=len(labels)) > 0
        keys.append(Key(by[i], labels[is_seen]))
        codes[i] = (np.cumsum(is_seen) - 1)[code[used]]
    covariates = [Covariate.of(*named, counts) for named in zip(given, numbers, strict=True)]
    design = design_of(keys, codes, covariates, numbers, len(values))

    # Each atom's chance is that among the rows which are on no atom before it.
    atoms, bounds = atoms_and_bounds(Frequencies.of(values, counts), limits, discrete)
    if np.isin(values, atoms).all():
        raise ValueError(f"column {value!r} holds only {atoms}; for integers, pass discrete=True")
    odds: list[Additive] = []
    for atom in atoms:
        odds.append(fit_log_odds(design, values == atom, counts))
        rest = np.flatnonzero(values != atom)
        design, values, counts = design.pick(rest), values[rest], counts[rest]

    step = 1.0 if discrete else recording_step(np.unique(values))
    transform, warp, fit = fit_best(
        TrainingRows(design, *cells(values, step, bounds), counts), bounds
    )
    padded = np.append(fit.residuals, np.full(SAMPLE_SIZE - len(fit.residuals), np.nan))
    return TableModel(
        value=value,
        keys=tuple(keys),
        covariates=tuple(covariates),
        discrete=bool(discrete),
        n=present,
        left_out=present - len(used),
        atoms=np.array(atoms, float),
        atom_odds=tuple(odds),
        transform=transform,
        warp=warp,
        step=step,
        regression=fit.regression,
        residuals=fit.residuals,
        errors=fit_auto(padded),
    )


def _names(names: Any) -> list[str]:
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]


def _read_support(support: Any) -> tuple[float, float]:
    low, high = read_datasets(np.zeros(1), None, support).bounds
    return float(low), float(high)


def _read_weights(columns: Columns, weights: Any, values: np.ndarray) -> np.ndarray:
    """How many times each row counts; 0 where the value is missing."""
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
    return counts if weights is None else counts * count_per_weight(values[None], counts[None])[0]


def _usable_rows(
    name: str,
    values: np.ndarray,
    numbers: Sequence[np.ndarray],
    codes: Sequence[np.ndarray],
    counts: np.ndarray,
    support: tuple[float, float],
    discrete: bool,
) -> np.ndarray:
    """The rows that have weight, a value within the support, and no far junk."""
    usable = (counts > 0) & np.isfinite(values)
    if discrete and (fractions := values[usable][values[usable] % 1 != 0]).size:
        raise ValueError(f"column {name!r} holds {fractions[0]}, but discrete=True needs integers")
    inside = usable & (values >= support[0]) & (values <= support[1])
    if counts[inside].sum() < counts[usable].sum() / 2:
        raise ValueError(f"most values of column {name!r} lie outside `support`")
    if (count := counts[inside].sum()) < _FEWEST_ROWS:
        raise ValueError(
            f"too few rows: column {name!r} has {count:g} usable values, and a model needs "
            f"{_FEWEST_ROWS}"
        )
    # A value of 0 is often a kind of its own, however far it lies from the others.
    usable = inside & ~is_far_junk(values, counts * (inside & (values != 0)), codes)
    for column in numbers:
        usable &= ~is_far_junk(column, counts * inside, codes)
    if np.ptp(values[usable]) == 0:
        raise ValueError(f"column {name!r} is always {values[usable][0]:g}, so it has no spread")
    return np.flatnonzero(usable)

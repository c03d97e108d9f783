"""Fit each group of a table, by any estimator."""

from typing import Any

import numpy as np

from lcjax.estimators.dispatch import fit_with
from lcjax.results.fit_result import FitResult
from lcjax.runtime.inputs import is_scalar, split_window
from lcjax.tables.keys import split_by_key


def fit_groups(
    values: Any, keys: Any, *, weights: Any = None, **options: Any
) -> tuple[np.ndarray, FitResult]:
    """Fit each group of a table in long format.

    Args:
        values: One column of numbers.
        keys: One column, or several as a tuple or a data frame. They cannot be traced.
        weights: One column. They count as they do for `fit`.
        **options: Those of `fit`. With `auto=True`, those of `fit_auto`; with `pool=True`, those
            of `fit_pooled`; and with `components`, those of `fit_mixture`. With a column of `high`
            ends, or a `truncation` whose ends are numbers or columns, those of `fit_intervals`;
            `values` are then the low ends, and `auto=True` is passed on.

    Returns:
        The distinct keys in sorted order, as a record array if there are several columns, and the
        fits in that order.

    Examples:
        >>> labels, result = fit_groups([1.0, 2.0, 4.5, 7.0, 9.0], ["b", "b", "b", "a", "a"])
        >>> labels.tolist(), result.n.tolist()
        (['a', 'b'], [2, 3])
    """
    high, window = options.pop("high", None), split_window(options.pop("truncation", None))
    per_row = {name: end for name, end in window.items() if not is_scalar(end)}
    labels, (groups, group_weights, highs, *ends) = split_by_key(
        keys, values=values, weights=weights, high=high, **per_row
    )
    truncation = tuple((window | dict(zip(per_row, ends, strict=True))).values()) or None
    return labels, fit_with(
        groups, weights=group_weights, high=highs, truncation=truncation, **options
    )

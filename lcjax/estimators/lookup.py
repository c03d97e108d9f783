"""Find the fit of each row's group."""

from typing import Any

import jax
import numpy as np

from lcjax.results.fit_result import FitResult
from lcjax.results.joining import concatenate
from lcjax.results.status import Status
from lcjax.tables.keys import find_groups


def lookup(labels: Any, result: FitResult, keys: Any) -> FitResult:
    """The fit of each row's group. Where there is none, it is NaN, with the status `NO_DATA`.

    Args:
        labels, result: As `fit_groups` returns them. The labels may be in any order.
        keys: One column; or several, as a tuple or a data frame. A frame's columns go by their
            names, if it has those of the labels. One label alone gives one fit. A key finds its
            label in any type that holds the same value.

    Raises:
        ValueError: If the labels do not match the result, or the keys in their number of columns;
            or if a key has lost the digits that tell two labels apart.
        TypeError: If the keys cannot be compared with the labels, as text cannot with numbers, or
            dates in a time zone with dates in none.

    Examples:
        >>> import lcjax
        >>> labels, result = lcjax.fit_groups([1.0, 2.0, 4.5, 7.0, 9.0], ["b", "b", "b", "a", "a"])
        >>> lookup(labels, result, ["b", "new", "a"]).n.tolist()
        [3, 0, 2]
    """
    if not isinstance(result, FitResult):
        raise TypeError(
            f"lookup(labels, result, keys) needs a FitResult, not {type(result).__name__}"
        )
    if labels is None or (len(labels),) != result.batch_shape:
        count = "no" if labels is None else len(labels)
        raise ValueError(f"there are {count} labels, but the batch has shape {result.batch_shape}")
    positions = find_groups(labels, keys)
    if np.all(positions >= 0):
        return result[positions]
    return concatenate([result, _no_fit(result)])[positions]  # -1 picks the last


def _no_fit(like: FitResult) -> FitResult:
    def blank(leaf: Any) -> np.ndarray:
        return np.full(leaf.shape[1:], np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype)

    missing = jax.tree.map(blank, like)
    missing.status.fill(Status.NO_DATA)
    return missing

"""Read what users pass as samples, weights and support."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.compiled import own_rules
from lcjax.distributions.reading import Table, is_missing, is_traced, read_numbers
from lcjax.runtime.keys import Groups


@dataclass(frozen=True)
class Datasets:
    """A batch as one array of shape (*batch_shape, n), or as a list of 1-D arrays."""

    values: Table | list[np.ndarray]
    weights: Table | list[np.ndarray] | None
    bounds: Table  # (*batch_shape, 2)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.bounds.shape[:-1]

    @property
    def traced(self) -> bool:
        return any(is_traced(field) for field in (self.values, self.weights, self.bounds))

    @property
    def hint(self) -> str:
        """Advice, if the shape looks like a slip."""
        shape = () if isinstance(self.values, list) else self.values.shape
        if len(shape) != 2 or shape[0] < 2 or shape[1] != 1:
            return ""
        return (
            f"samples of shape {shape} are {shape[0]} datasets of one value each, since a dataset "
            "lies along the last axis; for one dataset, pass samples[:, 0]"
        )

    def lengths(self) -> np.ndarray:
        if isinstance(self.values, list):
            return np.array([len(row) for row in self.values], int)
        return np.full(math.prod(self.batch_shape), self.values.shape[-1])

    def rows(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Values, weights and bounds of some datasets, in float64, padded to one length."""
        index = np.unravel_index(which, self.batch_shape) if self.batch_shape else None

        def gather(table: Table) -> np.ndarray:
            if isinstance(table, list):
                return _stack([table[i] for i in which])
            return np.asarray(table[index], np.float64)

        weights = None if self.weights is None else gather(self.weights)
        return gather(self.values), weights, gather(self.bounds)


@own_rules()
def read_datasets(samples: Any, weights: Any, support: Any) -> Datasets:
    values = _read_batch(samples, "samples")
    if isinstance(values, list):
        shape = (len(values),)
        if weights is not None:
            weights = _read_batch(weights, "weights")
            weights = [weights] * len(values) if getattr(weights, "ndim", 0) == 1 else list(weights)
            if [row.shape for row in weights] != [row.shape for row in values]:
                raise ValueError("weights must hold one array for each dataset, of the same length")
        bounds = _read_support(support, shape)
        if not is_traced((values, weights, bounds)):
            return Datasets(values, weights, bounds)
        return Datasets(_stack(values), weights and _stack(weights), bounds)

    if weights is not None:
        weights = read_numbers(weights, "weights")
        weights = _broadcast(weights, values.shape, "weights")
    if values.shape[-1] == 0:
        values, weights = np.full((*values.shape[:-1], 2), np.nan), None
    return Datasets(values, weights, _read_support(support, values.shape[:-1]))


def _read_batch(samples: Any, name: str) -> Table | list[Table]:
    """One array; or a list, if `samples` is a list or a column that holds an array a dataset."""
    if hasattr(samples, "columns"):
        raise TypeError(
            f"{name} is a table, whose datasets could be its rows or its columns; pass one column, "
            "an array with one dataset a row, or use fit_groups"
        )
    cells = samples
    if not isinstance(samples, list | tuple | jax.Array | np.ndarray):
        cells = np.asarray(samples)
    listed = isinstance(cells, list | tuple) or (cells.dtype == object and cells.ndim == 1)
    first = next((cell for cell in cells if not _is_absent(cell)), None) if listed else None
    if isinstance(samples, Groups) or (first is not None and np.ndim(first) == 1):
        rows = [np.zeros(0) if _is_absent(row) else read_numbers(row, name) for row in cells]
        if any(row.ndim != 1 for row in rows):
            raise ValueError(f"a list of {name} must hold 1-D arrays only")
        return rows
    values = read_numbers(cells, name)
    if values.ndim == 0:
        raise ValueError(f"{name} must have shape (..., n), but it is a scalar")
    return values


def _is_absent(row: Any) -> bool:
    return np.ndim(row) == 0 and not is_traced(row) and is_missing(row)


def _read_support(support: Any, batch_shape: tuple[int, ...]) -> Table:
    try:
        low, high = (None, None) if support is None else support
    except (TypeError, ValueError):
        raise ValueError(f"support must be a pair (lo, hi), not {support!r}") from None
    low = read_numbers(-np.inf if low is None else low, "support")
    high = read_numbers(np.inf if high is None else high, "support")
    xp = jnp if is_traced((low, high)) else np
    bounds = xp.stack(xp.broadcast_arrays(low, high), axis=-1).astype(float)
    if xp is np and not np.all(bounds[..., 0] < bounds[..., 1]):
        raise ValueError(f"support must have lo < hi, not {support!r}")
    return _broadcast(bounds, (*batch_shape, 2), "support")


def _broadcast(array: Table, shape: tuple[int, ...], name: str) -> Table:
    try:
        return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} of shape {array.shape} does not broadcast to {shape}") from None


def _stack(rows: Sequence[Table]) -> Table:
    longest = max(1, *(len(row) for row in rows))
    if is_traced(rows):
        padded = [jnp.append(row, np.full(longest - len(row), np.nan)) for row in rows]
        return jnp.stack(padded)
    table = np.full((len(rows), longest), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table

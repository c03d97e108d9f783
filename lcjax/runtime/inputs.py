"""Read what users pass as samples, weights and support."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.compiled import own_rules
from lcjax.distributions.reading import Table, is_missing, is_traced, read_numbers
from lcjax.tables.keys import Groups


@dataclasses.dataclass(frozen=True)
class Datasets:
    """A batch as one array of shape (*batch_shape, n), or as a list of 1-D arrays."""

    values: Table | list[np.ndarray]
    weights: Table | list[np.ndarray] | None
    bounds: Table  # (*batch_shape, 2)
    columns: tuple[Any, ...] = ()  # like `values`: the intervals' high ends, then any windows

    @property
    def tables(self) -> tuple[Any, ...]:
        return self.values, self.weights, self.bounds, *self.columns

    @classmethod
    def of(cls, values: Any, weights: Any, bounds: Any, *columns: Any) -> "Datasets":
        return cls(values, weights, bounds, columns)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.bounds.shape[:-1]

    @property
    def traced(self) -> bool:
        return not isinstance(self.values, list) and is_traced(self.tables)

    @property
    def accelerator(self) -> Any:
        """The one device that holds the values, unless that is a CPU or they are traced."""
        if self.traced or not isinstance(self.values, jax.Array):
            return None
        first, *others = self.values.sharding.device_set
        return None if others or first.platform == "cpu" else first

    @property
    def is_off_host(self) -> bool:
        """Whether the host must not read the values."""
        return self.traced or self.accelerator is not None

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

    def count_present(self, which: np.ndarray) -> np.ndarray:
        """How many values of some datasets are not missing, and have weight. On the host only."""

        def count(values: Any, weights: Any) -> Any:
            present = values == values if weights is None else (values == values) & (weights > 0)
            return np.count_nonzero(present, axis=-1 if present.ndim > 1 else None)

        if not isinstance(self.values, list):
            return np.ravel(count(self.values, self.weights))[which] if len(which) else which
        weights = [None] * len(self.values) if self.weights is None else self.weights
        return np.array([count(self.values[i], weights[i]) for i in which], int)

    def rows(self, which: np.ndarray) -> tuple[Any, ...]:
        """The `tables` of some datasets, in float64, padded to one length."""
        index = np.unravel_index(which, self.batch_shape) if self.batch_shape else None

        def gather(table: Table) -> np.ndarray:
            if isinstance(table, list):
                return _stack([table[i] for i in which])
            return np.asarray(table[index], np.float64)

        return tuple(None if table is None else gather(table) for table in self.tables)


@own_rules()
def read_datasets(samples: Any, weights: Any, support: Any) -> Datasets:
    return _read_tables(_read_batch(samples, "samples"), weights, support, {})


@own_rules()
def read_intervals(low: Any, high: Any, weights: Any, truncation: Any, support: Any) -> Datasets:
    """A window that all rows share is only a support."""
    window = split_window(truncation)
    shared = all(map(is_scalar, window.values()))
    values = _read_batch(high if is_scalar(low) else low, "high" if is_scalar(low) else "low")
    if not isinstance(values, list) and not is_scalar(high):
        # The bins' ends may be shared by a batch of counts.
        others = (
            read_numbers(t, n) for n, t in (("high", high), ("weights", weights)) if t is not None
        )
        with contextlib.suppress(ValueError):  # a misfit is reported below, by its name
            shape = np.broadcast_shapes(values.shape, *(table.shape for table in others))
            values = _broadcast(values, shape, "low")
    values = _like(values, low, "low") if is_scalar(low) else values
    data = _read_tables(values, weights, support, {"high": high} | ({} if shared else window))
    if not (shared and window):
        return data
    limits = _read_support(tuple(window.values()), (), "truncation")
    xp = jnp if is_traced((limits, data.bounds)) else np
    lower, upper = xp.maximum(data.bounds, limits)[..., 0], xp.minimum(data.bounds, limits)[..., 1]
    return dataclasses.replace(data, bounds=xp.stack([lower, upper], axis=-1))


def split_window(truncation: Any) -> dict[str, Any]:
    """Its two ends by name, or nothing for None."""
    if truncation is None:
        return {}
    try:
        start, stop = truncation
    except (TypeError, ValueError):
        raise ValueError("truncation must be a pair (lo, hi)") from None
    ends = -np.inf if start is None else start, np.inf if stop is None else stop
    return dict(zip(("truncation[0]", "truncation[1]"), ends, strict=True))


def read_rows(samples: Any, weights: Any, support: Any, high: Any, truncation: Any) -> Datasets:
    """Intervals if there is a `high` or a `truncation`, and otherwise values."""
    if high is None and truncation is None:
        return read_datasets(samples, weights, support)
    return read_intervals(samples, samples if high is None else high, weights, truncation, support)


def _read_tables(values: Any, weights: Any, support: Any, columns: dict[str, Any]) -> Datasets:
    ragged = isinstance(values, list)
    weights = None if weights is None else _like(values, weights, "weights")
    bounds = _read_support(support, (len(values),) if ragged else values.shape[:-1])
    others = [_like(values, column, name) for name, column in columns.items()]
    if ragged and is_traced((values, weights, bounds, others)):
        return Datasets.of(
            _stack(values), weights and _stack(weights), bounds, *map(_stack, others)
        )
    if not ragged and values.shape[-1] == 0:
        values, weights = np.full((*values.shape[:-1], 2), np.nan), None
        others = [values] * len(others)
    return Datasets.of(values, weights, bounds, *others)


def _like(values: Table | list[Table], column: Any, name: str) -> Any:
    """Read a column that has an entry for each value."""
    if not isinstance(values, list):
        return _broadcast(read_numbers(column, name), values.shape, name)
    if is_scalar(column):
        return [_broadcast(read_numbers(column, name), row.shape, name) for row in values]
    rows = _read_batch(column, name)
    rows = [rows] * len(values) if not isinstance(rows, list) and rows.ndim == 1 else list(rows)
    if [row.shape for row in rows] != [row.shape for row in values]:
        raise ValueError(f"{name} must hold one array for each dataset, of the same length")
    return rows


def is_scalar(column: Any) -> bool:
    return not isinstance(column, list | tuple) and np.ndim(column) == 0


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


def _read_support(support: Any, batch_shape: tuple[int, ...], name: str = "support") -> Table:
    try:
        low, high = (None, None) if support is None else support
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (lo, hi), not {support!r}") from None
    low = read_numbers(-np.inf if low is None else low, name)
    high = read_numbers(np.inf if high is None else high, name)
    xp = jnp if is_traced((low, high)) else np
    bounds = xp.stack(xp.broadcast_arrays(low, high), axis=-1).astype(float)
    if xp is np and not np.all(bounds[..., 0] < bounds[..., 1]):
        raise ValueError(f"{name} must have lo < hi, not {support!r}")
    return _broadcast(bounds, (*batch_shape, 2), name)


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

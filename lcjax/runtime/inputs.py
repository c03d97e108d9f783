"""Read what users pass as samples, weights, keys and support."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

Table = Any  # a NumPy or JAX array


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
        return any(_is_traced(field) for field in (self.values, self.weights, self.bounds))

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


def read_datasets(samples: Any, weights: Any, support: Any) -> Datasets:
    values = _read_batch(samples)
    if isinstance(values, list):
        shape = (len(values),)
        if weights is not None:
            weights = [_numbers(row, "weights") for row in weights]
            if [row.shape for row in weights] != [row.shape for row in values]:
                raise ValueError("weights must hold one array for each dataset, of the same length")
        bounds = _read_support(support, shape)
        if not _is_traced((values, weights, bounds)):
            return Datasets(values, weights, bounds)
        return Datasets(_stack(values), weights and _stack(weights), bounds)

    if weights is not None:
        weights = _numbers(weights, "weights")
        weights = _broadcast(weights, values.shape, "weights")
    if values.shape[-1] == 0:
        values, weights = np.full((*values.shape[:-1], 1), np.nan), None
    return Datasets(values, weights, _read_support(support, values.shape[:-1]))


def split_by_key(keys: Any, *columns: Any) -> tuple[np.ndarray, Iterator[list[Table] | None]]:
    """The sorted distinct keys, and each column as a list with one array for each of them."""
    labels, codes = _label(keys)
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes, minlength=len(labels)))

    def split(column: Any, name: str) -> list[Table] | None:
        if column is None:
            return None
        column = _numbers(column, name)
        if column.shape != codes.shape:
            raise ValueError(f"{name} has shape {column.shape}, but there are {len(codes)} keys")
        column = (column if _is_traced(column) else np.asarray(column))[order]
        return Groups(column[start:end] for start, end in zip([0, *ends], ends, strict=False))

    return labels, map(split, columns, ("values", "weights"))


def _label(keys: Any) -> tuple[np.ndarray, np.ndarray]:
    if _is_traced(keys):
        raise TypeError("keys decide the shape of the result, so they cannot be traced by JAX")
    names = None
    if hasattr(keys, "columns"):
        names = [str(name) for name in keys.columns]
        keys = [keys[name] for name in keys.columns]
    if not (isinstance(keys, list | tuple) and len(keys) and np.ndim(keys[0]) == 1):
        return _label_column(keys)
    parts = [_label_column(column) for column in keys]
    if len({len(codes) for _, codes in parts}) > 1:
        raise ValueError("the key columns differ in length")
    codes = first = np.zeros(len(parts[0][1]), np.int64)
    for labels, column in parts:
        combined = codes * len(labels) + column
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
    fields = [labels[column[first]] for labels, column in parts]
    return np.rec.fromarrays(fields, names=names), codes  # pyright: ignore


def _label_column(column: Any) -> tuple[np.ndarray, np.ndarray]:
    column = np.asarray(column)
    if column.ndim != 1:
        raise ValueError(f"keys must be a column or a tuple of columns, not shape {column.shape}")
    if column.dtype != object:
        return np.unique(column, return_inverse=True)
    # Hashing Python objects is far quicker than sorting them.
    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(key, len(seen)) for key in column.tolist()], np.int64)
    try:
        labels, ranks = np.unique(np.fromiter(seen, object, len(seen)), return_inverse=True)
    except TypeError as error:
        raise ValueError(
            f"keys cannot be sorted ({error}); fill in missing keys, and use one type"
        ) from None
    return labels, ranks[codes]


def _read_batch(samples: Any) -> Table | list[Table]:
    if hasattr(samples, "columns"):
        raise TypeError(
            "samples is a table, whose datasets could be its rows or its columns; pass one column, "
            "an array with one dataset a row, or use fit_groups"
        )
    listed = isinstance(samples, list | tuple) or getattr(samples, "dtype", None) == np.dtype(
        object
    )
    first = next(iter(samples), None) if listed else None
    if isinstance(samples, Groups) or (first is not None and np.ndim(first) == 1):
        rows = [_numbers(row, "samples") for row in samples]
        if any(row.ndim != 1 for row in rows):
            raise ValueError("a list of samples must hold 1-D arrays only")
        return rows
    values = _numbers(samples, "samples")
    if values.ndim == 0:
        raise ValueError("samples must have shape (..., n), but it is a scalar")
    return values


class Groups(list):
    """A list of datasets, even when it is empty."""


def _numbers(array: Any, name: str) -> Table:
    if _is_traced(array):
        array = jnp.asarray(array)
    elif isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(float), np.nan)
    elif not isinstance(array, jax.Array | np.ndarray) or array.dtype == object:
        series, array = array, np.asarray(array)
        if array.dtype == object:
            # pandas' own missing value does not convert to float.
            if find_missing := getattr(series, "isna", None):
                array = np.where(find_missing(), np.nan, array)
            if any(isinstance(cell, str | bytes) for cell in array.flat):
                raise TypeError(f"{name} must be real numbers, but there is text among them")
            try:
                array = array.astype(float)
            except (TypeError, ValueError) as error:
                raise TypeError(f"{name} must be real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)) or (
        array.dtype.kind == "m"
    ):
        raise TypeError(f"{name} must be real numbers, not {array.dtype}")
    return array


def _read_support(support: Any, batch_shape: tuple[int, ...]) -> Table:
    try:
        low, high = (None, None) if support is None else support
    except (TypeError, ValueError):
        raise ValueError(f"support must be a pair (lo, hi), not {support!r}") from None
    low = _numbers(-np.inf if low is None else low, "support")
    high = _numbers(np.inf if high is None else high, "support")
    xp = jnp if _is_traced((low, high)) else np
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
    if _is_traced(rows):
        padded = [jnp.append(row, np.full(longest - len(row), np.nan)) for row in rows]
        return jnp.stack(padded)
    table = np.full((len(rows), longest), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table


def _is_traced(tree: Any) -> bool:
    if isinstance(tree, list | tuple):
        return any(map(_is_traced, tree))
    return isinstance(tree, jax.core.Tracer)

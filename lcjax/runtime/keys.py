"""Turn a table's key columns into groups. Keys that differ never share one, and missing keys do."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lcjax.distributions.reading import Table, is_missing, is_traced, read_numbers

# From here on, float64 no longer tells one integer from the next.
_EXACT_INTEGERS = 2**53


class Groups(list):
    """A list of datasets, even when it is empty."""


def split_by_key(keys: Any, **columns: Any) -> tuple[np.ndarray, Iterator[Any]]:
    """The sorted distinct keys, and each column as a list with one array for each of them."""
    labels, codes = _label(keys)
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes, minlength=len(labels)))

    def split(column: Any, name: str) -> list[Table] | None:
        if column is None:
            return None
        column = read_numbers(column, name)
        if column.shape != codes.shape:
            raise ValueError(f"{name} has shape {column.shape}, but there are {len(codes)} keys")
        column = (column if is_traced(column) else np.asarray(column))[order]
        return Groups(column[start:end] for start, end in zip([0, *ends], ends, strict=False))

    return labels, map(split, columns.values(), columns)


def _label(keys: Any) -> tuple[np.ndarray, np.ndarray]:
    if is_traced(keys):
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
    column = _without_loss(column)
    if column.ndim != 1:
        raise ValueError(f"keys must be a column or a tuple of columns, not shape {column.shape}")
    if column.dtype.kind not in "OT":
        return np.unique(column, return_inverse=True)
    # Hashing Python objects is far quicker than sorting them.
    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(key, len(seen)) for key in column.tolist()], np.int64)
    distinct = np.fromiter(seen, object, len(seen))
    present = ~np.array([is_missing(key) for key in distinct], bool)
    try:
        labels, ranks = np.unique(distinct[present], return_inverse=True)
    except TypeError as error:
        raise ValueError(f"keys cannot be sorted ({error}); use one type for all") from None
    places = np.full(len(distinct), len(labels))
    places[present] = ranks
    labels = labels.astype(column.dtype) if present.all() else np.append(labels, np.array([None]))
    return labels, places[codes]


def _without_loss(column: Any) -> np.ndarray:
    """The keys as Python objects, wherever NumPy's common type would make different ones equal."""
    array = np.asarray(column)
    if np.ma.is_masked(column):
        return np.where(np.ma.getmaskarray(column), np.array(None), array.astype(object))
    if isinstance(column, np.ndarray) or array.ndim != 1:
        return array
    if array.dtype.kind in "US" and isinstance(column, list | tuple):
        text = str if array.dtype.kind == "U" else bytes
        is_text = all(issubclass(kind, text) for kind in set(map(type, column)))
        return array if is_text else np.array(column, object)
    if array.dtype.kind == "f" and (np.abs(array) >= _EXACT_INTEGERS).any():
        keys = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        if any(isinstance(key, int | np.integer) for key in keys):
            return np.array([k.item() if isinstance(k, np.generic) else k for k in keys], object)
    return array

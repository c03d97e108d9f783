"""The one way in for numbers: arrays, lists and series, with their masks and missing values."""

import datetime
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

Table = Any  # a NumPy or JAX array

_PLAIN = {bool, int, float, np.float32, np.float64, np.int32, np.int64}
_REAL = (jnp.floating, jnp.integer, bool)
_TIMES = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date, datetime.time)
_UNIT_HINT = "; give times as numbers, as in values / np.timedelta64(1, 's')"


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def read_numbers(values: Any, name: str = "values") -> Table:
    """An array of real numbers, NaN where `values` is masked or missing. Anything else raises."""
    if isinstance(values, list | tuple) and not set(map(type, values)) <= _PLAIN:
        parts = [read_numbers(part, name) for part in values]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} must be a regular array, but its rows differ in length")
        return (jnp if is_traced(parts) else np).asarray(parts)
    if values is np.ma.masked:
        return np.asarray(np.nan)
    array: Table = values if isinstance(values, jax.Array) else np.asarray(values)
    mask = np.ma.getmaskarray(values) if isinstance(values, np.ma.MaskedArray) else None
    if array.dtype == object:
        return _from_objects(array if mask is None else np.where(mask, np.nan, array), name)
    is_time = getattr(array.dtype, "kind", None) in ("m", "M")
    if is_time or not any(jnp.issubdtype(array.dtype, kind) for kind in _REAL):
        raise TypeError(f"{name} must be real numbers, not {array.dtype}{_UNIT_HINT * is_time}")
    return array if mask is None else np.where(mask, np.nan, array)


def is_missing(cell: Any) -> bool:
    """None, NaN, NaT, a masked entry, or pandas' NA, which cannot even be compared."""
    if cell is None or cell is np.ma.masked:
        return True
    try:
        return bool(cell != cell)
    except TypeError:
        return True


def read_index(index: Any) -> Any:
    """An index for NumPy. A series counts by position, whatever its own labels are."""
    if isinstance(index, tuple):
        return tuple(map(read_index, index))
    if isinstance(index, jax.Array | np.generic) or not hasattr(index, "__array__"):
        return index
    array = np.asarray(index)
    if array.dtype == object or np.ma.is_masked(index):
        if np.ma.is_masked(index) or any(map(is_missing, array.flat)):
            raise ValueError("the mask or index has missing entries; fill them in, as with False")
        return np.array(array.tolist())
    return array


def _from_objects(cells: np.ndarray, name: str) -> np.ndarray:
    kinds = set(map(type, cells.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise TypeError(f"{name} must be real numbers, but there is text among them")
    if any(issubclass(kind, _TIMES) for kind in kinds):
        raise TypeError(f"{name} must be real numbers, not times{_UNIT_HINT}")
    try:
        return np.reshape([np.nan if is_missing(c) else float(c) for c in cells.flat], cells.shape)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers: {error}") from None

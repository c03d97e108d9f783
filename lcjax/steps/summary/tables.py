"""Operations on tables with one row a dataset, in NumPy for concrete data and in JAX if traced."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.arrays import once
from lcjax.steps.short_arrays import count_less, pick

Table = Any  # a NumPy or JAX array, with one row a dataset

# Up to this many pairs of a value and a limit, comparing them all is quicker than a call a row.
FEW_PAIRS = 1024


def surely_none(mask: Table) -> bool:
    """Whether work for these entries can be skipped. Under tracing it never can."""
    return isinstance(mask, np.ndarray) and not mask.any()


def computed_once(table: Table) -> Table:
    """See `once`, which NumPy has no need of."""
    return table if isinstance(table, np.ndarray) else once(table)


def namespace(array: Table) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def take(table: Table, positions: Table) -> Table:
    """`table[row, positions[row]]` for each row."""
    if isinstance(table, np.ndarray):
        row_starts = np.arange(len(table))[:, None] * table.shape[1]
        return table.take(positions + row_starts, mode="clip")
    return jnp.take_along_axis(table, positions, axis=1, mode="clip")


def put(table: Table, positions: Table, entries: Table) -> Table:
    """With `table[row, positions[row]]` set to `entries[row]`. NumPy's is changed in place."""
    if isinstance(table, np.ndarray):
        np.put_along_axis(table, positions, entries, axis=1)
        return table
    return jnp.put_along_axis(table, positions, entries, axis=1, inplace=False)


def top_places(table: Table, count: int) -> Table:
    """Where the `count` greatest entries of each row are, in no order."""
    if isinstance(table, np.ndarray):
        return np.argpartition(table, -count, axis=1)[:, -count:]
    return jax.lax.top_k(table, count)[1]


def count_up_to(table: Table, limits: Table, side: Any = "right") -> Table:
    """`searchsorted`, row by row."""
    if isinstance(table, np.ndarray):
        if limits.shape[1] * table.shape[1] <= FEW_PAIRS and not np.isnan(limits).any():
            less = np.less_equal if side == "right" else np.less
            below = less(table.T[:, None], limits.T, order="C")  # so that the rows lie side by side
            return below.sum(axis=0, dtype=np.int16).T.astype(int)
        return np.array([row.searchsorted(x, side) for row, x in zip(table, limits, strict=True)])
    return jax.vmap(partial(count_less, or_equal=side == "right"))(table, limits)


def sum_between(table: Table, cuts: Table) -> Table:
    """Sums over `table[row, cuts[row, i]:cuts[row, i + 1]]`, each on its own for precision."""
    rows, length = table.shape
    if isinstance(table, np.ndarray):
        flat_cuts = (cuts + np.arange(rows)[:, None] * length).ravel()
        inside = np.searchsorted(flat_cuts, table.size)
        sums = np.zeros(cuts.size)
        sums[:inside] = np.add.reduceat(table.ravel(), flat_cuts[:inside])
        return np.where(np.diff(cuts, axis=1) > 0, sums.reshape(cuts.shape)[:, :-1], 0)

    # Each turn doubles the reach of a sum that runs from the cut before. A scatter would add in an
    # order that varies on an accelerator.
    def one_row(row: jax.Array, row_cuts: jax.Array) -> jax.Array:
        place = jnp.arange(length, dtype=row_cuts.dtype)
        depth = place - pick(row_cuts, jnp.maximum(count_less(row_cuts, place, True) - 1, 0))

        def double(turn: jax.Array, sums: jax.Array) -> jax.Array:
            return sums + jnp.where(depth >= 1 << turn, jnp.roll(sums, 1 << turn), 0)

        sums = jax.lax.fori_loop(0, (length - 1).bit_length(), double, row)
        return jnp.where(jnp.diff(row_cuts) > 0, sums[row_cuts[1:] - 1], 0)

    return jax.vmap(one_row)(table, cuts)

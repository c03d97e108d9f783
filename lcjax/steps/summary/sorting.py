"""Sort rows. For traced ones, XLA's own sort is quick on accelerators, but very slow on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.steps.control import select
from lcjax.steps.short_arrays import order_key
from lcjax.steps.summary.tables import Table, take

Sorted = tuple[Array, Array | None]


def sort_with_weights(values: Table, weights: Table | None) -> tuple[Table, Table]:
    """Sort each row, NaN last, and move any weights along."""
    if not isinstance(values, np.ndarray):
        return sort_on_device(values, weights)
    if weights is None:
        return np.sort(values, axis=1), None
    order = np.argsort(values, axis=1)
    return take(values, order), take(weights, order)


@jax.custom_jvp
def sort_on_device(values: Array, weights: Array | None = None) -> Sorted:
    return lax.platform_dependent(values, weights, cpu=_sort_by_network, default=_sort_by_xla)


@sort_on_device.defjvp
def _(tables: Sorted, changes: Sorted) -> tuple[Sorted, Sorted]:
    """The order is held. A value that is not finite has no derivative."""
    values, weights = tables
    places = jnp.zeros_like(values, jnp.int32) + np.arange(values.shape[1], dtype=np.int32)
    values, order = sort_on_device(values, places)
    weights, (moves, gains) = jax.tree.map(lambda table: take(table, order), (weights, changes))
    return (values, weights), (jnp.where(jnp.isfinite(values), moves, 0), gains)


def _sort_by_xla(values: Array, weights: Array | None) -> Sorted:
    if weights is None:
        return jnp.sort(values, axis=1), None
    values, weights = lax.sort((values, weights), dimension=1, num_keys=1)
    return values, weights


def _sort_by_network(values: Array, weights: Array | None) -> Sorted:
    """Batcher's bitonic network, with the rows side by side so that each step is vectorised."""
    length = values.shape[1]
    bits = max(length - 1, 1).bit_length()
    # Each merge first compares mirror images, then places that differ in one ever lower bit.
    flips = [
        flip for top in range(bits) for flip in [2 ** (top + 1) - 1, *(2 ** np.arange(top))[::-1]]
    ]
    place = jnp.arange(length, dtype=jnp.int32)

    def exchange(tables: Sorted, flip: Array) -> tuple[Sorted, None]:
        # A partner past the end stands for padding that is larger than all, and never moves.
        partner = jnp.where(place ^ flip < length, place ^ flip, place)
        others = jax.tree.map(lambda t: t.at[partner].get(mode="promise_in_bounds"), tables)
        swap = jnp.where((place < partner)[:, None], others[0] < tables[0], others[0] > tables[0])
        return select(swap, others, tables), None

    tables = (order_key(jnp.where(jnp.isnan(values), jnp.nan, values)), weights)
    tables = jax.tree.map(jnp.transpose, tables)
    tables, _ = lax.scan(exchange, tables, jnp.array(flips, jnp.int32))
    keys, weights = jax.tree.map(jnp.transpose, tables)
    return lax.bitcast_convert_type(order_key(keys), values.dtype), weights

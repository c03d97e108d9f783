"""The cheapest concave path through a lattice: Algorithm "Compute h" of the paper.

A path gives a level to each node of a run of consecutive nodes. Its slopes come from a fixed set
and never increase. Costs are counted from the empty path, so starting and ending are free and an
edge worth taking has a negative cost.

A concave path rises to its mode from the left, and also from the right. So one scan finds the
cheapest rising paths, once on the intervals and once on their mirror image, and the two are joined
at the best mode. Every edge is then named by its steepness and by the level of its higher end.

A *layer* belongs to one node, and has a row for each steepness, from flat upwards.
`layer[row, level]` is the least cost of rising to that level by a last edge at least that steep,
or 0 if it is better to start afresh there.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.steps.short_arrays import overwrite, short_scan

_WORD_BITS = 32


class Path(NamedTuple):
    covers: Array  # (intervals,): whether the path crosses each
    rows: Array  # (intervals,): the steepness there, negative past the mode, and 0 if not crossed
    top: Array  # (): the level at the mode

    def or_flat_across(self, interval: Array) -> "Path":
        """This path or, if it is empty, the lowest level across one interval."""
        is_empty = ~self.covers.any()
        covers = self.covers | (is_empty & (jnp.arange(len(self.covers)) == interval))
        return Path(covers, self.rows, jnp.where(is_empty, 0, self.top))


def both_sides(table: Array) -> Array:
    """A table of shape (intervals, cells) and its mirror image, as `shortest_path` takes them."""
    return jnp.stack([table, table[::-1, ::-1]])


def shortest_path(
    edge_costs: Callable[[Any, Array], Array], intervals: Any, rises: Array, levels: int
) -> Path:
    """Find the cheapest concave path, keeping one bit a state for the way back.

    Args:
        edge_costs: `edge_costs(interval, row)` has shape `(levels,)`: the cost of rising across the
            interval with that steepness, to each level. An edge that starts below level 0 can only
            be a path's first; an infinite cost forbids it.
        intervals: a pytree whose leaves have leading axes `(2, intervals)`: the intervals from left
            to right, and then their mirror images from right to left.
        rises: shape `(2, intervals, rows)`, or `(rows,)` if all intervals agree: the number of
            levels that each edge climbs, from 0 to `levels`. Row 0 is flat.
        levels: the number of levels.

    Returns:
        The path, which is empty if no edge has a negative cost.
    """
    count, side = jax.tree.leaves(intervals)[0].shape[1], 0 if rises.ndim == 3 else None
    rises = jnp.broadcast_to(rises, (*rises.shape[:-2], count, rises.shape[-1]))
    rise_to_each_node = partial(_rise_to_each_node, edge_costs, levels)
    costs, improvements = jax.vmap(rise_to_each_node, (0, side))(intervals, rises)

    totals = costs[0] + costs[1, ::-1]  # by the mode's node and level
    mode = lax.argmin(totals.min(axis=1), 0, jnp.int32)
    top = lax.argmin(entry(totals, mode), 0, jnp.int32)
    walk_down = jax.vmap(_walk_down, (0, side, 0, None))
    left, right = walk_down(improvements, rises, jnp.stack([mode, count - mode]), top)
    right = right[::-1]
    return Path((left >= 0) | (right >= 0), jnp.maximum(left, 0) - jnp.maximum(right, 0), top)


def _rise_to_each_node(
    edge_costs: Callable[[Any, Array], Array], levels: int, intervals: Any, rises: Array
) -> tuple[Array, Array]:
    """The least cost of rising to each node and level; and the bits of each layer but the first."""

    def advance(flat: Array, step: tuple) -> tuple[Array, tuple[Array, Array]]:
        interval, rises = step
        layer = update_layer(flat.reshape(-1, levels), partial(edge_costs, interval), rises)
        # It is carried as `update_layer` reads it: under vmap that saves a copy.
        return layer.ravel(), (layer[0], _pack_improvements(layer))

    # Built "like" the data, so that inside shard_map the carry varies over the same devices.
    data = jax.tree.leaves(intervals)[0]
    empty = jnp.zeros_like(data, jnp.float32, shape=rises.shape[1] * levels)
    _, (costs, improvements) = lax.scan(advance, empty, (intervals, rises))
    return jnp.pad(costs, ((1, 0), (0, 0))), improvements


def update_layer(layer: Array, edge_costs: Callable[[Array], Array], rises: Array) -> Array:
    """Carry a layer across one interval: for each row, a shift, a sum and a running minimum."""
    by_rows, at_once = (partial(form, edge_costs) for form in (update_by_rows, update_at_once))
    return lax.platform_dependent(layer, rises, cpu=by_rows, default=at_once)


def update_at_once(edge_costs: Callable[[Array], Array], layer: Array, rises: Array) -> Array:
    """With no loop, for an accelerator."""
    rows, levels = layer.shape
    source = jnp.arange(levels, dtype=jnp.int32) - rises[:, None]
    before = jnp.where(source >= 0, jnp.take_along_axis(layer, source, axis=1, mode="clip"), 0)
    costs = before + jax.vmap(edge_costs)(jnp.arange(rows, dtype=jnp.int32)).astype(layer.dtype)
    return lax.cummin(jnp.minimum(costs, 0), axis=0, reverse=True)


def update_by_rows(edge_costs: Callable[[Array], Array], layer: Array, rises: Array) -> Array:
    """A row at a time, which keeps a CPU's work in its cache."""
    rows, levels = layer.shape

    # Shifting within the flattened layer needs no padding: what spills in from the row before is
    # masked, and row 0 does not shift. A row depends on no other row of the old layer, so it is
    # replaced in place.
    def relax(carry: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], None]:
        (flat, cheapest), (row, rise) = carry, step
        start = row * levels - rise
        shifted = lax.dynamic_slice(flat, (start,), (levels,), allow_negative_indices=False)
        # In floats, since XLA would compare a range of integers in 64 bits.
        before = jnp.where(
            np.arange(levels, dtype=np.float32) >= rise.astype(jnp.float32), shifted, 0
        )
        # `lesser` would become a masked store here, which some CPUs run several times slower.
        cheapest = jnp.minimum(before + edge_costs(row).astype(layer.dtype), cheapest)
        return (overwrite(flat, cheapest, row * levels), cheapest), None

    steps = (jnp.arange(rows, dtype=jnp.int32), rises)
    (flat, _), _ = lax.scan(relax, (layer.ravel(), jnp.zeros_like(layer[0])), steps, reverse=True)
    return flat.reshape(rows, levels)


def lesser(x: Array, y: Array) -> Array:
    """`jnp.minimum`, but `y` where `x` is NaN. That is one instruction on a CPU."""
    return jnp.where(x < y, x, y)


def entry(table: Array, index: Array) -> Array:
    """`table[index]` with no wrapping of negative indices, which a hot loop cannot afford."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _pack_improvements(layer: Array) -> Array:
    """Mark the states that beat every steeper one. Row r is bit r // words of word r % words."""
    rows = len(layer)
    words = -(-rows // _WORD_BITS)

    def block(first: int) -> Array:
        part = layer[first : first + words]
        return jnp.pad(part, ((0, words - len(part)), (0, 0)))

    bits = (
        (block(first) < block(first + 1)).astype(jnp.uint32) << bit
        for bit, first in enumerate(range(0, rows, words))
    )
    return reduce(jnp.bitwise_or, bits)


def _walk_down(improvements: Array, rises: Array, mode: Array, top: Array) -> Array:
    """The row of each interval on the way up to the mode, or -1 where the path does not cross.

    From the mode backwards, each edge is the gentlest marked one that keeps the path concave.
    """
    count = rises.shape[1]
    rows = np.arange(count, dtype=np.int32)
    bit, word = np.divmod(rows.astype(np.uint32), improvements.shape[1])

    def retreat(carry: tuple, step: tuple) -> tuple[tuple, Array]:
        packed, rises, node = step
        level = jnp.where(node == mode, top, carry[0])
        least_row = jnp.where(node == mode, 0, carry[1])
        marked = (packed[:, jnp.maximum(level, 0)][word] >> bit) & 1 == 1
        row = jnp.min(jnp.where(marked & (rows >= least_row) & (level >= 0), rows, count))
        return (level - rises.at[row].get(mode="clip"), row), jnp.where(row < count, row, -1)

    nodes = jnp.arange(1, len(improvements) + 1, dtype=jnp.int32)
    outside = (jnp.full_like(mode, -1), jnp.full_like(mode, count))
    return short_scan(retreat, outside, (improvements, rises, nodes), reverse=True)[1]

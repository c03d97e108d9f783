"""The cheapest concave path through a lattice: Algorithm "Compute h" of the paper.

A path gives an integer level to each node of a run of consecutive nodes. Its slopes, the
differences of neighbouring levels, come from a fixed set and never increase. Costs are counted
from the empty path, so starting and ending are free and an edge worth taking has a negative cost.

A *layer* belongs to one node. `layer[row, level]` is the least cost of reaching that level by a
last slope of at least `slopes[row]`, or 0 if it is better to start afresh there.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.steps.short_arrays import overwrite, short_scan

OUTSIDE = -1
"""The level of a node that the path does not visit."""

_WORD_BITS = 32


def shortest_path(
    edge_costs: Callable[[Any, Array], Array],
    intervals: Any,
    slopes: np.ndarray,
    levels: int,
    *,
    span: tuple[Array, Array] | None = None,
) -> Array:
    """Find the cheapest concave path, keeping one bit a state for the way back.

    Args:
        edge_costs: `edge_costs(interval, row)` has shape `(levels,)`: the cost of crossing the
            interval with slope `slopes[row]`, for each level at its *right* end. Edges that
            would start off the lattice are ignored, whatever their cost.
        intervals: a pytree whose leaves have one leading entry for each interval.
        slopes: increasing integers that include 0, each smaller in size than `levels`.
        levels: the number of levels.
        span: if given, no cheapest path lies outside the intervals from `span[0]` up to but not
            including `span[1]`. A CPU then skips the others.

    Returns:
        The level at each node, `OUTSIDE` beyond the path's ends. The path is empty if no edge
        has a negative cost.
    """
    if 0 not in slopes or np.any(np.diff(slopes) <= 0) or np.abs(slopes).max() >= levels:
        raise ValueError("slopes must increase, include 0 and be smaller in size than levels")

    def advance(index: Array, carry: tuple) -> tuple:
        flat, end_costs, end_nodes, improvements = carry
        interval = jax.tree.map(lambda leaf: entry(leaf, index), intervals)
        layer = update_layer(flat.reshape(-1, levels), partial(edge_costs, interval), slopes)
        return (
            layer.ravel(),  # as `update_layer` reads it: under vmap that saves a copy
            jnp.minimum(layer[0], end_costs),
            jnp.where(layer[0] < end_costs, index + 1, end_nodes),
            overwrite(improvements, _pack_improvements(layer)[None], index),
        )

    data = jax.tree.leaves(intervals)[0]
    # Built "like" the data, so that inside shard_map the carry varies over the same devices.
    start = (
        jnp.zeros_like(data, jnp.float32, shape=len(slopes) * levels),
        jnp.zeros_like(data, jnp.float32, shape=levels),
        jnp.zeros_like(data, jnp.int32, shape=levels),
        jnp.zeros_like(data, jnp.uint32, shape=(len(data), _words(len(slopes)), levels)),
    )
    # With fixed bounds the loop is a `lax.scan`, and an accelerator need not wait for the host.
    across_all = partial(lax.fori_loop, np.int32(0), np.int32(len(data)), advance)
    if span is None:
        end = across_all(start)
    else:
        across_span = partial(lax.fori_loop, *span, advance)
        end = lax.platform_dependent(start, cpu=across_span, default=across_all)
    _, end_costs, end_nodes, improvements = end
    end_level = lax.argmin(end_costs, 0, jnp.int32)
    return _backtrack(improvements, slopes, end_nodes[end_level], end_level)


def update_layer(layer: Array, edge_costs: Callable[[Array], Array], slopes: np.ndarray) -> Array:
    """Carry a layer across one interval: for each slope, a shift, a sum and a running minimum."""
    by_rows, at_once = (partial(f, edge_costs, slopes) for f in (update_by_rows, update_at_once))
    return lax.platform_dependent(layer, cpu=by_rows, default=at_once)


def update_at_once(edge_costs: Callable[[Array], Array], slopes: np.ndarray, layer: Array) -> Array:
    """With no loop, for an accelerator."""
    rows, levels = layer.shape
    source = jnp.arange(levels, dtype=jnp.int32) - jnp.asarray(slopes, jnp.int32)[:, None]
    costs = jax.vmap(edge_costs)(jnp.arange(rows, dtype=jnp.int32)).astype(layer.dtype)
    costs += jnp.take_along_axis(layer, source, axis=1, mode="clip")
    costs = jnp.where((source >= 0) & (source < levels), jnp.minimum(costs, 0), 0)
    return lax.cummin(costs, axis=0, reverse=True)


def update_by_rows(edge_costs: Callable[[Array], Array], slopes: np.ndarray, layer: Array) -> Array:
    """A slope at a time, which spares a CPU the gather and keeps its work in the cache."""
    rows, levels = layer.shape

    # Shifting within the flattened layer needs no padding: what spills in from a neighbouring
    # row is masked. The slopes' order keeps every slice inside the array. A row depends on no
    # other row of the old layer, so it is replaced in place.
    def relax(carry: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], None]:
        (flat, cheapest), (row, slope) = carry, step
        shifted = lax.dynamic_slice(
            flat, (row * levels - slope,), (levels,), allow_negative_indices=False
        )
        source = jnp.arange(levels, dtype=jnp.int32) - slope
        cost = shifted + edge_costs(row).astype(layer.dtype)
        cheapest = jnp.minimum(cheapest, jnp.where((source >= 0) & (source < levels), cost, 0))
        return (overwrite(flat, cheapest, row * levels), cheapest), None

    steps = (jnp.arange(rows, dtype=jnp.int32), jnp.asarray(slopes, jnp.int32))
    (flat, _), _ = lax.scan(relax, (layer.ravel(), jnp.zeros_like(layer[0])), steps, reverse=True)
    return flat.reshape(rows, levels)


def entry(table: Array, index: Array) -> Array:
    """`table[index]` with no wrapping of negative indices, which a hot loop cannot afford."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def never_empty(path: Array, masses: Array) -> Array:
    """The path or, if it is empty, the lowest level across the interval with the most mass."""
    past_heaviest = jnp.arange(len(path)) - jnp.argmax(masses)
    fallback = jnp.where((past_heaviest == 0) | (past_heaviest == 1), 0, OUTSIDE)
    return jnp.where(jnp.all(path == OUTSIDE), fallback, path)


def support_nodes(visited: Array) -> Array:
    """For each node, the nearest one that a path visits."""
    first = jnp.argmax(visited)
    return jnp.clip(jnp.arange(len(visited)), first, first + jnp.sum(visited) - 1)


def _words(rows: int) -> int:
    return -(-rows // _WORD_BITS)


def _pack_improvements(layer: Array) -> Array:
    """Mark the states that beat every greater slope. Row r is bit r // words of word r % words."""
    rows = len(layer)
    words = _words(rows)

    def block(first: int) -> Array:
        part = layer[first : first + words]
        return jnp.pad(part, ((0, words - len(part)), (0, 0)))

    bits = (
        (block(first) < block(first + 1)).astype(jnp.uint32) << bit
        for bit, first in enumerate(range(0, rows, words))
    )
    return reduce(jnp.bitwise_or, bits)


def _backtrack(improvements: Array, slopes: np.ndarray, end_node: Array, end_level: Array) -> Array:
    """Walk left from the path's end, each time by the least marked slope that keeps it concave."""
    count = len(slopes)
    rows = np.arange(count, dtype=np.int32)
    bit, word = np.divmod(rows.astype(np.uint32), improvements.shape[1])

    def retreat(carry: tuple, step: tuple) -> tuple[tuple, Array]:
        packed, node = step
        level = jnp.where(node == end_node, end_level, carry[0])
        least_row = jnp.where(node == end_node, 0, carry[1])
        column = packed[:, jnp.maximum(level, 0)]
        marked = (column[word] >> bit) & 1 == 1
        row = jnp.min(jnp.where(marked & (rows >= least_row), rows, count))
        slope = jnp.asarray(slopes, jnp.int32).at[row].get(mode="clip")
        return (jnp.where(row < count, level - slope, OUTSIDE), row), level

    nodes = jnp.arange(1, len(improvements) + 1, dtype=jnp.int32)
    outside = (jnp.full_like(end_level, OUTSIDE), jnp.full_like(end_level, count))
    (first, _), rest = short_scan(retreat, outside, (improvements, nodes), reverse=True)
    return jnp.concatenate([first[None], rest])

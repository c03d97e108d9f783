"""The cheapest slabs for a given curve: a min-plus scan over the blocks.

A state is (inside or outside the curve's support) x (a level of the ladder), where level 0 is no
slab. Costs are negative Poisson log likelihoods, counted from each block's own best density so
that float32 resolves them. The scan keeps each state's least cost, and the way back recomputes
the choices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.short_arrays import batch_last


class Costs(NamedTuple):
    """One entry a block, the last being empty. Densities are relative to the block's own."""

    counts: Array
    width: Array
    density: Array  # the curve's
    log_density: Array
    inside: Array  # the cost of the block's lying inside the support, apart from its values...
    outside: Array  # ...and outside it
    # For the gap before the block:
    curve_gap: Array  # the cost of the curve's running through it
    between: Array  # the length that a slab covers if it does
    edge: Array  # the price of a slab's starting or stopping there
    enter: Array  # the price of the support's starting there...
    leave: Array  # ...and stopping


@batch_last
def cheapest_states(costs: Costs, ladder: Array, trust: Array) -> tuple[Array, Array, Array]:
    """For each block whether it is inside, and its level; then the least total cost.

    A value earns log(f + `trust` * level). The top of the `ladder` stands for all higher levels.
    """
    size, batch = len(ladder), trust.shape
    states = jnp.arange(2 * size, dtype=jnp.int32).reshape(2, size, *(1,) * len(batch))
    inside, levels = states[:, :1] == 0, states[0]
    slab = levels > 0

    def block_cost(block: Costs) -> Array:
        share = ladder * block.width / block.counts
        share = jnp.where(levels == size - 1, jnp.maximum(share, 1 - block.density), share)
        logs = jnp.log(jnp.where(inside, block.density, 0) + trust * share)
        logs = jnp.where(inside & ~slab, block.log_density, logs)  # exact where f underflows
        cost = block.counts * (share - logs) + jnp.where(inside, block.inside, block.outside)
        return jnp.where(block.counts > 0, cost, jnp.where(slab, jnp.inf, 0))

    def advance(best: Array, block: Costs) -> tuple[Array, Array]:
        edge = jnp.where(slab, block.edge, 0)
        fresh = (best + edge).min(axis=1, keepdims=True) + edge
        stay = jnp.minimum(best + ladder * block.between, fresh)
        # A slab stops where the support does, or a shelf beside an edge would run on for free.
        arrive = jnp.where(
            inside,
            jnp.minimum(stay[0] + block.curve_gap, fresh[1] + block.enter),
            jnp.minimum(stay[1], fresh[0] + block.leave),
        )
        return arrive + block_cost(block), best

    def cheapest(table: Array) -> Array:
        return jnp.where(table == table.min(axis=(0, 1)), states, 2 * size - 1).min(axis=(0, 1))

    def retreat(state: Array, step: tuple[Array, Costs]) -> tuple[Array, Array]:
        best, block = step
        change = jnp.where(slab, block.edge, 0) + jnp.where(state % size > 0, block.edge, 0)
        change = jnp.where(states == state, jnp.minimum(change, ladder * block.between), change)
        into_inside = jnp.where(inside, block.curve_gap, block.enter)
        support = jnp.where(state < size, into_inside, jnp.where(inside, block.leave, 0))
        return cheapest(best + change + support), state

    start = jnp.where(slab, jnp.inf, jnp.zeros_like(costs.counts, shape=(2, size, *batch)))
    final, history = lax.scan(advance, start, costs)
    _, path = lax.scan(retreat, cheapest(final), (history, costs), reverse=True)
    return path < size, path % size, final.min(axis=(0, 1))

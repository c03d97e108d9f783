"""The cheapest slabs for a given curve: a min-plus scan over the blocks.

A state is (inside or outside the curve's support) x (a level of the ladder), where level 0 is no
slab. Costs are negative Poisson log likelihoods, counted from each block's own best density so
that float32 resolves them. A slab either runs on through a gap, or all start afresh from the one
cheapest state: so the way back needs a bit for each level, and that state.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.steps.short_arrays import batch_last

# Stands for an infinite cost, and unlike one can be multiplied by 0.
NEVER = 1e25

Best = tuple[Array, Any]  # a cost, and the state that has it


class Values(NamedTuple):
    """One entry a block, the last being empty. Densities are relative to the block's own."""

    counts: Array
    spacing: Array  # the block's width over its count
    density: Array  # the curve's
    log_density: Array
    inside: Array  # the cost of the block's lying inside the support, apart from its values...
    outside: Array  # ...and outside it
    empty: Array  # `NEVER` if the block is empty, and so takes no slab; otherwise 0


class Gaps(NamedTuple):
    """One entry for the gap before each block."""

    curve: Array  # the cost of the curve's running through it
    length: Array  # what a slab covers if it runs through
    edge: Array  # the price of a slab's starting or stopping there
    enter: Array  # the price of the support's starting there...
    leave: Array  # ...and stopping


@batch_last
def cheapest_states(
    values: Values, gaps: Gaps, ladder: Array, trust: Array
) -> tuple[Array, Array, Array]:
    """For each block but the last, whether it is inside, and its level; then the least total cost.

    A value earns log(f + `trust` * level). The top of the `ladder` stands for all higher levels.
    """
    size = len(ladder)
    slab, top = jnp.sign(ladder), jnp.floor(ladder / ladder[-1])

    powers = (2 ** np.arange(size, dtype=np.float32)).reshape(-1, *(1,) * trust.ndim)
    log_ladder, log_trust = jnp.maximum(jnp.log(ladder), -NEVER), jnp.log(trust)

    def block_costs(block: Values, log_spacing: Array) -> tuple[Array, Array]:
        share_in = jnp.maximum(ladder * block.spacing, top * (1 - block.density))
        share_out = jnp.maximum(ladder * block.spacing, top)
        # Without a slab the curve's own log is exact, even where its density underflows.
        log_in = jnp.log(block.density + trust * share_in + (1 - slab)) * slab
        log_in += block.log_density * (1 - slab)
        log_out = log_trust + jnp.maximum(log_ladder + log_spacing, (top - 1) * NEVER)
        spurious = slab * block.empty
        return (
            block.counts * (share_in - log_in) + block.inside + spurious,
            block.counts * (share_out - log_out) + block.outside + spurious,
        )

    def arrive(best: Array, gap: Gaps, fresh: Array) -> tuple[Array, Array]:
        """The least cost of each level, and a bit for each that says if its slab ran on."""
        running, started = best + ladder * gap.length, fresh + slab * gap.edge
        bits = jnp.where(running < started, powers, 0).sum(axis=0)
        return jnp.minimum(running, started), bits.astype(jnp.int32)

    # The fresh starts are found a step ahead, or XLA would find them again for each level.
    # The choices, too, wait a step in the carry: written out at once, they are not vectorised.
    def advance(carry: tuple, step: tuple[Values, Array, Gaps, Gaps]) -> tuple[tuple, tuple]:
        (inside, outside, to_in, to_out, earlier), (block, log_spacing, gap, next_gap) = carry, step
        inside, runs_in = arrive(inside + gap.curve, gap, to_in[0])
        outside, runs_out = arrive(outside, gap, to_out[0])
        cost_in, cost_out = block_costs(block, log_spacing)
        inside, outside = inside + cost_in, outside + cost_out
        choices = runs_in | to_in[1] << size, runs_out | to_out[1] << size
        return (inside, outside, *_fresh_starts(inside, outside, next_gap), choices), earlier

    def retreat(state: Array, choices: tuple[Array, ...]) -> tuple[Array, Array]:
        is_inside = state < size
        choice, level = jnp.where(is_inside, *choices), jnp.where(is_inside, state, state - size)
        return jnp.where((choice >> level) & 1, state, choice >> size), state

    start = slab * NEVER + 0 * values.counts[0]
    blank = (jnp.zeros_like(start[0], jnp.int32),) * 2
    first = (start, start, *_fresh_starts(start, start, Gaps(*(field[0] for field in gaps))), blank)
    ahead = Gaps(*(jnp.roll(field, -1, axis=0) for field in gaps))
    steps = (values, jnp.log(values.spacing), gaps, ahead)
    (inside, outside, *_, last), choices = lax.scan(advance, first, steps)
    final = jnp.where(inside[0] <= outside[0], 0, size).astype(jnp.int32)
    _, path = lax.scan(retreat, retreat(final, last)[0], choices, reverse=True)
    path = path[1:]
    return path < size, path % size, jnp.minimum(inside[0], outside[0])


def _fresh_starts(inside: Array, outside: Array, gap: Gaps) -> tuple[Best, Best]:
    """The cheapest ways across a gap with no slab: to the inside of the support, and outside it.

    A slab stops where the support does, or a shelf beside an edge would run on for free.
    """
    cost_in, state_in = _stopped(inside, gap.edge, 0)
    cost_out, state_out = _stopped(outside, gap.edge, len(inside))
    return (
        _cheaper((cost_in + gap.curve, state_in), (cost_out + gap.enter, state_out)),
        _cheaper((cost_out, state_out), (cost_in + gap.leave, state_in)),
    )


def _stopped(best: Array, edge: Array, first_state: int) -> Best:
    """The least cost with any slab stopped, and its state. `argmin` would be many times slower."""
    costs = [best[0], *(cost + edge for cost in best[1:])]
    return reduce(
        _cheaper, zip(costs, np.arange(len(best), dtype=np.int32) + first_state, strict=True)
    )


def _cheaper(one: Best, other: Best) -> Best:
    return jnp.minimum(one[0], other[0]), jnp.where(other[0] < one[0], other[1], one[1])

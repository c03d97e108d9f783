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
from jax import Array

from lcjax.steps.short_arrays import batch_last, short_scan

# Stands for an infinite cost, and unlike one can be multiplied by 0.
NEVER = 1e25

Costs = tuple[Array, Array]  # with no slab, and with one at each level
Best = tuple[Array, Any]  # a cost, and the state that has it
Side = tuple[Costs, Best]  # inside or outside the support: so far, and for a fresh start


class Values(NamedTuple):
    """One entry a block, the last being empty. Densities are relative to the block's own."""

    counts: Array
    spacing: Array  # the block's width over its count
    log_density: Array  # the curve's
    inside: Array  # the cost of the block's lying inside the support, apart from its values
    outside: Array  # the same for outside it


class Gaps(NamedTuple):
    """One entry for the gap before each block."""

    curve: Array  # the cost of the curve's running through it
    length: Array  # what a slab covers if it runs through
    edge: Array  # the penalty of a slab's starting or stopping there
    enter: Array  # the penalty of the support's starting there
    leave: Array  # the same for its stopping


@batch_last
def cheapest_states(
    values: Values, gaps: Gaps, ladder: Array, trust: Array
) -> tuple[Array, Array, Array]:
    """For each block but the last, whether it is inside, and its level; then the least total cost.

    A value earns log(f + `trust` * level). The top of the `ladder` stands for all higher levels.
    """
    size, ladder = len(ladder), ladder[1:]
    rungs = np.arange(1, size).reshape(-1, *(1,) * trust.ndim)
    top, powers = (rungs == size - 1).astype(np.float32), np.exp2(rungs, dtype=np.float32)
    log_trust = jnp.log(trust)
    log_ladder = jnp.log(ladder) + log_trust

    def arrive(side: Side, gap: Gaps, toll: Array | float, block: Costs) -> tuple[Costs, Array]:
        """The least costs after a block, and its choices: a bit for each slab that ran on."""
        (_, slabs), (fresh, state) = side
        running, started = slabs + toll + ladder * gap.length, fresh + gap.edge
        bits = jnp.where(running < started, powers, 0).sum(axis=0).astype(jnp.int32)
        return (fresh + block[0], jnp.minimum(running, started) + block[1]), bits | state << size

    def costs_inside(block: Values, density: Array, empty: Array) -> Costs:
        share = jnp.maximum(ladder * block.spacing, top * (1 - density))
        slabs = block.counts * (share - jnp.log(density + trust * share))
        return block.inside - block.counts * block.log_density, slabs + (block.inside + empty)

    def costs_outside(block: Values, log_spacing: Array, empty: Array) -> Costs:
        share = jnp.maximum(ladder * block.spacing, top)
        log_share = jnp.maximum(log_ladder + log_spacing, log_trust + (top - 1) * NEVER)
        slabs = block.counts * (share - log_share)
        return block.outside + block.counts * NEVER, slabs + (block.outside + empty)

    # The fresh starts are found a step ahead, or XLA would find them again for each level.
    # The choices, too, wait a step in the carry: written out at once, they are not vectorised.
    def advance(carry: tuple, step: tuple) -> tuple[tuple, tuple]:
        inside, outside, earlier = carry
        block, density, log_spacing, empty, gap, next_gap = step
        inside, choices_in = arrive(inside, gap, gap.curve, costs_inside(block, density, empty))
        outside, choices_out = arrive(outside, gap, 0, costs_outside(block, log_spacing, empty))
        return (*_before_gap(inside, outside, next_gap), (choices_in, choices_out)), earlier

    def retreat(state: Array, choices: tuple[Array, ...]) -> tuple[Array, Array]:
        is_inside = state < size
        choice, level = jnp.where(is_inside, *choices), jnp.where(is_inside, state, state - size)
        return jnp.where((choice >> level) & 1, state, choice >> size), state

    zero = 0 * values.counts[0]
    start, blank = (zero, NEVER + zero * ladder), zero.astype(jnp.int32)
    first = (*_before_gap(start, start, Gaps(*(field[0] for field in gaps))), (blank, blank))
    ahead = Gaps(*(jnp.roll(field, -1, axis=0) for field in gaps))
    empty = jnp.where(values.counts > 0, 0, NEVER)  # an empty block takes no slab
    steps = (values, jnp.exp(values.log_density), jnp.log(values.spacing), empty, gaps, ahead)
    (((inside, _), _), ((outside, _), _), last), choices = short_scan(advance, first, steps)
    final = jnp.where(inside <= outside, 0, size).astype(jnp.int32)
    _, path = short_scan(retreat, retreat(final, last)[0], choices, reverse=True)
    path = path[1:]
    return path < size, path % size, jnp.minimum(inside, outside)


def _before_gap(inside: Costs, outside: Costs, gap: Gaps) -> tuple[Side, Side]:
    """Add the cheapest ways across a gap with no slab: to the support's inside, and its outside.

    A slab stops where the support does, or a shelf beside an edge would run on for free.
    """
    cost_in, state_in = _stopped(inside, gap.edge, 0)
    cost_out, state_out = _stopped(outside, gap.edge, 1 + len(inside[1]))
    return (
        (inside, _cheaper((cost_in + gap.curve, state_in), (cost_out + gap.enter, state_out))),
        (outside, _cheaper((cost_out, state_out), (cost_in + gap.leave, state_in))),
    )


def _stopped(costs: Costs, edge: Array, first_state: int) -> Best:
    """The least cost with any slab stopped, and its state. `argmin` would be many times slower."""
    bare, slabs = costs
    states = np.arange(1 + len(slabs), dtype=np.int32) + first_state
    cost, state = reduce(_cheaper, zip(slabs, states[1:], strict=True))
    return _cheaper((bare, states[0]), (cost + edge, state))


def _cheaper(one: Best, other: Best) -> Best:
    better = other[0] < one[0]
    return jnp.where(better, other[0], one[0]), jnp.where(better, other[1], one[1])

"""The Viterbi algorithm for the noise model: which blocks of sorted values are noise, and how much.

The data is a given curve f and piecewise constant noise. A *slab* is one constant piece, and its
density is a level of a fixed grid, the `ladder`; level 0 is no slab. A block's state is its level,
and whether it is inside f's support. With L levels, the states under L are those inside.

Costs are negative Poisson log likelihoods, less that of each block's own density count / width, so
that float32 resolves them. At a gap, a slab either runs on or starts from the cheapest state
before. So the way back needs one flag for each level, and that state.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.steps.short_arrays import batch_last, short_scan

# Stands for an infinite cost, and unlike one can be multiplied by 0.
NEVER = 1e25

Costs = tuple[Array, Array]  # with no slab, and with one at each level
Best = tuple[Array, Any]  # a cost, and the state that has it
# Inside or outside the support: the least cost of each state, and the best one to start from.
Side = tuple[Costs, Best]
Choices = tuple[Array, Array]  # whether each slab ran on, and the state before any that did not


class BlockCosts(NamedTuple):
    """One entry a block, and then an empty one that ends any slab. Padding is empty too."""

    counts: Array
    spacing: Array  # the block's width over its count; 1 if it is empty
    log_density: Array  # the curve's, relative to the block's own
    inside: Array  # the count that the curve expects in the block, less the block's count
    outside: Array  # the same with no curve; infinite for the block that must be inside


class Gaps(NamedTuple):
    """One entry for the gap before each block."""

    curve: Array  # the count that the curve expects in it
    length: Array  # what a slab covers if it runs through
    edge: Array  # the penalty of a slab's starting or stopping there
    enter: Array  # the penalty of the support's starting there
    leave: Array  # the same for its stopping


@batch_last
def cheapest_states(
    blocks: BlockCosts, gaps: Gaps, ladder: Array, trust: Array
) -> tuple[Array, Array, Array]:
    """For each block but the last, whether it is inside, and its level; then the least total cost.

    A value adds log(f + trust * its slab's density) to the log likelihood. With `trust` below 1, a
    small excess over f cannot pay for a slab. The `ladder` has the densities of the levels from 1
    on, in values per unit of length. Its top stands for all higher densities. `batch_last` adds a
    last axis to every array.
    """
    n_levels = len(ladder) + 1
    top = (ladder == ladder[-1]).astype(ladder.dtype)
    log_trust = jnp.log(trust)
    log_ladder = jnp.log(ladder) + log_trust

    def arrive(
        side: Side, gap: Gaps, curve_cost: Array | float, block: Costs
    ) -> tuple[Costs, Choices]:
        """The least costs after a block, and its choices."""
        (_, slabs), (fresh, state) = side
        running, started = slabs + curve_cost + ladder * gap.length, fresh + gap.edge
        costs = fresh + block[0], jnp.minimum(running, started) + block[1]
        return costs, (running < started, state)

    # `ratio` is a slab's density over the block's own. At the top level it may rise until the slab
    # takes all that the curve leaves.
    def costs_inside(block: BlockCosts, density: Array, empty_cost: Array) -> Costs:
        ratio = jnp.maximum(ladder * block.spacing, top * (1 - density))
        slabs = block.counts * (ratio - jnp.log(density + trust * ratio))
        return block.inside - block.counts * block.log_density, slabs + (block.inside + empty_cost)

    def costs_outside(block: BlockCosts, log_spacing: Array, empty_cost: Array) -> Costs:
        ratio = jnp.maximum(ladder * block.spacing, top)
        # log(trust * ratio), from logs that were taken beforehand.
        log_ratio = jnp.maximum(log_ladder + log_spacing, log_trust + (top - 1) * NEVER)
        slabs = block.counts * (ratio - log_ratio)
        return block.outside + block.counts * NEVER, slabs + (block.outside + empty_cost)

    def advance(costs: tuple, step: tuple) -> tuple[tuple, tuple]:
        block, density, log_spacing, gap = step
        empty_cost = jnp.where(block.counts > 0, 0, NEVER)  # an empty block takes no slab
        inside, outside = _before_gap(costs[0], costs[1], gap)
        inside, choices_in = arrive(
            inside, gap, gap.curve, costs_inside(block, density, empty_cost)
        )
        outside, choices_out = arrive(
            outside, gap, 0, costs_outside(block, log_spacing, empty_cost)
        )
        return (inside, outside), (choices_in, choices_out)

    def retreat(state: Array, choices: tuple[Choices, Choices]) -> tuple[Array, Array]:
        is_inside, level = state < n_levels, state % n_levels
        below = jnp.maximum(level - 1, 0)[None]
        ran_on = [jnp.take_along_axis(flags, below, 0, mode="clip")[0] for flags, _ in choices]
        afresh = jnp.where(is_inside, choices[0][1], choices[1][1])
        return jnp.where((level > 0) & jnp.where(is_inside, *ran_on), state, afresh), state

    start = jnp.zeros_like(blocks.counts[0]), jnp.full_like(ladder, NEVER)
    steps = blocks, jnp.exp(blocks.log_density), jnp.log(blocks.spacing), gaps
    ((inside, _), (outside, _)), choices = short_scan(advance, (start, start), steps)
    final = jnp.where(inside <= outside, 0, n_levels).astype(jnp.int32)
    path = short_scan(retreat, final, choices, reverse=True)[1][:-1]
    return path < n_levels, path % n_levels, jnp.minimum(inside, outside)


def _before_gap(inside: Costs, outside: Costs, gap: Gaps) -> tuple[Side, Side]:
    """Add the cheapest ways across a gap with no slab: to the support's inside, and its outside.

    No slab may cross an end of the support. Noise that lies just past that end could otherwise
    reach in under the curve, and pay for no edge of its own.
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
    levels = lax.broadcasted_iota(np.int32, slabs.shape, 0) + 1
    nothing = np.array(np.inf, slabs.dtype), np.int32(0)
    cost, level = lax.reduce((slabs, levels), nothing, _cheaper, (0,))
    return _cheaper((bare, np.int32(first_state)), (cost + edge, level + first_state))


def _cheaper(one: Best, other: Best) -> Best:
    better = other[0] < one[0]
    return jnp.where(better, other[0], one[0]), jnp.where(better, other[1], one[1])

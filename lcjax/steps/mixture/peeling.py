"""Starts for mixtures: the heaviest log-concave part of the data, then that of what is left.

Unlike normal densities, these keep hard edges, and leave all kinds of noise behind.
"""

import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.mixture.components import DUST_SHARE, holding
from lcjax.steps.pilot import learn_pieces, pairs_to_keep
from lcjax.steps.polish import separate
from lcjax.steps.projection.basin import find_basin
from lcjax.steps.sizes import size_of
from lcjax.steps.summary import Blocks

# The window is set by the shortest interval with this share of what is left: the heaviest of four
# modes has at least that much. For a normal mode, the shortest half is the second figure as long.
DENSEST_SHARE, TO_SHORTEST_HALF = 0.23, 3.0


def peeled_parts(blocks: Blocks, count: int, discrete: bool) -> Array:
    """What each of `count` parts holds of each block."""

    def peel(left_over: Array, _: None) -> tuple[Array, Array]:
        left_over = jnp.where(left_over > DUST_SHARE * blocks.counts, left_over, 0)
        part = _peel(blocks, left_over, discrete)
        return left_over - part, part

    return lax.scan(peel, blocks.counts, length=count)[1]


def _peel(blocks: Blocks, left_over: Array, discrete: bool) -> Array:
    """The counts of the heaviest log-concave part of `left_over`, by steps 2 to 4."""
    blocks = holding(blocks, left_over)
    below = jnp.cumsum(blocks.counts)
    targets = below - blocks.counts + jnp.maximum(DENSEST_SHARE * below[-1], 2)
    last = (below[:, None] < targets).sum(axis=0)
    lengths = jnp.where(
        (last < len(last)) & (blocks.counts > 0), blocks.high[last] - blocks.low, jnp.inf
    )
    first = jnp.argmin(jnp.where(lengths > 0, lengths, jnp.inf))
    scale, origin = TO_SHORTEST_HALF * lengths[first], blocks.low[first] + lengths[first] / 2
    origin = jnp.where(blocks.step > 0, jnp.round(origin / blocks.step) * blocks.step, origin)

    low, high, mean, bounds = ((x - origin) / scale for x in (*blocks[:3], blocks.bounds))
    local = blocks._replace(low=low, high=high, mean=mean, step=blocks.step / scale, bounds=bounds)
    # The pilot and the noise model take neighbouring blocks to be occupied, so empty ones go last.
    place = jnp.where(local.counts > 0, jnp.cumsum(local.counts > 0) - 1, len(last))

    def packed(field: Array, fill: Array | float) -> Array:
        return jnp.full_like(field, fill).at[place].set(field, mode="drop")

    low, high, mean = (packed(field, high[-1]) for field in local[:3])
    local = local._replace(low=low, high=high, mean=mean, counts=packed(local.counts, 0))
    if blocks.bins is not None:
        local = local._replace(bins=packed(blocks.bins / scale, 0))
    pieces = learn_pieces(local, pairs_to_keep(local), size_of(local.counts).pairs)
    basin = find_basin(local, pieces)
    fit = separate(local, basin, jnp.zeros_like(scale), discrete)
    kept = jnp.nan_to_num(fit.kept.counts.at[place].get(mode="fill", fill_value=0))
    return jnp.where(jnp.isfinite(scale), jnp.minimum(kept, blocks.counts), 0)

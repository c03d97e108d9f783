"""Carry a long, even stretch of noise on under the curve, where the scan cannot see it.

A log-concave curve less a constant is log-concave too. So a curve fitted to the body has already
absorbed the background there, and no likelihood shows that it has.
"""

import jax.numpy as jnp
from jax import Array

from lcjax.steps.short_arrays import first_max, shift
from lcjax.steps.summary import Blocks

# In shortest halves, how far noise must keep up its level past the body: on both sides, or on one
# side alone, where a heavy tail also looks flat from near by.
SHARED_LENGTH, ONE_SIDED_LENGTH = 1.0, 6.0


def background(
    blocks: Blocks, density: Array, centre: Array, inside: Array, slabs: Array, prices: Array
) -> Array:
    """The density of the background at each block, which may differ on the curve's two sides.

    `slabs` is the density of the noise that the scan found, and `prices` what it would cost to
    break a slab at the gap before each block.
    """
    used, index = blocks.counts > 0, jnp.arange(len(slabs))
    body = used & inside & ((slabs <= density) | (index == centre))
    # Both sides at once, with positions that grow outwards.
    far, inner_gap = jnp.stack([-blocks.low, blocks.high]), _inner(blocks.gaps)
    far = jnp.where(used, far - jnp.where(body, far, -jnp.inf).max(axis=1, keepdims=True), 0)
    near = far - (blocks.high - blocks.low) - inner_gap

    lengths = jnp.array([SHARED_LENGTH, ONE_SIDED_LENGTH])[:, None]
    stretch = (far > 0) & (near < lengths[..., None])
    reached = jnp.where(stretch, far, 0).max(axis=-1)
    unbroken = jnp.where(slabs * inner_gap > _inner(prices), 0, slabs)
    least = jnp.where(stretch, unbroken, jnp.inf).min(axis=-1)
    shared, alone = jnp.where(reached >= lengths, least, 0)

    # One-sided noise may stop at a hard edge, so it goes on only where the curve fades under it.
    alone = jnp.where(((far > 0) & inside).any(axis=1), alone, 0)
    rising = index < first_max(jnp.where(body, density, -jnp.inf))
    return jnp.maximum(shared.min(), jnp.where(rising, alone[0], alone[1]))


def _inner(before: Array) -> Array:
    """A figure for the gap on each block's inner side: for the left, then for the right."""
    return jnp.stack([shift(before, -1), before])

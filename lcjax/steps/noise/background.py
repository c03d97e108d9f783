"""Carry a long, even stretch of noise on under the curve, where the scan cannot see it.

A log-concave curve less a constant is log-concave too. So a curve fitted to the body has already
absorbed the background there, and no likelihood shows that it has.
"""

import jax.numpy as jnp
from jax import Array

from lcjax.steps.short_arrays import first_max, shift
from lcjax.steps.summary import Blocks

# Noise on both sides of the body is a background if it keeps its level for so many shortest halves.
SHARED_LENGTH = 1.0
# On one side alone it must keep it this far, since a heavy tail also looks flat from near by.
ONE_SIDED_LENGTH = 6.0


def background(
    blocks: Blocks, density: Array, centre: Array, inside: Array, slabs: Array, penalties: Array
) -> Array:
    """The density of the background at each block, which may differ on the curve's two sides.

    `slabs` is the density of the noise that the scan found, and `penalties` what it would cost to
    break a slab at the gap before each block.
    """
    used, index = blocks.counts > 0, jnp.arange(len(slabs))
    body = used & inside & ((slabs <= density) | (index == centre))

    def on_side(far: Array, gaps: Array, penalties: Array) -> tuple[Array, Array]:
        """`far` is each block's outer edge, growing outwards. The gaps lie on its inner side."""
        far = jnp.where(used, far - jnp.where(body, far, -jnp.inf).max(), 0)
        near = far - (blocks.high - blocks.low) - gaps
        unbroken = jnp.where(far > 0, jnp.where(slabs * gaps > penalties, 0, slabs), jnp.inf)
        shared, alone = (
            jnp.where(far.max() >= length, jnp.where(near < length, unbroken, jnp.inf).min(), 0)
            for length in (SHARED_LENGTH, ONE_SIDED_LENGTH)
        )
        # One-sided noise may stop at a hard edge, so it goes on only where the curve fades in it.
        return shared, jnp.where(jnp.where(inside, far, 0).max() > 0, alone, 0)

    left = on_side(-blocks.low, shift(blocks.gaps, -1), shift(penalties, -1))
    right = on_side(blocks.high, blocks.gaps, penalties)
    rising = index < first_max(jnp.where(body, density, -jnp.inf))
    return jnp.maximum(jnp.minimum(left[0], right[0]), jnp.where(rising, left[1], right[1]))

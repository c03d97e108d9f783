"""Carry a long, even stretch of noise on under the curve, where the scan cannot see it.

A log-concave curve less a constant is log-concave too. So a curve fitted to the body has already
absorbed the background there, and no likelihood shows that it has.
"""

import jax.numpy as jnp
from jax import Array

from lcjax.steps.noise.expected import Expected
from lcjax.steps.short_arrays import minima, shift
from lcjax.steps.summary import Blocks

# Noise on both sides of the body is a background if it keeps its level for so many shortest halves.
SHARED_LENGTH = 1.0
# On one side alone it must keep it this far, since a heavy tail also looks flat from near by.
ONE_SIDED_LENGTH = 6.0


def background(
    blocks: Blocks, fit: Expected, is_centre: Array, inside: Array, slabs: Array, penalties: Array
) -> Array:
    """The density of the background at each block, which may differ on the curve's two sides.

    `slabs` is the density of the noise that the scan found, and `penalties` what it would cost to
    break a slab at the gap before each block.
    """
    used = blocks.counts > 0
    inside &= used
    body = inside & ((slabs <= fit.density) | is_centre)
    # Pairs are for the two sides, the lower first, and measured outwards.
    outer = -blocks.low, blocks.high
    found = minima(*(jnp.where(among, -x, jnp.inf) for among in (body, inside) for x in outer))
    body_ends, support_ends = (-found[0], -found[1]), (-found[2], -found[3])
    data_ends = -blocks.low[0], blocks.high[-1]
    gaps, breaking = (shift(blocks.gaps, -1), blocks.gaps), (shift(penalties, -1), penalties)

    def within(length: float, side: int) -> Array:
        """The slabs up to this `length` past the body; 0 if the data stops sooner."""
        far = jnp.where(used, outer[side] - body_ends[side], 0)
        near = far - (blocks.high - blocks.low) - gaps[side]
        unbroken = jnp.where(slabs * gaps[side] > breaking[side], 0, slabs)
        reaches = data_ends[side] - body_ends[side] >= length
        return jnp.where(reaches, jnp.where((far > 0) & (near < length), unbroken, jnp.inf), 0)

    lengths = SHARED_LENGTH, ONE_SIDED_LENGTH
    levels = minima(*(within(length, side) for length in lengths for side in (0, 1)))
    shared, alone = jnp.minimum(*levels[:2]), levels[2:]
    # One-sided noise may stop at a hard edge, so it goes on only where the curve fades in it.
    left, right = (jnp.where(support_ends[i] > body_ends[i], alone[i], 0) for i in (0, 1))
    rising = (blocks.mean < -body_ends[0]) | ((fit.slopes > 0) & (blocks.mean < body_ends[1]))
    return jnp.maximum(shared, jnp.where(rising, left, right))

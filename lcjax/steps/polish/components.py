"""What a component of a mixture needs beyond a single fit: its own range, and tails to share by."""

import jax.numpy as jnp
from jax import Array

from lcjax.steps.curve import Curve
from lcjax.steps.polish.refit import Refit
from lcjax.steps.summary import Blocks

# A mode needs this share of the data and this many values: less is junk.
LEAST_SHARE, LEAST_COUNT = 0.06, 8.0
# Less than this count at either end of a row, or than this share of a block, is dust: it does not
# widen the row's range.
DUST, DUST_SHARE = 0.3, 0.03
# Past each end a component expects this many values at most. More would let a hard edge creep into
# its neighbour's tail.
TAIL_COUNT = 2.0


def holding(blocks: Blocks, counts: Array) -> Blocks:
    """The blocks with these counts, cut to the range that they occupy."""
    below = jnp.cumsum(counts)
    occupied = (
        (counts > DUST_SHARE * blocks.counts) & (below > DUST) & (below[-1] - below + counts > DUST)
    )
    low = jnp.where(occupied, blocks.mean, jnp.inf).min()
    return blocks._replace(counts=counts).between(low, jnp.where(occupied, blocks.mean, low).max())


def with_decay(fit: Refit) -> Curve:
    """The fit's curve with one more segment at each end, on which it falls."""
    knots, heights, slopes = fit.curve
    sd = jnp.sqrt(fit.data.variance)
    rise = jnp.maximum(slopes[0], jnp.exp(heights[0]) / TAIL_COUNT)
    fall = jnp.minimum(slopes[-1], -jnp.exp(heights[-1]) / TAIL_COUNT)

    def padded(before: Array, field: Array, after: Array) -> Array:
        return jnp.concatenate([before[None], field, after[None]])

    return Curve(
        padded(knots[0] - sd, knots, knots[-1] + sd),
        padded(heights[0] - rise * sd, heights, heights[-1] + fall * sd),
        padded(rise, slopes, fall),
    )

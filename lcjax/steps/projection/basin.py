"""The default fit's step 3: the shortest path through the pilot, on the coarse lattice."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from lcjax.distributions.entrywise import divide, multiply
from lcjax.steps.curve import Curve
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.projection.coarse import coarse_path
from lcjax.steps.short_arrays import extent, minima
from lcjax.steps.summary import Blocks

# The window reaches this many shortest halves from the centre, or as far as the data in it does.
WINDOW_REACH = 5.0
# Noise only adds mass, so the path pays four times as much for overshooting the pilot as for
# falling short of it. Plain L1 would bridge the valley before a large cluster of outliers.
PRICE = 0.8


def find_basin(blocks: Blocks, pieces: PilotPieces) -> tuple[Curve, Array]:
    """The path as a curve with a fit's number of knots, and the pilot's count in each segment."""
    room, intervals, n = blocks.room, blocks.size.intervals, blocks.counts.sum()
    low, high = extent(
        blocks.low, blocks.high, (blocks.high > -WINDOW_REACH) & (blocks.low < WINDOW_REACH)
    )
    low, high = jnp.clip(low, -WINDOW_REACH, 0), jnp.clip(high, 0, WINDOW_REACH)
    width = (high - low) / intervals
    edges = low + width * jnp.minimum(np.arange(2 * room.knots - 1) / 2, intervals)
    below = pieces.mass_below(edges)
    heights = coarse_path(stop_gradient(jnp.diff(below)[: 2 * room.intervals]), PRICE, intervals)
    heights = heights.astype(width.dtype) + jnp.log(n / width)
    heights = jnp.pad(heights, (0, room.knots - len(heights)), constant_values=-np.inf)

    # Past its ends, the curve repeats its last knot and its last slope.
    nodes, slopes = edges[::2], divide(jnp.diff(heights), width)
    covers = jnp.isfinite(slopes)
    ends = (jnp.where(covers, x, jnp.inf) for x in (nodes[:-1], -nodes[1:], slopes, -slopes))
    first, last, least, most = minima(*ends)
    knots = jnp.clip(nodes, first, -last)
    lines = heights[:-1, None] + multiply(slopes[:, None], knots - nodes[:-1, None])
    (heights,) = minima(jnp.where(covers[:, None], lines, jnp.inf))
    slopes = jnp.where(covers, slopes, jnp.where(nodes[:-1] < first, -most, least))
    return Curve(knots, heights, slopes), jnp.where(covers, n * jnp.diff(below[::2]), 0)

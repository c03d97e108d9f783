"""The default fit's step 3: the shortest path through the pilot, on the coarse lattice."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.distributions import PiecewiseLinear
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.projection.coarse import coarse_path
from lcjax.steps.sizes import size_of
from lcjax.steps.summary import Blocks

# The window reaches this many shortest halves from the centre, or as far as the data in it does.
WINDOW_REACH = 5.0
# Noise only adds mass, so the path pays four times as much for overshooting the pilot as for
# falling short of it. Plain L1 would bridge the valley before a large cluster of outliers.
PRICE = 0.8


class Basin(NamedTuple):
    nodes: Array  # (intervals + 1,)
    heights: Array  # the path's log density at the nodes, -inf outside its support


def find_basin(blocks: Blocks, pieces: PilotPieces) -> Basin:
    intervals = size_of(blocks.counts).intervals
    near = (blocks.high > -WINDOW_REACH) & (blocks.low < WINDOW_REACH)
    low = jnp.maximum(jnp.where(near, blocks.low, 0).min(), -WINDOW_REACH)
    high = jnp.minimum(jnp.where(near, blocks.high, 0).max(), WINDOW_REACH)
    edges = low + (high - low) * jnp.linspace(0, 1, 2 * intervals + 1)
    pilot = PiecewiseLinear(jnp.zeros_like(low), jnp.ones_like(low), *pieces)
    masses = jnp.diff(pilot.cdf(edges))
    heights = coarse_path(masses, PRICE).astype(edges.dtype) - jnp.log((high - low) / intervals)
    return Basin(edges[::2], heights)

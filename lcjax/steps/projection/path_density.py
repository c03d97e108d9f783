"""From a path on the lattice to a distribution."""

import math

import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions import DiscreteLogConcave, LogConcave
from lcjax.steps.projection.lattice import Lattice
from lcjax.steps.projection.shortest_path import Path
from lcjax.steps.short_arrays import depths

# A path's end piece may fall far below the lattice, across junk. The support ends where the density
# is this times eps^2 of its peak, which drops no more than that share of the mass.
_CUT_FACTOR = 0.25


def to_distribution(
    path: Path, nodes: Array, lattice: Lattice, unit: Array, discrete: bool
) -> LogConcave | DiscreteLogConcave:
    """Normalise a path. It is rebuilt from its slopes, so the levels' rounding cannot bend it."""
    steepness = jnp.asarray(lattice.slopes, nodes.dtype)[jnp.abs(path.rows)] / unit
    slopes = jnp.where(path.rows < 0, -steepness, steepness)
    first = jnp.argmax(path.covers)
    last = first + path.covers.sum()

    low, high = _above(-math.log(_CUT_FACTOR * lattice.eps**2), nodes, slopes)
    if discrete:
        low, high = jnp.ceil(low), jnp.floor(high)
    # On the integers the intervals are half-open, so the support ends before the last node.
    nodes = jnp.clip(
        nodes, jnp.maximum(low, nodes[first]), jnp.minimum(high, nodes[last] - discrete)
    )
    heights = -depths(slopes * jnp.diff(nodes))

    # A node with no bend repeats the knot before it, so shapes stay fixed.
    index = jnp.arange(len(nodes))
    bends = jnp.pad(jnp.diff(path.rows) != 0, 1) | (index >= last)
    index = lax.cummax(jnp.where(bends, index, 0))
    zero = jnp.zeros_like(nodes[0])
    fields = nodes[index], heights[index], zero + jnp.inf, zero + jnp.inf  # it has no tails
    dist = DiscreteLogConcave(zero, *fields) if discrete else LogConcave(zero, zero + 1, *fields)
    return dist.normalized()


def _above(depth: float, nodes: Array, slopes: Array) -> tuple[Array, Array]:
    """The range where a concave function is within `depth` of its top: where all its lines are."""
    room = depth - depths(slopes * jnp.diff(nodes))
    low = jnp.where(slopes > 0, nodes[1:] - room[1:] / slopes, -jnp.inf)
    high = jnp.where(slopes < 0, nodes[:-1] - room[:-1] / slopes, jnp.inf)
    return low.max(), high.min()

"""Where the lattice lies on one target: its nodes, the cells between them, and its unit of length.

The target has `loc` 0 and `scale` 1. An integer k stands for the cell [k, k + 1), so that one
continuous CDF serves both domains, and even a point mass has a width.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions import PiecewiseLinear
from lcjax.distributions.arrays import safe_divide
from lcjax.steps.projection.lattice import Lattice
from lcjax.steps.short_arrays import count_less, pick, short_scan

# Cells in an interval. The target and a path are compared by their masses in each.
CELLS = 4
# The shortest half is sought among halves that start at this many evenly spaced quantiles.
_HALVES = 33


class Cells(NamedTuple):
    cuts: Array  # (intervals, CELLS + 1): each row runs from one node to the next
    masses: Array  # (intervals, CELLS): the target's

    @property
    def nodes(self) -> Array:
        return jnp.append(self.cuts[:, 0], self.cuts[-1, -1])


def place_cells(g: PiecewiseLinear, lattice: Lattice) -> Cells:
    """Nodes at quantiles and corners, and between each two of them cells of equal mass."""
    smooth = dataclasses.replace(g, discrete=False)

    def quantiles(shares: Array | np.ndarray) -> Array:
        x = smooth.icdf(shares)
        return jnp.round(x) if g.discrete else x

    # A kink at the mode is the sharpest that a log-concave density can have.
    nodes = jnp.pad(lax.cummax(quantiles(lattice.shares)), (0, 1), mode="edge")
    nodes = _inserted(nodes, g.mode)
    nodes, below = _with_corners(smooth, nodes, lattice.corners - 1)
    starts, stops = nodes[:-1, None], nodes[1:, None]
    inside = jnp.arange(1, CELLS, dtype=below.dtype) / CELLS
    cuts = quantiles(jnp.minimum(below[:-1, None] + jnp.diff(below)[:, None] * inside, 1))
    cuts = jnp.concatenate([starts, jnp.clip(cuts, starts, stops), stops], axis=1)
    return Cells(cuts, jnp.maximum(jnp.diff(smooth.cdf(cuts)), 0))


def _with_corners(g: PiecewiseLinear, nodes: Array, count: int) -> tuple[Array, Array]:
    """Add nodes one by one, each at the edge of `g` where its CDF is furthest from the chords.

    That finds hard edges, gaps and needles. Returns the nodes in order, and the CDF there.
    """
    at_edges = g.cdf(g.edges)

    def add_one(points: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        nodes, below = points
        left = jnp.maximum(count_less(nodes, g.edges) - 1, 0)
        (x0, x1), (y0, y1) = ((pick(table, left), pick(table, left + 1)) for table in points)
        chords = y0 + (y1 - y0) * jnp.clip(safe_divide(g.edges - x0, x1 - x0), 0, 1)
        furthest = jnp.argmax(jnp.abs(at_edges - chords))
        return (_inserted(nodes, g.edges[furthest]), _inserted(below, at_edges[furthest])), None

    nodes = jnp.pad(nodes, (0, count), mode="edge")
    return short_scan(add_one, (nodes, g.cdf(nodes)), jnp.arange(count))[0]


def _inserted(ordered: Array, value: Array) -> Array:
    """Put a value in its place among ordered ones, the last of which is spare."""
    return jnp.clip(value, jnp.append(ordered[0], ordered[:-1]), ordered)


def shortest_half(g: PiecewiseLinear) -> Array:
    """The length of the shortest interval that holds half of the mass."""
    starts = np.linspace(0, 0.5, _HALVES)
    low, high = dataclasses.replace(g, discrete=False).icdf(np.stack([starts, starts + 0.5]))
    return jnp.min(high - low)


def nearest_uniform(cells: Cells) -> Array:
    """The width of the uniform law, from one node to another, that shares most with the target."""
    first, last = np.triu_indices(len(cells.nodes), 1)
    intervals = np.arange(len(cells.masses))
    inside = (intervals >= first[:, None]) & (intervals < last[:, None])
    widths = cells.nodes[last] - cells.nodes[first]
    uniform = safe_divide(jnp.diff(cells.cuts)[..., None], widths)
    shared = jnp.where(inside.T, jnp.minimum(uniform, cells.masses[..., None]).sum(axis=1), 0)
    return widths[jnp.argmax(shared.sum(axis=0))]

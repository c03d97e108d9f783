"""The costs of the lattice's edges against a target, from their masses in a few cells an interval.

An edge is an exponential h on one interval. It costs `price * mass(h)`, less the smaller of the
masses of g and h in each cell. At a price of 1/2 that is half of their L1 distance, less half of
the mass of g, but for what cancels inside a cell where they cross. So every cost is a product of a
level's height and a slope's masses at height 1, and no state needs an exponential of its own.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lcjax.distributions.pieces.segment import decay_mass
from lcjax.steps.projection.lattice import Lattice
from lcjax.steps.projection.nodes import CELLS, Cells
from lcjax.steps.projection.shortest_path import both_sides, entry, lesser


class ErrorTable(NamedTuple):
    """The factors of the table, which is too large to store. In float32, as the layers are.

    The leading axes are those that `shortest_path` takes: (2, intervals).
    """

    masses: Array  # (..., CELLS): the target's
    shapes: Array  # (..., slopes, CELLS): those of the exponential that rises to height 1

    @classmethod
    def build(cls, cells: Cells, lattice: Lattice, unit: Array, discrete: bool) -> Self:
        cuts = both_sides(cells.cuts)
        widths, to_top = jnp.abs(jnp.diff(cuts)), jnp.abs(cuts[..., -1:] - cuts[..., 1:])
        if discrete:  # a cell holds its left end, and not its right
            to_top += jnp.array([1, 0], cuts.dtype)[:, None, None]
        rates = jnp.asarray(lattice.slopes, cuts.dtype)[:, None] / unit
        peaks = jnp.exp(-rates * to_top[:, :, None])
        shapes = peaks * decay_mass(rates, widths[:, :, None], discrete=discrete) / unit
        return cls(both_sides(cells.masses).astype(jnp.float32), shapes.astype(jnp.float32))


def edge_costs(lattice: Lattice, price: Array, table: ErrorTable, row: Array) -> Array:
    """The cost of rising across one interval at one slope, to each level."""
    heights, shape = jnp.asarray(lattice.heights, jnp.float32), entry(table.shapes, row)
    shared = sum(lesser(heights * shape[j], table.masses[j]) for j in range(CELLS))
    return price * sum(shape[j] for j in range(CELLS)) * heights - shared


def rises_in_levels(nodes: Array, lattice: Lattice, unit: Array) -> Array:
    """How many levels each slope climbs across each interval, by (2, intervals, slopes).

    Rounding the running sum, and not each term, keeps a straight run within a step of its line.
    """
    steps = jnp.asarray(lattice.slopes / lattice.level_step, nodes.dtype)
    levels = len(lattice.heights)
    exact = jnp.minimum(jnp.diff(nodes)[:, None] * steps / unit, levels)
    rises = jnp.diff(jnp.round(jnp.cumsum(exact, axis=0)), axis=0, prepend=0)
    rises = jnp.clip(rises, 0, levels).astype(jnp.int32)
    return jnp.stack([rises, rises[::-1]])

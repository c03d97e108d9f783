"""The costs of the lattice's edges against a target, from their masses in a few cells an interval.

An edge is an exponential h on one interval. It costs `price * mass(h)`, less the smaller of the
masses of g and h in each cell. At a price of 1/2 that is half of their L1 distance, less half of
the mass of g, but for what cancels inside a cell where they cross. So every cost is a product of a
level's height and a slope's unit masses, and no state needs an exponential of its own.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lcjax.distributions import PiecewiseLinear
from lcjax.distributions.pieces.segment import decay_mass
from lcjax.steps.projection.lattice import Lattice
from lcjax.steps.projection.shortest_path import entry

# Cells in an interval. Twice as many leave the mean distance of a projection within 3e-4.
CELLS = 4


class ErrorTable(NamedTuple):
    """The factors of the table, which is too large to store. In float32, as the layers are."""

    masses: Array  # (intervals, CELLS): the target's
    units: Array  # (slopes, CELLS): those of the exponential that is 1 at the interval's right end
    heights: Array  # (levels,)
    price: Array

    @classmethod
    def build(
        cls, g: PiecewiseLinear, lattice: Lattice, cuts: Array, spread: Array, price: Array
    ) -> Self:
        """`cuts` has a row for each interval, alike but for a shift, with its cells' edges."""
        spacing, widths = cuts[0, -1] - cuts[0, 0], jnp.diff(cuts[0])
        rates = lattice.level_step * jnp.asarray(lattice.slopes, cuts.dtype)[:, None] / spacing
        first, last = cuts[0, :-1] - cuts[0, -1], cuts[0, 1:] - g.discrete - cuts[0, -1]
        peaks = jnp.exp(jnp.maximum(rates * first, rates * last))
        units = peaks * decay_mass(jnp.abs(rates), widths, discrete=g.discrete) / spread
        masses = jnp.maximum(jnp.diff(g.cdf(cuts - g.discrete)), 0)
        heights = jnp.exp(lattice.floor + lattice.level_step * jnp.arange(lattice.levels))
        return cls(*(jnp.asarray(x, jnp.float32) for x in (masses, units, heights, price)))

    def useful_span(self) -> tuple[Array, Array]:
        """The first interval that a cheapest path may cross, and the one past the last.

        Where even the lowest level costs more than the target's whole mass, no edge has a negative
        cost, so a path that ends in such intervals is no better than the same path cut short.
        """
        flat = self.units[len(self.units) // 2].sum()
        useful = self.masses.sum(axis=1) > self.price * self.heights[0] * flat
        index = jnp.arange(len(useful), dtype=jnp.int32)
        return jnp.min(jnp.where(useful, index, len(useful))), jnp.max(useful * (index + 1))

    def edge_costs(self, masses: Array, row: Array) -> Array:
        """The cost of crossing an interval with these `masses` at one slope, by right level."""
        units = entry(self.units, row)
        shared = sum(jnp.minimum(self.heights * units[j], masses[j]) for j in range(CELLS))
        return self.price * sum(units[j] for j in range(CELLS)) * self.heights - shared

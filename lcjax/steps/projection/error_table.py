"""Exact costs of the lattice's edges against a piecewise linear target: the paper's Claim 13.

An edge is an exponential h on one interval. Its cost is `price * mass(h) - mass(min(g, h))`. At a
price of 1/2 that is half of the L1 distance between g and h there, less half of the mass of g.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions import PiecewiseLinear
from lcjax.distributions.pieces.crossings import line_over_exponential
from lcjax.distributions.pieces.segment import decay_mass
from lcjax.steps.projection.lattice import Lattice

# Levels whose crossings are found together: about the band of a gentle slope, and enough of them
# to outweigh the cost of a turn of the loop.
_BLOCK = 128


class Fragments(NamedTuple):
    """The target's pieces, cut at the nodes. Positions count intervals back from the next node."""

    first_position: Array
    last_position: Array
    first_height: Array
    last_height: Array
    width: Array
    mass: Array


class ErrorTable(NamedTuple):
    """What is needed to compute any row of any interval's table, which is too large to store."""

    lattice: Lattice
    discrete: bool
    fragments: Fragments
    owned: tuple[Array, Array]  # each interval's first fragment, and the one past its last
    masses: Array  # the target's, in each interval
    spacing: Array
    floor: Array  # the log density at level 0
    heights: Array  # the density at each level
    price: Array

    @classmethod
    def build(
        cls, g: PiecewiseLinear, lattice: Lattice, nodes: Array, spread: Array, price: Array
    ) -> Self:
        """The table for one target on evenly spaced `nodes`, in the units of `g.edges`."""
        fragments, owners = _cut(g, nodes)
        starts = jnp.searchsorted(owners, jnp.arange(len(nodes)))
        masses = jax.ops.segment_sum(fragments.mass, owners, len(nodes) - 1)
        floor = lattice.floor - jnp.log(spread)
        heights = jnp.exp(floor + lattice.level_step * jnp.arange(lattice.levels))
        floats = (masses, nodes[1] - nodes[0], floor, heights, price)
        owned = (starts[:-1], starts[1:])
        return cls(lattice, g.discrete, _single(fragments), owned, *_single(floats))

    def useful_span(self) -> tuple[Array, Array]:
        """The first interval that a cheapest path may cross, and the one past the last.

        Where even the lowest level costs more than the target's whole mass, no edge has a negative
        cost, so a path that ends in such intervals is no better than the same path cut short.
        """
        useful = self.masses > self.price * self.heights[0] * self.spacing
        index = jnp.arange(len(useful), dtype=jnp.int32)
        return jnp.min(jnp.where(useful, index, len(useful))), jnp.max(useful * (index + 1))

    def edge_costs(self, owned: tuple[Array, Array], row: Array) -> Array:
        """The cost of crossing an interval, given by its `owned`, at one slope, by right level."""
        slope = jnp.asarray(self.lattice.slopes, jnp.int32)[row]
        rise = self.lattice.level_step * slope.astype(jnp.float32)
        whole = self._unit_mass(rise, 1.0, self.discrete / self.spacing, self.spacing)

        def credit(index: Array, costs: Array) -> Array:
            fragment = Fragments(*(column[index] for column in self.fragments))
            return self._subtract_overlap(costs, fragment, slope, rise)

        costs = self.price * whole * self.heights
        return lax.fori_loop(*owned, credit, costs)

    def _subtract_overlap(self, costs: Array, part: Fragments, slope: Array, rise: Array) -> Array:
        """Take the mass of min(g, h) on one fragment from the costs of a row."""
        levels, step = self.lattice.levels, self.lattice.level_step
        block = min(_BLOCK, levels)
        unit_mass = self._unit_mass(rise, part.first_position, part.last_position, part.width)

        # Curves that do not cross overlap by the lesser mass. Only a band of levels needs more.
        costs -= jnp.minimum(unit_mass * self.heights, part.mass)
        band = jnp.ceil((jnp.stack(_crossing_band(part, rise)) - self.floor) / step)
        low, high = jnp.clip(band, jnp.maximum(slope, 0), levels + jnp.minimum(slope, 0))
        low, high = low.astype(jnp.int32), high.astype(jnp.int32)

        def correct(state: tuple[Array, Array]) -> tuple[Array, Array]:
            done, costs = state
            start = jnp.minimum(done, levels - block)
            level = start + jnp.arange(block, dtype=jnp.int32)
            log_height = self.floor + step * level.astype(jnp.float32)
            uncovered = line_over_exponential(
                part.first_height,
                part.last_height,
                log_height - rise * part.first_position,
                log_height - rise * part.last_position,
                part.width,
                discrete=self.discrete,
            )
            heights, old = (lax.dynamic_slice(x, (start,), (block,)) for x in (self.heights, costs))
            correction = uncovered - jnp.maximum(part.mass - unit_mass * heights, 0)
            new = jnp.where(level >= done, old + correction, old)
            return done + block, lax.dynamic_update_slice(costs, new, (start,))

        return lax.while_loop(lambda state: state[0] < high, correct, (low, costs))[1]

    def _unit_mass(self, rise: Array, first: Array | float, last: Array, width: Array) -> Array:
        """The mass between two positions of the exponential that is 1 at the next node."""
        peak = jnp.exp(jnp.maximum(-rise * first, -rise * last))
        return peak * decay_mass(jnp.abs(rise) / self.spacing, width, discrete=self.discrete)


def _crossing_band(part: Fragments, rise: Array) -> tuple[Array, Array]:
    """Log heights at the next node between which an exponential may cross the fragment.

    The log height whose exponential meets the line at a position is concave in that position: it
    is least at an end, and lies under its tangent at the middle.
    """
    low = jnp.minimum(
        jnp.log(part.first_height) + rise * part.first_position,
        jnp.log(part.last_height) + rise * part.last_position,
    )
    mean = (part.first_height + part.last_height) / 2
    middle = jnp.log(mean) + rise * (part.first_position + part.last_position) / 2
    climb = (part.last_height - part.first_height) / mean
    return low, middle + jnp.abs(climb - rise * (part.first_position - part.last_position)) / 2


def _cut(g: PiecewiseLinear, nodes: Array) -> tuple[Fragments, Array]:
    """The fragments in order, and the interval of each. Those with no mass go last, in none."""
    cuts = jnp.sort(jnp.concatenate([jnp.clip(g.edges, nodes[0], nodes[-1]), nodes]))
    first, width = cuts[:-1], jnp.diff(cuts)
    last = cuts[1:] - g.discrete
    pieces = g._pieces().pick(jnp.searchsorted(g.edges, first, side="right"))
    heights = [jnp.maximum(pieces.height(z), 0) for z in (first, last)]
    mass = width * (heights[0] + heights[1]) / 2

    next_node = jnp.searchsorted(nodes, first, side="right")
    positions = [(nodes[next_node] - z) / (nodes[1] - nodes[0]) for z in (first, last)]
    owners = jnp.where(mass > 0, next_node - 1, len(nodes))
    order = jnp.argsort(owners)
    columns = (*positions, *heights, width, mass)
    return Fragments(*(column[order] for column in columns)), owners[order]


def _single(tree: Any) -> Any:
    """In float32, as the layers are: its rounding is far below any eps in the budget."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), tree)

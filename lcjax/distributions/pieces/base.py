"""A density cut into pieces, in standardised coordinates: what does not depend on their shape."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import (
    clamp,
    count_leading,
    join,
    running_sum,
    safe_scale,
    take,
    total_moments,
)


@dataclasses.dataclass(frozen=True)
class Pieces(abc.ABC):
    """Piece i covers [starts[i], stops[i]) and holds masses[i]; the tables run along a last axis.

    The first and last piece are the tails: infinitely long, or empty. On the integers, k stands for
    the cell [k, k + 1), so that both domains share the formulas for mass.
    """

    starts: Array
    stops: Array
    masses: Array
    discrete: bool

    @property
    def edges(self) -> Array:
        return self.starts[..., 1:]

    @property
    def support(self) -> tuple[Array, Array]:
        """The least and the greatest point."""
        return self.starts[..., 0], self.stops[..., -1] - self.discrete

    def locate(self, z: Array) -> Array:
        """The piece that holds `z`. On the reals, the last edge belongs to the piece before it."""
        edges, z = jax.lax.stop_gradient((self.edges, z))
        closing = (z == edges[..., -1]) & (not self.discrete)

        def passed(i: Array) -> Array:
            edge = take(edges, i)
            return jnp.where(closing, edge < z, edge <= z)

        return count_leading(passed, edges.shape[-1], z)

    def pick(self, index: Array) -> Self:
        """The pieces at `index`, with no last axis. Elementwise methods then apply to them."""
        return self.map(lambda table: take(table, index))

    def map(self, function: Callable[[Array], Array]) -> Self:
        tables = {name: function(table) for name, table in vars(self).items() if name != "discrete"}
        return dataclasses.replace(self, **tables)

    def moved(self, shift: Array, stretch: Array) -> Self:
        """The pieces of `shift + stretch * z`. The stretch is positive, and on the integers 1."""
        starts, stops = (shift + safe_scale(z, stretch) for z in (self.starts, self.stops))
        return dataclasses.replace(self, starts=starts, stops=stops)

    def log_prob(self, z: Array) -> Array:
        return self.pick(self.locate(z)).log_height(z)

    def split(self, z: Array) -> tuple[Array, Array]:
        """The mass below `z` and the mass from `z` on."""
        index = self.locate(z)
        piece = self.pick(index)
        below, above = piece.split_mass(clamp(z, piece.starts, piece.stops))
        before, after = self._outer_masses()
        return take(before, index) + below, take(after, index) + above

    def quantile(self, tail: Array, upper: Array) -> Array:
        """The point with mass `tail` beyond it: above where `upper`, below elsewhere."""
        before, after = self._outer_masses()

        def passed(i: Array) -> Array:
            return jnp.where(upper, take(after, i) > tail, take(before, i + 1) < tail)

        # At a tail of zero the answer is an end of the support; keep the formulas away from it.
        at_end, tail = tail <= 0, jnp.where(tail <= 0, 0.5, tail)
        index = count_leading(passed, self.masses.shape[-1] - 1, tail)
        piece = self.pick(index)
        rest = tail - jnp.where(upper, take(after, index), take(before, index))
        z = piece.cut_off(rest, upper)
        if self.discrete:
            z = jnp.where(upper | (z != jnp.floor(z)), jnp.floor(z), z - 1)
        z = clamp(z, piece.starts, piece.stops - self.discrete)
        low, high = self._occupied()
        return jnp.where(at_end, jnp.where(upper, high, low), z)

    def moments(self) -> tuple[Array, Array]:
        return total_moments(self.masses, *self.piece_moments())

    def parts_above(self, z: Array) -> tuple[Array, Self]:
        """The index of the piece that holds `z`, and that piece's part from `z` on."""
        index = self.locate(z)
        piece = self.pick(index)
        return index, piece.starting_at(clamp(z, piece.starts, piece.stops))

    def sum_after(self, terms: Array, index: Array) -> Array:
        """The sum of `terms`, one for each piece, over the pieces after `index`."""
        later = join(terms[..., 1:], jnp.zeros_like(terms[..., :1]))
        return take(jax.lax.cumsum(later, later.ndim - 1, reverse=True), index)

    def excess(self, z: Array) -> Array:
        """E[max(Z - z, 0)]."""
        index, part = self.parts_above(jnp.floor(z) + 1 if self.discrete else z)
        later = self.sum_after(self.masses * self.piece_moments()[0], index)
        later -= z * self.sum_after(self.masses, index)
        return part.masses * (part.piece_moments()[0] - z) + later

    def _outer_masses(self) -> tuple[Array, Array]:
        """The mass before each piece and the mass after it."""
        zero = jnp.zeros_like(self.masses[..., :1])
        before = running_sum(join(zero, self.masses[..., :-1]))
        return before, running_sum(join(self.masses[..., 1:], zero), reverse=True)

    def _occupied(self) -> tuple[Array, Array]:
        """The ends of the support, without outer pieces that hold nothing."""
        return self.support

    @abc.abstractmethod
    def log_height(self, z: Array) -> Array:
        """Elementwise: the log density at a point of the piece."""

    @abc.abstractmethod
    def split_mass(self, z: Array) -> tuple[Array, Array]:
        """Elementwise: the piece's mass below a point in it, and from that point on."""

    @abc.abstractmethod
    def starting_at(self, z: Array) -> Self:
        """Elementwise: the piece's part from a point in it on, with the mass that it had."""

    @abc.abstractmethod
    def cut_off(self, mass: Array, upper: Array) -> Array:
        """Elementwise: the point that cuts `mass` off the piece's upper or lower end."""

    @abc.abstractmethod
    def piece_moments(self) -> tuple[Array, Array]:
        """Elementwise: the mean and variance within the piece."""

    @abc.abstractmethod
    def survival(self, z: Array) -> tuple[Array, Array]:
        """The log of the mass from `z` on, and the density at `z` divided by that mass."""

    @abc.abstractmethod
    def entropy(self) -> Array: ...

    @abc.abstractmethod
    def mode(self) -> Array: ...

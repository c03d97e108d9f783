"""Numerical integrals, for what has no closed form.

Entropies and distances are sums over narrow blocks of exact mass. The moments of a regression's
prediction use the tanh-sinh rule on the quantiles of each component of its error law.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import Points, mass_between, safe_scale, x_log_y
from lcjax.distributions.base import Distribution
from lcjax.distributions.sharing import value_of
from lcjax.distributions.warp import ResidualMap

# Cells end at every knot and at these quantiles of every component, out to a tail of 1e-7. Within
# a cell, a component is one exponential that changes by a factor of at most exp(1/2).
_TAILS = tuple(1 / (1 + np.exp(np.arange(0, 16.5, 0.5))))
# The rule's error falls as the square of this; 16 leaves about 1e-4 at most.
_BLOCKS_PER_CELL = 16
# The tanh-sinh rule's step. The relative error is about 1e-4, unless a moment is nearly infinite.
_STEP = 1 / 16
# Its last node, which leaves out a tail of 2e-14.
_LAST_NODE = 3.0
# A prediction's mode is sought at the knots, and at the lower and upper quantiles of these levels.
_MODE_TAILS = tuple(np.linspace(0.002, 0.5, 24))


def sum_over_blocks(term: Callable[..., Array], dists: Sequence[Distribution]) -> Array:
    """The sum of `term(width, *masses)` over blocks in which every density is nearly constant.

    The distributions have one batch shape. Narrow cells on the integers are summed point by point.
    """
    origin, discrete = dists[0]._origin, dists[0].discrete
    marks = [
        dist._origin - origin + dist._landmarks(np.array(_TAILS), knots=True) for dist in dists
    ]
    edges = jnp.sort(jnp.concatenate(marks), axis=0)
    starts, stops = edges[:-1], edges[1:]

    def block_sum(fractions: Array) -> Array:
        fractions = fractions.reshape((2,) + (1,) * edges.ndim)
        into = fractions * (stops - starts)
        cuts = jnp.where(fractions == 1, stops, starts + (jnp.floor(into) if discrete else into))
        masses = (dist._masses_between(Points(origin, cuts - discrete))[0] for dist in dists)
        return jnp.sum(term(cuts[1] - cuts[0], *masses), axis=0)

    fractions = jnp.linspace(0, 1, _BLOCKS_PER_CELL + 1, dtype=edges.dtype)
    return jnp.sum(jax.lax.map(block_sum, jnp.stack([fractions[:-1], fractions[1:]], 1)), axis=0)


def block_entropy(dist: Distribution) -> Array:
    def term(width: Array, mass: Array) -> Array:
        # The derivative of mass / width would overflow in a very narrow block.
        return jnp.where(width <= 0, 0, x_log_y(mass, width) - x_log_y(mass, mass))

    return sum_over_blocks(term, [dist])


class OverQuantiles(NamedTuple):
    """Integrals over z = `transform`(x), whose law `errors` is a mixture of `Transformed`.

    Means of x are measured from the transform's `center`.
    """

    errors: Any
    transform: ResidualMap

    def quantile(self, tail: Array, upper: Array) -> Array:
        """That of z."""
        return self.errors._quantile(tail, upper)

    def middle(self) -> Array:
        """A z in the bulk, since residuals are standardised."""
        return jnp.zeros_like(self.transform.center)

    def moments(self, ends: tuple[Array, Array] | None = None) -> tuple[Array, Array, Array]:
        """For each component, or its part between two `ends` in z: the mass, and moments of x."""
        low, high = ends or self._everywhere
        masses, means, variances = self._within(self.transform.offset, low, high)
        # On a side with no bound the map is linear far out, so x has the tail index of z.
        bounds = value_of(self.transform.warp).bounds
        endless = jnp.isinf(jnp.stack([low, high], axis=-1)) & jnp.isinf(bounds)
        endless = endless[..., None, :] & (self.errors.weights > 0)[..., None]
        indices = jnp.where(endless, self.errors.components._integrals.tail_indices(), jnp.inf)
        means += jnp.where(indices <= 1, jnp.array([-jnp.inf, jnp.inf]), 0.0).sum(axis=-1)
        return masses, means, jnp.where((indices <= 2).any(axis=-1), jnp.inf, variances)

    def excess(self, x: Points) -> Array:
        """E[max(X - x, 0)]."""
        low = self.transform.forward(x)
        masses, means, _ = self.moments((low, jnp.full_like(low, jnp.inf)))
        return safe_scale(means - x.minus(self.transform.center)[..., None], masses).sum(axis=-1)

    def mean_log_slope(self) -> Array:
        """The mean of log dx/dz."""

        def log_slope(z: Array) -> Array:
            x = Points(self.transform.center, self.transform.offset(z))
            return self.transform.forward_and_log_slope(x)[1]

        masses, means, _ = self._within(log_slope, *self._everywhere)
        return jnp.sum(masses * means, axis=-1)

    def peaks(self) -> Array:
        """Along a first axis, values of z at which the density of x may be greatest."""
        return self.errors._origin + self.errors._landmarks(np.array(_MODE_TAILS), knots=True)

    @property
    def _everywhere(self) -> tuple[Array, Array]:
        return self.middle() - jnp.inf, self.middle() + jnp.inf

    def _within(self, f: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, ...]:
        """For each component, the mass of low < z < high, and the mean and variance of f(z)."""
        parts = self.errors.components
        start, stop = (parts._split(Points(end[..., None])) for end in (low, high))
        mass = mass_between(start, stop)
        # Where a component has next to no mass, its quantiles would be infinite.
        used = (mass > float(jnp.finfo(mass.dtype).tiny) ** 0.5) & (self.errors.weights > 0)

        def add(sums: tuple[Array, ...], t: Array) -> tuple[tuple[Array, ...], None]:
            u, one_less_u = (jax.nn.sigmoid(sign * np.pi * jnp.sinh(t)) for sign in (1, -1))
            below, above = start[0] + mass * u, stop[1] + mass * one_less_u
            tail = jnp.where(used, jnp.minimum(below, above), 0.5)
            z = jnp.where(used, parts._quantile(tail, above < below), 0.0)
            value = jnp.moveaxis(f(jnp.moveaxis(z, -1, 0)), 0, -1)
            # Welford's update of a mean and a sum of squares, which needs only one pass.
            (total, mean, squares), weight = sums, jnp.cosh(t) * u * one_less_u
            moved = mean + weight / (total + weight) * (value - mean)
            return (
                total + weight,
                moved,
                squares + weight * (value - mean) * (value - moved),
            ), None

        nodes = jnp.arange(-_LAST_NODE, _LAST_NODE + _STEP / 2, _STEP, dtype=mass.dtype)
        zero = jnp.zeros_like(mass)
        (total, mean, squares), _ = jax.lax.scan(add, (0 * nodes[0], zero, zero), nodes)
        return jnp.where(used, self.errors._shares * mass, 0.0), mean, squares / total

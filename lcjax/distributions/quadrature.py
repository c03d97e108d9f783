"""Sums over narrow blocks of exact mass: the numerical rule for what mixtures have no formula."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import Points, x_log_y
from lcjax.distributions.base import Distribution

# Cells end at every knot and at these quantiles of every component, out to a tail of 1e-7. Within
# a cell, a component is one exponential that changes by a factor of at most exp(1/2).
_TAILS = tuple(1 / (1 + np.exp(np.arange(0, 16.5, 0.5))))
# The rule's error falls as the square of this; 16 leaves about 1e-4 at most.
_BLOCKS_PER_CELL = 16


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

"""A concave piecewise linear curve: the log of a fit's expected count per unit of length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.steps.projection.basin import Basin
from lcjax.steps.short_arrays import count_less, pick


class Curve(NamedTuple):
    """Slopes are stored, not derived, because knots may repeat."""

    knots: Array  # (K,)
    heights: Array  # (K,)
    slopes: Array  # (K - 1,)

    def along(self, x: Array) -> Array:
        """The curve at `x`, going straight on past its ends."""
        segment = self._segment(x)
        start, height, slope = (pick(field, segment) for field in self)
        return height + slope * (x - start)

    def with_tails(self, x: Array) -> tuple[Array, Array]:
        """Heights and slopes as for `along`, but never rising past either end."""
        segment = self._segment(x)
        start, height, slope = (pick(field, segment) for field in self)
        rising = jnp.where(slope < 0, x < self.knots[0], x > self.knots[-1])
        x = jnp.where(rising, jnp.clip(x, self.knots[0], self.knots[-1]), x)
        return height + slope * (x - start), jnp.where(rising, 0, slope)

    def slope_at(self, x: Array) -> Array:
        return pick(self.slopes, self._segment(x))

    def _segment(self, x: Array) -> Array:
        return count_less(self.knots[1:-1], x)


def mean_density(heights: Array, others: Array) -> Array:
    """The mean of an exponential between two log heights: quick, and good to 1%."""
    fall = jnp.abs(heights - others) + 0.01
    return jnp.exp(jnp.maximum(heights, others)) * (1 - jnp.exp(-fall)) / fall


def path_curve(basin: Basin, n: Array, knots: int) -> Curve:
    """The shortest path as a curve for `n` values."""
    nodes, heights = basin.nodes, basin.heights + jnp.log(n)
    inside = jnp.isfinite(heights)
    first = jnp.argmax(inside)
    last = first + inside.sum() - 1
    node = jnp.clip(jnp.arange(knots), first, last)
    segment = jnp.minimum(node[:-1], last - 1)
    slopes = (pick(heights, segment + 1) - pick(heights, segment)) / (nodes[1] - nodes[0])
    return Curve(pick(nodes, node), pick(heights, node), slopes)

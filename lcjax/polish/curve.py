"""A concave piecewise linear curve: the log of a fit's expected count per unit of length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.projection.basin import Basin

# Enough to hold a path, and for an error of 0.002 on smooth and on kinked shapes.
KNOTS = 33


class Curve(NamedTuple):
    """Slopes are stored, not derived, because knots may repeat."""

    knots: Array  # (K,)
    heights: Array  # (K,)
    slopes: Array  # (K - 1,)

    def along(self, x: Array) -> Array:
        """The curve at `x`; being concave, it is the least of its lines."""
        lines = self.heights[:-1, None] + self.slopes[:, None] * (x - self.knots[:-1, None])
        return lines.min(axis=0)

    def at(self, x: Array) -> Array:
        """Like `along`, but never rising past either end."""
        left = jnp.where(x < self.knots[0], self.heights[0], jnp.inf)
        right = jnp.where(x > self.knots[-1], self.heights[-1], jnp.inf)
        return jnp.minimum(self.along(x), jnp.minimum(left, right))

    def slope_at(self, x: Array) -> Array:
        return jnp.where(self.knots[:-1, None] <= x, self.slopes[:, None], self.slopes[0]).min(
            axis=0
        )


def mean_density(heights: Array, others: Array) -> Array:
    """The mean of an exponential between two log heights: quick, and good to 1%."""
    fall = jnp.abs(heights - others) + 0.01
    return jnp.exp(jnp.maximum(heights, others)) * (1 - jnp.exp(-fall)) / fall


def integrate(x: Array, heights: Array) -> Array:
    """The mass between neighbours along the last axis of `x`, given the log heights there."""
    return jnp.abs(jnp.diff(x)) * mean_density(heights[..., 1:], heights[..., :-1])


def path_curve(basin: Basin, n: Array) -> Curve:
    """The shortest path as a curve for `n` values."""
    nodes, heights = basin.nodes, basin.heights + jnp.log(n)
    inside = jnp.isfinite(heights)
    first = jnp.argmax(inside)
    last = first + inside.sum() - 1
    node = jnp.clip(jnp.arange(KNOTS), first, last)
    segment = jnp.minimum(node[:-1], last - 1)
    slopes = (heights[segment + 1] - heights[segment]) / (nodes[1] - nodes[0])
    return Curve(nodes[node], heights[node], slopes)

"""A concave piecewise linear curve: the log of a fit's expected count per unit of length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.steps.short_arrays import minima


class Curve(NamedTuple):
    """Slopes are stored, not derived, because knots may repeat. They never increase."""

    knots: Array  # (K,)
    heights: Array  # (K,)
    slopes: Array  # (K - 1,)

    def along(self, *xs: Array) -> tuple[Array, ...]:
        """The heights at each of `xs`, going straight on past the curve's ends.

        A concave curve is the least of its lines, so this needs no search.
        """
        return minima(*map(self._lines, xs))

    def onwards(self, x: Array) -> tuple[Array, ...]:
        """The height at `x`, and the slope just after it."""
        passed = jnp.where(x >= self.knots[:-1, None], self.slopes[:, None], self.slopes[0])
        return minima(self._lines(x), passed)

    def with_tails(self, x: Array) -> tuple[Array, Array]:
        """The same, but never rising past either end."""
        height, slope = self.onwards(x)
        rising = jnp.where(slope < 0, x < self.knots[0], x > self.knots[-1])
        at_end = jnp.where(slope < 0, self.heights[0], self.heights[-1])
        return jnp.where(rising, at_end, height), jnp.where(rising, 0, slope)

    def _lines(self, x: Array) -> Array:
        return self.heights[:-1, None] + self.slopes[:, None] * (x - self.knots[:-1, None])

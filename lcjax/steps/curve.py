"""A concave piecewise linear curve: the log of a fit's expected count per unit of length."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.steps.short_arrays import count_less, minima, pick_each


class Curve(NamedTuple):
    """Slopes are stored, not derived, because knots may repeat. They never increase."""

    knots: Array  # (K,)
    heights: Array  # (K,)
    slopes: Array  # (K - 1,)

    def along(self, *xs: Array) -> tuple[Array, ...]:
        """The heights at each of `xs`, going straight on past the curve's ends.

        A concave curve is the least of its lines, so this needs no search.
        """
        return _least_lines(self, xs)

    def onwards(self, x: Array) -> tuple[Array, ...]:
        """The height at `x`, and the slope just after it."""
        return _height_and_slope(self, x)

    def with_tails(self, x: Array) -> tuple[Array, Array]:
        """The same, but never rising past either end."""
        height, slope = self.onwards(x)
        rising = jnp.where(slope < 0, x < self.knots[0], x > self.knots[-1])
        at_end = jnp.where(slope < 0, self.heights[0], self.heights[-1])
        return jnp.where(rising, at_end, height), jnp.where(rising, 0, slope)

    def _lines(self, x: Array) -> Array:
        return self.heights[:-1, None] + self.slopes[:, None] * (x - self.knots[:-1, None])

    def _own_line(self, x: Array) -> tuple[Array, Array]:
        """The same as `onwards`. Its derivative touches one line for each `x`, and not all."""
        segment = count_less(self.knots[1:-1], x, or_equal=True)
        knot, height, slope = pick_each(self, segment)
        return height + slope * (x - knot), slope


@jax.custom_jvp
def _least_lines(curve: Curve, xs: tuple[Array, ...]) -> tuple[Array, ...]:
    return minima(*map(curve._lines, xs))


@jax.custom_jvp
def _height_and_slope(curve: Curve, x: Array) -> tuple[Array, ...]:
    passed = jnp.where(x >= curve.knots[:-1, None], curve.slopes[:, None], curve.slopes[0])
    return minima(curve._lines(x), passed)


_least_lines.defjvp(partial(jax.jvp, lambda curve, xs: tuple(curve._own_line(x)[0] for x in xs)))
_height_and_slope.defjvp(partial(jax.jvp, Curve._own_line))

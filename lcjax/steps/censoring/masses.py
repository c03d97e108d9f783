"""A curve's mass and mean on any interval.

Every sum runs from a point to the nearer end of the curve, so float32 resolves both tails.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.pieces.segment import mean_exp, tilted_mean
from lcjax.steps.curve import Curve
from lcjax.steps.short_arrays import count_less, pick
from lcjax.steps.sizes import LARGE

# Knots up to this one are on the left. About half of the data lies on each side.
MIDDLE = LARGE.knots // 2
# A mass that can still be divided by, and squared, in float32.
LEAST_MASS = 1e-15

_KNOT = np.arange(LARGE.knots, dtype=np.int32)
_SEGMENT = _KNOT[:-1, None]
_BEYOND = np.where(_KNOT <= MIDDLE, _SEGMENT < _KNOT, _SEGMENT >= _KNOT)


class Place(NamedTuple):
    """Points among a curve's knots. These do not change with its heights."""

    x: Array
    side: Array  # -1 on the left, 1 on the right
    segment: Array
    distance: Array  # to the next knot outwards

    @classmethod
    def of(cls, knots: Array, x: Array) -> Self:
        x = jnp.clip(x, knots[0], knots[-1])
        segment = count_less(knots[1:-1], x)
        right = segment >= MIDDLE
        side = jnp.where(right, 1, -1).astype(x.dtype)
        return cls(x, side, segment, jnp.abs(pick(knots, segment + right) - x))


class Beyond(NamedTuple):
    """What lies past some points, on their own side."""

    x: Array
    side: Array
    mass: Array
    excess: Array  # that mass times its mean distance from the point
    height: Array  # the log density at the point


class Masses(NamedTuple):
    """A normalised curve, and what lies past each of its knots."""

    curve: Curve
    knots: Beyond
    offset: Array  # the mean, less the middle knot

    @classmethod
    def of(cls, curve: Curve) -> Self:
        knots, heights, widths = curve.knots, curve.heights, jnp.diff(curve.knots)
        heights -= heights.max()
        rises = curve.slopes * widths
        masses = widths * jnp.exp(jnp.maximum(heights[:-1], heights[1:])) * mean_exp(-abs(rises))
        heights, masses = heights - jnp.log(masses.sum()), masses / masses.sum()
        # A long last segment holds its mass near its inner end, so measure from there.
        left = _SEGMENT[:, 0] < MIDDLE
        depth = widths * tilted_mean(jnp.where(left, -rises, rises))
        means = jnp.where(left, knots[1:] - depth, knots[:-1] + depth)
        beyond = masses @ _BEYOND.astype(masses.dtype)
        excess = (masses[:, None] * _BEYOND * jnp.abs(means[:, None] - knots)).sum(axis=0)
        side = np.where(_KNOT <= MIDDLE, -1, 1).astype(knots.dtype)
        offset = (masses * (means - knots[MIDDLE])).sum()
        past = Beyond(knots, jnp.asarray(side), beyond, excess, heights)
        return cls(curve._replace(heights=heights), past, offset)

    def beyond(self, place: Place) -> Beyond:
        left, known = _SEGMENT[:, 0] < MIDDLE, self.knots
        # For each segment: its outer knot's figures, its inner knot's, and its slope outwards.
        outer = [jnp.where(left, field[:-1], field[1:]) for field in (known.mass, known.excess)]
        inner = [jnp.where(left, field[1:], field[:-1]) for field in (known.x, known.height)]
        table = jnp.stack([*outer, *inner, jnp.where(left, -1, 1) * self.curve.slopes], axis=1)
        mass, excess, start, height, slope = pick(table, place.segment).T
        height += slope * jnp.abs(place.x - start)
        rise = slope * place.distance
        near = place.distance * jnp.exp(height + jnp.maximum(rise, 0)) * mean_exp(-abs(rise))
        excess += place.distance * (mass + near * tilted_mean(rise))
        return Beyond(place.x, place.side, mass + near, excess, height)

    def between(self, low: Beyond, high: Beyond) -> tuple[Array, Array]:
        """The mass of each interval, and its mean."""
        middle, across = self.curve.knots[MIDDLE], low.side < high.side
        mass = jnp.maximum(across + low.side * low.mass - high.side * high.mass, LEAST_MASS)
        lower, upper = (end.excess + jnp.abs(end.x - middle) * end.mass for end in (low, high))
        mean = middle + (across * self.offset + lower - upper) / mass
        return mass, jnp.clip(mean, low.x, high.x)


def overlaps(edges: Beyond, low: Beyond, high: Beyond) -> Array:
    """The mass that each interval shares with each tile between the `edges`, a row an interval."""
    right = jnp.maximum(edges.side[1:], 0)

    def level(point: Beyond) -> Array:
        """The distribution function, less 1 in the tiles on the right."""
        return -point.side * point.mass + (jnp.maximum(point.side, 0) - right)

    start, stop = (level(Beyond(*(f[part] for f in edges))) for part in np.s_[:-1, 1:])
    lower, upper = (level(Beyond(*(f[:, None] for f in end))) for end in (low, high))
    return jnp.maximum(jnp.minimum(upper, stop) - jnp.maximum(lower, start), 0)

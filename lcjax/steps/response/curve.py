"""The response of a fitted curve: its knots go with the data, and its heights by a Newton step.

Each function here returns the value that the fit already has. Only its first derivative is of use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient

from lcjax.distributions.arrays import safe_divide
from lcjax.distributions.pieces.segment import mean_exp, tilted_mean, tilted_variance
from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import Segments
from lcjax.steps.polish.shapes import ROUGH, SMOOTH, smooth_prior
from lcjax.steps.short_arrays import count_less, running_sum, solve_positive

# The fit averages over priors. One between the smooth and the rough stands in for them all.
ROUGHNESS = (SMOOTH * ROUGH) ** 0.5
# The Hessian's diagonal grows by this many rounding errors, so that it stays positive definite.
RIDGE_ULPS = 16
# Under this share of the law's width, a segment's slope is mostly the rounding of its heights.
SLIVER = 1e-5


def change(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - stop_gradient(x)


class SegmentSums(NamedTuple):
    """For each segment, sums over the values in it."""

    counts: Array
    moment: Array  # the total distance from the segment's fitted start
    travel: Array  # zero: how far the values have moved in all

    @classmethod
    def of(cls, knots: Array, values: Array, weights: Array) -> "SegmentSums":
        # A value on an end belongs to the nearest segment that is not empty.
        inner = jnp.where(knots[1:-1] > knots[0], knots[1:-1], -jnp.inf)
        segment = count_less(jnp.where(inner < knots[-1], inner, jnp.inf), stop_gradient(values))
        terms = weights, weights * (values - knots[segment]), weights * change(values)
        return cls(*jax.ops.segment_sum(jnp.stack(terms, axis=1), segment, len(knots) - 1).T)


def curve_through(knots: Array, heights: Array, count: Array) -> Curve:
    """A log density, scaled to expect `count` values. An empty segment holds no kink."""
    widths = jnp.diff(knots)
    real = widths > SLIVER * jnp.exp(-heights.max())
    slopes = safe_divide(jnp.diff(heights), widths)
    steepest = jnp.where(real, slopes, -jnp.inf).max()
    slopes = lax.cummin(jnp.where(real, slopes, steepest))
    return Curve(knots, heights + jnp.log(count / _masses(widths, heights, slopes).sum()), slopes)


def follow_curve(curve: Curve, sums: SegmentSums, end_moves: Array) -> Curve:
    """`curve` is the log of the expected count per unit of length, for the data in `sums`."""
    knots = curve.knots + _knot_moves(curve, sums, end_moves)
    moment = sums.moment - sums.counts * change(knots[:-1])
    data = Segments(knots, sums.counts, moment, jnp.zeros_like(knots[0]))

    def deviance(parameters: Array, data: Segments) -> Array:
        _, heights, slopes = _bent(curve, data, parameters)
        expected = _masses(data.widths, heights, slopes)
        return (expected - data.counts * heights[:-1] - data.moment * slopes).sum()

    gradient = jax.grad(deviance)(jnp.zeros_like(knots), data)
    hessian = _hessian(curve, *stop_gradient((data, gradient)))
    return _bent(curve, data, _newton_step(hessian, gradient))


def _knot_moves(curve: Curve, sums: SegmentSums, end_moves: Array) -> Array:
    """A knot goes with the values on either side, and keeps its share of the weight below it."""
    knots, counts = curve.knots, stop_gradient(sums.counts)
    means = knots[:-1] + safe_divide(stop_gradient(sums.moment), counts)
    places = jnp.hstack([knots[0], jnp.clip(means, knots[:-1], knots[1:]), knots[-1]])
    moves = jnp.hstack([end_moves[0], safe_divide(sums.travel, counts), end_moves[1]])
    # A segment with no values repeats the point before it.
    filled = lax.cummax(jnp.where(jnp.hstack([True, counts > 0, True]), np.arange(len(places)), 0))
    along = jnp.interp(knots, places[filled], moves[filled])
    below = jnp.append(0, running_sum(sums.counts))
    gained = change(below / below[-1]) * counts.sum()
    # As in `place_knots`, length counts half as much as rank. So a knot in a void moves little.
    even = counts.sum() / (knots[-1] - knots[0])
    along -= gained / (jnp.exp(curve.heights) + even / 2)
    return jnp.where(
        knots == knots[0], end_moves[0], jnp.where(knots == knots[-1], end_moves[1], along)
    )


def _bent(curve: Curve, data: Segments, parameters: Array) -> Curve:
    """`curve` on the knots of `data`, with changes of its height, its slope and its bends.

    The first two are measured at the median, and a bend turns the side that is away from it. That
    keeps the parameters nearly independent, as float32 needs.
    """
    height, slope, bends = parameters[0], parameters[1], parameters[2:]
    below = running_sum(stop_gradient(data.counts))
    middle = jnp.sum(below < below[-1] / 2)
    turns = jnp.append(0, running_sum(jnp.diff(curve.slopes) * jnp.expm1(bends)))
    slopes = curve.slopes + slope + turns - turns[middle]
    rises = jnp.append(0, running_sum(change(slopes * data.widths)))
    return Curve(data.knots, curve.heights + height + rises - rises[middle], slopes)


def _masses(widths: Array, heights: Array, slopes: Array) -> Array:
    """Each segment is measured from its higher end, so that a steep one cannot overflow."""
    rising = slopes > 0
    peaks = jnp.where(rising, heights[1:], heights[:-1])
    return widths * jnp.exp(peaks) * mean_exp(jnp.where(rising, -slopes, slopes) * widths)


def _hessian(curve: Curve, data: Segments, gradient: Array) -> Array:
    """Of the penalised deviance, in the parameters of `_bent`."""
    widths, rises = data.widths, curve.slopes * data.widths
    masses = _masses(widths, curve.heights, curve.slopes)
    _, heights, slopes = jax.jacfwd(_bent, 2)(curve, data, jnp.zeros_like(gradient))
    levels = heights[:-1] + (widths * tilted_mean(rises))[:, None] * slopes
    prior = smooth_prior(data._replace(counts=masses), ROUGHNESS)
    # The first bend of the prior lies on the end. It turns nothing, so it takes the next's value.
    bends = jnp.eye(len(widths), len(gradient), k=1).at[0].set(jnp.eye(len(gradient))[2])
    surprises = jax.vmap(prior._replace(offset=0 * masses).surprise, 1, 1)(bends)
    rows = jnp.concatenate([levels, slopes, surprises])
    weights = jnp.hstack([masses, masses * widths**2 * tilted_variance(rises), prior.precision])
    hessian = (rows.T * weights) @ rows
    # Where the data would flatten a bend, exp's own curvature counts too.
    flattening = jnp.maximum(gradient, 0).at[:2].set(0)
    ridge = RIDGE_ULPS * jnp.finfo(hessian.dtype).eps * jnp.diag(hessian)
    return hessian + jnp.diag(flattening + ridge)


@jax.custom_jvp
def _newton_step(hessian: Array, gradient: Array) -> Array:
    """None from the fit itself; but a change of the gradient calls for the step that undoes it."""
    return jnp.zeros_like(gradient)


@_newton_step.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    hessian, gradient = primals
    step = lax.custom_linear_solve(
        lambda x: hessian @ x, -tangents[1], lambda _, b: solve_positive(hessian, b), symmetric=True
    )
    return jnp.zeros_like(gradient), step

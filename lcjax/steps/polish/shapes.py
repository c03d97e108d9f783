"""Fit a few priors on curvature, from none to rough, and average the fits by their evidence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.entrywise import divide, multiply
from lcjax.steps.control import select
from lcjax.steps.curve import Curve
from lcjax.steps.newton import enough
from lcjax.steps.polish.knots import Segments, log_odds
from lcjax.steps.polish.solver import MOST_STEPS, Prior, solve, usual_steps
from lcjax.steps.short_arrays import minima, shift, sums

# The overall log curvature is known to about this, relative to a normal density's; and so is the
# log size of a kink, relative to one per standard deviation.
LEVEL_SD = 1.7
# The standard deviation of log curvature's random walk, for one unit of log odds along the data.
SMOOTH = 0.9
# The same for the rough prior, whose fit is close to the MLE.
ROUGH = 3.35
# A normal density is about the product of its two tail masses to this power.
NORMAL_POWER = 0.83
# The drift takes log curvature no lower than this, which is already almost straight. Across a gap
# before a lone value it would fall without limit, further than a few Newton steps can follow.
LEAST_TREND = -3.0
# Every segment may bend a little on its own, even an empty one. In units of log odds.
LEAST_MOVE = 0.018
# A log curvature that leaves the curve straight: exp(-14) is under a millionth.
STRAIGHT = -14.0
# The prior precision that holds a bend there.
PINNED = 1e3
# A shape's log weight is its offset + EVIDENCE_WEIGHT * evidence + LIKELIHOOD_WEIGHT * likelihood.
# They come near the least error over twenty simulated log-concave families at n = 50 to 5,000.
# The shapes are straight, one kink, smooth and rough.
SHAPE_OFFSETS = (0.5, -2.9, 1.2, 0.0)
# Under 1, since evidence alone commits to a simple shape too early.
EVIDENCE_WEIGHT = 0.65
# This favours the flexible shapes. A simple one costs more when wrong than it gains when right.
LIKELIHOOD_WEIGHT = 1.25
# This share of a variance is rounding error.
NEGLIGIBLE = 1e-4


def normal_bend(data: Segments) -> Array:
    """The log curvature of a normal density as wide as the data."""
    return -jnp.log(data.variance)


def smooth_prior(data: Segments, roughness: Array | float, rough: Curve | None = None) -> Prior:
    """Bends walk at random. They drift up where a `rough` fit is denser than a normal curve.

    The drift makes constant bends mean a normal density seen through that fit's own quantiles,
    which is near the truth for skewed and bounded shapes too.
    """
    below, total, is_first = data.below, data.total, np.arange(len(data.counts)) == 0
    odds = log_odds(below, total)
    moves = jnp.maximum(odds - shift(odds, 1), 0) + LEAST_MOVE
    precision = jnp.where(
        is_first, LEVEL_SD**-2, divide(jnp.ones_like(moves), roughness**2 * moves)
    )
    trend = jnp.zeros_like(below)
    if rough is not None:
        tails = (below + 1) * (jnp.maximum(total - below, 0) + 1)
        trend = 2 * (rough.heights[:-1] - NORMAL_POWER * jnp.log(tails))
        trend = jnp.maximum(trend - (trend * data.counts).sum() / total, LEAST_TREND)
    offset = trend - shift(trend, 1) + jnp.where(is_first, normal_bend(data), 0)
    return Prior(offset, jnp.asarray(~is_first, offset.dtype), precision)


def average_shapes(
    data: Segments,
    rough: Curve,
    bends: Array,
    dispersion: Array,
    discrete: bool,
    *,
    thorough: bool,
    at_optimum: bool,
) -> tuple[Curve, Array]:
    """From a `rough` fit on the same knots, with these `bends`. Also whether the fits converged.

    A mean of concave curves is concave. Counts with a `dispersion` over 1 hold that much less
    information, and are smoothed more. A `thorough` search does not stop at its usual steps. The
    derivative `at_optimum` is that of one Newton step from there, with the kink's place held.
    """
    data = data._replace(counts=data.counts / dispersion, moment=data.moment / dispersion)
    kink = _kink_freedom(data, rough)
    kink = jax.lax.stop_gradient(kink) if at_optimum else kink

    def fit(shape: tuple[Array, ...]) -> tuple[Array, ...]:
        roughness, has_kink, offset = shape
        kinked = _kinked_prior(data, kink * has_kink)
        smooth = smooth_prior(data, roughness, rough)
        prior, start = select(roughness > 0, (smooth, bends), (kinked, kinked.offset))
        slopes, steps = rough.slopes, usual_steps(data, fresh=has_kink)
        steps = jnp.full_like(steps, MOST_STEPS) if thorough else steps
        if at_optimum:
            held = jax.lax.stop_gradient((data, prior, start, slopes))
            optimum = solve(*held, jnp.full_like(steps, MOST_STEPS), 0, discrete)
            start, slopes = optimum.bends, optimum.curve.slopes
        # A kink that is slow to settle is seldom the shape. It only loses weight by stopping short.
        most_steps = jnp.where(has_kink, 0, MOST_STEPS)
        found = solve(data, prior, start, slopes, steps, most_steps, discrete)
        score = offset + EVIDENCE_WEIGHT * found.evidence + LIKELIHOOD_WEIGHT * found.likelihood
        score = jnp.where(jnp.isfinite(score), score, -jnp.inf)
        stalled = ~has_kink & (found.promise > enough(data.total))
        return score, found.curve.heights, found.curve.slopes, stalled

    # One after another, the fits have the shapes of a refit, and XLA reuses its kernels.
    shapes = jnp.array([0, 0, SMOOTH, ROUGH]), jnp.arange(4) == 1, jnp.array(SHAPE_OFFSETS)
    scores, heights, slopes, stalled = jax.lax.map(fit, shapes)
    weights = jax.nn.softmax(scores)

    def mean(field: Array) -> Array:
        return jnp.where(weights[:, None] == 0, 0, multiply(weights[:, None], field)).sum(axis=0)

    curve = Curve(data.knots, mean(heights) + jnp.log(dispersion), mean(slopes))
    # A stalled shape also loses weight, so the fit fails too if both of the flexible ones did.
    return curve, ~((jnp.where(stalled, weights, 0).sum() > 0.5) | stalled[2:].all())


def _kinked_prior(data: Segments, freedom: Array) -> Prior:
    """Each knot's bend goes from straight to a typical kink, as its `freedom` goes from 0 to 1."""
    free = (freedom > 0) & (data.spans > 0)
    typical = normal_bend(data) / 2 - jnp.log(jnp.where(free, data.spans, 1))
    precision = jnp.where(free, LEVEL_SD**-2, PINNED).astype(typical.dtype)
    offset = STRAIGHT + jnp.where(free, freedom, 0) * (typical - STRAIGHT)
    return Prior(offset, jnp.zeros_like(typical), precision)


def _kink_freedom(data: Segments, curve: Curve) -> Array:
    """1 at the ends of the segment in which one kink best imitates `curve`, by least squares.

    The next best segment gains freedom as it nears the best, so the fit does not jump between them.
    """
    weight, x, y = data.counts / data.total, data.middles, curve.heights[:-1] + curve.heights[1:]
    x_mean, square, y_mean, product = sums(weight * x, weight * x * x, weight * y, weight * x * y)
    # All the data may lie in one segment.
    x, variance = x - x_mean, jnp.maximum(square - x_mean**2, NEGLIGIBLE * data.variance)
    residual = y - y_mean - x * (product - x_mean * y_mean) / variance
    # A column for each place: the distance past it.
    hinges = jnp.maximum(x[:, None] - x, 0)
    level, trend, likeness = sums(
        *(f[:, None] * hinges for f in (weight, weight * x, weight * residual))
    )
    # What is left of a hinge once a line is taken out; the floor covers rounding in the far tails.
    novelty = jnp.maximum(trend - x * level - level**2 - trend**2 / variance, NEGLIGIBLE * variance)
    merits = jnp.where(data.widths > 0, -likeness * jax.lax.rsqrt(novelty), -jnp.inf)
    best, _, third = jax.lax.top_k(merits, 3)[0]
    freedom = jnp.where(merits > third, 1 - divide(best - merits, best - third), 0)
    starts, stops = data.knots[:-1], data.knots[1:]
    touches = (starts[:, None] == starts) | (stops[:, None] == starts)
    return -minima(jnp.where(touches, -freedom[:, None], 0))[0]

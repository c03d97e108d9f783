"""Fit a few priors on curvature, from none to rough, and average the fits by their evidence."""

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.steps.control import stacked
from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import Segments, log_odds
from lcjax.steps.polish.newton import FRESH_STEPS, WARM_STEPS, Prior, Solution, solve
from lcjax.steps.short_arrays import first_max, running_sum, window_sums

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
# All six minimise the error over twenty simulated log-concave families at n = 50 to 10,000. The
# shapes are straight, one kink, smooth and rough.
SHAPE_OFFSETS = (0.0, -2.6, 1.1, 0.0)
# Under 1, since evidence alone commits to a simple shape too early.
EVIDENCE_WEIGHT = 0.55
# This favours the flexible shapes. A simple one costs more when wrong than it gains when right.
LIKELIHOOD_WEIGHT = 1.7


def normal_bend(data: Segments) -> Array:
    """The log curvature of a normal density as wide as the data."""
    return -jnp.log(data.variance)


def smooth_prior(data: Segments, roughness: float, rough: Curve | None = None) -> Prior:
    """Bends walk at random. They drift up where a `rough` fit is denser than a normal curve.

    The drift makes constant bends mean a normal density seen through that fit's own quantiles,
    which is near the truth for skewed and bounded shapes too.
    """
    below = running_sum(data.counts) - data.counts
    total = data.counts.sum()
    moves = jnp.maximum(jnp.diff(log_odds(below, total)), 0) + LEAST_MOVE
    precision = jnp.append(LEVEL_SD**-2, 1 / (roughness**2 * moves))
    trend = jnp.zeros_like(below)
    if rough is not None:
        tails = (below + 1) * (jnp.maximum(total - below, 0) + 1)
        trend = 2 * (rough.heights[:-1] - NORMAL_POWER * jnp.log(tails))
        trend = jnp.maximum(trend - (trend * data.counts).sum() / total, LEAST_TREND)
    offset = jnp.diff(trend + normal_bend(data), prepend=0)
    return Prior(offset, jnp.append(0, jnp.ones_like(moves)), precision)


def average_shapes(
    data: Segments, start: Solution, dispersion: Array | float, discrete: bool
) -> Curve:
    """`start` is a rough fit on the same knots. A mean of concave curves is concave.

    Counts with a `dispersion` over 1 hold that much less information, and are smoothed more.
    """
    data = data._replace(counts=data.counts / dispersion, moment=data.moment / dispersion)
    kink = _likeliest_kink(data, start.curve)
    kinked = [_kinked_prior(data, jnp.zeros_like(kink)), _kinked_prior(data, kink)]
    smooth = [smooth_prior(data, roughness, start.curve) for roughness in (SMOOTH, ROUGH)]
    priors = stacked([*kinked, *smooth])
    bends = jnp.stack([prior.offset for prior in kinked] + [start.bends] * len(smooth))

    def fit(shape: tuple[Prior, Array, Array]) -> Solution:
        return solve(data, shape[0], shape[1], start.curve, steps=shape[2], discrete=discrete)

    # One after another, the fits have the same shapes as a refit, and share its compiled code.
    steps = jnp.array([WARM_STEPS, FRESH_STEPS, WARM_STEPS, WARM_STEPS])
    fits = jax.lax.map(fit, (priors, bends, steps))
    scores = EVIDENCE_WEIGHT * fits.evidence + LIKELIHOOD_WEIGHT * fits.likelihood
    scores = jnp.where(jnp.isfinite(scores), scores + jnp.array(SHAPE_OFFSETS), -jnp.inf)
    weights = jax.nn.softmax(scores)[:, None]

    def mean(field: Array) -> Array:
        return jnp.where(weights == 0, 0, weights * field).sum(axis=0)

    return Curve(
        data.knots, mean(fits.curve.heights) + jnp.log(dispersion), mean(fits.curve.slopes)
    )


def _kinked_prior(data: Segments, free: Array) -> Prior:
    """Straight except at the `free` knots."""
    free &= data.spans > 0
    typical = normal_bend(data) / 2 - jnp.log(data.spans)
    precision = jnp.where(free, LEVEL_SD**-2, PINNED).astype(typical.dtype)
    return Prior(jnp.where(free, typical, STRAIGHT), jnp.zeros_like(typical), precision)


def _likeliest_kink(data: Segments, curve: Curve) -> Array:
    """Mark the ends of the segment in which one kink best imitates `curve`, by least squares."""
    weight = data.counts / data.counts.sum()
    x = (data.knots[:-1] + data.knots[1:]) / 2
    x -= (weight * x).sum()
    variance = (weight * x * x).sum()
    residual = (curve.heights[:-1] + curve.heights[1:]) / 2
    residual -= (weight * residual).sum()
    residual -= x * (weight * x * residual).sum() / variance

    def with_hinges(y: Array) -> Array:
        """For each place, the weighted mean of y times the distance past that place."""
        return window_sums(weight * y * x, 0, len(x)) - x * window_sums(weight * y, 0, len(x))

    level, trend = with_hinges(jnp.ones_like(x)), with_hinges(x)
    # What is left of a hinge once a line is taken out; the floor covers rounding in the far tails.
    novelty = jnp.maximum(trend - x * level - level**2 - trend**2 / variance, 1e-4 * variance)
    place = first_max(
        jnp.where(data.widths > 0, -with_hinges(residual) / jnp.sqrt(novelty), -jnp.inf)
    )
    return (data.knots[:-1] == data.knots[place]) | (data.knots[:-1] == data.knots[place + 1])

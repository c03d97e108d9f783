"""Turn a standardised curve into a distribution, for data that may still be mirrored."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions import DiscreteLogConcave, LogConcave
from lcjax.distributions.arrays import least, once, safe_divide
from lcjax.distributions.entrywise import multiply
from lcjax.steps.control import at_most, select
from lcjax.steps.curve import Curve
from lcjax.steps.newton import Step, minimise
from lcjax.steps.polish import average_shapes
from lcjax.steps.polish.refit import Refit
from lcjax.steps.short_arrays import depths, extent, running_min
from lcjax.steps.summary import Blocks, Summary

Single = LogConcave | DiscreteLogConcave

# Ends move outwards by this many rounding errors, so that the values on them stay inside.
END_ULPS = 4
# A segment at an end is merged into the next if it is under SLIVER * range: its slope is noise.
SLIVER = 1e-5
# That range counts as this many widths of the curve at most, or one far value would merge them all.
LONGEST_RANGE = 100
# Newton steps that give a fit on the integers its mean. They leave under 1% of the error.
TILT_STEPS = 3


class Learned(NamedTuple):
    """What any method makes of a summary."""

    dist: Any
    kept: Array  # its count in each block
    converged: Array


def to_distribution(
    summary: Summary, curve: Curve, kept: Blocks, discrete: bool, *, tails: bool
) -> Single:
    """Cut `curve` at the ends of the `kept` data, add tails if asked, and normalise."""
    scale = jnp.ones_like(summary.scale) if discrete else power_of_two(summary.scale)
    stretch = summary.scale / scale
    low, high = range_from_loc(summary, kept, discrete) / scale
    offsets = curve.knots * stretch
    offsets = jnp.clip(jnp.round(offsets) if discrete else offsets, low, high)
    offsets = jnp.where(curve.knots == curve.knots[-1], high, offsets)
    offsets = jnp.where(np.arange(len(offsets)) == 0, low, offsets)
    if not discrete:  # a sliver's slope would be rounding noise, so its knot joins the end
        width = stretch * kept.counts.sum() * jnp.exp(-curve.heights.max())
        sliver = SLIVER * jnp.fmin(high - low, LONGEST_RANGE * width)
        offsets = jnp.where(offsets < low + sliver, low, offsets)
        offsets = jnp.where(offsets > high - sliver, high, offsets)
    offsets = once(offsets)
    # Summed outwards from the peak, to shed the drift of rounding.
    slopes, peak = running_min(curve.slopes) / stretch, _peak(curve, offsets / stretch)
    heights = peak - jnp.log(stretch) - depths(slopes * jnp.diff(offsets))
    rates = jnp.full(2, jnp.inf, heights.dtype)
    if tails:
        bounds = _bounds_from_loc(summary, discrete) / scale
        offsets, heights, rates = _with_tails(offsets, heights, bounds, discrete)
    heights -= peak - jnp.log(stretch)
    if discrete:
        return DiscreteLogConcave(summary.loc, offsets, heights, *rates).normalized()
    return LogConcave(summary.loc, scale, offsets, heights, *rates).normalized()


def finished(summary: Summary, rough: Refit, dispersion: Array, discrete: bool) -> Learned:
    """The end of step 4: from a rough fit to the mean of its shapes, with tails."""
    curve, converged = average_shapes(
        rough.data,
        rough.curve,
        rough.bends,
        dispersion,
        discrete,
        # Beside the rounds that complete censored data, more Newton steps cost next to nothing.
        thorough=summary.censored is not None,
        at_optimum=summary.for_errors is not None,
    )
    kept = summary.blocks.with_counts(rough.counts)
    dist = to_distribution(summary, curve, kept, discrete, tails=True)
    return Learned(_with_mean_of(summary, kept, dist) if discrete else dist, kept.counts, converged)


def _with_mean_of(summary: Summary, kept: Blocks, dist: Single) -> Single:
    """Tilt a fit on the integers until it has the data's mean, which its tails have moved.

    Beside a few small counts, one tail weighs as much as all that is above 0. The factor exp(θk)
    keeps a fit log-concave, and the likeliest θ gives it that mean.
    """
    n = kept.counts.sum()
    target = summary.scale * (kept.counts * kept.mean).sum() / n

    def tilted(theta: Array) -> Single:
        heights = dist.log_heights + theta * (dist.offsets - target)
        rates = {"left_rate": dist.left_rate + theta, "right_rate": dist.right_rate - theta}
        return dataclasses.replace(dist, log_heights=heights, **rates)

    def evaluate(point: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        pieces, log_mass = tilted(point[0])._pieces_and_log_mass()
        return (point[0], *pieces.moments()), n * log_mass

    def step_from(point: tuple[Array, ...], length: Array) -> Step:
        theta, mean, variance = point
        room = -(dist.left_rate + theta) / 2, (dist.right_rate - theta) / 2
        step = jnp.clip((target - mean) / variance, *room)
        return Step((theta + length * step, mean, variance), n * step * (target - mean) / 2)

    loop = partial(at_most, TILT_STEPS + 1)
    theta = minimise(evaluate, step_from, (0 * n,) * 3, n, TILT_STEPS, loop=loop).point[0]
    # One value alone has no fit with its mean but itself. After a transform, the mean is rough.
    low, high = range_from_loc(summary, kept, True)
    applies = (high > low) & (kept.bins is None or kept.bins.max() == 0)
    return select(applies, tilted(theta).normalized(), dist)


def within_support(summary: Summary, dist: Single) -> Learned:
    """Cut a distribution without tails to the support. It keeps the data that it covers."""
    scale = 1
    if isinstance(dist, LogConcave):
        scale = power_of_two(dist.scale)
        dist = dataclasses.replace(dist, scale=scale, offsets=dist.offsets * (dist.scale / scale))
    offsets = jnp.clip(dist.offsets, *(_bounds_from_loc(summary, dist.discrete) / scale))
    heights = jnp.interp(offsets, dist.offsets, dist.log_heights)
    ends = offsets[jnp.array([0, -1])] * scale / summary.scale
    dist = dataclasses.replace(dist, offsets=offsets, log_heights=heights).normalized()
    # A block is kept only if all its values have a density. They lie in the middle of their bins.
    blocks = summary.blocks
    ends += dist.discrete * blocks.step * jnp.array([-0.5, 0.5])
    bins = jnp.maximum(blocks.bin_widths, blocks.step)
    inset = jnp.where(blocks.in_lumps > 0, blocks.high - blocks.low, bins) / 2
    covered = (blocks.low + inset >= ends[0]) & (blocks.high - inset <= ends[1])
    return Learned(dist, covered * blocks.counts, jnp.ones_like(summary.scale, bool))


def power_of_two(scale: Array) -> Array:
    """A scale near this one that divides exactly, which keeps a bound of 0 at 0."""
    scale = lax.stop_gradient(scale)
    return scale / jnp.frexp(scale)[0]


def _bounds_from_loc(summary: Summary, discrete: bool) -> Array:
    bounds = summary.support - summary.loc
    if not discrete or summary.blocks.bins is not None:  # a transform has placed them already
        return bounds
    return jnp.stack([jnp.ceil(bounds[0]), jnp.floor(bounds[1])])


def range_from_loc(summary: Summary, kept: Blocks, discrete: bool) -> Array:
    reach, outwards = kept.ends * summary.scale, jnp.array([-1.0, 1.0])
    if discrete:
        # After a curved transform, the last value may lie anywhere in its cell.
        curved = kept.bins is not None and kept.bins.max() > 0
        reach = jnp.round(reach - jnp.where(curved, 0, outwards / 2))
    else:
        error = END_ULPS * jnp.abs(reach) + jnp.abs(summary.loc)
        reach += outwards * jnp.finfo(reach.dtype).eps * error
    return jnp.clip(reach, *_bounds_from_loc(summary, discrete))


def _peak(curve: Curve, x: Array) -> Array:
    """The greatest height of the curve, once its knots have moved a little to `x`."""
    slopes = jnp.append(curve.slopes, curve.slopes[-1])
    return -least(-curve.heights - slopes * (x - curve.knots))


def _with_tails(
    offsets: Array, heights: Array, bounds: Array, discrete: bool
) -> tuple[Array, Array, Array]:
    """Go on past each end as an exponential that expects one value at most, and stays concave.

    `heights` are log counts. A tail that meets a bound becomes one more segment.
    """
    end_offsets, end_heights = offsets[:: len(offsets) - 1], heights[:: len(offsets) - 1]
    slopes = safe_divide(jnp.diff(heights), jnp.diff(offsets))
    falling, rising = extent(slopes, slopes, True)
    needed = jnp.exp(end_heights)
    if discrete:  # many values on the last integer and none beyond it suggest a true edge
        needed = jnp.log1p(needed * jnp.maximum(needed, 1))
    rates = jnp.maximum(needed, jnp.stack([rising, -falling]))
    fall = multiply(rates, jnp.abs(bounds - end_offsets))
    bounded = jnp.isfinite(fall)
    end_offsets = jnp.where(bounded, bounds, end_offsets)
    end_heights = jnp.where(bounded, end_heights - fall, end_heights)
    return (
        jnp.concatenate([end_offsets[:1], offsets, end_offsets[1:]]),
        jnp.concatenate([end_heights[:1], heights, end_heights[1:]]),
        jnp.where(bounded, jnp.inf, rates),
    )

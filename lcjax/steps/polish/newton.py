"""Maximise a penalised likelihood over concave curves, by Newton steps in linear time.

A curve is its first height, its first slope, and a *bend* at the start of each later segment: the
log of the curvature there. Any bends give a concave curve. They follow a Gaussian Markov prior.
Height, slope and bend then form a linear system along the knots, so a Newton step is one backward
and one forward sweep (a Riccati recursion). Unlike a banded solve for the heights, that stays
accurate in float32 when a curvature vanishes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.pieces.segment import mean_exp, tilted_mean, tilted_variance
from lcjax.steps.control import select
from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import Segments
from lcjax.steps.short_arrays import batch_last, running_sum, short_scan, total

# One step changes a bend by at most this: the quadratic model does not hold further.
MAX_BEND_STEP = 1.5
# Keeps the slope defined when all data sits on one point. In counts, it is negligible otherwise.
SLOPE_RIDGE = 1e-6
# Rounding in the loss, in units in the last place of the count, must not veto a step.
SLACK_ULPS = 16
# Newton steps from a generic start.
FRESH_STEPS = 6
# Newton steps from a fit that is near.
WARM_STEPS = FRESH_STEPS // 2
# More data resolves sharper kinks, which take more steps to grow. So n values get
# log2(n / MODEST_COUNT) more steps: -1 at least, and 10 at most.
MODEST_COUNT = 1000


class Prior(NamedTuple):
    """bend[k] is normal about offset[k] + carry[k] * bend[k - 1], with this precision."""

    offset: Array  # (K - 1,), like the others
    carry: Array
    precision: Array

    def surprise(self, bends: Array) -> Array:
        return bends - self.offset - self.carry * jnp.append(0, bends[:-1])

    def penalty(self, bends: Array) -> Array:
        return self.precision * self.surprise(bends) ** 2 / 2


class Solution(NamedTuple):
    curve: Curve
    bends: Array
    likelihood: Array  # the log likelihood of the normalised curve
    evidence: Array  # log marginal likelihood, by Laplace's method, up to a constant


class _State(NamedTuple):
    heights: Array  # at the start of each segment
    slopes: Array
    bends: Array
    masses: Array  # the count expected in each segment, once normalised


@partial(jax.jit, static_argnames="discrete")
def solve(
    data: Segments, prior: Prior, bends: Array, near: Curve, *, steps: int | Array, discrete: bool
) -> Solution:
    """Start from these `bends`, with the height and slope that come nearest to the curve `near`."""
    return _descend(data, prior, _start(data, bends, near), steps, discrete)


def resume(data: Segments, prior: Prior, last: Solution, *, steps: int, discrete: bool) -> Solution:
    """Go on from the very curve of a solution on the same knots."""
    start = _State(last.curve.heights[:-1], last.curve.slopes, last.bends, data.counts)
    return _descend(data, prior, start, steps, discrete)


def _descend(
    data: Segments, prior: Prior, start: _State, steps: int | Array, discrete: bool
) -> Solution:
    widths, span = data.widths, data.spans
    slack = SLACK_ULPS * jnp.finfo(widths.dtype).eps * data.counts.sum()

    def iterate(_: int, carry: tuple[_State, Array, Array, Array]) -> tuple:
        best, best_loss, length = carry[:3]
        trial, log_det = _newton_step(data, prior, best, span, length, discrete)
        trial, loss = _normalised(data, prior, trial, discrete)
        better = loss <= best_loss + slack
        best = select(better, trial, best)
        length = jnp.where(better, jnp.minimum(2 * length, 1), length / 2)
        return best, jnp.where(better, loss, best_loss), length, log_det

    start, loss = _normalised(data, prior, start, discrete)
    one = jnp.ones_like(slack)
    doublings = jnp.log2(jnp.clip(data.counts.sum() / MODEST_COUNT, 1 / 2, MODEST_COUNT))
    extra = jnp.round(jnp.nan_to_num(doublings)).astype(jnp.int32)
    best, loss, _, log_det = lax.fori_loop(0, steps + extra, iterate, (start, loss, one, one))
    heights = jnp.append(best.heights, best.heights[-1] + best.slopes[-1] * widths[-1])
    likelihood = prior.penalty(best.bends).sum() - loss
    curve = Curve(data.knots, heights, best.slopes)
    return Solution(curve, best.bends, likelihood, -loss - log_det / 2)


def _start(data: Segments, bends: Array, near: Curve) -> _State:
    starts = data.knots[:-1]
    slopes = -running_sum(data.spans * jnp.exp(bends))
    weight = data.counts / data.counts.sum()
    slopes -= (weight * slopes).sum()
    rises = slopes * data.widths
    heights = running_sum(rises) - rises
    x = starts - (weight * starts).sum()
    gap = near.with_tails(starts)[0] - heights
    tilt = (weight * x * gap).sum() / ((weight * x * x).sum() + SLOPE_RIDGE)
    heights, slopes = heights + tilt * x, slopes + tilt
    return _State(heights - heights.max(), slopes, bends, data.counts)


def _normalised(
    data: Segments, prior: Prior, state: _State, discrete: bool
) -> tuple[_State, Array]:
    """The state scaled to expect as many values as there are, and its negative log posterior."""
    # Each segment is measured from its higher end, so that a steep one cannot overflow.
    rises, steepness = state.slopes * (data.widths - data.step), jnp.abs(state.slopes)
    masses = data.widths * jnp.exp(
        state.heights + jnp.where(data.widths > 0, jnp.maximum(rises, 0), 0)
    )
    masses *= mean_exp(-steepness * data.widths)
    if discrete:
        masses /= mean_exp(-steepness * data.step)
    count, mass = data.counts.sum(), total(masses)
    heights = state.heights - jnp.log(mass)
    likelihood = data.counts * heights + data.moment * state.slopes
    loss = total(prior.penalty(state.bends) - likelihood)
    return state._replace(
        heights=heights + jnp.log(count), masses=masses * (count / mass)
    ), jnp.where(jnp.isfinite(loss), loss, jnp.inf)


def _newton_step(
    data: Segments, prior: Prior, state: _State, span: Array, length: Array, discrete: bool
) -> tuple[_State, Array]:
    """The state after a step of this `length`, and the log determinant of Hessian over prior."""
    widths, rises = data.widths, state.slopes * data.widths
    mass = state.masses
    mean, variance = widths * tilted_mean(rises), widths**2 * tilted_variance(rises)
    if discrete:
        mean -= data.step * tilted_mean(state.slopes * data.step)
        variance -= data.step**2 * tilted_variance(state.slopes * data.step)
    kinks = span * jnp.exp(state.bends)
    segments = (
        widths,
        mass,
        mass * mean,
        mass * (jnp.maximum(variance, 0) + mean**2),
        mass - data.counts,
        mass * mean - data.moment,
        kinks,
        prior.precision,
        prior.carry,
        prior.surprise(state.bends),
    )
    changes, pivots, last_pivot = _sweep(segments, length)
    log_det = jnp.log(pivots / prior.precision).sum() + jnp.log(last_pivot)
    moved = (old + change for old, change in zip(state[:3], changes, strict=True))
    return _State(*moved, masses=mass), log_det


@batch_last
def _sweep(segments: tuple[Array, ...], length: Array) -> tuple[tuple[Array, ...], Array, Array]:
    """The changes of height, slope and bend; the bends' pivots; and that of the first two.

    Each loop stacks its figures, so that a turn is a few kernels and not one for each.
    """
    widths, *_, kinks, precision, carry, _ = segments
    cost, gains = short_scan(_absorb, jnp.stack([0 * length] * 9), segments, reverse=True)

    hh, hs, ss, _, _, _, h, s, _ = cost
    slope_pivot = jnp.maximum(ss - hs**2 / hh, 0) + SLOPE_RIDGE + 1e-6 * ss
    slope = -(s - hs / hh * h) / slope_pivot
    height = -(h + hs * slope) / hh

    def advance(change: Array, segment: tuple[Array, ...]) -> tuple[Array, Array]:
        height, slope, bend = change
        width, kink, (pivot, pull, by_height, by_slope), by_bend = segment
        bend = (by_bend * bend - length * pull - by_height * height - by_slope * slope) / pivot
        bend = jnp.clip(bend, -MAX_BEND_STEP, MAX_BEND_STEP)
        slope = slope - kink * (jnp.exp(bend) - 1)
        return jnp.stack([height + width * slope, slope, bend]), jnp.stack([height, slope, bend])

    first = length * jnp.stack([height, slope, 0 * length])
    changes = short_scan(advance, first, (widths, kinks, gains, precision * carry))[1]
    return jnp.unstack(changes, axis=1), gains[:, 0], hh * slope_pivot


def _absorb(cost: Array, segment: tuple[Array, ...]) -> tuple[Array, Array]:
    """Add one segment to the quadratic cost of all that lies to its right, and solve for its bend.

    The cost is in the changes of height (h), slope (s) and bend (b): six second derivatives, then
    three first.
    """
    hh, hs, ss, hb, sb, bb, h, s, b = cost
    width, mass, first, second, h_pull, s_pull, kink, precision, carry, surprise = segment
    # Move the height from the segment's end to its start, and add the segment's own data.
    ss = ss + width * (2 * hs + width * hh) + second
    hs = hs + width * hh + first
    hh = hh + mass
    sb = sb + width * hb
    s = s + width * h + s_pull
    h = h + h_pull
    # The bend lowers the slope. Where the data would flatten it, exp's own curvature counts too.
    by_height, by_slope = hb - kink * hs, sb - kink * ss
    information = jnp.maximum(bb - kink * (sb + by_slope), 0) + jnp.maximum(-kink * s, 0)
    data_pull = b - kink * s
    pivot, pull = information + precision, data_pull + precision * surprise
    link = precision * carry / pivot
    reduced = (
        hh - by_height * by_height / pivot,
        hs - by_height * by_slope / pivot,
        ss - by_slope * by_slope / pivot,
        link * by_height,
        link * by_slope,
        link * carry * information,
        h - by_height * pull / pivot,
        s - by_slope * pull / pivot,
        link * (data_pull - information * surprise),
    )
    return jnp.stack(reduced), jnp.stack([pivot, pull, by_height, by_slope])

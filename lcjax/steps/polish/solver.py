"""Maximise a penalised likelihood over concave curves, by Newton steps in linear time.

A curve is its first height, its first slope, and a *bend* at the start of each later segment: the
log of the curvature there. Any bends give a concave curve. They follow a Gaussian Markov prior.
Height, slope and bend then form a linear system along the knots, so a Newton step is one backward
and one forward sweep (a Riccati recursion). Unlike a banded solve for the heights, that stays
accurate in float32 when a curvature vanishes.

Arrays have an entry for each segment along their first axis. `batch_last` may add others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import once
from lcjax.distributions.pieces.segment import tilted_mean
from lcjax.steps.control import select
from lcjax.steps.curve import Curve
from lcjax.steps.derivatives import linear_map, reversible_while
from lcjax.steps.newton import Step, minimise
from lcjax.steps.polish.knots import Segments
from lcjax.steps.short_arrays import (
    batch_last,
    depths,
    running_sum,
    shift,
    short_scan,
    sums,
    total,
)

# One step changes a bend by at most this: the quadratic model does not hold further.
MAX_BEND_STEP = 1.5
# Keeps the slope defined when all data sits on one point. In counts, it is negligible otherwise.
SLOPE_RIDGE = 1e-6
# Newton steps from a generic start.
FRESH_STEPS = 6
# Newton steps from a fit that is near.
WARM_STEPS = 3
# More data resolves sharper kinks, which take more steps to grow. So n values get
# log2(n / MODEST_COUNT) more steps: -1 at least, and 10 at most.
MODEST_COUNT = 1000
# A search that has not converged after its usual steps may take this many.
MOST_STEPS = 50


class Prior(NamedTuple):
    """bend[k] is normal about offset[k] + carry[k] * bend[k - 1], with this precision."""

    offset: Array
    carry: Array
    precision: Array

    def surprise(self, bends: Array) -> Array:
        return bends - self.offset - self.carry * shift(bends, 1)

    def penalty(self, bends: Array) -> Array:
        return self.precision * self.surprise(bends) ** 2 / 2


class Solution(NamedTuple):
    curve: Curve
    bends: Array
    likelihood: Array  # the log likelihood of the normalised curve
    evidence: Array  # log marginal likelihood, by Laplace's method, up to a constant
    promise: Array  # as for `minimise`


class _Problem(NamedTuple):
    widths: Array
    spans: Array
    counts: Array
    moment: Array
    step: Array
    prior: Prior


class _Point(NamedTuple):
    curve: tuple[Array, ...]  # each segment's first height, its slope and its bend
    moments: tuple[Array, ...]  # the count expected in it; the mean and variance from its start


def usual_steps(data: Segments, fresh: Array | bool) -> Array:
    doublings = jnp.log2(jnp.clip(data.total / MODEST_COUNT, 1 / 2, MODEST_COUNT))
    return jnp.where(fresh, FRESH_STEPS, WARM_STEPS) + jnp.round(doublings)


@partial(jax.jit, static_argnames="discrete")
def solve(
    data: Segments,
    prior: Prior,
    bends: Array,
    slopes: Array,
    steps: Array,
    most_steps: Array | int,
    discrete: bool,
) -> Solution:
    """Start from these `bends`, tilted to come near these `slopes`. `minimise` takes the steps."""
    widths, spans = data.widths, data.spans
    bent = -running_sum(spans * jnp.exp(bends))
    # With these weights on slopes, the tilt is that of a regression of the heights on the knots.
    starts = data.knots[:-1] - total(data.counts * data.knots[:-1]) / data.total
    weights = widths * shift(running_sum(data.counts * starts, reverse=True), -1)
    # The ridge goes on one slope, so that slopes which have these bends stay as they are.
    weights += SLOPE_RIDGE * data.total * (np.arange(len(weights)) == 0)
    tilt, weight = sums(weights * (slopes - bent), weights)
    slopes = bent + tilt / weight
    heights = -depths(slopes * widths)[:-1]
    # Segments past the end are padding. Their bends stay as they are, and cost nothing.
    prior = select(data.knots[:-1] < data.knots[-1], prior, Prior(bends, 0 * bends, 1 + 0 * bends))

    problem = _Problem(widths, spans, data.counts, data.moment, data.step, prior)
    start = heights, slopes, bends
    found, *scores = _SEARCHES[discrete]((problem, start, data.total), (steps, most_steps))
    heights, slopes, bends = found
    heights = jnp.append(heights, heights[-1] + slopes[-1] * widths[-1])
    return Solution(Curve(data.knots, heights, slopes), bends, *scores)


def _search(discrete: bool, loop: Any, given: tuple, steps: tuple) -> tuple[Any, ...]:
    problem, start, count = given
    evaluate = partial(_normalised, problem, count, discrete=discrete)
    step_from = partial(_step, problem)
    found = minimise(evaluate, step_from, _Point(start, start), count, *steps, loop=loop)
    likelihood = total(problem.prior.penalty(found.point.curve[2])) - found.loss
    return found.point.curve, likelihood, -found.loss - found.log_det / 2, found.promise


def _with_derivative(discrete: bool) -> Callable[..., Any]:
    """The search with the batch last. JAX cannot transpose that, so each mode asks for it."""
    plain = partial(_search, discrete, jax.lax.while_loop)
    reversible = partial(_search, discrete, partial(reversible_while, MOST_STEPS + 1))
    search = jax.custom_jvp(batch_last(plain))

    @batch_last
    def forward(given: Any, steps: Any, change: Any) -> Any:
        return jax.jvp(partial(plain, steps=steps), (given,), (change,))[1]

    @batch_last
    def backward(given: Any, steps: Any, slope: Any) -> Any:
        return jax.vjp(partial(reversible, steps=steps), given)[1](slope)[0]

    @search.defjvp
    def _(inputs: tuple[Any, Any], changes: tuple[Any, Any]) -> tuple[Any, Any]:
        found = search(*inputs)
        modes = partial(forward, *inputs), partial(backward, *inputs)
        return found, linear_map(*modes, changes[0], found)

    return search


_SEARCHES = [_with_derivative(discrete) for discrete in (False, True)]


def _normalised(
    problem: _Problem, count: Array, point: _Point, discrete: bool
) -> tuple[_Point, Array]:
    """The curve scaled to expect `count` values, and its negative log posterior."""
    heights, slopes, bends = point.curve
    masses, mean, variance = segment_moments(problem, heights, slopes, discrete)
    earned = problem.counts * heights + problem.moment * slopes
    mass, loss = total(masses), total(problem.prior.penalty(bends) - earned)
    log_mass = jnp.log(mass)
    masses *= count / mass
    curve = heights + (jnp.log(count) - log_mass), slopes, bends
    return _Point(curve, (masses, mean, variance)), loss + count * log_mass


def segment_moments(
    data: Segments | _Problem, heights: Array, slopes: Array, discrete: bool
) -> tuple[Array, Array, Array]:
    """Each segment's mass from these first `heights`, and its mean and variance from its start."""
    # Each segment is measured from its higher end, so that a steep one cannot overflow.
    peaks = heights + jnp.maximum(slopes, 0) * jnp.maximum(data.widths - data.step, 0)
    level, mean, variance = _exponential(slopes, data.widths)
    if discrete:  # the whole and the fractional part of an exponential variable are independent
        of_cell = _exponential(slopes, data.step)
        level, mean, variance = level / of_cell[0], mean - of_cell[1], variance - of_cell[2]
    return data.widths * level * jnp.exp(peaks), mean, jnp.maximum(variance, 0)


def _exponential(slopes: Array, width: Array) -> tuple[Array, Array, Array]:
    """Of exp(slope * x) up to x = `width`: its mean over its peak, and x's mean and variance.

    On a unit width with the fall f, the mean distance from the peak is d = 1/f - 1/(exp(f) - 1).
    The mean height is 1 / (1 + f(1 - d)), and the variance is -d'(f) = d(1 - d) - (1 - 2d) / f.
    """
    fall = jnp.abs(slopes) * width
    depth = once(tilted_mean(-fall))
    variance = depth * (1 - depth) - (1 - 2 * depth) / (fall + jnp.finfo(fall.dtype).eps)
    # That cancels if the fall is gentle or steep. The variance tends to 1/12 and to d² there.
    least = jnp.maximum(1 / 12 - fall**2 / 240, (depth * (1 - depth)) ** 2)
    variance = jnp.clip(variance, least, jnp.minimum(1 / 12, depth**2))
    mean = depth + (slopes > 0) * (1 - 2 * depth)
    return 1 / (1 + fall * (1 - depth)), width * mean, width**2 * variance


def _step(problem: _Problem, point: _Point, length: Array) -> Step:
    """A Newton step of this `length`. Its determinant is that of the Hessian over the prior's."""
    widths, spans, counts, moment, _, prior = problem
    bends = point.curve[2]
    kinks = spans * jnp.exp(bends)
    masses, mean, variance = point.moments
    moments = masses, masses * mean, masses * (variance + mean**2)
    segments = widths, counts, moment, *moments, kinks, *prior[1:], prior.surprise(bends)
    nothing = (jnp.stack([0 * length] * 3),) * 3
    ((hh, hs, ss), _, (h, s, _)), rules = short_scan(_absorb, nothing, segments, reverse=True)

    slope_pivot = jnp.maximum(ss - hs**2 / hh, 0) + SLOPE_RIDGE + 1e-6 * ss
    slope = -(s - hs / hh * h) / slope_pivot
    height = -(h + hs * slope) / hh

    def advance(change: tuple[Array, ...], segment: tuple[Array, ...]) -> tuple[tuple, Array]:
        (height, slope, bend), (width, kink, rule, carry, precision) = change, segment
        softness, pull, by_height, by_slope = rule
        height += width * slope
        pull = length * pull + by_height * height + by_slope * slope - precision * carry * bend
        bend = once(jnp.clip(-pull * softness, -MAX_BEND_STEP, MAX_BEND_STEP))
        slope -= kink * (jnp.exp(bend) - 1)
        return (height, slope, bend), jnp.stack([height, slope, bend])

    first = length * height, length * slope, 0 * length
    changes = short_scan(advance, first, (shift(widths, 1), kinks, rules, *prior[1:]))[1]
    curve = tuple(old + changes[:, i] for i, old in enumerate(point.curve))
    softness, pull = rules[:, 0], rules[:, 1]
    # Far from the answer, rounding can make it negative. That must not pass for convergence.
    decrement = jnp.abs(total(pull**2 * softness) - height * h - slope * s)
    log_det = jnp.log(hh * slope_pivot) - total(jnp.log(softness * prior.precision))
    return Step(_Point(curve, point.moments), decrement / 2, log_det)


def _absorb(cost: tuple[Array, ...], segment: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
    """Add one segment to the quadratic cost of all that lies to its right, and solve for its bend.

    The cost is in the changes of height (h), slope (s) and bend (b): six second derivatives, and
    three first. The rule for the bend starts with its *softness*, the reciprocal of its pivot.
    """
    (hh, hs, ss), (hb, sb, bb), (h, s, b) = cost
    width, count, moment, mass, first, second, kink, carry, precision, surprise = segment
    # Move the height from the segment's end to its start, and add the segment's own data.
    ss = ss + width * (2 * hs + width * hh) + second
    hs = hs + width * hh + first
    hh = hh + mass
    sb = sb + width * hb
    s = s + width * h + (first - moment)
    h = h + (mass - count)
    # The bend lowers the slope. Where the data would flatten it, exp's own curvature counts too.
    by_height, by_slope = hb - kink * hs, sb - kink * ss
    information = jnp.maximum(bb - kink * (sb + by_slope), 0) + jnp.maximum(-kink * s, 0)
    data_pull = b - kink * s
    softness, pull = 1 / (information + precision), data_pull + precision * surprise
    link = precision * carry * softness
    hh -= by_height * by_height * softness
    hs -= by_height * by_slope * softness
    ss -= by_slope * by_slope * softness
    h -= by_height * pull * softness
    s -= by_slope * pull * softness
    hb, sb, bb = link * by_height, link * by_slope, link * carry * information
    b = link * (data_pull - information * surprise)
    cost = jnp.stack([hh, hs, ss]), jnp.stack([hb, sb, bb]), jnp.stack([h, s, b])
    return cost, jnp.stack([softness, pull, by_height, by_slope])

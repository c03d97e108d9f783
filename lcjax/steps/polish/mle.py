"""The plain maximum-likelihood fit, by an active set method.

The MLE may bend at any value, but does so at only a few. So each round fits a curve with few knots.
It then drops those at which the curve is straight, and adds those where a kink would gain. As in
Dümbgen, Hüsler and Rufibach, *Active Set and EM Algorithms for Log-Concave Densities*.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import Segments, segment_data
from lcjax.steps.polish.solver import Prior, segment_moments, solve
from lcjax.steps.short_arrays import count_less, first_max, pick, running_sum, shift
from lcjax.steps.summary import Blocks

# The knots that a round has room for, past the two ends. The MLE of n values has about 2 n^(1/5).
INNER_KNOTS = 31
# The first round has this many, at even shares of the data.
FIRST_KNOTS = 8
# The counts are scaled to this total. That leaves the MLE alone, and sets how closely it is sought.
TOTAL = 1000.0
# A prior about each round's start keeps the Newton system positive definite. This is its precision.
PRECISION = 1e-2
# After a round that stalls, it grows by this factor, as in Levenberg's method.
STIFFENING = 10.0
# Newton steps in each round.
STEPS_PER_ROUND = 8
# A kink under this, in log density for each mean deviation, is none.
LEAST_KINK = 1e-3
# A new knot starts with this kink.
FIRST_KINK = 0.03
# Rounds go on while the last gained this much in log likelihood for each value.
LEAST_GAIN = 1e-4
# A pull under this, in mean deviations for each value, is worth about that gain.
MOST_PULL = 1e-2
# The limit on rounds.
MOST_ROUNDS = 60
# The MLE is no wider than its data, so this many mean deviations out it has no mass and no kink.
REACH = 40.0


class Fixed(NamedTuple):
    """What no round changes."""

    fine: Segments  # the data, with a knot at every block
    deviation: Array  # its mean distance from its mean


class Search(NamedTuple):
    turn: Array
    curve: Curve
    kinks: Array  # at each fine knot, for the next round; 0 for no knot
    likelihood: Array
    stalls: Array  # how many rounds in a row gained next to nothing
    converged: Array
    goes_on: Array  # whether the caller should `advance` again


def begin(blocks: Blocks, discrete: bool) -> tuple[Search, Fixed]:
    """From about the log density -E|X - x| / (the mean deviation).

    Its kinks lie where the data does, and however far a value is, its tails are about as steep as
    the MLE's. A start as wide as the variance can be too flat to recover from.
    """
    blocks = blocks._replace(counts=blocks.counts * (TOTAL / blocks.counts.sum()))
    inner = jnp.where(blocks.counts > 0, blocks.mean - blocks.step / 2, blocks.high[-1])
    places = jnp.concatenate([blocks.low[:1], inner, blocks.high[-1:]])
    fine = segment_data(blocks, places, discrete)
    deviation = (blocks.counts @ jnp.abs(blocks.mean - fine.mean) + blocks.step) / TOTAL
    fine = _within_reach(fine, deviation)

    shares, zero = running_sum(fine.counts) / TOTAL, jnp.zeros_like(deviation)
    passed = jnp.round(FIRST_KNOTS * shares) / FIRST_KNOTS
    kinks = jnp.where(_can_bend(fine), 2 * (passed - shift(passed, 1)) / deviation, 0)
    # Of a curve, the first round reads only the tilt. So a tent at the median will do.
    median = jnp.where(shares >= 0.5, fine.knots[:-1], jnp.inf).min()
    zeros, is_first = jnp.zeros_like(zero, shape=INNER_KNOTS + 2), np.arange(INNER_KNOTS + 1) == 0
    tent = Curve(median + zeros, zeros, np.where(is_first, 1, -1) / deviation)
    start = Search(zero, tent, kinks, zero - jnp.inf, zero, zero > 0, zero == 0)
    return start, Fixed(fine, deviation)


def advance(last: Search, data: Fixed, discrete: bool) -> Search:
    """One round."""
    # `ranks` is the segment of this round that holds each fine one, and `chosen` the reverse: the
    # fine knot at each of this round's. Spare ones repeat the last.
    (fine, deviation), ranks = data, running_sum(last.kinks > 0)
    chosen = count_less(ranks, np.arange(INNER_KNOTS + 2, dtype=ranks.dtype))
    coarse = _merged(fine, chosen)
    bends = jnp.where(coarse.spans > 0, jnp.log(pick(last.kinks, chosen[:-1]) / coarse.spans), 0)
    slopes = last.curve.onwards(coarse.knots[:-1])[1]
    prior = Prior(bends, 0 * bends, PRECISION * STIFFENING**last.stalls + 0 * bends)
    fit = solve(coarse, prior, bends, slopes, jnp.asarray(STEPS_PER_ROUND), 0, discrete)

    kinks = pick(coarse.spans * jnp.exp(fit.bends), ranks.astype(np.int32))
    kinks = jnp.where((last.kinks > 0) & (kinks * deviation > LEAST_KINK), kinks, 0)
    pulls = _pulls(fine, fit.curve, discrete)
    kinks = jnp.where(_worth_a_knot(pulls, kinks > 0), FIRST_KINK / deviation, kinks)

    is_level = jnp.abs(fit.likelihood - last.likelihood) < LEAST_GAIN * TOTAL
    # A level round ends the search if its last step promised little too. Where kinks crowd at an
    # end, rounding swamps that promise. Then it takes a second level round, and no strong pull.
    is_optimal = (last.stalls > 0) & (pulls.max() < MOST_PULL * TOTAL * deviation)
    converged = is_level & (((fit.promise < LEAST_GAIN * TOTAL) & (last.stalls == 0)) | is_optimal)
    goes_on = ~converged & (last.turn + 1 < MOST_ROUNDS) & jnp.isfinite(fit.likelihood)
    stalls = jnp.where(is_level, last.stalls + 1, 0)
    return Search(last.turn + 1, fit.curve, kinks, fit.likelihood, stalls, converged, goes_on)


def _can_bend(fine: Segments) -> Array:
    """Of knots that coincide, the last stands for all."""
    return (fine.spans > 0) & (fine.widths > 0)


def _merged(fine: Segments, chosen: Array) -> Segments:
    """The same data with only the knots at these places."""
    knots = pick(fine.knots, chosen)
    terms = fine.counts, fine.counts * (fine.knots[:-1] - fine.mean) + fine.moment
    counts, totals = (jnp.diff(pick(jnp.append(0, running_sum(x)), chosen)) for x in terms)
    return Segments(knots, counts, totals - counts * (knots[:-1] - fine.mean), fine.step)


def _pulls(fine: Segments, curve: Curve, discrete: bool) -> Array:
    """At each fine knot t, the likelihood's slope in a kink there. At the MLE, none is positive.

    It is the curve's sum of max(t - x, 0), less the data's.
    """
    heights, slopes = curve.onwards(fine.knots[:-1])
    masses, means, _ = segment_moments(fine, heights, slopes, discrete)
    surplus, moment = masses - fine.counts, masses * means - fine.moment
    rises = running_sum(surplus) * fine.widths - moment
    return jnp.where(_can_bend(fine), running_sum(rises) - rises, 0)


def _worth_a_knot(pulls: Array, is_knot: Array) -> Array:
    """The peaks of the `pulls`. If there is no room for all, the highest, while there is any."""
    peaks = (pulls > 0) & (pulls >= shift(pulls, 1)) & (pulls > shift(pulls, -1)) & ~is_knot
    room, highest = INNER_KNOTS - is_knot.sum(), first_max(jnp.where(peaks, pulls, 0))
    return peaks & ((peaks.sum() <= room) | ((room > 0) & (np.arange(len(pulls)) == highest)))


def _within_reach(data: Segments, deviation: Array) -> Segments:
    """The same likelihood with no knot beyond `REACH`.

    A far value then pulls on the straight end of the curve. A knot there would cost all precision.
    """
    ends = data.mean + jnp.array([-1.0, 1.0]) * (REACH * deviation + 3 * data.step)
    ends = jnp.where(data.step > 0, jnp.round(ends / data.step) * data.step, ends)
    knots = jnp.clip(data.knots, *ends)
    moment = data.moment + data.counts * (data.knots - knots)[:-1]
    return data._replace(knots=knots, moment=moment)

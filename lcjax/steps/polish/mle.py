"""The plain maximum-likelihood fit: the same solver, with a prior that fades away."""

import os

import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import Segments, segment_data
from lcjax.steps.polish.solver import Prior, Solution, solve
from lcjax.steps.short_arrays import first_true, running_sum, shift
from lcjax.steps.summary import Blocks

# The prior is the barrier of an interior-point method. Its precision in round k is FADING^k.
FADING = float(os.environ.get("FADING", 0.1))
# The least precision, which keeps the Newton system positive definite in float32.
LEAST_PRECISION = 1e-6
# So many rounds bring the precision down to that.
LEAST_ROUNDS = int(os.environ.get("ROUNDS", 7))
# Newton steps in each round.
STEPS_PER_ROUND = int(os.environ.get("STEPS", 15))
# Further rounds go on while the last gained LEAST_GAIN * n in log likelihood.
LEAST_GAIN = 1e-4
# The limit on rounds, so that one slow dataset cannot hold up its chunk.
MOST_ROUNDS = 40
# The MLE is no wider than its data, so this many mean deviations out it has no mass and no kink.
REACH = 40.0
# A knot with no data beside it starts with the kink of this count, so that its log is finite.
_LEAST_COUNT = 1e-4


def maximum_likelihood(blocks: Blocks, discrete: bool) -> tuple[Curve, Array]:
    """The log-concave MLE, with a knot at every block; and whether it converged."""
    inner = jnp.where(blocks.counts > 0, blocks.mean - blocks.step / 2, blocks.high[-1])
    knots = jnp.concatenate([blocks.low[:1], inner, blocks.high[-1:]])
    data, deviation = _within_reach(segment_data(blocks, knots, discrete))
    start, zeros = _start(data, deviation), jnp.zeros_like(data.counts)

    def is_gaining(gain: Array) -> Array:
        return gain > LEAST_GAIN * data.total

    def goes_on(state: tuple[Array, Solution, Array]) -> Array:
        turn, _, gain = state
        return (turn < LEAST_ROUNDS) | (is_gaining(gain) & (turn < MOST_ROUNDS))

    def advance(state: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
        turn, last, _ = state
        prior = Prior(start.bends, zeros, zeros + jnp.maximum(FADING**turn, LEAST_PRECISION))
        steps = jnp.asarray(STEPS_PER_ROUND)
        fit = solve(data, prior, last.bends, last.curve.slopes, steps, 0, discrete)
        return turn + 1, fit, fit.likelihood - last.likelihood

    _, fit, gain = lax.while_loop(goes_on, advance, (zeros[0], start, zeros[0]))
    return fit.curve, ~is_gaining(gain)


def _within_reach(data: Segments) -> tuple[Segments, Array]:
    """The same likelihood with no knot beyond `REACH`, and the data's mean deviation.

    A far value then pulls on the straight end of the curve. A knot there would cost all precision.
    """
    distances = jnp.abs(data.counts * (data.knots[:-1] - data.mean) + data.moment)
    deviation = (distances.sum() + data.step) / data.total
    ends = data.mean + jnp.array([-1.0, 1.0]) * (REACH * deviation + 3 * data.step)
    ends = jnp.where(data.step > 0, jnp.round(ends / data.step) * data.step, ends)
    knots = jnp.clip(data.knots, *ends)
    moment = data.moment + data.counts * (data.knots - knots)[:-1]
    return data._replace(knots=knots, moment=moment), deviation


def _start(data: Segments, deviation: Array) -> Solution:
    """The bends and slopes of the log density -E|X - x| / `deviation`.

    Its bends lie where the data does, and however far a value is, its tails are about as steep as
    the MLE's. A start as wide as the variance can be too flat to recover from.
    """
    kinks = (data.counts + shift(data.counts, 1) + _LEAST_COUNT) / data.total / deviation
    slopes, used = 1 / deviation - running_sum(kinks), data.widths > 0
    slopes = slopes.clip(slopes.min(where=used, initial=1 / deviation), slopes[first_true(used)])
    bends, zero = jnp.log(kinks / jnp.where(data.spans > 0, data.spans, 1)), 0 * deviation
    return Solution(Curve(data.knots, 0 * data.knots, slopes), bends, zero, zero, zero > 0)

"""Place the ends of the kept data, at the data's own precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.polish.comparison import Comparison, deviance, shift
from lcjax.summary import Blocks

# The shortest path has settled the core; only this share of its data at each end is in question.
CORE_TAIL = 0.15
# The body of the data ends where its density drops to this share of the fit's...
DROP = 0.35
# ...and does not resume after a drop whose log likelihood ratio passes this.
DROP_EVIDENCE = 7.0
# A tail holds values this many decay lengths out: a clean sample passes that once in 400 times.
TAIL_REACH = 6.0
# Its mean distance may be this many times an exponential's, or more if chance explains that.
TAIL_SLACK = 1.3
# Slopes fitted to n values are trusted to a factor of 1 + this / n.
SLOPE_DOUBT = 30.0
# A tail ends when less than this count is left to keep.
LEAST_REMAINDER = 0.3


class _Side(NamedTuple):
    """The blocks as seen from the centre towards one end; positions increase outwards."""

    near: Array
    far: Array
    mean: Array
    count: Array
    trusted: Array
    density: Array
    steepness: Array
    within: Array
    gap: Array  # the count expected in the gap on the near side
    outward: Array  # the blocks from the end of the core on


def trim(
    blocks: Blocks, fit: Comparison, trusted: Array, inside: Array, impute: Array
) -> tuple[Blocks, Array]:
    """Empty the blocks beyond the ends. Also return the ends of the body, which excludes tails.

    `blocks` holds the counts that screening left; those not `trusted` are the fit's own guesses.
    The ends pass over such guesses only if `impute` is set.
    """
    index = jnp.arange(len(blocks.count))
    below = jnp.cumsum(jnp.where(inside, blocks.count, 0))
    n = below[-1]
    core_start, core_end = _first(below > CORE_TAIL * n), _first(below >= (1 - CORE_TAIL) * n)

    def both(left: Array, right: Array) -> Array:
        return jnp.stack([left[::-1], right])

    sides = _Side(
        near=both(-blocks.high, blocks.low),
        far=both(-blocks.low, blocks.high),
        mean=both(-blocks.mean, blocks.mean),
        count=both(blocks.count, blocks.count),
        trusted=both(trusted, trusted),
        density=both(fit.density, fit.density),
        steepness=jnp.maximum(both(fit.slope, -fit.slope), 0),
        within=both(fit.within, fit.within),
        gap=both(fit.after, fit.before),
        outward=both(index <= core_start, index >= core_end),
    )

    def one_end(side: _Side) -> tuple[Array, ...]:
        body = _end_of_body(side)
        last = _end_of_tail(side, body, n, blocks.step, impute)
        return side.far[body], last, *_part_of_next(side, last, blocks.step)

    body, last, end, part = jax.vmap(one_end)(sides)
    first, last, low, high = index[-1] - last[0], last[1], -end[0], end[1]
    whole = (index >= first) & (index <= last)
    part = jnp.where(index == first - 1, part[0], jnp.where(index == last + 1, part[1], 0))
    lows, highs = jnp.clip(blocks.low, low, high), jnp.clip(blocks.high, low, high)
    mean = jnp.where(whole, blocks.mean, (lows + highs) / 2)
    kept = blocks._replace(
        low=lows, high=highs, mean=mean, count=jnp.where(whole, blocks.count, part)
    )
    return kept, body * jnp.array([-1, 1])


def _end_of_body(side: _Side) -> Array:
    """A CUSUM test, outwards, for a drop in density below the fit."""
    index, start = jnp.arange(len(side.count)), jnp.argmax(side.outward)
    expected = side.within + side.gap
    credit = jnp.minimum(side.count, expected + 2 * jnp.sqrt(expected) + 1) * -jnp.log(DROP)
    gain = credit - (1 - DROP) * expected
    gain = jnp.cumsum(
        jnp.where(index > start, jnp.where(side.trusted, gain, jnp.minimum(gain, 0)), 0)
    )
    # A long empty gap is a drop, however many values follow it.
    after_gap = shift(gain, 1) - (1 - DROP) * side.gap
    drawdown = lax.cummax(shift(gain, 1)) - jnp.minimum(gain, after_gap)
    dropped = (index > start) & (drawdown > DROP_EVIDENCE)
    # Where the fit expects under one more value, the tail's own rule is the better judge.
    body = side.trusted & (side.density > side.steepness) & side.outward & (index < _first(dropped))
    return jnp.argmax(jnp.where(body | (index == start), gain, -jnp.inf))


def _end_of_tail(side: _Side, body: Array, n: Array, step: Array, impute: Array) -> Array:
    """Go on while the values past the body could be an exponential tail of it."""
    index = jnp.arange(len(side.count))
    density = side.density[body] * jnp.exp(-side.steepness[body] * (side.far - side.mean)[body])
    beyond = jnp.where(index > body, side.count, 0)
    passed = jnp.cumsum(beyond)
    decay = jnp.minimum(passed / density, (1 + SLOPE_DOUBT / n) / side.steepness[body])
    # Judged from n values, an exponential's tail probability becomes that of a power law.
    others = jnp.maximum(n - 1, 1)
    reach = others * jnp.expm1(TAIL_REACH / others)
    distance = jnp.maximum(side.mean - side.far[body] - step / 2, 0)
    stretch = jnp.cumsum(beyond * distance) / (passed * decay * TAIL_SLACK)
    lengths = (side.near - side.far[body]) / decay
    too_far = lengths > reach + jnp.log1p(passed)
    too_spread = (stretch > 1) & (passed * (stretch - 1 - jnp.log(stretch)) > reach)
    too_late = deviance(passed - beyond, passed * (1 - jnp.exp(-lengths / TAIL_SLACK))) < -reach
    stop = _first((index > body) & (too_far | too_spread | too_late))
    worthwhile = (passed[stop - 1] - passed + beyond > LEAST_REMAINDER) & (side.trusted | impute)
    return jnp.where((beyond > 0) & (index < stop) & worthwhile, index, body).max()


def _part_of_next(side: _Side, last: Array, step: Array) -> tuple[Array, Array]:
    """The end, and the count taken from the next block if a hard edge lies within it.

    The block's count and mean fix where its density steps down from the fit's to a lower level.
    """
    after = jnp.minimum(last + 1, len(side.count) - 1)
    width, filled = (side.far - side.near)[after], side.count[after] / side.density[last]
    part = filled * (width - 2 * (side.mean - side.near)[after]) / (width - filled)
    part = jnp.clip(part, 0, filled)
    part = jnp.where(step > 0, jnp.round(part / step) * step, part)
    count = jnp.minimum(part * side.density[last], side.count[after])
    real = (after > last) & (side.gap[after] < TAIL_REACH) & (filled < width) & (count > 2)
    return jnp.where(real, side.near[after] + part, side.far[last]), jnp.where(real, count, 0)


def _first(mask: Array) -> Array:
    """The first true place, or the length."""
    return jnp.where(mask, jnp.arange(len(mask)), len(mask)).min()

"""Place the ends of the kept data, at the data's own precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.steps.polish.comparison import Comparison, deviance
from lcjax.steps.short_arrays import first_max, first_true, running_max, running_sum, shift
from lcjax.steps.summary import Blocks

# The shortest path has settled the core; only this share of its data at each end is in question.
CORE_TAIL = 0.15
# The body of the data ends where its density drops to this share of the fit's...
DROP = 0.35
# ...and to resume after a drop whose log likelihood ratio passes this, it must win back the second
# figure times the surplus for each block of the drop. A valley cannot; a chance hole can.
DROP_EVIDENCE, DROP_PENALTY = 6.0, 3.0
# A tail holds values this many decay lengths out: a clean sample passes that once in 400 times.
TAIL_REACH = 6.0
# Its mean distance may be this many times an exponential's, or more if chance explains that.
TAIL_SLACK = 1.3
# Slopes fitted to n values are trusted to a factor of 1 + this / n.
SLOPE_DOUBT = 30.0
# A block surely below this share of the fit holds a hard edge; `_part_of_next` finds it.
CLIFF = 0.5
# The density at the end of the body is checked against this many blocks.
EDGE_BLOCKS = 4
# A tail ends when less than this count is left to keep.
LEAST_REMAINDER = 0.3


class _Side(NamedTuple):
    """The blocks as seen from the centre towards one end; positions increase outwards."""

    near: Array
    far: Array
    mean: Array
    counts: Array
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
    index = jnp.arange(len(blocks.counts))
    below = running_sum(jnp.where(inside, blocks.counts, 0))
    n = below[-1]
    core_start, core_end = (
        first_true(below > CORE_TAIL * n),
        first_true(below >= (1 - CORE_TAIL) * n),
    )

    def both(left: Array, right: Array) -> Array:
        return jnp.stack([left[::-1], right])

    sides = _Side(
        near=both(-blocks.high, blocks.low),
        far=both(-blocks.low, blocks.high),
        mean=both(-blocks.mean, blocks.mean),
        counts=both(blocks.counts, blocks.counts),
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

    # In turn, not side by side: XLA would fuse the reversal into every use, and not vectorise it.
    body, last, end, part = jax.lax.map(one_end, sides)
    first, last, low, high = index[-1] - last[0], last[1], -end[0], end[1]
    whole = (index >= first) & (index <= last)
    part = jnp.where(index == first - 1, part[0], jnp.where(index == last + 1, part[1], 0))
    lows, highs = jnp.clip(blocks.low, low, high), jnp.clip(blocks.high, low, high)
    mean = jnp.where(whole, blocks.mean, (lows + highs) / 2)
    kept = blocks._replace(
        low=lows, high=highs, mean=mean, counts=jnp.where(whole, blocks.counts, part)
    )
    return kept, body * jnp.array([-1, 1])


def _end_of_body(side: _Side) -> Array:
    """A CUSUM test, outwards, for a drop in density below the fit."""
    index, start = jnp.arange(len(side.counts)), first_true(side.outward)
    expected = jnp.minimum(side.within + side.gap, side.counts.sum())
    credit = jnp.minimum(side.counts, expected + 2 * jnp.sqrt(expected) + 1) * -jnp.log(DROP)
    gain = credit - (1 - DROP) * expected
    gain = running_sum(
        jnp.where(index > start, jnp.where(side.trusted, gain, jnp.minimum(gain, 0)), 0)
    )
    # A long empty gap is a drop, however many values follow it.
    before = shift(gain, 1)
    drawdown = running_max(before, index == 0) - jnp.minimum(
        gain, before - (1 - DROP) * jnp.minimum(side.gap, expected)
    )
    gain -= DROP_PENALTY * running_sum(jnp.maximum(drawdown - DROP_EVIDENCE, 0) * (index > start))
    # Where the fit expects under one more value, the tail's own rule is the better judge.
    body = side.trusted & (side.density > side.steepness) & side.outward
    return first_max(jnp.where(body | (index == start), gain, -jnp.inf))


def _end_of_tail(side: _Side, body: Array, n: Array, step: Array, impute: Array) -> Array:
    """Go on while the values past the body could be an exponential tail of it."""
    index = jnp.arange(len(side.counts))
    density = side.density[body] * jnp.exp(-side.steepness[body] * (side.far - side.mean)[body])
    # A fit that has rounded off a hard edge is too low there; the data shows by how much.
    last_few = (index <= body) & (index > body - EDGE_BLOCKS)
    seen, expected = (
        jnp.where(last_few, x, 0).sum() for x in (side.counts, side.within + side.gap)
    )
    density *= jnp.clip((seen - jnp.sqrt(seen)) / expected, 1, 1 / DROP)
    beyond = jnp.where(index > body, side.counts, 0)
    passed = running_sum(beyond)
    decay = jnp.minimum(passed / density, (1 + SLOPE_DOUBT / n) / side.steepness[body])
    # Judged from n values, an exponential's tail probability becomes that of a power law.
    others = jnp.maximum(n - 1, 1)
    reach = others * jnp.expm1(TAIL_REACH / others)
    distance = jnp.maximum(side.mean - side.far[body] - step / 2, 0)
    stretch = running_sum(beyond * distance) / (passed * decay * TAIL_SLACK)
    lengths = (side.near - side.far[body]) / decay
    too_far = lengths > reach + jnp.log1p(passed)
    too_spread = (stretch > 1) & (passed * (stretch - 1 - jnp.log(stretch)) > reach)
    too_late = deviance(passed - beyond, passed * (1 - jnp.exp(-lengths / TAIL_SLACK))) < -reach
    cut_off = ~side.trusted & (side.gap > TAIL_REACH)
    cliff = deviance(side.counts, side.within * CLIFF) < -reach
    stop = first_true((index > body) & (too_far | too_spread | too_late | cut_off | cliff))
    worthwhile = (passed[stop - 1] - passed + beyond > LEAST_REMAINDER) & (side.trusted | impute)
    return jnp.where((beyond > 0) & (index < stop) & worthwhile, index, body).max()


def _part_of_next(side: _Side, last: Array, step: Array) -> tuple[Array, Array]:
    """The end, and the count taken from the next block if a hard edge lies within it.

    The block's count and mean fix where its density steps down from the fit's to a lower level.
    """
    after = jnp.minimum(last + 1, len(side.counts) - 1)
    width, filled = (side.far - side.near)[after], side.counts[after] / side.density[last]
    part = filled * (width - 2 * (side.mean - side.near)[after]) / (width - filled)
    part = jnp.clip(part, 0, filled)
    part = jnp.where(step > 0, jnp.round(part / step) * step, part)
    count = jnp.minimum(part * side.density[last], side.counts[after])
    real = (after > last) & (side.gap[after] < TAIL_REACH) & (filled < width) & (count > 2)
    # A spike's count is the fit's own guess. An edge read into it would confirm itself each round.
    real &= side.trusted[after]
    return jnp.where(real, side.near[after] + part, side.far[last]), jnp.where(real, count, 0)

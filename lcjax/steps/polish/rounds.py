"""Alternate between finding the noise (the outliers) beside a curve, and refitting the rest.

The rounds find only a local optimum, so two starts are tried. The narrow one is the coarse fit that
the shortest path gave, which may have lost a tail. The wide one is a fit to all the data near that.
The rounds go on from the one whose model of curve and noise has the higher penalised likelihood.

Positions are standardised: the shortest interval that holds half of the data lies within [-1, 1].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import once
from lcjax.steps.noise import Cells, find_noise, measure_cells
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.polish.knots import Segments
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.projection.basin import find_basin
from lcjax.steps.short_arrays import extent, minima, running_sum, shift, sums, total
from lcjax.steps.summary import Blocks, Summary

# The numbers of the rounds. The first starts from the path.
PATH = 0
# The second refits all the data within reach.
WIDE = 1
# The third goes on from the better of those two.
BETTER = 2
# Later rounds are left out if both starts keep the same data, to within this count.
AGREED = 0.05
# Counts of up to 1 / TRUST times what a fitted curve expects are no noise, however large the
# sample: the data need not be exactly log-concave.
TRUST = 0.9
# The same for the path, which is coarse.
PATH_TRUST = 0.5
# The wide start reaches REACH * (the range that was kept) to each side. Further values are noise.
REACH = 4.0
# Among n values, some m form a cluster r times its own width from all others with a chance near
# n r^(1 - m). If few values are within reach, r rises above REACH until that chance is this.
CHANCE = 0.01
# The wide start stops at a gap where the curve expects this many independent values. One typo past
# a hard edge would otherwise make it the worse start, and a tail at the other end would stay lost.
VOID = 40.0


class Fixed(NamedTuple):
    """What no round changes."""

    blocks: Blocks
    cells: Cells
    least: Array  # if the noise would leave no more than this count, all within reach is kept


class Rounds(NamedTuple):
    """Where the rounds stand."""

    turn: Array  # the number of the next round
    fit: Refit
    cost: Array  # the penalised negative log likelihood of the curve before `fit`, with its noise
    shares: Array  # of each block, from 0 to 1: what that noise left, and `fit` was fitted to
    goes_on: Array  # whether the caller should `advance` again


def begin(summary: Summary, pieces: PilotPieces) -> tuple[Rounds, Fixed]:
    """From the shortest path through the pilot."""
    blocks, least = summary.blocks, summary.least_kept
    path, counts = find_basin(blocks, pieces)
    # The first round reads only the curve and those counts. All else just has its shape.
    data, zero = Segments(path.knots, counts, counts, blocks.step), jnp.zeros_like(least)
    start = Refit.of(blocks.counts, data, path, counts)
    state = Rounds(zero + PATH, start, zero, blocks.counts, jnp.ones_like(zero, bool))
    return state, Fixed(blocks, measure_cells(blocks), least)


def advance(state: Rounds, data: Fixed, discrete: bool) -> Rounds:
    """One round."""
    (blocks, cells, least), turn, fit = data, state.turn, state.fit
    trust = jnp.where(turn == PATH, PATH_TRUST, TRUST)
    last = turn == blocks.size.most_rounds - 1
    noise = find_noise(blocks, cells, fit.curve, _near_median(fit.data), trust, discrete)
    # Until the last round, noise that is less dense than the curve takes nothing from it. The next
    # curve would be lower there, which would make the same data look still more like noise.
    shares = jnp.where(last, noise.shares, noise.rough_shares)
    cost = jnp.where(total(shares * blocks.counts) > least, noise.cost, jnp.inf)
    shares = jnp.where((turn == BETTER) & ~(cost <= state.cost), state.shares, shares)

    counts, low, high = _kept(blocks, once(shares), last)
    # One value may be most of the data, but no curve runs through it alone.
    enough = (total(counts) > least) & (high > low)
    wide = _within_reach(data, counts, low, high, enough, noise.gap_counts)
    counts = once(jnp.where((turn == WIDE) | ~enough, wide, counts))
    agree = total(jnp.abs(counts - noise.shares * blocks.counts)) < AGREED
    goes_on = ~last & ~(agree & (turn + 1 == blocks.size.least_rounds))
    fit = refit(blocks.with_counts(counts), fit, fresh=True, discrete=discrete)
    return Rounds(turn + 1, fit, cost, shares, goes_on)


def _near_median(data: Segments) -> Array:
    """The start of the segment that holds the median."""
    through = running_sum(data.counts)
    return jnp.where(through >= through[-1] / 2, data.knots[:-1], data.knots[-1]).min()


def _kept(blocks: Blocks, shares: Array, last: Array) -> tuple[Array, Array, Array]:
    """The curve's part of the data, over the range in which it is most of the data; and that range.

    Further out, its part reflects the curve more than the data. The `last` round keeps such blocks
    too, as far as the curve's count from there outwards is over a half.
    """
    counts = once(blocks.counts * shares)
    below = running_sum(counts)
    tail_counts = jnp.minimum(below, below[-1] - below + counts)
    sure = (counts > 0) & ((shares > 0.5) | (last & (tail_counts > 0.5)))
    low, high = extent(blocks.low, blocks.high, sure)
    return jnp.where((blocks.mean >= low) & (blocks.mean <= high), counts, 0), low, high


def _within_reach(
    data: Fixed, kept: Array, low: Array, high: Array, enough: Array, gap_counts: Array
) -> Array:
    """All the counts near those `kept` from `low` to `high`; if those are not `enough`, near ±1.

    `gap_counts` is what the curve expects in the gap before each block.
    """
    (blocks, cells, least), x = data, data.blocks.mean
    n, near = sums(blocks.counts, jnp.where(jnp.abs(x) <= REACH, blocks.counts, 0))
    # If much is outside the support, too little may lie near ±1 as well. Then all is taken.
    radius = jnp.where(near >= least, 1, jnp.inf)
    low, high = jnp.where(enough, low, -radius), jnp.where(enough, high, radius)
    reach = REACH * jnp.maximum(high - low, 1)
    cluster = blocks.between(low - reach, high + reach)
    r = (n / CHANCE) ** (1 / jnp.maximum(total(cluster.counts) - 1, 1))
    reach = jnp.where(r > REACH, r * jnp.maximum(cluster.high[-1] - cluster.low[0], 1), reach)

    # `cells.unit` values count as one independent value. A curve through few values is unsure.
    void_count = VOID * jnp.maximum(cells.unit, shift(cells.unit, 1))
    void, previous = enough & (gap_counts > void_count * jnp.maximum(r / REACH, 1)), shift(x, 1)
    down, up = minima(
        jnp.where(void & (previous < low), jnp.minimum(-x, reach - low), reach - low),
        jnp.where(void & (x > high), jnp.minimum(previous, high + reach), high + reach),
    )
    # An inner block of which under a quarter was kept is a spike, and keeps that smaller count. In
    # full it would distort the wide start, which could then not win a lost tail back.
    spike = enough & (x > low) & (x < high) & (kept < PATH_TRUST**2 * blocks.counts)
    within = (blocks.high >= -down) & (blocks.low <= up)
    return jnp.where(within, jnp.where(spike, kept, blocks.counts), 0)

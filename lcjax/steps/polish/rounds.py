"""Alternate between finding the noise (the outliers) beside a curve, and refitting the rest.

The rounds find only a local optimum, so two starts are tried. The narrow one is the coarse fit that
the shortest path gave, which may have lost a tail. The wide one is a fit to all the data near that.
The rounds go on from the one whose model of curve and noise has the higher penalised likelihood.

Positions are standardised: the shortest interval that holds half of the data lies within [-1, 1].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.control import select
from lcjax.steps.curve import path_curve
from lcjax.steps.noise import Cells, find_noise, measure_cells
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.projection.basin import Basin
from lcjax.steps.short_arrays import first_true, running_sum, shift
from lcjax.steps.sizes import size_of
from lcjax.steps.summary import Blocks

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


def begin(blocks: Blocks, basin: Basin, least: Array) -> tuple[Rounds, Fixed]:
    n = blocks.counts.sum()
    path = path_curve(basin, n, size_of(blocks.counts).knots)
    start = Refit.before_any(blocks.between(path.knots[0], path.knots[-1]), path)
    # The first round reads neither the cost nor the shares, so only their shapes matter.
    state = Rounds(jnp.full_like(n, PATH), start, n, blocks.counts, jnp.ones_like(n, bool))
    return state, Fixed(blocks, measure_cells(blocks), least)


def advance(state: Rounds, data: Fixed, discrete: bool) -> Rounds:
    count = size_of(data.blocks.counts).rounds_at_once
    return lax.fori_loop(0, count, lambda _, state: _round(state, *data, discrete), state)


def _round(state: Rounds, blocks: Blocks, cells: Cells, least: Array, discrete: bool) -> Rounds:
    turn, fit = state.turn, state.fit
    trust = jnp.where(turn == PATH, PATH_TRUST, TRUST)
    last = turn == size_of(blocks.counts).most_rounds - 1
    below = running_sum(fit.kept.counts)
    median_block = first_true(below >= below[-1] / 2)
    noise = find_noise(blocks, cells, fit.curve, median_block, trust, discrete)
    # Until the last round, noise that is less dense than the curve takes nothing from it. The next
    # curve would be lower there, which would make the same data look still more like noise.
    shares = jnp.where(last, noise.shares, noise.rough_shares)
    cost = jnp.where((shares * blocks.counts).sum() > least, noise.cost, jnp.inf)
    shares = jnp.where((turn == BETTER) & ~(cost <= state.cost), state.shares, shares)

    kept = _kept(blocks, shares, last)
    wide = (turn == WIDE) | ~_is_enough(kept, least)
    kept = select(wide, _within_reach(blocks, cells, kept, noise.gap_counts, least), kept)
    goes_on = ~last & ~(jnp.abs(kept.counts - noise.shares * blocks.counts).sum() < AGREED)
    fit = refit(kept, fit, fresh=jnp.asarray(True), discrete=discrete)
    return Rounds(turn + 1, fit, cost, shares, goes_on)


def _is_enough(kept: Blocks, least: Array) -> Array:
    """One value may be most of the data, but no curve runs through it alone."""
    return (kept.counts.sum() > least) & (kept.high[-1] > kept.low[0])


def _kept(blocks: Blocks, shares: Array, last: Array) -> Blocks:
    """The curve's part of the data, over the range in which it is most of the data.

    Further out, its part reflects the curve more than the data. The `last` round keeps such blocks
    too, as far as the curve's count from there outwards is over a half.
    """
    counts = blocks.counts * shares
    below = running_sum(counts)
    tail_counts = jnp.minimum(below, below[-1] - below + counts)
    sure = (counts > 0) & ((shares > 0.5) | (last & (tail_counts > 0.5)))
    low = jnp.where(sure, blocks.mean, jnp.inf).min()
    high = jnp.where(sure, blocks.mean, -jnp.inf).max()
    return blocks._replace(counts=counts).between(low, high)


def _within_reach(
    blocks: Blocks, cells: Cells, kept: Blocks, gap_counts: Array, least: Array
) -> Blocks:
    """All the data near what was `kept`; or, if that is too little, near [-1, 1].

    `gap_counts` is what the curve expects in the gap before each block.
    """
    enough = _is_enough(kept, least)
    # If much is outside the support, too little may lie near [-1, 1] as well. Then all is taken.
    near = jnp.where(jnp.abs(blocks.mean) <= REACH, blocks.counts, 0).sum() >= least
    radius = jnp.where(near, 1, jnp.inf)
    low, high = jnp.where(enough, kept.ends, jnp.stack([-radius, radius]))
    reach = REACH * jnp.maximum(high - low, 1)
    cluster = blocks.between(low - reach, high + reach)
    r = (blocks.counts.sum() / CHANCE) ** (1 / jnp.maximum(cluster.counts.sum() - 1, 1))
    reach = jnp.where(r > REACH, r * jnp.maximum(jnp.diff(cluster.ends)[0], 1), reach)

    # `cells.unit` values count as one independent value. A curve through few values is unsure.
    void_count = VOID * jnp.maximum(cells.unit, shift(cells.unit, 1))
    void = enough & (gap_counts > void_count * jnp.maximum(r / REACH, 1))
    previous = shift(blocks.mean, 1)
    # An inner block of which under a quarter was kept is a spike, and keeps that smaller count. In
    # full it would distort the wide start, which could then not win a lost tail back.
    spike = enough & (blocks.mean > low) & (blocks.mean < high)
    spike &= kept.counts < PATH_TRUST**2 * blocks.counts
    return blocks._replace(counts=jnp.where(spike, kept.counts, blocks.counts)).between(
        jnp.where(void & (previous < low), blocks.mean, -jnp.inf).max(initial=low - reach),
        jnp.where(void & (blocks.mean > high), previous, jnp.inf).min(initial=high + reach),
    )

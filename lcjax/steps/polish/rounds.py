"""Alternate between finding the noise and refitting the rest, from two starts.

Each round can only improve on its start. The shortest path is a narrow one, and may have cut off a
tail or a rare count. All the data within reach is a wide one. The noise model's cost decides.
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

# Each round finds the noise beside the last curve, and refits. The first starts from the path.
PATH = 0
# The second refits all the data within reach.
WIDE = 1
# The third goes on from the better of those two.
BETTER = 2
# Later rounds are left out if both starts keep the same data, to within this count.
AGREED = 0.05
# The `trust` of `find_noise` in a fit: it may be off by a tenth if the data is not log-concave.
TRUST = 0.9
# The same for the coarse path, which may be off by a half.
PATH_TRUST = 0.5
# The wide start reaches REACH * (the range that was kept) to each side. Further values are noise.
REACH = 4.0
# Some m of n values lie r times their range from the next with a chance near n r^(1 - m). The start
# reaches further until that chance is down to this, since a few values may lie close by accident.
CHANCE = 0.01
# It stops at a gap where the curve expects this many values. Otherwise one typo past a hard edge
# would spoil the fit at the other end as well.
VOID = 40.0


class Fixed(NamedTuple):
    blocks: Blocks
    cells: Cells
    least: Array  # the count to keep; if the noise would leave less, all within reach is kept


class Rounds(NamedTuple):
    """Where the rounds stand."""

    turn: Array
    fit: Refit
    cost: Array  # of the noise beside the last round's curve
    shares: Array  # what that noise left to the curve
    goes_on: Array


def begin(blocks: Blocks, basin: Basin, least: Array) -> tuple[Rounds, Fixed]:
    n = blocks.counts.sum()
    path = path_curve(basin, n, size_of(blocks.counts).knots)
    start = Refit.before_any(blocks.between(path.knots[0], path.knots[-1]), path)
    state = Rounds(jnp.full_like(n, PATH), start, n, blocks.counts, jnp.ones_like(n, bool))
    return state, Fixed(blocks, measure_cells(blocks), least)


def advance(state: Rounds, data: Fixed, discrete: bool) -> Rounds:
    count = size_of(data.blocks.counts).rounds[0]
    return lax.fori_loop(0, count, lambda _, state: _round(state, *data, discrete), state)


def _round(state: Rounds, blocks: Blocks, cells: Cells, least: Array, discrete: bool) -> Rounds:
    turn, fit = state.turn, state.fit
    trust, last = (
        jnp.where(turn == PATH, PATH_TRUST, TRUST),
        turn == size_of(blocks.counts).rounds[1] - 1,
    )
    below = running_sum(fit.kept.counts)
    centre = first_true(below >= below[-1] / 2)
    noise = find_noise(blocks, cells, fit.curve, centre, trust, discrete)
    # Until the last round a thin slab takes nothing: the next curve would lack that part, and so
    # confirm the slab.
    shares = jnp.where(last, noise.shares, noise.rough_shares)
    cost = jnp.where((shares * blocks.counts).sum() > least, noise.cost, jnp.inf)
    shares = jnp.where((turn == BETTER) & ~(cost <= state.cost), state.shares, shares)

    kept = _kept(blocks, shares, last)
    wide = (turn == WIDE) | ~_is_enough(kept, least)
    kept = select(wide, _within_reach(blocks, cells, kept, noise.missing, least), kept)
    goes_on = ~last & ~(jnp.abs(kept.counts - noise.shares * blocks.counts).sum() < AGREED)
    return Rounds(turn + 1, refit(kept, fit, jnp.asarray(True), discrete), cost, shares, goes_on)


def _is_enough(kept: Blocks, least: Array) -> Array:
    """One value may be most of the data, but no curve runs through it alone."""
    return (kept.counts.sum() > least) & (kept.high[-1] > kept.low[0])


def _kept(blocks: Blocks, shares: Array, last: Array) -> Blocks:
    """The curve's part of the data, over the range in which it is most of the data.

    Further out its part is its own guess, and would confirm itself. The `last` round keeps that
    too, for as long as it rounds to a value.
    """
    counts = blocks.counts * shares
    below = running_sum(counts)
    beyond = jnp.minimum(below, below[-1] - below + counts)
    sure = (counts > 0) & ((shares > 0.5) | (last & (beyond > 0.5)))
    low = jnp.where(sure, blocks.mean, jnp.inf).min()
    high = jnp.where(sure, blocks.mean, -jnp.inf).max()
    return blocks._replace(counts=counts).between(low, high)


def _within_reach(
    blocks: Blocks, cells: Cells, kept: Blocks, missing: Array, least: Array
) -> Blocks:
    """All the data near what was `kept`; or, if that is too little, near the shortest half."""
    enough = _is_enough(kept, least)
    # The shortest half lies within 1 of the centre. It falls short if much is out of bounds.
    near = jnp.where(jnp.abs(blocks.mean) <= REACH, blocks.counts, 0).sum() >= least
    radius = jnp.where(near, 1, jnp.inf)
    low, high = jnp.where(enough, kept.ends, jnp.stack([-radius, radius]))
    reach = REACH * jnp.maximum(high - low, 1)
    first = blocks.between(low - reach, high + reach)
    by_chance = (blocks.counts.sum() / CHANCE) ** (1 / jnp.maximum(first.counts.sum() - 1, 1))
    reach = jnp.where(by_chance > REACH, by_chance * jnp.maximum(jnp.diff(first.ends)[0], 1), reach)
    void_count = VOID * jnp.maximum(cells.unit, shift(cells.unit, 1))
    voids = missing > void_count * jnp.maximum(by_chance / REACH, 1)
    void, previous = enough & voids, shift(blocks.mean, 1)
    # A spike far beyond the path's error stays out: a curve that it bent could win no tail back.
    spike = enough & (blocks.mean > low) & (blocks.mean < high)
    spike &= kept.counts < PATH_TRUST**2 * blocks.counts
    return blocks._replace(counts=jnp.where(spike, kept.counts, blocks.counts)).between(
        jnp.where(void & (previous < low), blocks.mean, -jnp.inf).max(initial=low - reach),
        jnp.where(void & (blocks.mean > high), previous, jnp.inf).min(initial=high + reach),
    )

"""Alternate between finding the noise and refitting the rest, from two starts.

Each round can only improve on its start. The shortest path is a narrow one, and may have cut off a
tail or a rare count. All the data within reach is a wide one. The noise model's cost decides.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.curve import path_curve
from lcjax.steps.noise import Cells, Noise, find_noise, measure_cells
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.projection.basin import Basin
from lcjax.steps.short_arrays import first_true, running_sum, shift
from lcjax.steps.sizes import size_of
from lcjax.steps.summary import Blocks

Tree = TypeVar("Tree")

# Each round finds the noise beside the last curve, and refits: from the path, from the wide start,
# from the better of those two, and a last time.
PATH, WIDE, BETTER, LAST = range(4)
# A fit may be off by a tenth where the data is not quite log-concave, and the path by a half.
TRUST, PATH_TRUST = 0.9, 0.5
# The wide start reaches this many kept ranges to each side. Further values need no test.
REACH = 4.0
# A few values may lie close by chance: some m of n lie r times their range from the next with a
# chance near n r^(1 - m). So the start reaches on until that chance is down to this.
CHANCE = 0.01
# It also stops at a gap where the curve expects this many values. Otherwise one typo past a hard
# edge would spoil it for the other end as well.
VOID = 40.0


class _Explanation(NamedTuple):
    fit: Refit
    noise: Noise


def separate(blocks: Blocks, basin: Basin, least: Array, discrete: bool) -> tuple[Refit, Array]:
    """A fit to the data that is not noise, and the dispersion of the counts.

    It keeps a count of at least `least`. If the noise would leave less, it keeps all within reach.
    """
    n, cells = blocks.counts.sum(), measure_cells(blocks)

    def advance(turn: Array, state: tuple[Refit, _Explanation]) -> tuple[Refit, _Explanation]:
        fit, before = state
        trust, last = jnp.where(turn == PATH, PATH_TRUST, TRUST), turn == LAST
        below = running_sum(fit.kept.counts)
        centre = first_true(below >= below[-1] / 2)
        noise = find_noise(blocks, cells, fit.curve, centre, trust, last=last, discrete=discrete)
        enough = (noise.shares * blocks.counts).sum() > least
        noise = noise._replace(cost=jnp.where(enough, noise.cost, jnp.inf))
        go_back = (turn == BETTER) & ~(noise.cost <= before.noise.cost)
        fit, noise = best = _select(go_back, before, _Explanation(fit, noise))

        kept = _kept(blocks, noise.shares, last)
        wide = (turn == WIDE) | ~(kept.counts.sum() > least)
        kept = _select(wide, _within_reach(blocks, cells, kept, noise.missing, least), kept)
        return refit(kept, fit, (turn == PATH) | _differ(kept, fit.kept), discrete), best

    path = path_curve(basin, n, size_of(blocks.counts).knots)
    start = Refit.before_any(blocks.between(path.knots[0], path.knots[-1]), path)
    nothing = _Explanation(start, Noise(blocks.counts, n, blocks.counts))
    fit, _ = lax.fori_loop(PATH, LAST + 1, advance, (start, nothing))
    return fit, cells.dispersion


def _select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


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
    enough = kept.counts.sum() > least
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


def _differ(kept: Blocks, before: Blocks) -> Array:
    """Whether the data has changed by a knot's worth, so that the last curve is a poor start."""
    moved = jnp.abs(kept.ends - before.ends).sum() / (kept.high[-1] - kept.low[0])
    moved += jnp.abs(kept.counts - before.counts).sum() / kept.counts.sum()
    return ~(moved < 1 / size_of(kept.counts).knots)

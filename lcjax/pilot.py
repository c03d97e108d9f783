"""Step 2: a piecewise linear estimate, by the merging algorithm of Acharya, Diakonikolas, Li and
Schmidt, *Sample-Optimal Density Estimation in Nearly-Linear Time*.

Every block starts as a piece. Each round pairs neighbours, fits a line to each pair, and merges
all pairs but the few that a line fits worst. Pieces are a mask over the blocks, so shapes are fixed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.summary import Blocks

# Merging stops with this many pieces to spare: further rounds would cost much and merge little.
SPARE_PIECES = 4
# A piece reaches into the gap beside it by at most this many of its own mean spacings...
REACH_SPACINGS = 2.0
# ...or this many shortest halves over the sample size, which gives a lone value its width.
LONE_REACH = 3.0
# A far lone value needs this width, relative to its distance, for float32 to tell its ends apart.
LEAST_RELATIVE_WIDTH = 1e-6


class Pieces(NamedTuple):
    """Lines with an empty piece between each two, in the units of the blocks."""

    edges: Array
    masses: Array
    tilts: Array


class _Run(NamedTuple):
    """Totals over consecutive blocks."""

    low: Array
    high: Array
    count: Array
    moment: Array  # about `low`

    @property
    def tilt(self) -> Array:
        """The non-negative line whose mean is nearest the data's, as a slope in [-1, 1]."""
        extent = self.count * (self.high - self.low)
        return jnp.where(extent > 0, jnp.clip(6 * self.moment / extent - 3, -1, 1), 0)


def pairs_to_keep(blocks: Blocks) -> Array:
    """n^(1/5) pieces balance a log-concave density's approximation error against noise."""
    return jnp.maximum(jnp.round(blocks.count.sum() ** 0.2), 2).astype(jnp.int32)


def most_pieces(pairs_kept: int) -> int:
    return 2 * pairs_kept + SPARE_PIECES


def learn_pieces(blocks: Blocks, keep: Array, most_kept: int) -> Pieces:
    """Merge, leaving the `keep` worst pairs split in each round, or `most_kept` if that is less."""
    # A round halves the number of pieces in excess of twice the pairs kept.
    rounds = math.ceil(math.log2(len(blocks.count) / SPARE_PIECES))

    def merge(_: int, starts: Array) -> Array:
        place = jnp.cumsum(starts)
        pair_starts = starts & (place % 2 == 1)
        complete = pair_starts & (place < place[-1])
        errors = jnp.where(complete, line_errors(blocks, pair_starts), -1)
        worst, where = lax.top_k(errors, most_kept)
        split = jnp.where((jnp.arange(len(where)) < keep) & (worst >= 0), place[where] + 1, 0)
        return pair_starts | (starts & (place == split[:, None]).any(axis=0))

    starts = lax.fori_loop(0, rounds, merge, blocks.count > 0)
    return _pieces(blocks, starts, most_pieces(most_kept))


def line_errors(blocks: Blocks, starts: Array) -> Array:
    """At the first block of each run, the A_2 distance between the run's data and its line.

    That is the largest total discrepancy in count over two disjoint intervals.
    """
    so_far = _running_totals(blocks, starts)
    ends = jnp.append(starts[1:], True)
    last = lax.cummin(jnp.where(ends, jnp.arange(len(ends)), len(ends)), reverse=True)
    high, count, tilt = (field[last] for field in (so_far.high, so_far.count, so_far.tilt))

    def discrepancy(x: Array, count_below: Array) -> Array:
        u = (x - so_far.low) / (high - so_far.low)
        return jnp.where(high > so_far.low, count_below - count * u * (1 + tilt * (u - 1)), 0)

    def visit(best: tuple[Array, ...], gap: Array) -> tuple[Array, ...]:
        # The best totals with an interval open (upwards, downwards) or closed, for one and two.
        up, down = jnp.maximum(best[0], -gap), jnp.maximum(best[1], gap)
        one = jnp.maximum(best[2], jnp.maximum(up + gap, down - gap))
        up_again, down_again = jnp.maximum(best[3], one - gap), jnp.maximum(best[4], one + gap)
        two = jnp.maximum(best[5], jnp.maximum(up_again + gap, down_again - gap))
        return up, down, one, up_again, down_again, two

    def step(best: tuple[Array, ...], block: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        is_end, above, below = block
        best = visit(visit(tuple(jnp.where(is_end, 0, b) for b in best), above), below)
        return best, best[-1]

    above = discrepancy(blocks.high, so_far.count)
    below = discrepancy(blocks.low, so_far.count - blocks.count)
    return lax.scan(step, (jnp.zeros_like(above[0]),) * 6, (ends, above, below), reverse=True)[1]


def _running_totals(blocks: Blocks, starts: Array) -> _Run:
    # Sums restart with each run: differences of one long sum would drown in a far outlier.
    def step(run: tuple[Array, ...], block: tuple[Array, ...]) -> tuple[tuple[Array, ...], ...]:
        is_start, low, mean, count = block
        low = jnp.where(is_start, low, run[0])
        total, moment = (jnp.where(is_start, 0, field) for field in run[1:])
        run = (low, total + count, moment + count * (mean - low))
        return run, run

    zero = jnp.zeros_like(blocks.low[0])
    low, count, moment = lax.scan(
        step, (zero,) * 3, (starts, blocks.low, blocks.mean, blocks.count)
    )[1]
    return _Run(low, blocks.high, count, moment)


def _pieces(blocks: Blocks, starts: Array, most: int) -> Pieces:
    place = jnp.cumsum(starts)
    wanted = jnp.arange(1, most + 1)
    last = (place[:, None] <= wanted).sum(axis=0) - 1
    runs = jax.tree.map(lambda field: field[last], _running_totals(blocks, starts))
    used = wanted <= place[-1]
    low, high = jnp.where(used, runs.low, runs.high), runs.high
    total = blocks.count.sum()

    # Unrounded values mark where a piece's data lies, not where it ends.
    reach = jnp.maximum(REACH_SPACINGS * (high - low) / runs.count, LONE_REACH / total)
    reach = jnp.maximum(reach, LEAST_RELATIVE_WIDTH * jnp.abs(high))
    half_gaps = (low[1:] - high[:-1]) / 2
    left = jnp.append(reach[0] / 2, jnp.minimum(reach[1:], half_gaps))
    right = jnp.where(wanted < place[-1], jnp.minimum(reach, jnp.append(half_gaps, 0)), reach / 2)
    left, right = (
        jnp.where(blocks.step > 0, jnp.floor(x / blocks.step + 0.01) * blocks.step, x)
        for x in (left, right)
    )
    wide_high = high + right
    # Pieces that meet share their edge exactly, or rounding would leave a sliver between them.
    meets = jnp.append(False, left[1:] + right[:-1] >= (2 - 1e-3) * half_gaps - 1e-3 * blocks.step)
    wide_low = jnp.where(used, jnp.where(meets, jnp.roll(wide_high, 1), low - left), wide_high)
    wide_low, wide_high = jnp.clip(jnp.stack([wide_low, wide_high]), *blocks.bounds)
    tilts = _Run(wide_low, wide_high, runs.count, runs.moment + runs.count * (low - wide_low)).tilt

    def with_gaps(field: Array) -> Array:
        return jnp.stack([jnp.where(used, field, 0), jnp.zeros_like(field)], axis=1).ravel()[:-1]

    edges = lax.cummax(jnp.stack([wide_low, wide_high], axis=1).ravel())
    return Pieces(edges, with_gaps(runs.count / total), with_gaps(tilts))

"""The pilot: a piecewise linear estimate that assumes no shape, for the shortest path to project.

It is the merging algorithm of Acharya, Diakonikolas, Li and Schmidt, *Sample-Optimal Density
Estimation in Nearly-Linear Time*, but each line matches its data's mean, where theirs minimises the
A_k distance. Every block starts as a piece. Each round pairs neighbours, fits a line to each pair,
and merges all pairs but the few that a line fits worst.

Blocks are runs of sorted values, centred on 0, in units of the shortest interval that holds half of
the data. Their number is even. Empty ones come last, at the end of the last one in use.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.short_arrays import batch_last, first_true, pick, running_sum, shift
from lcjax.steps.summary import Blocks

# Merging stops with this many pieces to spare: further rounds would cost much and merge little.
SPARE_PIECES = 4
# A piece reaches into the gap beside it by this many of its mean spacings, but half-way at most.
REACH_SPACINGS = 2.0
# That reach is at least LONE_REACH / n, a few typical spacings, which gives a lone value its width.
LONE_REACH = 3.0
# A far lone value needs this width, relative to its distance, for float32 to tell its ends apart.
LEAST_RELATIVE_WIDTH = 1e-6


class PilotPieces(NamedTuple):
    """k lines with a piece of no mass between each two: 2k edges, and 2k - 1 masses and tilts.

    At u from 0 to 1 along a piece, the density is proportional to 1 + tilt * (2u - 1).
    """

    edges: Array
    masses: Array
    tilts: Array


def pairs_to_keep(blocks: Blocks) -> Array:
    """How many pairs stay split. Some n^(1/5) pieces balance bias against variance."""
    return jnp.maximum(jnp.round(blocks.counts.sum() ** 0.2), 2).astype(jnp.int32)


def most_pieces(pairs_kept: int) -> int:
    return 2 * pairs_kept + SPARE_PIECES


def learn_pieces(blocks: Blocks, keep: Array, most_kept: int) -> PilotPieces:
    """Each round leaves the `keep` worst pairs split. `most_kept` is a static bound on `keep`."""
    # A round halves the number of pieces in excess of twice the pairs kept.
    rounds = math.ceil(math.log2(len(blocks.counts) / SPARE_PIECES))

    index = jnp.arange(len(blocks.counts), dtype=jnp.int32)
    n_used = first_true(blocks.counts <= 0)

    # A round works on a list of the pieces' first blocks, padded with the number of blocks in use.
    def merge(_: int, starts: Array) -> Array:
        complete = starts[1::2] < n_used
        errors = jnp.where(complete, line_errors(blocks, starts[::2]), -1)
        worst, pairs = lax.top_k(errors, most_kept)
        pairs = jnp.where((jnp.arange(most_kept) < keep) & (worst >= 0), pairs, -1)
        stays = (index % 2 == 0) | (index // 2 == pairs[:, None]).any(axis=0)
        places = jnp.where(stays, running_sum(stays).astype(jnp.int32) - 1, len(index))
        return jnp.full_like(starts, n_used).at[places].set(starts, mode="drop")

    starts = lax.fori_loop(0, rounds, merge, jnp.minimum(index, n_used))
    return _pieces(blocks, starts[: most_pieces(most_kept)])


def line_errors(blocks: Blocks, starts: Array) -> Array:
    """For each run of blocks, the A_2 distance between its data and its line.

    That is the largest total discrepancy in count over two disjoint intervals: over all places, the
    range of the cumulative discrepancy before that place plus its range after it.
    """
    runs = _runs(blocks, starts)
    is_first = jnp.zeros_like(blocks.counts).at[starts].set(1, mode="drop")
    run = running_sum(is_first).astype(jnp.int32) - 1
    counts = running_sum(blocks.counts)
    fields = runs.low, runs.high, runs.counts, runs.tilt, pick(counts - blocks.counts, starts)
    low, high, count, tilt, before_run = (pick(field, run) for field in fields)
    so_far = counts - before_run

    def discrepancy(x: Array, count_below: Array) -> Array:
        u = (x - low) / (high - low)
        gap = count_below - count * u * (1 + tilt * (u - 1))
        return jnp.where((high > low) & (blocks.counts > 0), gap, 0)

    # The discrepancy is measured at the edges of the blocks. It is 0 at both ends of a run.
    at_low, at_high = (
        discrepancy(blocks.low, so_far - blocks.counts),
        discrepancy(blocks.high, so_far),
    )
    totals = _two_ranges(at_low, at_high, is_first, shift(is_first, -1))
    return jax.ops.segment_max(totals, run, len(starts), indices_are_sorted=True)


@batch_last
def _two_ranges(at_low: Array, at_high: Array, is_first: Array, is_last: Array) -> Array:
    """Split each block's run at the block's low edge, and at its high edge. Of the two, the greater
    sum of the discrepancy's range before the split and its range after it.
    """

    def cross(extremes: tuple, block: tuple) -> tuple[tuple, tuple]:
        """The highest and the deepest point of the run so far, at a block's near and far edges."""
        near, far, restarts = block
        highest, deepest = (extreme * (1 - restarts) for extreme in extremes)
        highest, deepest = jnp.maximum(highest, near), jnp.minimum(deepest, near)
        return (highest, deepest), (jnp.maximum(highest, far), jnp.minimum(deepest, far))

    def by_loop(reverse: bool, blocks: tuple) -> tuple:
        # The loop only carries the extremes; the rest is quicker for all blocks at once.
        def step(extremes: tuple, block: tuple) -> tuple[tuple, tuple]:
            return cross(extremes, block)[1], extremes

        return cross(lax.scan(step, (0 * at_low[0],) * 2, blocks, reverse=reverse)[1], blocks)

    def by_associative_scan(reverse: bool, blocks: tuple) -> tuple:
        def joined(first: tuple, second: tuple) -> tuple:
            highest, deepest = (extreme * (1 - second[2]) for extreme in first[:2])
            restarts = jnp.maximum(first[2], second[2])
            return jnp.maximum(highest, second[0]), jnp.minimum(deepest, second[1]), restarts

        own = *cross((0, 0), blocks)[1], blocks[2]
        through = lax.associative_scan(joined, own, reverse=reverse)[:2]
        return cross(tuple(shift(x, -1 if reverse else 1) for x in through), blocks)

    def ranges(blocks: tuple, reverse: bool) -> list[Array]:
        cpu, default = (partial(form, reverse) for form in (by_loop, by_associative_scan))
        extremes = lax.platform_dependent(blocks, cpu=cpu, default=default)
        return [highest - deepest for highest, deepest in extremes]

    before, after = (
        ranges((at_low, at_high, is_first), False),
        ranges((at_high, at_low, is_last), True),
    )
    return jnp.maximum(before[0] + after[1], before[1] + after[0])


class _Runs(NamedTuple):
    """Totals over runs of consecutive blocks."""

    low: Array
    high: Array
    counts: Array
    moment: Array  # the sum of count * (x - low)

    @property
    def tilt(self) -> Array:
        """The tilt in [-1, 1] whose mean, at u = 1/2 + tilt / 6, is nearest the data's."""
        extent = self.counts * (self.high - self.low)
        return jnp.where(extent > 0, jnp.clip(6 * self.moment / extent - 3, -1, 1), 0)


def _runs(blocks: Blocks, starts: Array) -> _Runs:
    size, terms = len(blocks.counts), blocks.counts * blocks.mean
    last = jnp.append(starts[1:], size) - 1
    # Running sums, up to a constant. They are added outwards from 0, so that a huge term costs no
    # precision in the sums nearer in.
    sums = running_sum(jnp.maximum(terms, 0))
    sums -= running_sum(shift(jnp.minimum(terms, 0), -1), reverse=True)
    counts = running_sum(blocks.counts)

    def total(so_far: Array, each: Array) -> Array:
        return pick(so_far, last) - pick(so_far, starts) + pick(each, starts)

    low, count = pick(blocks.low, starts), total(counts, blocks.counts)
    return _Runs(low, pick(blocks.high, last), count, total(sums, terms) - count * low)


def _pieces(blocks: Blocks, starts: Array) -> PilotPieces:
    """A line for each run. A sample's extremes lie inside the true interval, so each is widened
    into the gaps beside it; at the two outer ends by half as much.
    """
    runs = _runs(blocks, starts)
    used = starts < first_true(blocks.counts <= 0)
    low, high = jnp.where(used, runs.low, runs.high), runs.high
    total = blocks.counts.sum()

    reach = jnp.maximum(
        REACH_SPACINGS * (high - low) / jnp.maximum(runs.counts, 1), LONE_REACH / total
    )
    reach = jnp.maximum(reach, LEAST_RELATIVE_WIDTH * jnp.abs(high))
    half_gaps = (low[1:] - high[:-1]) / 2
    left = jnp.append(reach[0] / 2, jnp.minimum(reach[1:], half_gaps))
    right = jnp.where(shift(used, -1), jnp.minimum(reach, jnp.append(half_gaps, 0)), reach / 2)
    # On a grid, only whole steps count; the 0.01 allows for rounding error.
    left, right = (
        jnp.where(blocks.step > 0, jnp.floor(x / blocks.step + 0.01) * blocks.step, x)
        for x in (left, right)
    )
    wide_high = high + right
    # PilotPieces that meet share their edge exactly, or rounding would leave a sliver between them.
    meets = jnp.append(False, left[1:] + right[:-1] >= (2 - 1e-3) * half_gaps - 1e-3 * blocks.step)
    wide_low = jnp.where(used, jnp.where(meets, jnp.roll(wide_high, 1), low - left), wide_high)
    wide_low, wide_high = jnp.clip(jnp.stack([wide_low, wide_high]), *blocks.bounds)
    tilts = _Runs(
        wide_low, wide_high, runs.counts, runs.moment + runs.counts * (low - wide_low)
    ).tilt

    def with_gaps(field: Array) -> Array:
        return jnp.stack([jnp.where(used, field, 0), jnp.zeros_like(field)], axis=1).ravel()[:-1]

    edges = lax.cummax(jnp.stack([wide_low, wide_high], axis=1).ravel())  # despite rounding
    return PilotPieces(edges, with_gaps(runs.counts / total), with_gaps(tilts))

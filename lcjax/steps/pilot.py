"""The pilot: a piecewise linear estimate that assumes no shape, for the shortest path to project.

It is the merging algorithm of Acharya, Diakonikolas, Li and Schmidt, *Sample-Optimal Density
Estimation in Nearly-Linear Time*, but each line matches its data's mean, where theirs minimises the
A_k distance. Every block starts as a piece. Each round pairs neighbours, fits a line to each pair,
and merges all pairs but the few that a line fits worst.

Blocks are runs of sorted values, centred on 0, in units of the shortest interval that holds half of
the data. Their number is even. Empty ones come last, at the end of the last one in use.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import once
from lcjax.distributions.entrywise import divide, multiply
from lcjax.steps.short_arrays import (
    batch_last,
    count_less,
    depths,
    first_true,
    pick,
    pick_each,
    running_min,
    running_sum,
    shift,
    short_scan,
    total,
)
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

    def mass_below(self, x: Array) -> Array:
        low, high, masses, tilts = (
            field[::2] for field in (self.edges, self.edges[1:], self.masses, self.tilts)
        )
        u = jnp.clip((x[:, None] - low) / jnp.where(high > low, high - low, 1), 0, 1)
        return jax.vmap(total)(masses * u * (1 + tilts * (u - 1)))


def pairs_to_keep(blocks: Blocks) -> Array:
    """How many pairs stay split. Some n^(1/5) pieces balance bias against variance."""
    return jnp.maximum(jnp.round(blocks.counts.sum() ** 0.2), 2).astype(jnp.int32)


def most_pieces(pairs_kept: int) -> int:
    return 2 * pairs_kept + SPARE_PIECES


def learn_pieces(blocks: Blocks, keep: Array, most_kept: int) -> PilotPieces:
    """Each round leaves the `keep` worst pairs split. `most_kept` is a static bound on `keep`."""
    index, own = np.arange(len(blocks.counts), dtype=np.int32), len(blocks.counts)
    own = own if blocks.is_small is None else blocks.size.blocks
    n_used, held = first_true(blocks.counts <= 0), lax.stop_gradient(blocks)

    # A round works on a list of the pieces' first blocks, padded with the number of blocks in use.
    def merge(turn: Array, starts: Array) -> Array:
        errors = jnp.where(starts[1::2] < n_used, line_errors(held, starts[::2]), -1)
        worst, pairs = lax.top_k(errors.astype(jnp.float32), most_kept)  # XLA would sort float64
        # A round halves the number of pieces in excess of twice the pairs kept. A small dataset in
        # a large program skips the rounds that its `own` number of blocks would not get.
        is_needed = SPARE_PIECES << turn < own
        pairs = jnp.where((np.arange(most_kept) < keep) & (worst >= 0), pairs, len(index))[:, None]
        # Pair p starts at starts[2p]. If k pairs up to p stay split, p among them, its second piece
        # is entry p + k of the new list. Each such entry sets the later ones two sources back.
        places = pairs + (pairs >= pairs.T).sum(axis=1, keepdims=True, dtype=jnp.int32)
        shifts = (2 * (places <= index) - (places == index)).sum(axis=0, dtype=jnp.int32)
        sources = jnp.where(is_needed, 2 * index - shifts, index)
        return jnp.where(sources < len(index), pick(starts, sources), n_used)

    rounds = math.ceil(math.log2(len(index) / SPARE_PIECES))
    starts = lax.fori_loop(0, rounds, merge, jnp.minimum(index, n_used))
    return _pieces(blocks, starts[: most_pieces(most_kept)], n_used)


def line_errors(blocks: Blocks, starts: Array) -> Array:
    """For each run of blocks, the A_2 distance between its data and its line.

    That is the largest total discrepancy in count over two disjoint intervals: over all places, the
    range of the cumulative discrepancy before that place plus its range after it.
    """
    runs, index = _runs(blocks, starts), np.arange(len(blocks.counts), dtype=np.int32)
    run = count_less(starts, index, or_equal=True) - 1
    low, high, count, tilt, before = pick_each((*runs[:3], once(runs.tilt), runs.before), run)
    so_far = running_sum(blocks.counts) - before

    def discrepancy(x: Array, count_below: Array) -> Array:
        u = (x - low) / (high - low)
        gap = count_below - count * u * (1 + tilt * (u - 1))
        return jnp.where((high > low) & (blocks.counts > 0), gap, 0)

    # The discrepancy is measured at the edges of the blocks. It is 0 at both ends of a run.
    at_low = discrepancy(blocks.low, so_far - blocks.counts)
    at_high = discrepancy(blocks.high, so_far)
    totals = _two_ranges(at_low, at_high, (run == shift(run + 1, 1) - 1).astype(at_low.dtype))
    return pick(totals, jnp.maximum(jnp.append(starts[1:], len(index)) - 1, 0))


@batch_last
def _two_ranges(at_low: Array, at_high: Array, goes_on: Array) -> Array:
    """For each block, the A_2 distance of its run so far, from the discrepancy g at the edges.

    `first` is the range of g so far. A second interval may start at any place, and end at any later
    one, so `rising` is the greatest `first` - g so far, and `falling` the greatest `first` + g.
    """

    def step(state: tuple[Array, ...], block: tuple[Array, ...]) -> tuple[tuple, Array]:
        highest, deepest, rising, falling, best = (field * block[2] for field in state)
        for g in block[:2]:
            highest, deepest = jnp.maximum(highest, g), jnp.minimum(deepest, g)
            first = highest - deepest
            rising, falling = jnp.maximum(rising, first - g), jnp.maximum(falling, first + g)
            best = jnp.maximum(best, jnp.maximum(rising + g, falling - g))
        return (highest, deepest, rising, falling, best), best

    return short_scan(step, (jnp.zeros_like(at_low[0]),) * 5, (at_low, at_high, goes_on))[1]


class _Runs(NamedTuple):
    """Totals over runs of consecutive blocks."""

    low: Array
    high: Array
    counts: Array
    moment: Array  # the sum of count * (x - low)
    before: Array  # the count before the run

    @property
    def tilt(self) -> Array:
        """The tilt in [-1, 1] whose mean, at u = 1/2 + tilt / 6, is nearest the data's."""
        extent = self.counts * (self.high - self.low)
        return jnp.where(extent > 0, jnp.clip(divide(6 * self.moment, extent) - 3, -1, 1), 0)


def _runs(blocks: Blocks, starts: Array) -> _Runs:
    # Sums before each block and after the last, up to a constant. They are added outwards from 0,
    # so that a huge term costs no precision in the sums nearer in.
    sums = depths(-blocks.counts * blocks.mean)
    counts = jnp.append(0, running_sum(blocks.counts))
    edges = jnp.append(blocks.low, blocks.high[-1]), jnp.append(blocks.low[0], blocks.high)
    cuts = jnp.append(starts, len(blocks.counts))
    low, high, counts, sums = pick_each((*edges, counts, sums), cuts)
    low, count = low[:-1], jnp.diff(counts)
    return _Runs(low, high[1:], count, jnp.diff(sums) - count * low, counts[:-1])


def _pieces(blocks: Blocks, starts: Array, n_used: Array) -> PilotPieces:
    """A line for each run. A sample's extremes lie inside the true interval, so each is widened
    into the gaps beside it; at the two outer ends by half as much.
    """
    runs, used = _runs(blocks, starts), starts < n_used
    low, high = jnp.where(used, runs.low, runs.high), runs.high
    n = runs.before[-1] + runs.counts[-1]

    reach = jnp.maximum(REACH_SPACINGS * (high - low) / jnp.maximum(runs.counts, 1), LONE_REACH / n)
    reach = jnp.maximum(reach, LEAST_RELATIVE_WIDTH * jnp.abs(high))
    half_gaps = (low[1:] - high[:-1]) / 2
    left = jnp.append(reach[0] / 2, jnp.minimum(reach[1:], half_gaps))
    right = jnp.where(shift(used, -1), jnp.minimum(reach, jnp.append(half_gaps, 0)), reach / 2)
    # On a grid, only whole steps count; the 0.01 allows for rounding error.
    left, right = (
        jnp.where(blocks.step > 0, multiply(jnp.floor(x / blocks.step + 0.01), blocks.step), x)
        for x in (left, right)
    )
    wide_high = high + right
    # Pieces that meet share their edge exactly, or rounding would leave a sliver between them.
    meets = jnp.append(False, left[1:] + right[:-1] >= (2 - 1e-3) * half_gaps - 1e-3 * blocks.step)
    wide_low = jnp.where(used, jnp.where(meets, jnp.roll(wide_high, 1), low - left), wide_high)
    wide_low, wide_high = jnp.clip(jnp.stack([wide_low, wide_high]), *blocks.bounds)
    moment = runs.moment + runs.counts * (low - wide_low)
    tilts = runs._replace(low=wide_low, high=wide_high, moment=moment).tilt

    def with_gaps(field: Array) -> Array:
        return jnp.stack([jnp.where(used, field, 0), jnp.zeros_like(field)], axis=1).ravel()[:-1]

    edges = -running_min(
        once(-jnp.stack([wide_low, wide_high], axis=1).ravel())
    )  # despite rounding
    return PilotPieces(edges, with_gaps(runs.counts / n), with_gaps(tilts))

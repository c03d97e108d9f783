"""The room that each block takes up, and how noisy the counts are. No curve is involved, so the
noise model's penalties are the same for every curve that it compares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.entrywise import divide, log, multiply, sqrt
from lcjax.steps.short_arrays import shift, sums
from lcjax.steps.summary import Blocks

# The counts are judged within this many shortest halves of the centre.
NEAR = 3.0
# Among independent values, a slab on the third highest peak gains about this log likelihood by
# chance, and seldom twice as much.
CHANCE_GAIN = 1.25
# Where a bin's width is a guess, it tells no more of the density than this many values would,
# however full it is.
GUESSED_BIN_COUNT = 20.0


class Cells(NamedTuple):
    """One entry a block, but for the last field."""

    width: Array  # what a slab on the block covers: the block, and one spacing of its values
    between: Array  # what is left of the gap before it
    unit: Array  # how many values count as one, in a penalty paid here
    dispersion: Array  # how many values hold the information of one; 1 if they are independent


def measure_cells(blocks: Blocks) -> Cells:
    counts, span = blocks.counts, blocks.high - blocks.low
    used, nearer = counts > 0, blocks.nearer_gaps
    room = span + jnp.maximum(nearer, (blocks.gaps + shift(blocks.gaps, -1)) / 2)
    near = used & (jnp.abs(blocks.mean) < NEAR)
    dispersion = _dispersion(counts, room, near)

    spacing = nearer / jnp.maximum(counts / dispersion, 1)
    # Closer than the values' typical spacing, a pair is chance and not a spike.
    width = jnp.maximum(span + spacing, dispersion / counts.sum())
    between = jnp.maximum(blocks.gaps - (spacing + shift(spacing, 1)) / 2, 0)

    density = jnp.where(used, counts / jnp.maximum(room, width), 0)
    attached = jnp.maximum(blocks.gaps, shift(blocks.gaps, -1)) < 1  # so not a sentinel
    lumpiness = _lumpiness(jnp.where(attached, counts, 0), width, density)
    lumpiness = jnp.maximum(lumpiness, blocks.in_lumps / GUESSED_BIN_COUNT)
    # A lone value far out is one value, however lumpy the body is.
    unit = jnp.where(near, lumpiness, jnp.minimum(jnp.maximum(counts, density), lumpiness))
    unit = jnp.where(used, unit, 0)
    # Heaps even out over a few blocks, so they cost a smooth curve little.
    at_most = jnp.minimum(lumpiness, jnp.maximum(counts.sum() / blocks.size.blocks, 1))
    return Cells(width, between, unit, jnp.minimum(dispersion, at_most))


def _dispersion(counts: Array, room: Array, among: Array) -> Array:
    """The variance of the counts over a Poisson law's, as for resampled or heavily weighted data.

    Each block is set against itself and its two neighbours, which leaves 2/3 of the variance. The
    residuals' mean size heeds a spike less than their mean square would.
    """
    around, their_room = (shift(x, 1) + x + shift(x, -1) for x in (counts, room))
    sizes = 2 * jnp.abs(sqrt(counts) - sqrt(divide(room * around, their_room)))
    size, number = sums(jnp.where(among, sizes, 0), among.astype(sizes.dtype))
    mean = size / jnp.maximum(number, 1)
    return jnp.fmax(3 / 2 * jnp.pi / 2 * multiply(mean, mean), 1)


def _lumpiness(counts: Array, width: Array, density: Array) -> Array:
    """What a slab gains on the third highest peak, as a multiple of chance.

    One or two peaks are spikes. Heaps and combs that recur are the data's resolution, so penalties
    rise by this factor, and slabs on them do not pay.
    """
    expected = width * jnp.maximum(shift(density, 1), shift(density, -1))
    peak = (counts > expected) & (expected > 0)
    gains = jnp.where(peak, multiply(counts, log(divide(counts, expected))) - counts + expected, 0)
    third = lax.top_k(gains.astype(jnp.float32), 3)[0].min()  # XLA would sort float64
    return jnp.maximum(third.astype(gains.dtype) / CHANCE_GAIN - 1, 1)

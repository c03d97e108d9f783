"""Find the exact values that hold far more than their neighbours suggest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.choice import criterion
from lcjax.steps.short_arrays import running_sum, shift
from lcjax.steps.summary import Blocks
from lcjax.steps.summary.ties import Ties

# Zero, a top code and a few heaps. Each slot costs every later call of the distribution.
MOST_ATOMS = 6
# With this share in one value the data is nearly constant, whatever curve might fit it.
NEARLY_ALL = 0.95


class Atoms(NamedTuple):
    counts: Array  # what they take from each block
    certain: Array  # whether one value holds too much for a curve alone to be an answer


def find_atoms(blocks: Blocks, ties: Ties, dispersion: Array) -> Atoms:
    counts, n, span = blocks.counts, blocks.counts.sum(), blocks.high - blocks.low
    widths = criterion.cell_widths(blocks)
    density = jnp.where(counts > 0, counts / widths, 0)
    left, right = shift(density, 1), shift(density, -1)
    # Without the ties, a block that holds other values too is its own best neighbour.
    mixed = ties.counts < counts
    room = jnp.where(mixed, jnp.minimum(blocks.step, span), span)
    expected = jnp.maximum(left, right) * jnp.where(mixed, room, widths)
    expected = jnp.maximum(expected, jnp.where(mixed, dispersion, 0))
    excess = ties.counts - expected
    gains = jnp.where(excess > 0, ties.counts * jnp.log(ties.counts / expected) - excess, 0)
    certain = ties.counts > n * jnp.where(blocks.step > 0, NEARLY_ALL, 0.5)
    gains = jnp.where(certain, jnp.inf, jnp.where(ties.counts > dispersion, gains / dispersion, 0))

    best, places = lax.top_k(gains, MOST_ATOMS)
    places = jnp.where(
        best > criterion.ATOM_PRICE * criterion.price_unit(n / dispersion), places, -1
    )
    chosen = (jnp.arange(len(counts)) == places[:, None]).any(axis=0)
    # Inside the data the curve passes through an atom's bin, and keeps its own part of it.
    taken = ties.counts - room * jnp.sqrt(left * right)
    return Atoms(jnp.where(chosen, jnp.maximum(taken, 0), 0), certain.any())


def in_slots(counts: Array, ties: Ties) -> tuple[Array, Array]:
    """The atoms' values and counts, in order. Unused slots come last, and repeat a value."""
    slot = jnp.where(counts > 0, running_sum(counts > 0) - 1, -1)
    holds = slot == jnp.arange(MOST_ATOMS)[:, None]
    values, totals = (jnp.where(holds, field, 0).sum(axis=1) for field in (ties.values, counts))
    return jnp.where(totals > 0, values, ties.values[jnp.argmax(ties.counts)]), totals

"""Find the exact values that hold far more than their neighbours suggest."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.entrywise import divide, multiply, sqrt
from lcjax.steps.choice.likelihood import MOST_ATOMS
from lcjax.steps.choice.penalties import ATOM_PENALTY, in_nats
from lcjax.steps.mirroring import restore_order, restore_values
from lcjax.steps.short_arrays import running_sum, shift
from lcjax.steps.summary import Blocks, Summary
from lcjax.steps.summary.ties import Ties

# With this share in one value the data is nearly constant, whatever curve might fit it.
NEARLY_ALL = 0.95
# The sharp top of a curve may stand this much above its neighbours, and is no atom.
PEAK_RATIO = 1.5


class Atoms(NamedTuple):
    counts: Array  # what they take from each block
    certain: Array  # whether one value holds too much for a curve alone to be an answer


def atoms_and_dispersion(
    blocks: Blocks, ties: Ties, dispersion_of: Callable[[Array], Array]
) -> tuple[Atoms, Array]:
    """Heaps raise the dispersion of the counts, and so hide each other.

    So it is measured again without the atoms that a first search finds.
    """

    def search(_: int, last: tuple[Atoms, Array]) -> tuple[Atoms, Array]:
        dispersion = dispersion_of(blocks.counts - last[0].counts)
        return find_atoms(blocks, ties, dispersion), dispersion

    none = Atoms(0 * blocks.counts, jnp.zeros_like(blocks.step, bool))
    return lax.fori_loop(0, 2, search, (none, 0 * blocks.step))


def find_atoms(blocks: Blocks, ties: Ties, dispersion: Array) -> Atoms:
    counts, n, span = blocks.counts, blocks.counts.sum(), blocks.high - blocks.low
    density = jnp.where(counts > 0, divide(counts, span + blocks.nearer_gaps), 0)
    left, right = shift(density, 1), shift(density, -1)
    # In a block that holds other values too, a tie has only its own bin, or no room at all.
    room = jnp.where(ties.counts < counts, jnp.minimum(blocks.step, span), span)
    # Where values are scattered and all repeat, as in a resample, a tie is set against the next
    # ones. It takes two in a row, since one may be another atom.
    pairs = (jnp.minimum(shift(ties.counts, i), shift(ties.counts, 2 * i)) for i in (1, -1))
    beside = jnp.maximum(*pairs)
    beside = jnp.where(blocks.nearer_gaps > span, beside, 0)
    expected = jnp.maximum(jnp.maximum(left, right) * room, jnp.maximum(beside, dispersion))
    expected *= PEAK_RATIO
    excess = ties.counts - expected
    gains = jnp.where(excess > 0, ties.counts * jnp.log(ties.counts / expected) - excess, 0)
    certain = ties.counts > n * jnp.where(blocks.step > 0, NEARLY_ALL, 0.5)
    gains = jnp.where(certain, jnp.inf, jnp.where(ties.counts > dispersion, gains / dispersion, 0))

    chosen = _best(gains, in_nats(ATOM_PENALTY, n / dispersion))
    # Inside the data the curve passes through an atom's bin, and keeps its own part of it.
    taken = ties.counts - multiply(room, sqrt(multiply(left, right)))
    return Atoms(jnp.where(chosen, jnp.maximum(taken, 0), 0), certain.any())


def heaviest_ties(counts: Array, ties: Ties) -> Array:
    """The atoms of a model that has nothing else: the values that repeat most, or the only one."""
    tied = jnp.minimum(ties.counts, counts)
    return jnp.where(_best(tied, jnp.minimum(1, counts.sum() / 2)), tied, 0)


def in_slots(summary: Summary, counts: Array, kept: Array) -> tuple[Array, Array]:
    """The atoms' values and counts, in order. Unused slots come last, at a `kept` value."""
    assert summary.ties is not None
    values = restore_values(summary, summary.ties.values)
    filler = values[jnp.argmax(kept)]
    values, counts = restore_order(summary, (values, counts))
    slot = jnp.where(counts > 0, running_sum(counts > 0) - 1, -1)
    holds = slot == jnp.arange(MOST_ATOMS)[:, None]
    values, totals = (jnp.where(holds, field, 0).sum(axis=1) for field in (values, counts))
    return jnp.where(totals > 0, values, filler), totals


def _best(merits: Array, least: Array) -> Array:
    """Mark the `MOST_ATOMS` blocks of the highest merit, as far as it is over `least`."""
    best, places = lax.top_k(merits, MOST_ATOMS)
    return (jnp.arange(len(merits)) == jnp.where(best > least, places, -1)[:, None]).any(axis=0)

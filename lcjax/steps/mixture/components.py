"""The components of a mixture: rough fits, each to its own part of the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import safe_divide
from lcjax.distributions.entrywise import divide
from lcjax.steps.mixture.expected import expected_counts
from lcjax.steps.polish.refit import Refit
from lcjax.steps.short_arrays import extent, running_sum
from lcjax.steps.sizes import MODE_COUNT, MODE_SHARE
from lcjax.steps.summary import Blocks

# A curve through fewer values says nothing.
FEWEST_FOR_CURVE = 4.0
# A component's range leaves out this count at each end: EM gives it a trace of every far value.
STRAY_COUNT = 0.3
# Its range also ignores the blocks of which it holds less than this share.
STRAY_SHARE = 0.03


class Curves(NamedTuple):
    """Fits along leading axes."""

    fit: Refit
    expected: Array  # what each expects in each cell

    @classmethod
    def of(cls, fit: Refit, edges: Array) -> "Curves":
        """One fit, among cells that meet at these `edges`."""
        return cls(fit, expected_counts(fit, edges))

    @classmethod
    def blank(cls, blocks: Blocks, size: int) -> "Curves":
        return cls(Refit.blank(blocks), blocks.counts).repeated(size)

    @property
    def counts(self) -> Array:
        """What each holds of each block."""
        return self.fit.counts

    def repeated(self, times: int) -> "Curves":
        return jax.tree.map(lambda field: jnp.broadcast_to(field, (times, *field.shape)), self)

    def total(self, used: Any) -> tuple[Array, Array]:
        """What those that are `used` expect in each cell, and what they hold."""
        expected, held = (jnp.where(used[:, None], x, 0) for x in (self.expected, self.counts))
        return expected.sum(axis=0), held.sum(axis=0)


def least_for_mode(n: Array, share: float = MODE_SHARE) -> Array:
    return jnp.maximum(share * n, MODE_COUNT)


def in_order(parts: Any, held: Array, places: Array, used: Array, size: int) -> tuple[Array, Any]:
    """`size` weights and `parts`, by their means. Unused ones come last, and repeat the first.

    Each part has `held` these counts of the blocks, which lie at these `places`.
    """
    totals = held.sum(axis=1)
    order = jnp.argsort(jnp.where(used, (held * places).sum(axis=1) / totals, jnp.inf))[:size]
    return divide(totals[order], totals.sum()), parts[jnp.where(used[order], order, order[0])]


def holding(blocks: Blocks, held: Array) -> Blocks:
    """For each row of counts, the blocks cut to the range that it occupies.

    What it held beyond that range goes to the other rows, since it is no noise.
    """

    def one(counts: Array) -> Blocks:
        below = running_sum(counts)
        inner = jnp.minimum(below, below[-1] - below + counts) > STRAY_COUNT
        occupied = inner & (counts > STRAY_SHARE * blocks.counts)
        return blocks._replace(counts=counts).between(*extent(blocks.mean, blocks.mean, occupied))

    parts = jax.vmap(one)(held)
    shares = safe_divide(parts.counts, parts.counts.sum(axis=0))
    return parts._replace(counts=shares * held.sum(axis=0))

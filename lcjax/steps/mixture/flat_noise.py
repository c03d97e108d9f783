"""Find an even background with no curve at all, as a start for EM."""

import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.short_arrays import window_sums
from lcjax.steps.sizes import MODE_COUNT

# A cell is noise if its count is under MARGIN * e + DEVIATIONS * sqrt(e), where noise expects e.
# The margin allows for a rough estimate of the noise's level.
MARGIN = 2.0
# In Poisson standard deviations.
DEVIATIONS = 2.0
# The share of noise at which the search for it starts.
FIRST_SHARE = 0.25
# Fixed-point steps of that search.
STEPS = 8
# Noise may crowd by chance, so a cell is also judged with this many others, on either side.
NEIGHBOURS = 2


def without_flat_noise(counts: Array, chances: Array, least_share: float = 0) -> Array:
    """The counts, but for cells that hold no more than noise would, which has these `chances`.

    Noise of less than `least_share` is left in.
    """

    def update(_: int, total: Array) -> Array:
        due = total * chances
        return jnp.where(counts < MARGIN * due, counts, due).sum()

    total = lax.fori_loop(0, STEPS, update, FIRST_SHARE * counts.sum())
    # A few values may as well be the ends of tails.
    least = jnp.maximum(least_share * counts.sum(), MODE_COUNT)
    due = jnp.where(total >= least, total, 0) * chances

    def is_thin(before: int, after: int) -> Array:
        seen, expected = (window_sums(field, before, after) for field in (counts, due))
        return seen < MARGIN * expected + DEVIATIONS * jnp.sqrt(expected)

    return jnp.where(is_thin(0, 0) | is_thin(NEIGHBOURS, 0) | is_thin(0, NEIGHBOURS), 0, counts)

"""Weighted quantiles for the steps: of values with counts, and of a histogram."""

import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.entrywise import divide, multiply
from lcjax.steps.short_arrays import count_less, pick, running_sum

# A rank within this share of the mean count from a boundary between two values lies on it.
RANK_TOLERANCE = 1e-4


def sorted_quantiles(values: Array, counts: Array, levels: Array) -> Array:
    """Of values in order. A level between two gets their mean, and with no counts it gets 0."""
    through = jnp.cumsum(counts)
    ranks, slack = levels[:, None] * through[-1], RANK_TOLERANCE * through[-1] / len(counts)
    low = jnp.where((counts > 0) & (through >= ranks - slack), values, jnp.inf)
    high = jnp.where((counts > 0) & (through - counts <= ranks + slack), values, -jnp.inf)
    return jnp.where(through[-1] > 0, low.min(axis=1) / 2 + high.max(axis=1) / 2, 0)


def quantiles(values: Array, counts: Array, levels: Array) -> Array:
    """The same, of values in any order."""
    values, counts = lax.sort((values, counts), num_keys=1)
    return sorted_quantiles(values, counts, levels)


def histogram_quantiles(low: Array, high: Array, counts: Array, levels: Array) -> Array:
    """Of bins in order, each with its count spread evenly from `low` to `high`."""
    through = running_sum(counts)
    ranks = through[-1] * levels
    holding = count_less(through, ranks)
    low, high, count, through = (pick(field, holding) for field in (low, high, counts, through))
    return low + multiply(high - low, jnp.clip(1 - divide(through - ranks, count), 0, 1))

"""The infinitesimal jackknife: a statistic's standard error, from its derivative in the weights.

A value's *influence* is the derivative in its weight w. With d the influence less its mean, the
variance is the sum of w d². A fit sees a weight only through its block, so this needs no values.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lcjax.distributions import LogConcaveMixture, Transformed
from lcjax.distributions.arrays import Points, safe_divide
from lcjax.distributions.atoms import body_of
from lcjax.steps.summary import Summary

# A free log density moves by this many cosines of the rank, as in Neyman's smooth test. A curve
# that can bend either way follows so few nearly in full.
TERMS = 3


def errors(fit: Callable[[Summary], Any], summary: Summary, slope: Array) -> tuple[Array, Array]:
    """The standard error, and what it would be at least if the fitted curve could bend either way.

    `fit` gives a distribution. `slope` is the statistic's derivative in its fields, flattened.
    """
    # A search that stops early wavers a little with the weights. That is no sampling error.
    summary = summary._replace(for_errors=jnp.ones_like(summary.scale))
    blocks, ties = summary.blocks, summary.ties
    counts, tied = blocks.counts, 0 * blocks.counts if ties is None else ties.counts

    def fitted(counts: Array, mean: Array, tied: Array) -> Any:
        moved = blocks._replace(counts=counts, mean=mean)
        return fit(summary._replace(blocks=moved, ties=ties and ties._replace(counts=tied)))

    dist, pull_back = jax.vjp(fitted, counts, blocks.mean, tied)
    size = jnp.abs(slope).max()  # taken out, so that no square leaves the range of float32
    slope = ravel_pytree(dist)[1](safe_divide(slope, size))
    in_count, in_mean, in_tied = (jnp.where(counts > 0, part, 0) for part in pull_back(slope))

    # A block's influences differ by whether a value is in its tie, and by where it lies.
    share, n = safe_divide(tied, counts), counts.sum()
    influence = in_count + share * in_tied
    between = counts * (influence - jnp.average(influence, weights=counts)) ** 2
    within = tied * (1 - share) * in_tied**2 + safe_divide(in_mean**2 * _spread(summary), counts)
    free = _free_variance(dist, slope, n)
    variance = (between + within).sum() * n / (n - 1)  # Bessel's correction
    return size * jnp.sqrt(variance), size * jnp.sqrt(free)


def _spread(summary: Summary) -> Array:
    """The variance in each block, with its values evenly spaced from the first to the last."""
    low, high, _, counts, step = summary.blocks[:5]
    span = jnp.maximum(high - low - step, 0)
    return span * (span + 2 * jnp.maximum(span / jnp.maximum(counts - 1, 1), step)) / 12


def _free_variance(dist: Any, slope: Any, count: Array) -> Array:
    """The statistic's variance over smooth changes of the log density, fitted to `count` values.

    A straight stretch of a fit can only bend down, and only once the data asks for it. So its
    derivative is 0, though another sample would bend it. The terms √2 cos(jπF) are orthonormal
    under the law, so each coefficient has the variance 1 / `count`.
    """
    dist, slope = body_of(dist), body_of(slope)
    if isinstance(dist, LogConcaveMixture):
        return jax.vmap(_free_variance, (0, 0, None))(
            dist.components, slope.components, count
        ).sum()
    if isinstance(dist, Transformed):
        dist, slope = dist.base, slope.base
    ranks = dist._cdf(Points(dist.loc, dist.scale * dist.offsets))
    orders = np.arange(1, TERMS + 1, dtype=ranks.dtype)[:, None]
    return 2 * ((jnp.cos(np.pi * orders * ranks) @ slope.log_heights) ** 2).sum() / count

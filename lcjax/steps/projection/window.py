"""Where to lay the lattice: the paper's window, and others for targets that mislead it.

The functions take one target with `loc` 0 and `scale` 1, and spread each integer over its cell
[k, k + 1), so that even a point mass has a positive IQR.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions import LogConcave, PiecewiseLinear, tv_distance
from lcjax.steps.projection.coarse import L1_PRICE, coarse_path
from lcjax.steps.projection.shortest_path import support_nodes

ATTEMPTS = 3
"""The paper's window, and a searched one at each of two prices."""

_QUARTILES = (0.25, 0.5, 0.75)
# Each pair of these quantiles starts a search. A component with over half the mass holds several.
_ANCHORS = tuple((np.arange(8) + 0.5) / 8)
# L1 drops a share m that lies beyond a gap sooner than total variation does; a price of
# (1 - m) / (2 - m) makes them agree, and this one is below that for every m up to 1/2.
_BRIDGING_PRICE = 0.3
# Each round fits again on the last fit's range, less these tails, plus a margin to grow into.
_ROUNDS = 3
_TAIL = 0.005
_MARGIN = 0.25
# In a coarse fit: enough to place its quartiles within a few percent of its width.
_INTERVALS = 24


class Window(NamedTuple):
    """The median and IQR that place a lattice, and the `price` that `coarse_path` explains."""

    center: Array
    spread: Array
    price: Array


def place_window(g: PiecewiseLinear, attempt: Array) -> Window:
    price = jnp.where(attempt == ATTEMPTS - 1, _BRIDGING_PRICE, jnp.full_like(g.loc, L1_PRICE))
    return lax.cond(attempt == 0, lambda: quartile_window(g), lambda: _searched_window(g, price))


def quartile_window(g: PiecewiseLinear) -> Window:
    """The target's own median and IQR: the paper's Lemma 6."""
    lower, median, upper = dataclasses.replace(g, discrete=False).icdf(np.array(_QUARTILES))
    return Window(median, upper - lower, jnp.full_like(median, L1_PRICE))


def _searched_window(g: PiecewiseLinear, price: Array) -> Window:
    """The median and IQR of the nearest of many coarse fits."""
    g = dataclasses.replace(g, discrete=False)
    anchors = g.icdf(np.array(_ANCHORS))
    left, right = np.triu_indices(len(_ANCHORS), 1)

    def fit(low: Array, high: Array) -> tuple[tuple, tuple]:
        margin = _MARGIN * (high - low)
        dist = _coarse_fit(g, low - margin, high + margin, price)
        low, lower, median, upper, high = dist.icdf(np.r_[_TAIL, _QUARTILES, 1 - _TAIL])
        return (low, high), (tv_distance(g, dist), median, upper - lower)

    _, (distances, medians, spreads) = lax.scan(
        lambda ranges, _: jax.vmap(fit)(*ranges), (anchors[left], anchors[right]), length=_ROUNDS
    )
    best = jnp.argmin(jnp.nan_to_num(distances, nan=jnp.inf))
    return Window(medians.ravel()[best], spreads.ravel()[best], price)


def _coarse_fit(g: PiecewiseLinear, low: Array, high: Array, price: Array) -> LogConcave:
    masses = jnp.diff(g.cdf(jnp.linspace(low, high, 2 * _INTERVALS + 1)))
    log_heights = coarse_path(masses, price).astype(low.dtype)
    nodes = support_nodes(jnp.isfinite(log_heights))
    no_tail = jnp.full_like(low, jnp.inf)
    scale = (high - low) / _INTERVALS
    dist = LogConcave(low, scale, nodes.astype(low.dtype), log_heights[nodes], no_tail, no_tail)
    return dist.normalized()

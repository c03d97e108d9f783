"""The small fixed lattice of the default fit: fine enough to find the right basin, and no finer."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.projection.shortest_path import OUTSIDE, entry, never_empty, shortest_path

LEVELS_AN_INTERVAL = 2
DEPTH = 6.0
"""In log density: the levels span a factor of 400. Their step shrinks with the intervals' width,
so that the gentlest slope is the same on every lattice."""

TOP_DENSITY = 10.8
"""Of the top level, with the window as the unit: it spreads a bulk over a tenth of it or more."""

RISES = (1, 2, 3, 4, 6, 8, 11, 15)
"""Sizes of the non-zero slopes, in levels an interval. Steep stretches hold little mass."""

L1_PRICE = 0.5
"""A path pays a price for its mass and earns what it shares with the target. At 1/2 that is L1."""


def coarse_path(masses: Array, price: Array | float = L1_PRICE) -> Array:
    """Find the concave path nearest in L1 to one dataset's masses in the half intervals.

    Args:
        masses: shape `(2 * intervals,)`, for equal intervals.
        price: see `L1_PRICE`. At a lower price the path bridges wider gaps.

    Returns:
        The float32 log of density times interval width at the `intervals + 1` nodes, -inf outside
        the path's support. The path is not normalised, and covers at least one interval.
    """
    halves = jnp.asarray(masses, jnp.float32).reshape(-1, 2)
    levels = LEVELS_AN_INTERVAL * len(halves)
    costs = partial(edge_costs, len(halves), price=price)
    path = shortest_path(costs, (halves[:, 0], halves[:, 1]), slopes(), levels)
    path = never_empty(path, halves.sum(axis=1))
    depths = DEPTH / levels * (levels - 1 - path).astype(jnp.float32)
    return jnp.where(path == OUTSIDE, -jnp.inf, math.log(TOP_DENSITY / len(halves)) - depths)


def slopes() -> np.ndarray:
    return np.array([*(-rise for rise in reversed(RISES)), 0, *RISES])


def edge_costs(
    intervals: int, masses: tuple[Array, Array], row: Array, price: Array | float = L1_PRICE
) -> Array:
    """The cost of one slope at every level, across an interval whose halves hold `masses`."""
    left, right = (entry(jnp.asarray(table), row) for table in candidate_masses(intervals))
    shared = jnp.minimum(left, masses[0]) + jnp.minimum(right, masses[1])
    return jnp.asarray(price, jnp.float32) * (left + right) - shared


def candidate_masses(intervals: int) -> np.ndarray:
    """The mass in each half of each candidate piece, by (half, slope, level at the right end)."""
    levels = LEVELS_AN_INTERVAL * intervals
    half_rise = DEPTH / levels * slopes()[:, None] / 2
    mean_decay = np.ones_like(half_rise)
    np.divide(-np.expm1(-half_rise), half_rise, out=mean_decay, where=half_rise != 0)
    right = (
        np.exp(DEPTH / levels * np.arange(1 - levels, 1)) * TOP_DENSITY / intervals * mean_decay / 2
    )
    return np.array([right * np.exp(-half_rise), right], np.float32)

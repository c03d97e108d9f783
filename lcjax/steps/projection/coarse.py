"""The small fixed lattice of the default fit: fine enough to find the right basin, and no finer."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.projection.shortest_path import OUTSIDE, entry, never_empty, shortest_path

LEVELS = 48
LEVEL_STEP = 0.125
"""In log density. The levels span a factor of 350. Coarser steps cannot follow a gentle slope."""

TOP_MASS = 0.45
"""Density times interval width at the top level: the window spreads a bulk over 2 or more."""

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
    path = shortest_path(
        partial(edge_costs, price=price), (halves[:, 0], halves[:, 1]), slopes(), LEVELS
    )
    path = never_empty(path, halves.sum(axis=1))
    heights = math.log(TOP_MASS) + LEVEL_STEP * (path + 1 - LEVELS).astype(jnp.float32)
    return jnp.where(path == OUTSIDE, -jnp.inf, heights)


def slopes() -> np.ndarray:
    return np.array([*(-rise for rise in reversed(RISES)), 0, *RISES])


def edge_costs(masses: tuple[Array, Array], row: Array, price: Array | float = L1_PRICE) -> Array:
    """The cost of one slope at every level, across an interval whose halves hold `masses`."""
    left, right = (entry(jnp.asarray(table), row) for table in candidate_masses())
    shared = jnp.minimum(left, masses[0]) + jnp.minimum(right, masses[1])
    return jnp.asarray(price, jnp.float32) * (left + right) - shared


def candidate_masses() -> np.ndarray:
    """The mass in each half of each candidate piece, by (half, slope, level at the right end)."""
    half_rise = LEVEL_STEP * slopes()[:, None] / 2
    mean_decay = np.ones_like(half_rise)
    np.divide(-np.expm1(-half_rise), half_rise, out=mean_decay, where=half_rise != 0)
    right = TOP_MASS * np.exp(LEVEL_STEP * np.arange(1 - LEVELS, 1)) * mean_decay / 2
    return np.array([right * np.exp(-half_rise), right], np.float32)

"""The small fixed lattice of the default fit: fine enough to find the right basin, and no finer."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.projection.shortest_path import OUTSIDE, entry, never_empty, shortest_path

INTERVALS = 32
"""Equal intervals in the window."""

LEVELS = 32
LEVEL_STEP = 0.2
"""In log density. The levels span a factor of 500, and miss a height by at most a tenth."""

TOP_MASS = 0.35
"""Density times interval width at the top level: the window spreads a bulk over 3 or more."""

RISES = (1, 2, 3, 4, 5, 6, 8, 10)
"""Sizes of the non-zero slopes, in levels an interval. Steep stretches hold little mass."""

L1_PRICE = 0.5
"""A path pays a price for its mass and earns what it shares with the target. At 1/2 that is L1."""


def coarse_path(masses: Array, price: Array | float = L1_PRICE) -> Array:
    """Find the concave path nearest in L1 to one dataset's masses in the half intervals.

    Args:
        masses: shape `(2 * INTERVALS,)`.
        price: see `L1_PRICE`. At a lower price the path bridges wider gaps.

    Returns:
        The float32 log of density times interval width at the `INTERVALS + 1` nodes, -inf outside
        the path's support. The path is not normalised, and covers at least one interval.
    """
    halves = jnp.asarray(masses, jnp.float32).reshape(INTERVALS, 2)
    slopes = np.array([*(-rise for rise in reversed(RISES)), 0, *RISES])
    log_heights = np.log(TOP_MASS) + LEVEL_STEP * np.arange(1 - LEVELS, 1)
    tables = _half_masses(log_heights, LEVEL_STEP * slopes)

    def edge_costs(interval: tuple[Array, Array], row: Array) -> Array:
        left, right = (entry(table, row) for table in tables)
        shared = jnp.minimum(left, interval[0]) + jnp.minimum(right, interval[1])
        return jnp.asarray(price, jnp.float32) * (left + right) - shared

    path = shortest_path(edge_costs, (halves[:, 0], halves[:, 1]), slopes, LEVELS)
    path = never_empty(path, halves.sum(axis=1))
    heights = float(log_heights[0]) + LEVEL_STEP * path.astype(jnp.float32)
    return jnp.where(path == OUTSIDE, -jnp.inf, heights)


def _half_masses(log_heights: np.ndarray, rises: np.ndarray) -> tuple[Array, Array]:
    """Masses of the left and right half of each candidate piece, by (rise, right-end height)."""
    half = rises[:, None] / 2
    mean_decay = np.divide(-np.expm1(-half), half, out=np.ones_like(half), where=half != 0)
    right = np.exp(log_heights) * mean_decay / 2
    return jnp.asarray(right * np.exp(-half), jnp.float32), jnp.asarray(right, jnp.float32)

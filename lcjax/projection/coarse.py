"""The small fixed lattice of the default fit: fine enough to find the right basin, and no finer."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.projection.shortest_path import OUTSIDE, shortest_path

INTERVALS = 32
"""Equal intervals in the window."""

LEVELS = 32
LEVEL_STEP = 0.2
"""In log density. The levels span a factor of 500, and miss a height by at most a tenth."""

TOP_MASS = 0.35
"""Density times interval width at the top level: the window spreads a bulk over 3 or more."""

RISES = (1, 2, 3, 4, 5, 6, 8, 10)
"""Sizes of the non-zero slopes, in levels an interval. Steep stretches hold little mass."""


def coarse_path(masses: Array) -> Array:
    """Find the concave path nearest in L1 to one dataset's masses in the half intervals.

    Args:
        masses: shape `(2 * INTERVALS,)`.

    Returns:
        The float32 log of density times interval width at the `INTERVALS + 1` nodes, -inf outside
        the path's support. The path is not normalised, and covers at least one interval.
    """
    halves = jnp.asarray(masses, jnp.float32).reshape(INTERVALS, 2)
    slopes = np.array([*(-rise for rise in reversed(RISES)), 0, *RISES])
    log_heights = np.log(TOP_MASS) + LEVEL_STEP * np.arange(1 - LEVELS, 1)
    tables = _half_masses(log_heights, LEVEL_STEP * slopes)

    def edge_costs(interval: tuple[Array, Array], row: Array) -> Array:
        left, right = (
            lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)
            for table in tables
        )
        # |candidate - mass| - mass: the L1 error, less that of leaving the half uncovered.
        return jnp.maximum(left - 2 * interval[0], -left) + jnp.maximum(
            right - 2 * interval[1], -right
        )

    path = shortest_path(edge_costs, (halves[:, 0], halves[:, 1]), slopes, LEVELS)

    # If even the lowest level overshoots everywhere, it does least harm on the heaviest interval.
    past_heaviest = jnp.arange(INTERVALS + 1) - jnp.argmax(halves.sum(axis=1))
    fallback = jnp.where((past_heaviest == 0) | (past_heaviest == 1), 0, OUTSIDE)
    path = jnp.where(jnp.all(path == OUTSIDE), fallback, path)
    heights = float(log_heights[0]) + LEVEL_STEP * path.astype(jnp.float32)
    return jnp.where(path == OUTSIDE, -jnp.inf, heights)


def _half_masses(log_heights: np.ndarray, rises: np.ndarray) -> tuple[Array, Array]:
    """Masses of the left and right half of each candidate piece, by (rise, right-end height)."""
    half = rises[:, None] / 2
    mean_decay = np.divide(-np.expm1(-half), half, out=np.ones_like(half), where=half != 0)
    right = np.exp(log_heights) * mean_decay / 2
    return jnp.asarray(right * np.exp(-half), jnp.float32), jnp.asarray(right, jnp.float32)

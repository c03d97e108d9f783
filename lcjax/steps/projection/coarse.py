"""The small fixed lattice of the default fit: fine enough to find the right basin, and no finer."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.projection.shortest_path import both_sides, depths, entry, lesser, shortest_path

LEVELS_AN_INTERVAL = 2
DEPTH = 6.0
"""In log density: the levels span a factor of 400. Their step shrinks with the intervals' width,
so that the gentlest slope is the same on every lattice."""

TOP_DENSITY = 10.8
"""Of the top level, with the window as the unit: it spreads a bulk over a tenth of it or more."""

RISES = (0, 1, 2, 3, 4, 6, 8, 11, 15)
"""Sizes of the slopes, in levels an interval. Steep stretches hold little mass."""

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
    rises = jnp.array(RISES, jnp.int32)
    path = shortest_path(costs, tuple(jnp.moveaxis(both_sides(halves), -1, 0)), rises, levels)
    path = path.or_flat_across(jnp.argmax(halves.sum(axis=1)))
    below_top = levels - 1 - path.top + depths(jnp.sign(path.rows) * rises[jnp.abs(path.rows)])
    heights = math.log(TOP_DENSITY / len(halves)) - DEPTH / levels * below_top.astype(jnp.float32)
    visited = jnp.pad(path.covers, (0, 1)) | jnp.pad(path.covers, (1, 0))
    return jnp.where(visited, heights, -jnp.inf)


def edge_costs(
    intervals: int, masses: tuple[Array, Array], row: Array, price: Array | float = L1_PRICE
) -> Array:
    """The cost of one rise to every level, across an interval whose halves hold `masses`."""
    lower, upper = (entry(jnp.asarray(table), row) for table in candidate_masses(intervals))
    shared = lesser(lower, masses[0]) + lesser(upper, masses[1])
    return jnp.asarray(price, jnp.float32) * (lower + upper) - shared


def candidate_masses(intervals: int) -> np.ndarray:
    """The mass in each half of each rising piece, by (half, rise, level of its higher end).

    It is infinite for a piece that would start below the lowest level, which forbids it.
    """
    levels, rises = LEVELS_AN_INTERVAL * intervals, np.array(RISES)[:, None]
    half_rise = DEPTH / levels * rises / 2
    mean_decay = np.ones_like(half_rise)
    np.divide(-np.expm1(-half_rise), half_rise, out=mean_decay, where=half_rise != 0)
    heights = np.exp(DEPTH / levels * np.arange(1 - levels, 1)) * TOP_DENSITY / intervals
    upper = np.where(np.arange(levels) >= rises, heights * mean_decay / 2, np.inf)
    return np.array([upper * np.exp(-half_rise), upper], np.float32)

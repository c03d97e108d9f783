"""The small fixed lattice of the default fit: fine enough to find the right basin, and no finer."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.projection.shortest_path import both_sides, entry, lesser, shortest_path
from lcjax.steps.short_arrays import depths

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


class Candidates(NamedTuple):
    """The mass in a half of a rising piece is its share times the height of its higher end."""

    heights: Array  # (levels,): density times the width of an interval
    shares: Array  # (rises, 2): for the lower half and the upper

    @classmethod
    def on(cls, intervals: Array | int, levels: int) -> "Candidates":
        """Any `levels` past those that go with so many intervals are too high for a path."""
        own, level = LEVELS_AN_INTERVAL * intervals, np.arange(levels)
        heights = TOP_DENSITY / intervals * jnp.exp(DEPTH / own * (level + 1 - own))
        half_rise = DEPTH / own * np.array(RISES) / 2
        upper = jnp.where(half_rise > 0, (1 - jnp.exp(-half_rise)) / half_rise, 1) / 2
        shares = jnp.stack([upper * jnp.exp(-half_rise), upper], axis=1)
        heights = jnp.where(level < own, heights, jnp.inf)
        return cls(heights.astype(jnp.float32), shares.astype(jnp.float32))


def coarse_path(
    masses: Array, price: Array | float = L1_PRICE, intervals: Array | int | None = None
) -> Array:
    """Find the concave path nearest in L1 to one dataset's masses in the half intervals.

    Args:
        masses: two for each of some equal intervals.
        price: see `L1_PRICE`. At a lower price the path bridges wider gaps.
        intervals: how many there are, if the masses are padded with zeros.

    Returns:
        The float32 log of density times interval width at the nodes, -inf outside the path's
        support. The path is not normalised, and covers at least one interval.
    """
    halves = jnp.asarray(masses, jnp.float32).reshape(-1, 2)
    intervals = len(halves) if intervals is None else intervals
    levels, own = LEVELS_AN_INTERVAL * len(halves), LEVELS_AN_INTERVAL * intervals
    costs = partial(edge_costs, Candidates.on(intervals, levels), price=price)
    rises = jnp.array(RISES, jnp.int32)
    path = shortest_path(costs, tuple(jnp.moveaxis(both_sides(halves), -1, 0)), rises, levels)
    path = path.or_flat_across(jnp.argmax(halves[:, 0] + halves[:, 1]))
    climbs = (jnp.sign(path.rows) * rises[jnp.abs(path.rows)]).astype(jnp.float32)
    heights = jnp.log(TOP_DENSITY / intervals) - DEPTH / own * (own - 1 - path.top + depths(climbs))
    visited = jnp.pad(path.covers, (0, 1)) | jnp.pad(path.covers, (1, 0))
    return jnp.where(visited, heights, -jnp.inf).astype(jnp.float32)


def edge_costs(
    candidates: Candidates, masses: tuple[Array, Array], row: Array, price: Array | float = L1_PRICE
) -> Array:
    """The cost of one rise to every level, across an interval whose halves hold `masses`.

    It is infinite for a piece that would start below the lowest level, which forbids it.
    """
    lower, upper = (share * candidates.heights for share in entry(candidates.shares, row))
    shared = lesser(lower, masses[0]) + lesser(upper, masses[1])
    too_low = np.where(np.arange(len(lower)) < np.array(RISES)[:, None], np.inf, 0)
    cost = jnp.asarray(price, jnp.float32) * (lower + upper) - shared
    return cost + entry(jnp.asarray(too_low, jnp.float32), row)

"""The way back from mirrored data. For a dataset that was not mirrored, nothing changes.

`summary/orientation.py` mirrors data that leans left, and the steps then work on that image. They
come here for anything in the data's own direction. Only `choice/frames.py` must know more, since a
logarithm, unlike the identity and the asinh, has no mirror image among the transforms.
"""

import dataclasses
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions import LogConcaveMixture, PiecewiseLinear
from lcjax.distributions.arrays import Points
from lcjax.distributions.entrywise import multiply
from lcjax.steps.control import select
from lcjax.steps.summary import Summary
from lcjax.steps.summary.intervals import IntervalSummary

Tree = TypeVar("Tree")
AnySummary = Summary | IntervalSummary


def restore(summary: AnySummary, dist: Any) -> Any:
    """A distribution. A mixture's components keep their order."""
    if isinstance(dist, LogConcaveMixture):
        return LogConcaveMixture(dist.weights, jax.vmap(partial(restore, summary))(dist.components))
    if isinstance(dist, PiecewiseLinear):
        edges = dist.discrete - dist.edges[::-1]  # an integer's mass lies to its right
        fields = {"edges": edges, "masses": dist.masses[::-1], "tilts": -dist.tilts[::-1]}
    else:
        fields = {"offsets": -dist.offsets[::-1], "log_heights": dist.log_heights[::-1]}
        fields |= {"left_rate": dist.right_rate, "right_rate": dist.left_rate}
    return select(summary.sign < 0, dataclasses.replace(dist, loc=0 - dist.loc, **fields), dist)


def restore_values(summary: AnySummary, x: Array) -> Array:
    """This is its own inverse, so it also mirrors values of the data. 0 never becomes -0."""
    return jnp.where(summary.sign < 0, 0 - x, x)


def restore_order(summary: AnySummary, tree: Tree) -> Tree:
    """Of arrays that run from left to right along their first axis."""
    return jax.tree.map(lambda leaf: jnp.where(summary.sign < 0, leaf[::-1], leaf), tree)


def restore_pair(summary: AnySummary, ends: Array) -> Array:
    """The two ends of a range, or more values in order. This too is its own inverse."""
    return restore_values(summary, restore_order(summary, ends))


def to_points(summary: AnySummary, x: Array) -> Points:
    """Standardised places as values of the data."""
    return Points(
        restore_values(summary, summary.loc), restore_values(summary, multiply(summary.scale, x))
    )


def masses_between(summary: AnySummary, edges: Array, dist: Any) -> Array:
    """The masses of a restored `dist` below, between and above these standardised `edges`.

    Each is measured from the nearer end, so that a tail keeps its digits.
    """
    below, above = restore_order(summary, jnp.stack(dist._split(to_points(summary, edges))))
    rising, falling = jnp.diff(below, prepend=0, append=1), -jnp.diff(above, prepend=1, append=0)
    return jnp.maximum(jnp.where(jnp.append(below, 1) < 0.5, rising, falling), 0)


def restore_summary(summary: Summary) -> Summary:
    """If its blocks turn, the empty ones come first."""
    blocks, turned = summary.blocks, partial(restore_pair, summary)
    low, high = map(turned, restore_order(summary, jnp.stack([blocks.low, blocks.high])))
    blocks = blocks._replace(
        low=low,
        high=high,
        mean=turned(blocks.mean),
        counts=restore_order(summary, blocks.counts),
        bounds=turned(blocks.bounds),
        bins=None,
    )
    return summary._replace(
        blocks=blocks,
        loc=summary.unmirrored_loc,
        support=turned(summary.support),
        sign=jnp.ones_like(summary.sign),
        ties=None,
    )

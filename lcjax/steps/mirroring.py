"""Turn what was learnt from mirrored data back. Where `sign` is 1, nothing changes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions import LogConcaveMixture, PiecewiseLinear
from lcjax.steps.control import select
from lcjax.steps.short_arrays import first_true, pick
from lcjax.steps.summary import Blocks, Summary


def restore(dist: Any, sign: Array) -> Any:
    """The law of `sign` times a value of `dist`. A mixture's components keep their order."""
    if isinstance(dist, LogConcaveMixture):
        return LogConcaveMixture(dist.weights, jax.vmap(restore, (0, None))(dist.components, sign))
    if isinstance(dist, PiecewiseLinear):
        edges = dist.discrete - dist.edges[::-1]  # an integer's mass lies to its right
        fields = {"edges": edges, "masses": dist.masses[::-1], "tilts": -dist.tilts[::-1]}
    else:
        fields = {"offsets": -dist.offsets[::-1], "log_heights": dist.log_heights[::-1]}
        fields |= {"left_rate": dist.right_rate, "right_rate": dist.left_rate}
    return select(sign < 0, dataclasses.replace(dist, loc=0 - dist.loc, **fields), dist)


def restore_pair(ends: Array, sign: Array) -> Array:
    return jnp.where(sign < 0, 0 - ends[::-1], ends)


def restore_counts(summary: Summary, counts: Array) -> Array:
    """A count for each block, in the order of the restored blocks."""
    places = first_true(summary.blocks.counts <= 0) - 1 - jnp.arange(len(counts))
    turned = jnp.where(places >= 0, pick(counts, jnp.maximum(places, 0)), 0)
    return jnp.where(summary.sign < 0, turned, counts)


def restore_blocks(summary: Summary, blocks: Blocks) -> Blocks:
    """The summary's own blocks, or a part of them. The empty ones stay last."""
    places = first_true(summary.blocks.counts <= 0) - 1 - jnp.arange(len(blocks.counts))

    def turned(field: Array) -> Array:
        return -jnp.where(places >= 0, pick(field, jnp.maximum(places, 0)), blocks.low[0])

    fields = {"low": turned(blocks.high), "high": turned(blocks.low), "mean": turned(blocks.mean)}
    mirrored = blocks._replace(bounds=-blocks.bounds[::-1], **fields)
    counts = restore_counts(summary, blocks.counts)
    return select(summary.sign < 0, mirrored, blocks)._replace(counts=counts, bins=None)


def restore_summary(summary: Summary) -> Summary:
    return summary._replace(
        blocks=restore_blocks(summary, summary.blocks),
        loc=summary.true_loc,
        support=restore_pair(summary.support, summary.sign),
        sign=jnp.ones_like(summary.sign),
        ties=None,
    )

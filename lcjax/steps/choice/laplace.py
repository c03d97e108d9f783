"""Components that need no fit: skewed Laplace laws, for values that are too few for a curve."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lcjax.distributions import Transformed
from lcjax.distributions.arrays import OUTWARDS
from lcjax.distributions.entrywise import divide, multiply, sqrt
from lcjax.distributions.transform import IDENTITY, Transform
from lcjax.steps.finish import power_of_two
from lcjax.steps.mirroring import restore_pair, restore_values
from lcjax.steps.summary import Summary

# A constant shows no spread, so this share of its size stands in. For zero, it is 1.
CONSTANT_SPREAD = 0.1
# On the integers a law reaches this far to both sides at least, so no neighbour is impossible.
LEAST_INTEGER_SCALE = 0.5
# A bound that is this many scales away is as good as none.
FAR_BOUND = 1e6


def spread_of_constant(value: Array) -> Array:
    return jnp.where(value == 0, 1, CONSTANT_SPREAD * jnp.abs(value))


def block_values(summary: Summary) -> Array:
    """The mean of each block, in the data's units. It is exact where all its values are equal."""
    assert summary.ties is not None
    means = summary.loc + summary.scale * summary.blocks.mean
    is_tie = summary.ties.counts >= summary.blocks.counts
    return restore_values(summary, jnp.where(is_tie, summary.ties.values, means))


def laplace_scales(summary: Summary, mode: Array, counts: Array) -> Array:
    """The likeliest scales below and above the `mode`, for these counts. They keep the mean."""
    distances = jnp.maximum(OUTWARDS[:, None] * (block_values(summary) - mode), 0)
    roots = sqrt(jnp.where(counts > 0, counts * distances, 0).sum(axis=1))
    return jnp.where(
        roots.sum() > 0, divide(roots * roots.sum(), counts.sum()), spread_of_constant(mode)
    )


def laplace_law(
    like: Transformed, summary: Summary, kept: Array, mode: Array, scales: Array
) -> Transformed:
    """The law within the support, shaped as the component `like`, for data with counts `kept`."""
    reach = OUTWARDS * (restore_pair(summary, summary.support) - mode)
    if like.discrete:
        scales, unit = jnp.maximum(scales, LEAST_INTEGER_SCALE), jnp.ones_like(mode)
        reach, rates = jnp.maximum(jnp.floor(reach), 0), jnp.log1p(1 / scales)
    else:
        # Data that keeps to one side of zero is taken to go on doing so.
        outwards = OUTWARDS[:, None] * block_values(summary)
        ends = jnp.where(kept > 0, outwards, -jnp.inf).max(axis=1)
        stops = (ends <= 0) & (ends[::-1] > 0)
        reach = jnp.where(stops, jnp.minimum(reach, -OUTWARDS * mode), reach)
        unit = power_of_two(scales.max())
        reach, rates = jnp.where(scales > 0, jnp.maximum(reach, 0), 0) / unit, divide(unit, scales)
    bounded = reach <= FAR_BOUND * scales / unit
    ends, zero = jnp.where(bounded, reach, 0), jnp.zeros_like(mode)
    falls = jnp.where(ends > 0, multiply(ends, rates), 0)

    def at_knots(pair: Array) -> Array:
        return jnp.zeros_like(like.base.offsets).at[0].set(pair[0]).at[-1].set(pair[1])

    left, right = jnp.where(bounded, jnp.inf, rates)
    fields = {"offsets": at_knots(OUTWARDS * ends), "log_heights": at_knots(-falls)}
    fields |= {"loc": zero, "left_rate": left, "right_rate": right}
    base = dataclasses.replace(like.base, **fields, **({} if like.discrete else {"scale": unit}))
    return Transformed(base.normalized(), Transform(zero + IDENTITY, mode, zero + 1, zero + 1))

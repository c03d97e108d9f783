"""The transforms on offer, and a summary as it looks after one.

A transform is monotone, so it maps the blocks one to one, with no second sort.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import Points
from lcjax.distributions.entrywise import divide, multiply
from lcjax.distributions.transform import ASINH, IDENTITY, LOG, Transform
from lcjax.steps.mirroring import restore_pair, restore_values, to_points
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.quantiles import histogram_quantiles
from lcjax.steps.summary import Blocks, Summary
from lcjax.steps.summary.blocks import FAR
from lcjax.steps.summary.orientation import times_sign
from lcjax.steps.summary.rounding import TIE_SHARE
from lcjax.steps.summary.spread import QUANTILES, shortest_half, widened_half

# z = asinh((x - centre) / scale). Centred on an end of the data, it takes out skew. Its scales are
# then these multiples of |median - end|.
END_SCALES = (1, 1 / 7, 1 / 50)
# Centred on the mode, it shortens both tails. Its scales are these multiples of the shortest half.
CENTRAL_SCALES = (1, 1 / 4)
# On the integers a fit in z lies on a lattice, with this many points in the shortest half.
LATTICE = 1024
# A cell of it that is under this share of an integer can be cut off that integer's mass unnoticed.
FINE_CELL = 1 / 8
# A bin that would reach 0, which has no logarithm, starts at this share of its value.
LEAST_BIN_SHARE = 0.25


class Frame(NamedTuple):
    transform: Transform
    summary: Summary  # of z, mirrored if the data is

    def with_counts(self, counts: Array) -> Blocks:
        """The blocks with these counts, but for those that the transform cannot take."""
        blocks = self.summary.blocks
        least, _ = times_sign(blocks.low, blocks.high, self.summary.sign)
        return blocks.with_counts(jnp.where(least > -FAR, counts, 0))


def quantiles_of(blocks: Blocks) -> Array:
    """`QUANTILES` quantiles, with each block's count spread evenly over it."""
    levels = jnp.asarray((np.arange(QUANTILES) + 0.5) / QUANTILES, blocks.counts.dtype)
    return histogram_quantiles(blocks.low, blocks.high, blocks.counts, levels)


def centre_and_scale(quantiles: Array) -> tuple[Array, Array]:
    centre, half = shortest_half(quantiles[None])
    half = widened_half(quantiles[None], half)[0, 0]
    return centre[0, 0], jnp.where(half > 0, half, quantiles[-1] - quantiles[0])


def identity(summary: Summary) -> Transform:
    one = jnp.ones_like(summary.loc)
    return Transform(IDENTITY * one, summary.unmirrored_loc, one, one)


def logarithm(summary: Summary, quantiles: Array) -> Transform:
    median = restore_values(summary, summary.loc + summary.scale * quantiles[QUANTILES // 2])
    one = jnp.ones_like(median)
    median = jnp.where(median > 0, median, jnp.nan)
    near_zero = jnp.abs(summary.loc) <= summary.scale
    return Transform(LOG * one, jnp.where(near_zero, 0, median), median, one)


def on_offer(summary: Summary, body: Blocks, quantiles: Array, discrete: bool) -> Transform:
    """The logarithm and some asinh, along a first axis. They suit the `body`."""
    (low, high), median = body.ends, quantiles[QUANTILES // 2]
    low, high = low + body.step / 2, high - body.step / 2
    mode, half = centre_and_scale(quantiles)
    places = []
    for end, outermost in (low, quantiles[0]), (high, quantiles[-1]):
        *broad, fine = (share * jnp.abs(median - end) for share in END_SCALES)
        # Where the density has a pole at the end, the finest scale follows the data in.
        inner = jnp.abs(outermost - end)
        fine = jnp.where((inner > 0) & (inner < fine), inner, fine)
        places += [(end, scale) for scale in (*broad, fine)]
    places += [(mode, share * half) for share in CENTRAL_SCALES]
    centres, scales = (jnp.stack(field) for field in zip(*places, strict=True))
    centres = restore_values(summary, summary.loc + summary.scale * centres)
    # A scale finer than the data's grid would bend the density within one bin.
    scales, ones = summary.scale * jnp.maximum(scales, body.step), jnp.ones_like(centres)
    curved = Transform(ASINH * ones, jnp.round(centres) if discrete else centres, scales, ones)
    log = logarithm(summary, quantiles)
    return jax.tree.map(jnp.append, log, curved)


def to_z(summary: Summary, transform: Transform, x: Array) -> Array:
    """z at points in the units of the summary's blocks, and mirrored as they are."""
    return restore_values(summary, transform.forward(to_points(summary, x)))


def reframe(summary: Summary, transform: Transform, quantiles: Array, discrete: bool) -> Frame:
    """The summary of z, centred and scaled by these `quantiles` of its blocks."""
    blocks, straight = summary.blocks, transform.kind == IDENTITY
    loc, scale = centre_and_scale(jnp.clip(to_z(summary, transform, quantiles), -FAR, FAR))
    step = jnp.where(straight, blocks.step * summary.scale, 0)
    if discrete:
        pace = jnp.where(straight, 1, scale / LATTICE)
        # Whole numbers must be measured from a whole number.
        center = jnp.round(transform.center)
        log_scale = jnp.where(center == 0, transform.scale, center) + 0 * transform.scale
        stretch = jnp.where(transform.kind == LOG, log_scale, transform.scale)
        transform = Transform(transform.kind, center, stretch, pace)
        loc, scale, step = loc / pace, scale / pace, jnp.ones_like(step)
    loc = jnp.where(step > 0, multiply(jnp.round(loc / step), step), loc)

    def standardised(x: Array) -> Array:
        return jnp.clip(divide(to_z(summary, transform, x) - loc, scale), -FAR, FAR)

    edges, impossible = for_logarithm(summary)
    is_log, sign = transform.kind == LOG, summary.sign
    edges = jnp.where(is_log, edges, jnp.stack([blocks.low, blocks.high]))
    points = standardised(jnp.stack([*edges, blocks.mean, (edges[0] + edges[1]) / 2]))
    low, high, mean, middle = jnp.where(is_log & impossible, -sign * FAR, points)
    # Values spread over a block have a mean in z that is not the image of their mean.
    mean = jnp.clip(mean + (low + high) / 2 - middle, low, high)
    span = blocks.high - blocks.low
    bins = (high - low) * jnp.minimum(jnp.where(span > 0, divide(blocks.step, span), 0), 1)
    support = _support_in_z(restore_pair(summary, summary.support), transform, discrete)
    support = restore_pair(summary, support)
    bounds = divide(support + discrete * jnp.array([-0.5, 0.5], support.dtype) - loc, scale)
    blocks = blocks._replace(low=low, high=high, mean=mean, step=step / scale, bounds=bounds)
    blocks = blocks._replace(bins=jnp.where(straight & discrete, 0, bins))
    return Frame(
        transform, summary._replace(blocks=blocks, loc=loc, scale=scale, support=support, ties=None)
    )


def pieces_in(frame: Frame, summary: Summary, pieces: PilotPieces) -> PilotPieces:
    """A pilot of the summary's blocks, in the units of its frame with no transform."""
    edges = (pieces.edges * summary.scale - frame.summary.loc) / frame.summary.scale
    return pieces._replace(edges=jnp.clip(edges, -FAR, FAR))


def for_logarithm(summary: Summary) -> tuple[Array, Array]:
    """The blocks' edges, kept off 0; and which blocks hold values of 0 or less."""
    blocks, sign, zero = summary.blocks, summary.sign, -summary.unmirrored_loc / summary.scale
    (low, high), mean = times_sign(blocks.low, blocks.high, sign), sign * blocks.mean
    info = jnp.finfo(zero.dtype)
    blur = 4 * (info.eps * jnp.abs(zero) + info.tiny / jnp.minimum(summary.scale, 1))
    low = jnp.where(low <= zero + blur, zero + LEAST_BIN_SHARE * (mean - zero), low)
    return jnp.stack(times_sign(low, high, sign)), mean <= zero + blur + TIE_SHARE * blocks.step


def _support_in_z(support: Array, transform: Transform, discrete: bool) -> Array:
    if not discrete:
        is_zero = (transform.kind == LOG) & (support <= jnp.finfo(support.dtype).tiny)
        return jnp.where(is_zero, -jnp.inf, transform.forward(Points(support)))
    low = jnp.ceil(jnp.where(transform.kind == LOG, jnp.maximum(support[0], 1), support[0]))
    edges = Points(jnp.stack([low, jnp.floor(support[1])]), jnp.array([-0.5, 0.5], low.dtype))
    low, high = transform.forward(edges)
    # The outer points of the lattice. Where many integers share a cell, only a fraction can end
    # the support between two of them.
    exact = jnp.stack([low + 0.5, high - 0.5])
    is_fine = transform.log_slope(jnp.nan_to_num(exact)) < np.log(FINE_CELL)
    return jnp.where(is_fine, jnp.stack([jnp.ceil(exact[0]), jnp.floor(exact[1])]), exact)

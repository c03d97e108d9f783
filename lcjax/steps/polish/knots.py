"""Place knots among the kept data, and reduce that data to two numbers a segment."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.steps.curve import Curve
from lcjax.steps.short_arrays import count_less, pick, running_sum
from lcjax.steps.summary import Blocks


class Segments(NamedTuple):
    """The likelihood of a curve with these knots depends on the data through this alone."""

    knots: Array  # (K,)
    counts: Array  # (K - 1,)
    moment: Array  # (K - 1,): the total distance of the data from the segment's start
    step: Array  # (): the spacing of the integers; 0 on the reals

    @property
    def widths(self) -> Array:
        return jnp.diff(self.knots)

    @property
    def spans(self) -> Array:
        """The length over which curvature at each segment's start acts; 0 where none can show."""
        inner = self.knots[1:-1]
        shows = (inner > self.knots[0]) & (inner < self.knots[-1] - 1.5 * self.step)
        return jnp.append(0, jnp.where(shows, (self.knots[2:] - self.knots[:-2]) / 2, 0))

    @property
    def local_widths(self) -> Array:
        """The spacing of the knots around each segment's start, kept away from 0."""
        nearby = self.widths + jnp.append(self.widths[0], self.widths[:-1])
        return nearby / 2 + self.step + 1e-3 * self.widths.mean()

    @property
    def mean(self) -> Array:
        return (self.counts * self.knots[:-1] + self.moment).sum() / self.counts.sum()

    @property
    def variance(self) -> Array:
        """With the data spread evenly over each segment."""
        middle = (self.knots[:-1] + self.knots[1:]) / 2
        spread = (middle - self.mean) ** 2 + self.widths**2 / 12
        return (self.counts * spread).sum() / self.counts.sum()

    @property
    def tent_bends(self) -> Array:
        """Log curvatures that fade away from the mean, and so keep far values at a fair height."""
        distance = (self.knots[:-1] - self.mean) ** 2 / self.variance
        return -jnp.log(self.variance) - 1.5 * jnp.log1p(distance / 2)

    @property
    def tent(self) -> Curve:
        """A Laplace curve with the data's mean and variance: a safe start for Newton steps."""
        slopes = jnp.where(self.knots[:-1] + self.step / 2 < self.mean, 1, -1) * jnp.sqrt(
            2 / self.variance
        )
        return Curve(self.knots, jnp.append(0, running_sum(slopes * self.widths)), slopes)


def log_odds(count_below: Array, total: Array) -> Array:
    return jnp.log((count_below + 1) / (jnp.maximum(total - count_below, 0) + 1))


def place_knots(blocks: Blocks, size: int) -> Array:
    """`size` knots from end to end of `blocks`, whose empty blocks lie at those ends.

    They are evenly spaced in the mean of three measures: mass (for the body), log odds (for the
    tails and for sharp edges) and length (so that no stretch is left bare).
    """
    low, high = blocks.low[0], blocks.high[-1]
    above = running_sum(blocks.counts)
    total = above[-1]
    below = above - blocks.counts / 2
    span = (blocks.mean - low) / (high - low)
    odds = (log_odds(below, total) / jnp.log1p(total) + 1) / 2
    measure = (below / total + odds + span) / 3
    targets = jnp.linspace(0, 1, size)
    after = count_less(measure, targets)

    def bracket(field: Array, first: Array | float, last: Array | float) -> tuple[Array, Array]:
        return (
            jnp.where(after > 0, pick(field, after - 1), first),
            jnp.where(after < len(field), pick(field, after), last),
        )

    (start, stop), (left, right) = bracket(measure, 0, 1), bracket(blocks.mean, low, high)
    knots = left + (right - left) * jnp.clip((targets - start) / (stop - start + 1e-12), 0, 1)
    return jnp.where(targets == 0, low, jnp.where(targets == 1, high, jnp.clip(knots, low, high)))


def count_below(blocks: Blocks, x: Array) -> tuple[Array, Array]:
    """The count and the sum of the data below each `x`; within a block the density is linear."""
    block = jnp.maximum(count_less(blocks.low, x) - 1, 0)
    low, high, mean, count = (pick(field, block) for field in blocks[:4])
    width = high - low
    u = jnp.where(width > 0, jnp.clip((x - low) / width, 0, 1), x > low)
    tilt = jnp.where(width > 0, jnp.clip(6 * (mean - low) / width - 3, -1, 1), 0)
    rest = count * (1 - u) * (1 + tilt * u)
    rest_sum = rest * (mean - width * (0.5 + tilt / 6)) + count * width * (
        (1 - u**2) * (1 - tilt) / 2 + (1 - u**3) * tilt * 2 / 3
    )
    counts, sums = running_sum(blocks.counts), running_sum(blocks.counts * blocks.mean)
    return pick(counts, block) - rest, pick(sums, block) - rest_sum


def segment_data(blocks: Blocks, knots: Array, discrete: bool) -> Segments:
    """On the integers, knots move onto them, and a segment holds its start but not its end."""
    shift = blocks.step / 2 * discrete
    if discrete:
        knots = jnp.round((knots + shift) / blocks.step) * blocks.step
    counts, sums = count_below(blocks, knots[1:-1] - shift)
    count = jnp.maximum(jnp.diff(counts, prepend=0, append=blocks.counts.sum()), 0)
    total = jnp.diff(sums, prepend=0, append=(blocks.counts * blocks.mean).sum())
    longest = jnp.maximum(jnp.diff(knots) - 2 * shift, 0)
    moment = jnp.clip(total - count * knots[:-1], 0, count * longest)
    return Segments(knots, count, moment, 2 * shift)

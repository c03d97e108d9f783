"""Place knots among the kept data, and reduce that data to two numbers a segment."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import once
from lcjax.distributions.entrywise import divide
from lcjax.steps.short_arrays import count_less, pick_each, running_sum, shift, sums, total
from lcjax.steps.summary import Blocks

# A segment counts as this share of the curve's length at least, where its log is taken.
LEAST_WIDTH = 5e-5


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
        starts = self.knots[:-1]
        shows = (starts > self.knots[0]) & (starts < self.knots[-1] - 1.5 * self.step)
        return jnp.where(shows, (self.widths + shift(self.widths, 1)) / 2, 0)

    @property
    def local_widths(self) -> Array:
        """The spacing of the knots around each segment's start, kept away from 0."""
        nearby = self.widths + jnp.append(self.widths[0], self.widths[:-1])
        return nearby / 2 + self.step + LEAST_WIDTH * (self.knots[-1] - self.knots[0])

    @property
    def below(self) -> Array:
        """The count before each segment."""
        return running_sum(self.counts) - self.counts

    @property
    def total(self) -> Array:
        return self._totals[0]

    @property
    def mean(self) -> Array:
        return self._totals[1] / self._totals[0]

    @property
    def _totals(self) -> tuple[Array, ...]:
        return sums(self.counts, self.counts * self.knots[:-1] + self.moment)

    @property
    def middles(self) -> Array:
        """Of the segments, measured from the data's mean."""
        return (self.knots[:-1] + self.knots[1:]) / 2 - self.mean

    @property
    def variance(self) -> Array:
        """With the data spread evenly over each segment."""
        return total(self.counts * (self.middles**2 + self.widths**2 / 12)) / self.total

    @property
    def tent(self) -> tuple[Array, Array]:
        """A safe start for Newton steps: log curvatures, and slopes.

        The first fade away from the mean, and so keep far values at a fair height. The second are
        those of a Laplace law with the data's mean and variance.
        """
        distance = self.knots[:-1] - self.mean
        bends = -jnp.log(self.variance * (1 + distance**2 / self.variance / 2) ** 1.5)
        return bends, jnp.where(distance + self.step / 2 < 0, 1, -1) * jnp.sqrt(2 / self.variance)


def log_odds(count_below: Array, n: Array) -> Array:
    return jnp.log((count_below + 1) / (jnp.maximum(n - count_below, 0) + 1))


def place_knots(blocks: Blocks) -> Array:
    """Knots from end to end of `blocks`, whose empty blocks lie at those ends.

    They are evenly spaced in the mean of three measures: mass (for the body), log odds (for the
    tails and for sharp edges) and length (so that no stretch is left bare).
    """
    low, high, through = blocks.low[0], blocks.high[-1], running_sum(blocks.counts)
    n, below = through[-1], through - blocks.counts / 2
    span = (blocks.mean - low) / (high - low)
    odds = (log_odds(below, n) / jnp.log1p(n) + 1) / 2
    measure = once((below / n + odds + span) / 3)
    targets = np.arange(blocks.room.knots, dtype=low.dtype) / (blocks.size.knots - 1)
    after = count_less(measure, targets)
    nearest = jnp.maximum(after + np.array([[-1], [0]], np.int32), 0)
    (start, stop), (left, right) = pick_each((measure, blocks.mean), nearest)
    start, left = jnp.where(after > 0, start, 0), jnp.where(after > 0, left, low)
    inside = after < len(measure)
    stop, right = jnp.where(inside, stop, 1), jnp.where(inside, right, high)
    knots = left + (right - left) * jnp.clip((targets - start) / (stop - start + 1e-12), 0, 1)
    knots = jnp.clip(jnp.minimum(knots, right), low, high)
    return jnp.where(targets == 0, low, jnp.where(targets >= 1, high, knots))


def segment_data(blocks: Blocks, knots: Array, discrete: bool) -> Segments:
    """On the integers, knots move onto them, and a segment holds its start but not its end."""
    step = blocks.step * discrete
    if discrete:
        knots = jnp.round(knots / step + 0.5) * step
    # No value lies before the first knot, and those on the last belong to the segment before it.
    cuts = jnp.where(knots == knots[-1], jnp.inf, knots - step / 2)
    cuts = jnp.where(np.arange(len(cuts)) == 0, -jnp.inf, cuts)
    counts, totals = map(jnp.diff, _below(blocks, cuts))
    counts, longest = jnp.maximum(counts, 0), jnp.maximum(jnp.diff(knots) - step, 0)
    moment = jnp.clip(totals - counts * knots[:-1], 0, counts * longest)
    return Segments(knots, counts, moment, step)


def _below(blocks: Blocks, x: Array) -> tuple[Array, Array]:
    """The count and the sum of the data below each `x`; within a block the density is linear."""
    through = running_sum(blocks.counts), running_sum(blocks.counts * blocks.mean)
    block = jnp.maximum(count_less(blocks.low, x) - 1, 0)
    low, high, mean, count, counts, totals = pick_each((*blocks[:4], *through), block)
    width = high - low
    u = jnp.where(width > 0, jnp.clip(divide(x - low, width), 0, 1), x > low)
    tilt = jnp.where(width > 0, jnp.clip(divide(6 * (mean - low), width) - 3, -1, 1), 0)
    rest = count * (1 - u) * (1 + tilt * u)
    rest_sum = rest * (mean - width * (0.5 + tilt / 6)) + count * width * (
        (1 - u**2) * (1 - tilt) / 2 + (1 - u**3) * tilt * 2 / 3
    )
    return counts - rest, totals - rest_sum

"""What a curve expects of each block."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.steps.curve import Curve
from lcjax.steps.short_arrays import shift
from lcjax.steps.summary import Blocks


class Expected(NamedTuple):
    log_density: Array  # averaged over the block
    within: Array  # the count inside the block
    before: Array  # the count in the empty gap before it
    slopes: Array  # of the log density

    @property
    def density(self) -> Array:
        return jnp.exp(self.log_density)


def expect(blocks: Blocks, curve: Curve, discrete: bool) -> Expected:
    """The curve is taken to be straight within a block."""
    middle, span = (blocks.low + blocks.high) / 2, blocks.high - blocks.low
    heights, slopes = curve.with_tails(middle)
    lows, highs = heights - slopes * span / 2, heights + slopes * span / 2
    log_density = heights + _log_mean_over_middle(slopes * span)
    if discrete:
        log_density -= _log_mean_over_middle(slopes * blocks.step)
    # The mean of an exponential between two heights, good to 1%.
    highs = shift(highs, 1)
    fall = jnp.abs(lows - highs) + 0.01
    before = blocks.gaps * jnp.exp(jnp.maximum(lows, highs)) * (1 - jnp.exp(-fall)) / fall
    return Expected(log_density, jnp.exp(log_density) * span, before, slopes)


def _log_mean_over_middle(rise: Array) -> Array:
    """The log of an exponential's mean over an interval, relative to its value in the middle."""
    rise = jnp.abs(rise) + 0.01
    return rise / 2 + jnp.log((1 - jnp.exp(-rise)) / rise)

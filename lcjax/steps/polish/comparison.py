"""Set the blocks beside a fitted curve: what it expects of each, and how noisy the counts are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.steps.polish.curve import Curve, mean_density
from lcjax.steps.short_arrays import shift
from lcjax.steps.summary import Blocks

# Added to squared residuals before their geometric mean, which then is about 1 for Poisson counts.
RESIDUAL_FLOOR = 0.25
# That mean must pass this before counts are called overdispersed; chance seldom takes it there.
DISPERSION_MARGIN = 1.2
# Those two shrink the excess over 1, and tests need it in full.
TEST_CAUTION = 1.5
# The means include this many pairs of independent counts: among few, a spike is no dispersion.
PRIOR_PAIRS = 8
# Gaps are exponential, so their mean is 1.8 times their geometric mean. The offset allows for the
# 1 added to each, and keeps independent values a little under 1.
GAP_GAIN, GAP_OFFSET = 1.8, 2.5


class Comparison(NamedTuple):
    density: Array  # at each block's mean
    slope: Array  # of the log density there
    within: Array  # the count expected inside each block
    before: Array  # and in the empty gap before it

    @property
    def after(self) -> Array:
        return shift(self.before, -1)

    @property
    def around(self) -> Array:
        """The count expected in each block and the nearer half of both its gaps."""
        return self.within + (self.before + self.after) / 2


def deviance(observed: Array, expected: Array) -> Array:
    """The log likelihood ratio against a Poisson count's mean; negative if the count is too low."""
    logs = jnp.where(observed > 0, observed * jnp.log(observed / expected), 0)
    return jnp.sign(observed - expected) * (logs - observed + expected)


def compare(blocks: Blocks, curve: Curve) -> Comparison:
    heights = curve.at(blocks.mean)
    density = jnp.exp(heights)
    before = blocks.gaps * mean_density(heights, jnp.append(heights[0], heights[:-1]))
    return Comparison(
        density, curve.slope_at(blocks.mean), density * (blocks.high - blocks.low), before
    )


def dispersion(blocks: Blocks, fit: Comparison, inside: Array) -> tuple[Array, Array]:
    """How many values act as one: for the likelihood, and for tests, which gaps can mislead too.

    Both are 1 for independent values. They are larger for resampled, heavily weighted or heaped
    data, whose lumps would otherwise pass for spikes. Differences between neighbours ignore a
    smooth misfit, and geometric means ignore a few true spikes.
    """
    residual = 2 * (jnp.sqrt(blocks.counts) - jnp.sqrt(fit.around))
    pairs = inside[1:] & inside[:-1]

    def typical(values: Array) -> Array:
        return jnp.exp(jnp.where(pairs, jnp.log(values), 0).sum() / (pairs.sum() + PRIOR_PAIRS))

    counts = jnp.maximum(
        typical(jnp.diff(residual) ** 2 / 2 + RESIDUAL_FLOOR) / DISPERSION_MARGIN, 1
    )
    gaps = GAP_GAIN * typical(fit.before[1:] + 1) - GAP_OFFSET
    return counts, jnp.maximum(1 + TEST_CAUTION * (counts - 1), gaps)

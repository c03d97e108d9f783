"""The model of a table, and one group's posterior under it, on a grid over its level and spread.

After a transform, a value is z = m + s * e. The level m and the spread s are the group's own, and
all groups share the law of the error e. A small share of values is junk, from a wide density. Any
value that the table has far more often than others (its atom, such as 0) is left out here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.pooling.error_law import ErrorLaw
from lcjax.steps.pooling.traits import BIN_DEVIATION, Traits, at_any_magnitude
from lcjax.steps.quantiles import quantiles, sorted_quantiles
from lcjax.steps.summary.sketch import Sketch

# Both priors are Student's t with these degrees of freedom, so that an odd group goes its own way.
PRIOR_DF = 4.0
# That law's density at its centre.
PRIOR_PEAK = 0.375
# With this chance a group's level is unlike all others, and may be of any magnitude. Where those
# are nearly equal, even the t prior would rather explain a far group by a huge spread.
ODD_SHARE = 0.002
# The grid's nodes along the level and along the log spread, in posterior standard deviations.
GRID = tuple(np.linspace(-3.4, 3.4, 8))
# A group counts as this many values at most: no shared shape is true enough for more.
MOST_COUNT = 128.0
# For n standard normal values, the median has the variance MEDIAN_VARIANCE / n, which is π / 2n.
MEDIAN_VARIANCE = 1.57
# The median absolute deviation of a standard normal law.
NORMAL_MAD = 0.6745
# The log of a sample's median absolute deviation has the variance LOG_MAD_VARIANCE / n.
LOG_MAD_VARIANCE = 1.36
# The ranks by level are read off this many quantiles of the groups' medians.
RANKS = tuple(np.linspace(0.05, 0.95, 7))


class StudentPrior(NamedTuple):
    """Student's t with this scale, centred on centre + slope * (the rank of the group's median)."""

    centre: Array
    slope: Array
    scale: Array


class Hierarchy(NamedTuple):
    traits: Traits
    errors: ErrorLaw
    junk: Array  # the share of the values that is junk
    level: StudentPrior  # for m; its slope is 0
    spread: StudentPrior  # for log s
    medians: Array  # the quantiles of the groups' medians at `RANKS`

    def rank(self, median: Array) -> Array:
        """From -1/2 to 1/2. Where groups share a median, they get the middle of their ranks."""
        ranks = np.array(RANKS) - 0.5
        rising = jnp.interp(median, self.medians, ranks)
        return (rising - jnp.interp(-median, -self.medians[::-1], ranks)) / 2

    def usual_spread(self, median: Array) -> Array:
        """The centre of the prior for log s, for a group with this median."""
        return self.spread.centre + self.spread.slope * self.rank(median)


class Group(NamedTuple):
    """A sketch after the transform, without the atom."""

    z: Array
    slopes: Array  # dz/dx
    counts: Array
    junk_density: Array
    median: Array
    log_spread: Array  # a rough log s, from the group alone
    resolution: Array  # the least s
    step: Array  # if some of its values are equal, the least gap that it shows; otherwise 0

    @staticmethod
    def of(sketch: Sketch, traits: Traits) -> "Group":
        z, slopes = traits.forward(sketch.values)
        counts = jnp.where(sketch.values == traits.atom, 0, sketch.counts)
        counts *= jnp.minimum(MOST_COUNT / counts.sum(), 1)
        possible, half = jnp.where(slopes > 0, counts, 0), jnp.array([0.5])
        (median,), n = sorted_quantiles(z, possible, half), possible.sum()
        resolution = traits.resolution(median)
        # The median's own distance is 0, and says nothing.
        (distance,) = quantiles(jnp.abs(z - median), possible, half + 0.25 / jnp.maximum(n, 1))
        log_spread = jnp.log(jnp.hypot(distance / NORMAL_MAD, resolution))
        gaps = jnp.where((possible[1:] > 0) & (possible[:-1] > 0), jnp.diff(z), jnp.inf)
        step = jnp.where(gaps > resolution, gaps, jnp.inf).min()
        # Values that are all equal show no gap, but were rounded as the rest of the table was.
        grain = traits.grain * traits.forward(traits.inverse(median))[1]
        step = jnp.where((gaps <= resolution).any(), jnp.where(step < jnp.inf, step, grain), 0)
        junk_density = traits.junk_density(sketch.values)
        return Group(z, slopes, counts, junk_density, median, log_spread, resolution, step)

    @property
    def n(self) -> Array:
        return jnp.where(self.slopes > 0, self.counts, 0).sum()


class GridPosterior(NamedTuple):
    """The first four fields have an entry for each node of the grid."""

    levels: Array
    log_spreads: Array
    scales: Array  # s, and never less than the group's resolution
    weights: Array
    clean: Array  # (points, nodes): each value's density as no junk, over the density of junk
    junk: Array  # (points, 1): likewise as junk, which leaves the share of junk
    log_evidence: Array

    def moments(self, field: Array) -> Array:
        mean = (self.weights * field).sum()
        return jnp.stack([mean, (self.weights * (field - mean) ** 2).sum()])

    def residuals(self, z: Array) -> Array:
        return (z[:, None] - self.levels) / self.scales

    @property
    def next_guess(self) -> Array:
        """The mean and variance of log s. A grid cannot show less variance than its own cells'."""
        spacing = (self.log_spreads[-1] - self.log_spreads[0]) / (len(GRID) - 1)
        return self.moments(self.log_spreads).at[1].add(spacing**2 / 6)


def first_guess(group: Group, model: Hierarchy) -> Array:
    """A mean and variance for log s that cover both the group's own spread and the usual one."""
    usual, variance = model.usual_spread(group.median), model.spread.scale**2
    precision = jnp.maximum(group.n - 1, 0) / LOG_MAD_VARIANCE
    gap = jnp.where(precision > 0, group.log_spread - usual, 0)
    return jnp.stack([usual + gap / 2, 2 / (precision + 1 / variance) + (gap / 5) ** 2])


def posterior(group: Group, model: Hierarchy, guess: Array) -> GridPosterior:
    """On a grid that is centred by `guess`: a rough mean and variance of log s."""
    log_spreads = (guess[0] + jnp.sqrt(guess[1]) * np.array(GRID))[:, None]
    # Equal values were rounded. Taken as exact, they would shrink s to nothing, and the rest of the
    # group would be junk.
    rounding = jnp.minimum(group.step, jnp.exp(model.usual_spread(group.median)))
    scales = jnp.hypot(
        jnp.exp(log_spreads), jnp.maximum(group.resolution, BIN_DEVIATION * rounding)
    )
    centres, widths = _shrunk(
        group.median, MEDIAN_VARIANCE * scales**2 / (group.n + 1e-9), model.level
    )
    levels = centres + widths * np.array(GRID)
    logs = _log_prior(levels, model.level.centre, model.level.scale)
    logs = jnp.logaddexp(logs, jnp.log(ODD_SHARE * at_any_magnitude(levels)))
    logs += jnp.log(widths * jnp.sqrt(guess[1]))  # the area of each node's cell, up to a constant
    logs += _log_prior(log_spreads, model.usual_spread(group.median), model.spread.scale)
    nodes = (field.ravel() for field in jnp.broadcast_arrays(levels, log_spreads, scales, logs))
    levels, log_spreads, scales, logs = nodes

    densities = model.errors.density((group.z[:, None] - levels) / scales) / scales
    # In units of the density of junk, which is the same under any transform.
    clean = (1 - model.junk) * densities * (group.slopes / group.junk_density)[:, None]
    junk = jnp.full_like(clean[:, :1], model.junk)
    logs += group.counts @ jnp.log(clean + junk)
    log_evidence = jax.nn.logsumexp(logs)
    return GridPosterior(
        levels, log_spreads, scales, jnp.exp(logs - log_evidence), clean, junk, log_evidence
    )


def _shrunk(median: Array, variance: Array, prior: StudentPrior) -> tuple[Array, Array]:
    """About where the level's posterior lies, and how wide it is. A far median widens the prior."""
    gap = median - prior.centre
    widened = prior.scale**2 + jnp.maximum(gap**2 - 4 * variance, 0) / PRIOR_DF
    total = widened + variance
    return prior.centre + widened / total * gap, jnp.sqrt(widened * variance / total)


def _log_prior(x: Array, centre: Array, scale: Array) -> Array:
    kernel = -(PRIOR_DF + 1) / 2 * jnp.log1p(((x - centre) / scale) ** 2 / PRIOR_DF)
    return kernel + jnp.log(PRIOR_PEAK / scale)

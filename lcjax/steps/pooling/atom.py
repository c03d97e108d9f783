"""A group's chance of the table's atom, such as zero: a beta prior whose mean follows its level.

A shop that sells much on the days that it sells at all has few days with no sale. So the prior's
log odds are linear in u = log |median - atom|, the median being that of the group's other values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.steps.newton import Step, minimise
from lcjax.steps.quantiles import sorted_quantiles
from lcjax.steps.summary.sketch import POINTS, Sketch

# Something is always left for the values beside the atom.
MOST_CHANCE = 1 - 1e-4
# The correlation between a group's values, in being the atom, is at most this.
MOST_CORRELATION = 0.9
# Before any data, the slope of the log odds in u is 0, with this standard deviation.
SLOPE_DEVIATION = 2.0
# Newton steps of the logistic regression. Each moves the slope by about 1 / u at most.
STEPS = 8


class AtomPrior(NamedTuple):
    mean: Array
    strength: Array  # in values
    centre: Array  # the mean of u
    slope: Array
    slope_variance: Array

    def chance(self, u: Array, hits: Array, n: Array) -> Array:
        """For a group with `hits` atoms among `n` values. Its `u` is NaN if it has no others."""
        offset = jnp.nan_to_num(u - self.centre)
        mean = jax.nn.sigmoid(jax.scipy.special.logit(self.mean) + self.slope * offset)
        # Far from the other groups, doubt in the slope weakens the prior.
        doubt = mean * (1 - mean) * self.slope_variance * offset**2
        strength = 1 / (1 / self.strength + doubt)
        return jnp.minimum((hits + mean * strength) / (n + strength), MOST_CHANCE)


def log_distance(group: Sketch, atom: Array) -> Array:
    """The group's u; NaN if there is no atom, or no other value."""
    others = jnp.where(group.values == atom, 0, group.counts)
    distance = jnp.abs(sorted_quantiles(group.values, others, jnp.array([0.5]))[0] - atom)
    return jnp.where((others.sum() > 0) & (distance > 0), jnp.log(distance), jnp.nan)


def learn_atom_prior(groups: Sketch, atom: Array) -> AtomPrior:
    """The mean and the strength are by the method of moments."""
    hits, n = jnp.where(groups.values == atom, groups.counts, 0).sum(1), groups.counts.sum(1)
    shares, pairs = hits / jnp.maximum(n, 1), (n > 1).astype(n.dtype)
    mean = shares.sum() / (n > 0).sum()
    unlike = (pairs * shares * (n - hits) / jnp.maximum(n - 1, 1e-9)).sum() / pairs.sum()
    correlation = 1 - jnp.nan_to_num(unlike / (mean * (1 - mean)))
    strength = 1 / jnp.clip(correlation, 1 / POINTS, MOST_CORRELATION) - 1

    u = jax.vmap(log_distance, (0, None))(groups, atom)
    centre = jnp.nan_to_num(jnp.nanmean(u))
    # A group has a u only if one value is not the atom, so that one is no evidence.
    trials = jnp.where(jnp.isnan(u), 0, jnp.maximum(n - 1, 0))
    shares = jnp.minimum(hits / jnp.maximum(trials, 1e-9), 1)
    trials *= (strength + 1) / (strength + jnp.maximum(trials, 1))  # as they are correlated
    return AtomPrior(mean, strength, centre, *_slope(jnp.nan_to_num(u - centre), shares, trials))


def _slope(x: Array, shares: Array, trials: Array) -> tuple[Array, Array]:
    """That of a logistic regression with an intercept, and its variance."""

    def evaluate(fit: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        intercept, slope, _ = fit
        odds = intercept + slope * x
        loss = trials @ (jax.nn.softplus(odds) - shares * odds)
        return fit, loss + (slope / SLOPE_DEVIATION) ** 2 / 2

    def step_from(fit: tuple[Array, ...], length: Array) -> Step:
        intercept, slope, _ = fit
        chances = jax.nn.sigmoid(intercept + slope * x)
        weights, errors = trials * chances * (1 - chances), trials * (shares - chances)
        total = weights.sum() + 1  # the 1 damps the steps where no value is the atom, or all are
        middle = (weights * x).sum() / total
        variance = 1 / ((weights * (x - middle) ** 2).sum() + SLOPE_DEVIATION**-2)
        change = variance * ((errors * (x - middle)).sum() - slope / SLOPE_DEVIATION**2)
        rise = errors.sum() / total
        moved = intercept + length * (rise - change * middle), slope + length * change, variance
        return Step(moved, (rise**2 * total + change**2 / variance) / 2)

    zero = jnp.zeros_like(trials[0])
    start = zero, zero, zero + SLOPE_DEVIATION**2
    return minimise(evaluate, step_from, start, trials.sum(), STEPS).point[1:]

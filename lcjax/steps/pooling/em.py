"""EM for the hierarchical model z = m + s * e, under one transform of the values to z.

Each group has its own level m and spread s, with Student's t priors on m and on log s. All groups
share the density of the error e, and the share of the values that is junk (outliers). The E step
is each group's posterior, on a grid over (m, log s). The M step updates all that they share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import safe_divide
from lcjax.steps.pooling.error_law import ErrorLaw, binned_linearly
from lcjax.steps.pooling.posterior import (
    MOST_COUNT,
    NORMAL_MAD,
    PRIOR_DF,
    RANKS,
    GridPosterior,
    Group,
    Hierarchy,
    StudentPrior,
    first_guess,
    posterior,
)
from lcjax.steps.pooling.training import for_each_group
from lcjax.steps.pooling.traits import Traits
from lcjax.steps.quantiles import quantiles
from lcjax.steps.summary.sketch import Sketch

# Rounds of EM. With MacKay's update, more change little.
ROUNDS = 4
# In the error density, a group weighs at most max(the median size, MOST_SHARE * all the values).
MOST_SHARE = 0.04
# The share of junk with which EM starts.
FIRST_JUNK = 0.01
# The least share of junk, so that a clean table still expects a typo.
LEAST_JUNK = 0.002
# The 20% and 80% quantiles of a normal law lie this many standard deviations apart.
NORMAL_RANGE = 2.5 * NORMAL_MAD
# The scale of the prior for m starts at no less than this share of the typical s.
LEAST_LEVEL_SCALE = 0.25
# The scale of the prior for log s with which EM starts.
FIRST_SPREAD_SCALE = 0.5
# The least effective number of parameters in MacKay's update, which divides by that number.
LEAST_EFFECTIVE = 0.05
# The ridge on the slope of log s: as if two more groups, at ranks -1/2 and 1/2, showed no slope.
SLOPE_RIDGE = 0.5
# Binning is slow, so a value's errors are first averaged within cells of the grid. Along each axis,
# the outer nodes share a cell.
CELL_OF_NODE = (0, 0, 0, 1, 1, 2, 2, 2)


class Fitted(NamedTuple):
    """The model, and three fields with an entry for each training group."""

    model: Hierarchy
    groups: Group  # its transformed values
    guesses: Array  # the mean and variance of its log s, on which its next grid is centred
    log_evidence: Array  # its log marginal likelihood in the last E step


class _Expected(NamedTuple):
    """What the E step finds for one group."""

    level_moments: Array
    spread_moments: Array
    guess: Array
    error_counts: Array  # a histogram of its errors e
    junk_count: Array
    log_evidence: Array


def run_em(sketches: Sketch, traits: Traits, count: Array) -> Fitted:
    """Fit the first `count` groups, under the transform that `traits.power` names."""
    groups = for_each_group(lambda sketch: Group.of(sketch, traits), (sketches,), count)
    n = jax.vmap(lambda group: group.n)(groups)
    has_level, has_spread = (n > 0).astype(n.dtype), (n > 1).astype(n.dtype)
    first = _first_model(groups, traits, has_level, has_spread)
    ranks = first.rank(groups.median)

    def improve(state: tuple[Hierarchy, Array], _: None) -> tuple[tuple[Hierarchy, Array], Array]:
        model, guesses = state
        expected = for_each_group(lambda *one: _e_step(model, *one), (groups, guesses), count)
        model = model._replace(
            errors=ErrorLaw.of((group_weights(n) * expected.error_counts).sum(axis=0)),
            junk=jnp.maximum(expected.junk_count.sum() / groups.counts.sum(), LEAST_JUNK),
            # With all ranks 0, the prior for m gets no slope.
            level=_m_step(model.level, expected.level_moments, 0 * ranks, has_level),
            spread=_m_step(model.spread, expected.spread_moments, ranks, has_spread),
        )
        return (model, expected.guess), expected.log_evidence

    guesses = jax.vmap(first_guess, (0, None))(groups, first)
    (model, guesses), log_evidence = lax.scan(improve, (first, guesses), length=ROUNDS)
    return Fitted(model, groups, guesses, log_evidence[-1])


def group_weights(n: Array) -> Array:
    """A column of factors, one for each group, so that no large group outweighs all the rest."""
    n = jnp.minimum(n, MOST_COUNT)
    (usual,) = quantiles(n, (n > 1).astype(n.dtype), jnp.array([0.5]))
    return jnp.minimum(jnp.maximum(usual, MOST_SHARE * n.sum()) / jnp.maximum(n, 1), 1)[:, None]


def _first_model(groups: Group, traits: Traits, has_level: Array, has_spread: Array) -> Hierarchy:
    """A robust start, from the groups' medians and their median absolute deviations."""
    medians = quantiles(groups.median, has_level, jnp.asarray(RANKS))
    (log_spread,) = quantiles(groups.log_spread, has_spread, jnp.array([0.5]))
    at_20, at_50, at_80 = medians[1], medians[len(RANKS) // 2], medians[-2]
    scale = jnp.hypot((at_80 - at_20) / NORMAL_RANGE, LEAST_LEVEL_SCALE * jnp.exp(log_spread))
    zero = jnp.zeros_like(scale)
    return Hierarchy(
        traits,
        ErrorLaw.first(),
        junk=zero + FIRST_JUNK,
        level=StudentPrior(at_50, zero, scale),
        spread=StudentPrior(log_spread, zero, zero + FIRST_SPREAD_SCALE),
        medians=medians,
    )


def _e_step(model: Hierarchy, group: Group, guess: Array) -> _Expected:
    found = posterior(group, model, guess)
    # For each value and each node of the grid, the expected count that is not junk.
    clean = group.counts[:, None] * found.weights * found.clean / (found.clean + found.junk)
    cells = _cells().astype(clean.dtype)
    counts, sums = clean @ cells, (clean * found.residuals(group.z)) @ cells
    # A group of one value says nothing about the shape of the errors, so it gets the weight 0.
    error_counts = binned_linearly(safe_divide(sums, counts), counts * jnp.clip(group.n - 1, 0, 1))
    usual_spread = model.usual_spread(group.median)
    return _Expected(
        level_moments=_moments(found, found.levels, model.level.centre, model.level.scale),
        spread_moments=_moments(found, found.log_spreads, usual_spread, model.spread.scale),
        guess=found.next_guess,
        error_counts=error_counts,
        junk_count=group.counts.sum() - counts.sum(),
        log_evidence=jnp.where(group.counts.sum() > 0, found.log_evidence, 0),
    )


def _cells() -> np.ndarray:
    """For each node of the grid, a row that marks its cell."""
    along = np.eye(max(CELL_OF_NODE) + 1)[list(CELL_OF_NODE)]
    return np.kron(along, along)


def _moments(found: GridPosterior, x: Array, centre: Array, scale: Array) -> Array:
    """The posterior's E[w], mean = E[w x] / E[w] and E[w (x - mean)^2], for x at each node.

    A t prior is a normal one whose precision is multiplied by a gamma variable w.
    """
    weights = found.weights * (PRIOR_DF + 1) / (PRIOR_DF + ((x - centre) / scale) ** 2)
    mean = (weights * x).sum() / weights.sum()
    return jnp.stack([weights.sum(), mean, (weights * (x - mean) ** 2).sum()])


def _m_step(prior: StudentPrior, moments: Array, ranks: Array, used: Array) -> StudentPrior:
    """The weighted regression of the `used` groups' posterior means on their ranks.

    Plain EM for the scale crawls where the groups hardly differ. MacKay's update divides the
    scatter by the effective number of parameters, sum(1 - posterior variance / prior variance).
    """
    weights, means, variances = jnp.where(used[:, None] > 0, moments, 0).T
    effective = used * jnp.maximum(1 - variances / prior.scale**2, LEAST_EFFECTIVE)
    centre = (weights * means).sum() / weights.sum()
    rank = (weights * ranks).sum() / weights.sum()
    leverage = (weights * (ranks - rank) ** 2).sum() + SLOPE_RIDGE
    slope = (weights * (ranks - rank) * means).sum() / leverage
    scatter = (weights * (means - centre - slope * (ranks - rank)) ** 2).sum()
    # A variance under (the mean sampling variance) / sqrt(groups) cannot be told from 0.
    sampling_variances = jnp.where(used > 0, variances / effective, 0)
    least = sampling_variances.sum() / used.sum() ** 1.5
    variance = jnp.maximum(scatter / jnp.maximum(effective.sum() - 1, LEAST_EFFECTIVE), least)
    return StudentPrior(centre - slope * rank, slope, jnp.sqrt(variance))

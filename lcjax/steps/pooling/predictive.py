"""One group's posterior predictive distribution, and which of its own values are outliers (junk).

The model is z = m + s * e, where z is a transformed value, m and s are the group's level and scale,
and all groups share the law of the error e. A small share of values is junk instead, from a wide
density. The posterior of (m, s) has weights w on a grid, so a fresh value has

    P(Z <= z) = sum of w * cdf_e((z - m) / s)

and a value that was seen is junk with the chance sum of w * junk / (junk + clean), where those are
the two parts of its density. The table may also have an atom, such as 0, which is left out here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import OUTWARDS
from lcjax.steps.pooling.posterior import MOST_COUNT, GridPosterior, Group, Hierarchy, posterior
from lcjax.steps.pooling.traits import outermost
from lcjax.steps.summary.sketch import Sketch

# The cdf is tabulated at these distances from the mean of m, in predictive standard deviations.
# They are dense in the middle, and reach 30 to each side.
PLACES = tuple(np.sinh(np.linspace(-4.5, 4.5, 96)) / 1.5)
# A value is junk if its posterior odds of that are over this.
JUNK_ODDS = 10.0
# A group has at most this count of junk. More may be part of its shape, which its own fit judges.
MOST_JUNK_COUNT = 2.5


class Predictive(NamedTuple):
    found: GridPosterior  # of (m, s)
    x: Array  # points in the data's units
    cdf: Array  # the predictive cdf there
    counts: Array  # of each of the group's values; 0 for junk, and scaled to MOST_COUNT at most
    kept: Array  # (2,): values outside this range are junk
    ends: Array  # (2,): the least and the greatest value within it

    @staticmethod
    def of(sketch: Sketch, model: Hierarchy, group: Group, guess: Array) -> "Predictive":
        """`sketch` is the group's values with their counts, and `group` the same as z. The grid is
        centred by a `guess` of the mean and variance of log s."""
        found, traits = posterior(group, model, guess), model.traits
        level, level_variance = found.moments(found.levels)
        mean_log_scale, _ = found.moments(jnp.log(found.scales))
        spread = jnp.sqrt(jnp.exp(2 * mean_log_scale) + level_variance)
        z = level + spread * np.array(PLACES)
        cdf = lax.cummax(model.errors.cdf(found.residuals(z)) @ found.weights)

        chances = (found.weights * found.junk / (found.clean + found.junk)).sum(axis=1)
        is_junk = (chances > JUNK_ODDS / (1 + JUNK_ODDS)) & (sketch.values != traits.atom)
        kept = _kept_range(sketch, is_junk)
        counts = sketch.counts * ((sketch.values >= kept[0]) & (sketch.values <= kept[1]))
        counts *= jnp.minimum(MOST_COUNT / counts.sum(), 1)  # no shared shape is true for more
        ends = OUTWARDS * outermost(sketch.values, counts > 0)
        return Predictive(found, traits.inverse(z), cdf, counts, kept, ends)


def _kept_range(sketch: Sketch, is_junk: Array) -> Array:
    """Halfway from the last clean value to the junk, on each side that has any; else infinite.
    Both ends are infinite if there is more junk than a group may have.

    Pairs are (lower, upper). Times `OUTWARDS`, which is (-1, 1), both sides grow outwards, and so
    `outermost` gives (-least, greatest).
    """
    outwards, counts = OUTWARDS[:, None] * sketch.values, sketch.counts
    last = outermost(sketch.values, (counts > 0) & ~is_junk)
    beyond = (counts > 0) & (outwards > last[:, None])
    first = -outermost(-sketch.values, beyond)
    few = (beyond * counts).sum() <= jnp.minimum(MOST_JUNK_COUNT, counts.sum() / 2)
    return OUTWARDS * jnp.where(few, last / 2 + first / 2, jnp.inf)

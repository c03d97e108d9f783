"""What a table's model predicts for a fresh value of a group, and which of its values are junk."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import OUTWARDS
from lcjax.steps.pooling.posterior import MOST_COUNT, GridPosterior, Group, Hierarchy, posterior
from lcjax.steps.pooling.traits import outermost
from lcjax.steps.summary.sketch import Sketch

# The prediction is tabulated at these distances from its middle, in spreads.
PLACES = tuple(np.sinh(np.linspace(-4.5, 4.5, 96)) / 1.5)
# A value is junk if its posterior odds of that are over this.
JUNK_ODDS = 10.0
# A group has at most this count of junk. More may be part of its shape, which its own fit judges.
MOST_JUNK_COUNT = 2.5


class Predictive(NamedTuple):
    """The first three fields leave the atom out."""

    found: GridPosterior
    x: Array
    cdf: Array
    counts: Array  # of the group's points, without the junk
    kept: Array  # (2,): values outside this range are junk
    ends: Array  # (2,): the least and the greatest value within it

    @staticmethod
    def of(sketch: Sketch, model: Hierarchy, group: Group, guess: Array) -> "Predictive":
        found, traits = posterior(group, model, guess), model.traits
        level, unsure = found.moments(found.levels)
        spread = jnp.sqrt(jnp.exp(2 * found.moments(jnp.log(found.scales))[0]) + unsure)
        z = level + spread * np.array(PLACES)
        cdf = lax.cummax(model.errors.cdf(found.residuals(z)) @ found.weights)

        chances = (found.weights * found.junk / (found.clean + found.junk)).sum(axis=1)
        is_junk = (chances > JUNK_ODDS / (1 + JUNK_ODDS)) & (sketch.values != traits.atom)
        kept = _kept_range(sketch, is_junk)
        counts = sketch.counts * ((sketch.values >= kept[0]) & (sketch.values <= kept[1]))
        counts *= jnp.minimum(MOST_COUNT / counts.sum(), 1)
        ends = OUTWARDS * outermost(sketch.values, counts > 0)
        return Predictive(found, traits.inverse(z), cdf, counts, kept, ends)


def _kept_range(sketch: Sketch, is_junk: Array) -> Array:
    """Halfway from the last clean value to the junk, on each side that has any."""
    outwards, counts = OUTWARDS[:, None] * sketch.values, sketch.counts
    last = outermost(sketch.values, (counts > 0) & ~is_junk)
    beyond = (counts > 0) & (outwards > last[:, None])
    first = -outermost(-sketch.values, beyond)
    few = (beyond * counts).sum() <= jnp.minimum(MOST_JUNK_COUNT, counts.sum() / 2)
    return OUTWARDS * jnp.where(few, last / 2 + first / 2, jnp.inf)

"""Learn a table's hierarchical model from its groups, each a `Sketch` of values with counts.

After a Box-Cox transform, a value is m + s * e. The level m and the spread s are the group's own,
with priors, and all groups share the law of the error e. The table's `traits` are what is found
before that: its units, its far outliers, and any very common value (the atom), such as 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import OUTWARDS
from lcjax.distributions.transform import IDENTITY, LOG
from lcjax.steps.choice.penalties import best_transform
from lcjax.steps.pooling.atom import learn_atom_prior
from lcjax.steps.pooling.em import Fitted, group_weights, run_em
from lcjax.steps.pooling.posterior import Group
from lcjax.steps.pooling.pseudo_observations import PRIOR_WEIGHTS, Learned, held_out_losses
from lcjax.steps.pooling.training import for_each_group
from lcjax.steps.pooling.traits import Traits, find_traits
from lcjax.steps.summary.sketch import Sketch

# With fewer groups, there is too little to learn a prior from.
FEWEST_GROUPS = 5
# The same holds with fewer degrees of freedom within groups, the sum of n - 1.
FEWEST_REPEATS = 8
# The Box-Cox powers on offer: no transform, the square root and the logarithm.
POWERS = (1.0, 0.5, 0.0)
# A group's vote for a power is max(its log evidence - its best log evidence, -MOST_NATS), so that
# no odd or large group decides.
MOST_NATS = 3.0
# Predictions end at max + ROOM * (max - the EXTREME_VALUES-th largest value), and likewise below.
ROOM = 2.0
# If this many of the extreme values tie, as at the end of a rating scale, predictions end there.
EXTREME_VALUES = 10


def learn(groups: Sketch, discrete: bool) -> Learned:
    """Choose the transform, fit the model, choose the prior weight, and bound the predictions.

    `groups` come from `training_groups`. With too few, the prior weight is 0: nothing is pooled.
    """
    traits = find_traits(groups, discrete)
    groups, _ = jax.vmap(traits.fenced)(groups)  # without their far junk
    n = groups.counts.sum(axis=1)
    count = (n > 0).sum()

    def under(power: Array) -> Fitted:
        is_allowed = (power == 1) | (traits.side != 0)  # a power needs values on one side of 0
        return run_em(groups, traits._replace(power=power), count * is_allowed)

    fits = lax.map(under, jnp.array(POWERS))
    best = _best_power(fits.log_evidence, traits, count)
    fitted = jax.tree.map(lambda leaf: leaf[best], fits)
    atom = learn_atom_prior(groups, traits.atom)

    def cross_validate(sketch: Sketch, group: Group, guess: Array) -> tuple[Array, Array]:
        return held_out_losses(sketch, group, fitted.model, atom, guess)

    # The shapes are (groups, PRIOR_WEIGHTS) and (groups, values).
    losses, is_clean = for_each_group(
        cross_validate, (groups, fitted.groups, fitted.guesses), count
    )
    # A geometric mean, weighted by exp(-loss): the loss is nearly a negative log likelihood.
    shares = jax.nn.softmax(-(group_weights(n) * losses).sum(axis=0))
    prior_weight = jnp.exp(shares @ np.log(PRIOR_WEIGHTS))
    enough = (count >= FEWEST_GROUPS) & (jnp.maximum(n - 1, 0).sum() >= FEWEST_REPEATS)
    ends, room = _ends_and_room(groups.values, is_clean & (groups.counts > 0))
    return Learned(fitted.model, atom, jnp.where(enough, prior_weight, 0), ends, room)


def _best_power(log_evidence: Array, traits: Traits, count: Array) -> Array:
    """The index of the power with the most votes. `log_evidence` has shape (POWERS, groups)."""
    kinds = jnp.where(np.array(POWERS) == 1, IDENTITY, LOG)  # a root has no parameter either
    allowed = ((kinds == IDENTITY) | (traits.side != 0)) & jnp.isfinite(log_evidence).all(axis=1)
    log_evidence = jnp.where(allowed[:, None], log_evidence, -jnp.inf)
    votes = jnp.maximum(log_evidence - log_evidence.max(axis=0), -MOST_NATS).sum(axis=1)
    return best_transform(jnp.where(allowed, votes, -jnp.inf), kinds, count)


def _ends_and_room(values: Array, used: Array) -> tuple[Array, Array]:
    """The least and the greatest value `used`, and how far past each a fresh one may lie."""
    outwards = jnp.where(used, OUTWARDS[:, None, None] * values, -jnp.inf)
    extremes, _ = lax.top_k(outwards.reshape(2, -1), EXTREME_VALUES)
    return OUTWARDS * extremes[:, 0], ROOM * (extremes[:, 0] - extremes[:, -1])

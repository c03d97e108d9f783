"""The one rule by which models are compared, whether on exact values or on intervals.

    score = log likelihood - penalty * log(n + 1) * (1 + n / DOUBLING_SIZE)

As in BIC, the penalty is about a half for each free parameter. The highest score wins.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lcjax.distributions import LogConcaveMixture, WithAtoms
from lcjax.distributions.transform import ASINH, LOG

# The logarithm has no parameter, but lets a curve bend in new ways.
LOG_PENALTY = 0.5
# An asinh has a centre and a scale, which are chosen among a few.
ASINH_PENALTY = 0.7
# For each component after the first.
COMPONENT_PENALTY = 0.7
# An atom has a place and a mass.
ATOM_PENALTY = 1.0
# For setting any values aside as noise.
NOISE_PENALTY = 1.0
# For any model but the default, since the best of several candidates gains this much by chance.
CANDIDATE_PENALTY = 0.6
# For the place of each cut between components, when they are compared with ones that overlap.
CUT_PENALTY = 0.5
# In values. From here on a curve's few knots limit its likelihood, and not its shape.
DOUBLING_SIZE = 20_000.0


class Complexity(NamedTuple):
    kind: Array | int  # of the transform
    components: Array | int = 1
    atoms: Array | int = 0

    @classmethod
    def of(cls, dist: Any) -> Self:
        """Of a transformed curve, a mixture of those, or such a mixture with atoms."""
        atoms = 0
        if isinstance(dist, WithAtoms):
            dist, atoms = dist.body, (dist.atom_weights > 0).sum()
        transform: Any = dist._transform
        components = (dist.weights > 0).sum() if isinstance(dist, LogConcaveMixture) else 1
        return cls(transform.kind, components, atoms)

    @property
    def penalty(self) -> Array:
        """It is 0 for one curve with no transform."""
        bending = LOG_PENALTY * (self.kind == LOG) + ASINH_PENALTY * (self.kind == ASINH)
        parts = COMPONENT_PENALTY * (self.components - 1) + ATOM_PENALTY * self.atoms
        return jnp.asarray(bending + parts)


def in_nats(penalty: Array | float, n: Array) -> Array:
    """For `n` independent values."""
    return penalty * jnp.log(n + 1) * (1 + n / DOUBLING_SIZE)


def score(
    log_likelihood: Array, n: Array, complexity: Complexity, is_default: Array | bool = False
) -> Array:
    penalty = complexity.penalty + jnp.where(is_default, 0, CANDIDATE_PENALTY)
    return log_likelihood - in_nats(penalty, n)


def best_transform(log_likelihoods: Array, kinds: Array, n: Array) -> Array:
    """Which of some fits to keep, which differ only in their `kinds` of transform.

    The first has none, and is the default.
    """
    is_default = jnp.arange(len(kinds)) == 0
    return jnp.argmax(score(log_likelihoods, n, Complexity(kinds), is_default))

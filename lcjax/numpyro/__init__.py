"""Fits as NumPyro distributions. Needs the `numpyro` extra."""

import copy
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

try:
    from numpyro import distributions as npd
    from numpyro.distributions import constraints
    from numpyro.distributions.batch_util import promote_batch_shape
except ModuleNotFoundError as error:
    raise ImportError("lcjax.numpyro needs NumPyro: pip install 'lcjax[numpyro]'") from error

from lcjax.distributions import Distribution, WithAtoms
from lcjax.distributions.base import require_distribution
from lcjax.distributions.sharing import broadcast_batch, unshared
from lcjax.numpyro.callers import mixed_with
from lcjax.numpyro.support import support_of

__all__ = ["to_numpyro"]


def to_numpyro(dist: Distribution) -> npd.Distribution:
    """Any distribution of this library as a NumPyro distribution, for a prior or a likelihood.

    It keeps the batch shape. Its `support` has a `lower_bound` and an `upper_bound` for each
    member of the batch, infinite where there is a tail. Discrete draws have an integer dtype.

    On the reals, a fit with atoms can be observed and drawn from, but a gradient-based sampler
    would never visit its atoms. As a latent it is refused, or under tracing starts at NaN.
    """
    require_distribution(dist, "to_numpyro")
    return _Fitted(unshared(dist))


class _Fitted(npd.Distribution):
    """NumPyro reshapes a distribution's leaves as if each had just the batch's axes. So as a
    pytree, this one comes apart into `_columns`: one such leaf for each knot of each field."""

    def __init__(self, dist: Distribution) -> None:
        leaves, structure = jax.tree.flatten(dist)
        inner = tuple(jnp.shape(leaf)[len(dist.batch_shape) :] for leaf in leaves)
        self._whole, self._columns, self._layout = dist, None, (structure, inner)
        super().__init__(batch_shape=dist.batch_shape)

    def tree_flatten(self) -> Any:
        columns = self._columns or [
            jnp.unstack(jnp.reshape(leaf, (*self._whole.batch_shape, math.prod(inner))), axis=-1)
            for leaf, inner in zip(jax.tree.leaves(self._whole), self._layout[1], strict=True)
        ]
        return (columns,), (self._layout, self.batch_shape)

    @classmethod
    def tree_unflatten(cls, aux_data: Any, params: Any) -> Self:
        fitted = cls.__new__(cls)
        (fitted._columns,), (fitted._layout, batch_shape) = params, aux_data
        npd.Distribution.__init__(fitted, batch_shape=batch_shape)
        return fitted

    @property
    def dist(self) -> Distribution:
        if self._columns is None:
            return self._whole
        batch = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self._columns)))
        return self._layout[0].unflatten(
            jnp.stack([jnp.broadcast_to(c, batch) for c in columns], axis=-1).reshape(batch + inner)
            for columns, inner in zip(self._columns, self._layout[1], strict=True)
        )

    @property
    def support(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleMethodOverride]
        return support_of([part.dist for part in mixed_with(self) if isinstance(part, _Fitted)])

    @property
    def has_rsample(self) -> bool:
        return not (self.dist.discrete or isinstance(self.dist, WithAtoms))

    @property
    def mean(self) -> Array:
        return self.dist.mean

    @property
    def variance(self) -> Array:
        return self.dist.variance

    @property
    def mode(self) -> Array:
        return self.dist.mode

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        dist = self.dist
        shape = jnp.broadcast_shapes((*sample_shape, *self.batch_shape), dist.batch_shape)
        lead = len(shape) - len(dist.batch_shape)
        draws = broadcast_batch(dist, shape[lead:]).sample(key, shape[:lead])
        return draws.astype(int) if dist.discrete else draws

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.dist.log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self.dist.cdf(value)

    def icdf(self, q: Any) -> Array:
        return self.dist.icdf(q)

    def entropy(self) -> Array:
        return self.dist.entropy()


@promote_batch_shape.register  # pyright: ignore
def _(fitted: _Fitted) -> _Fitted:
    """`scan` has stacked the leaves of every step's distribution."""
    promoted = copy.copy(fitted)
    promoted._batch_shape = jnp.broadcast_shapes(fitted.batch_shape, fitted.dist.batch_shape)
    return promoted

"""Mixtures of log-concave distributions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import (
    Points,
    least_float,
    safe_divide,
    safe_log,
    take,
    total_moments,
)
from lcjax.distributions.base import Distribution
from lcjax.distributions.compiled import own_rules
from lcjax.distributions.log_concave import DiscreteLogConcave, LogConcave
from lcjax.distributions.padding import padded
from lcjax.distributions.piecewise_linear import Nonlinear
from lcjax.distributions.quadrature import block_entropy
from lcjax.distributions.transform import Transform
from lcjax.distributions.transformed import Transformed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogConcaveMixture(Nonlinear):
    """A mixture: `weights[..., c]` is the share of `components[..., c]`.

    An unused component has weight 0 and valid parameters. `icdf` is found by bisection, and
    `entropy` by a numerical rule good to about 1e-4; all else is in closed form.
    """

    weights: Array
    components: LogConcave | DiscreteLogConcave | Transformed

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.components.discrete

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.weights)[:-1]

    def responsibilities(self, value: Any) -> Array:
        """The chance that `value` came from each component, along a new last axis.

        Outside the support, where the value says nothing, these are the weights.
        """
        return _responsibilities(self, Points.of(value))

    @property
    def _shares(self) -> Array:
        return self.weights / jnp.sum(self.weights, axis=-1, keepdims=True)

    @property
    def _origin(self) -> Array:
        return take(self.components._origin, jnp.argmax(self.weights, axis=-1))

    @property
    def _transform(self) -> Transform | None:
        heaviest = jnp.argmax(self.weights, axis=-1)
        return jax.tree.map(lambda leaf: take(leaf, heaviest), self.components._transform)

    def _describe(self) -> str:
        return f"components={self.weights.shape[-1]}, discrete={self.discrete}"

    def _weigh(self, logs: Array) -> tuple[Array, Array]:
        """The log of the weighted sum of `exp(logs)`, and each component's share of that sum."""
        logs = jnp.where(self.weights > 0, logs, -jnp.inf)
        top = jax.lax.stop_gradient(jnp.max(logs, axis=-1, keepdims=True))
        terms = self._shares * jnp.exp(logs - jnp.where(jnp.isinf(top), 0.0, top))
        total = jnp.sum(terms, axis=-1, keepdims=True)
        shares = jnp.where(total == 0, self._shares, safe_divide(terms, total))
        return (top + safe_log(total))[..., 0], shares

    def _log_prob(self, x: Points) -> Array:
        return self._weigh(self.components._log_prob(x.with_last_axis()))[0]

    def _split(self, x: Points) -> tuple[Array, Array]:
        below, above = self.components._split(x.with_last_axis())
        return jnp.sum(self._shares * below, axis=-1), jnp.sum(self._shares * above, axis=-1)

    def _log_upper_tail(self, x: Points) -> Array:
        return self._weigh(self.components._log_sf(x.with_last_axis()))[0]

    def _hazard(self, x: Points) -> Array:
        x = x.with_last_axis()
        # P(X >= k) is P(X > k - 1). At infinity, the limit is the slowest tail's rate.
        finite = jnp.where(x.coarse == jnp.inf, jnp.finfo(x.coarse.dtype).max ** 0.5, x.coarse)
        _, shares = self._weigh(self.components._log_sf(Points(finite, x.fine - self.discrete)))
        shares = jnp.where(x.coarse == jnp.inf, jax.lax.stop_gradient(shares), shares)
        hazards = self.components._hazard(x)
        ended = jnp.isinf(hazards)
        hazard = jnp.sum(shares * jnp.where(ended, 0.0, hazards), axis=-1)
        return jnp.where(jnp.all(ended | (shares == 0), axis=-1), jnp.inf, hazard)

    def _quantile(self, tail: Array, upper: Array) -> Array:
        fixed, level = jax.lax.stop_gradient((self, tail))
        each = fixed.components._quantile(level[..., None], upper[..., None])
        low = jnp.min(jnp.where(fixed.weights > 0, each, jnp.inf), axis=-1)
        high = jnp.max(jnp.where(fixed.weights > 0, each, -jnp.inf), axis=-1)

        def reached(x: Array) -> Array:
            below, above = fixed._split(Points(x))
            return jnp.where(upper, above <= level, below >= level)

        x = jnp.where(level > 0, least_float(reached, low, high), jnp.where(upper, high, low))
        return jnp.round(x) if self.discrete else _at_level(self, x, jnp.where(upper, -tail, tail))

    def _noise(self, key: Array, shape: tuple[int, ...]) -> Any:
        which_key, draw_key = jax.random.split(key)
        shape += self.weights.shape[-1:]
        gumbels = jax.random.gumbel(which_key, shape, self.weights.dtype)
        return gumbels, self.components._noise(draw_key, shape)

    def _from_noise(self, noise: Any) -> Array:
        fixed = jax.lax.stop_gradient(self)
        which = jnp.argmax(noise[0] + jnp.log(fixed.weights), axis=-1)
        x = take(fixed.components._from_noise(noise[1]), which)
        return x if self.discrete else _at_level(self, x, jnp.zeros_like(x))

    def _expected_excess(self, x: Points) -> Array:
        each = self.components._expected_excess(x.with_last_axis())
        # An unused component may have no mean.
        return jnp.sum(self._shares * jnp.where(self.weights > 0, each, 0.0), axis=-1)

    def _moved(self, shift: Array, scale: Array) -> Distribution:
        each = (jnp.broadcast_to(x[..., None], self.weights.shape) for x in (shift, scale))
        return dataclasses.replace(self, components=self.components._moved(*each))

    def _moments(self) -> tuple[Array, Array]:
        means, variances = self.components._moments()
        means += self.components._origin - self._origin[..., None]
        return total_moments(self._shares, means, variances)

    def _entropy(self) -> Array:
        return block_entropy(self)

    def _mode(self) -> Array:
        # Between knots the density is a sum of exponentials, so convex: the top is at a knot.
        knots = self._all_knots()
        if isinstance(self.components, Transformed):  # whose top may lie between two
            knots = jnp.concatenate([knots, self.components._mode()], axis=-1)
        best = jnp.argmax(self._log_prob(Points(jnp.moveaxis(knots, -1, 0))), axis=0)
        return take(knots, best)

    def _all_knots(self) -> Array:
        knots = self.components._knots()
        return knots.reshape(*self.batch_shape, knots.shape[-2] * knots.shape[-1])

    def _knots(self) -> Array:
        return jnp.sort(self._all_knots(), axis=-1)

    def _landmarks(self, tails: np.ndarray, *, knots: bool) -> Array:
        marks = self.components._landmarks(tails, knots=knots)
        marks += self.components._origin - self._origin[..., None]
        return jnp.concatenate(jnp.unstack(marks, axis=-1))


@padded()
def _responsibilities(mixture: LogConcaveMixture, x: Points) -> Array:
    x = x.with_last_axis()
    _, shares = mixture._weigh(mixture.components._log_prob(x))
    return jnp.where(jnp.isnan(x.coarse), jnp.nan, shares)


@jax.custom_jvp
def _at_level(mixture: LogConcaveMixture, x: Array, level: Array) -> Array:
    """`x`, with the gradient that keeps its cdf in step with `level`."""
    return x


@_at_level.defjvp
@own_rules()
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    mixture, x = primals[0], _at_level(*primals)
    _, drift = jax.jvp(lambda moved: moved._cdf(Points(x)), (mixture,), tangents[:1])
    return x, safe_divide(tangents[2] - drift, mixture._prob(Points(x)))

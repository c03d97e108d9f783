"""What a regression predicts for each row of a table: a location and a scale, after a transform.

For precision, x is handled as its *offset* from the origin `warp.center`, which on the integers is
an integer. The warp, `_moments` and `_landmarks` work in offsets.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.affine import Affine
from lcjax.distributions.arrays import Points, safe_log, safe_scale, take
from lcjax.distributions.base import Distribution
from lcjax.distributions.mixture import LogConcaveMixture
from lcjax.distributions.piecewise_linear import PiecewiseLinear, approximate
from lcjax.distributions.quadrature import block_entropy
from lcjax.distributions.sharing import Shared, value_of
from lcjax.distributions.transformed import SUMMED_REACH
from lcjax.distributions.warp import Warp

# Expectations use the tanh-sinh rule on each component's quantiles, with this step. It leaves a
# relative error of about 1e-4, unless the moment is nearly infinite.
_STEP = 1 / 16
# The rule's last node. It leaves out a tail of 2e-14.
_LAST_NODE = 3.0
# The mode is the densest of the knots and of the lower and upper quantiles at these probabilities.
_MODE_TAILS = tuple(np.linspace(0.002, 0.5, 24))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Warped(Distribution):
    """The law of x, where `warp`(x) = `level` + `spread` * e, and e has the law `errors`.

    `warp` is increasing. `errors` is a mixture on the reals, whose components are log-concave after
    a transform and so may have heavy tails. If `discrete`, x is rounded to the nearest integer.
    The batch usually shares `errors` and `warp`, so each member stores only its level and spread.
    """

    level: Array
    spread: Array
    errors: Shared | LogConcaveMixture
    warp: Shared | Warp
    discrete: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.level)

    def to_piecewise_linear(self, eps: float) -> PiecewiseLinear:
        return approximate(self, eps)

    @property
    def _errors(self) -> Any:
        return value_of(self.errors)

    @property
    def _warp(self) -> Warp:
        return value_of(self.warp)

    @property
    def _origin(self) -> Array:
        # A failed member has a NaN origin, which makes all that is computed from it NaN.
        return jnp.where(jnp.isnan(self.level), jnp.nan, self._warp.center)

    def _describe(self) -> str:
        return f"discrete={self.discrete}"

    def _to_error(self, offset: Array) -> tuple[Points, Array]:
        """e at this offset from the origin, and log de/dx."""
        z, log_slope = self._warp.forward(offset)
        return Points(safe_scale(z - self.level, 1 / self.spread)), log_slope - jnp.log(self.spread)

    def _to_offset(self, error: Array) -> Array:
        """The way back, before any rounding."""
        return self._warp.inverse(self.level + safe_scale(error, self.spread))

    def _rounded(self, offset: Array) -> Array:
        if not self.discrete:
            return offset
        # The bounds lie half a step outside the first and the last integer.
        bounds = self._warp.bounds
        return jnp.clip(jnp.ceil(offset - 0.5), bounds[..., 0] + 0.5, bounds[..., 1] - 0.5)

    def _cut_after(self, x: Points) -> Points:
        """The error e at which X <= x exactly if the error is at most e."""
        offset = x.minus(self._origin)
        return self._to_error(jnp.floor(offset) + 0.5 if self.discrete else offset)[0]

    def _log_prob(self, x: Points) -> Array:
        offset = x.minus(self._origin)
        error, log_slope = self._to_error(offset)
        log_density = self._errors._log_prob(error) + log_slope
        if not self.discrete:
            return log_density
        # A difference of the cdf; or, where that would cancel, the density.
        edges = self._to_error(jnp.stack([offset - 0.5, offset + 0.5]))[0]
        (cdf_low, cdf_high), (sf_low, sf_high) = self._errors._split(edges)
        mass = jnp.where(
            cdf_high < sf_low, cdf_high - cdf_low, sf_low - sf_high
        )  # the smaller tail
        resolved = mass > float(jnp.finfo(mass.dtype).eps) ** 0.5 * jnp.minimum(cdf_high, sf_low)
        log_mass = jnp.where(resolved, safe_log(mass), log_density)
        return jnp.where(offset == jnp.floor(offset), log_mass, -jnp.inf)

    def _split(self, x: Points) -> tuple[Array, Array]:
        return self._errors._split(self._cut_after(x))

    def _log_upper_tail(self, x: Points) -> Array:
        return self._errors._log_sf(self._cut_after(x))

    def _hazard(self, x: Points) -> Array:
        if self.discrete:
            rest = self._log_sf(Points(x.coarse, x.fine - 1))  # P(X >= x) = P(X > x - 1)
            ended = rest == -jnp.inf
            hazard = jnp.exp(self._log_prob(x) - jnp.where(ended, 0.0, rest))
            return jnp.where(ended | (hazard > 1), 1.0, hazard)
        error, log_slope = self._to_error(x.minus(self._origin))
        hazard = safe_scale(self._errors._hazard(error), jnp.exp(log_slope))
        return jnp.where(error.coarse == jnp.inf, jnp.inf, hazard)

    def _quantile(self, tail: Array, upper: Array) -> Array:
        offset = self._rounded(self._to_offset(self._errors._quantile(tail, upper)))
        if not self.discrete:
            return self._origin + offset

        def reached(k: Array) -> Array:
            below, above = self._split(Points(self._origin, k))
            return jnp.where(upper, above <= tail, below >= tail)

        # Rounding on the way from e may have crossed into the next integer.
        k = jnp.where(reached(offset - 1), offset - 1, offset + ~reached(offset))
        return self._origin + jnp.where(tail > 0, k, offset)

    def _noise(self, key: Array, shape: tuple[int, ...]) -> Any:
        return self._errors._noise(key, shape)

    def _from_noise(self, noise: Any) -> Array:
        return self._origin + self._rounded(self._to_offset(self._errors._from_noise(noise)))

    def _moved(self, shift: Array, scale: Array) -> Distribution:
        return Affine(shift, scale, self)

    def _expected_excess(self, x: Points) -> Array:
        offset = x.minus(self._origin)
        excess = self._expectation(lambda value: value - offset, offset)
        return jnp.where(self._lacks_moment(1)[1], jnp.inf, excess)

    def _moments(self) -> tuple[Array, Array]:
        everywhere = jnp.full_like(self.level, -jnp.inf)
        mean = self._expectation(lambda value: value, everywhere)
        variance = self._expectation(lambda value: (value - mean) ** 2, everywhere)
        lower, upper = self._lacks_moment(1)
        mean += jnp.where(lower, -jnp.inf, 0.0) + jnp.where(upper, jnp.inf, 0.0)
        return mean, jnp.where(jnp.logical_or(*self._lacks_moment(2)), jnp.inf, variance)

    def _lacks_moment(self, order: int) -> tuple[Array, Array]:
        """Whether the moment is infinite in the lower tail, and in the upper.

        On a side with no bound the warp is linear far out, so x has the tail index of the errors.
        """
        errors = self._errors
        heavy = (errors.components._tail_indices() <= order) & (errors.weights > 0)[..., None]
        lacks = heavy.any(axis=-2) & jnp.isinf(self._warp.bounds)
        return lacks[..., 0], lacks[..., 1]

    def _expectation(self, function: Callable[[Array], Array], low: Array) -> Array:
        """E[function(X); X > low], where X and `low` are measured from the origin."""

        def between(start: Array, stop: Array) -> Array:
            ends = (self._to_error(end)[0] for end in (start, stop))
            return self._integral(lambda error: function(self._to_offset(error)), *ends)

        end = jnp.full_like(low, jnp.inf)
        if not self.discrete:
            return between(low, end)
        # An exact sum over the integers near the centre. On both sides of those, neighbouring
        # probabilities differ little, and an integral stands in for the sum.
        first, count = jnp.floor(low) + 1, 2 * SUMMED_REACH
        middle = jnp.round(self._to_offset(jnp.zeros_like(low)))
        start = jax.lax.stop_gradient(jnp.maximum(first, middle - SUMMED_REACH))

        def add(i: Array, total: Array) -> Array:
            return total + self._prob(Points(self._origin, start + i)) * function(start + i)

        starts, stops = jnp.stack([first, start + count]) - 0.5, jnp.stack([start - 0.5, end])
        far = between(starts, stops)
        return jax.lax.fori_loop(0, count, add, far.sum(axis=0))

    def _integral(self, function: Callable[[Array], Array], low: Points, high: Points) -> Array:
        """E[function(e); low < e < high], as an integral over each component's quantiles."""
        parts = self._errors.components
        (cdf_low, sf_low), (cdf_high, sf_high) = (
            parts._split(end.with_last_axis()) for end in (low, high)
        )
        mass = jnp.where(cdf_high < sf_low, cdf_high - cdf_low, sf_low - sf_high)
        # Where a component has next to no mass, its quantiles would be infinite.
        used = (mass > float(jnp.finfo(mass.dtype).tiny) ** 0.5) & (self._errors.weights > 0)

        def add(total: Array, t: Array) -> tuple[Array, None]:
            u, one_less_u = (jax.nn.sigmoid(sign * np.pi * jnp.sinh(t)) for sign in (1, -1))
            below, above = cdf_low + mass * u, sf_high + mass * one_less_u
            tail = jnp.where(used, jnp.minimum(below, above), 0.5)
            errors = jnp.where(used, parts._quantile(tail, above < below), 0.0)
            values = jnp.moveaxis(function(jnp.moveaxis(errors, -1, 0)), 0, -1)
            return total + _STEP * np.pi * jnp.cosh(t) * u * one_less_u * values, None

        nodes = jnp.arange(-_LAST_NODE, _LAST_NODE + _STEP / 2, _STEP, dtype=mass.dtype)
        means, _ = jax.lax.scan(add, jnp.zeros_like(mass), nodes)
        return jnp.sum(self._errors._shares * jnp.where(used, mass * means, 0.0), axis=-1)

    def _entropy(self) -> Array:
        if self.discrete:
            return block_entropy(self)

        def log_slope(error: Array) -> Array:
            return self._to_error(self._to_offset(error))[1]

        end = jnp.full_like(self.level, jnp.inf)
        return self._errors._entropy() - self._integral(log_slope, Points(-end), Points(end))

    def _mode(self) -> Array:
        marks = self._landmarks(np.array(_MODE_TAILS), knots=True)
        best = jnp.argmax(self._log_prob(Points(self._origin, marks)), axis=0)
        return self._origin + take(jnp.moveaxis(marks, 0, -1), best)

    def _knots(self) -> Array:
        offsets = self._offsets_of(jnp.moveaxis(self._errors._knots(), -1, 0))
        return jnp.moveaxis(self._origin + offsets, 0, -1)

    def _landmarks(self, tails: np.ndarray, *, knots: bool) -> Array:
        marks = self._offsets_of(self._errors._origin + self._errors._landmarks(tails, knots=knots))
        return jnp.concatenate([marks, marks + 1]) if self.discrete else marks

    def _offsets_of(self, errors: Array) -> Array:
        """From errors of shape (k,) or (k, *batch) to offsets of shape (k, *batch)."""
        lacking = tuple(range(1, 2 + len(self.batch_shape) - errors.ndim))
        return self._rounded(self._to_offset(jnp.expand_dims(errors, lacking)))

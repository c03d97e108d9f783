"""The law of x, where an increasing map takes x to z, and z has a known law.

    P(X <= x) = P(Z <= z)        p(x) = p(z) dz/dx

On the integers, k has the mass between the images of k - 1/2 and k + 1/2. Both maps, `Transform`
and `ResidualMap`, have these methods. Offsets from their `center` keep digits that x would lose.

| Method | Gives |
|---|---|
| `forward(x)` | z |
| `inverse(z)`, `offset(z)`, `whole_offset(z)` | x; x - `center`; that, rounded |
| `moved(shift, scale)` | the map for `shift + scale * x` |
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import (
    Points,
    clamp,
    leading,
    mass_between,
    once,
    safe_divide,
    safe_log,
    safe_scale,
    total_moments,
    within_reach,
)
from lcjax.distributions.base import Distribution
from lcjax.distributions.compiled import own_rules
from lcjax.distributions.entrywise import subtract
from lcjax.distributions.log_concave import LogConcave
from lcjax.distributions.pieces.curved import OverPieces
from lcjax.distributions.pieces.exponential import ExponentialPieces
from lcjax.distributions.pieces.segment import log_mean_exp
from lcjax.distributions.piecewise_linear import Nonlinear
from lcjax.distributions.quadrature import OverQuantiles, block_entropy
from lcjax.distributions.sharing import value_of
from lcjax.distributions.transform import Transform
from lcjax.distributions.warp import ResidualMap

# A value this many rounding errors past an end of the support is on it.
_END_ULPS = 4
# Moments sum over this many integers around the median. Further out they integrate, since there a
# probability differs little from the next.
_SUMMED = 256
# That sum takes this many integers at a step, which bounds its memory.
_AT_A_STEP = 16
# A logarithm bends the density between two quantiles, so landmarks are this much denser.
_LANDMARK_PARTS = 4
# The width of an integer in z is capped at this log, so that float32 can multiply it by a rate.
_LARGEST_LOG_WIDTH = 44.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transformed(Nonlinear):
    """The law of x, in the data's own units, where z = `transform`(x) has the law `base`.

    In a fit, `base` is log-concave, and `transform` is a logarithm, an asinh or the identity. In a
    model's prediction, z is a row's standardised residual, and all rows share its law, a mixture.

    On the integers, k has the mass between the images of k - 1/2 and k + 1/2, with each point of a
    discrete `base` spread over its own cell. Under the identity, that is `base` itself.
    """

    base: Any
    transform: Any

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return value_of(self.base).discrete or self.transform.discrete

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles hold predictions and `shift + scale * dist` in other fields."""
        super().__setstate__(state)
        old = vars(self)
        with jax.enable_x64(True), own_rules():
            if "unmoved" in old:
                old |= vars(old.pop("unmoved")._moved(old.pop("shift"), old.pop("scale")))
            elif "errors" in old:
                warp, *rows = map(old.pop, ("warp", "level", "spread", "discrete"))
                old.update(base=old.pop("errors"), transform=ResidualMap.of(value_of(warp), *rows))

    @property
    def _origin(self) -> Array:
        return self.transform.center

    @property
    def _transform(self) -> Transform | None:
        """That of a fit; None for a model's prediction."""
        return self.transform if isinstance(self.transform, Transform) else None

    @property
    def _law(self) -> Any:
        """The law of z on the reals."""
        base = value_of(self.base)
        if base.discrete:
            return _Continued(**vars(base) | {"loc": base.loc - 0.5, "scale": base.scale})
        return base

    @property
    def _integrals(self) -> OverPieces | OverQuantiles:
        """The rule for moments and the mode: exact over pieces, and numerical for a mixture."""
        law = self._law
        if self._transform is None:
            return OverQuantiles(law, self.transform)
        pieces = law._pieces().moved(law.loc[..., None], law.scale[..., None])
        return OverPieces(pieces, self.transform)

    def _describe(self) -> str:
        domain = f"discrete={self.discrete}"
        return domain if self._transform is None else f"{self.base._describe()}, {domain}"

    def _at(self, offset: Array) -> Points:
        """The x at this offset from the origin."""
        return Points(self._origin, offset)

    def _cut_after(self, x: Points) -> Points:
        """The z for which X <= x exactly if Z <= z."""
        if self.discrete:
            x = self._at(jnp.floor(x.minus(self._origin)) + 0.5)
        return Points(once(self.transform.forward(x)))

    def _z_and_log_slope(self, x: Points) -> tuple[Array, Array]:
        """z, and log dx/dz."""
        if self._transform is None:
            return self.transform.forward_and_log_slope(x)
        z, law = once(self.transform.forward(x)), self._law
        nearest = clamp(within_reach(z), *map(law._place, law._pieces().support))
        log_slope = once(self.transform.log_slope(nearest))
        # An end of the support must stay inside when it is rounded on its way to x and back.
        size = (jnp.abs(x.coarse) + jnp.abs(self._origin)) / jnp.exp(log_slope)
        size += jnp.abs(nearest) + jnp.abs(law.loc)
        is_near = jnp.abs(z - nearest) <= _END_ULPS * jnp.finfo(z.dtype).eps * size
        return once(jnp.where(is_near & jnp.isfinite(z), nearest, z)), log_slope

    def _log_prob(self, x: Points) -> Array:
        z, log_slope = self._z_and_log_slope(x)
        if self.discrete:
            return self._log_mass(x.minus(self._origin), z, -log_slope)
        return subtract(self._law._log_prob(Points(z)), log_slope)

    def _log_mass(self, offset: Array, z: Array, log_width: Array) -> Array:
        """A difference of the cdf; or, where that would cancel, the density times the width."""
        law, eps = self._law, float(jnp.finfo(z.dtype).eps)
        if isinstance(law, _Continued):
            height, least_share = law._log_mean_density(Points(z), log_width), eps ** (1 / 3)
        else:
            height, least_share = law._log_prob(Points(z)), eps**0.5
        low, high = self._split(self._at(offset - 1)), self._split(self._at(offset))
        mass = mass_between(low, high)
        resolved = (mass > least_share * jnp.minimum(high[0], low[1])) | (height == -jnp.inf)
        log_mass = jnp.where(resolved, safe_log(mass), height + log_width)
        return jnp.where((offset == jnp.floor(offset)) & jnp.isfinite(z), log_mass, -jnp.inf)

    def _split(self, x: Points) -> tuple[Array, Array]:
        return self._law._split(self._cut_after(x))

    def _log_upper_tail(self, x: Points) -> Array:
        return self._law._log_upper_tail(self._cut_after(x))

    def _hazard(self, x: Points) -> Array:
        if self.discrete:
            rest = self._log_sf(Points(x.coarse, x.fine - 1))  # P(X >= k) is P(X > k - 1)
            ended = rest == -jnp.inf
            hazard = jnp.exp(self._log_prob(x) - jnp.where(ended, 0.0, rest))
            return jnp.where(ended | (hazard > 1), 1.0, hazard)
        z, log_slope = self._z_and_log_slope(x)
        past_bound = (z == jnp.inf) & (self._transform is None)
        hazard = jnp.where(past_bound, jnp.inf, self._law._hazard(Points(z)))
        counted = (hazard > 0) & (hazard < jnp.inf)
        return safe_scale(hazard, jnp.exp(jnp.where(counted, -log_slope, 0.0)))

    def _value(self, z: Array) -> Array:
        """x, rounded on the integers."""
        if self.discrete:
            return self._origin + self.transform.whole_offset(z)
        return self.transform.inverse(z)

    def _quantile(self, tail: Array, upper: Array) -> Array:
        z = self._integrals.quantile(tail, upper)
        if not self.discrete:
            return self.transform.inverse(z)

        def reached(k: Array) -> Array:
            below, above = self._split(self._at(k))
            return jnp.where(upper, above <= tail, (below >= tail) & (below > 0))

        # Rounding on the way from z may have crossed into the next integer.
        k = self.transform.whole_offset(z)
        least = jnp.where(reached(k - 1), k - 1, k + ~reached(k))
        return self._origin + jnp.where(jnp.isinf(z), k, least)

    def _noise(self, key: Array, shape: tuple[int, ...]) -> Any:
        return value_of(self.base)._noise(key, shape)

    def _from_noise(self, noise: Any) -> Array:
        if self._transform is None:  # a mixture has a quicker way than its quantiles
            return self._value(self._law._from_noise(noise))
        return super()._from_noise(noise)

    def _moved(self, shift: Array, scale: Array) -> Distribution:
        return Transformed(self.base, self.transform.moved(shift, scale))

    def _first_summed(self) -> Array:
        """The offset of the first of the `_SUMMED` integers."""
        middle = self.transform.whole_offset(self._integrals.middle())
        return jax.lax.stop_gradient(middle) - _SUMMED // 2

    def _expected_excess(self, x: Points) -> Array:
        if not self.discrete:
            return self._integrals.excess(x)

        def above(k: Array) -> Array:
            return self._split(self._at(k))[1]

        # The sum of P(X > k) from `first` on: term by term near the median, else as an integral.
        offset = x.minus(self._origin)
        first = jnp.floor(offset) + 1
        start = jnp.maximum(first, self._first_summed())
        ends = self._at(jnp.stack([first, start, start + _SUMMED]))
        from_first, from_start, beyond = self._integrals.excess(ends)
        summed = jax.lax.fori_loop(0, _SUMMED, lambda i, total: total + above(start + i), beyond)
        before = jnp.where(jnp.isinf(beyond), 0.0, from_first - from_start)
        return (first - offset) * above(first - 1) + before + summed

    def _moments(self) -> tuple[Array, Array]:
        if not self.discrete:
            return total_moments(*self._integrals.moments())
        first = self._first_summed()
        low, high = self._cut_after(self._at(jnp.stack([first, first + _SUMMED]) - 1)).coarse
        endless = jnp.full_like(low, jnp.inf)
        ends = jnp.stack([-endless, high]), jnp.stack([low, endless])
        masses, means, variances = self._integrals.moments(ends)
        beyond = masses, means, variances + 1 / 12  # what rounding adds
        parts = zip(beyond, self._summed_moments(first), strict=True)
        return total_moments(*(jnp.concat([*far, near[..., None]], axis=-1) for far, near in parts))

    def _summed_moments(self, first: Array) -> tuple[Array, Array, Array]:
        """The mass, the mean and the variance of the `_SUMMED` integers from `first` on."""
        middle, half = first + _SUMMED // 2, _SUMMED // 2

        def sums_from(start: Array) -> Array:
            steps = start + leading(np.arange(-1, _AT_A_STEP), self.batch_shape)
            masses = self._masses_between(self._at(middle + steps))
            return jnp.stack([jnp.sum(masses * steps[1:] ** n, axis=0) for n in range(3)])

        mass, sums, squares = jax.lax.map(sums_from, jnp.arange(-half, half, _AT_A_STEP)).sum(0)
        mean = safe_divide(sums, mass)
        return mass, middle + mean, safe_divide(squares, mass) - mean**2

    def _entropy(self) -> Array:
        if self.discrete:
            return block_entropy(self)
        return self._law._entropy() + self._integrals.mean_log_slope()

    def _mode(self) -> Array:
        z = self._over_batch(self._integrals.peaks())
        if len(z) == 1 and not self.discrete:
            return self.transform.inverse(z[0])
        offsets = self._offsets(z, steps=(-1, 0, 1))
        best = jnp.argmax(self._log_prob(self._at(offsets)), axis=0, keepdims=True)
        return self._origin + jnp.take_along_axis(offsets, best, axis=0)[0]

    def _knots(self) -> Array:
        z = self._over_batch(jnp.moveaxis(value_of(self.base)._knots(), -1, 0))
        return jnp.moveaxis(self._value(z), 0, -1)

    def _landmarks(self, tails: np.ndarray, *, knots: bool) -> Array:
        if self._transform is not None:
            pairs = np.sort(tails)[:-1], np.sort(tails)[1:]
            tails = np.append(np.geomspace(*pairs, _LANDMARK_PARTS, endpoint=False), tails.max())
        z = self._law._origin + self._law._landmarks(tails, knots=knots)
        return self._offsets(self._over_batch(z), steps=(0, 1))

    def _offsets(self, z: Array, steps: tuple[int, ...]) -> Array:
        """Along a first axis, x - origin. On the integers, those these `steps` from the nearest."""
        if not self.discrete:
            return self.transform.offset(z)
        nearest = self.transform.whole_offset(z)
        return jnp.concatenate([nearest + step for step in steps])

    def _over_batch(self, z: Array) -> Array:
        """Points along a first axis, with the batch's axes that a shared law lacks."""
        return jnp.expand_dims(z, tuple(range(1, 2 + len(self.batch_shape) - z.ndim)))


class _Continued(LogConcave):
    """A `DiscreteLogConcave` on the reals: its integer k becomes an exponential on [k, k + 1)."""

    def _pieces(self) -> ExponentialPieces:
        fields = self.offsets, self.log_heights, self.left_rate, self.right_rate
        pieces, _ = ExponentialPieces.through(*fields, discrete=True)
        log_peaks = pieces.log_peaks - log_mean_exp(-pieces.decays)
        return dataclasses.replace(pieces, log_peaks=log_peaks, discrete=False)

    def _log_mean_density(self, middle: Points, log_width: Array) -> Array:
        """Over a cell that lies within one piece. Far out, this is exact where the cdf is 0."""
        pieces = self._pieces()
        z, inside = self._in_support(middle, pieces)
        piece = pieces.pick(pieces.locate(z))
        fall = piece.decays * jnp.exp(jnp.minimum(log_width, _LARGEST_LOG_WIDTH))
        return jnp.where(inside, piece.log_height(z) + log_mean_exp(-fall) + fall / 2, -jnp.inf)

"""A fit's support as a NumPyro constraint, and the map onto it from the real line."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints, transforms

from lcjax.distributions import Distribution, WithAtoms
from lcjax.distributions.arrays import clamp, leading
from lcjax.distributions.compiled import compiled, own_rules
from lcjax.distributions.entrywise import divide
from lcjax.distributions.padding import padded
from lcjax.distributions.reading import is_traced
from lcjax.numpyro.callers import support_seen_by_guide

# A point y is near an end if |end - y| / |end - median| is under this.
_NEAR = 0.5


@own_rules()
def support_of(dists: Sequence[Distribution]) -> constraints.Constraint:
    """The least range that holds all of `dists`. Samplers start in the bulk of the first."""
    lower, upper, q16, median, q84 = zip(*map(_extent, dists), strict=True)
    with jax.ensure_compile_time_eval():  # so that concrete bounds stay so inside a sampler
        bounds = reduce(jnp.minimum, lower), reduce(jnp.maximum, upper)
    has_atoms = reduce(lambda a, b: a | b, map(_has_atoms, dists))
    spread = _spread(*bounds, q16[0], median[0], q84[0])
    return _kind(*bounds)(*bounds, median[0], spread, dists[0].discrete, has_atoms)


@padded()
def _extent(dist: Distribution) -> tuple[Array, ...]:
    """The quantiles at 0 and 1, and at 0.16, 0.5 and 0.84: a normal law's -1, 0 and 1."""
    return tuple(dist.icdf(leading([0, 1, 0.16, 0.5, 0.84], dist.batch_shape)))


@compiled()
def _spread(lower: Array, upper: Array, q16: Array, median: Array, q84: Array) -> Array:
    """The slope at the median of the map that puts `q16` and `q84` two apart on the real line.

    The inverse map is proportional to 1 / slope, so one trial gives it exactly.
    """
    plain = (q84 - q16) / 2
    onto = _OntoRange(_Range(lower, upper, median, plain, False, False))
    stretch = (onto._inverse(q84) - onto._inverse(q16)) / 2
    return plain * jnp.where(jnp.isfinite(stretch), stretch, 1.0)


def _kind(lower: Array, upper: Array) -> type["_Range"]:
    """The class for these bounds. NumPyro's transforms work out a domain's image from its class."""
    if is_traced((lower, upper)):
        return _Range
    has_lower, has_upper = (np.isfinite(np.asarray(end)) for end in (lower, upper))
    if has_lower.all() and not has_upper.any():
        return _Above
    return _Below if has_upper.all() and not has_lower.any() else _Range


def _has_atoms(dist: Distribution) -> Any:
    if not isinstance(dist, WithAtoms):
        return False
    weights = dist.atom_weights
    return jnp.any(weights > 0) if is_traced(weights) else bool(np.any(np.asarray(weights) > 0))


class _Range(constraints.interval):  # pyright: ignore[reportGeneralTypeIssues]
    """An interval whose ends may be infinite, and where the bulk lies in it.

    NumPyro's own constraints would fix which ends are finite for a whole batch, before tracing.
    This is a subclass of `interval`, since NumPyro lets only its bounds depend on a latent variable
    or on an argument of the model.
    """

    def __init__(
        self,
        lower_bound: Array,
        upper_bound: Array,
        center: Array,
        spread: Array,
        discrete: bool,
        has_atoms: Any,
    ) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound
        self.center, self.spread, self.is_discrete = center, spread, discrete
        self.has_atoms = has_atoms

    @own_rules()
    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        inside = (self.lower_bound <= x) & (x <= self.upper_bound) & jnp.isfinite(x)
        return inside & (x % 1 == 0) if self.is_discrete else inside

    def __repr__(self) -> str:
        name = "IntegerRange" if self.is_discrete else "Range"
        return f"{name}(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"

    def feasible_like(self, prototype: Any) -> Array:
        center = jnp.round(self.center).astype(int) if self.is_discrete else self.center
        return jnp.broadcast_to(center, jnp.broadcast_shapes(center.shape, jnp.shape(prototype)))

    def tree_flatten(self) -> Any:
        names = ("lower_bound", "upper_bound", "center", "spread", "has_atoms")
        return [getattr(self, name) for name in names], (names, {"is_discrete": self.is_discrete})


class _Above(_Range, constraints.greater_than):  # pyright: ignore[reportGeneralTypeIssues]
    """A range with only a lower end."""


class _Below(_Range, constraints.less_than):  # pyright: ignore[reportGeneralTypeIssues]
    """A range with only an upper end."""


class _OntoRange(transforms.Transform):
    """The real line onto a `_Range`, with zero at the median: samplers start in the bulk.

    With both ends finite it is a sigmoid, with one an exponential, and with none it is linear.
    The inner `where`s keep NaN out of the gradients of the branches that are not taken.
    """

    def __init__(self, target: _Range) -> None:
        self.target = target

    @property
    def codomain(self) -> constraints.Constraint:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.target

    @property
    def sign(self) -> int:
        return 1

    @own_rules()
    def __call__(self, x: Any) -> Array:
        target, (z, remaining, _) = self.target, self._standard(x)
        # Near an end, center + spread * z would lose precision, so measure from that end.
        end = jnp.where(x > 0, target.upper_bound, target.lower_bound)
        near = jnp.isfinite(end) & (remaining < _NEAR)
        end = jnp.where(near, end, 0.0)
        from_end = end + (target.center - end) * remaining
        y = jnp.where(near, from_end, target.center + target.spread * z)
        # Atoms are refused below, but under tracing that cannot raise.
        y = jnp.where(target.has_atoms, jnp.nan, y)
        return clamp(y, target.lower_bound, target.upper_bound)

    @own_rules()
    def _inverse(self, y: Any) -> Array:
        target, (below, above, rate) = self.target, self._nearness()
        z = (y - target.center) / target.spread

        def log_remaining(change: Array, end: Array) -> Array:
            """log(1 + change), which is log((y - end) / (center - end))."""
            near = 1 + change < _NEAR
            end = jnp.where(near, end, 0.0)
            ratio = jnp.where(near, y - end, 1.0) / jnp.where(near, target.center - end, 1.0)
            return jnp.log(ratio) + jnp.log1p(jnp.where(near, 0.0, change))

        log_odds = log_remaining(z * below, target.lower_bound)
        log_odds -= log_remaining(-z * above, target.upper_bound)
        return jnp.where(rate > 0, log_odds / jnp.where(rate > 0, rate, 1.0), z)

    @own_rules()
    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.log(self.target.spread) + self._standard(x)[2]

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, self.target.center.shape, self.target.lower_bound.shape)

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        return (self.target,), (("target",), {})

    def _standard(self, x: Any) -> tuple[Array, Array, Array]:
        """z = (y - center) / spread at `x`; |end - y| / |end - center| for the end on that side;
        and log dz/dx.

        z solves (1 + below * z) / (1 - above * z) = exp(rate * x). It is written with
        exp(-rate * |x|), which cannot overflow.
        """
        below, above, rate = self._nearness()
        rising, bounded = x > 0, rate > 0
        exponent = jnp.where(rising, -rate * x, rate * x)
        behind, ahead = jnp.where(rising, below, above), jnp.where(rising, above, below)
        divisor = jnp.where(bounded, jnp.exp(exponent) * behind + ahead, 1.0)
        z = jnp.where(rising, -1, 1) * jnp.expm1(exponent) / divisor
        log_remaining = exponent - jnp.log(divisor / jnp.where(bounded, rate, 1.0))
        return jnp.where(bounded, z, x), jnp.exp(log_remaining), 2 * log_remaining - exponent

    def _nearness(self) -> tuple[Array, Array, Array]:
        """spread / (center - lower), spread / (upper - center), and their sum."""
        target = self.target
        below = divide(target.spread, target.center - target.lower_bound)
        above = divide(target.spread, target.upper_bound - target.center)
        return below, above, below + above


@transforms.biject_to.register(_Range)
@transforms.biject_to.register(_Above)
@transforms.biject_to.register(_Below)
def _(target: _Range) -> transforms.Transform:
    if target.is_discrete:
        raise NotImplementedError("the integers have no smooth map from the real line")
    if not is_traced(target.has_atoms) and target.has_atoms:
        raise NotImplementedError(
            "this fit has atoms, which a gradient-based sampler would never visit; use dist.body "
            "for the latent, and model the atoms separately"
        )
    # An autoguide must map its draws as it did in training, even if this run's support differs.
    seen = support_seen_by_guide()
    return _OntoRange(seen if isinstance(seen, _Range) else target)

"""The increasing map of a regression, from a value x to its residual (g(x) - level) / spread.

Between its knots g is the rational quadratic spline of Gregory and Delbourgo, whose inverse has a
closed form. Past them it is a line; or towards a finite bound, a logarithm of the way left.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import Points, take
from lcjax.distributions.entrywise import divide, multiply
from lcjax.distributions.precision import KeepsDoubles
from lcjax.distributions.reading import Table, is_traced
from lcjax.distributions.sharing import Shared, value_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Warp(KeepsDoubles):
    """The map g through the points (`x`, `z`), with dz/dx = `slopes` there.

    `x` and the pair of `bounds` are measured from `center`, like the values that the methods take
    and give. Repeats of the first knot are padding. The methods use NumPy unless JAX is tracing.
    """

    center: Table
    x: Table
    z: Table
    slopes: Table
    bounds: Table

    def forward(self, x: Table) -> tuple[Table, Table]:
        """z, which is infinite at a bound and beyond; and log dz/dx, where z is finite."""
        xp = self._namespace(x)
        below, above = x <= self.bounds[..., 0], x >= self.bounds[..., 1]
        x = xp.where(below | above, self.x[..., 0], x)
        inner = _clamp(xp, x, self.x)
        x0, width, z0, rise, first, last = self._segment(xp, self.x, inner)
        u, secant = (inner - x0) / width, rise / width
        both = u * (1 - u)
        bottom = secant + (first + last - 2 * secant) * both
        z = z0 + rise * (secant * u**2 + first * both) / bottom
        slope = (secant / bottom) ** 2 * (last * u**2 + 2 * secant * both + first * (1 - u) ** 2)

        bound, room, bounded = self._room(xp, x > inner, inner)
        gone = xp.where(bounded, (x - inner) / room, 0.0)
        close = gone > 0.5  # there, only the distance from the bound has the digits
        log_left = xp.log(xp.where(close, (bound - x) / room, 1.0))
        log_left = log_left + xp.log1p(-xp.where(close, 0.0, gone))
        z = z + slope * xp.where(bounded, -room * log_left, x - inner)
        return xp.where(below, -xp.inf, xp.where(above, xp.inf, z)), xp.log(slope) - log_left

    def inverse(self, z: Table) -> Table:
        """x, which is a bound where z is infinite."""
        xp = self._namespace(z)
        lowest, highest = z == -xp.inf, z == xp.inf
        z = xp.where(lowest | highest, self.z[..., 0], z)
        inner = _clamp(xp, z, self.z)
        x0, width, z0, rise, first, last = self._segment(xp, self.z, inner)
        # `forward` solved for u is a quadratic. Its root, in a form that does not cancel:
        v, secant = (inner - z0) / rise, rise / width
        lean = (first * (1 - v) - last * v) / secant
        root = xp.sqrt(lean**2 + 4 * v * (1 - v))
        odds = xp.where(lean > 0, 2 * v, root - lean)
        x = x0 + width * odds / (odds + xp.where(lean > 0, root + lean, 2 * (1 - v)))

        past = (z - inner) / xp.where(z > inner, last, first)
        bound, room, bounded = self._room(xp, z > inner, x)
        log_left = -xp.where(bounded, past / room, 0.0)
        towards = xp.where(
            log_left < -1, bound - room * xp.exp(log_left), x - room * xp.expm1(log_left)
        )
        x = xp.where(bounded, towards, x + past)
        return xp.where(lowest, self.bounds[..., 0], xp.where(highest, self.bounds[..., 1], x))

    def _namespace(self, points: Table) -> Any:
        return jnp if is_traced((self, points)) else np

    def _segment(self, xp: Any, knots: Table, point: Table) -> tuple[Table, ...]:
        """Around a point: the first x and the width, the first z and the rise, and both slopes."""
        if xp is np:
            at, passed = np.take, np.searchsorted(knots, point, "right")
        else:
            at, passed = take, (knots <= point[..., None]).sum(axis=-1)
        index = xp.clip(passed - 1, 0, knots.shape[-1] - 2)
        (x0, x1), (z0, z1), slopes = (
            (at(table, index), at(table, index + 1)) for table in (self.x, self.z, self.slopes)
        )
        return x0, x1 - x0, z0, z1 - z0, *slopes

    def _room(self, xp: Any, upwards: Table, x: Table) -> tuple[Table, Table, Table]:
        """The bound on one side, the signed way to it from `x`, and whether it is finite."""
        bound = xp.where(upwards, self.bounds[..., 1], self.bounds[..., 0])
        bounded = xp.isfinite(bound)
        bound = xp.where(bounded, bound, 0.0)
        return bound, xp.where(bounded, bound - x, 1.0), bounded


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ResidualMap(KeepsDoubles):
    """For each row of a table, the map from x to z = (g((x - center) / scale) - level) / spread.

    `warp` is g, which the rows usually share. If `discrete`, x is rounded to an integer.
    """

    center: Array
    scale: Array
    level: Array
    spread: Array
    warp: Shared | Warp
    discrete: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, warp: Warp, level: Table, spread: Table, discrete: bool) -> Self:
        """For x in the units that `warp` was fitted to. A row with no level gets no center."""
        one = 0 * level + 1
        return cls(warp.center * one, one, level, spread, Shared(warp), discrete)

    def forward(self, x: Points) -> Array:
        return self.forward_and_log_slope(x)[0]

    def forward_and_log_slope(self, x: Points) -> tuple[Array, Array]:
        """z, and log dx/dz."""
        g, log_slope = value_of(self.warp).forward(divide(x.minus(self.center), self.scale))
        return divide(g - self.level, self.spread), jnp.log(self.scale * self.spread) - log_slope

    def inverse(self, z: Array) -> Array:
        return self.center + self.offset(z)

    def offset(self, z: Array) -> Array:
        """x - `center`."""
        g = self.level + multiply(z, self.spread)
        return multiply(value_of(self.warp).inverse(g), self.scale)

    def whole_offset(self, z: Array) -> Array:
        """The same, rounded. The bounds lie half a step outside the first and the last integer."""
        bounds = value_of(self.warp).bounds
        return jnp.clip(jnp.round(self.offset(z)), bounds[..., 0] + 0.5, bounds[..., 1] - 0.5)

    def moved(self, shift: Array, scale: Array) -> Self:
        """The map that gives `shift + scale * x` the z that this one gives x."""
        center = shift + scale * self.center
        return dataclasses.replace(self, center=center, scale=scale * self.scale)


def _clamp(xp: Any, point: Table, knots: Table) -> Table:
    first, last = knots[..., 0], knots[..., -1]
    return xp.where(point < first, first, xp.where(point > last, last, point))

"""The increasing maps under which skewed and heavy-tailed data is log-concave."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import Points, clamp, safe_log, safe_scale
from lcjax.distributions.entrywise import divide
from lcjax.distributions.precision import KeepsDoubles

NAMES = ("identity", "log", "asinh")
# A transform's `kind` is its place among those.
IDENTITY = 0
LOG = 1
ASINH = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transform(KeepsDoubles):
    """For each dataset, one of three maps from a value x to z:

    | `kind` | `pace * z` |
    |---|---|
    | 0, identity | (x - center) / scale |
    | 1, log | log((x - threshold) / scale) |
    | 2, asinh | asinh((x - center) / scale) |

    `kind` is a float, so that it is NaN for a dataset that failed. `pace` is 1 on the reals. For
    integers, z is fitted on a fine lattice, and `pace` is that lattice's spacing. A fit has no
    `threshold`, which counts as 0. A logarithm's `center` is only the origin from which x is
    stored, to keep its digits: the threshold for data near it, and otherwise `scale` above it.
    """

    kind: Array
    center: Array
    scale: Array
    pace: Array
    threshold: Array | None = None
    discrete = False

    def forward(self, x: Points) -> Array:
        """z; -inf where a logarithm cannot take `x`."""
        is_log = self.kind == LOG
        shifted = x.minus(jnp.where(is_log, self._threshold + self.scale, self.center))
        endless, largest = jnp.isinf(shifted), float(jnp.finfo(shifted.dtype).max) / 4
        u = clamp(divide(jnp.where(endless, 0.0, shifted), self.scale), -largest, largest)
        # Close to z = 0 the difference has the digits, and close to the threshold the ratio.
        small = is_log & (u < -0.5)
        ratio = divide(jnp.where(small, x.minus(self._threshold), 1.0), self.scale)
        log = jnp.where(small, safe_log(ratio), jnp.log1p(jnp.maximum(u, -0.75)))
        z = self._by_kind(u, log, jnp.arcsinh(u))
        return jnp.where(endless, shifted, safe_scale(z, 1 / self.pace))

    def inverse(self, z: Array) -> Array:
        """x, which a logarithm keeps precise however close it is to 0."""
        from_threshold = self._threshold + self._exponential(z)
        return jnp.where(self.kind == LOG, from_threshold, self.center + self.offset(z))

    def offset(self, z: Array) -> Array:
        """x - `center`."""
        w = safe_scale(z, self.pace)
        curved = self._curved(w)
        u = self._by_kind(w, jnp.expm1(curved), jnp.sinh(curved))
        u = jnp.where(jnp.isinf(w), jnp.where((self.kind == LOG) & (w < 0), -1.0, w), u)
        from_threshold = (self.kind == LOG) & (self.center == self._threshold)
        return jnp.where(from_threshold, self._exponential(z), safe_scale(u, self.scale))

    def whole_offset(self, z: Array) -> Array:
        """The same, rounded."""
        return jnp.round(self.offset(z))

    def log_slope(self, z: Array) -> Array:
        """log dx/dz, at a finite `z`."""
        w = z * self.pace
        log_cosh = jnp.abs(w) + jnp.log((1 + jnp.exp(-2 * jnp.abs(w))) / 2)  # logaddexp is slow
        return jnp.log(self.scale * self.pace) + self._by_kind(0 * w, w, log_cosh)

    def moved(self, shift: Array, scale: Array) -> Self:
        """The map that gives `shift + scale * x` the z that this one gives x."""
        center, threshold = (shift + scale * x for x in (self.center, self._threshold))
        return type(self)(self.kind, center, scale * self.scale, self.pace, threshold)

    def with_last_axis(self) -> Self:
        return jax.tree.map(lambda leaf: leaf[..., None], self)

    @property
    def _threshold(self) -> Array | float:
        return 0.0 if self.threshold is None else self.threshold

    def _exponential(self, z: Array) -> Array:
        value = self.scale * jnp.exp(self._curved(safe_scale(z, self.pace)))
        return jnp.where(jnp.isinf(z), jnp.maximum(z, 0), value)

    def _curved(self, w: Array) -> Array:
        """`w` where it is an exponent. Elsewhere it would overflow, and leave NaN in a gradient."""
        return jnp.where((self.kind == IDENTITY) | jnp.isinf(w), 0.0, w)

    def _by_kind(self, identity: Array, log: Array, asinh: Array) -> Array:
        return jnp.where(self.kind == IDENTITY, identity, jnp.where(self.kind == LOG, log, asinh))

"""The increasing maps under which skewed and heavy-tailed data is log-concave."""

import dataclasses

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
    | 1, log | log(x / scale) |
    | 2, asinh | asinh((x - center) / scale) |

    `kind` is a float, so that it is NaN for a dataset that failed. A logarithm's `center`, 0 or
    `scale`, is only the point that sums are measured from. `pace` is 1 on the reals.
    """

    kind: Array
    center: Array
    scale: Array
    pace: Array

    def forward(self, x: Points) -> Array:
        """z; -inf where a logarithm cannot take `x`."""
        is_log = self.kind == LOG
        shifted = x.minus(jnp.where(is_log, self.scale, self.center))
        endless, largest = jnp.isinf(shifted), float(jnp.finfo(shifted.dtype).max) / 4
        u = clamp(divide(jnp.where(endless, 0.0, shifted), self.scale), -largest, largest)
        # Close to `scale` the difference has the digits, and close to 0 the value itself.
        small = is_log & (u < -0.5)
        ratio = divide(jnp.where(small, x.coarse + x.fine, 1.0), self.scale)
        log = jnp.where(small, safe_log(ratio), jnp.log1p(jnp.maximum(u, -0.75)))
        z = self._by_kind(u, log, jnp.arcsinh(u))
        return jnp.where(endless, shifted, safe_scale(z, 1 / self.pace))

    def inverse(self, z: Array) -> Array:
        """x, which a logarithm keeps precise however close it is to 0."""
        return jnp.where(self.kind == LOG, self._exponential(z), self.center + self.offset(z))

    def offset(self, z: Array) -> Array:
        """x - `center`."""
        w = safe_scale(z, self.pace)
        curved = self._curved(w)
        u = self._by_kind(w, jnp.expm1(curved), jnp.sinh(curved))
        u = jnp.where(jnp.isinf(w), jnp.where((self.kind == LOG) & (w < 0), -1.0, w), u)
        from_zero = (self.kind == LOG) & (self.center == 0)
        return jnp.where(from_zero, self._exponential(z), safe_scale(u, self.scale))

    def log_slope(self, z: Array) -> Array:
        """log dx/dz, at a finite `z`."""
        w = z * self.pace
        log_cosh = jnp.abs(w) + jnp.log((1 + jnp.exp(-2 * jnp.abs(w))) / 2)  # logaddexp is slow
        return jnp.log(self.scale * self.pace) + self._by_kind(0 * w, w, log_cosh)

    def with_last_axis(self) -> "Transform":
        return jax.tree.map(lambda leaf: leaf[..., None], self)

    def _exponential(self, z: Array) -> Array:
        value = self.scale * jnp.exp(self._curved(safe_scale(z, self.pace)))
        return jnp.where(jnp.isinf(z), jnp.maximum(z, 0), value)

    def _curved(self, w: Array) -> Array:
        """`w` where it is an exponent. Elsewhere it would overflow, and leave NaN in a gradient."""
        return jnp.where((self.kind == IDENTITY) | jnp.isinf(w), 0.0, w)

    def _by_kind(self, identity: Array, log: Array, asinh: Array) -> Array:
        return jnp.where(self.kind == IDENTITY, identity, jnp.where(self.kind == LOG, log, asinh))

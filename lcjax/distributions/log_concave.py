"""Log-concave distributions on the reals and on the integers."""

import dataclasses
import math
from collections import OrderedDict
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import as_floats, require, safe_divide
from lcjax.distributions.compiled import own_rules
from lcjax.distributions.location_scale import LocationScale, centered
from lcjax.distributions.padding import padded
from lcjax.distributions.pieces.exponential import ExponentialPieces
from lcjax.distributions.piecewise_linear import Nonlinear

# Knots and heights computed in float32 bend by a few rounding errors; `from_knots` allows that.
_BEND_TOLERANCE = 8 * float(jnp.finfo(jnp.float32).eps)


class _LogLinear(LocationScale, Nonlinear):
    """What the two log-concave classes share."""

    offsets: Array
    log_heights: Array
    left_rate: Array
    right_rate: Array

    @classmethod
    @own_rules()
    def from_knots(
        cls, knots: Any, log_heights: Any, *, left_rate: Any = math.inf, right_rate: Any = math.inf
    ) -> Self:
        """The distribution whose log density joins these points, up to a constant.

        Args:
            knots: Non-decreasing positions along a last axis; the other axes are the batch.
            log_heights: Finite, concave log densities at the knots. They need not be normalised.
            left_rate: How fast the log density falls per unit before the first knot; inf for no
                tail. It must be at least as steep as the first piece.
            right_rate: The same, after the last knot.

        Raises:
            ValueError: If concrete input is not such a distribution. Traced values go unchecked.
        """
        heights, rates = as_floats(log_heights), (as_floats(left_rate), as_floats(right_rate))
        shape = as_floats(knots).shape
        if not shape or shape[-1:] != heights.shape[-1:] or shape[-1] < 2:
            raise ValueError(
                "knots and log_heights need last axes of one length, at least 2, but their shapes "
                f"are {shape} and {heights.shape}"
            )
        batch = jnp.broadcast_shapes(shape[:-1], heights.shape[:-1], *(r.shape for r in rates))
        heights = jnp.broadcast_to(heights, batch + shape[-1:])
        loc, offsets = centered(knots, heights)
        left, right = (jnp.broadcast_to(rate, batch) for rate in rates)
        fields = dict(loc=loc, offsets=offsets, log_heights=heights)
        fields |= dict(left_rate=left, right_rate=right)
        if not cls.discrete:
            fields["scale"] = jnp.ones_like(loc)
        dist = cls(**fields)
        for message, holds in _requirements(dist).items():
            require(holds, message)
        return dist.normalized()

    @padded()
    def normalized(self) -> Self:
        """The same distribution, with `log_heights` shifted so that they describe a mass of 1."""
        log_heights = self.log_heights - self._pieces_and_log_mass()[1][..., None]
        return dataclasses.replace(self, log_heights=log_heights)  # pyright: ignore[reportArgumentType]

    def _pieces_and_log_mass(self) -> tuple[ExponentialPieces, Array]:
        return ExponentialPieces.through(
            self.offsets, self.log_heights, self.left_rate, self.right_rate, self.discrete
        )

    def _pieces(self) -> ExponentialPieces:
        return self._pieces_and_log_mass()[0]

    def _knots(self) -> Array:
        return self.loc[..., None] + self.scale[..., None] * self.offsets

    def _describe(self) -> str:
        return f"knots={self.offsets.shape[-1]}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogConcave(_LogLinear):
    """A log-concave distribution on the reals: the law of `loc + scale * z`.

    The log density of z joins the points (`offsets`, `log_heights`), which lie along a last axis,
    and falls at `left_rate` and `right_rate` past the outer ones; a rate of inf means no tail.
    Repeated points are padding. This constructor checks nothing: see `from_knots`.
    """

    loc: Array
    scale: Array
    offsets: Array
    log_heights: Array
    left_rate: Array
    right_rate: Array
    discrete = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DiscreteLogConcave(_LogLinear):
    """A log-concave distribution on the integers: the law of `loc + z`.

    The fields are those of `LogConcave`, with whole numbers for `loc` and `offsets`. Both outer
    knots belong to the support, and the tails are geometric. No cost depends on the width.
    """

    loc: Array
    offsets: Array
    log_heights: Array
    left_rate: Array
    right_rate: Array
    discrete = True

    @property
    def scale(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return jnp.where(jnp.isnan(self.loc), self.loc, 1.0)


@padded()
def _requirements(dist: _LogLinear) -> dict[str, Array]:
    """What valid fields satisfy, by complaint."""
    offsets, heights = dist.offsets, dist.log_heights
    left, right = dist.left_rate[..., None], dist.right_rate[..., None]
    widths, rises = jnp.diff(offsets), jnp.diff(heights)
    slopes = safe_divide(rises, widths)
    blur = 1 + jnp.abs(heights[..., 1:]) + jnp.abs(heights[..., :-1])
    blur += jnp.abs(slopes) * (jnp.abs(offsets[..., 1:]) + jnp.abs(offsets[..., :-1]))
    slack = safe_divide(_BEND_TOLERANCE * blur, widths, jnp.inf)
    ceiling = jax.lax.cummin(slopes + slack, slopes.ndim - 1)
    whole = (offsets == jnp.floor(offsets)) & (dist.loc == jnp.floor(dist.loc))[..., None]
    spread = (offsets[..., -1:] > offsets[..., :1]) | (jnp.minimum(left, right) < jnp.inf)
    finite = jnp.isfinite(offsets) & jnp.isfinite(heights)
    steep_tails = (slopes - slack <= left) & (slopes + slack >= -right)
    checks = {
        "knots and log_heights must be finite": finite,
        "knots must not decrease": widths >= 0,
        "knots must be integers": whole | (not dist.discrete),
        "repeated knots must have equal log_heights": (widths > 0) | (rises == 0),
        "left_rate and right_rate must be positive": (left > 0) & (right > 0),
        "equal knots with no tail are a point, which has no density": spread | dist.discrete,
        "log_heights must be concave, but a slope exceeds one before it": slopes - slack <= ceiling,
        "a tail must fall at least as steeply as the piece beside it": steep_tails,
    }
    return OrderedDict(checks)  # JAX would sort a plain dict, and the first complaint is the best

"""Closed forms for a density that is linear on each piece."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import clamp, join, safe_divide, safe_log, take, x_log_y
from lcjax.distributions.pieces.base import Pieces

# A sum of p log p along a line has no closed form. This many of the lowest terms are added one by
# one; the Euler-Maclaurin formula is then good to about 1e-8 on the rest.
_EXACT_ENTROPY_TERMS = 16
# Under this tilt the closed form of a line's entropy cancels; its series gains two digits a term.
_SERIES_TILT = 0.1


@dataclasses.dataclass(frozen=True)
class LinearPieces(Pieces):
    """Each piece's density runs from 1 - tilt to 1 + tilt times its mean."""

    tilts: Array

    @classmethod
    def between(cls, edges: Array, masses: Array, tilts: Array, discrete: bool) -> Self:
        zero = jnp.zeros_like(masses[..., :1])
        masses = masses / jnp.sum(masses, axis=-1, keepdims=True)
        starts, stops = join(edges[..., :1], edges), join(edges, edges[..., -1:])
        return cls(starts, stops, join(zero, masses, zero), discrete, join(zero, tilts, zero))

    @property
    def widths(self) -> Array:
        return self.stops - self.starts

    def height(self, z: Array) -> Array:
        """Elementwise: the density at a point of the piece."""
        gone, left = self._fractions(z, 0.5 * self.discrete)
        level = (1 - self.tilts) * left + (1 + self.tilts) * gone
        return safe_divide(self.masses, self.widths) * level

    def log_height(self, z: Array) -> Array:
        return safe_log(self.height(z))

    def split_mass(self, z: Array) -> tuple[Array, Array]:
        gone, left = self._fractions(z, 0.0)
        below = gone * (1 - self.tilts + self.tilts * gone)
        return self.masses * below, self.masses * left * (1 + self.tilts - self.tilts * left)

    def starting_at(self, z: Array) -> Self:
        gone, left = self._fractions(z, 0.0)
        tilts = safe_divide(self.tilts * left, 1 + self.tilts * gone)
        return dataclasses.replace(self, starts=z, masses=self.split_mass(z)[1], tilts=tilts)

    def cut_off(self, mass: Array, upper: Array) -> Array:
        tilt = jnp.where(upper, -self.tilts, self.tilts)
        share = safe_divide(mass, self.masses)
        # The root of tilt u^2 + (1 - tilt) u = share, in the form that does not cancel.
        square = (1 - tilt) ** 2 + 4 * tilt * share
        root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
        reach = self.widths * safe_divide(2 * share, 1 - tilt + root)
        return jnp.where(upper, self.stops - reach, self.starts + reach)

    def piece_moments(self) -> tuple[Array, Array]:
        level_variance = (self.widths**2 - self.discrete) / 12
        lean = 2 * self.tilts * safe_divide(level_variance, self.widths)
        return (self.starts + self.stops - self.discrete) / 2 + lean, level_variance - lean**2

    def survival(self, z: Array) -> tuple[Array, Array]:
        _, above = self.split(z)
        return safe_log(above), safe_divide(self.pick(self.locate(z)).height(z), above, jnp.inf)

    def entropy(self) -> Array:
        tilts = jnp.abs(self.tilts)
        deficit = _summed_deficit(tilts, self.widths) if self.discrete else _deficit(tilts)
        level = x_log_y(self.masses, safe_divide(self.masses, self.widths))
        return -jnp.sum(level + self.masses * deficit, axis=-1)

    def mode(self) -> Array:
        peaks = jnp.where(self.tilts > 0, self.stops - self.discrete, self.starts)
        return take(peaks, jnp.argmax(self.height(peaks), axis=-1))

    def _occupied(self) -> tuple[Array, Array]:
        low = jnp.min(jnp.where(self.masses > 0, self.starts, jnp.inf), axis=-1)
        high = jnp.max(jnp.where(self.masses > 0, self.stops, -jnp.inf), axis=-1)
        return low, high - self.discrete

    def _fractions(self, z: Array, further: float) -> tuple[Array, Array]:
        """The fractions of the piece before and after `z + further`."""
        z = clamp(z, self.starts, self.stops)
        gone = safe_divide(z - self.starts + further, self.widths)
        return gone, safe_divide(self.stops - z - further, self.widths)


def _deficit(tilt: Array) -> Array:
    """The entropy that a tilt takes from a uniform piece: the mean of level * log(level)."""
    gentle = tilt < _SERIES_TILT
    small, large = jnp.where(gentle, tilt, 0.0), jnp.where(gentle, 0.5, tilt)
    series = sum(small**n / ((n - 1) * n * (n + 1)) for n in range(2, 16, 2))
    ends = x_log_y((1 + large) ** 2, 1 + large) - x_log_y((1 - large) ** 2, 1 - large)
    return jnp.where(gentle, series, ends / (4 * large) - 0.5)


def _summed_deficit(tilt: Array, width: Array) -> Array:
    """`_deficit` for a piece of `width` integers."""
    width = jnp.maximum(width, 1)
    steps = jnp.arange(_EXACT_ENTROPY_TERMS, dtype=tilt.dtype)
    levels = 1 + tilt[..., None] * ((2 * steps + 1) / width[..., None] - 1)
    lowest = jnp.sum(jnp.where(steps < width[..., None], x_log_y(levels, levels), 0.0), axis=-1)
    done = jnp.minimum(_EXACT_ENTROPY_TERMS / width, 1)
    middle = 1 + tilt * done
    rest = (1 - done) * middle * (jnp.log(middle) + _deficit(tilt * (1 - done) / middle))
    correction = x_log_y(tilt, (1 + tilt) / (1 + tilt * (2 * done - 1))) / (12 * width**2)
    return lowest / width + rest - correction

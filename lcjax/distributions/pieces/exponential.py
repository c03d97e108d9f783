"""Closed forms for a density whose log is linear on each piece."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import clamp, join, safe_divide, safe_log, take
from lcjax.distributions.pieces.base import Pieces
from lcjax.distributions.pieces.segment import decay_mass, decay_moments, log_mean_exp


@dataclasses.dataclass(frozen=True)
class ExponentialPieces(Pieces):
    """Each piece falls from `log_peaks` at the rate `decays`: leftwards if `rising`.

    Measuring from the high end keeps a long, steep piece accurate where its mass is. K knots give
    K + 1 pieces along a last axis, and one more on the integers. `log_height`, `split_mass`,
    `starting_at` and `cut_off` are elementwise, for the pieces that `pick` chose.
    """

    log_peaks: Array
    decays: Array
    rising: Array

    @classmethod
    def through(
        cls, knots: Array, log_heights: Array, left_rate: Array, right_rate: Array, discrete: bool
    ) -> tuple[Self, Array]:
        """The normalised pieces through these knots, and the log of the mass they had before.

        The tails decay at the two positive rates. An infinite rate means no tail.
        """
        if discrete:  # the last knot needs a cell of its own
            knots = join(knots, knots[..., -1:] + 1)
            log_heights = join(log_heights, log_heights[..., -1:])
        top = jax.lax.stop_gradient(jnp.max(log_heights, axis=-1, keepdims=True))
        heights = log_heights - top
        rates = jnp.stack([left_rate, right_rate], axis=-1)
        bounded = rates == jnp.inf
        rates = jnp.where(bounded, 1.0, rates)  # any finite rate will do for an empty tail
        starts = join(jnp.where(bounded[..., :1], knots[..., :1], -jnp.inf), knots)
        stops = join(knots, jnp.where(bounded[..., 1:], knots[..., -1:], jnp.inf))

        slopes = safe_divide(jnp.diff(heights), jnp.diff(knots))
        slopes = join(rates[..., :1], slopes, -rates[..., 1:])
        rising = slopes > 0
        decays = jnp.where(rising, slopes, -slopes)
        at_start, at_stop = join(heights[..., :1], heights), join(heights, heights[..., -1:])
        if discrete:
            # A rising piece peaks at stop - 1, and the right tail at one past the last knot. Both
            # are one decay lower than that knot.
            at_stop = at_stop - decays
            at_start = join(at_start[..., :-1], at_stop[..., -1:])
        log_peaks = jnp.where(rising, at_stop, at_start)

        masses = jnp.exp(log_peaks) * decay_mass(decays, stops - starts, discrete=discrete)
        total = jnp.sum(masses, axis=-1, keepdims=True)
        log_total = jnp.log(total)
        pieces = cls(starts, stops, masses / total, discrete, log_peaks - log_total, decays, rising)
        return pieces, (top + log_total)[..., 0]

    def moved(self, shift: Array, stretch: Array) -> Self:
        log_peaks, decays = self.log_peaks - jnp.log(stretch), self.decays / stretch
        return dataclasses.replace(
            super().moved(shift, stretch), log_peaks=log_peaks, decays=decays
        )

    @property
    def peaks(self) -> Array:
        """Where each piece is highest. On the integers, its last point is stop - 1."""
        return jnp.where(self.rising, self.stops - self.discrete, self.starts)

    def log_height(self, z: Array) -> Array:
        return self.log_peaks - self.decays * self._depth(z)

    def split_mass(self, z: Array) -> tuple[Array, Array]:
        """The piece's mass below `z`, and from `z` on."""
        # The part with the peak falls from the peak; the other part falls from the cut.
        near = jnp.where(self.rising, self.stops - z, z - self.starts)
        far = jnp.where(self.rising, z - self.starts, self.stops - z)
        high = jnp.exp(self.log_peaks) * self._mass(near)
        low = jnp.exp(self.log_peaks - self.decays * near) * self._mass(far)
        return jnp.where(self.rising, low, high), jnp.where(self.rising, high, low)

    def starting_at(self, z: Array) -> Self:
        log_peaks = jnp.where(self.rising, self.log_peaks, self.log_height(z))
        masses = self.split_mass(z)[1]
        return dataclasses.replace(self, starts=z, masses=masses, log_peaks=log_peaks)

    def cut_off(self, mass: Array, upper: Array) -> Array:
        """The point with `mass` of the piece below it, or above it if `upper`. It is not rounded.

        With the density h at that end and the log slope s inwards from it, the distance d solves
        mass = h * (exp(s * d) - 1) / s.
        """
        # On the integers, take the exponential whose integral over [k, k + 1) is P(k).
        log_peak = self.log_peaks - log_mean_exp(-self.decays) if self.discrete else self.log_peaks
        finfo = jnp.finfo(log_peak.dtype)
        mass_over_peak = mass * jnp.exp(-jnp.maximum(log_peak, math.log(finfo.tiny)))
        length = self.stops - self.starts
        endless = jnp.isinf(length)
        fall = jnp.where(endless, jnp.inf, self.decays * jnp.where(endless, 0.0, length))
        climbing = self.rising != upper  # whether the density grows inwards from that end
        steep = climbing & (fall > 1)

        # Up a steep piece, h may underflow and the mass lies by the peak: measure back from there.
        height_ratio = jnp.where(steep, jnp.exp(-fall) + self.decays * mass_over_peak, 1.0)
        back = -jnp.log(jnp.maximum(height_ratio, finfo.tiny)) / jnp.where(steep, self.decays, 1.0)
        from_peak = jnp.where(upper, self.starts + back, self.stops - back)

        peak_over_h = jnp.exp(jnp.where(climbing & ~steep, fall, 0))
        flat_distance = jnp.where(steep, 0.0, mass_over_peak) * peak_over_h  # d, if s were 0
        growth = jnp.where(climbing, self.decays, -self.decays) * flat_distance
        distance = flat_distance * _log1p_ratio(jnp.maximum(growth, finfo.eps - 1))
        from_end = jnp.where(upper, self.stops - distance, self.starts + distance)
        return jnp.where(steep, from_peak, from_end)

    def piece_moments(self) -> tuple[Array, Array]:
        depth, variance = self._depth_moments()
        return self.peaks + jnp.where(self.rising, -depth, depth), variance

    def survival(self, z: Array) -> tuple[Array, Array]:
        """log P(Z >= z), and the hazard at `z`.

        Masses are in units of exp(log_unit) * the density at z, so nothing underflows far out.
        """
        index = self.locate(z)
        piece = self.pick(index)
        z = clamp(z, piece.starts, piece.stops)
        log_height = piece.log_height(z)
        later_log_unit, later_mass = (take(table, index) for table in self._later_masses())
        later_log_unit = jnp.where(later_mass > 0, later_log_unit - log_height, 0.0)
        own_log_unit = jnp.where(piece.rising, piece.decays * piece._depth(z), 0.0)
        log_unit = jax.lax.stop_gradient(jnp.maximum(own_log_unit, later_log_unit))
        mass = piece._mass(piece.stops - z) * jnp.exp(own_log_unit - log_unit)
        mass += later_mass * jnp.exp(later_log_unit - log_unit)
        hazard = safe_divide(jnp.exp(-log_unit), mass, jnp.inf)
        return log_height + log_unit + safe_log(mass), hazard

    def entropy(self) -> Array:
        depth, _ = self._depth_moments()
        return jnp.sum(self.masses * (self.decays * depth - self.log_peaks), axis=-1)

    def mode(self) -> Array:
        usable = self.stops > self.starts
        return take(self.peaks, jnp.argmax(jnp.where(usable, self.log_peaks, -jnp.inf), axis=-1))

    def _depth(self, z: Array) -> Array:
        """The distance from the peak."""
        return jnp.where(self.rising, self.peaks - z, z - self.peaks)

    def _mass(self, length: Array) -> Array:
        return decay_mass(self.decays, length, discrete=self.discrete)

    def _depth_moments(self) -> tuple[Array, Array]:
        return decay_moments(self.decays, self.stops - self.starts, discrete=self.discrete)

    def _later_masses(self) -> tuple[Array, Array]:
        """The mass after each piece, as (a, m), which stands for m * exp(a)."""

        def add(
            later: tuple[Array, Array], piece: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            log_unit = jax.lax.stop_gradient(jnp.maximum(later[0], piece[0]))
            mass = later[1] * jnp.exp(later[0] - log_unit) + piece[1] * jnp.exp(piece[0] - log_unit)
            return (log_unit, mass), later

        log_units = jnp.moveaxis(self.log_peaks, -1, 0)
        masses = jnp.moveaxis(self._mass(self.stops - self.starts), -1, 0)
        nothing = jax.lax.stop_gradient(log_units[-1]), jnp.zeros_like(masses[-1])
        _, (log_units, masses) = jax.lax.scan(add, nothing, (log_units, masses), reverse=True)
        return jnp.moveaxis(log_units, 0, -1), jnp.moveaxis(masses, 0, -1)


def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, with a series near zero, where the quotient's gradient cancels."""
    terms = 8
    near_zero = jnp.abs(x) < float(jnp.finfo(x.dtype).eps) ** (1 / terms)
    small, large = jnp.where(near_zero, x, 0.0), jnp.where(near_zero, 1.0, x)
    series = sum((-small) ** n / (n + 1) for n in range(terms))
    return jnp.where(near_zero, series, jnp.log1p(large) / large)

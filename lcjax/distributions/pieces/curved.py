"""Moments and the mode of x, where z = log x or asinh x has a density of exponential pieces.

The closed forms cancel to nothing on a narrow piece, so finite pieces use Gauss's rule, which is
exact to rounding for such smooth functions. The tails have closed forms that do not cancel.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import Points, clamp, safe_divide, take, within_reach
from lcjax.distributions.pieces.exponential import ExponentialPieces
from lcjax.distributions.pieces.segment import NEGLIGIBLE_FALL
from lcjax.distributions.transform import ASINH, IDENTITY, LOG, Transform

# Enough to integrate a fall of four times `NEGLIGIBLE_FALL` to ten digits.
_NODES, _WEIGHTS = map(tuple, np.polynomial.legendre.leggauss(32))


class OverPieces(NamedTuple):
    """Integrals over the `pieces` of z = `transform`(x). Means of x are measured from `center`."""

    pieces: ExponentialPieces
    transform: Transform

    def quantile(self, tail: Array, upper: Array) -> Array:
        """That of z."""
        return self.pieces.quantile(tail, upper)

    def middle(self) -> Array:
        """The median of z."""
        half = jnp.full_like(self.transform.center, 0.5)
        return self.pieces.quantile(half, half < 0)

    def moments(self, ends: tuple[Array, Array] | None = None) -> tuple[Array, Array, Array]:
        """For each piece, or its part between two `ends` in z: the mass, and the moments of x."""
        pieces = self.pieces if ends is None else _cut_to(self.pieces, *ends)
        return pieces.masses, *_piece_moments(pieces, self.transform)

    def excess(self, x: Points) -> Array:
        """E[max(X - x, 0)]."""
        pieces, transform = self
        # Under a logarithm, 0 lies infinitely far out. Start where the mass does.
        least = pieces.stops[..., 0] - NEGLIGIBLE_FALL / pieces.decays[..., 0]
        least = jnp.where(transform.kind == LOG, least, -jnp.inf)
        index, part = pieces.parts_above(clamp(within_reach(transform.forward(x)), least, jnp.inf))
        mean = _piece_moments(part.map(lambda table: table[..., None]), transform)[0][..., 0]
        offset, means = x.minus(transform.center), self.moments()[1]
        # The lower tail is after no piece, and may have no mean.
        later = pieces.sum_after(pieces.masses * means.at[..., 0].set(0), index)
        later -= offset * pieces.sum_after(pieces.masses, index)
        return part.masses * (mean - offset) + later

    def mean_log_slope(self) -> Array:
        """The mean of log dx/dz."""
        z, shares = _nodes(self.pieces, 0.0)
        means = jnp.sum(shares * self.transform.with_last_axis().log_slope(z), axis=0)
        return jnp.sum(self.pieces.masses * means, axis=-1)

    def peaks(self) -> Array:
        """Along a first axis of length 1, the z at which the density of x is greatest."""
        pieces, along = self.pieces, self.transform.with_last_axis()
        # In each piece the density of x peaks where the piece's slope is that of log dx/dz.
        slopes = jnp.where(pieces.rising, pieces.decays, -pieces.decays) / along.pace
        level = (along.kind == ASINH) & (jnp.abs(slopes) < 1)
        z = jnp.where(slopes > (along.kind == LOG), jnp.inf, -jnp.inf)
        z = jnp.where(level, jnp.arctanh(jnp.where(level, slopes, 0.0)) / along.pace, z)
        z = clamp(z, pieces.starts, pieces.stops)
        heights = jnp.where(jnp.isinf(z), jnp.inf, pieces.log_height(z) - along.log_slope(z))
        heights = jnp.where(pieces.stops > pieces.starts, heights, -jnp.inf)
        return take(z, jnp.argmax(heights, axis=-1))[None]

    def tail_indices(self) -> Array:
        """For the lower and the upper tail, along a last axis: the order of moment that fails."""
        kind, rates = self.transform.kind, self.pieces.decays[..., jnp.array([0, -1])]
        endless = jnp.isinf(jnp.stack(self.pieces.support, axis=-1))
        is_power = endless & jnp.stack([kind == ASINH, kind != IDENTITY], axis=-1)
        return jnp.where(is_power, rates / self.transform.pace[..., None], jnp.inf)


def _piece_moments(pieces: ExponentialPieces, transform: Transform) -> tuple[Array, Array]:
    """Within each piece, the mean of x - `center` and the variance. They may be infinite."""
    transform = transform.with_last_axis()
    straight = transform.kind == IDENTITY
    endless = jnp.isinf(pieces.stops - pieces.starts)
    z, shares = _nodes(pieces, jnp.where(straight | endless, 0.0, 2 * transform.pace))
    # A tail's nodes are not used, and an empty piece may lie so far out that x overflows.
    unused = (endless & ~straight) | (pieces.masses == 0)
    x = transform.offset(jnp.where(unused, 0.0, z))
    mean = (shares * x).sum(axis=0)
    variance = (shares * (x - mean) * (x - mean)).sum(axis=0)
    is_tail = endless & ~straight & (pieces.masses > 0)
    tail_mean, tail_variance = _tail_moments(pieces, transform, is_tail)
    return jnp.where(is_tail, tail_mean, mean), jnp.where(is_tail, tail_variance, variance)


def _cut_to(pieces: ExponentialPieces, low: Array, high: Array) -> ExponentialPieces:
    """The parts of the pieces between two points, with the masses that they had there."""
    starts, stops = (
        clamp(z, low[..., None], high[..., None]) for z in (pieces.starts, pieces.stops)
    )
    empty = ~(stops > starts)
    starts, stops = jnp.where(empty, 0.0, starts), jnp.where(empty, 0.0, stops)
    log_peaks = pieces.log_height(jnp.where(pieces.rising, stops, starts))
    log_peaks = jnp.where(empty, 0.0, log_peaks)
    masses = jnp.exp(log_peaks) * pieces._mass(stops - starts)
    return dataclasses.replace(
        pieces, starts=starts, stops=stops, masses=masses, log_peaks=log_peaks
    )


def _nodes(pieces: ExponentialPieces, growth: Array | float) -> tuple[Array, Array]:
    """Points of each piece along a first axis, and their shares of its mass.

    They stop where a function that grows at the rate `growth` has nothing left to add.
    """
    length, net = pieces.stops - pieces.starts, pieces.decays - growth
    long = net * length > NEGLIGIBLE_FALL
    length = jnp.where(long, NEGLIGIBLE_FALL / jnp.where(long, net, 1.0), length)
    shape = (-1,) + (1,) * length.ndim
    depth = length * jnp.asarray(np.add(_NODES, 1) / 2, length.dtype).reshape(shape)
    shares = jnp.asarray(_WEIGHTS, length.dtype).reshape(shape) * jnp.exp(-pieces.decays * depth)
    return pieces.peaks + jnp.where(pieces.rising, -depth, depth), shares / shares.sum(axis=0)


def _tail_moments(
    pieces: ExponentialPieces, transform: Transform, is_tail: Array
) -> tuple[Array, Array]:
    """At a depth t, x has moved by a (e^t - 1) + b (1 - e^-t), and t is exponential."""
    start = jnp.where(is_tail, pieces.peaks, 0.0)
    rate = jnp.where(is_tail, pieces.decays / transform.pace, 3.0)
    w, outwards = start * transform.pace, jnp.where(pieces.rising, -1.0, 1.0)
    up = transform.scale * jnp.exp(w) * jnp.where(transform.kind == LOG, 1.0, 0.5)
    down = transform.scale * jnp.exp(jnp.where(transform.kind == ASINH, -w, -jnp.inf)) / 2
    a, b = jnp.where(pieces.rising, down, up), jnp.where(pieces.rising, up, down)
    less_one, less_two = jnp.maximum(rate - 1, 0), jnp.maximum(rate - 2, 0)
    growing, fading = safe_divide(a, less_one), b / (rate + 1)
    mean = transform.offset(start) + outwards * (growing + fading)
    variance = rate * (safe_divide(growing**2, less_two) + fading**2 / (rate + 2))
    variance += 2 * growing * fading
    return (
        jnp.where((a > 0) & (rate <= 1), outwards * jnp.inf, mean),
        jnp.where((a > 0) & (rate <= 2), jnp.inf, variance),
    )

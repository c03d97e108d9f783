"""Piecewise linear distributions: pilots, histograms, and approximations of other laws."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import Points, as_floats, require, safe_divide
from lcjax.distributions.base import Distribution
from lcjax.distributions.compiled import own_rules
from lcjax.distributions.location_scale import LocationScale, centered
from lcjax.distributions.padding import padded
from lcjax.distributions.pieces.linear import LinearPieces
from lcjax.distributions.reading import read_numbers

# `_tail_levels(count)` approximates a log-concave law to within this over count squared. The worst
# shapes, with one sharp kink, come to about 0.4 of it.
_APPROXIMATION_ERROR = 1.0
# Enough halvings to locate a quantile to float64's resolution.
_BISECTIONS = 64
# A cdf computed in float32 may step back by a few rounding errors.
_CDF_TOLERANCE = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PiecewiseLinear(LocationScale):
    """A piecewise linear density of any shape: the law of `loc + scale * z`.

    Piece p covers `[edges[p], edges[p + 1])` in z and holds `masses[p]`. Its density runs from
    `1 - tilts[p]` to `1 + tilts[p]` times its mean. Pieces of no width and no mass are padding.
    If `discrete`, `scale` is 1, `loc` and `edges` are whole, and k has the mass of `[k, k + 1)`.
    This constructor checks nothing: see `from_histogram`, `from_pmf` and `from_cdf`.
    """

    loc: Array
    scale: Array
    edges: Array
    masses: Array
    tilts: Array
    discrete: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    @own_rules()
    def from_histogram(cls, edges: Any, counts: Any) -> Self:
        """The histogram with `counts[..., i]` between `edges[..., i]` and `edges[..., i + 1]`."""
        masses, shape = _shares(counts, "counts"), as_floats(edges).shape
        if shape[-1:] != (masses.shape[-1] + 1,):
            raise ValueError(
                "edges must be one longer than counts along the last axis, but their shapes are "
                f"{shape} and {masses.shape}"
            )
        loc, offsets = centered(edges, safe_divide(masses, jnp.diff(as_floats(edges)), jnp.inf))
        widths = jnp.diff(offsets)
        require(jnp.isfinite(offsets), "edges must be finite")
        require(widths >= 0, "edges must not decrease")
        require((widths > 0) | (masses == 0), "a bin with a positive count has no width")
        masses = jnp.broadcast_to(masses, widths.shape)
        return cls(loc, jnp.ones_like(loc), offsets, masses, jnp.zeros_like(masses))

    @classmethod
    @own_rules()
    def from_pmf(cls, probs: Any, start: Any = 0) -> Self:
        """The law on the integers that gives `start + i` a share `probs[..., i]`."""
        masses, first = _shares(probs, "probs"), jax.device_put(Points.of(start))
        whole = (first.coarse % 1 == 0) & (first.fine % 1 == 0)
        require(whole, "start must be an integer")
        batch, size = jnp.broadcast_shapes(first.coarse.shape, masses.shape[:-1]), masses.shape[-1]
        loc = jnp.broadcast_to(first.coarse, batch)
        masses = jnp.broadcast_to(masses, (*batch, size))
        edges = first.minus(loc)[..., None] + jnp.arange(size + 1, dtype=masses.dtype)
        return cls(loc, jnp.ones_like(loc), edges, masses, jnp.zeros_like(masses), True)

    @classmethod
    @own_rules()
    def from_cdf(
        cls,
        cdf: Callable[[np.ndarray], Any],
        lo: Any,
        hi: Any,
        *,
        pieces: int = 256,
        discrete: bool = False,
    ) -> Self:
        """An approximation of the law with this `cdf`, restricted to `[lo, hi]`.

        Half the edges are evenly spaced and half are quantiles, so that both narrow peaks and thin
        stretches are resolved. `cdf` gets NumPy arrays whose last axes are the batch, as SciPy's
        and this library's distributions expect. It runs on the host, so not under `jit`.
        """
        lo, hi = (np.asarray(read_numbers(end, "lo and hi"), np.float64) for end in (lo, hi))
        require(np.isfinite(lo) & np.isfinite(hi), "lo and hi must be finite")
        require(lo < hi + discrete, "lo must be less than hi")
        require(pieces >= 4, "pieces must be at least 4")
        require(not discrete or np.all((lo % 1 == 0) & (hi % 1 == 0)), "lo and hi must be integers")

        def below(x: np.ndarray) -> np.ndarray:
            return np.asarray(cdf(np.ceil(x) - 1 if discrete else x), np.float64)

        lo, hi, _ = np.broadcast_arrays(lo, hi + discrete, below(lo + 0 * hi))
        require(below(hi) > below(lo), "cdf must increase between lo and hi")
        loc, edges = _adaptive_edges(below, lo, hi, pieces, discrete)
        steps = np.diff(below(loc + np.asarray(_with_middles(edges, discrete), np.float64)), axis=0)
        require(steps >= -_CDF_TOLERANCE, "cdf must be finite and must not decrease")
        halves = as_floats(np.maximum(steps, 0) / steps.sum(axis=0))
        return cls(*_match_halves(as_floats(loc), edges, halves, discrete))

    def to_piecewise_linear(self, eps: float) -> Self:
        """This distribution itself."""
        return self

    def _pieces(self) -> LinearPieces:
        return LinearPieces.between(self.edges, self.masses, self.tilts, self.discrete)

    def _knots(self) -> Array:
        return self.loc[..., None] + self.scale[..., None] * self.edges

    def _describe(self) -> str:
        return f"pieces={self.masses.shape[-1]}, discrete={self.discrete}"


class Nonlinear(Distribution):
    """A log-concave distribution, or one built from such, which lines can only approximate."""

    def to_piecewise_linear(self, eps: float) -> PiecewiseLinear:
        if not 0 < eps < 1:
            raise ValueError(f"eps must lie between 0 and 1, but it is {eps}")
        return _approximate(float(eps), self)


@padded("eps")
def _approximate(eps: float, dist: Distribution) -> PiecewiseLinear:
    levels = _tail_levels(math.ceil(math.sqrt(_APPROXIMATION_ERROR / eps)) + 1)
    edges = jnp.sort(dist._landmarks(levels, knots=False), axis=0)
    cuts = _with_middles(edges, dist.discrete)
    halves = dist._masses_between(Points(dist._origin, cuts - dist.discrete))
    return PiecewiseLinear(*_match_halves(dist._origin, edges, halves, dist.discrete))


def _tail_levels(count: int) -> np.ndarray:
    """Tail masses at which to cut a log-concave law, from nearly 0 to 1/2.

    A piece of mass m with a tail of mass p beyond it bends, in sum, by about (m / p)^2. Levels that
    grow as a cube make the errors m^3 / p^2 add up to O(1 / count^2), with no log factor.
    """
    return ((np.arange(count) + 0.5) / (count - 0.5)) ** 3 / 2


def _shares(weights: Any, name: str) -> Array:
    weights = as_floats(weights)
    require(weights.ndim > 0 and weights.shape[-1] > 0, f"{name} must have at least one entry")
    require(jnp.isfinite(weights) & (weights >= 0), f"{name} must be finite and not negative")
    total = jnp.sum(weights, axis=-1, keepdims=True)
    require(total > 0, f"{name} must not all be zero")
    return weights / total


def _adaptive_edges(
    below: Callable[[np.ndarray], np.ndarray],
    lo: np.ndarray,
    hi: np.ndarray,
    pieces: int,
    discrete: bool,
) -> tuple[np.ndarray, Array]:
    """The median, and edges measured from it along a first axis."""
    tails = _tail_levels(pieces // 4)
    shares = np.concatenate([tails, 1 - tails[-2::-1]]).reshape((-1,) + (1,) * lo.ndim)
    targets = below(lo) + shares * (below(hi) - below(lo))
    low, high = lo + 0 * targets, hi + 0 * targets
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = below(middle) < targets
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    edges = np.concatenate([low, np.linspace(lo, hi, pieces + 1 - len(low))])
    if discrete:
        low, edges = np.floor(low), np.floor(edges)
    loc = np.asarray(as_floats(low[len(tails) - 1]), np.float64)
    return loc, as_floats(np.sort(edges, axis=0) - loc)


def _with_middles(edges: Array, discrete: bool) -> Array:
    """The edges along a first axis, with each piece's middle put between them."""
    half = jnp.diff(edges, axis=0) / 2
    middles = edges[:-1] + (jnp.floor(half) if discrete else half)
    pairs = jnp.stack([edges[:-1], middles], axis=1)
    return jnp.concatenate([pairs.reshape(2 * len(half), *edges.shape[1:]), edges[-1:]])


def _match_halves(loc: Array, edges: Array, halves: Array, discrete: bool) -> tuple[Any, ...]:
    """The fields of the lines that put the mass `halves` between the cuts of `_with_middles`."""
    widths, masses = jnp.diff(edges, axis=0), halves[::2] + halves[1::2]
    cut = safe_divide(jnp.diff(_with_middles(edges, discrete), axis=0)[::2], widths)
    tilts = safe_divide(cut - safe_divide(halves[::2], masses), cut * (1 - cut))
    masses = jnp.where(widths == 0, 0.0, masses)
    tables = edges, masses / jnp.sum(masses, axis=0), jnp.clip(tilts, -1, 1)
    edges, masses, tilts = (jnp.moveaxis(table, 0, -1) for table in tables)
    return loc, jnp.where(jnp.isnan(loc), loc, 1.0), edges, masses, tilts, discrete

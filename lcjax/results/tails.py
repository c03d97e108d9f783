"""How far out a fresh value may lie, given that the fit has seen only n.

Three facts, which docs/internals/scores.md explains:

1. Whatever the law, a fresh value passes the last of n with chance 1 / (n + 1).
2. If it does, it goes d further with a chance of about (1 + d / w)^-2, where w is the distance from
   the last value to the third last. That is exact at a flat edge. An exponential tail, the other
   extreme of log-concavity, nearly obeys it with w stretched by the root of 2.
3. No log-concave tail is heavier than an exponential, and if k values exceed u by S in all, an
   exponential one passes u + y with chance (k + 1) / (n + 1) * (1 + y / S)^-k. Far out, this is
   the smaller figure. u and S are taken from the fit's quantiles, but for the last value.

If the fit is of log x or asinh x, distances are measured on that scale. That could give a very
heavy tail in x, so none may be heavier than a Cauchy law's, whose scale is the range of the values
that were kept. Point masses (atoms) add their probability to that of the rest (the body), but have
no tail. A fresh value misses them all with a chance of at least 1 / (n + 1), even if no value did.

A rounded value stands for its bin. On the integers, ends lie on the edges of bins, and the
distribution's functions are called at the integer beyond.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions import WithAtoms
from lcjax.distributions.arrays import (
    OUTWARDS,
    Points,
    leading,
    least,
    least_float,
    safe_divide,
    safe_scale,
)
from lcjax.distributions.atoms import body_of
from lcjax.distributions.base import Distribution
from lcjax.distributions.compiled import own_rules
from lcjax.distributions.entrywise import divide, sqrt
from lcjax.results.noise_record import Screening

# The gaps between values that w spans, which is also the power in fact 2. With more, the formulas
# for a hard edge and an exponential tail differ too much, and few values cannot show which applies.
SPACINGS = 2
# The most that w is stretched for 10 values or more: above the root of 2, since a tail often looks
# shorter than it is. This and the next two were chosen by simulation; see `benchmarks/tails.py`.
_MOST_STRETCH = 2.5
# With few values, the fitted density drops towards its ends even for uniform data, which gives a
# stretch of about this. So there the stretch is multiplied by stretch / _USUAL_STRETCH.
_USUAL_STRETCH = 2.0
# That factor counts in full up to this many values, and fades out by twice as many.
_FEW_VALUES = 5
# The k of fact 3: enough for a steep power, and few enough to lie in one tail of 20 values.
_TAIL_VALUES = 10
# The chance is min(fact 2's, _BOUND_MARGIN * fact 3's). By the union bound, fact 3 then adds about
# a tenth to the false alarms.
_BOUND_MARGIN = 10.0
# A value this many float64 rounding errors past a bound is on it, as it is for the fit.
_BOUND_ULPS = 2
# An end of an interval that is this many rounding errors from a jump lies on it.
_JUMP_ULPS = 8


class Tails(NamedTuple):
    """Both ends of each fit. A field's pair lies along a last axis, the lower end first.

    An outward position is (-1, 1) * (x - the distribution's origin), so both ends share formulas.
    """

    dist: Distribution  # with its atoms; all the rest describes its body
    n: Array  # the effective count
    body_share: Array  # the chance that a fresh value is no atom
    step: Array  # the unit to which the data was rounded, or 0
    tail_values: Array  # k
    # Pairs of plain values, in the data's units:
    kept_range: Array  # of the values that were kept, atoms apart
    support: Array
    # Pairs whose lengths are outward, and after any transform:
    end: Array  # the last value kept, or the outer edge of its bin
    end_mass: Array  # what the fit puts past it
    fresh_mass: Array  # the chance that a fresh value lies past it
    end_density: Array
    spacing: Array  # w, stretched
    threshold: Array  # u
    excess: Array  # S

    @staticmethod
    def of(
        dist: Distribution,
        kept_range: Array,
        n: Array,
        screening: Screening | None,
        borrowed: Array | None,
    ) -> Tails:
        """`screening` is what the fit remembers of its data; without it, `n` and the fit stand in.

        `borrowed` is the share of a pooled fit's weight that came from pseudo-observations.
        """
        whole, dist, origin = dist, body_of(dist), dist._origin
        if screening is None:
            count, step = n.astype(origin.dtype), jnp.full_like(origin, dist.discrete)
            support, observed_w = _own_support(dist, kept_range), jnp.zeros_like(kept_range)
        else:
            count, step = screening.count.astype(origin.dtype), screening.step
            support, observed_w = screening.support, screening.spacings
            kept_range = kept_range if screening.body_range is None else screening.body_range
        end = OUTWARDS * (kept_range - origin[..., None]) + dist.discrete / 2
        end_density = _densities(dist, kept_range)

        # The last values as the fit expects them, from the last one inwards along a first axis.
        ranks = leading(np.arange(_TAIL_VALUES + 1), end.shape)
        masses = jnp.minimum((ranks + 1) / (count[..., None] + 1), 0.5)
        last = OUTWARDS * (_quantiles(dist, masses) - origin[..., None])
        last = jnp.where(ranks == 0, end, jnp.minimum(last, end))
        k = jnp.clip(jnp.floor((jnp.round(count) - 1) / 2), 1, _TAIL_VALUES)
        threshold = least(jnp.moveaxis(jnp.where(ranks <= k[..., None], last, jnp.inf), 0, -1))

        # The stretch is sqrt(density at u / density at the end): 1 at a flat edge, and more in a
        # tail. Both ends take the greater, since one alone often looks flat by chance.
        inner = _densities(dist, origin[..., None] + OUTWARDS * threshold)
        stretch = jnp.fmin(sqrt(-least(-divide(inner, end_density))), _MOST_STRETCH)
        stretch = jnp.maximum(stretch, 1)
        stretch *= (stretch / _USUAL_STRETCH) ** jnp.clip(2 - count / _FEW_VALUES, 0, 1)
        end_mass = _masses_beyond(dist, end + dist.discrete / 2)
        # The pseudo-observations of a pooled fit allow for sampling error already.
        unsure = 1 if borrowed is None else 1 - borrowed[..., None]
        fresh_mass = end_mass + unsure * jnp.maximum(1 / (count[..., None] + 1) - end_mass, 0)
        near_end = jnp.where(observed_w > 0, end - observed_w, last[SPACINGS])
        end, near_end, last, threshold = (
            _transformed(dist, z) for z in (end, near_end, last, threshold - step[..., None] / 2)
        )
        spacing = stretch[..., None] * (end - near_end)
        excess = jnp.where(ranks < k[..., None], last - threshold, 0).sum(axis=0)
        pairs = end, end_mass, fresh_mass, end_density, spacing, threshold, excess
        share = whole._shares[1] if isinstance(whole, WithAtoms) else jnp.ones_like(count)
        if screening is not None:
            share = jnp.maximum(share, 1 / (screening.total + 1))
        return Tails(whole, count, share, step, k, kept_range, support, *pairs)

    @property
    def body(self) -> Distribution:
        return body_of(self.dist)

    def probability(self, x: Points) -> Array:
        """Twice the chance that a fresh value is at least as far out as `x`, on the rarer side."""
        z, count, k = self._outwards(x), self.n[..., None], self.tail_values[..., None]
        at_end = self.fresh_mass
        # The fit's own tail, moved linearly so that it keeps its median and obeys fact 1.
        slope = safe_divide(0.5 - at_end, 0.5 - self.end_mass, 1.0)
        fitted = _masses_beyond(self.body, z + self.dist.discrete / 2)
        within = at_end + jnp.maximum(slope, 0) * jnp.maximum(fitted - self.end_mass, 0)

        past = jnp.maximum(_transformed(self.body, z) - self.end, 0)
        near = at_end * _power_tail(past, self.spacing, SPACINGS)
        far = (k + 1) / (count + 1) * _power_tail(past + self.end - self.threshold, self.excess, k)
        each = jnp.where(past > 0, jnp.minimum(near, _BOUND_MARGIN * far), within)
        if self.dist._transform is not None:
            ends = OUTWARDS * (self.kept_range - self.dist._origin[..., None])
            span = ends.sum(axis=-1, keepdims=True) + self.step[..., None]
            cauchy = at_end * _power_tail(jnp.maximum(z - ends, 0), span, 1)
            each = jnp.where(z > ends + self.dist.discrete / 2, jnp.minimum(each, cauchy), each)
        if isinstance(self.dist, WithAtoms):
            (below, at, above), share = self.dist._atom_masses(x), self.body_share
            atoms = jnp.stack([below + at, above + at], axis=-1)
            each = atoms + jnp.where(share[..., None] > 0, share[..., None] * each, 0)
        return jnp.where(self.excludes(x), 0, jnp.minimum(2 * least(each), 1))

    def interval(self, chance: Array) -> Array:
        """Along a first axis, the ends of the range in which `probability` is `chance` or more."""
        half = jnp.full_like(self.n, 0.5)
        outwards = leading(OUTWARDS, chance.shape)
        # Both searches run from far outside up to the median, the upper one as in a mirror.
        median = -outwards * self.dist._quantile(half, half < 0) + jnp.zeros_like(chance)
        farthest = jnp.full_like(median, -jnp.finfo(median.dtype).max)
        held, level, ends = lax.stop_gradient((self, chance, (farthest, median)))
        found = least_float(lambda x: held.probability(Points(-outwards * x)) >= level, *ends)
        if self.dist.discrete:
            return 0 - outwards * jnp.ceil(found)
        # An end on an atom must include the user's float64 value, which float32 may have rounded.
        # Integers are exact. Subtracting from 0 avoids -0.0.
        blur = jnp.finfo(found.dtype).eps * jnp.abs(found) * (found != jnp.round(found))
        ends = 0 - outwards * jnp.where(jnp.isfinite(found), found - blur, found)
        return _as_root(self, chance, ends)

    def fall_past_ends(self, x: Points) -> Array:
        """The drop in log density from the nearer end to `x`, under an exponential tail; 0 within.

        Its rate is k / S, or if that is more, the rate that expects one of n values past the end.
        """
        rate = safe_divide(self.tail_values[..., None], self.excess, jnp.inf)
        rate = jnp.maximum(rate, self.n[..., None] * self.end_density)
        past = _transformed(self.body, self._outwards(x)) - self.end
        return -least(jnp.where(past > 0, -safe_scale(rate, past), 0))

    def side(self, x: Points) -> Array:
        """-1 below the kept range, 1 above it, and 0 within."""
        # In the fit's precision, or the least and greatest value kept could round to outside.
        value = x.coarse.astype(self.kept_range.dtype)
        above, below = value > self.kept_range[..., 1], value < self.kept_range[..., 0]
        return above.astype(jnp.int32) - below

    def excludes(self, x: Points) -> Array:
        """Whether `x` is infinite or outside the support."""
        leeway = jnp.minimum(_BOUND_ULPS * float(np.finfo(float).eps) * jnp.abs(self.support), 0.25)
        value = x.coarse.astype(self.support.dtype)[..., None]
        return jnp.isinf(x.coarse) | (OUTWARDS * (value - self.support) > leeway).any(axis=-1)

    def _outwards(self, x: Points) -> Array:
        """The inner edge of the bin of `x`, as seen from each end: both tails include the value."""
        z = OUTWARDS * x.minus(self.dist._origin)[..., None]
        return (jnp.ceil(z) if self.dist.discrete else z) - self.step[..., None] / 2


@jax.custom_jvp
def _as_root(_tails: Tails, _chance: Array, ends: Array) -> Array:
    """The `ends` of an interval, with the derivative that keeps their probability at the chance."""
    return ends


@_as_root.defjvp
@own_rules()
def _(
    inputs: tuple[Tails, Array, Array], changes: tuple[Tails, Array, Array]
) -> tuple[Array, Array]:
    ends = inputs[2]

    def excess(tails: Tails, chance: Array, x: Array = ends) -> Array:
        return tails.probability(Points(x)) - chance

    slope = jax.jvp(partial(excess, *inputs[:2]), (ends,), (jnp.ones_like(ends),))[1]
    moves = safe_divide(-jax.jvp(excess, inputs[:2], changes[:2])[1], slope)
    # Where the probability jumps past the chance, the end goes with the place of the jump.
    places, shifts = jax.jvp(_jumps, inputs[:1], changes[:1])
    blur = (
        _JUMP_ULPS * jnp.finfo(ends.dtype).eps * (jnp.abs(ends) + jnp.abs(inputs[0].dist._origin))
    )
    is_there = jnp.abs(places - ends[..., None]) <= blur[..., None]
    shift = jnp.where(is_there, shifts, 0).sum(axis=-1) / jnp.maximum(is_there.sum(axis=-1), 1)
    return ends, jnp.where(is_there.any(axis=-1), shift, moves)


def _jumps(tails: Tails) -> Array:
    """Along a last axis: the support, the outer edges of the data, and any atoms."""
    places = [tails.support, tails.kept_range + OUTWARDS * tails.step[..., None] / 2]
    if isinstance(tails.dist, WithAtoms):
        places.append(jnp.where(tails.dist.atom_weights > 0, tails.dist.atoms, jnp.inf))
    return jnp.concatenate(places, axis=-1)


def _power_tail(distance: Array, scale: Array, power: Array | int) -> Array:
    return jnp.exp(-power * jnp.log1p(safe_divide(distance, scale, jnp.inf)))


def _transformed(dist: Distribution, z: Array) -> Array:
    """A pair of outward positions, after the transform if there is one."""
    if (transform := dist._transform) is None:
        return z
    pair = transform.forward(Points(dist._origin, jnp.moveaxis(OUTWARDS * z, -1, 0)))
    far = float(jnp.finfo(z.dtype).max) ** 0.5
    return OUTWARDS * jnp.clip(jnp.moveaxis(pair, 0, -1), -far, far)


def log_density(dist: Distribution, x: Points) -> Array:
    """The log density at `x`, after the transform if there is one."""
    if (transform := dist._transform) is None:
        return dist._log_prob(x)
    # `log_slope` is log dx/dy at y. Outside the transform's domain the density is 0 in any case.
    return dist._log_prob(x) + transform.log_slope(jnp.nan_to_num(transform.forward(x), neginf=0))


def _densities(dist: Distribution, pair: Array) -> Array:
    return jnp.moveaxis(jnp.exp(log_density(dist, Points(jnp.moveaxis(pair, -1, 0)))), 0, -1)


def _masses_beyond(dist: Distribution, z: Array) -> Array:
    """The mass at or past a pair of outward positions."""
    z = jnp.stack([-z[..., 0], z[..., 1] - dist.discrete])
    below, above = dist._split(Points(dist._origin, z))
    return jnp.stack([below[0], above[1]], axis=-1)


def _quantiles(dist: Distribution, masses: Array) -> Array:
    """The pair of points that have `masses`, whose last axis has length 1, beyond them."""
    masses = jnp.stack([masses[..., 0]] * 2)
    upper = leading(OUTWARDS > 0, masses.shape[1:])
    return jnp.moveaxis(dist._quantile(masses, upper), 0, -1)


def _own_support(dist: Distribution, kept_range: Array) -> Array:
    ends = _quantiles(dist, jnp.zeros_like(kept_range[..., :1]))
    return OUTWARDS * jnp.maximum(OUTWARDS * ends, OUTWARDS * kept_range)

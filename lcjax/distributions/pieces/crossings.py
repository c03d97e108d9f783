"""Exact areas between two curves on one piece, each a line or an exponential.

A curve is given by its values (a line) or log values (an exponential) at the piece's first and
last point. On the reals these are the ends of an interval of length `width`. With `discrete=True`
the piece is `width` consecutive integers, the last point is the last of these, and integrals become
sums. Everything is elementwise and broadcasts; a piece of width 0 gives 0. Logs must be finite.

Each function gives the area by which the first curve exceeds the second. Their L1 distance is twice
that, plus the second curve's mass, minus the first's.
"""

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.pieces.segment import decay_mass

# Newton converges slowest at a tangency, where each step halves the distance to it and so takes
# the error of the area down eightfold. These counts leave it near the dtype's resolution.
_NEWTON_STEPS = {4: 6, 8: 16}  # by the bytes of a float


def line_over_exponential(
    line_first: Array,
    line_last: Array,
    log_first: Array,
    log_last: Array,
    width: Array,
    *,
    discrete: bool = False,
) -> Array:
    """The integral of max(line - exponential, 0) over the piece, for a non-negative line."""
    # Start from the exponential's high end, where positions need to be the most precise.
    rising = log_last > log_first
    line_first, line_last = _swap(rising, line_first, line_last)
    log_first, log_last = _swap(rising, log_first, log_last)
    start, stop = _crossings(line_first, line_last, log_first, log_last)
    above = _Stretch(start, stop, width, discrete)
    excess = above.line(line_first, line_last) - above.exponential(log_first, log_last)
    return jnp.maximum(excess, 0)


def line_over_line(
    first: Array,
    last: Array,
    other_first: Array,
    other_last: Array,
    width: Array,
    *,
    discrete: bool,
) -> Array:
    """The integral of max(line - other line, 0) over the piece."""
    gap_first, gap_last = first - other_first, last - other_last
    above = _Stretch(*_where_positive(gap_first, gap_last), width, discrete)
    return jnp.maximum(above.line(gap_first, gap_last), 0)


def exponential_over_exponential(
    first: Array,
    last: Array,
    other_first: Array,
    other_last: Array,
    width: Array,
    *,
    discrete: bool,
) -> Array:
    """The integral of max(exponential - other exponential, 0) over the piece."""
    rising = last > first
    first, last = _swap(rising, first, last)
    other_first, other_last = _swap(rising, other_first, other_last)
    above = _Stretch(*_where_positive(first - other_first, last - other_last), width, discrete)
    top = above.exponential(first, last)
    # Rounding in a steep stretch must not lift the lower curve over the upper one.
    return top - jnp.minimum(above.exponential(other_first, other_last), top)


class _Stretch:
    """The part of a piece between two fractions of the way from its first point to its last."""

    def __init__(self, start: Array, stop: Array, width: Array, discrete: bool) -> None:
        self.discrete = discrete
        if discrete:
            self.span = jnp.maximum(width - 1, 1)
            first = jnp.ceil(start * self.span)
            last = jnp.minimum(jnp.floor(stop * self.span), width - 1)
            self.start, self.stop = first / self.span, jnp.maximum(last, 0) / self.span
            self.length = jnp.maximum(last - first + 1, 0)
        else:
            self.span = jnp.where(width > 0, width, 1.0)
            self.start, self.stop = start, stop
            self.length = jnp.maximum(stop - start, 0) * width

    def line(self, first: Array, last: Array) -> Array:
        return self.length * _between(first, last, (self.start + self.stop) / 2)

    def exponential(self, first: Array, last: Array) -> Array:
        peak = _between(first, last, jnp.where(last > first, self.stop, self.start))
        decay = jnp.abs(last - first) / self.span
        return jnp.exp(peak) * decay_mass(decay, self.length, discrete=self.discrete)


def _between(first: Array, last: Array, fraction: Array) -> Array:
    return first * (1 - fraction) + last * fraction


def _swap(where: Array, a: Array, b: Array) -> tuple[Array, Array]:
    return jnp.where(where, b, a), jnp.where(where, a, b)


def _where_positive(first: Array, last: Array) -> tuple[Array, Array]:
    """The fractions of a piece between which a line is positive."""
    first, last = jax.lax.stop_gradient((first, last))
    root = jnp.clip(first / jnp.where(first == last, 1.0, first - last), 0, 1)
    return jnp.where(first > 0, 0.0, root), jnp.where(last > 0, 1.0, root)


def _crossings(
    line_first: Array, line_last: Array, log_first: Array, log_last: Array
) -> tuple[Array, Array]:
    """The fractions of a piece between which the line is above the exponential.

    The exponential minus the line is convex, and so is the difference of their logs. Newton steps
    on either, taken inwards from an end, never pass a crossing, so the longer step is safe: the
    plain one is quick where the line nears zero, the log one where the exponential towers over it.
    With no crossing, the result is some stretch where the line is below.
    """
    # The gap is zero at a crossing, so moving one changes no area to first order.
    line_first, line_last, log_first, log_last = jnp.broadcast_arrays(
        *jax.lax.stop_gradient((line_first, line_last, log_first, log_last))
    )
    dtype = jnp.result_type(line_first, log_first, float)
    tiny = jnp.finfo(dtype).tiny

    def advance(at: Array, inwards: float) -> Array:
        line = jnp.maximum(_between(line_first, line_last, at), tiny)
        log_curve = _between(log_first, log_last, at)
        curve = jnp.exp(log_curve)
        climb, fall = inwards * (line_last - line_first), inwards * (log_first - log_last)
        closing, log_closing = climb + fall * curve, climb + fall * line
        plain = jnp.where(closing > 0, (curve - line) / closing, 0)
        logged = jnp.where(log_closing > 0, line * (log_curve - jnp.log(line)) / log_closing, 0)
        return jnp.clip(at + inwards * jnp.maximum(jnp.maximum(plain, logged), 0), 0, 1)

    start = jnp.zeros_like(line_first, dtype)
    return jax.lax.fori_loop(
        0,
        _NEWTON_STEPS[dtype.itemsize],
        lambda _, ends: (advance(ends[0], 1.0), advance(ends[1], -1.0)),
        (start, start + 1),
    )

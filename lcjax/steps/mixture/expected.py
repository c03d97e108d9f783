"""The counts that a fitted curve expects in given cells. EM spends much of its time here."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import safe_divide
from lcjax.distributions.entrywise import divide, multiply
from lcjax.steps.curve import Curve
from lcjax.steps.polish.refit import Refit
from lcjax.steps.short_arrays import running_sum, total

# Past each end a component expects this many values at most. More would let a hard edge creep into
# its neighbour's tail.
TAIL_COUNT = 2.0
# Below this fall in log density, a series is more exact than a difference in float32.
GENTLE_FALL = 0.05


def expected_counts(fit: Refit, edges: Array) -> Array:
    """In the cells that meet at these `edges`. The outer two are endless."""
    (knots, heights, slopes), step, n = fit.curve, fit.data.step, fit.counts.sum()
    x = edges + step / 2
    inside, body = _count_below(fit.curve, x, step)
    left, low_tail = _tail(knots[0] - x, heights[0], slopes[0])
    right, high_tail = _tail(x - knots[-1], heights[-1], -slopes[-1])
    counts = _differences(left + inside, 0, low_tail + body) - _differences(right, high_tail, 0)
    # A cell may be so narrow that rounding leaves it nothing, though the curve holds its values.
    counts = jnp.maximum(counts, jnp.where(fit.counts > 0, jnp.finfo(x.dtype).eps * n, 0))
    return counts * (n / total(counts))


def _count_below(curve: Curve, x: Array, step: Array) -> tuple[Array, Array]:
    """The curve's integral from its first knot to `x`, and to its last. With a `step`, its sum."""
    knots, heights, slopes = curve
    # Each segment is measured from its higher end, so that a steep one cannot overflow.
    peaks, decays = jnp.exp(jnp.maximum(heights[:-1], heights[1:])), jnp.abs(slopes)
    peaks /= jnp.exp(jnp.maximum(slopes * step, 0)) * _mean_decay(decays * step)
    masses = peaks * jnp.diff(knots) * _mean_decay(decays * jnp.diff(knots))
    tops = jnp.where(slopes > 0, knots[1:], knots[:-1])
    up_to_tops = running_sum(masses) - jnp.where(slopes > 0, 0, masses)

    x = jnp.clip(x, knots[0], knots[-1])
    passed = [x > knot for knot in jnp.unstack(knots[1:-1])]

    def at_x(field: Array) -> Array:
        """Of the segment that holds x. On a CPU, these selects are far quicker than a gather."""
        found, *later = jnp.unstack(field)
        for is_past, value in zip(passed, later, strict=True):
            found = jnp.where(is_past, value, found)
        return found

    top, peak, decay, up_to_top = map(at_x, (tops, peaks, decays, up_to_tops))
    return up_to_top + peak * (x - top) * _mean_decay(decay * jnp.abs(x - top)), total(masses)


def _tail(distances: Array, height: Array, slope: Array) -> tuple[Array, Array]:
    """The counts in an exponential tail further out than these distances, and in all of it.

    They are integrals on the integers too, where a sum could not be held to `TAIL_COUNT`.
    """
    rate = jnp.maximum(slope, jnp.exp(height) / TAIL_COUNT)
    count = safe_divide(jnp.exp(height), rate)
    return count * jnp.exp(multiply(-rate, jnp.maximum(distances, 0))), count


def _mean_decay(fall: Array) -> Array:
    """(1 - exp(-fall)) / fall. XLA's `expm1` is many times slower than its `exp`."""
    series = 1 - fall / 2 * (1 - fall / 3 * (1 - fall / 4))
    return jnp.where(fall < GENTLE_FALL, series, divide(1 - jnp.exp(-fall), fall))


def _differences(values: Array, first: Array | int, last: Array | int) -> Array:
    """`jnp.diff` with these ends. As a product, it does not make XLA compute each value twice."""
    steps = np.eye(len(values), len(values) + 1) - np.eye(len(values), len(values) + 1, 1)
    inner = values @ steps.astype(values.dtype)
    place = np.arange(len(inner))
    return inner + jnp.where(place == 0, -first, jnp.where(place == len(values), last, 0))

"""Closed forms for one segment: the function exp(rise * u) on 0 <= u <= 1.

All are elementwise, accurate to a few rounding errors for every rise, and safe to differentiate.
"""

import functools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Under this rise the closed forms cancel, so Taylor series take over. Each term of these is about
# a tenth of the one before, so a dtype needs one term for each of its digits, and two to spare.
_SERIES_LIMIT = 2.0
_SPARE_TERMS = 2
# Past this many e-folds, the rest of a decaying exponential is below float64's resolution.
NEGLIGIBLE_FALL = 40.0


def _bernoulli_ratios(count: int) -> list[float]:
    """B(2n) / (2n)! for n = 1 .. count: the even Taylor coefficients of x / (exp(x) - 1)."""
    ratios = [Fraction(1)]
    for order in range(1, 2 * count + 1):
        terms = (ratio / math.factorial(order + 1 - i) for i, ratio in enumerate(ratios))
        ratios.append(-sum(terms, Fraction(0)))
    return [float(ratio) for ratio in ratios[2::2]]


_MEAN_SERIES = _bernoulli_ratios(jnp.finfo(jnp.float64).precision + _SPARE_TERMS)
_LOG_SERIES = [term / (2 * n + 2) for n, term in enumerate(_MEAN_SERIES)]
_VARIANCE_SERIES = [term * (2 * n + 1) for n, term in enumerate(_MEAN_SERIES)]


def _even_series(coefficients: list[float], x: Array) -> Array:
    square, total = x * x, jnp.zeros_like(x)
    for coefficient in reversed(coefficients[: jnp.finfo(x.dtype).precision + _SPARE_TERMS]):
        total = total * square + coefficient
    return total


def _branches(rise: ArrayLike) -> tuple[Array, Array, Array]:
    """Where the series applies, and the rise made harmless for the series and the closed form."""
    rise = jnp.asarray(rise) * 1.0
    gentle = jnp.abs(rise) < _SERIES_LIMIT
    return gentle, jnp.where(gentle, rise, 0.0), jnp.where(gentle, _SERIES_LIMIT, rise)


@jax.custom_jvp
def mean_exp(rise: Array) -> Array:
    """The integral of exp(rise * u) over the unit interval."""
    return jnp.where(rise == 0, 1.0, jnp.expm1(rise) / rise)


@jax.jit
def log_mean_exp(rise: ArrayLike) -> Array:
    """The log of the integral of exp(rise * u) over the unit interval."""
    gentle, small, large = _branches(rise)
    fall = jnp.abs(large)
    steep = jnp.maximum(large, 0) - jnp.log(fall / (1 - jnp.exp(-fall)))
    return jnp.where(gentle, small * (0.5 + small * _even_series(_LOG_SERIES, small)), steep)


@jax.jit
def tilted_mean(rise: ArrayLike) -> Array:
    """The mean of u under a density proportional to exp(rise * u); `log_mean_exp`'s derivative."""
    gentle, small, large = _branches(rise)
    fall = jnp.abs(large)
    low = jnp.exp(-fall)
    depth = 1 / fall - low / (1 - low)
    steep = jnp.where(large > 0, 1 - depth, depth)
    return jnp.where(gentle, 0.5 + small * _even_series(_MEAN_SERIES, small), steep)


@jax.jit
def tilted_variance(rise: ArrayLike) -> Array:
    """The variance of u under that density; `log_mean_exp`'s second derivative."""
    gentle, small, large = _branches(rise)
    fall = jnp.abs(large)
    low = jnp.exp(-fall)
    steep = (1 / fall) ** 2 - low / (1 - low) ** 2
    return jnp.where(gentle, _even_series(_VARIANCE_SERIES, small), steep)


# The quotient's own derivative would cancel near zero.
mean_exp.defjvps(lambda tangent, value, rise: tangent * value * tilted_mean(rise))


@functools.partial(jax.jit, static_argnames="discrete")
def decay_mass(decay: Array, length: Array, *, discrete: bool) -> Array:
    """The integral of exp(-decay * t) over 0 <= t < length, or its sum over those integers.

    The length may be infinite if the decay is positive.
    """
    endless = decay * length > NEGLIGIBLE_FALL
    length = jnp.where(endless, 0.0, length)
    mass = jnp.where(
        endless, 1 / jnp.where(endless, decay, 1.0), length * mean_exp(-decay * length)
    )
    return mass / mean_exp(-decay) if discrete else mass


def decay_moments(decay: Array, length: Array, *, discrete: bool) -> tuple[Array, Array]:
    """The mean and variance of t under the weights that `decay_mass` adds up."""
    endless = decay * length > 2 * NEGLIGIBLE_FALL  # t squared gives the far end more weight
    length = jnp.where(endless, 0.0, length)
    reach = 1 / jnp.where(endless, decay, 1.0)
    mean = jnp.where(endless, reach, length * tilted_mean(-decay * length))
    variance = jnp.where(endless, reach**2, length**2 * tilted_variance(-decay * length))
    if not discrete:
        return mean, variance
    # The whole and the fractional part of an exponential variable are independent.
    return mean - tilted_mean(-decay), variance - tilted_variance(-decay)

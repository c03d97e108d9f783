"""Array helpers: reading input, looking up batched tables, and masking without NaN gradients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.compiled import compiled, is_on_host
from lcjax.distributions.precision import would_narrow
from lcjax.distributions.reading import is_traced, read_numbers

# Values within this share of each other, a few errors of float64, are equal: 0.1 + 0.2 is 0.3.
DOUBLE_ERROR = 2.0**-48
# Without these, a 32-bit integer is exact in float32.
_LOW_BITS = 0xFF
# Past this length, a product with a matrix costs more to run than a scan costs to compile.
_LONGEST_PRODUCT = 300

# For a pair of ends, the lower first: the direction that leads away from the data.
OUTWARDS: Any = np.array([-1, 1], np.int8)


def as_floats(values: Any) -> Array:
    """Arrays, lists and series as a JAX array of at least float32."""
    values = read_numbers(values)
    if isinstance(values, Array):
        wide = jnp.issubdtype(values.dtype, jnp.floating) and values.dtype.itemsize >= 4
        return values if wide else values.astype(float)
    return jnp.asarray(np.asarray(values, dtype=np.float64))


def require(condition: Any, message: str) -> None:
    """Raise `ValueError` unless the condition holds everywhere. Traced conditions pass."""
    if not is_traced(condition) and not np.all(condition):
        raise ValueError(message)


class Points(NamedTuple):
    """Positions as the sum of two floats, so that a large common part costs no precision."""

    coarse: Array
    fine: Array | float = 0.0

    @classmethod
    def of(cls, values: Any) -> "Points":
        """Read user input, keeping the digits of float64 and integers that float32 would drop.

        What the host holds stays there, as NumPy arrays.
        """
        values = read_numbers(values)
        if isinstance(values, Array):
            is_float = jnp.issubdtype(values.dtype, jnp.floating)
            if is_traced(values) or (is_float and not would_narrow(values)):
                return cls(as_floats(values))
            if not (is_float or (is_on_host([values]) and not values.committed)):
                is_exact = jax.enable_x64.value
                return cls(as_floats(values)) if is_exact else cls(*_split_integers(values))
        exact: Any = np.asarray(values, dtype=np.float64)
        if jax.enable_x64.value:
            return cls(exact)
        with np.errstate(over="ignore", invalid="ignore"):
            coarse = exact.astype(np.float32)
            fine: Any = np.where(np.isfinite(coarse), exact - coarse, 0).astype(np.float32)
        return cls(coarse, fine)

    def minus(self, origin: Array | float) -> Array:
        return (self.coarse - origin) + self.fine

    def with_last_axis(self) -> "Points":
        return Points(self.coarse[..., None], jnp.asarray(self.fine)[..., None])


# A plain zero is no leaf: as an argument of a compiled call it would be sent from the host.
jax.tree_util.register_pytree_node(
    Points,
    lambda x: ((x.coarse, None if type(x.fine) is float and x.fine == 0 else x.fine), None),
    lambda _, parts: Points(parts[0], 0.0 if parts[1] is None else parts[1]),
)


@compiled()
def _split_integers(values: Array) -> tuple[Array, Array]:
    values = values.astype(jnp.int32) if values.dtype.itemsize < 4 else values
    low_bits = values & _LOW_BITS
    high, low = (values - low_bits).astype(float), low_bits.astype(float)
    coarse = high + low
    return coarse, low - (coarse - high)


def take(table: Array, index: Array) -> Array:
    """`table[..., index]`, with `index` broadcast against the batch and the table never copied."""
    *batch, size = table.shape
    rows = jnp.arange(math.prod(batch)).reshape(batch)
    flat = rows * size + jnp.clip(index, 0, size - 1)
    return jnp.ravel(table).at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_leading(holds: Callable[[Array], Array], size: int, like: Array) -> Array:
    """How many of the indices 0 .. size-1 satisfy `holds`, given that those come first.

    A binary search for each element of `like`, so memory does not grow with `size`.
    """
    steps = size.bit_length()

    def refine(step: Array, count: Array) -> Array:
        longer = count + (1 << (steps - 1 - step)).astype(count.dtype)
        return jnp.where((longer <= size) & holds(longer - 1), longer, count)

    # One step outside the loop gives the count the shape, and the sharding, that `holds` gives.
    count = refine(jnp.asarray(0), jnp.zeros_like(like, jnp.int32))
    return jax.lax.fori_loop(1, steps, refine, count)


def running_sum(x: Array, reverse: bool = False) -> Array:
    """Along the last axis, of finite numbers. `cumsum` takes five kernels, and a product none."""
    x, size = x.astype(float) if x.dtype == bool else x, x.shape[-1]
    if size > _LONGEST_PRODUCT:
        return jax.lax.cumsum(x, x.ndim - 1, reverse=reverse)
    ones = np.tri(size, dtype=x.dtype)
    return jnp.matmul(x, ones if reverse else ones.T, precision="highest")


def clamp(x: Array, low: Array | float, high: Array | float) -> Array:
    """Like `jnp.clip`, which would halve the gradient of a value that lies on a bound."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


@jax.custom_jvp
def once(x: Array) -> Array:
    """The same floats, computed in one place.

    XLA copies a chain of cheap operations into each kernel that reads its result, and compiles and
    runs every copy. It does not copy a division, and cannot see that this one is by 1.
    """
    return x / jax.lax.select(x == x, jnp.ones_like(x), x)


once.defjvps(lambda change, _value, _x: change)


def within_reach(x: Array) -> Array:
    """Infinity as a number whose square is still finite, which leaves no NaN in a gradient."""
    return jnp.where(jnp.isinf(x), jnp.sign(x) * float(jnp.finfo(x.dtype).max) ** 0.5, x)


@jax.custom_jvp
def least(x: Array) -> Array:
    """`x.min(axis=-1)`.

    That would find its derivative by `x == min`, which may hold nowhere: XLA is free to compute `x`
    twice, and to round it differently.
    """
    return x.min(axis=-1)


least.defjvps(
    lambda change, _, x: jnp.take_along_axis(change, x.argmin(-1, keepdims=True), -1)[..., 0]
)


def safe_log(x: Array) -> Array:
    """The log, -inf at zero, where its gradient is zero."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x)))


def safe_divide(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    """`top / bottom`, and `otherwise` where `bottom` is zero."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1.0, bottom))


def safe_scale(x: Array, factor: Array) -> Array:
    """`x * factor`, with no gradient where `x` is infinite."""
    return jnp.where(jnp.isinf(x), x, factor * jnp.where(jnp.isinf(x), 0.0, x))


def x_log_y(x: Array, y: Array) -> Array:
    """`x * log(y)` for an `x` that vanishes where `y` does."""
    return x * jnp.log(jnp.where(y <= 0, 1.0, y))


def mass_between(low: tuple[Array, Array], high: tuple[Array, Array]) -> Array:
    """From (cdf, sf) at two points, the mass between them: the difference that cancels less."""
    return jnp.where(high[0] < low[1], high[0] - low[0], low[1] - high[1])


def total_moments(masses: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """The mean and the variance of a whole, from those of its parts along a last axis."""
    # A part with no mass may lack moments, or lie so far away that its square overflows.
    means = jnp.where((masses == 0) & ~jnp.isfinite(means), 0.0, means)
    variances = jnp.where((masses == 0) & ~jnp.isfinite(variances), 0.0, variances)
    mean = jnp.sum(masses * means, axis=-1)
    apart = jnp.where(jnp.isfinite(mean)[..., None], means - mean[..., None], 0.0)
    return mean, jnp.sum(masses * variances + masses * apart * apart, axis=-1)


def join(*parts: Array) -> Array:
    return jnp.concatenate(parts, axis=-1)


def leading(values: Any, batch_shape: tuple[int, ...]) -> Array:
    """A vector as a new first axis in front of the batch."""
    return jnp.reshape(jnp.asarray(values), (-1,) + (1,) * len(batch_shape))


def least_float(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least float in [low, high] where a monotone condition holds, or else `high`.

    Bisecting the floats' ranks, not their values, takes one step a bit at most, whatever the scale.
    """
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")

    def flip(bits: Array) -> Array:  # between a float's bits and its rank, both ways
        return jnp.where(bits < 0, jnp.iinfo(integer).min - bits, bits)

    def halve(ranks: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = ranks
        middle = (first & last) + ((first ^ last) >> 1)  # their mean, without overflow
        found = holds(flip(middle).view(low.dtype))
        first = jnp.where(found, first, jnp.minimum(middle + 1, last))
        return first, jnp.where(found, middle, last)

    ranks = flip(low.view(integer)), flip(high.view(integer))
    _, rank = jax.lax.while_loop(lambda ranks: jnp.any(ranks[0] < ranks[1]), halve, ranks)
    return flip(rank).view(low.dtype)

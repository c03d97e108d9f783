"""The interface that every distribution shares."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import Points, as_floats, mass_between, require, x_log_y
from lcjax.distributions.compiled import compiled, is_on_host, pick_from_batch, rows_of
from lcjax.distributions.padding import SIDES, in_few_shapes, padded
from lcjax.distributions.precision import KeepsDoubles, narrowed
from lcjax.distributions.reading import is_traced, read_numbers
from lcjax.distributions.sharing import broadcast_batch
from lcjax.distributions.transform import Transform


class Distribution(KeepsDoubles, abc.ABC):
    """A batch of distributions on the reals or the integers, as an immutable pytree.

    A value broadcasts against `batch_shape`. A NaN value, or a dataset that could not be fitted,
    gives NaN. On the integers, `icdf`, `sample` and `mode` give whole numbers in a float dtype,
    which can also hold NaN and the infinite end of a tail.

    On the reals, `shift + scale * dist` is the distribution of that expression, for `scale` > 0.
    Both broadcast against the batch.
    """

    discrete: bool
    """Whether the domain is the integers."""

    # So that an array or a series on the left of + or * leaves the arithmetic to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch; `()` for one distribution."""
        return np.shape(self._origin)

    def log_prob(self, value: Any) -> Array:
        """The log density, or on the integers the log probability; -inf outside the support."""
        return _pointwise(type(self)._log_prob, self, Points.of(value))

    def prob(self, value: Any) -> Array:
        """The density, or on the integers the probability."""
        return _pointwise(type(self)._prob, self, Points.of(value))

    def cdf(self, value: Any) -> Array:
        """P(X <= value)."""
        return _pointwise(type(self)._cdf, self, Points.of(value))

    def sf(self, value: Any) -> Array:
        """P(X > value), accurate where `1 - cdf(value)` would round to zero."""
        return _pointwise(type(self)._sf, self, Points.of(value))

    def log_sf(self, value: Any) -> Array:
        """log P(X > value), accurate where `sf` underflows: the likelihood of a censored value."""
        return _pointwise(type(self)._log_sf, self, Points.of(value))

    def hazard(self, value: Any) -> Array:
        """`prob(value) / P(X >= value)`. Past the support it is inf, or 1 on the integers."""
        return _pointwise(type(self)._hazard, self, Points.of(value))

    def icdf(self, q: Any) -> Array:
        """The least value whose `cdf` reaches `q`; the support's ends at 0 and 1, NaN beyond."""
        return _point_at(False, self, Points.of(q))

    def isf(self, p: Any) -> Array:
        """The least value whose `sf` is at most `p`, accurate where `1 - p` would round to 1."""
        return _point_at(True, self, Points.of(p))

    def expected_excess(self, value: Any) -> Array:
        """E[max(X - value, 0)]: the sales lost with this much stock, or the stop-loss premium."""
        return _pointwise(_excess_anywhere, self, Points.of(value))

    def sample(self, key: Array, sample_shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape`, reparameterised on the reals."""
        shape = tuple(int(size) for size in np.atleast_1d(sample_shape))
        return _sample(self, key, shape + self.batch_shape)

    def entropy(self) -> Array:
        """The entropy in nats."""
        return _for_each(type(self)._entropy, self)

    @property
    def mean(self) -> Array:
        """The mean of each distribution."""
        return _moments(self)[0]

    @property
    def variance(self) -> Array:
        """The variance of each distribution."""
        return _moments(self)[1]

    @property
    def mode(self) -> Array:
        """A point of the greatest density."""
        return _for_each(type(self)._mode, self)

    @property
    def knots(self) -> Array:
        """Where the pieces meet, in order, along a last axis. Repeats are padding."""
        return _for_each(type(self)._knots, self)

    @abc.abstractmethod
    def to_piecewise_linear(self, eps: float) -> "Distribution":
        """An approximation within `eps` in total variation, with O(eps^-1/2) linear pieces.

        On the reals, an atom becomes a piece a few rounding errors wide.
        """

    def __getitem__(self, index: Any) -> Self:
        """Index the batch axes as NumPy would."""
        return pick_from_batch(self, self.batch_shape, index)

    def __iter__(self) -> Iterator[Self]:
        if not self.batch_shape:
            raise TypeError("cannot iterate over a single distribution")
        return (self[i] for i in range(self.batch_shape[0]))

    def __add__(self, shift: Any) -> "Distribution":
        return _affine(self, shift, 1.0)

    def __sub__(self, shift: Any) -> "Distribution":
        return _affine(self, -1.0 * read_numbers(shift, "the shift"), 1.0)

    def __mul__(self, scale: Any) -> "Distribution":
        return _affine(self, 0.0, scale)

    def __truediv__(self, divisor: Any) -> "Distribution":
        with np.errstate(divide="ignore"):
            return _affine(self, 0.0, 1 / read_numbers(divisor, "the scale"))

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        try:
            return f"{type(self).__name__}(batch_shape={self.batch_shape}, {self._describe()})"
        except (AttributeError, IndexError, TypeError):  # tree.map can put anything in the leaves
            return f"{type(self).__name__}({vars(self)})"

    def _prob(self, x: Points) -> Array:
        return jnp.exp(self._log_prob(x))

    def _cdf(self, x: Points) -> Array:
        below, above = self._split(x)
        return jnp.where(below < above, below, 1 - above)

    def _sf(self, x: Points) -> Array:
        below, above = self._split(x)
        return jnp.where(below < above, 1 - below, above)

    def _log_sf(self, x: Points) -> Array:
        below, above = self._split(x)
        early = below < above
        late = jnp.where(x.coarse == jnp.inf, -jnp.inf, self._log_upper_tail(x))
        return jnp.where(early, jnp.log1p(-jnp.where(early, below, 0.0)), late)

    def _masses_between(self, x: Points) -> Array:
        """The mass between neighbours along the first axis, each from its nearer tail."""
        below, above = self._split(x)
        masses = mass_between((below[:-1], above[:-1]), (below[1:], above[1:]))
        return jnp.where(masses < 0, 0.0, masses)

    def _noise(self, key: Array, shape: tuple[int, ...]) -> Any:
        """All that is random in draws of this shape. Only the fields' types and lengths count."""
        size = 8 * jnp.result_type(self._origin, float).itemsize
        return jax.random.bits(key, shape, jnp.dtype(f"uint{size}"))

    def _from_noise(self, noise: Any) -> Array:
        # One bit picks the side and the others the tail's mass, which reaches much further out
        # than a uniform float does near 1.
        dtype = jnp.result_type(self._origin, float)
        tail = ((noise >> 1).astype(dtype) + 0.5) * 2.0 ** (-8 * dtype.itemsize)
        return self._quantile(tail, noise & 1 == 1)

    @property
    def _transform(self) -> Transform | None:
        """The map under which the tails are log-concave, if they need one."""
        return None

    @property
    @abc.abstractmethod
    def _origin(self) -> Array:
        """A point near the bulk, of the batch's shape; NaN for a dataset that failed."""

    @abc.abstractmethod
    def _describe(self) -> str: ...

    @abc.abstractmethod
    def _log_prob(self, x: Points) -> Array: ...

    @abc.abstractmethod
    def _split(self, x: Points) -> tuple[Array, Array]:
        """P(X <= x) and P(X > x), each accurate when it is small."""

    @abc.abstractmethod
    def _log_upper_tail(self, x: Points) -> Array:
        """log P(X > x), accurate past the median."""

    @abc.abstractmethod
    def _hazard(self, x: Points) -> Array: ...

    @abc.abstractmethod
    def _quantile(self, tail: Array, upper: Array) -> Array:
        """The point with mass `tail` <= 1/2 beyond it: above where `upper`, below elsewhere."""

    @abc.abstractmethod
    def _expected_excess(self, x: Points) -> Array:
        """E[max(X - x, 0)] for a finite `x`."""

    @abc.abstractmethod
    def _moved(self, shift: Array, scale: Array) -> "Distribution":
        """The law of `shift + scale * X`, on the reals. Both have the batch's shape."""

    @abc.abstractmethod
    def _moments(self) -> tuple[Array, Array]:
        """The mean, measured from `_origin`, and the variance."""

    @abc.abstractmethod
    def _entropy(self) -> Array: ...

    @abc.abstractmethod
    def _mode(self) -> Array: ...

    @abc.abstractmethod
    def _knots(self) -> Array: ...

    @abc.abstractmethod
    def _landmarks(self, tails: np.ndarray, *, knots: bool) -> Array:
        """Each component's quantiles at `tails` from both ends, and its knots if asked.

        They are measured from `_origin` and lie along a first axis, unsorted. On the integers, each
        is followed by the next integer, so that a heavy point gets a cell to itself.
        """


def require_distribution(dist: object, caller: str, kind: type = Distribution) -> None:
    if not isinstance(dist, kind):
        hint = "; pass result.dist" if hasattr(dist, "dist") else ""
        raise TypeError(f"{caller} needs a {kind.__name__}, not a {type(dist).__name__}{hint}")


@padded("method")
def _for_each(method: Callable[..., Array], dist: Distribution) -> Array:
    return method(dist)


def _sample(dist: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    """Noise for more draws starts with that for fewer, so padding changes no draw."""
    count = math.prod(shape)
    if not (is_on_host(jax.tree.leaves((dist, key))) and count):
        return _sample_at_once(dist, key, shape)
    first = rows_of(jax.tree.map(np.asarray, narrowed(dist)), 0, len(dist.batch_shape))
    size = next((side for side in SIDES if side >= count), 1 << (count - 1).bit_length())
    with jax.transfer_guard("allow"):
        noise = jax.device_get(_noise(first, key, size))
    noise = jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), noise)
    return in_few_shapes(_from_noise, [dist], [noise], shape)


@compiled("shape", batch_last=True)
def _sample_at_once(dist: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    return dist._from_noise(dist._noise(key, shape))


@compiled("count")
def _noise(dist: Distribution, key: Array, count: int) -> Any:
    return dist._noise(key, (count,))


@compiled()
def _from_noise(dist: Distribution, noise: Any) -> Array:
    return dist._from_noise(noise)


@padded("method")
def _pointwise(method: Callable[..., Array], dist: Distribution, x: Points) -> Array:
    # A missing value that the caller masks out must not leave NaN in the gradient.
    missing = jnp.isnan(x.coarse)
    result = method(dist, Points(jnp.where(missing, 0.0, x.coarse), x.fine))
    return jnp.where(missing | jnp.isnan(dist._origin), jnp.nan, result)


def _excess_anywhere(dist: Distribution, x: Points) -> Array:
    endless = jnp.isinf(x.coarse)
    excess = dist._expected_excess(Points(jnp.where(endless, dist._origin, x.coarse), x.fine))
    return jnp.where(endless, jnp.where(x.coarse < 0, jnp.inf, 0.0), jnp.maximum(excess, 0))


def _affine(dist: Distribution, shift: Any, scale: Any) -> Distribution:
    if isinstance(shift, Distribution) or isinstance(scale, Distribution):
        raise TypeError("two distributions cannot be added or multiplied; combine their draws")
    if dist.discrete:
        raise TypeError("only a distribution on the reals can be shifted or scaled")
    shift, scale = read_numbers(shift, "the shift"), read_numbers(scale, "the scale")
    if not is_traced(scale):  # NaN passes, and gives NaN
        given = np.asarray(scale)
        require(~((given <= 0) | np.isinf(given)), "the scale must be positive and finite")
    return _moved(dist, as_floats(shift), as_floats(scale))


@compiled()
def _moved(dist: Distribution, shift: Array, scale: Array) -> Distribution:
    batch = jnp.broadcast_shapes(dist.batch_shape, shift.shape, scale.shape)
    shift, scale = jnp.broadcast_to(shift, batch), jnp.broadcast_to(scale, batch)
    return broadcast_batch(dist, batch)._moved(shift, scale)


@padded("from_above")
def _point_at(from_above: bool, dist: Distribution, level: Points) -> Array:
    """The point with the mass `level` below it, or above it. It is found from the smaller tail."""
    from_one = level.coarse >= 0.5 if from_above else level.coarse > 0.5
    upper = from_one ^ from_above
    tail = jnp.where(from_one, -level.minus(as_floats(1)), level.coarse)
    if dist.discrete:
        # Allow for the rounding of `cdf`, so that icdf(cdf(k)) is k and not the next integer.
        eps = jnp.finfo(jnp.result_type(dist._origin)).eps
        rounded = jnp.where(level.fine == 0, eps / 4, 0.0)
        tail = jnp.where(from_one & (tail > 0), tail + jnp.where(upper, rounded, -rounded), tail)
        blur = 2 * eps * (tail - x_log_y(tail, tail))  # an exponential's error grows with its log
        tail = tail + jnp.where(upper, blur, -blur)
    valid = tail >= 0
    value = dist._quantile(jnp.where(valid, tail, 0.5), upper)
    return jnp.where(valid & ~jnp.isnan(dist._origin), value, jnp.nan)


@padded()
def _moments(dist: Distribution) -> tuple[Array, Array]:
    mean, variance = dist._moments()
    return dist._origin + mean, variance

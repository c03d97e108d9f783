"""Log-concave distributions from unconstrained parameters, for networks and Optax.

A distribution with K knots has 2K + 3 parameters, along a last axis:

    location, log scale | mean position, K - 1 gaps | -mean slope, K - 2 bends | left, right tail

A bend is the drop in slope at an inner knot. Gaps and bends pass through softplus, so the knots
rise and the slopes fall whatever the parameters are. Positions and slopes then pass through sinh,
so that one far knot or one steep piece does not make the rest ill-conditioned. All zeros give a
bell, which for many knots is near the standard normal. Location and scale are redundant, but speed
up training.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from lcjax.distributions import LogConcave
from lcjax.distributions.arrays import as_floats, clamp, join, require, safe_divide
from lcjax.distributions.base import require_distribution
from lcjax.distributions.compiled import compiled, own_rules
from lcjax.distributions.precision import narrowed

__all__ = ["parameter_count", "to_distribution", "to_parameters", "tune"]

# At zero parameters, many positions or slopes run over nearly sinh(-1.8) .. sinh(1.8), or -3 .. 3.
_SPAN = 3.6
# Repeated knots and equal slopes need a gap of 0, which softplus never gives. `to_parameters` takes
# this relative gap instead, which moves a fit by under 1e-3 in total variation.
_LEAST_GAP = 1e-4


def parameter_count(knots: int) -> int:
    """How many parameters describe a distribution with this many knots, 2 or more."""
    if knots < 2:
        raise ValueError(f"a distribution needs at least 2 knots, not {knots}")
    return 2 * knots + 3


@own_rules()
def to_distribution(parameters: Any, *, support: tuple[Any, Any] | None = None) -> LogConcave:
    """The log-concave distribution with these parameters. Any real values are valid.

    Args:
        parameters: Shape `(..., parameter_count(knots))`; the leading axes become the batch.
        support: Bounds `(lo, hi)` to cut the distribution off at; either may be infinite or None.
            This adds two knots. By default the distribution has two exponential tails.
    """
    parameters = as_floats(parameters)
    size = parameters.shape[-1] if parameters.ndim else 0
    if size < parameter_count(2) or size % 2 == 0:
        raise ValueError(
            "the last axis of parameters must have length parameter_count(knots), an odd number "
            f"from {parameter_count(2)} up, but the shape is {parameters.shape}"
        )
    if support is None:
        return _to_distribution(parameters, None)
    low = as_floats(-math.inf if support[0] is None else support[0])
    high = as_floats(math.inf if support[1] is None else support[1])
    require(low < high, "support must have lo < hi")
    return _to_distribution(parameters, (low, high))


def to_parameters(dist: LogConcave) -> Array:
    """Parameters from which `to_distribution` gives `dist` back, to 1e-3 in total variation.

    Repeated knots and equal slopes come back slightly apart, and a hard edge as a very steep tail.
    Other parameters may give the same distribution.
    """
    require_distribution(dist, "to_parameters", LogConcave)
    return _to_parameters(dist)


def tune(
    dist: LogConcave,
    loss: Callable[[LogConcave], Array],
    optimizer: optax.GradientTransformation,
    steps: int,
) -> tuple[LogConcave, Array]:
    """Lower `loss` from `dist` with an Optax optimiser, staying log-concave at every step.

    Steps are in units of each distribution's own spread, so one learning rate suits any data. A
    hard edge stays where it is. A member of the batch that is NaN stays NaN, and a gradient that is
    not finite counts as zero, so neither disturbs the others. But a line search sees the total
    loss, and needs it to be finite. Each call compiles its loop anew.

    Args:
        dist: Where to start, such as `fit(...).dist`.
        loss: Takes the whole batch and returns one loss for each member, or their sum or mean.
        optimizer: An Optax optimiser that needs no more than the gradient, the loss and the loss
            function; so L-BFGS and line searches too, but not `lookahead` or `sophia`. It sees one
            array of shape `(*batch_shape, parameters)`.
        steps: How many updates to make, all in one compiled loop.

    Returns:
        The tuned distributions, with two more knots, and the loss before each step, along a new
        first axis.
    """
    require_distribution(dist, "tune", LogConcave)
    require(steps >= 0, f"steps must not be negative, but it is {steps}")
    update = optax.with_extra_args_support(optimizer).update

    @jax.jit
    def run(dist: LogConcave) -> tuple[LogConcave, Array]:
        failed = jnp.isnan(dist.loc)
        bell = to_distribution(jnp.zeros(parameter_count(dist.offsets.shape[-1]), dist.loc.dtype))
        start, build = _local_parameters(_select(failed, bell, dist))

        def total(parameters: Array) -> tuple[Array, Array]:
            losses = jnp.asarray(loss(build(parameters)))
            if losses.shape == failed.shape:
                return jnp.sum(jnp.where(failed, 0, losses)), jnp.where(failed, jnp.nan, losses)
            if losses.shape:
                raise ValueError(
                    f"loss must return a scalar or the batch shape {failed.shape}, but it returned "
                    f"shape {losses.shape}; take the mean over the data"
                )
            return losses, losses

        def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
            parameters, state = carry
            (value, losses), gradient = jax.value_and_grad(total, has_aux=True)(parameters)
            gradient = jnp.where(jnp.isfinite(gradient).all(-1, keepdims=True), gradient, 0)
            search = dict(value=value, grad=gradient, value_fn=lambda at: total(at)[0])
            try:
                change, state = update(gradient, state, parameters, **search)
            except (TypeError, ValueError, AttributeError) as error:
                raise TypeError(
                    "tune gives an optimiser one array of parameters, the gradient, and `value`, "
                    f"`grad` and `value_fn`, but this one needs something else ({error}); write "
                    "your own loop over to_parameters and to_distribution"
                ) from error
            return (optax.apply_updates(parameters, change), state), losses

        (end, _), losses = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
        tuned = build(end)
        return _select(failed, jax.tree.map(lambda leaf: leaf * jnp.nan, tuned), tuned), losses

    # `own_rules` sets the default promotion, which Optax needs. It also sets the precision of
    # products, so the caller's is put back for their loss.
    callers_precision = jax.default_matmul_precision(jax.default_matmul_precision.value)
    with own_rules(), callers_precision:
        return run(narrowed(dist))


@compiled()
def _to_distribution(parameters: Array, support: tuple[Array, Array] | None) -> LogConcave:
    loc, scale = parameters[..., 0], jnp.exp(parameters[..., 1])
    offsets, slopes = _unpack(parameters)
    if support is None:
        return _assemble(loc, scale, offsets, slopes, jnp.array([False, False]))
    bounds = jnp.stack([jnp.broadcast_to(bound, loc.shape) for bound in support], axis=-1)
    bounded = jnp.isfinite(bounds)
    bounds = (jnp.where(bounded, bounds, 0.0) - loc[..., None]) / scale[..., None]
    return _assemble(loc, scale, *_cut(offsets, slopes, bounds, bounded), bounded)


@compiled()
def _to_parameters(dist: LogConcave) -> Array:
    center, spread, shape = _pack(dist, edge_rate=1 / _LEAST_GAP)
    loc, scale = dist.loc[..., None], dist.scale[..., None]
    return join(loc + scale * center, jnp.log(scale * spread), shape)


def _local_parameters(dist: LogConcave) -> tuple[Array, Callable[[Array], LogConcave]]:
    """Parameters for `dist` in units of its spread, and the map back that keeps its bounds."""
    # A bounded side gets a gentle tail, which `_cut` truncates at the bound. If the outer knot
    # moves inwards, the density between it and the bound then falls gently, and not almost to 0.
    center, spread, shape = _pack(dist, edge_rate=1.0)
    bounds = join(dist.offsets[..., :1], dist.offsets[..., -1:])
    bounded = jnp.isinf(jnp.stack([dist.left_rate, dist.right_rate], axis=-1))

    def build(parameters: Array) -> LogConcave:
        offsets, slopes = _unpack(parameters)
        stretch = spread * jnp.exp(parameters[..., 1:2])
        offsets = center + spread * parameters[..., :1] + stretch * offsets
        pieces = _cut(offsets, slopes / stretch, bounds, bounded)
        return _assemble(dist.loc, dist.scale, *pieces, bounded)

    loc_and_log_scale = jnp.zeros_like(bounds)
    return join(loc_and_log_scale, shape), build


def _unpack(parameters: Array) -> tuple[Array, Array]:
    """K positions, and K + 1 slopes: the left tail's, the pieces' and the right tail's."""
    knots = (parameters.shape[-1] - 3) // 2
    offsets = _increasing(parameters[..., 2 : knots + 2])
    slopes = -_increasing(parameters[..., knots + 2 : -2])
    left = _tail_rate(slopes[..., :1], parameters[..., -2:-1])
    right = _tail_rate(-slopes[..., -1:], parameters[..., -1:])
    return offsets, join(left, slopes, -right)


def _pack(dist: LogConcave, edge_rate: float) -> tuple[Array, Array, Array]:
    """The mean and standard deviation of z = (x - loc) / scale; and in those units, all the
    parameters after the first two. A hard edge becomes a tail that is `edge_rate` steeper than
    flat.
    """
    zero = jnp.zeros_like(dist.loc)
    z = LogConcave(zero, zero + 1, dist.offsets, dist.log_heights, dist.left_rate, dist.right_rate)
    center, spread = z.mean[..., None], jnp.sqrt(z.variance)[..., None]
    widths = jnp.diff(dist.offsets)
    slopes = safe_divide(jnp.diff(dist.log_heights), widths) * spread
    left, right = dist.left_rate[..., None] * spread, dist.right_rate[..., None] * spread

    # A piece of next to no width has no slope of its own. Slopes fall, so the running minimum gives
    # it that of the piece before; or, at the start, the first one.
    is_distinct = (widths > _LEAST_GAP * spread) | (
        jnp.abs(jnp.diff(dist.log_heights)) > _LEAST_GAP
    )
    first = jnp.max(jnp.where(is_distinct, slopes, -jnp.inf), axis=-1, keepdims=True)
    first = jnp.where(jnp.isinf(first), 0.0, first)
    slopes = jax.lax.cummin(jnp.where(is_distinct, slopes, first), slopes.ndim - 1)

    def tail(slope: Array, rate: Array) -> Array:
        rate = jnp.where(jnp.isinf(rate), jnp.maximum(slope, 0) + edge_rate, rate)
        return jnp.log(rate * jnp.maximum(rate - slope, _LEAST_GAP * rate)) / 2

    positions = _from_increasing((dist.offsets - center) / spread)
    tails = tail(slopes[..., :1], left), tail(-slopes[..., -1:], right)
    return center, spread, join(positions, _from_increasing(-slopes), *tails)


def _increasing(parameters: Array) -> Array:
    """An increasing sequence from its mean and its gaps, before sinh."""
    gaps = _gap_unit(parameters) * jax.nn.softplus(parameters[..., 1:])
    steps = join(jnp.zeros_like(parameters[..., :1]), jnp.cumsum(gaps, axis=-1))
    values = jnp.sinh(parameters[..., :1] + steps - jnp.mean(steps, axis=-1, keepdims=True))
    # Rounding can put two near neighbours out of order; mend the values, not their gradient.
    fixed = jax.lax.stop_gradient(values)
    return jax.lax.cummax(fixed, values.ndim - 1) + (values - fixed)


def _from_increasing(values: Array) -> Array:
    steps = jnp.arcsinh(values)
    gaps = jnp.maximum(jnp.diff(steps) / _gap_unit(values), _LEAST_GAP)
    before_softplus = gaps + jnp.log(-jnp.expm1(-gaps))
    return join(jnp.mean(steps, axis=-1, keepdims=True), before_softplus)


def _gap_unit(sequence: Array) -> float:
    """The factor that makes each gap _SPAN / length at zero parameters: softplus(0) is log 2."""
    return _SPAN / (sequence.shape[-1] * math.log(2))


def _tail_rate(slope: Array, parameter: Array) -> Array:
    """A rate above both zero and `slope`: the root of rate * (rate - slope) = exp(2 parameter)."""
    size = jnp.exp(parameter)
    # The roots' sizes multiply to size^2, so the smaller needs no subtraction. Unlike `abs`, this
    # `where` gives the right gradient at a slope of 0.
    larger = jnp.hypot(slope / 2, size) + jnp.where(slope > 0, slope, -slope) / 2
    return jnp.where(slope > 0, larger, size * (size / larger))


def _cut(offsets: Array, slopes: Array, bounds: Array, bounded: Array) -> tuple[Array, Array]:
    """Restrict to the bounds that apply, with a new outer knot on each side."""
    limits = jnp.where(bounded, bounds, jnp.array([-jnp.inf, jnp.inf], bounds.dtype))
    offsets = clamp(offsets, limits[..., :1], limits[..., 1:])
    ends = jnp.where(bounded, bounds, join(offsets[..., :1], offsets[..., -1:]))
    offsets = join(ends[..., :1], offsets, ends[..., 1:])
    return offsets, join(slopes[..., :1], slopes, slopes[..., -1:])


def _assemble(
    loc: Array, scale: Array, offsets: Array, slopes: Array, bounded: Array
) -> LogConcave:
    # Heights are summed outwards from the peak, so a deep outer piece costs the bulk no precision.
    inner = slopes[..., 1:-1]
    rises, zero = inner * jnp.diff(offsets), jnp.zeros_like(offsets[..., :1])
    climbs = jax.lax.cumsum(jnp.where(inner > 0, rises, 0.0), rises.ndim - 1, reverse=True)
    falls = jnp.cumsum(jnp.where(inner > 0, 0.0, rises), axis=-1)
    heights = join(zero, falls) - join(climbs, zero)
    left = jnp.where(bounded[..., 0], jnp.inf, slopes[..., 0])
    right = jnp.where(bounded[..., 1], jnp.inf, -slopes[..., -1])
    return LogConcave(loc, scale, offsets, heights, left, right).normalized()


def _select(where: Array, chosen: LogConcave, other: LogConcave) -> LogConcave:
    def select(a: Array, b: Array) -> Array:
        return jnp.where(where.reshape(where.shape + (1,) * (b.ndim - where.ndim)), a, b)

    return jax.tree.map(select, chosen, other)

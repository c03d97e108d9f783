"""A finished result as a function of its data, to first order, with the outliers held fixed."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lcjax.distributions import LogConcave, Transformed
from lcjax.distributions.arrays import OUTWARDS, Points
from lcjax.results.fit_result import FitResult
from lcjax.results.noise_record import Screening
from lcjax.results.status import Status
from lcjax.steps.assembly import END_ULPS, LEAST_POWER
from lcjax.steps.control import select
from lcjax.steps.curve import Curve
from lcjax.steps.polish.refit import END_DISCOUNT
from lcjax.steps.response.curve import SegmentSums, change, curve_through, follow_curve


def follow(result: FitResult, values: Points, weights: Array) -> FitResult:
    """`result`, the default fit of one dataset on the reals, with its derivative in this data.

    The fields that come back are those of `result` up to rounding. A failed fit is a constant.
    """
    dist, screening, ok = result.dist, result.screening, result.status == Status.OK
    law = dist.base if isinstance(dist, Transformed) else dist
    assert isinstance(law, LogConcave) and screening is not None
    # NaN spreads even from a term of weight 0, so both the inputs and the outputs are masked.
    weights = jnp.where(ok & ~jnp.isnan(values.coarse), weights, 0)
    inside = ok & _in_kept_range(result, screening, values.coarse)
    coarse = jnp.where(inside, values.coarse, result.kept_range.mean())
    values = Points(coarse, jnp.where(inside, values.fine, 0))
    zero = jnp.zeros((), jnp.int32)
    noise = screening.level(stop_gradient(values), zero, zero, False)
    kept = jnp.where(inside, (1 - noise) * weights, 0)
    extremes = _extremes(*stop_gradient((coarse, kept)))
    counts = kept - _discounts(extremes, kept) * (screening.step == 0)

    if isinstance(dist, Transformed):
        z, ends = (dist.transform.forward(x) - law.loc for x in (values, Points(result.kept_range)))
        law, end_moves = _follow_law(law, z, counts, extremes, ends, LEAST_POWER)
        dist, end_moves = replace(dist, base=law), result.kept_range * end_moves
    else:
        z, ends = values.minus(law.loc), result.kept_range - law.loc
        dist, end_moves = _follow_law(law, z, counts, extremes, ends, 0.0)
    moved = replace(
        result,
        dist=dist,
        kept_range=result.kept_range + end_moves,
        outlier_share=result.outlier_share - change(kept.sum() / weights.sum()),
        screening=replace(screening, count=screening.count + change(kept.sum())),
    )
    return select(ok, moved, result)


def _in_kept_range(result: FitResult, screening: Screening, x: Array) -> Array:
    """A range that a bound has cut may have been rounded to just inside that bound."""
    error = jnp.finfo(x.dtype).eps * (jnp.abs(result.kept_range) + jnp.abs(screening.loc))
    low, high = jnp.clip(result.kept_range + OUTWARDS * END_ULPS * error, *screening.support)
    return (x >= low) & (x <= high)


def _extremes(x: Array, kept: Array) -> Array:
    """For the least and the greatest value kept, a row of the shares that its copies have in it."""
    outwards = jnp.where(kept > 0, OUTWARDS[:, None] * x, -jnp.inf)
    copies = jnp.where(outwards == outwards.max(axis=1, keepdims=True), kept, 0)
    return copies / copies.sum(axis=1, keepdims=True)


def _discounts(extremes: Array, kept: Array) -> Array:
    """What `refit` takes off the two extremes. At a weight of 1, the derivative is from above."""
    counts = jnp.where(extremes > 0, kept, 0).sum(axis=1, keepdims=True)
    return END_DISCOUNT * (extremes * jnp.where(counts < 1, counts, 1)).sum(axis=0)


def _follow_law(
    law: LogConcave, z: Array, counts: Array, extremes: Array, ends: Array, least_rate: float
) -> tuple[LogConcave, Array]:
    """The law, and the moves of its data's `ends`. They and `z` are measured from `law.loc`."""
    # `loc` and `scale` take the data's shift and stretch, which makes those two exact.
    z, count = z / law.scale, stop_gradient(counts.sum())
    shares = stop_gradient(counts) / count
    mean = (shares * z).sum()
    stretch = change(jnp.log((shares * (z - mean) ** 2).sum())) / 2
    shift = change(mean) - stretch * stop_gradient(mean)

    def standardised(x: Array) -> Array:
        return x - shift - stretch * stop_gradient(x)

    # Two of the knots are the data's ends. One on a bound of the support stays where it is.
    z, offsets, rates = standardised(z), law.offsets, jnp.stack([law.left_rate, law.right_rate])
    outer, bounded = _outer(offsets), jnp.isinf(rates)
    nearest = jnp.argmin(jnp.abs(offsets - jnp.clip(ends / law.scale, *outer)[:, None]), axis=1)
    ends, on_bound = offsets[nearest], bounded & (offsets[nearest] == outer)
    end_moves = change(jnp.where(on_bound, standardised(outer), (extremes * z).sum(axis=1)))

    knots, side = jnp.clip(offsets, *ends), (offsets > ends[1]).astype(jnp.int32)
    past = knots != offsets
    curve = curve_through(
        knots, jnp.where(past, law.log_heights[nearest][side], law.log_heights), count
    )
    curve = follow_curve(curve, SegmentSums.of(knots, z, counts), end_moves)

    least = jnp.array([0, least_rate]) * law.scale * (1 + stretch)
    tails = _tail_rates(curve, jnp.where(bounded, 0, least))
    places = jnp.where(past, standardised(offsets), curve.knots)
    falls = jnp.where(past, (OUTWARDS * tails)[side] * (places - curve.knots), 0)
    moved = LogConcave(
        law.loc + law.scale * shift,
        law.scale * (1 + stretch),
        offsets + change(places),
        law.log_heights + change(curve.heights - falls),
        *(rates + jnp.where(bounded, 0, change(tails))),
    )
    return moved.normalized(), law.scale * (end_moves + shift + stretch * ends)


def _tail_rates(curve: Curve, least: Array) -> Array:
    """As `assembly` sets them: a tail expects one value at most, and keeps the curve concave."""
    steepest = -OUTWARDS * _outer(curve.slopes)
    return jnp.maximum(jnp.maximum(jnp.exp(_outer(curve.heights)), steepest), least)


def _outer(field: Array) -> Array:
    return jnp.stack([field[0], field[-1]])

"""Attach derivatives in the values and the weights to a finished fit.

`change(x)` is 0, but has the derivative of x. So `field + change(formula)` keeps the field's value
and takes the formula's derivative. `shift`, `stretch` and `end_moves` are all such zeros. Which
values are outliers is held fixed. A pair is (lower, upper), and OUTWARDS is (-1, 1).
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from lcjax.distributions import LogConcave, Transformed
from lcjax.distributions.arrays import OUTWARDS, Points
from lcjax.results.fit_result import FitResult
from lcjax.results.noise_record import Screening
from lcjax.results.status import Status
from lcjax.steps.assembly import LEAST_POWER
from lcjax.steps.control import select
from lcjax.steps.curve import Curve
from lcjax.steps.finish import END_ULPS
from lcjax.steps.polish.refit import END_DISCOUNT
from lcjax.steps.response.curve import SegmentSums, change, curve_through, follow_curve


def follow(result: FitResult, values: Points, weights: Array) -> FitResult:
    """`result`, with its derivative in this data. The fields keep their values, up to rounding.

    It must be one dataset's fit by `method="robust"`, on the reals, of x or of log x, and have no
    derivative yet. That of a failed fit is 0.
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
    outlier_probability = screening.level(
        stop_gradient(values), rows=zero, side=zero, discrete=False
    )
    kept = jnp.where(inside, (1 - outlier_probability) * weights, 0)
    extreme_shares = _extreme_shares(*stop_gradient((coarse, kept)))
    counts = kept - _discounts(extreme_shares, kept) * (screening.step == 0)  # if not rounded

    if isinstance(dist, Transformed):
        # z = log x, so dx = x dz, and an exponential tail's rate in z is a power in x.
        z, ends = (dist.transform.forward(x) - law.loc for x in (values, Points(result.kept_range)))
        law, end_moves = _follow_law(law, z, counts, extreme_shares, ends, LEAST_POWER)
        dist, end_moves = replace(dist, base=law), result.kept_range * end_moves
    else:
        z, ends = values.minus(law.loc), result.kept_range - law.loc
        dist, end_moves = _follow_law(law, z, counts, extreme_shares, ends, 0.0)
    moved = replace(
        result,
        dist=dist,
        kept_range=result.kept_range + end_moves,
        outlier_share=result.outlier_share - change(kept.sum() / weights.sum()),
        screening=replace(screening, count=screening.count + change(kept.sum())),
    )
    return select(ok, moved, result)


def _in_kept_range(result: FitResult, screening: Screening, x: Array) -> Array:
    """The range is widened by a few rounding errors, so that a value on a bound lies inside."""
    error = jnp.finfo(x.dtype).eps * (jnp.abs(result.kept_range) + jnp.abs(screening.loc))
    low, high = jnp.clip(result.kept_range + OUTWARDS * END_ULPS * error, *screening.support)
    return (x >= low) & (x <= high)


def _extreme_shares(x: Array, kept: Array) -> Array:
    """Shape (2, n): how the least value's copies share 1, by weight; and the greatest's."""
    outwards = jnp.where(kept > 0, OUTWARDS[:, None] * x, -jnp.inf)
    copies = jnp.where(outwards == outwards.max(axis=1, keepdims=True), kept, 0)
    return copies / copies.sum(axis=1, keepdims=True)


def _discounts(extreme_shares: Array, kept: Array) -> Array:
    """The weight that `refit` takes off each extreme value: END_DISCOUNT * min(its weight, 1).

    At the kink, the derivative is the one from above, which is 0.
    """
    counts = jnp.where(extreme_shares > 0, kept, 0).sum(axis=1, keepdims=True)
    return END_DISCOUNT * (extreme_shares * jnp.where(counts < 1, counts, 1)).sum(axis=0)


def _follow_law(
    law: LogConcave, z: Array, counts: Array, extreme_shares: Array, ends: Array, least_rate: float
) -> tuple[LogConcave, Array]:
    """`law` with its derivatives; and the change of the kept range's `ends`.

    The ends and the values `z` are measured from `law.loc`. `least_rate` bounds the upper tail's.
    """
    # The changes of the data's mean and spread go to `loc` and `scale`. So the derivative is exact
    # along a shift or a rescaling of all the data.
    z, count = z / law.scale, stop_gradient(counts.sum())
    shares = stop_gradient(counts) / count
    mean = (shares * z).sum()
    stretch = change(jnp.log((shares * (z - mean) ** 2).sum())) / 2
    shift = change(mean) - stretch * stop_gradient(mean)

    def standardised(x: Array) -> Array:
        return x - shift - stretch * stop_gradient(x)

    # Find the knots at the least and the greatest value kept. Each moves with that value, unless it
    # lies on a bound of the support.
    z, offsets, rates = standardised(z), law.offsets, jnp.stack([law.left_rate, law.right_rate])
    outer, bounded = _outer(offsets), jnp.isinf(rates)
    nearest = jnp.argmin(jnp.abs(offsets - jnp.clip(ends / law.scale, *outer)[:, None]), axis=1)
    end_knots, on_bound = offsets[nearest], bounded & (offsets[nearest] == outer)
    end_moves = change(jnp.where(on_bound, standardised(outer), (extreme_shares * z).sum(axis=1)))

    # Knots `past` those two lie on the exponential tails. They keep their place in the data's
    # units, and their heights follow the tail.
    knots, side = jnp.clip(offsets, *end_knots), (offsets > end_knots[1]).astype(jnp.int32)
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
    return moved.normalized(), law.scale * (end_moves + shift + stretch * end_knots)


def _tail_rates(curve: Curve, least: Array) -> Array:
    """As `assembly` sets them. Heights are log counts, so a tail expects exp(height) / rate values.

    That is 1 at most, and a tail falls at least as fast as the segment before it.
    """
    last_decay = -OUTWARDS * _outer(curve.slopes)
    return jnp.maximum(jnp.maximum(jnp.exp(_outer(curve.heights)), last_decay), least)


def _outer(field: Array) -> Array:
    return jnp.stack([field[0], field[-1]])

"""Centre and scale each dataset, and cut it into a fixed number of blocks.

The functions take all datasets at once: a `Table` is a NumPy or JAX array with a row for each, and
one number for each dataset is a column, of shape (datasets, 1). The comments and methods of
`Blocks` and `Summary` are for one dataset, as the later steps see it under `vmap`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.arrays import DOUBLE_ERROR
from lcjax.distributions.entrywise import divide, multiply
from lcjax.results.status import Status
from lcjax.steps.control import select
from lcjax.steps.short_arrays import extent, shift
from lcjax.steps.sizes import MODE_COUNT, MODE_SHARE, SMALLER, Size, size_with
from lcjax.steps.summary.limits import CUT_REACH, block_limits, wide_limits
from lcjax.steps.summary.lumps import widen_lumps
from lcjax.steps.summary.orientation import leaning_right, times_sign
from lcjax.steps.summary.rounding import Grid, Probes, detect_grid
from lcjax.steps.summary.rows import SortedRows, mid_ranks, sort_rows
from lcjax.steps.summary.spread import QUANTILES, shortest_half, widened_half
from lcjax.steps.summary.tables import Table, computed_once, count_up_to, namespace, surely_none
from lcjax.steps.summary.ties import (
    Ties,
    find_ties,
    is_one_value_and_stray,
    scale_or_stand_in,
    thinned,
)

# Quantiles at these shares from each end find the grid even if one value holds nearly all the data.
TAIL_SHARES = (4.0**-7, 4.0**-6, 4.0**-5, 4.0**-4)
# In steps. A value half-way between two points of a grid goes to the lower, despite rounding error.
TIE_BREAK = 2.0**-9
# Standardised values are clipped here, so that 1e300 overflows nothing.
FAR = 1e9
# A wide summary is measured from 0, if that lies within this many scales of the centre. Values near
# the centre then lose four bits at most, and those near 0 keep all their digits for a logarithm.
ZERO_REACH = 16
# A fit is refused if its float type resolves its scale into fewer steps than this, or 2% each.
MIN_RESOLUTION = 50
# A cluster is tight if it spans under this share of its distance, or of the scale. A broader one
# is a heap within the data, which rounding moves no more than the rest.
TIGHT = 1e-5
# The square of this many scales must not overflow, nor that of one such part of a scale underflow.
RANGE_MARGIN = 100


class Blocks(NamedTuple):
    """Runs of consecutive sorted values, standardised; equal values share a block.

    Empty blocks lie at the ends. On a grid, `low` and `high` are the outer edges of the bins.
    """

    low: Table  # (blocks,)
    high: Table
    mean: Table
    counts: Table
    step: Table  # (): the step of the grid, which passes through 0; 0 for no grid
    bounds: Table  # (2,): the support
    in_lumps: (
        Table  # (): the count of tied values that were given a width from the gaps beside them
    )
    bins: Table | None = None  # (blocks,): after a transform, the width of one bin at each block
    is_small: Table | None = None  # (): whether it has the smaller size; None if it has its room's

    @property
    def room(self) -> Size:
        """The size of the arrays."""
        return size_with(self.counts.shape[-1])

    @property
    def size(self) -> Size:
        """The dataset's own size."""
        if self.is_small is None:
            return self.room
        return select(self.is_small, SMALLER[self.room], self.room)

    @property
    def bin_widths(self) -> jax.Array:
        return self.step if self.bins is None else self.bins

    @property
    def ends(self) -> jax.Array:
        return jnp.stack([self.low[0], self.high[-1]])

    @property
    def gaps(self) -> jax.Array:
        """The width of the empty gap before each block."""
        return jnp.append(0, jnp.maximum(self.low[1:] - self.high[:-1], 0))

    @property
    def nearer_gaps(self) -> jax.Array:
        """For each block, the distance to the nearer block in use; 0 if there is none."""
        used = self.counts > 0
        gaps = jnp.where(used & jnp.append(False, used[:-1]), self.gaps, jnp.inf)
        nearer = jnp.minimum(gaps, jnp.append(gaps[1:], jnp.inf))
        return jnp.where(jnp.isinf(nearer), 0, nearer)

    @property
    def cell_widths(self) -> jax.Array:
        """Each block's width plus half the gap on each side. An end block counts its gap twice."""
        before, after = self.gaps, shift(self.gaps, -1)
        first, last = shift(self.counts, 1) == 0, shift(self.counts, -1) == 0
        gaps = jnp.where(first, after, before) + jnp.where(last, before, after)
        return self.high - self.low + gaps / 2

    def between(self, low: jax.Array, high: jax.Array) -> "Blocks":
        """Keep the blocks that touch this range."""
        return self.with_counts(jnp.where((self.high >= low) & (self.low <= high), self.counts, 0))

    def with_counts(self, counts: jax.Array) -> "Blocks":
        """Replace the counts. Blocks past the first and last in use shrink to those two ends."""
        low, high = extent(self.low, self.high, counts > 0)
        low = jnp.minimum(low, self.high[-1])
        high = jnp.maximum(high, low)
        low, high, mean = (jnp.clip(field, low, high) for field in self[:3])
        return self._replace(low=low, high=high, mean=mean, counts=counts)


class Summary(NamedTuple):
    """All that the later steps know of a dataset. A value x becomes (sign * x - loc) / scale."""

    blocks: Blocks
    loc: Table
    scale: Table
    support: Table  # (2,): that of sign * x, before it is standardised
    n: Table  # how many values are not missing and have a positive weight
    unusable_share: Table  # of their weight: what is infinite or outside the support
    status: Table
    sign: Table  # -1 if the data was mirrored to lean right (see `orientation.py`), otherwise 1
    ties: Ties | None = None
    censored: Table | None = None  # the count of rows that were completed from a limit
    for_errors: Table | None = None  # set if the fit is only to give a standard error

    @property
    def unmirrored_loc(self) -> jax.Array:
        return jnp.where(self.sign < 0, 0 - self.loc, self.loc)  # never -0.0

    @property
    def least_kept(self) -> jax.Array:
        """The least count that a fit must keep: half of all the data, the unusable included.

        A censored row is seldom a typo, so noise must be a minority of the other rows.
        """
        total = self.blocks.counts.sum() / (1 - self.unusable_share)
        return total / 2 if self.censored is None else (total + self.censored) / 2


def summarise(
    values: Table,
    weights: Table | None,
    bounds: Table,
    *,
    discrete: bool,
    size: int,
    robust: bool = True,
    wide: bool = False,
    atoms: bool = False,
    counted: bool = False,
    modes: bool = False,
    most_small: Table | None = None,
) -> Summary:
    """Summarise each row of `values` in `size` blocks. NumPy arrays stay in NumPy and float64.

    Args:
        values: Shape (datasets, n), and so has `weights`.
        bounds: Shape (datasets, 2): the support.
        robust: If false, the scale is at least 1 / n of the farthest value's distance, and no
            rounding is looked for.
        wide: Cut the whole range, so that a logarithm or asinh can be applied to the blocks later.
        atoms: Count the exact ties too, and let one value hold any share of the data.
        counted: The weights are known to be counts, whole or not.
        modes: Each tight cluster may be a mode: it is no point of a grid, and the float type must
            resolve it.
        most_small: Traced datasets of up to this many values get the blocks of the smaller size,
            and then empty ones. The host gives such datasets a call of their own.
    """
    xp = namespace(values)
    dtype = jax.dtypes.canonicalize_dtype(float)
    with np.errstate(all="ignore"):
        rows, sign = leaning_right(sort_rows(values, weights, bounds, counted))
        bounds = xp.concatenate(times_sign(bounds[:, :1], bounds[:, 1:], sign), axis=1)
        # The heaviest tied value is given less weight here, or it could shrink the scale to 0.
        probed = thinned(rows) if atoms else rows
        step, origin, half, tie = find_grid(probed, discrete, robust, modes)
        if atoms and not discrete:  # the gap to a stray value is no step of a grid
            step = xp.where(is_one_value_and_stray(rows), 0, step)
        scale, far = half + step, FAR  # the shortest half, out to the edges of its bins
        if atoms:
            least = MIN_RESOLUTION * float(np.finfo(dtype).eps) * xp.abs(origin)
            scale = scale_or_stand_in(probed, origin, scale, least)
        # Any origin will do off a grid, so take one that `loc` can hold exactly.
        centre = origin = xp.where(step > 0, origin, origin.astype(dtype))
        status = _status(values, weights, rows, origin, scale, discrete, dtype)
        if wide:
            nearest_zero = xp.where(step > 0, centre - multiply(xp.round(centre / step), step), 0)
            origin = xp.where(xp.abs(centre) <= ZERO_REACH * scale, nearest_zero, centre)
            limits_for = partial(wide_limits, probed, origin, centre, scale, step)
            far = float(np.finfo(dtype).max) ** 0.5
        else:
            limits_for = partial(block_limits, rows, origin, scale, xp.maximum(step, tie))
        limits, is_small = limits_for(size - 1), None
        if most_small is not None and xp is not np:
            is_small, few = rows.has_at_most(most_small), SMALLER[size_with(size)].blocks
            fewer = xp.pad(limits_for(few - 1), ((0, 0), (0, size - few)), constant_values=np.inf)
            limits, is_small = xp.where(is_small, fewer, limits), is_small[:, 0]
        if modes:
            blurs = _blurs_a_mode(rows, origin, scale, step, far, discrete, dtype)
            status = xp.where(blurs & (status == Status.OK), int(_too_fine(dtype)), status)
        low, high, mean, counts = _cut(rows, limits, origin, scale, step, far)
        widened = low, high
        if robust:
            widened = widen_lumps(
                low, high, counts, step / scale, (centre - origin) / scale, discrete
            )
        in_lumps = (counts * (widened[1] - widened[0] > high - low)).sum(1, keepdims=True)
        lower, upper = bounds[:, :1] - origin, bounds[:, 1:] - origin
        if discrete:  # the origin is one of the values, and so an integer
            lower, upper = xp.ceil(lower) - 0.5, xp.floor(upper) + 0.5
        lower, upper = divide(lower, scale), divide(upper, scale)
        low, high = (computed_once(xp.clip(edge, lower, upper)) for edge in widened)
        # A value on a bound stands for the half of its bin that lies inside.
        margin = xp.minimum(step / scale, high - low) / 2
        mean = xp.clip(mean, xp.maximum(low, lower + margin), xp.minimum(high, upper - margin))
        status = computed_once(status.astype(dtype))
        ok = status == Status.OK

        def or_else(field: Table, stand_in: Any) -> Table:
            # A failed dataset runs as one uniform block, so that it cannot slow the others.
            return xp.where(ok, field, stand_in).astype(dtype)

        first, unbounded = np.arange(size) == 0, np.array([-np.inf, np.inf])
        return Summary(
            Blocks(
                low=or_else(low, np.where(first, -0.5, 0.5)),
                high=or_else(high, 0.5),
                mean=or_else(mean, np.where(first, 0.0, 0.5)),
                counts=or_else(counts, 2.0 * first),
                step=or_else(step / scale, 1.0)[:, 0],
                bounds=or_else(xp.concatenate([lower, upper], axis=1), unbounded),
                in_lumps=or_else(in_lumps, 0.0)[:, 0],
                is_small=is_small,
            ),
            loc=or_else(origin, 0.0)[:, 0],
            scale=or_else(scale, 1.0)[:, 0],
            support=or_else(bounds, unbounded),
            n=rows.present[:, 0].astype(np.int32),
            unusable_share=or_else(rows.unusable_share, 0.0)[:, 0],
            status=status[:, 0].astype(np.int32),
            sign=or_else(sign, 1.0)[:, 0],
            ties=Ties(*(or_else(field, 0.0) for field in find_ties(rows, counts)))
            if atoms
            else None,
        )


def find_grid(rows: SortedRows, discrete: bool, robust: bool, modes: bool = False) -> Grid:
    """The step of rounding, a central value, the length of the shortest half, and how close two
    values must be to count as equal. All are in the data's units."""
    xp = namespace(rows.values)
    ranks = rows.total * ((np.arange(QUANTILES) + 0.5) / QUANTILES).astype(rows.total.dtype)
    ranks = xp.where(rows.total > QUANTILES, mid_ranks(ranks), ranks)
    tails = xp.maximum(rows.total * np.array(TAIL_SHARES, ranks.dtype), 0.5)
    tails = xp.minimum(tails, ranks[:, :1])
    ranks = xp.concatenate([tails, ranks, rows.total - tails[:, ::-1]], axis=1)
    values, inner = rows.at_rank(ranks), slice(len(TAIL_SHARES), -len(TAIL_SHARES))
    quantiles = values[:, inner]
    origin, half = shortest_half(quantiles)
    step, tie = xp.full_like(half, float(discrete)), xp.zeros_like(half)
    if robust and not discrete:
        probes = Probes(values, _occur_twice(rows, ranks, values))
        central = Probes(quantiles, probes.repeated[:, inner])
        step, origin, half, tie = detect_grid(central, probes, origin, half, rows.total, modes)
    if robust:
        half = widened_half(quantiles, half)
    else:
        reach = xp.maximum(origin - rows.at(rows.start), rows.at(rows.stop) - origin)
        half = xp.maximum(half, reach / xp.minimum(rows.total, FAR / 2))
    return Grid(step, origin, half, tie)


def _occur_twice(rows: SortedRows, ranks: Table, values: Table) -> Table:
    if rows.weights is None and surely_none(rows.values[:, 1:] == rows.values[:, :-1]):
        return np.zeros(values.shape, bool)
    below, above = rows.at_rank(namespace(ranks).maximum(ranks - 1, 0)), rows.at_rank(ranks + 1)
    return ((below == values) & (ranks >= 1)) | ((above == values) & (ranks + 1 < rows.total))


def to_bin_edge(distance: Table, step: Table, side: float) -> Table:
    """If there is a grid, round to its nearest point and then move by `side` steps."""
    if surely_none(step > 0):
        return distance
    xp = namespace(distance)
    return xp.where(
        step > 0, multiply(xp.round(distance / step - TIE_BREAK) + side, step), distance
    )


def _cut(
    rows: SortedRows, limits: Table, origin: Table, scale: Table, step: Table, far: float
) -> tuple[Table, Table, Table, Table]:
    """The standardised low edge, high edge and mean of each block, and its count.

    `limits` are distances from `origin`, in the data's units. `cuts` are positions in the rows.
    """
    xp = namespace(rows.values)
    centred = rows.values - origin
    cuts = xp.sort(count_up_to(centred, to_bin_edge(limits, step, 0.5 + TIE_BREAK)), axis=1)
    cuts = xp.concatenate([rows.start, xp.clip(cuts, rows.start, rows.stop)], axis=1)
    # A repeated cut moves to the end, and so does the empty block that it makes.
    distinct = xp.where(cuts[:, 1:] > cuts[:, :-1], cuts[:, 1:], rows.stop)
    cuts = xp.concatenate([rows.start, xp.sort(distinct, axis=1), rows.stop], axis=1)

    count, mean = rows.totals(cuts, centred)
    first, last = rows.at(cuts[:, :-1]) - origin, rows.at(cuts[:, 1:] - 1) - origin
    high = xp.clip(divide(to_bin_edge(last, step, 0.5), scale), -far, far)
    low = xp.where(
        count > 0, xp.clip(divide(to_bin_edge(first, step, -0.5), scale), -far, far), high
    )
    return low, high, xp.clip(divide(xp.where(xp.isnan(mean), last, mean), scale), low, high), count


def _status(
    values: Table,
    weights: Table | None,
    rows: SortedRows,
    origin: Table,
    scale: Table,
    discrete: bool,
    dtype: Any,
) -> Table:
    xp = namespace(values)
    faults = data_faults(values, weights, rows, discrete)
    # Where float32 cannot tell integers apart, it has likely merged values that differed. Their
    # scale of 0 then gives NEEDS_X64 below.
    merged = (xp.abs(origin) * float(xp.finfo(values.dtype).eps) > 1) & (values.dtype == np.float32)
    faults[Status.POINT_MASS] = (scale == 0) & ~merged
    faults |= precision_fault(origin, scale, dtype, discrete)
    return first_fault(faults)


def data_faults(
    values: Table, weights: Table | None, rows: SortedRows, discrete: bool
) -> dict[Status, Table]:
    """For each status that any estimator may give, which datasets have its cause."""
    xp, faults = namespace(values), {}
    if weights is not None:
        bad = ~((weights >= 0) & xp.isfinite(weights)) & ~xp.isnan(values)
        faults[Status.BAD_WEIGHTS] = bad.any(axis=1, keepdims=True)
    faults[Status.NO_DATA] = rows.present == 0
    faults[Status.OUTSIDE_SUPPORT] = rows.unusable_share > 0.5
    if discrete:
        faults[Status.NOT_INTEGER] = (rows.values > xp.floor(rows.values)).any(1, keepdims=True)
    return faults


def first_fault(faults: dict[Status, Table]) -> Table:
    """Each dataset's status: the first in `faults` whose cause it has, or OK."""
    xp = namespace(faults[Status.NO_DATA])
    status = int(Status.OK)
    for code, has_it in reversed(faults.items()):
        status = xp.where(has_it, int(code), status)
    return status


def precision_fault(
    origin: Table, scale: Table, dtype: Any, discrete: bool = False
) -> dict[Status, Table]:
    """The status for a fit that this float type cannot hold, and which datasets have it."""
    info = np.finfo(dtype)
    # The variance must fit too, hence the roots.
    least, most = float(info.tiny) ** 0.5 * RANGE_MARGIN, float(info.max) ** 0.5 / RANGE_MARGIN
    out_of_range = ~((least < scale) & (scale < most))
    too_coarse = float(info.eps) * abs(origin) * MIN_RESOLUTION > scale
    if discrete:  # integers are exact up to 2 / eps
        too_coarse &= abs(origin) + CUT_REACH * scale > 2 / float(info.eps)
    return {_too_fine(dtype): out_of_range | too_coarse}


def _too_fine(dtype: Any) -> Status:
    return Status.NEEDS_X64 if dtype == np.float32 else Status.OUT_OF_RANGE


def _blurs_a_mode(
    rows: SortedRows,
    origin: Table,
    scale: Table,
    step: Table,
    far: float,
    discrete: bool,
    dtype: Any,
) -> Table:
    """Whether a tight cluster that could be a mode has values that differ, but would be merged.

    Rounding merges them, as they are or as measured from `origin`; and so does clipping at `far`.
    """
    xp, eps = namespace(rows.values), float(np.finfo(dtype).eps)
    count = xp.maximum(MODE_SHARE * rows.total, MODE_COUNT)
    starts = 0.5 + (rows.total - count) * np.linspace(0, 1, QUANTILES, dtype=rows.total.dtype)
    ranks = xp.clip(xp.stack([starts, starts + count - 1], axis=1), 0, rows.total[..., None])
    ranks = ranks.reshape(len(ranks), -1)
    values = rows.at_rank(ranks)
    low, high = xp.split(values, 2, axis=1)
    repeats = xp.logical_or(*xp.split(_occur_twice(rows, ranks, values), 2, axis=1))
    length, distance = high - low, xp.abs(low - origin)
    size = xp.maximum(xp.abs(low), distance)
    # Off a grid, values that repeat and lie so close are one value with rounding errors.
    differ = xp.where(step > 0, length > step / 2, ~repeats) & (length > DOUBLE_ERROR * size)
    rounded = length < eps * size * MIN_RESOLUTION * 2 * MODE_SHARE  # as finely as for a half
    if discrete:
        rounded &= size > 2 / eps
    is_tight = (length < TIGHT * (distance + scale)) & (rows.total >= count)
    return (differ & is_tight & (rounded | (distance > far * scale))).any(axis=1, keepdims=True)

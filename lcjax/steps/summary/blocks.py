"""Centre and scale each dataset, and cut it into a fixed number of blocks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.results.status import Status
from lcjax.steps.short_arrays import shift
from lcjax.steps.summary.limits import CUT_REACH, block_limits, wide_limits
from lcjax.steps.summary.lumps import widen_lumps
from lcjax.steps.summary.orientation import leaning_right, times_sign
from lcjax.steps.summary.rounding import Grid, Probes, detect_grid
from lcjax.steps.summary.rows import SortedRows, sort_rows
from lcjax.steps.summary.spread import QUANTILES, shortest_half, widened_half
from lcjax.steps.summary.tables import Table, count_up_to, namespace, surely_none
from lcjax.steps.summary.ties import (
    Ties,
    find_ties,
    is_one_value_and_stray,
    scale_or_stand_in,
    thinned,
)

# Where one value holds nearly all the data, its neighbours lie at these shares from each end.
TAIL_SHARES = (4.0**-7, 4.0**-6, 4.0**-5, 4.0**-4)
# A value half-way between two points of a grid goes to the lower, whatever its rounding error.
LEAN = 2.0**-9
# Standardised values are clipped here, so that 1e300 overflows nothing.
FAR = 1e9
# A wide summary is measured from 0, if that lies within this many shortest halves of the centre.
# That costs a few bits there, and keeps all the digits of the values that a logarithm spreads out.
ZERO_REACH = 16
# A fit is refused if its float type resolves its width into fewer steps than this.
MIN_RESOLUTION = 50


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
    guessed: Table  # (): the count in lumps whose bins are a guess from their neighbours
    bins: Table | None = None  # (blocks,): after a transform, the width of one bin at each block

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
        """Each block and the nearer half of its gaps. An outer one reaches as far out as in."""
        before, after = self.gaps, shift(self.gaps, -1)
        first, last = shift(self.counts, 1) == 0, shift(self.counts, -1) == 0
        gaps = jnp.where(first, after, before) + jnp.where(last, before, after)
        return self.high - self.low + gaps / 2

    def between(self, low: jax.Array, high: jax.Array) -> "Blocks":
        """Keep the blocks that touch this range. The others are emptied, and move to the ends."""
        inside = (self.high >= low) & (self.low <= high)
        low = jnp.where(self.high >= low, self.low, self.high[-1]).min()
        high = jnp.maximum(jnp.where(self.low <= high, self.high, low).max(), low)
        low, high, mean = (jnp.clip(field, low, high) for field in self[:3])
        return self._replace(
            low=low, high=high, mean=mean, counts=jnp.where(inside, self.counts, 0)
        )

    def holding(self, counts: jax.Array) -> "Blocks":
        """The blocks with these counts, and those past the outermost moved to the ends."""
        low = jnp.where(counts > 0, self.low, self.high[-1]).min()
        high = jnp.where(counts > 0, self.high, low).max()
        low, high, mean = (jnp.clip(field, low, high) for field in self[:3])
        return self._replace(low=low, high=high, mean=mean, counts=counts)


class Summary(NamedTuple):
    """All that steps 2 to 4 know of a dataset. A value x becomes (sign * x - loc) / scale."""

    blocks: Blocks
    loc: Table
    scale: Table
    support: Table  # (2,), of sign * x
    n: Table
    unusable_share: Table
    status: Table
    sign: Table  # -1 if the data was mirrored, and otherwise 1
    is_table: Table  # whether the weights were read as a table of shares
    ties: Ties | None = None

    @property
    def true_loc(self) -> jax.Array:
        return jnp.where(self.sign < 0, 0 - self.loc, self.loc)

    @property
    def least_kept(self) -> jax.Array:
        """Outliers are the minority, those outside the support included."""
        return self.blocks.counts.sum() / 2 / (1 - self.unusable_share)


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
) -> Summary:
    """Summarise each row of `values` in `size` blocks. NumPy arrays stay in NumPy and float64.

    Without `robust` the scale grows with the farthest value, and rounding is ignored. A `wide`
    summary serves any transform, and is not centred until it has had one. With `atoms`, ties are
    counted, and one value may hold any share of the data.
    """
    xp = namespace(values)
    dtype = jax.dtypes.canonicalize_dtype(float)
    with np.errstate(all="ignore"):
        rows, sign = leaning_right(sort_rows(values, weights, bounds))
        bounds = xp.concatenate(times_sign(bounds[:, :1], bounds[:, 1:], sign), axis=1)
        probed = thinned(rows) if atoms else rows
        step, origin, half, tie = find_grid(probed, discrete, robust)
        if atoms and not discrete:  # the gap to a stray value is no step of a grid
            step = xp.where(is_one_value_and_stray(rows), 0, step)
        scale, far = half + step, FAR
        if atoms:
            least = MIN_RESOLUTION * float(np.finfo(dtype).eps) * xp.abs(origin)
            scale = scale_or_stand_in(probed, origin, scale, least)
        centre = origin = xp.where(step > 0, origin, origin.astype(dtype))  # so `loc` is exact
        status = _status(values, weights, rows, origin, scale, discrete, dtype)
        if wide:
            zero = xp.where(step > 0, centre - xp.round(centre / step) * step, 0)
            origin = xp.where(xp.abs(centre) <= ZERO_REACH * scale, zero, centre)
            limits = wide_limits(probed, origin, centre, scale, step, size - 1)
            far = float(np.finfo(dtype).max) ** 0.5
        else:
            limits = block_limits(rows, origin, scale, xp.maximum(step, tie), size - 1)
        low, high, mean, counts = _cut(rows, limits, origin, scale, step, far)
        widened = low, high
        if robust:
            widened = widen_lumps(
                low, high, counts, step / scale, (centre - origin) / scale, discrete
            )
        guessed = (counts * (widened[1] - widened[0] > high - low)).sum(1, keepdims=True)
        low, high = bounds[:, :1] - origin, bounds[:, 1:] - origin
        if discrete:
            low, high = xp.ceil(low) - 0.5, xp.floor(high) + 0.5
        low, high = low / scale, high / scale
        edges = [xp.clip(x, low, high) for x in widened]
        # A value on a bound stands for the half of its bin that lies inside.
        margin = xp.minimum(step / scale, edges[1] - edges[0]) / 2
        edges.append(xp.clip(mean, edges[0] + margin, edges[1] - margin))
        ok = status == Status.OK

        def or_else(field: Table, stand_in: Any) -> Table:
            # A failed dataset runs as one uniform block, so that it cannot slow its neighbours.
            return xp.where(ok, field, stand_in).astype(dtype)

        first = np.arange(size) == 0
        return Summary(
            Blocks(
                low=or_else(edges[0], np.where(first, -0.5, 0.5)),
                high=or_else(edges[1], 0.5),
                mean=or_else(edges[2], np.where(first, 0.0, 0.5)),
                counts=or_else(counts, 2.0 * first),
                step=or_else(step / scale, 1.0)[:, 0],
                bounds=or_else(xp.concatenate([low, high], axis=1), np.array([-np.inf, np.inf])),
                guessed=or_else(guessed, 0.0)[:, 0],
            ),
            loc=or_else(origin, 0.0)[:, 0],
            scale=or_else(scale, 1.0)[:, 0],
            support=or_else(bounds, np.array([-np.inf, np.inf])),
            n=rows.present[:, 0].astype(np.int32),
            unusable_share=or_else(rows.unusable_share, 0.0)[:, 0],
            status=status[:, 0].astype(np.int32),
            sign=or_else(sign, 1.0)[:, 0],
            is_table=rows.is_table[:, 0],
            ties=Ties(*(or_else(field, 0.0) for field in find_ties(rows, counts)))
            if atoms
            else None,
        )


def find_grid(rows: SortedRows, discrete: bool, robust: bool) -> Grid:
    """The data's centre, spread and resolution."""
    xp = namespace(rows.values)
    ranks = rows.total * ((np.arange(QUANTILES) + 0.5) / QUANTILES).astype(rows.total.dtype)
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
        step, origin, half, tie = detect_grid(central, probes, origin, half, rows.total)
    if robust:
        half = widened_half(quantiles, half)
    else:
        reach = xp.maximum(origin - rows.at(rows.start), rows.at(rows.stop) - origin)
        half = xp.maximum(half, reach / xp.minimum(rows.total, FAR / 2))
    return Grid(step, origin, half, tie)


def _occur_twice(rows: SortedRows, ranks: Table, values: Table) -> Table:
    below, above = rows.at_rank(namespace(ranks).maximum(ranks - 1, 0)), rows.at_rank(ranks + 1)
    return ((below == values) & (ranks >= 1)) | ((above == values) & (ranks + 1 < rows.total))


def to_bin_edge(distance: Table, step: Table, side: float) -> Table:
    """The point `side` steps from the nearest one of the grid, if there is a grid."""
    if surely_none(step > 0):
        return distance
    xp = namespace(distance)
    return xp.where(step > 0, (xp.round(distance / step - LEAN) + side) * step, distance)


def _cut(
    rows: SortedRows, limits: Table, origin: Table, scale: Table, step: Table, far: float
) -> tuple[Table, Table, Table, Table]:
    xp = namespace(rows.values)
    centred = rows.values - origin
    cuts = xp.sort(count_up_to(centred, to_bin_edge(limits, step, 0.5 + LEAN)), axis=1)
    cuts = xp.concatenate([rows.start, xp.clip(cuts, rows.start, rows.stop)], axis=1)
    fresh = xp.where(cuts[:, 1:] > cuts[:, :-1], cuts[:, 1:], rows.stop)
    cuts = xp.concatenate([rows.start, xp.sort(fresh, axis=1), rows.stop], axis=1)

    count, mean = rows.totals(cuts, centred)
    first, last = rows.at(cuts[:, :-1]) - origin, rows.at(cuts[:, 1:] - 1) - origin
    high = xp.clip(to_bin_edge(last, step, 0.5) / scale, -far, far)
    low = xp.where(count > 0, xp.clip(to_bin_edge(first, step, -0.5) / scale, -far, far), high)
    return low, high, xp.clip(xp.where(xp.isnan(mean), last, mean) / scale, low, high), count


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
    # Traced values that float32 has merged into one look like a point mass; say the likelier cause.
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
    too_wide = ~((scale < float(info.max) ** 0.5 / 100) & (scale > float(info.tiny) ** 0.5 * 100))
    too_coarse = float(info.eps) * abs(origin) * MIN_RESOLUTION > scale
    if discrete:
        too_coarse &= abs(origin) + CUT_REACH * scale > 2 / float(info.eps)
    return {Status.NEEDS_X64 if dtype == np.float32 else Status.OUT_OF_RANGE: too_wide | too_coarse}

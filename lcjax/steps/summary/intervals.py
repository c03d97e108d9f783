"""Step 1 for rows that are intervals: tiles, what lies in each, and clusters of rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.results.status import Status
from lcjax.steps.sizes import LARGE_WIDE
from lcjax.steps.summary import interval_rows
from lcjax.steps.summary.blocks import (
    ZERO_REACH,
    Blocks,
    Summary,
    first_fault,
    precision_fault,
    to_bin_edge,
)
from lcjax.steps.summary.clusters import TILES, Clusters, Span, cluster
from lcjax.steps.summary.interval_rows import sort_counted
from lcjax.steps.summary.limits import tile_limits, wide_limits
from lcjax.steps.summary.orientation import leaning_right, times_sign
from lcjax.steps.summary.rows import SortedRows
from lcjax.steps.summary.spread import QUANTILES
from lcjax.steps.summary.tables import Table, count_up_to, namespace
from lcjax.steps.summary.ties import Ties, find_ties, thinned

# A fit reaches REACH_PER_ROW / (the share of rows that are not censored) scales from the centre:
# so far must an exponential law go on. Ends are clipped at twice the reach, and so count as open.
REACH_PER_ROW = 50.0
# The least reach, in scales. It leaves room to tell a far typo from an open end.
LEAST_REACH = 1e3
# The greatest reach, in scales. Further out, float32 could not tell one scale from none.
MOST_REACH = 1e7
# A wide summary reaches this many scales: every place that float32 can square.
WIDE_REACH = 1e12
# An interval narrower than NARROW * scale is its midpoint: float32 could not resolve its mass.
NARROW = 1e-3


class ByTile(NamedTuple):
    """Some places, by the tile that they lie in."""

    low: Table
    high: Table
    mean: Table
    counts: Table


class IntervalSummary(NamedTuple):
    """All that the later steps know of a dataset. Places are standardised as in a `Summary`."""

    edges: Table  # (tiles + 1,)
    exact: ByTile
    ends: ByTile  # the exact values, and every end that is not open
    censored: ByTile  # the low ends of the rows that are open above
    undetected: ByTile  # the high ends of the rows that are open below
    entries: ByTile | None  # the low ends of the windows
    clusters: Clusters
    is_open: Table  # (2,): whether any row is open below, and above
    bounds: Table  # (2,): the support, less what lies outside all windows
    centre: Table  # 0, but in a wide summary; so is the next
    step: Table
    ties: Ties | None
    loc: Table
    scale: Table
    support: Table  # the bounds in the data's units, times the sign
    n: Table
    unusable_share: Table
    status: Table
    sign: Table
    is_log: Table

    @property
    def limits(self) -> ByTile:
        """Those of the rows that are open below, and above, along a first axis."""
        return jax.tree.map(lambda *sides: jnp.stack(sides), self.undetected, self.censored)

    @property
    def reach(self) -> Table:
        return self.edges[-1] / 2

    def to_summary(self, blocks: Blocks) -> Summary:
        """Ordinary data in the same units."""
        fields = self.support, self.n, self.unusable_share, self.status, self.sign
        return Summary(blocks, self.loc, self.scale, *fields)


def summarise_intervals(
    low: Table,
    weights: Table | None,
    bounds: Table,
    high: Table,
    *window: Table,
    log: bool = False,
    wide: bool = False,
) -> IntervalSummary:
    """Summarise each row of the tables. With `log`, the places are those of the logarithms.

    A `wide` summary serves any transform, as it does for `summarise`, and counts its ties.
    """
    xp, dtype = namespace(low), jax.dtypes.canonicalize_dtype(float)
    weighted = weights is not None
    with np.errstate(all="ignore"):
        rows, present, faults = interval_rows.read_rows(Span(low, high), weights, window, bounds)
        bounds = interval_rows.hull(rows) if window else bounds
        support, given = bounds, rows.counts.sum(axis=1, keepdims=True)
        rows = interval_rows.usable(rows)
        endless = Span(~xp.isfinite(low), ~xp.isfinite(high))
        is_open, lean = _open_ends(rows, endless, bounds), _lean(rows, endless, bounds) / given

        step, origin = interval_rows.grid_of_exact_values(rows)
        rows = interval_rows.limits_between_bins(rows, is_open, step, origin, bounds)
        if not wide:
            rows, step = interval_rows.as_bins(rows, step, bounds), 0 * step
        if log:
            rows, bounds = interval_rows.usable(interval_rows.mapped(_log, rows)), _log(bounds)
        unusable = 1 - rows.counts.sum(axis=1, keepdims=True) / given

        places, counts = _ends(rows, is_open)
        ends, sign = leaning_right(sort_counted(places, counts, weighted), lean)
        telling, share = _telling_counts(rows, is_open, counts)
        ranked = sort_counted(sign * places, telling, True)
        rows, is_open = interval_rows.turned(rows, sign), _swapped(is_open, sign)
        bounds, support = (
            xp.concatenate(times_sign(pair[:, :1], pair[:, 1:], sign), axis=1)
            for pair in (bounds, support)
        )
        centre, scale = _centre_and_scale(thinned(ends), ranked, dtype)
        faults[Status.OUTSIDE_SUPPORT] = unusable > 0.5
        faults[Status.UNDETERMINED] = share_a_point(rows.interval, rows.counts > 0) | ~(scale > 0)
        faults |= precision_fault(xp.abs(centre) + log, scale, dtype)

        if wide:
            loc, reach = _origin(centre, scale, step, sign * origin), 0 * scale + WIDE_REACH
            limits = wide_limits(thinned(ranked), loc, centre, scale, step, LARGE_WIDE.blocks - 1)
            limits = to_bin_edge(limits, step, 0.5)
        else:
            loc = centre
            reach = xp.fmin(xp.fmax(REACH_PER_ROW / share * (not log), LEAST_REACH), MOST_REACH)
            limits = tile_limits(ranked, loc, scale, NARROW, reach, TILES - 1)
            rows = _narrow_to_exact(rows, NARROW * scale)
        limits = xp.sort(xp.clip(xp.nan_to_num(limits / scale), -reach, reach), axis=1)
        tiles = _Tiles(loc, scale, limits, 2 * xp.nan_to_num(reach))

        exact_counts = rows.counts * (rows.interval.low == rows.interval.high)
        exact = sort_counted(rows.interval.low, exact_counts, weighted)
        exact_by_tile, per_count = tiles.by_tile(exact, exact_counts)
        ties = find_ties(exact, xp.nan_to_num(exact_by_tile.counts / per_count)) if wide else None

        def by_tile(places: Table, counts: Table) -> ByTile:
            return tiles.by_tile(sort_counted(places, counts, weighted), counts)[0]

        inside = tiles.standardised_rows(rows, is_open)
        top = xp.minimum((bounds[:, 1:] - loc) / scale, reach)
        above = (inside.interval.high >= top) & (inside.interval.low < inside.interval.high)
        one_sided = (rows.counts > 0) & (is_open.low != is_open.high)
        summary = IntervalSummary(
            edges=xp.concatenate([-tiles.end, limits, tiles.end], axis=1),
            exact=exact_by_tile,
            ends=tiles.by_tile(ends, counts)[0],
            censored=by_tile(rows.interval.low, rows.counts * above),
            undetected=by_tile(rows.interval.high, rows.counts * (one_sided & is_open.low)),
            entries=rows.window and by_tile(_finite(rows.window.low), rows.counts),
            clusters=cluster(inside, tiles.holding(inside), above),
            is_open=xp.stack([(side & one_sided).any(axis=1) for side in is_open], axis=1),
            bounds=(bounds - loc) / scale,
            centre=((centre - loc) / scale)[:, 0],
            step=(step / scale)[:, 0],
            ties=ties and Ties(*map(xp.nan_to_num, (ties.values, ties.counts * per_count))),
            loc=loc[:, 0],
            scale=scale[:, 0],
            support=support,
            n=present.sum(axis=1).astype(np.int32),
            unusable_share=unusable[:, 0],
            status=first_fault(faults)[:, 0].astype(np.int32),
            sign=sign[:, 0],
            is_log=xp.full(len(sign), log),
        )
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, summary)


def share_a_point(intervals: Span, among: Table) -> Table:
    """Whether one point lies inside all the intervals. All the mass there would be likeliest."""
    xp = namespace(among)
    greatest_low = xp.where(among, intervals.low, -np.inf).max(axis=-1, keepdims=True)
    return greatest_low < xp.where(among, intervals.high, np.inf).min(axis=-1, keepdims=True)


class _Tiles(NamedTuple):
    loc: Table
    scale: Table
    limits: Table  # standardised, like the next
    end: Table

    def standardised(self, x: Table) -> Table:
        xp = namespace(x)
        return xp.clip(xp.nan_to_num((x - self.loc) / self.scale), -self.end, self.end)

    def standardised_rows(self, rows: Clusters, is_open: Span) -> Clusters:
        """A censored row stays an interval, even if both of its ends are clipped to one place."""
        xp, inside = namespace(self.end), interval_rows.mapped(self.standardised, rows)
        (low, high), reach = inside.interval, self.end / 2
        is_wide = rows.interval.low < rows.interval.high
        low = xp.where(is_wide & is_open.high & (low == self.end), reach, low)
        high = xp.where(is_wide & is_open.low & (high == -self.end), -reach, high)
        return inside._replace(interval=Span(low, high))

    def holding(self, rows: Clusters) -> list[Table]:
        """The tile of each end of each standardised row, as if there were `TILES`."""
        xp, (low, high) = namespace(self.end), rows.interval
        # An exact value takes the tile of its high end, and one search is half the work of two.
        interval = Span(xp.where(low < high, low, self.end), high)
        spans, sides = filter(None, (interval, rows.window)), ("right", "left")
        found = [
            count_up_to(self.limits, *end) for s in spans for end in zip(s, sides, strict=True)
        ]
        found[0] = xp.minimum(*found[:2])
        return [tile * TILES // (self.limits.shape[1] + 1) for tile in found]

    def by_tile(self, places: SortedRows, counts: Table) -> tuple[ByTile, Table]:
        """Also the factor that undoes the sort's scaling of light weights."""
        xp = namespace(counts)
        values = xp.where(xp.isnan(places.values), np.nan, self.standardised(places.values))
        cuts = xp.clip(count_up_to(values, self.limits), places.start, places.stop)
        cuts = xp.concatenate([places.start, cuts, places.stop], axis=1)
        places = places._replace(values=values)
        held, mean = places.totals(cuts, xp.nan_to_num(values))
        per_count = counts.sum(axis=1, keepdims=True) / held.sum(axis=1, keepdims=True)
        found = places.at(cuts[:, :-1]), places.at(cuts[:, 1:] - 1), mean, held * per_count
        return ByTile(*(xp.where(held > 0, field, 0) for field in found)), per_count


def _log(x: Table) -> Table:
    xp = namespace(x)
    return xp.log(xp.maximum(x, 0))


def _finite(x: Table) -> Table:
    xp = namespace(x)
    return xp.maximum(x, -xp.finfo(x.dtype).max)


def _open_ends(rows: Clusters, endless: Span, bounds: Table) -> Span:
    """An end that a window or a bound supplied says nothing of where the data lies."""
    low, high = rows.interval
    return Span(
        endless.low | ((low <= bounds[:, :1]) & (low < high)),
        endless.high | ((high >= bounds[:, 1:]) & (low < high)),
    )


def _swapped(sides: Span, sign: Table) -> Span:
    xp = namespace(sign)
    return Span(xp.where(sign < 0, sides.high, sides.low), xp.where(sign < 0, *sides))


def _lean(rows: Clusters, endless: Span, bounds: Table) -> Table:
    """Censoring is turned to the right, and truncation to the left, where the pilot is exact."""
    votes = 1.0 * endless.high - endless.low
    if rows.window is not None:
        votes += 1.0 * (rows.window.low > bounds[:, :1]) - (rows.window.high < bounds[:, 1:])
    return (rows.counts * votes).sum(axis=1, keepdims=True)


def _ends(rows: Clusters, is_open: Span) -> tuple[Table, Table]:
    """All low ends and then all high ends, with their counts. An exact value has one end."""
    xp, (low, high) = namespace(rows.counts), rows.interval
    counted = xp.concatenate([~is_open.low, ~is_open.high & ((low < high) | is_open.low)], axis=1)
    places = xp.concatenate([low, high], axis=1)
    return places, xp.tile(rows.counts, 2) * (counted & xp.isfinite(places))


def _telling_counts(rows: Clusters, is_open: Span, counts: Table) -> tuple[Table, Table]:
    """The ends' counts, with those of censored rows cut to a third; and the share that is left.

    Where most rows are censored, the few others say where the data lies. Rows that are open on
    opposite sides tell it too.
    """
    xp = namespace(counts)
    below, above = ((rows.counts * side).sum(axis=1, keepdims=True) for side in is_open)
    total, surplus = counts.sum(axis=1, keepdims=True), xp.abs(above - below)
    kept = xp.minimum(below, above) + (total - surplus) / 2
    factor = xp.fmin(kept / xp.maximum(below, above), 1)
    is_cut = xp.tile(xp.where(above > below, is_open.high, is_open.low), 2)
    return counts * xp.where(is_cut, factor, 1), 1 - surplus / total


def _centre_and_scale(ends: SortedRows, telling: SortedRows, dtype: Any) -> tuple[Table, Table]:
    """The median of the ends, and twice the median distance from it of those that are not on it.

    Censoring times may bunch, so the same distance for the `telling` ends is taken if it is more.
    """
    xp = namespace(ends.values)
    shares = ((np.arange(QUANTILES) + 0.5) / QUANTILES).astype(dtype)
    quantiles = xp.stack([rows.at_rank(rows.total * shares) for rows in (ends, telling)])
    centre = quantiles[0, :, QUANTILES // 2, None]
    distances = xp.sort(xp.abs(quantiles - centre), axis=-1)
    middle = (QUANTILES + (distances == 0).sum(axis=-1, keepdims=True) - 1) // 2
    scales = 2 * xp.take_along_axis(distances, middle + (middle < QUANTILES - 1), axis=-1)
    return centre.astype(dtype).astype(centre.dtype), xp.fmax(*scales)  # so that `loc` is exact


def _origin(centre: Table, scale: Table, step: Table, on_grid: Table) -> Table:
    """0 if it is near, which keeps the digits of small values; on the grid if there is one."""
    xp = namespace(centre)
    origin = xp.where(xp.abs(centre) <= ZERO_REACH * scale, 0, centre)
    return xp.where(step > 0, on_grid + xp.round((origin - on_grid) / step) * step, origin)


def _narrow_to_exact(rows: Clusters, width: Table) -> Clusters:
    xp, (low, high) = namespace(rows.counts), rows.interval
    narrow, middle = high - low < width, (low + high) / 2
    return rows._replace(
        interval=Span(xp.where(narrow, middle, low), xp.where(narrow, middle, high))
    )

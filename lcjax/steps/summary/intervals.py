"""Step 1 for rows that are intervals: tiles, the exact values in each, and clusters of rows."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lcjax.status import Status
from lcjax.steps.summary.blocks import find_frame, first_fault, precision_fault
from lcjax.steps.summary.clusters import TILES, Clusters, Span, cluster
from lcjax.steps.summary.limits import tile_limits
from lcjax.steps.summary.orientation import leaning_right, times_sign
from lcjax.steps.summary.rows import (
    SortedRows,
    Table,
    as_frequencies,
    count_up_to,
    namespace,
    sort_rows,
    surely_none,
)
from lcjax.steps.summary.spread import QUANTILES
from lcjax.steps.summary.ties import thinned

# In scales from the centre, a fit reaches this far at most: the mean of an exponential law lies at
# about 100 if all but 1% of it is censored. Ends are clipped at twice this, and so count as open.
REACH = 1000.0
# An interval under this share of the scale is its midpoint: float32 could not resolve its mass.
NARROW = 1e-3


class Exact(NamedTuple):
    """The exact values in each tile."""

    low: Table
    high: Table
    mean: Table
    counts: Table


class IntervalSummary(NamedTuple):
    """All that the later steps know of a dataset. Places are standardised as in a `Summary`."""

    edges: Table  # (TILES + 1,)
    exact: Exact
    clusters: Clusters
    bounds: Table  # (2,): the support, less what lies outside all windows
    loc: Table
    scale: Table
    support: Table  # the bounds in the data's units, times the sign
    n: Table
    unusable_share: Table
    status: Table
    sign: Table


def summarise_intervals(
    low: Table, weights: Table | None, bounds: Table, high: Table, *window: Table, log: bool = False
) -> IntervalSummary:
    """Summarise each row of the tables. With `log`, the places are those of the logarithms."""
    xp, dtype = namespace(low), jax.dtypes.canonicalize_dtype(float)
    with np.errstate(all="ignore"):
        rows, present, faults = _read_rows(Span(low, high), weights, window, bounds)
        if window:
            bounds = _hull(rows)
        support, given = bounds, rows.counts.sum(axis=1, keepdims=True)
        rows = _rounded_to_bins(_usable(rows), bounds)
        # An end that a window or a bound supplied says nothing of where the data lies.
        is_open = ~xp.isfinite(low), ~xp.isfinite(high)
        if log:
            rows, bounds = _logarithms(rows), xp.log(xp.maximum(bounds, 0))
        unusable = 1 - rows.counts.sum(axis=1, keepdims=True) / given
        below, above = ((rows.counts * side).sum(axis=1, keepdims=True) for side in is_open)
        ends = _sorted_ends(rows, is_open, weights is not None)
        ends, sign = leaning_right(ends, (above - below) / given)
        ends, rows = thinned(ends), _times_sign(rows, sign)
        bounds, support = (
            xp.concatenate(times_sign(pair[:, :1], pair[:, 1:], sign), axis=1)
            for pair in (bounds, support)
        )
        loc, scale = _centre_and_scale(ends, dtype)
        faults[Status.OUTSIDE_SUPPORT] = unusable > 0.5
        faults[Status.UNDETERMINED] = share_a_point(rows.interval, rows.counts > 0) | ~(scale > 0)
        faults |= precision_fault(xp.abs(loc) + log, scale, dtype)
        status = first_fault(faults)

        def standardised(x: Table) -> Table:
            return xp.clip(xp.nan_to_num((x - loc) / scale), -2 * REACH, 2 * REACH)

        limits = xp.nan_to_num(tile_limits(ends, loc, scale, NARROW, REACH, TILES - 1) / scale)
        limits = xp.sort(xp.clip(limits, -REACH, REACH), axis=1)
        rows = _narrow_to_exact(rows._replace(**_mapped(standardised, rows)))
        sides = "right", "left"
        spans = filter(None, (rows.interval, rows.window))
        tiles = [count_up_to(limits, *pair) for s in spans for pair in zip(s, sides, strict=True)]
        tiles[0] = xp.minimum(tiles[0], tiles[1])  # an exact value on a limit lies below it
        outer = xp.full_like(loc, 2 * REACH)
        fields = (
            xp.concatenate([-outer, limits, outer], axis=1),
            _exact_in_tiles(rows, limits, weights is not None),
            cluster(rows, tiles),
            (bounds - loc) / scale,
            loc[:, 0],
            scale[:, 0],
            support,
        )
        edges, *fields = jax.tree.map(lambda field: field.astype(dtype), fields)
        return IntervalSummary(
            edges,
            *fields,
            n=present.sum(axis=1).astype(np.int32),
            unusable_share=unusable[:, 0].astype(dtype),
            status=status[:, 0].astype(np.int32),
            sign=sign[:, 0].astype(dtype),
        )


def share_a_point(intervals: Span, among: Table) -> Table:
    """Whether one point lies inside all the intervals. All the mass there would be likeliest."""
    xp = namespace(among)
    greatest_low = xp.where(among, intervals.low, -np.inf).max(axis=-1, keepdims=True)
    return greatest_low < xp.where(among, intervals.high, np.inf).min(axis=-1, keepdims=True)


def _read_rows(
    given: Span, weights: Table | None, window: tuple[Table, ...], bounds: Table
) -> tuple[Clusters, Table, dict[Status, Table]]:
    """The rows within their windows and the bounds; which of them are present; and any faults."""
    xp = namespace(bounds)
    interval, limits = _opened(given), Span(bounds[:, :1], bounds[:, 1:])
    present = (interval.low > -np.inf) | (interval.high < np.inf)
    faults, counts = {}, present.astype(bounds.dtype)
    if weights is not None:
        bad = present & ~((weights >= 0) & xp.isfinite(weights))
        faults[Status.BAD_WEIGHTS] = bad.any(axis=1, keepdims=True)
        present &= weights > 0
        counts = _frequencies(xp.where(present, weights, 0), interval)
    faults[Status.NO_DATA] = ~present.any(axis=1, keepdims=True)
    backwards = interval.low > interval.high
    if window:
        seen = _opened(Span(*window))
        backwards |= seen.low > seen.high
        limits = _overlap(seen, limits)
    faults[Status.REVERSED_INTERVAL] = (backwards & present).any(axis=1, keepdims=True)
    return Clusters(counts, _overlap(interval, limits), limits if window else None), present, faults


def _opened(span: Span) -> Span:
    xp = namespace(span.low)
    return Span(xp.fmax(span.low, -np.inf), xp.fmin(span.high, np.inf))


def _overlap(one: Span, other: Span) -> Span:
    xp = namespace(one.low)
    return Span(xp.maximum(one.low, other.low), xp.minimum(one.high, other.high))


def _frequencies(weights: Table, interval: Span) -> Table:
    """Fractions on bins in a row are a table."""
    xp = namespace(weights)
    in_a_row = (interval.low[:, 1:] == interval.high[:, :-1]) | ~(weights[:, 1:] > 0)
    fractions = (weights > xp.floor(weights)).any(axis=1, keepdims=True)
    return xp.nan_to_num(as_frequencies(weights, in_a_row.all(axis=1, keepdims=True) & fractions))


def _usable(rows: Clusters) -> Clusters:
    low, high = rows.interval
    usable = (low <= high) & (low < np.inf) & (high > -np.inf)
    return rows._replace(counts=namespace(low).where(usable, rows.counts, 0))


def _hull(rows: Clusters) -> Table:
    xp, used = namespace(rows.counts), _usable(rows).counts > 0
    assert rows.window is not None
    low = xp.where(used, rows.window.low, np.inf).min(axis=1)
    return xp.stack([low, xp.where(used, rows.window.high, -np.inf).max(axis=1)], axis=1)


def _mapped(function: Any, rows: Clusters) -> dict[str, Any]:
    return jax.tree.map(function, {"interval": rows.interval, "window": rows.window})


def _times_sign(rows: Clusters, sign: Table) -> Clusters:
    interval, window = (span and Span(*times_sign(*span, sign)) for span in rows[1:])
    return rows._replace(interval=interval, window=window)


def _logarithms(rows: Clusters) -> Clusters:
    xp = namespace(rows.counts)
    return _usable(rows._replace(**_mapped(lambda x: xp.log(xp.maximum(x, 0)), rows)))


def _sorted(values: Table, counts: Table, weighted: bool) -> SortedRows:
    xp = namespace(values)
    unbounded = xp.zeros_like(values[:, :1]) + np.array([-np.inf, np.inf], values.dtype)
    return sort_rows(xp.where(counts > 0, values, np.nan), counts if weighted else None, unbounded)


def _sorted_exact(rows: Clusters, weighted: bool) -> SortedRows:
    low, high = rows.interval
    return _sorted(low, rows.counts * (low == high), weighted)


def _sorted_ends(rows: Clusters, is_open: tuple[Table, Table], weighted: bool) -> SortedRows:
    xp = namespace(rows.counts)
    counts = xp.concatenate([rows.counts * ~side for side in is_open], axis=1)
    ends = xp.concatenate(rows.interval, axis=1)
    return _sorted(ends, counts * xp.isfinite(ends), weighted)


def _rounded_to_bins(rows: Clusters, bounds: Table) -> Clusters:
    """Exact values that repeat on a grid stand for their bins, as they do in `fit`."""
    xp, (low, high) = namespace(bounds), rows.interval
    exact = _sorted_exact(rows, weighted=False)
    distinct = 1 + (xp.diff(exact.values, axis=1) > 0).sum(axis=1, keepdims=True)
    repeats = (rows.counts * (low == high)).sum(axis=1, keepdims=True) >= 2 * distinct
    if surely_none(repeats):
        return rows
    step = find_frame(_sorted_exact(rows, weighted=True), discrete=False, robust=True).step
    half = xp.where(repeats & (low == high), step / 2, 0)
    limits = rows.window or Span(bounds[:, :1], bounds[:, 1:])
    return rows._replace(interval=_overlap(Span(low - half, high + half), limits))


def _centre_and_scale(ends: SortedRows, dtype: Any) -> tuple[Table, Table]:
    """The median, and twice the median distance from it of the ends that are not on it."""
    xp = namespace(ends.values)
    quantiles = ends.at_rank(ends.total * ((np.arange(QUANTILES) + 0.5) / QUANTILES).astype(dtype))
    centre = quantiles[:, QUANTILES // 2, None]
    distances = xp.sort(xp.abs(quantiles - centre), axis=1)
    middle = (QUANTILES + (distances == 0).sum(axis=1, keepdims=True) - 1) // 2
    scale = 2 * xp.take_along_axis(distances, middle + (middle < QUANTILES - 1), axis=1)
    return centre.astype(dtype).astype(centre.dtype), scale  # so that `loc` is exact


def _narrow_to_exact(rows: Clusters) -> Clusters:
    xp, (low, high) = namespace(rows.counts), rows.interval
    narrow, middle = high - low < NARROW, (low + high) / 2
    return rows._replace(
        interval=Span(xp.where(narrow, middle, low), xp.where(narrow, middle, high))
    )


def _exact_in_tiles(rows: Clusters, limits: Table, weighted: bool) -> Exact:
    xp, exact = namespace(limits), _sorted_exact(rows, weighted)
    cuts = xp.clip(count_up_to(exact.values, limits), exact.start, exact.stop)
    cuts = xp.concatenate([exact.start, cuts, exact.stop], axis=1)
    counts, mean = exact.totals(cuts, exact.values)
    # Sorting scales a few light weights up, which would set them against the other rows.
    wanted = (rows.counts * (rows.interval.low == rows.interval.high)).sum(axis=1, keepdims=True)
    counts = xp.nan_to_num(counts * (wanted / counts.sum(axis=1, keepdims=True)))
    places = exact.at(cuts[:, :-1]), exact.at(cuts[:, 1:] - 1), mean
    low, high, mean = (xp.where(counts > 0, place, 0) for place in places)
    return Exact(low, high, mean, counts)

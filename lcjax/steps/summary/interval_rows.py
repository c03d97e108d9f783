"""Read rows of intervals: cut them to their windows, and allow for the grid that they lie on."""

from collections.abc import Callable

import jax
import numpy as np

from lcjax.results.status import Status
from lcjax.steps.summary.blocks import find_grid
from lcjax.steps.summary.clusters import Clusters, Span
from lcjax.steps.summary.grid import STEP_TOLERANCE
from lcjax.steps.summary.orientation import times_sign
from lcjax.steps.summary.rows import SortedRows, sort_rows
from lcjax.steps.summary.sorting import sort_with_weights
from lcjax.steps.summary.tables import Table, namespace, surely_none
from lcjax.steps.summary.weights import are_bins, are_whole, as_counts


def read_rows(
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
        weights = xp.where(present, weights, 0)
        counts = xp.nan_to_num(as_counts(weights, _are_counts(weights, interval)))
    faults[Status.NO_DATA] = ~present.any(axis=1, keepdims=True)
    backwards = interval.low > interval.high
    if window:
        seen = _opened(Span(*window))
        backwards |= seen.low > seen.high
        limits = _overlap(seen, limits)
    faults[Status.REVERSED_INTERVAL] = (backwards & present).any(axis=1, keepdims=True)
    rows = Clusters(counts, _overlap(interval, limits), limits if window else None)
    return rows, present, faults


def usable(rows: Clusters) -> Clusters:
    low, high = rows.interval
    fine = (low <= high) & (low < np.inf) & (high > -np.inf)
    return rows._replace(counts=namespace(low).where(fine, rows.counts, 0))


def hull(rows: Clusters) -> Table:
    """The range that some window covers."""
    xp, used = namespace(rows.counts), usable(rows).counts > 0
    assert rows.window is not None
    low = xp.where(used, rows.window.low, np.inf).min(axis=1)
    return xp.stack([low, xp.where(used, rows.window.high, -np.inf).max(axis=1)], axis=1)


def mapped(function: Callable[[Table], Table], rows: Clusters) -> Clusters:
    return Clusters(rows.counts, *jax.tree.map(function, rows[1:]))


def turned(rows: Clusters, sign: Table) -> Clusters:
    interval, window = (span and Span(*times_sign(*span, sign)) for span in rows[1:])
    return rows._replace(interval=interval, window=window)


def sort_counted(values: Table, counts: Table, weighted: bool) -> SortedRows:
    """The finite values that have a count."""
    xp = namespace(values)
    unbounded = xp.zeros_like(values[:, :1]) + np.array([-np.inf, np.inf], values.dtype)
    values = xp.where((counts > 0) & xp.isfinite(values), values, np.nan)
    return sort_rows(values, counts if weighted else None, unbounded, counted=True)


def grid_of_exact_values(rows: Clusters) -> tuple[Table, Table]:
    """The step and a point of the grid on which the exact values repeat. No grid has step 0."""
    xp, (low, high) = namespace(rows.counts), rows.interval
    counts = rows.counts * (low == high)
    distinct = 1 + (xp.diff(sort_counted(low, counts, False).values) > 0).sum(1, keepdims=True)
    repeats = counts.sum(axis=1, keepdims=True) >= 2 * distinct
    if surely_none(repeats):
        return (xp.zeros_like(low[:, :1]),) * 2
    grid = find_grid(sort_counted(low, counts, True), discrete=False, robust=True)
    return xp.where(repeats, grid.step, 0), grid.origin


def limits_between_bins(
    rows: Clusters, is_open: Span, step: Table, origin: Table, bounds: Table
) -> Clusters:
    """A limit on the grid was rounded like the values, so it stands for an edge of its bin.

    As for Kaplan and Meier, "over 52" comes after the values of 52, and so does an entry at 52. But
    where the values stop short of the limit, as they do at a top code, it means "52 or over".
    """
    if surely_none(step > 0):
        return rows
    xp, (low, high), used = namespace(step), rows.interval, rows.counts > 0

    def move(limit: Table, among: Table, outwards: int) -> Table:
        steps = (limit - origin) / step
        on_grid = among & (xp.abs(steps - xp.round(steps)) < STEP_TOLERANCE)
        last = xp.where(used & (low == high), outwards * low, -np.inf).max(1, keepdims=True)
        side = xp.where(outwards * limit > last + step / 2, -outwards, outwards)
        return xp.where(on_grid, limit + side * step / 2, limit)

    lower = move(low, is_open.high & ~is_open.low & (high > low + step / 2), 1)
    upper = move(high, is_open.low & ~is_open.high & (low < high - step / 2), -1)
    window = rows.window
    if window is not None:
        start = move(window.low, (window.low > bounds[:, :1]) & (low > window.low), 1)
        stop = move(window.high, (window.high < bounds[:, 1:]) & (high < window.high), -1)
        window = Span(xp.minimum(start, lower), xp.maximum(stop, upper))
    return Clusters(rows.counts, Span(lower, upper), window)


def as_bins(rows: Clusters, step: Table, bounds: Table) -> Clusters:
    """Exact values on a grid stand for their bins, as they do in `fit`."""
    low, high = rows.interval
    half = namespace(step).where(low == high, step / 2, 0)
    limits = rows.window or Span(bounds[:, :1], bounds[:, 1:])
    return rows._replace(interval=_overlap(Span(low - half, high + half), limits))


def _opened(span: Span) -> Span:
    xp = namespace(span.low)
    return Span(xp.fmax(span.low, -np.inf), xp.fmin(span.high, np.inf))


def _overlap(one: Span, other: Span) -> Span:
    xp = namespace(one.low)
    return Span(xp.maximum(one.low, other.low), xp.minimum(one.high, other.high))


def _are_counts(weights: Table, interval: Span) -> Table:
    xp, whole = namespace(weights), are_whole(weights)
    if surely_none(~whole):
        return whole
    low, high = (xp.where(weights > 0, end, np.nan) for end in interval)
    # Bins do not overlap, so their ends can be sorted apart.
    (low, weights), (high, _) = sort_with_weights(low, weights), sort_with_weights(high, None)
    return whole | are_bins(low, high, weights)

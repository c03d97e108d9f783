"""Sorted rows of data: the only code whose cost grows with the sample size.

Concrete data is handled by NumPy, in float64, and traced data by JAX.
"""

from typing import NamedTuple

import numpy as np

from lcjax.distributions.entrywise import divide, multiply
from lcjax.steps.summary.sorting import sort_with_weights
from lcjax.steps.summary.tables import Table, count_up_to, namespace, sum_between, surely_none, take
from lcjax.steps.summary.weights import are_midpoints, are_whole, as_counts

# So small a part of one value is dropped at each end, where weights may fade for a long way.
NEGLIGIBLE = 1e-4
# A rank this far under a whole number is that number.
RANK_SLACK = 0.01
# A value this many rounding errors past a bound is on it: 3 * 0.4 is within (0, 1.2).
BOUND_ULPS = 2


class SortedRows(NamedTuple):
    """Each row in ascending order, any NaN last. Positions `start` to `stop` are usable."""

    values: Table  # (rows, n)
    weights: Table | None  # (rows, n) counts, 0 where unusable
    weight_before: Table | None  # (rows, n + 1)
    start: Table  # (rows, 1), like the fields below
    stop: Table
    present: Table  # values that are not missing
    total: Table  # usable weight
    unusable_share: Table  # share of the weight that is infinite or out of bounds
    skip: tuple[Table, Table] | None = None  # (rank, count): from that rank on, skip that count

    def at(self, positions: Table) -> Table:
        xp = namespace(self.values)
        return take(self.values, xp.maximum(xp.minimum(positions, self.stop - 1), self.start))

    def at_rank(self, ranks: Table) -> Table:
        """The values that have `ranks` usable units of weight below them."""
        if self.skip is not None:
            ranks = ranks + (ranks >= self.skip[0]) * self.skip[1]
        if self.weight_before is None:
            return self.at(self.start + ranks.astype(self.start.dtype))
        return self.at(count_up_to(self.weight_before, ranks + NEGLIGIBLE) - 1)

    def has_at_most(self, most: Table) -> Table:
        """Whether each row has no more than `most` values, and counts as no more."""
        # Scaled weights may sum to a rounding error more than they should.
        return (self.present <= most) & ~(self.total > most + 0.5)

    def weight_up_to(self, positions: Table) -> Table:
        """The usable weight before these positions."""
        positions = namespace(positions).clip(positions, self.start, self.stop)
        if self.weight_before is None:
            return (positions - self.start).astype(self.values.dtype)
        return take(self.weight_before, positions)

    def totals(self, cuts: Table, centred: Table) -> tuple[Table, Table]:
        """The weight between consecutive cuts, and the weighted mean of `centred` there."""
        xp = namespace(self.values)
        if self.weights is None:
            counts = xp.diff(cuts, axis=1).astype(self.values.dtype)
            return counts, divide(sum_between(centred, cuts), counts)
        counts = sum_between(self.weights, cuts)
        return counts, divide(sum_between(multiply(self.weights, centred), cuts), counts)


def mid_ranks(ranks: Table) -> Table:
    """Halfway between whole ranks, where a slight change of the weights picks the same values."""
    return namespace(ranks).floor(ranks + RANK_SLACK) + 0.5


def sort_rows(
    values: Table, weights: Table | None, bounds: Table, counted: bool = False
) -> SortedRows:
    """Sort each row, and find the finite values within `bounds`, of shape (rows, 2).

    The weights are a user's, unless they are `counted`: known to be counts, whole or not.
    """
    xp = namespace(values)
    if weights is not None:
        values = xp.where(weights > 0, values, xp.nan)
    values, weights = sort_with_weights(values, weights)
    largest = xp.finfo(values.dtype).max
    leeway = BOUND_ULPS * xp.finfo(values.dtype).eps * xp.abs(bounds)
    leeway = xp.minimum(leeway, 0.25)  # never as far as the next integer
    low = xp.maximum(bounds - leeway, -largest)[:, :1]
    high = xp.minimum(bounds + leeway, largest)[:, 1:]
    start, stop, present = _usable_positions(values, low, high)
    if weights is None:
        total = (stop - start).astype(values.dtype)
        unusable = 1 - total / xp.maximum(present, 1)
        return SortedRows(values, None, None, start, stop, present, total, unusable)

    weights = xp.where(xp.isnan(values), 0, weights)
    heaviest = xp.max(weights, axis=1, keepdims=True)
    given = (weights / heaviest).sum(axis=1, keepdims=True)
    weights = xp.where((values >= low) & (values <= high), weights, 0)
    usable = (weights / heaviest).sum(axis=1, keepdims=True)
    weights = as_counts(weights, counted or are_whole(weights) | are_midpoints(values, weights))
    below = xp.cumsum(weights, axis=1)
    above = xp.cumsum(xp.flip(weights, axis=1), axis=1)
    start = (below < NEGLIGIBLE).sum(axis=1, keepdims=True, dtype=start.dtype)
    stop = xp.maximum((above >= NEGLIGIBLE).sum(axis=1, keepdims=True, dtype=stop.dtype), start)
    before = xp.concatenate([xp.zeros_like(usable), below], axis=1)
    total = before[:, -1:]
    return SortedRows(values, weights, before, start, stop, present, total, 1 - usable / given)


def _usable_positions(values: Table, low: Table, high: Table) -> tuple[Table, Table, Table]:
    """In sorted rows, where the values within bounds start and stop, and where NaN starts."""
    if surely_none(~((values[:, :1] >= low) & (values[:, -1:] <= high))):
        length = np.full(low.shape, values.shape[1])
        return 0 * length, length, length
    xp = namespace(values)
    ends = count_up_to(values, xp.concatenate([high, xp.full_like(high, xp.inf)], axis=1))
    return count_up_to(values, low, side="left"), ends[:, :1], ends[:, 1:]

"""Turn each dataset so that it leans to the right.

Many steps run from left to right, or break a tie that way. Once data and its mirror image are the
same to them, they get mirror images as their fits. `steps/mirroring.py` turns the fit back.
"""

from collections.abc import Callable

import numpy as np

from lcjax.steps.summary.rows import SortedRows
from lcjax.steps.summary.tables import Table, count_up_to, namespace, surely_none

# The lean is judged at these shares from each end. They are irrational, so that no rank falls
# between two values, where one side would have to win.
SHARES = tuple((np.arange(1, 12) / 12) ** 2 * np.pi / 6.3)
# It is also judged this count short of the median, which gives the middle value or the middle two.
SHORT_OF_MEDIAN = 0.25
# On a coarse grid those may all be level. Then the counts on the median's two sides decide.
COUNT_WEIGHT = 0.1
# A lean under this is rounding error in symmetric data.
LEAST_LEAN = 1e-4


def leaning_right(rows: SortedRows, known: Table = 0) -> tuple[SortedRows, Table]:
    """The rows times their sign, and that sign. A `known` lean outranks the values' own."""
    xp = namespace(rows.values)
    lean = xp.where(abs(known) > LEAST_LEAN, known, _lean(rows))
    sign = xp.where(lean < -LEAST_LEAN, -1, 1).astype(rows.values.dtype)
    return (rows if surely_none(sign < 0) else _mirrored(rows, sign < 0)), sign


def times_sign(low: Table, high: Table, sign: Table) -> tuple[Table, Table]:
    """The ends of intervals."""
    xp = namespace(sign)
    return xp.where(sign < 0, -high, low), xp.where(sign < 0, -low, high)


def _lean(rows: SortedRows) -> Table:
    """The sum of Bowley's skewness over several pairs of quantiles."""
    xp, ranks = namespace(rows.values), rows.total * np.array(SHARES, rows.total.dtype)
    ranks = xp.concatenate([ranks, rows.total / 2 - SHORT_OF_MEDIAN], axis=1)
    low, high = rows.at_rank(ranks) / 2, rows.at_rank(rows.total - ranks) / 2
    median = low[:, -1:] + high[:, -1:]
    skews = xp.where(high > low, ((high - median / 2) + (low - median / 2)) / (high - low), 0)
    below = rows.weight_up_to(count_up_to(rows.values, 2 * low[:, -1:], "left"))
    through = rows.weight_up_to(count_up_to(rows.values, 2 * high[:, -1:]))
    return skews.sum(axis=1, keepdims=True) + COUNT_WEIGHT * (1 - (below + through) / rows.total)


def _mirrored(rows: SortedRows, turns: Table) -> SortedRows:
    xp, length = namespace(rows.values), rows.values.shape[1]

    def reversed_where(table: Table, change: Callable[[Table], Table]) -> Table:
        if xp is not np:
            return xp.where(turns, change(table[:, ::-1]), table)
        table[turns[:, 0]] = change(table[turns[:, 0], ::-1])  # the sort's own copy
        return table

    # Missing values now come first, so they turn into the least of all.
    values = reversed_where(rows.values, lambda x: xp.fmax(0 - x, -np.inf))
    start = xp.where(turns, length - rows.stop, rows.start)
    stop = xp.where(turns, length - rows.start, rows.stop)
    if rows.weights is None:
        return rows._replace(values=values, start=start, stop=stop)
    weights = reversed_where(rows.weights, lambda x: x)
    before = xp.concatenate([xp.zeros_like(rows.total), xp.cumsum(weights, axis=1)], axis=1)
    return SortedRows(values, weights, before, start, stop, *rows[5:])

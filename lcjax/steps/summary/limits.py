"""Choose where to cut a dataset into blocks: by rank, by value, and beside sudden gaps."""

import numpy as np

from lcjax.steps.summary.rounding import TIE_SHARE
from lcjax.steps.summary.rows import SortedRows, Table, namespace, surely_none, take

# The share of the cuts that are placed by value, not by rank: they expose gaps in the data.
VALUE_CUT_SHARE = 5 / 16
# Those are even within about this many shortest halves, then thin out up to the second figure.
EVEN_REACH, CUT_REACH = 1.5, 25.0
# The share of the cuts by rank, at each end, over which blocks shrink to single values.
TAIL_CUT_SHARE = 0.2
# Summaries with more cuts than this may have to describe modes beyond the reach of those by value.
# They spend the second figure's cuts, on each side, where a block is far wider than its neighbour.
MANY_CUTS, EDGE_CUTS = 200, 8


def block_limits(rows: SortedRows, origin: Table, scale: Table, grain: Table, count: int) -> Table:
    """`count` distances from `origin`, in no order. A block ends with the last value up to one.

    Values less than a `grain` apart may be equal.
    """
    xp, dtype = namespace(rows.values), rows.values.dtype
    by_value = 2 * int(VALUE_CUT_SHARE * (count + 1) / 2)
    by_edge = EDGE_CUTS if count > MANY_CUTS else 0
    by_rank = count - by_value - 2 * by_edge

    # Every rank while there is room; beyond that, ranks that crowd towards both ends.
    index = np.arange(by_rank)
    sizes = np.minimum(np.minimum(index, index[::-1]) / (TAIL_CUT_SHARE * by_rank), 1) ** 3
    share = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    spare = xp.maximum(rows.total - 1 - by_rank, 0)
    ranked = rows.at_rank(index.astype(dtype) + spare * share.astype(dtype) + 0.5) - origin

    reach = np.arcsinh(CUT_REACH / EVEN_REACH)
    grid = EVEN_REACH * np.sinh(np.linspace(-reach, reach, by_value))
    limits = [_around_lumps(ranked, grain), scale * grid.astype(dtype)]
    if by_edge:
        limits += [_past_edges(ranked, by_edge), -_past_edges(-ranked[:, ::-1], by_edge)]
    return xp.concatenate(limits, axis=1)


def _around_lumps(ranked: Table, grain: Table) -> Table:
    """Where several limits fall on one value, move them apart so that it has a block to itself."""
    xp = namespace(ranked)
    tied = xp.diff(ranked, axis=1) <= grain * TIE_SHARE
    if surely_none(tied):
        return ranked
    never = xp.zeros_like(tied[:, :1])
    with_next, with_last = xp.concatenate([tied, never], 1), xp.concatenate([never, tied], 1)
    return ranked + xp.where(with_next, -grain, xp.where(with_last, grain * TIE_SHARE, 0))


def _past_edges(ranked: Table, count: int) -> Table:
    """A few block widths past each of the places where blocks widen the most."""
    xp = namespace(ranked)
    before, after = ranked[:, 2:-1] - ranked[:, :-3], ranked[:, 3:] - ranked[:, 2:-1]
    widest = xp.argsort(xp.where(before > 0, -after / before, 0), axis=1)[:, :count]
    return take(ranked[:, 2:-1] + 2 * before, widest)

"""Choose where to cut a dataset into blocks: by rank, by value, and beside sudden gaps."""

import functools

import numpy as np

from lcjax.steps.sizes import SMALL_WIDE
from lcjax.steps.summary.rounding import TIE_SHARE
from lcjax.steps.summary.rows import SortedRows, mid_ranks
from lcjax.steps.summary.tables import (
    Table,
    count_up_to,
    namespace,
    put,
    surely_none,
    take,
    top_places,
)

# The share of the cuts that are placed by value, not by rank: they expose gaps in the data.
VALUE_CUT_SHARE = 5 / 16
# Those lie at EVEN_REACH * sinh(u), for evenly spaced u: even in the body, and sparse beyond it.
EVEN_REACH = 1.5
# The last of them lies this many shortest halves from the centre.
CUT_REACH = 25.0
# The share of the cuts by rank, at each end, over which blocks shrink to single values.
TAIL_CUT_SHARE = 0.2
# A summary with more cuts than this may have to describe modes beyond `CUT_REACH`.
MANY_CUTS = 200
# It then has this many on each side for edges: where a block is far wider than its neighbour.
EDGE_CUTS = 8
# A large wide summary has this many cuts by value within `CUT_REACH`.
WIDE_VALUE_CUTS = 48
# Its further cuts are this ratio apart. Junk lies several such ratios away.
WIDE_RATIO = 4.0
# It has this many on each side, at CUT_REACH * WIDE_RATIO^k shortest halves from the centre.
FAR_CUTS = 14
# In a wide summary, values are told apart if their gap is over RELATIVE_GRAIN * |value|.
RELATIVE_GRAIN = 1e-4
# A small wide summary places this share of its cuts by rank, and the rest at the widest gaps.
RANK_SHARE = 3 / 4
# It has this many cuts for edges on each side.
SMALL_EDGE_CUTS = 2


def block_limits(rows: SortedRows, origin: Table, scale: Table, grain: Table, count: int) -> Table:
    """`count` distances from `origin`, in no order. A block ends with the last value up to one.

    Values less than a `grain` apart may be equal.
    """
    by_value = 2 * int(VALUE_CUT_SHARE * (count + 1) / 2)
    by_edge = EDGE_CUTS if count > MANY_CUTS else 0
    ranked = _by_rank(rows, count - by_value - 2 * by_edge) - origin
    limits = [_around_lumps(ranked, grain), _by_value(scale, by_value), *_by_edge(ranked, by_edge)]
    return namespace(ranked).concatenate(limits, axis=1)


def wide_limits(
    rows: SortedRows, origin: Table, centre: Table, scale: Table, step: Table, count: int
) -> Table:
    """The same for data that may span many orders of magnitude, from 0 or from its `centre`."""
    xp, dtype = namespace(rows.values), rows.values.dtype
    least = xp.maximum(step, np.finfo(dtype).tiny)
    if count < SMALL_WIDE.blocks:
        return _by_rank_and_gap(rows, origin, centre, scale, least, count) - origin
    far = CUT_REACH * scale * (WIDE_RATIO ** np.arange(1, FAR_CUTS + 1)).astype(dtype)
    # Zero has a block to itself: it is the likeliest atom, and has no logarithm.
    fixed = [centre - far, centre + far, -least, 0 * least]
    fixed = xp.concatenate(fixed, axis=1) - origin
    by_value = centre - origin + _by_value(scale, WIDE_VALUE_CUTS)
    by_rank = count - fixed.shape[1] - WIDE_VALUE_CUTS - 2 * EDGE_CUTS
    ranked = _by_rank(rows, by_rank) - origin
    grain = xp.maximum(least, RELATIVE_GRAIN * xp.abs(ranked))
    limits = [_around_lumps(ranked, grain), by_value, fixed, *_by_edge(ranked, EDGE_CUTS)]
    return xp.concatenate(limits, axis=1)


def tile_limits(
    rows: SortedRows, origin: Table, scale: Table, grain: float, reach: Table, count: int
) -> Table:
    """The same for the ends of intervals, whose mass may lie up to `reach` scales away."""
    ranked = _around_lumps(_by_rank(rows, count // 2) - origin, grain * scale)
    xp, even = namespace(ranked), np.linspace(-1, 1, count - count // 2, dtype=ranked.dtype)
    by_value = scale * EVEN_REACH * xp.sinh(xp.arcsinh(reach / EVEN_REACH) * even)
    return xp.concatenate([ranked, by_value], axis=1)


def _by_rank_and_gap(
    rows: SortedRows, origin: Table, centre: Table, scale: Table, least: Table, count: int
) -> Table:
    """`count` values after which to cut: by rank, beside zero and edges, and at the widest gaps.

    A gap is measured against its distance from the centre, as a logarithm would see it. So junk and
    valleys get cuts of their own, and so does every value if there are few enough.
    """
    xp = namespace(rows.values)

    def grain(values: Table) -> Table:
        return xp.maximum(least, RELATIVE_GRAIN * xp.abs(values - origin))

    values = xp.clip(rows.values, rows.at(rows.start), rows.at(rows.stop))
    values = xp.pad(values, ((0, 0), (1, max(count - values.shape[1], 1))), "edge")
    below, gaps = values[:, :-1], xp.diff(values, axis=1)
    # The centre is moved a little, so that the gaps of a grid on its two sides do not tie.
    widths = gaps / (scale + xp.abs(below + gaps / 2 - (centre + scale / 1000 * np.pi)))
    widths = xp.where(gaps > TIE_SHARE * least, widths, 0)

    ranked = _by_rank(rows, int(RANK_SHARE * count))
    # Zero has a block to itself: it is the likeliest atom, and has no logarithm.
    fixed = [_around_lumps(ranked, grain(ranked)), -least, 0 * least]
    fixed = xp.concatenate(fixed + _by_edge(ranked, SMALL_EDGE_CUTS), axis=1)
    places = count_up_to(rows.values, fixed)
    widths = put(widths, places, xp.where(take(widths, places) > 0, np.inf, 0))
    found = take(below, top_places(widths, count))
    return found + TIE_SHARE * grain(found)


def _by_rank(rows: SortedRows, count: int) -> Table:
    """Every rank while there is room; beyond that, ranks that crowd towards both ends."""
    index, dtype = np.arange(count), rows.values.dtype
    spare = namespace(rows.total).maximum(rows.total - 1 - count, 0)
    ranks = index.astype(dtype) + spare * _crowded_shares(count).astype(dtype)
    return rows.at_rank(mid_ranks(ranks + 0.5))


@functools.cache
def _crowded_shares(count: int) -> np.ndarray:
    index = np.arange(count)
    sizes = np.minimum(np.minimum(index, index[::-1]) / (TAIL_CUT_SHARE * count), 1) ** 3
    return (np.cumsum(sizes) - sizes / 2) / sizes.sum()


def _by_value(scale: Table, count: int) -> Table:
    return scale * _thinning_places(count).astype(scale.dtype)


@functools.cache
def _thinning_places(count: int) -> np.ndarray:
    reach = np.arcsinh(CUT_REACH / EVEN_REACH)
    return EVEN_REACH * np.sinh(np.linspace(-reach, reach, count))


def _by_edge(ranked: Table, count: int) -> list[Table]:
    return [_past_edges(ranked, count), -_past_edges(-ranked[:, ::-1], count)] if count else []


def _around_lumps(ranked: Table, grain: Table) -> Table:
    """Where several limits fall on one value, move them apart so that it has a block to itself."""
    xp = namespace(ranked)
    tied = xp.diff(ranked, axis=1) <= xp.broadcast_to(grain * TIE_SHARE, ranked.shape)[:, 1:]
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

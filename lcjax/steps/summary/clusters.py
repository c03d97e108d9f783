"""Reduce rows of intervals to a fixed number of clusters, each of rows that are nearly alike.

Every end of a row lies in a tile. Interleaving the bits of those tiles' numbers orders the rows
along a Z-shaped curve, and cutting that where the highest bits change gives the finest even
partition that the budget allows. The bins of a histogram stay as they are.
"""

from typing import NamedTuple

import numpy as np

from lcjax.steps.summary.tables import Table, namespace, sum_between, surely_none, take

# The bits in a tile's number. Those of four ends, and a kind of row, fit in one int32.
TILE_BITS = 7
TILES = 2**TILE_BITS
# A fit's time follows this. Twice as many gain under 0.001 in total variation at n = 1,000.
CLUSTERS = TILES

# A tile's number, with room between its bits for those of three more.
_SPREAD = sum((np.arange(TILES, dtype=np.int32) >> bit & 1) << 4 * bit for bit in range(TILE_BITS))
# The kinds of row, in the bits above those of the tiles, so that no cluster mixes them.
_EXACT = 1 << 4 * TILE_BITS
_CENSORED = 2 << 4 * TILE_BITS
_UNUSED = 3 << 4 * TILE_BITS


class Span(NamedTuple):
    low: Table
    high: Table


class Clusters(NamedTuple):
    counts: Table  # (clusters,)
    interval: Span  # `low == high` for exact values
    window: Span | None


def cluster(rows: Clusters, tiles: list[Table], censored: Table) -> Clusters:
    """`rows` has a cluster for each row, and `tiles` says where each of their ends lies."""
    xp = namespace(rows.counts)
    # The likelihood needs the windows less finely, so they take one bit fewer.
    spread = [xp.asarray(_SPREAD)[tile >> (i >= 2)] << 3 - i for i, tile in enumerate(tiles)]
    keys = sum(spread) + _EXACT * (rows.interval.low == rows.interval.high).astype(np.int32)
    keys = xp.where(rows.counts > 0, keys + _CENSORED * censored.astype(np.int32), _UNUSED)
    order = xp.argsort(keys, axis=1)
    cuts = _cuts(take(keys, order), CLUSTERS)
    weights = take(rows.counts, order)
    counts = sum_between(weights, cuts)

    def mean(field: Table) -> Table:
        return sum_between(weights * field, cuts) / xp.where(counts > 0, counts, 1)

    ends = [take(end, order) for end in rows.interval]
    low, high = map(mean, ends)
    if not surely_none(low < high):
        # Narrow intervals that differ in place become one as wide as they are together.
        scatter = xp.minimum(mean(ends[0] ** 2) - low**2, mean(ends[1] ** 2) - high**2)
        scatter, width = xp.maximum(scatter, 0), high - low
        margin = xp.where(low < high, 6 * scatter / (xp.sqrt(width**2 + 12 * scatter) + width), 0)
        low, high = low - margin, high + margin
    if rows.window is None:
        return Clusters(counts, Span(low, high), None)
    window = Span(*(mean(take(end, order)) for end in rows.window))
    return Clusters(counts, Span(*(xp.clip(end, *window) for end in (low, high))), window)


def _cuts(keys: Table, count: int) -> Table:
    """Where the clusters of sorted keys start, and where the last one stops."""
    xp = namespace(keys)
    used = (keys < _UNUSED).sum(axis=1, keepdims=True)
    changes = xp.where(keys[:, 1:] < _UNUSED, keys[:, 1:] ^ keys[:, :-1], 0)
    changes = xp.pad(changes, ((0, 0), (0, max(count - keys.shape[1], 0))))
    greatest = xp.argsort(-changes, axis=1, stable=True)[:, : count - 1]
    inner = xp.sort(xp.where(take(changes, greatest) > 0, greatest + 1, used), axis=1)
    return xp.concatenate([0 * used, inner, used], axis=1)

"""Complete the data: spread each interval as the working model expects, and add unseen values."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import safe_divide
from lcjax.steps.censoring.masses import Beyond, Masses, Place, overlaps
from lcjax.steps.curve import Curve
from lcjax.steps.short_arrays import pick, running_sum
from lcjax.steps.summary import Blocks
from lcjax.steps.summary.clusters import Span
from lcjax.steps.summary.intervals import IntervalSummary

# An interval with less of the model's mass than this is a stray, and is spread by length instead.
STRAY_MASS = 1e-9
# One row stands for at most this many unseen ones, so that float32 still counts single values.
MOST_UNSEEN = 1e4
# The completed data ends where less than this count is left, as a sample would.
LAST_COUNT = 0.5
# A tile that gets less than this count is a gap.
TRACE = 1e-3


class Packing(NamedTuple):
    """The tiles that are in use become consecutive blocks."""

    block_of: Array  # (tiles,): each tile's block, or past the last if it has none

    @classmethod
    def of(cls, used: Array) -> Self:
        return cls(jnp.where(used, running_sum(used).astype(jnp.int32) - 1, len(used)))

    def pack(self, field: Array, filler: Array | float) -> Array:
        return jnp.full_like(field, filler).at[self.block_of].set(field, mode="drop")

    def by_tile(self, field: Array) -> Array:
        return pick(jnp.append(field, 0), self.block_of)

    def blocks(self, low: Array, high: Array, mean: Array, counts: Array, bounds: Array) -> Blocks:
        last = jnp.where(self.block_of < len(counts), high, -jnp.inf).max()
        low, high, mean = (self.pack(field, last) for field in (low, high, mean))
        zero = jnp.zeros_like(last)
        return Blocks(low, high, mean, self.pack(counts, 0), zero, bounds, in_lumps=zero)


class Completion(NamedTuple):
    blocks: Blocks
    packing: Packing
    spread: Array  # (clusters, tiles): how a row of each cluster is shared out, up to a factor
    seen: Array  # (tiles,): the count from rows, without what the windows hid


def complete(summary: IntervalSummary, working: Curve, shares: Array) -> Completion:
    """`shares` of the clusters are not noise. Only those stand for unseen values."""
    masses, rows, exact = Masses.of(working), summary.clusters, summary.exact
    edges = jnp.clip(summary.edges, *summary.bounds)

    def beyond(x: Array) -> Beyond:
        return masses.beyond(Place.of(working.knots, x))

    at_edges = beyond(edges)
    start, stop = (Beyond(*(field[part] for field in at_edges)) for part in jnp.s_[:-1, 1:])
    is_exact = rows.interval.low == rows.interval.high
    first, last = map(beyond, rows.interval)
    is_stray = (masses.between(first, last)[0] < STRAY_MASS) | is_exact
    by_length = _by_length(summary.edges, rows.interval)
    spread = jnp.where(is_stray[:, None], by_length, overlaps(at_edges, first, last))
    weights = safe_divide(rows.counts, spread @ jnp.ones_like(exact.counts))
    imputed, strays = (weights * among @ spread for among in (~is_stray, is_stray & ~is_exact))
    seen = exact.counts + imputed + strays

    tile_masses, tile_means = masses.between(start, stop)
    if rows.window is not None:
        first, last = map(beyond, rows.window)
        drawn = shares * rows.counts / jnp.maximum(masses.between(first, last)[0], 1 / MOST_UNSEEN)
        imputed += drawn @ jnp.maximum(tile_masses - overlaps(at_edges, first, last), 0)
    so_far = imputed + exact.counts
    further = jnp.minimum(running_sum(so_far), running_sum(so_far, reverse=True))
    imputed = jnp.where((further > LAST_COUNT) & (imputed > TRACE), imputed, 0)
    strays = jnp.where(strays > TRACE, strays, 0)

    counts = jnp.stack([exact.counts, imputed, strays])
    low = jnp.where(counts > 0, jnp.stack([exact.low, start.x, edges[:-1]]), jnp.inf).min(axis=0)
    high = jnp.where(counts > 0, jnp.stack([exact.high, stop.x, edges[1:]]), -jnp.inf).max(axis=0)
    means = jnp.stack([exact.mean, tile_means, (edges[:-1] + edges[1:]) / 2])
    total = counts.sum(axis=0)
    mean = jnp.clip((counts * means).sum(axis=0) / total, low, high)

    packing = Packing.of(total > 0)
    return Completion(packing.blocks(low, high, mean, total, summary.bounds), packing, spread, seen)


def _by_length(edges: Array, interval: Span) -> Array:
    """Overlaps with the tiles, on an axis that shrinks far out. A point has the tile it is in."""
    low, high = interval.low[:, None], interval.high[:, None]
    shared = jnp.minimum(high, edges[1:]) - jnp.maximum(low, edges[:-1])
    holds = ((edges[:-1] < high) | (edges[:-1] == edges[0])) & (high <= edges[1:])
    nearness = 1 / (1 + edges[:-1] ** 2 + edges[1:] ** 2)
    return jnp.where(low < high, jnp.maximum(shared, 0) * nearness, holds)

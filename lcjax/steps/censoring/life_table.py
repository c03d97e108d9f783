"""The distribution of rows over their tiles, assuming no shape.

Censoring on the right and late entry are handled exactly, by the product of Kaplan and Meier. Any
other row is first shared out over its tiles as a guess expects, and a window that ends adds the
values that it hid, as in Turnbull's algorithm. Feeding the answer back as the guess solves both.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import safe_divide
from lcjax.steps.censoring.completion import MOST_UNSEEN
from lcjax.steps.short_arrays import running_sum, shift
from lcjax.steps.summary.clusters import Span
from lcjax.steps.summary.intervals import ByTile, IntervalSummary

# Before most rows have entered, one death among very few would end the curve. So at least this many
# are taken to be at risk.
LEAST_AT_RISK = 5.0
# A mean of ends that lie on a bound may miss it by this share.
BLUR = 1e-5


class Windows(NamedTuple):
    counts: Array  # (clusters,)
    covers: Array  # (clusters, tiles): the share of each tile that a window covers
    past: Array  # the same for what lies beyond it


class Step(NamedTuple):
    """All but the last have an entry for each tile."""

    masses: Array
    events: Array  # the count of the rows that end in it
    survivors: Array  # the count at risk that does not
    left_over: Array  # the mass past the last row


class LifeTable(NamedTuple):
    """The rows that are not junk, tile by tile."""

    edges: Array  # within the bounds
    exact: Array  # (tiles,), like the next three
    censored: Array
    waiting: Array  # censored rows that are still at risk
    absent: Array  # rows that have yet to enter
    counts: Array  # (clusters,): of the rows that are not exact
    closed: Array  # the same, less those that are open above
    covers: Array  # (clusters, tiles): the share of each tile that an interval covers
    windows: Windows | None

    @classmethod
    def of(cls, rows: IntervalSummary, is_junk: Array) -> Self:
        edges, (counts, interval, window) = jnp.clip(rows.edges, *rows.bounds), rows.clusters
        covers, is_exact = covering(edges, interval), interval.low == interval.high
        holds = (edges[:-1] <= interval.high[:, None]) & (interval.high[:, None] <= edges[1:])
        junk = counts * (jnp.where(is_exact[:, None], holds, covers) @ (1.0 - is_junk) == 0)
        counts -= junk
        censored = rows.censored._replace(counts=rows.censored.counts * ~is_junk)
        absent, windows = 0 * edges[1:], None
        if window is not None and rows.entries is not None:
            entered = lying_past(edges, window.low)
            absent = jnp.maximum(_yet_to_come(edges, rows.entries) - junk @ (1 - entered), 0)
            absent = jnp.where(edges[1:] > edges[0], absent, 0)
            past = lying_past(edges, window.high)
            past *= ~on_bound(rows, window.high, 1)[:, None]
            windows = Windows(counts, entered - past, past)
        counts *= ~is_exact
        closed = counts * ~on_bound(rows, interval.high, 1)
        by_tile = rows.exact.counts * ~is_junk, censored.counts, _yet_to_come(edges, censored)
        return cls(edges, *by_tile, absent, counts, closed, covers, windows)

    @property
    def n(self) -> Array:
        return self.exact.sum() + self.counts.sum()

    @property
    def needs_guess(self) -> Array:
        """If not, one step is the answer."""
        return (self.closed.sum() > 0) | self.has_window_ends

    @property
    def has_window_ends(self) -> Array:
        if self.windows is None:
            return jnp.asarray(False)
        return (self.windows.counts @ self.windows.past).sum() > 0

    def step(self, guess: Array) -> Step:
        """One step of EM from a `guess` of the tiles' masses."""
        weights = safe_divide(self.closed, self.covers @ guess)
        events = self.exact + guess * (weights @ self.covers)
        later = shift(running_sum(events, reverse=True), -1) + self.waiting
        survivors = jnp.maximum(later - self.absent, jnp.minimum(later, LEAST_AT_RISK))
        if self.windows is not None:
            counts, covers, past = self.windows
            hidden = jnp.minimum(safe_divide(past @ guess, covers @ guess), MOST_UNSEEN)
            survivors += (counts * hidden) @ covers
        falls = jnp.log1p(events / jnp.maximum(survivors, jnp.finfo(guess.dtype).eps * self.n))
        masses = jnp.exp(-shift(running_sum(falls), 1)) * safe_divide(events, events + survivors)
        return Step(masses, events, survivors, jnp.exp(-falls.sum()))


def covering(edges: Array, span: Span) -> Array:
    """The share of each tile that each span covers. A tile of no width goes with the one below."""
    low, high, widths = span.low[..., None], span.high[..., None], jnp.diff(edges)
    shared = jnp.maximum(jnp.minimum(high, edges[1:]) - jnp.maximum(low, edges[:-1]), 0)
    return jnp.where(widths > 0, shared / widths, (low < edges[1:]) & (edges[1:] <= high))


def lying_past(edges: Array, x: Array) -> Array:
    """The share of each tile that lies above each `x`."""
    return covering(edges, Span(x, x + jnp.inf))


def on_bound(rows: IntervalSummary, ends: Array, side: int) -> Array:
    """Whether these ends are open on the lower (-1) or the upper (1) side."""
    bound = jnp.minimum(side * rows.bounds[(side + 1) // 2], rows.reach)
    return side * ends >= bound - BLUR * jnp.abs(bound)


def closed_counts(rows: IntervalSummary) -> Array:
    """The counts of the clusters that are open on neither side."""
    counts, (low, high), _ = rows.clusters
    return counts * ~on_bound(rows, low, -1) * ~on_bound(rows, high, 1)


def _yet_to_come(edges: Array, places: ByTile) -> Array:
    """For each tile, the count of the places after it, and of its own by the part before them."""
    before = jnp.clip(safe_divide(places.mean - edges[:-1], jnp.diff(edges), 1.0), 0, 1)
    return running_sum(places.counts, reverse=True) - (1 - before) * places.counts

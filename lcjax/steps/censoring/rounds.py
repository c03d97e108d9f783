"""Alternate between completing the data, finding its noise, and refitting the working model."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import safe_divide
from lcjax.results.doubts import MUCH_ASIDE
from lcjax.results.status import Status
from lcjax.steps.censoring.completion import Completion, complete
from lcjax.steps.censoring.life_table import on_bound
from lcjax.steps.censoring.pilot import Pilot, least_censored, quartiles
from lcjax.steps.censoring.working_model import fit_working_model
from lcjax.steps.choice.frames import centre_and_scale, quantiles_of
from lcjax.steps.curve import Curve
from lcjax.steps.mirroring import restore_values
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.polish.shapes import SMOOTH, smooth_prior
from lcjax.steps.sizes import LARGE
from lcjax.steps.summary import Summary
from lcjax.steps.summary.clusters import Clusters
from lcjax.steps.summary.intervals import NARROW, IntervalSummary, share_a_point


class Round(NamedTuple):
    screens: Any  # whether it looks for noise
    steps: Any  # of Fisher scoring, for the next working model


# Data completed under a poor model has false shelves, so the first two rounds seek no noise.
ROUNDS = [
    Round(np.bool_(screens), np.int32(steps))
    for screens, steps in [(False, 9), (False, 4), (True, 4), (True, 0)]
]
# Those two leave out what lies more than this many scales from the centre.
FENCE = 6.0
# Rough enough for an edge or a kink in a hidden stretch. A third more costs smooth shapes a tenth.
ROUGHNESS = 1.4 * SMOOTH

Screened = tuple[Refit, Array]  # a rough fit, and the dispersion


class Kept(NamedTuple):
    """What a fit kept of the rows."""

    total: Array
    share: Array
    event_share: Array  # of the rows that are not censored

    @classmethod
    def of(cls, rows: IntervalSummary, count: Array, lost_events: Array) -> Self:
        total, usable = rows.clusters.counts.sum(), 1 - rows.unusable_share
        events = rows.clusters.counts @ is_event(rows)
        outside = total * (1 / usable - 1)  # of the support, and so surely not censored
        lost = safe_divide(lost_events + outside, events + outside)
        return cls(count, count / total * usable, 1 - lost)


class State(NamedTuple):
    working: Curve
    shares: Array  # of each cluster, that are not noise


class Rescaling(NamedTuple):
    """The completed data's centre and scale, in the units of the rows."""

    shift: Array
    stretch: Array

    def into(self, x: Array) -> Array:
        return (x - self.shift) / self.stretch

    def back(self, curve: Curve) -> Curve:
        knots = self.shift + self.stretch * curve.knots
        return Curve(knots, curve.heights, curve.slopes / self.stretch)


class Completed(NamedTuple):
    """The completed data, apart from its summary."""

    completion: Completion
    rescaling: Rescaling


def begin(rows: IntervalSummary, seen_in: IntervalSummary, pilot: Pilot) -> State:
    """The `pilot` was learnt from `seen_in`, which may be another summary of the same `rows`."""
    near, near_tiles = _within_fence(rows)
    working = _tent(_domain(rows, near, near_tiles), *_start(rows, seen_in, pilot))
    return State(working, near.astype(rows.clusters.counts.dtype))


def completed(rows: IntervalSummary, state: State, round_: Round) -> tuple[Summary, Completed]:
    """The data that the working model expects, given the rows."""
    clusters, exact = (
        part._replace(counts=part.counts * (round_.screens | is_near))
        for part, is_near in zip((rows.clusters, rows.exact), _within_fence(rows), strict=True)
    )
    completion = complete(rows._replace(clusters=clusters, exact=exact), *state)
    summary, rescaling = _standardised(rows, completion)
    summary = summary._replace(censored=rows.clusters.counts @ ~is_event(rows))
    return summary, Completed(completion, rescaling)


def unscreened(summary: Summary) -> Screened:
    """A rough curve through all the data. Only the last round's dispersion is used."""
    blocks = summary.blocks
    return refit(blocks, Refit.blank(blocks), True, False), jnp.ones_like(summary.scale)


def next_working_model(
    rows: IntervalSummary, summary: Summary, done: Completed, fit: Refit, round_: Round
) -> tuple[State, Summary, Kept]:
    """From the rows whose completed data the `fit` kept. The summary gets its status."""
    (completion, rescaling), clusters = done, rows.clusters
    tiles = completion.packing.by_tile(safe_divide(fit.counts, summary.blocks.counts))
    in_use = completion.packing.by_tile(jnp.ones_like(tiles))
    shares = safe_divide(completion.spread @ tiles, completion.spread @ in_use)
    shares = jnp.where(round_.screens, shares, _within_fence(rows)[0])

    spans = jax.tree.map(rescaling.into, (clusters.interval, clusters.window))
    ends = rescaling.into(_domain(rows, shares > 0.5, tiles > 0.5))
    prior = smooth_prior(fit.data, ROUGHNESS, fit.curve)
    clean = Clusters(clusters.counts * shares, *spans)
    working = rescaling.back(fit_working_model(clean, fit, prior, ends, round_.steps))

    noise = completion.packing.by_tile(summary.blocks.counts - fit.counts)
    lost_events = (clusters.counts * (1 - shares)) @ is_event(rows)
    # A row beyond all reach is in no tile.
    lost = jnp.maximum(jnp.clip(noise, 0, completion.seen).sum(), lost_events)
    summary = summary._replace(status=_status(rows, shares, rescaling))
    return State(working, shares), summary, Kept.of(rows, clusters.counts.sum() - lost, lost_events)


def _within_fence(rows: IntervalSummary) -> tuple[Array, Array]:
    """Which clusters reach inside it, and which tiles of exact values."""
    low, high = rows.clusters.interval
    return (high > -FENCE) & (low < FENCE), jnp.abs(rows.exact.mean) < FENCE


def _start(rows: IntervalSummary, seen_in: IntervalSummary, pilot: Pilot) -> Array:
    """The pilot's centre and scale, in the units of the `rows`."""
    x = restore_values(seen_in, seen_in.loc + seen_in.scale * quartiles(seen_in, pilot))
    x = restore_values(rows, jnp.where(rows.is_log & ~seen_in.is_log, jnp.log(x), x))
    low, centre, high = (x - rows.loc) / rows.scale
    start = jnp.stack([centre, jnp.fmax(jnp.abs(high - low), 1)])
    return jnp.where(jnp.abs(start).sum() < rows.reach, start, jnp.array([0, 1]))


def is_event(rows: IntervalSummary) -> Array:
    """For each cluster, whether it is not censored. If all are, all count."""
    counts, (low, high), _ = rows.clusters
    is_open = (rows.is_open[0] & on_bound(rows, low, -1)) | on_bound(rows, high, 1)
    # A limit very near a bound made its rows exact, but they are censored all the same.
    is_beside = rows.is_open[:, None] & (jnp.abs(low - rows.bounds[:, None]) < NARROW)
    closed = (~is_open | (low == high)) & ~(is_beside.any(axis=0) & (low == high))
    return closed | (counts @ closed == 0)


def _status(rows: IntervalSummary, shares: Array, rescaling: Rescaling) -> Array:
    """What the noise leaves may fix no distribution, or leave its bulk beyond all reach."""
    loose = share_a_point(rows.clusters.interval, (shares > 0.5) & (rows.clusters.counts > 0))[0]
    loose |= ~(jnp.abs(rescaling.shift) + rescaling.stretch < rows.reach / 2)
    loose |= _loses_censored(rows, shares)
    return jnp.where(loose & (rows.status == Status.OK), Status.UNDETERMINED, rows.status)


def _loses_censored(rows: IntervalSummary, shares: Array) -> Array:
    """Whether the curve took a cured share, timeouts or non-detects for noise.

    Typos would strike events as often as censored rows. And where many events go too, it is a heavy
    tail that was cut off, as `fit` would cut it.
    """
    counts, events = rows.clusters.counts, is_event(rows)
    lost = counts * (shares < 0.5)
    rate = (lost @ events) / (counts @ events)
    return ((lost - rate * counts) @ ~events >= least_censored(counts.sum())) & (rate <= MUCH_ASIDE)


def _domain(rows: IntervalSummary, clusters: Array, tiles: Array) -> Array:
    """How far these rows let the mass lie. Past a hard edge, a row that is open there does not."""
    clusters &= rows.clusters.counts > 0
    tiles &= rows.exact.counts > 0
    (low, high), window = rows.clusters.interval, rows.clusters.window
    wide = clusters & (low < high)
    bottom, top = jnp.clip(rows.bounds, -rows.reach, rows.reach)
    lows = jnp.where(tiles, rows.exact.low, top), jnp.where(wide & (high < rows.reach), low, top)
    highs = (
        jnp.where(tiles, rows.exact.high, bottom),
        jnp.where(wide & (low > -rows.reach), high, bottom),
    )
    least, greatest = jnp.concatenate(lows).min(), jnp.concatenate(highs).max()
    if window is not None:  # where some rows could not be seen, the lack of any proves no edge
        least = jnp.where((clusters & (window.low > least)).any(), bottom, least)
        greatest = jnp.where((clusters & (window.high < greatest)).any(), top, greatest)
    return jnp.clip(jnp.stack([least, greatest]), bottom, top)


def _tent(ends: Array, centre: Array, scale: Array) -> Curve:
    """A curve with exponential tails."""
    inner = jnp.clip(centre + scale * jnp.linspace(-FENCE, FENCE, LARGE.knots - 2), *ends)
    knots = jnp.concatenate([ends[:1], inner, ends[1:]])
    heights = -2 * jnp.sqrt(1 + ((knots - centre) / scale) ** 2)
    return Curve(knots, heights, safe_divide(jnp.diff(heights), jnp.diff(knots)))


def _standardised(rows: IntervalSummary, completion: Completion) -> tuple[Summary, Rescaling]:
    blocks = completion.blocks
    shift, stretch = centre_and_scale(quantiles_of(blocks))
    loc = rows.loc + rows.scale * shift
    rescaling = Rescaling((loc - rows.loc) / rows.scale, stretch)  # as `loc` was rounded
    low, high, mean, bounds = map(rescaling.into, (*blocks[:3], blocks.bounds))
    blocks = blocks._replace(low=low, high=high, mean=mean, bounds=bounds)
    return rows.to_summary(blocks)._replace(loc=loc, scale=rows.scale * stretch), rescaling

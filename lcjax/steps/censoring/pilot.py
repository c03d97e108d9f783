"""The nonparametric estimate from censored and truncated rows, which is called their *pilot*.

It assumes no shape, and so can contradict a log-concave fit. The axis is standardised and cut into
fixed cells, the *tiles*, and the estimate is a mass for each.

1. Rows beyond a gap that no tail would leave are outliers (junk), and are dropped. They would
   otherwise take all the mass that censoring leaves over.
2. The estimate is Kaplan and Meier's; or with intervals Turnbull's, by EM. Between steps the masses
   are smoothed, which decides only where the mass lies within a wide interval.
3. Where few rows are left at risk, the estimate is too noisy to use. So the part inside is *shown*,
   and each *hidden* end beyond it keeps only its total mass, as an exponential tail.

A row is *open* on a side if its interval has no end there. Pairs are (lower, upper). For each tile,
`rows` has the count and the range of the `exact` values, of all finite `ends`, and of the limits of
rows that are open below (`undetected`) or above (`censored`). Its `clusters` are the intervals,
with like ones merged, and its `step` is the unit of rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import OUTWARDS, safe_divide
from lcjax.steps.censoring import hidden
from lcjax.steps.censoring.completion import TRACE, Packing
from lcjax.steps.censoring.life_table import (
    LifeTable,
    Step,
    closed_counts,
    covering,
    lying_past,
    on_bound,
)
from lcjax.steps.choice.exploration import FENCED_SHARE
from lcjax.steps.choice.fence import is_junk
from lcjax.steps.control import once_if
from lcjax.steps.quantiles import histogram_quantiles
from lcjax.steps.short_arrays import first_true, pick, running_sum
from lcjax.steps.summary import Blocks, Summary
from lcjax.steps.summary.clusters import Span
from lcjax.steps.summary.intervals import IntervalSummary
from lcjax.steps.summary.lumps import widen_lumps
from lcjax.steps.summary.ties import Ties

# The shown part ends where min(SHOWN_ROWS, n / 4) rows are left. Beyond, one event moves it far.
SHOWN_ROWS = 10.0
# A lone censored row far past all others may be a typo. This many are not.
FEWEST_CENSORED = 2.0
# The smoothing's standard deviation, in scales near the centre and in e-folds far from it. Twice
# this would widen the law of rows that are all censored by a tenth.
BANDWIDTH = 0.12
# The steps end when the cdf moves by under TOLERANCE / sqrt(n), a small part of its standard error.
TOLERANCE = 0.05
# The limit on steps, so that one slow dataset cannot hold up its chunk.
MOST_STEPS = 48

# A guess, the step from it, how far that moved, and the count of steps.
_State = tuple[Array, Step, Array, Array]


class Pilot(NamedTuple):
    """The first four fields have an entry for each tile."""

    is_junk: Array  # whether its rows are outliers
    exact: Array  # the shown mass from exact values
    spread: Array  # and from intervals
    events: Array  # the count of the rows that gave it
    hidden: hidden.Hidden  # the two tails
    span: Array  # (2,): the least and the greatest end that is not junk

    def masses(self, edges: Array) -> Array:
        return self.exact + self.spread + self.hidden.masses(edges)


class Shown(NamedTuple):
    """The shown part as ordinary data, of as many values as there are rows that end in it."""

    summary: Summary
    packing: Packing  # which tile became which of its blocks
    exact_share: Array  # of its count: what came from exact values


def learn_pilot(rows: IntervalSummary) -> Pilot:
    junk, far_open = _junk(rows)
    table, ends = LifeTable.of(rows, junk), jnp.where(junk, 0, rows.ends.counts)
    lowest = jnp.where(ends > 0, rows.ends.low, jnp.inf).min() - rows.step / 2
    highest = jnp.where(ends > 0, rows.ends.high, -jnp.inf).max() + rows.step / 2
    span = jnp.clip(jnp.stack([lowest, highest]), *rows.bounds)
    found = smoothed_em(table, rows.centre, span[1])

    below, above, hides_above, start = _hidden_tiles(rows, table, ends, far_open)
    lower, upper = found.masses @ below, hides_above * (found.masses @ above + found.left_over)
    # Each tail falls at the hazard that the nearest rows show.
    known = covering(table.edges, Span(*span)) * jnp.diff(table.edges), found.masses, found.events
    hazards = hidden.hazards(jnp.stack(known) * ~below, jnp.stack([lower, found.left_over]))
    tails = hidden.extend(jnp.stack([lower, upper]), start, hazards, rows.bounds)
    masses, events = (jnp.where(below | above, 0, x) for x in (found.masses, found.events))
    exact = masses * jnp.minimum(safe_divide(table.exact, events), 1)
    return Pilot(junk, exact, masses - exact, events, tails, span)


def _hidden_tiles(
    rows: IntervalSummary, table: LifeTable, ends: Array, far_open: Array
) -> tuple[Array, ...]:
    """Which tiles are hidden below, and which above; whether there is an upper tail; and where the
    two tails start. `ends` counts each tile's ends, and `far_open` is from `_junk`."""
    # The shown tiles run from `first` to `last`: enough ends lie beyond each.
    edges, index, least = table.edges, np.arange(len(ends)), least_shown(table)
    first = first_true(running_sum(ends) >= least)
    last = first_true(running_sum(ends, reverse=True) < least) - 1
    # A tail that began before a gap would spread the rows beyond it all over that gap.
    first = jnp.minimum(first, first_true(far_open[0]))
    last = jnp.maximum(last, jnp.where(far_open[1], index, 0).max())
    # A side is hidden only if some row is open there, with its limit in or past the last tile
    # shown.
    low, high = rows.clusters.interval
    ends_early = on_bound(rows, low, -1) & (high <= pick(edges, first + 1)) & (table.closed > 0)
    hides_below = rows.is_open[0] & ends_early.any()
    hides_above = ((table.censored > 0) & (index >= last)).any()
    below, above = hides_below & (index < first), hides_above & (index > last)
    # Far rows that are open below lie under the least of their limits, as Turnbull would have them.
    below |= hides_below & (running_sum(far_open[0], reverse=True) > 0) & (table.exact == 0)
    bottom = pick(jnp.where(far_open[0], rows.undetected.low, edges[:-1]), first)
    top = jnp.minimum(pick(edges, last + 1), pick(rows.ends.high, last) + rows.step / 2)
    return below, above, hides_above, jnp.stack([bottom, top])


def least_shown(table: LifeTable) -> Array:
    """The fewest rows at risk at which the estimate is used."""
    return jnp.minimum(SHOWN_ROWS, table.n / 4)


def least_censored(n: Array) -> Array:
    """So many censored rows of `n` are no typos, however far out and scattered they are."""
    return jnp.maximum(FENCED_SHARE * n, FEWEST_CENSORED)


def with_left_over(found: Step, guess: Array, beyond: Array) -> Array:
    """The masses, with what is left over shared out as guessed among the tiles `beyond`."""
    return found.masses + found.left_over * safe_divide(beyond * guess, beyond @ guess)


def quartiles(rows: IntervalSummary, pilot: Pilot) -> Array:
    edges = jnp.clip(rows.edges, *rows.bounds)
    levels = jnp.array([0.25, 0.5, 0.75])
    return histogram_quantiles(edges[:-1], edges[1:], pilot.masses(edges), levels)


def shown_summary(rows: IntervalSummary, pilot: Pilot) -> Shown:
    """The shown part in the form that the fits to exact values take: *blocks*, which are ranges
    with a count and a mean. Each tile with a count over `TRACE`, which is next to 0, becomes one.
    It spans the tile's exact values, or the whole tile if intervals gave it mass."""
    hides, edges = pilot.hidden.mass > 0, jnp.clip(rows.edges, *rows.bounds)
    bounds = jnp.where(hides, pilot.hidden.start, rows.bounds)
    count = pilot.events.sum() / (pilot.exact + pilot.spread).sum()
    exact, spread = count * pilot.exact, count * pilot.spread
    edges = jnp.clip(jnp.clip(edges, *pilot.span), *bounds)
    spread = jnp.where((spread > TRACE) & (edges[1:] > edges[:-1]), spread, 0)
    reach = rows.exact.low - rows.step / 2, rows.exact.high + rows.step / 2
    low, high = jnp.clip(
        jnp.where(spread > 0, jnp.stack([edges[:-1], edges[1:]]), jnp.stack(reach)), *bounds
    )
    counts = exact + spread
    # A value on a bound stands for the half of its bin that lies inside.
    margin = jnp.minimum(rows.step, high - low) / 2
    mean = (exact * rows.exact.mean + spread * (low + high) / 2) / counts
    packing = Packing.of(counts > 0)
    blocks = packing.blocks(low, high, jnp.clip(mean, low + margin, high - margin), counts, bounds)
    support = jnp.where(hides, rows.loc + rows.scale * bounds, rows.support)
    summary = rows.to_summary(blocks._replace(step=rows.step))._replace(support=support)
    if rows.ties is not None:
        # A late event stands for several values, but is no tie.
        tied = rows.ties.counts * jnp.minimum(safe_divide(exact, rows.exact.counts), 1)
        ties = Ties(packing.pack(rows.ties.values, 0), packing.pack(tied, 0))
        summary = summary._replace(blocks=_with_lumps(summary.blocks, ties, rows), ties=ties)
    return Shown(summary, packing, exact.sum() / counts.sum())


def _with_lumps(blocks: Blocks, ties: Ties, rows: IntervalSummary) -> Blocks:
    """Tied values on an uneven grid stand for the stretch up to halfway to their neighbours."""
    tied = ties.counts + (blocks.counts > 0) * TRACE
    step, centre = rows.step[None, None], rows.centre[None, None]
    widened = widen_lumps(blocks.low[None], blocks.high[None], tied[None], step, centre, False)
    low, high = (jnp.clip(x[0], *blocks.bounds) for x in widened)
    in_lumps = blocks.counts @ (high - low > blocks.high - blocks.low)
    return blocks._replace(low=low, high=high, in_lumps=in_lumps)


def _junk(rows: IntervalSummary) -> tuple[Array, Array]:
    """For each tile, whether its rows are junk. And for each side and tile, whether it holds the
    limits of censored rows that lie as far out as junk does, but are real.

    An empty tile follows the one before it.
    """
    edges, ends = rows.edges, rows.ends
    # Between the ends of a wide bin there is no gap.
    covered = closed_counts(rows) @ (covering(edges, rows.clusters.interval) > 0.5) >= 2
    low, high = jnp.where(covered, edges[:-1], ends.low), jnp.where(covered, edges[1:], ends.high)
    counts = ends.counts + TRACE * covered
    packing = Packing.of(counts > 0)
    blocks = packing.blocks(low, high, low, counts, rows.bounds)
    one = jnp.ones_like(rows.centre)
    found = is_junk(blocks, blocks.counts, rows.centre, scale=one, dispersion=one)
    junk = pick(found, jnp.maximum(running_sum(counts > 0).astype(jnp.int32) - 1, 0))
    if rows.ties is not None:  # repeated zeros are real, as deaths at time 0 are
        junk &= (rows.ties.values != 0) | (rows.ties.counts < 2)
    # Far rows that are open outwards were cured, timed out or not detected, if there are enough of
    # them or they share one limit.
    n, limits = counts.sum(), rows.limits
    on_side = OUTWARDS[:, None] * ((edges[:-1] + edges[1:]) / 2 - rows.centre) > 0
    far = limits.counts * (junk & on_side)
    shared = (far >= FEWEST_CENSORED) & (limits.low == limits.high)
    are_many = far.sum(axis=1, keepdims=True) >= least_censored(n)
    far_open = shared | (are_many & (far > 0))
    # Typos beyond the last of them are still junk.
    within = jnp.stack([running_sum(far_open[0]), running_sum(far_open[1], reverse=True)]) > 0
    return junk & ~(within & on_side).any(axis=0) & (junk @ counts < n / 2), far_open


def smoothed_em(table: LifeTable, centre: Array, highest: Array) -> Step:
    """Smoothed EM from a broad start. The mass that censoring leaves over lies past `highest`."""
    place = jnp.arcsinh(table.edges - centre)
    widths, middles = jnp.diff(place), (place[:-1] + place[1:]) / 2
    broad = widths / jnp.cosh(middles)
    beyond = lying_past(table.edges, highest)

    def converge(first: Step) -> Step:
        kernel = jnp.exp(-(((middles[:, None] - middles) / BANDWIDTH) ** 2) / 2)
        share = safe_divide(widths, kernel @ widths)

        def advance(state: _State) -> _State:
            guess, before, _, turn = state
            guess = share * (kernel @ with_left_over(before, guess, beyond))
            guess += jnp.finfo(guess.dtype).eps ** 2 * broad
            found = table.step(guess)
            moved = jnp.abs(running_sum(found.masses - before.masses)).max() * jnp.sqrt(table.n)
            return guess, found, moved, turn + 1

        start = broad, first, 0 * table.n + jnp.inf, 0 * table.n + 1
        return lax.while_loop(lambda s: (s[2] > TOLERANCE) & (s[3] < MOST_STEPS), advance, start)[1]

    return once_if(table.needs_guess, converge, table.step(broad))

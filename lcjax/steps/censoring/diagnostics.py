"""Judge a fit to intervals by its rows: against their pilot, and against another fit."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions import WithAtoms
from lcjax.distributions.arrays import OUTWARDS, safe_divide
from lcjax.results.fit_result import FitResult
from lcjax.results.joining import choose
from lcjax.results.status import Status
from lcjax.steps import assembly
from lcjax.steps.censoring.life_table import LifeTable, Step, covering, lying_past
from lcjax.steps.censoring.pilot import Pilot, least_shown, shown_summary, with_left_over
from lcjax.steps.censoring.results import as_mixture
from lcjax.steps.choice.likelihood import NOISE_WIDTH
from lcjax.steps.choice.penalties import Complexity, score
from lcjax.steps.control import select
from lcjax.steps.mirroring import masses_between, restore, restore_pair, restore_values
from lcjax.steps.pilot import Pieces
from lcjax.steps.short_arrays import running_sum
from lcjax.steps.summary import Summary
from lcjax.steps.summary.clusters import Span
from lcjax.steps.summary.intervals import IntervalSummary

# The 95% band of Hall and Wellner has 1.36 here. A curve that was fitted to the same rows strays
# less than the truth does: log-concave data passes this about twice in a hundred.
BAND = 1.1
# However many rows there are, a curve's few knots cost it this share of the mass that is shown.
KNOT_ERROR = 0.003
# Steps from the fit towards the rows' own estimate. Further ones amplify the noise of wide
# intervals beyond what the band allows for.
STEPS = 3
# The logarithm must gain this much likelihood, so that rounding never decides between like frames.
LOG_GAIN = 0.25


def checked(rows: IntervalSummary, pilot: Pilot, shown: Summary, result: FitResult) -> FitResult:
    """The result, with the pilot and with all that is measured against it and is not yet known."""
    table = LifeTable.of(rows, pilot.is_junk)
    if table.windows is not None:
        pilot = select(table.has_window_ends, _from_fit(rows, pilot, table, result.dist), pilot)
        shown = shown_summary(rows, pilot).summary
    pieces = _with_hidden_ends(assembly.wide_pilot(shown.blocks), pilot)
    masses = masses_between(rows, pieces.edges[1:-1], result.dist)
    span = jnp.where(rows.is_open, rows.loc + rows.scale * pilot.span, OUTWARDS * jnp.inf)
    if (strayed := result.departure) is None:
        strayed = departure(rows, pilot, table, result.dist)
    result = dataclasses.replace(
        result,
        pilot=restore(rows, assembly.to_pilot(shown, pieces, False)),
        misfit=jnp.abs(masses - pieces.masses).sum() / 2,
        shown_range=restore_pair(rows, span),
    )
    result = assembly.settled(result)
    # Where the rows fix a distribution and the curve found none, it could not be further off.
    failed = result.status != Status.OK
    lost = failed & (rows.status == Status.OK)
    strayed = jnp.where(lost, jnp.inf, jnp.where(failed, jnp.nan, strayed))
    return dataclasses.replace(result, departure=strayed)


def plain_or_log(
    rows: IntervalSummary, pilot: Pilot, plain: FitResult, log: FitResult
) -> FitResult:
    table = LifeTable.of(rows, pilot.is_junk)
    gain = log_likelihood(rows, pilot, table, log) - log_likelihood(rows, pilot, table, plain)
    return choose(gain > LOG_GAIN, log, plain)


def curve_or_flexible(
    rows: IntervalSummary, pilot: Pilot, curve: FitResult, flexible: FitResult
) -> FitResult:
    """The better score wins. But a curve that strays from the pilot yields to a nearer fit."""
    table, curve = LifeTable.of(rows, pilot.is_junk), as_mixture(curve)
    scores, strays = [], []
    for result in curve, flexible:
        dist: Any = result.dist
        complexity = Complexity.of(dist)
        if result is flexible:  # its last two components are the hidden ends, which cost nothing
            kind, used = dist.components.transform.kind[0], dist.weights[:-2] > 0
            complexity = complexity._replace(kind=kind, components=used.sum())
        fit = log_likelihood(rows, pilot, table, result)
        scores.append(score(fit, table.n, complexity, is_default=result is curve))
        strays.append(departure(rows, pilot, table, dist))
    wins = jnp.where(strays[0] > 1, strays[1] < strays[0], scores[1] > scores[0])
    strayed = jnp.where(wins, strays[1], strays[0])
    return dataclasses.replace(choose(wins, flexible, curve), departure=strayed)


def departure(rows: IntervalSummary, pilot: Pilot, table: LifeTable, dist: Any) -> Array:
    """The greatest distance from the rows' own estimate, in units of what chance allows."""
    fitted = _tile_masses(rows, dist)
    masses, events, survivors, _ = _own_estimate(pilot, table, fitted)
    judged = (events + survivors >= least_shown(table) / 2) & (survivors > 0.5)
    terms = jnp.where(judged, events / ((events + survivors) * survivors), 0)
    variance, fallen = running_sum(terms), running_sum(masses)  # Greenwood's, of the log
    # Any count gives a valid band. That of the rows suits light censoring, and the other heavy.
    counts = jnp.stack([table.n, 1 / variance[-1]])[:, None]
    band = BAND * (1 - fallen) * jnp.fmin(*((1 + counts * variance) / jnp.sqrt(counts)))
    band = jnp.maximum(band, KNOT_ERROR * fallen[-1])
    return jnp.where(judged, jnp.abs(running_sum(masses - fitted)) / band, 0).max()


def _own_estimate(pilot: Pilot, table: LifeTable, fitted: Array) -> Step:
    """It starts from the fit's masses here, so that it differs only where some row says so."""
    beyond = lying_past(table.edges, pilot.span[1])

    def advance(guess: Array, _: None) -> tuple[Array, Step]:
        found = table.step(guess)
        return with_left_over(found, guess, beyond), found

    start = fitted + jnp.finfo(fitted.dtype).eps * pilot.masses(table.edges)
    return Step(*(field[-1] for field in lax.scan(advance, start, length=STEPS)[1]))


def _from_fit(rows: IntervalSummary, pilot: Pilot, table: LifeTable, dist: Any) -> Pilot:
    """The pilot with the masses of `_own_estimate`, for windows that end on both sides.

    Those say little of how far parts compare, so the first pilot stays near its broad start.
    """
    shown = pilot.exact + pilot.spread
    masses = jnp.where(shown > 0, _own_estimate(pilot, table, _tile_masses(rows, dist)).masses, 0)
    factors = safe_divide(masses, shown) * (shown.sum() / masses.sum())
    factors = jnp.where(jnp.isfinite(factors).all(), factors, 1)  # the fit may have failed
    return pilot._replace(exact=factors * pilot.exact, spread=factors * pilot.spread)


def log_likelihood(
    rows: IntervalSummary, pilot: Pilot, table: LifeTable, result: FitResult
) -> Array:
    """Of the rows that are not junk. What else the fit set aside is noise, flat over their span."""
    kept = table.n / rows.clusters.counts.sum() * (1 - rows.unusable_share)
    aside = jnp.clip(1 - (1 - result.outlier_share) / kept, 0.5 / table.n, 0.5)
    noise = covering(table.edges, Span(*pilot.span)) * jnp.diff(table.edges)
    noise /= jnp.maximum(noise.sum(), NOISE_WIDTH)
    chances = (1 - aside) * _tile_masses(rows, result.dist) + aside * noise

    def earned(counts: Array, chances: Array) -> Array:
        return counts @ jnp.log(jnp.maximum(chances, jnp.finfo(chances.dtype).tiny))

    total = earned(table.exact, chances) + earned(table.counts, table.covers @ chances)
    if table.windows is not None:
        total -= earned(table.windows.counts, table.windows.covers @ chances)
    return jnp.where((result.status == Status.OK) & ~jnp.isnan(total), total, -jnp.inf)


def _tile_masses(rows: IntervalSummary, dist: Any) -> Array:
    if not isinstance(dist, WithAtoms):
        return masses_between(rows, rows.edges[1:-1], dist)
    # An atom lies on the edge of its tile, where rounding could put it in the next.
    assert rows.ties is not None
    holds = (restore_values(rows, rows.ties.values)[:, None] == dist.atoms) & (
        rows.ties.counts[:, None] > 0
    )
    body = dist.body_weight * masses_between(rows, rows.edges[1:-1], dist.body)
    return body + holds @ dist.atom_weights


def _with_hidden_ends(shown: Pieces, pilot: Pilot) -> Pieces:
    """Each hidden end is one more line, which starts as high as it does."""
    mass, start, length, fall = pilot.hidden
    ends = shown.edges[jnp.array([0, -1])]
    start = jnp.where(mass > 0, OUTWARDS * jnp.maximum(OUTWARDS * start, OUTWARDS * ends), ends)
    stop = start + OUTWARDS * (mass > 0) * length * 2 / jnp.maximum(fall, 2)
    tilts = -OUTWARDS * jnp.clip(fall / 2, -1, 1)
    return Pieces(
        jnp.hstack([stop[0], start[0], shown.edges, start[1], stop[1]]),
        jnp.hstack([mass[0], 0, (1 - mass.sum()) * shown.masses, 0, mass[1]]),
        jnp.hstack([tilts[0], 0, shown.tilts, 0, tilts[1]]),
    )

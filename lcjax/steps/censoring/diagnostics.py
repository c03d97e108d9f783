"""Check a fit to censored rows against their nonparametric estimate, and compare two fits.

That estimate is the *pilot*. Its *shown* part is the range that enough rows reach, and its *hidden
ends* are the mass beyond. All masses are those of the *tiles*, the fixed cells of the axis over
which the rows were counted. *Junk* is the rows that lay too far out to enter the pilot. A row's
*window* is the range to which it was truncated.

The `misfit` is the total variation distance from the pilot. The `departure` is the greatest gap in
cdf from it, in units of a confidence band, so that over 1 is more than chance.
"""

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
from lcjax.steps.censoring.life_table import LifeTable, Step, closed_counts, covering, lying_past
from lcjax.steps.censoring.pilot import Pilot, least_shown, shown_summary, with_left_over
from lcjax.steps.censoring.results import as_mixture
from lcjax.steps.choice.likelihood import NOISE_WIDTH
from lcjax.steps.choice.penalties import Complexity, score
from lcjax.steps.control import select
from lcjax.steps.mirroring import masses_between, restore, restore_pair, restore_values
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.short_arrays import running_sum
from lcjax.steps.summary import Summary
from lcjax.steps.summary.clusters import Span
from lcjax.steps.summary.intervals import IntervalSummary

# The 95% band of Hall and Wellner has 1.36 here. A curve that was fitted to the same rows lies
# nearer than the truth does: on log-concave data about 2% of fits leave the band of `departure`.
BAND = 1.1
# The band is never narrower than this share of the shown mass: the error of a curve's few knots.
KNOT_ERROR = 0.003
# EM steps from the fit towards the nonparametric estimate. Further ones amplify the noise of wide
# intervals beyond what the band allows for.
STEPS = 3
# The fit to log x must beat the fit to x by this many nats, so that rounding decides no near tie.
# The usual penalty would hardly ever choose it, as the rows do not show the tail that sets it
# apart.
LOG_GAIN = 0.25
# A stretch up to a bound is a bin like the others, if it is within this many of their mean width.
WIDEST_BIN = 2.0


def with_diagnostics(
    rows: IntervalSummary, pilot: Pilot, summary: Summary, result: FitResult
) -> FitResult:
    """Fill in `pilot`, `misfit`, `shown_range` and, unless it is set already, `departure`.

    `summary` is that of the pilot's shown part.
    """
    table = LifeTable.of(rows, pilot.is_junk)
    if table.windows is not None:
        pilot = select(table.has_window_ends, _from_fit(rows, pilot, table, result.dist), pilot)
        summary = shown_summary(rows, pilot).summary
    pieces = _with_hidden_ends(assembly.wide_pilot(summary.blocks), pilot)
    outline = restore(rows, assembly.to_pilot(summary, pieces, False))
    span = jnp.where(_hides(rows, pilot), rows.loc + rows.scale * pilot.span, OUTWARDS * jnp.inf)
    if (distance := result.departure) is None:
        distance = departure(rows, pilot, table, result.dist)
    result = dataclasses.replace(
        result,
        pilot=outline,
        misfit=assembly.misfit_of(outline, result.dist),
        shown_range=restore_pair(rows, span),
    )
    result = assembly.settled(result)
    # The departure is inf if the rows were usable but the fit failed, and NaN if they were not.
    failed = result.status != Status.OK
    lost = failed & (rows.status == Status.OK)
    distance = jnp.where(lost, jnp.inf, jnp.where(failed, jnp.nan, distance))
    return dataclasses.replace(result, departure=distance)


def _hides(rows: IntervalSummary, pilot: Pilot) -> Array:
    """For each side, whether rows are open there. A histogram's bin that ends on a bound is not."""
    closed, (low, high) = closed_counts(rows), rows.clusters.interval
    usual = safe_divide(closed @ (high - low), closed.sum())
    return rows.is_open & (OUTWARDS * (rows.bounds - pilot.span) > WIDEST_BIN * usual)


def plain_or_log(
    rows: IntervalSummary, pilot: Pilot, plain: FitResult, log: FitResult
) -> FitResult:
    """For each dataset, the fit to x or the fit to log x: whichever makes the rows likelier."""
    table = LifeTable.of(rows, pilot.is_junk)
    gain = log_likelihood(rows, pilot, table, log) - log_likelihood(rows, pilot, table, plain)
    return choose(gain > LOG_GAIN, log, plain)


def curve_or_flexible(
    rows: IntervalSummary, pilot: Pilot, curve: FitResult, flexible: FitResult
) -> FitResult:
    """One log-concave `curve`, or the `flexible` model of `fit_auto`.

    The better score wins. But if the curve leaves the band, the smaller `departure` does.
    """
    table, curve = LifeTable.of(rows, pilot.is_junk), as_mixture(curve)
    scores, distances = [], []
    for result in curve, flexible:
        dist: Any = result.dist
        complexity = Complexity.of(dist)
        if result is flexible:  # its last two components are the hidden ends, which cost nothing
            kind, used = dist.components.transform.kind[0], dist.weights[:-2] > 0
            complexity = complexity._replace(kind=kind, components=used.sum())
        fit = log_likelihood(rows, pilot, table, result)
        scores.append(score(fit, table.n, complexity, is_default=result is curve))
        distances.append(departure(rows, pilot, table, dist))
    wins = jnp.where(distances[0] > 1, distances[1] < distances[0], scores[1] > scores[0])
    distance = jnp.where(wins, distances[1], distances[0])
    return dataclasses.replace(choose(wins, flexible, curve), departure=distance)


def departure(rows: IntervalSummary, pilot: Pilot, table: LifeTable, dist: Any) -> Array:
    """The greatest gap in cdf from the nonparametric estimate, over the band's half-width there."""
    fitted = _tile_masses(rows, dist)
    masses, events, survivors, _ = _self_consistent(pilot, table, fitted)
    # Only tiles with enough rows at risk are judged, and with a survivor, or the variance is inf.
    judged = (events + survivors >= least_shown(table) / 2) & (survivors > 0.5)
    terms = jnp.where(judged, events / ((events + survivors) * survivors), 0)
    variance = running_sum(terms)  # Greenwood's, of the log of the survival function S
    cdf = running_sum(masses)
    # The half-width is BAND * S * (1 + c * variance) / sqrt(c). Light censoring is best served by
    # c = n, and heavy by c = 1 / the last variance. The narrower counts; `fmin` ignores a NaN.
    counts = jnp.stack([table.n, 1 / variance[-1]])[:, None]
    band = BAND * (1 - cdf) * jnp.fmin(*((1 + counts * variance) / jnp.sqrt(counts)))
    band = jnp.maximum(band, KNOT_ERROR * cdf[-1])
    return jnp.where(judged, jnp.abs(running_sum(masses - fitted)) / band, 0).max()


def _self_consistent(pilot: Pilot, table: LifeTable, fitted: Array) -> Step:
    """Steps of Turnbull's EM from the `fitted` masses, towards the nonparametric estimate.

    With that start, the two differ only where some row says so.
    """
    beyond = lying_past(table.edges, pilot.span[1])

    def advance(guess: Array, _: None) -> tuple[Array, Step]:
        found = table.step(guess)
        return with_left_over(found, guess, beyond), found

    # EM cannot raise a mass from 0, so each tile gets a trace of the pilot's.
    start = fitted + jnp.finfo(fitted.dtype).eps * pilot.masses(table.edges)
    return Step(*(field[-1] for field in lax.scan(advance, start, length=STEPS)[1]))


def _from_fit(rows: IntervalSummary, pilot: Pilot, table: LifeTable, dist: Any) -> Pilot:
    """The pilot, with its masses estimated again from the fit as a start.

    Under double truncation the rows hardly fix the masses of distant regions relative to each
    other, so the first estimate stays near its initial guess.
    """
    before = pilot.exact + pilot.spread
    masses = _self_consistent(pilot, table, _tile_masses(rows, dist)).masses
    masses = jnp.where(before > 0, masses, 0)
    factors = safe_divide(masses, before) * (before.sum() / masses.sum())
    factors = jnp.where(jnp.isfinite(factors).all(), factors, 1)  # the fit may have failed
    return pilot._replace(exact=factors * pilot.exact, spread=factors * pilot.spread)


def log_likelihood(
    rows: IntervalSummary, pilot: Pilot, table: LifeTable, result: FitResult
) -> Array:
    """Of the rows that are not junk, under (1 - a) * the fit + a * a uniform law over their span.

    a is the share of those rows that the fit set aside.
    """
    # `outlier_share` is of all rows, so it includes the junk and those outside the support.
    judged_share = table.n / rows.clusters.counts.sum() * (1 - rows.unusable_share)
    # Half a row at least, so that no row is impossible.
    aside = jnp.clip(1 - (1 - result.outlier_share) / judged_share, 0.5 / table.n, 0.5)
    noise = covering(table.edges, Span(*pilot.span)) * jnp.diff(table.edges)
    noise /= jnp.maximum(noise.sum(), NOISE_WIDTH)
    chances = (1 - aside) * _tile_masses(rows, result.dist) + aside * noise

    def sum_of_logs(counts: Array, chances: Array) -> Array:
        return counts @ jnp.log(jnp.maximum(chances, jnp.finfo(chances.dtype).tiny))

    total = sum_of_logs(table.exact, chances) + sum_of_logs(table.counts, table.covers @ chances)
    if table.windows is not None:
        total -= sum_of_logs(table.windows.counts, table.windows.covers @ chances)
    return jnp.where((result.status == Status.OK) & ~jnp.isnan(total), total, -jnp.inf)


def _tile_masses(rows: IntervalSummary, dist: Any) -> Array:
    if not isinstance(dist, WithAtoms):
        return masses_between(rows, rows.edges[1:-1], dist)
    # An atom lies on the edge of its tile, where rounding could put it in the next. So it is found
    # among the tiles' tied values, from which it was copied exactly.
    assert rows.ties is not None
    holds = (restore_values(rows, rows.ties.values)[:, None] == dist.atoms) & (
        rows.ties.counts[:, None] > 0
    )
    body = dist.body_weight * masses_between(rows, rows.edges[1:-1], dist.body)
    return body + holds @ dist.atom_weights


def _with_hidden_ends(shown: PilotPieces, pilot: Pilot) -> PilotPieces:
    """Append the hidden ends as a piece on each side, with pieces of no mass across any gap.

    An end's log density drops by `fall` over `length`. It becomes a linear density with the same
    mass and about the same first height: a triangle, if `fall` is 2 or more.
    """
    mass, start, length, fall = pilot.hidden
    ends = shown.edges[jnp.array([0, -1])]
    start = jnp.where(mass > 0, OUTWARDS * jnp.maximum(OUTWARDS * start, OUTWARDS * ends), ends)
    stop = start + OUTWARDS * (mass > 0) * length * 2 / jnp.maximum(fall, 2)
    tilts = -OUTWARDS * jnp.clip(fall / 2, -1, 1)
    return PilotPieces(
        jnp.hstack([stop[0], start[0], shown.edges, start[1], stop[1]]),
        jnp.hstack([mass[0], 0, (1 - mass.sum()) * shown.masses, 0, mass[1]]),
        jnp.hstack([tilts[0], 0, shown.tilts, 0, tilts[1]]),
    )

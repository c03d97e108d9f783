"""Turn what was fitted to completed data into a result that describes the rows."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions import LogConcave, LogConcaveMixture, Transformed, WithAtoms
from lcjax.distributions.arrays import OUTWARDS, safe_divide
from lcjax.distributions.transform import IDENTITY, LOG, Transform
from lcjax.results.fit_result import FitResult
from lcjax.steps import assembly
from lcjax.steps.censoring.completion import LAST_COUNT, Packing
from lcjax.steps.censoring.hidden import LONGEST_FALL, Hidden
from lcjax.steps.censoring.life_table import LifeTable
from lcjax.steps.censoring.pilot import Pilot, Shown
from lcjax.steps.censoring.rounds import Kept
from lcjax.steps.choice.frames import identity
from lcjax.steps.finish import Learned, power_of_two
from lcjax.steps.mirroring import restore_order, restore_values
from lcjax.steps.summary import Summary
from lcjax.steps.summary.intervals import IntervalSummary


def by_rows(result: FitResult, kept: Kept) -> FitResult:
    """Count the rows that were seen, and not the completed data."""
    assert result.screening is not None
    return dataclasses.replace(
        result,
        outlier_share=1 - kept.share,
        events_aside=1 - kept.event_share,
        screening=dataclasses.replace(result.screening, count=kept.total, total=kept.total),
    )


def centred(summary: Summary) -> Summary:
    """The same data as z, which is measured from its centre."""
    return summary._replace(loc=0 * summary.loc, support=summary.blocks.bounds * summary.scale)


def in_data_units(rows: IntervalSummary, summary: Summary, fit: Learned) -> FitResult:
    """The result from a fit to the `centred` summary, which may be of logarithms."""
    is_log, one = rows.is_log, jnp.ones_like(rows.loc)
    turned = partial(restore_values, summary)
    kind, centre = (
        jnp.where(is_log, LOG, IDENTITY) * one,
        jnp.where(is_log, 0, summary.unmirrored_loc),
    )
    transform = Transform(
        kind, centre, jnp.where(is_log, jnp.exp(summary.unmirrored_loc), one), one
    )
    scale = transform.scale * summary.scale

    def place(z: Array) -> Array:
        x = turned(transform.offset(turned(summary.scale * z))) / scale
        return jnp.clip(x, -assembly.PILOT_FAR, assembly.PILOT_FAR)

    low, high, mean, bounds = map(place, (*summary.blocks[:3], summary.blocks.bounds))
    blocks = summary.blocks._replace(low=low, high=high, mean=mean, bounds=bounds)
    support = jnp.where(is_log, turned(jnp.maximum(turned(rows.support), 0)), rows.support)
    summary = summary._replace(blocks=blocks, loc=turned(centre), scale=scale, support=support)
    fit = fit._replace(dist=assembly.to_transformed(summary, fit.dist, transform))
    return assembly.to_result(summary, fit, None)


def as_mixture(result: FitResult) -> FitResult:
    """One transformed curve, in the form that `fit_auto` gives."""
    assert result.screening is not None
    one = jnp.ones_like(result.misfit)
    body = LogConcaveMixture(one[None], jax.tree.map(lambda leaf: leaf[None], result.dist))
    dist = WithAtoms(result.kept_range[:1], 0 * one[None], one, body)
    screening = dataclasses.replace(result.screening, body_range=result.kept_range)
    return dataclasses.replace(result, dist=dist, screening=screening)


def with_hidden_ends(
    rows: IntervalSummary,
    pilot: Pilot,
    shown: Shown,
    fit: Learned,
    atoms: Array,
) -> FitResult:
    """From a `fit` to the `shown` part, whose `atoms` hold these counts."""
    dist, held, converged = fit
    (summary, packing, _), table = shown, LifeTable.of(rows, pilot.is_junk)
    blocks, masses = summary.blocks, pilot.exact + pilot.spread
    held, atoms = (packing.by_tile(safe_divide(part, blocks.counts)) for part in (held, atoms))
    clean = jnp.minimum(held + atoms, 1)
    dist = _joined(rows, summary, dist, masses @ clean, pilot.hidden)

    # All the tiles again, so that the result can tell junk from what lies in a hidden end.
    inner = packing.by_tile(blocks.counts)
    per_mass = inner.sum() / masses.sum()
    further = pilot.hidden.beyond(table.edges) * table.n > LAST_COUNT
    reached = (further[0, 1:] & (table.edges[1:] <= pilot.hidden.start[0])) | (
        further[1, :-1] & (table.edges[:-1] >= pilot.hidden.start[1])
    )
    outer = jnp.maximum(reached * per_mass * pilot.hidden.masses(table.edges), table.exact)
    junk = pilot.is_junk * rows.ends.counts
    outer = jnp.where((inner > 0) | (junk > 0), 0, outer)
    whole = Packing.of(inner + outer + junk > 0)
    low, high = (
        jnp.where(inner > 0, packing.by_tile(own), jnp.where(reached & (junk == 0), edge, end))
        for own, edge, end in zip(
            blocks[:2], (table.edges[:-1], table.edges[1:]), rows.ends[:2], strict=True
        )
    )
    blocks = whole.blocks(low, high, (low + high) / 2, inner + outer + junk, rows.bounds)
    held, atoms = whole.pack(inner * held + outer, 0), whole.pack(inner * atoms, 0)
    summary = rows.to_summary(blocks._replace(step=rows.step))
    result = assembly.to_result(summary, Learned(dist, held, converged), None, atoms)

    count = table.n - jnp.where(inner > 0, pilot.events * (1 - clean), 0).sum()
    lost_events = rows.clusters.counts.sum() - count - (rows.limits.counts * pilot.is_junk).sum()
    return by_rows(result, Kept.of(rows, count, lost_events))


def _joined(
    rows: IntervalSummary, summary: Summary, dist: WithAtoms, shown: Array, hidden: Hidden
) -> WithAtoms:
    """The hidden ends become the last two components. All else has the mass `shown`."""
    parts = dist.body.components
    assert isinstance(parts, Transformed)
    unit, size = power_of_two(rows.scale), parts.base.offsets.shape[-1]
    start, rate = hidden.start * rows.scale / unit, hidden.fall / hidden.length * unit / rows.scale
    bounds = (rows.support - rows.loc) / unit
    stop = jnp.where(jnp.isinf(bounds), start + OUTWARDS * LONGEST_FALL / rate, bounds)
    is_outer = OUTWARDS[:, None] * (jnp.arange(size) - size / 2) > 0
    offsets = jnp.where(is_outer, stop[:, None], start[:, None])
    heights = -rate[:, None] * jnp.abs(offsets - start[:, None])
    rates = jnp.where(jnp.eye(2, dtype=bool) & jnp.isinf(bounds), rate, jnp.inf)

    def end(offsets: Array, heights: Array, rates: Array, mass: Array) -> Transformed:
        base = LogConcave(0 * unit, unit, offsets, heights - heights.max(), *rates)
        found = assembly.to_transformed(rows, base, identity(summary))
        return jax.tree.map(lambda a, b: jnp.where(mass > 0, a, b[0]), found, parts)

    ends = jax.vmap(end)(offsets, heights, rates, hidden.mass), hidden.mass
    ends, masses = restore_order(rows, ends)
    parts = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), parts, ends)
    weights = jnp.concatenate([shown * dist.body_weight * dist.body.weights, masses])
    body, total = weights.sum(), shown + masses.sum()
    weights = jnp.where(body > 0, weights / body, jnp.arange(len(weights)) == 0)
    atoms = shown * dist.atom_weights / total
    return WithAtoms(dist.atoms, atoms, body / total, LogConcaveMixture(weights, parts))

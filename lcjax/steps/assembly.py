"""Turn what was fitted to a summary into a result, in the data's own units and direction."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lcjax.distributions import LogConcaveMixture, PiecewiseLinear, Transformed
from lcjax.distributions.arrays import Points, once
from lcjax.distributions.entrywise import divide, multiply
from lcjax.distributions.transform import ASINH, IDENTITY, Transform
from lcjax.results.fit_result import FitResult
from lcjax.results.joining import lengthened
from lcjax.results.noise_record import Screening
from lcjax.results.status import Status
from lcjax.results.tails import SPACINGS
from lcjax.steps.derivatives import change
from lcjax.steps.finish import Learned, range_from_loc
from lcjax.steps.mirroring import AnySummary, restore, restore_order, restore_summary
from lcjax.steps.pilot import PilotPieces, learn_pieces, most_pieces, pairs_to_keep
from lcjax.steps.short_arrays import minima, running_sum
from lcjax.steps.sizes import SMALLER
from lcjax.steps.summary import Blocks, Summary

Tree = TypeVar("Tree")

# Chances of noise are multiples of this, so that rounding error does not make equal ones differ.
LEVEL_UNIT = 2.0**-16
# Past the data, a tail falls at least as fast as this power of x. Above 2, the variance is finite.
LEAST_POWER = 2.5
# A pilot reaches this many shortest halves at most, so that float32 can always hold it.
PILOT_FAR = 1e18


def to_pilot(summary: Summary, pieces: PilotPieces, discrete: bool) -> PiecewiseLinear:
    """It describes the data as the summary has it: perhaps mirrored."""
    if not discrete:
        return PiecewiseLinear(summary.loc, summary.scale, *pieces)
    edges = jnp.round(pieces.edges * summary.scale + 0.5)
    one = jnp.ones_like(summary.scale)
    return PiecewiseLinear(summary.loc, one, edges, pieces.masses, pieces.tilts, discrete=True)


def to_transformed(summary: AnySummary, base: Any, transform: Transform) -> Any:
    """A fit to the summary's z, or a mixture, in the data's units. Its variance is finite."""
    if isinstance(base, LogConcaveMixture):
        parts = jax.vmap(to_transformed, (None, 0, None))(summary, base.components, transform)
        return LogConcaveMixture(base.weights, parts)
    base = restore(summary, base)
    least = LEAST_POWER * transform.pace * base.scale * (transform.kind != IDENTITY)
    left = jnp.maximum(base.left_rate, least * (transform.kind == ASINH))
    base = dataclasses.replace(base, left_rate=left, right_rate=jnp.maximum(base.right_rate, least))
    return Transformed(base.normalized(), transform)


def restored(summary: Summary, fit: Learned) -> Learned:
    """With the distribution in the data's own direction, as `to_result` takes it."""
    return fit._replace(dist=restore(summary, fit.dist))


def to_result(
    summary: Summary, fit: Learned, pieces: PilotPieces | None, atoms: Array | None = None
) -> FitResult:
    """Beside any `atoms`, which are counts in each block, `fit.kept` is what its curves hold.

    Without `pieces`, the caller must fill in `pilot` and `misfit`.
    """
    dist, discrete, misfit = fit.dist, fit.dist.discrete, 0 * summary.scale
    pilot: Any = None
    if pieces is not None:
        pilot = restore(summary, to_pilot(summary, pieces, discrete))
        misfit = misfit_of(pilot, dist)
    held, atoms = restore_order(summary, (fit.kept, atoms))
    summary = restore_summary(summary)
    blocks = summary.blocks
    kept = blocks.with_counts(held if atoms is None else held + atoms)
    screening = _to_screening(summary, kept, discrete)
    if atoms is not None:
        body, others = blocks.with_counts(held), blocks._replace(counts=blocks.counts - atoms)
        screening = dataclasses.replace(
            screening,
            count=held.sum(),
            spacings=_end_spacings(others, body) * summary.scale,
            body_range=summary.loc + range_from_loc(summary, body, discrete),
        )
    kept_share = jnp.minimum(kept.counts.sum() / blocks.counts.sum(), 1)
    stalled = (summary.status == Status.OK) & ~fit.converged
    result = FitResult(
        dist=dist,
        status=jnp.where(stalled, Status.NOT_CONVERGED, summary.status),
        n=summary.n,
        outlier_share=1 - kept_share * (1 - summary.unusable_share),
        pilot=pilot,
        misfit=misfit,
        kept_range=summary.loc + range_from_loc(summary, kept, discrete),
        screening=screening,
    )
    return settled(_at_full_size(result, blocks))


def misfit_of(pilot: PiecewiseLinear, dist: Any) -> Array:
    """The total variation distance between their masses on the pilot's pieces.

    Within a piece, a line could not follow an atom or a power law.
    """
    inner = pilot.scale * pilot.edges[1:-1] - dist.discrete
    masses = jnp.diff(dist._cdf(Points(pilot.loc, inner)), prepend=0, append=1)
    return jnp.minimum(jnp.abs(masses - pilot.masses).sum() / 2, 1)


def wide_pilot(blocks: Blocks) -> PilotPieces:
    """A pilot with half as many pieces again, for several modes to share."""
    low, high, mean = (jnp.clip(field, -PILOT_FAR, PILOT_FAR) for field in blocks[:3])
    keep = jnp.minimum(3 * pairs_to_keep(blocks) // 2, blocks.size.pairs)
    return learn_pieces(blocks._replace(low=low, high=high, mean=mean), keep, blocks.room.pairs)


def _at_full_size(result: FitResult, blocks: Blocks) -> FitResult:
    """Fits have one shape whatever their size, so they stack, and share their methods' code."""
    large = next((large for large, small in SMALLER.items() if small == blocks.room), None)
    if large is None:
        return result
    knots, edges = large.knots + 2, 2 * most_pieces(large.pairs)
    return dataclasses.replace(
        result,
        dist=lengthened(result.dist, offsets=knots, log_heights=knots),
        pilot=lengthened(result.pilot, edges=edges, masses=edges - 1, tilts=edges - 1),
        screening=lengthened(result.screening, edges=large.blocks - 1, levels=large.blocks),
    )


def settled(result: FitResult) -> FitResult:
    """A result whose status is `OK` holds no NaN, and any other holds nothing else."""
    broken = jnp.isnan(ravel_pytree(result.dist)[0]).any()
    broken |= ~jnp.isfinite(result.misfit + result.outlier_share)
    status = jnp.where(broken & (result.status == Status.OK), Status.NOT_FINITE, result.status)
    return blank_failures(dataclasses.replace(result, status=status), once(status * 1.0))


def blank_failures(tree: Tree, status: Array) -> Tree:
    def blank(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(status == Status.OK, leaf, jnp.nan) if is_float else leaf

    return jax.tree.map(blank, tree)


def _to_screening(summary: Summary, kept: Blocks, discrete: bool) -> Screening:
    blocks = summary.blocks
    empty = blocks.counts == 0
    levels = jnp.where(empty, 0, jnp.clip(1 - divide(kept.counts, blocks.counts), 0, 1))
    levels = jnp.round(levels / LEVEL_UNIT) * LEVEL_UNIT + change(levels)
    # Noise runs through a gap only if it lies on both sides, so a gap joins the cleaner block.
    edges = summary.scale * jnp.where(levels[1:] > levels[:-1], blocks.low[1:], blocks.high[:-1])
    edges = jnp.floor(edges) + 0.5 if discrete else edges
    # An edge between equal levels repeats the one before it, which a file compresses away.
    edges = jnp.where((levels[1:] == levels[:-1]) | empty[:-1], -jnp.inf, edges)
    edges = jnp.where(empty[1:] & (blocks.low[1:] >= blocks.high[-1]), jnp.inf, edges)
    return Screening(
        loc=summary.loc,
        edges=lax.cummax(edges),
        levels=levels,
        count=kept.counts.sum(),
        step=jnp.ones_like(summary.scale) if discrete else blocks.step * summary.scale,
        spacings=_end_spacings(blocks, kept) * summary.scale,
        support=summary.support,
        total=kept.counts.sum(),
    )


def _end_spacings(blocks: Blocks, kept: Blocks) -> Array:
    """At each end, the distance from the last value kept to the one `SPACINGS` further in."""
    (low, high), below = kept.ends, running_sum(kept.counts)

    def at_end(beyond: Array, outer: Array, inner: Array, end: Array, other: Array) -> Array:
        """For each block, how far in that value lies if it is there. Positions rise outwards."""
        surplus = beyond - (SPACINGS + 0.5)
        place = inner + multiply(outer - inner, jnp.minimum(divide(surplus, kept.counts), 1))
        return end - jnp.where((surplus > 0) & (kept.counts > 0), place, other)

    gaps = low - blocks.high, blocks.low - high
    found = minima(
        at_end(below, -kept.low, -kept.high, -low, -high),
        at_end(below[-1] - below + kept.counts, kept.high, kept.low, high, low),
        *(jnp.where((gap > 0) & (blocks.counts > 0), gap, jnp.inf) for gap in gaps),
    )
    # A value set aside nearby may have been clean, and then the tail is longer than the rest show.
    spacings, nearest = jnp.stack(found[:2]), jnp.stack(found[2:])
    return jnp.maximum(spacings, jnp.where(nearest < high - low, nearest, 0))

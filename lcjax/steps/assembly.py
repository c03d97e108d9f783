"""Turn standardised curves and pieces into results in the data's own units."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions import (
    DiscreteLogConcave,
    LogConcave,
    LogConcaveMixture,
    PiecewiseLinear,
    Transformed,
    WithAtoms,
    tv_distance,
)
from lcjax.distributions.arrays import Points
from lcjax.distributions.transform import ASINH, IDENTITY, Transform
from lcjax.results.fit_result import FitResult
from lcjax.results.joining import lengthened
from lcjax.results.noise_record import Screening
from lcjax.results.status import Status
from lcjax.results.tails import SPACINGS
from lcjax.steps.control import select
from lcjax.steps.curve import Curve
from lcjax.steps.mirroring import (
    AnySummary,
    restore,
    restore_blocks,
    restore_by_block,
    restore_summary,
)
from lcjax.steps.pilot import PilotPieces, learn_pieces, most_pieces, pairs_to_keep
from lcjax.steps.polish import average_shapes
from lcjax.steps.polish.refit import Refit
from lcjax.steps.projection.shortest_path import depths
from lcjax.steps.sizes import LARGE, SMALL, size_of
from lcjax.steps.summary import Blocks, Summary

Single = LogConcave | DiscreteLogConcave
Tree = TypeVar("Tree")

# Ends move outwards by this many rounding errors, so that the values on them stay inside.
END_ULPS = 4
# A segment at an end is merged into the next if it is under SLIVER * range: its slope is noise.
SLIVER = 1e-5
# That range counts as this many widths of the curve at most, or one far value would merge them all.
LONGEST_RANGE = 100
# Chances of noise are multiples of this, so that rounding error does not make equal ones differ.
LEVEL_UNIT = 2.0**-16
# Past the data, a tail falls at least as fast as this power of x. Above 2, the variance is finite.
LEAST_POWER = 2.5
# Newton steps that give a fit on the integers its mean. They leave under 1% of the error.
TILT_STEPS = 3
# A pilot reaches this many shortest halves at most, so that float32 can always hold it.
PILOT_FAR = 1e18


def to_pilot(summary: Summary, pieces: PilotPieces, discrete: bool) -> PiecewiseLinear:
    """Like `to_distribution`, it describes the data as the summary has it: perhaps mirrored."""
    if not discrete:
        return PiecewiseLinear(summary.loc, summary.scale, *pieces)
    edges = jnp.round(pieces.edges * summary.scale + 0.5)
    one = jnp.ones_like(summary.scale)
    return PiecewiseLinear(summary.loc, one, edges, pieces.masses, pieces.tilts, discrete=True)


def to_distribution(
    summary: Summary, curve: Curve, kept: Blocks, discrete: bool, *, tails: bool
) -> Single:
    """Cut `curve` at the ends of the `kept` data, add tails if asked, and normalise."""
    scale = jnp.ones_like(summary.scale) if discrete else power_of_two(summary.scale)
    stretch = summary.scale / scale
    low, high = _range_from_loc(summary, kept, discrete) / scale
    offsets = curve.knots * stretch
    offsets = jnp.clip(jnp.round(offsets) if discrete else offsets, low, high)
    offsets = jnp.concatenate([low[None], offsets[1:-1], high[None]])
    width = stretch * kept.counts.sum() * jnp.exp(-curve.heights.max())
    offsets = _without_slivers(offsets, width, discrete)
    heights = _concave_heights(curve, offsets, stretch) - jnp.log(stretch)
    rates = jnp.full(2, jnp.inf, heights.dtype)
    if tails:
        bounds = _bounds_from_loc(summary, discrete) / scale
        offsets, heights, rates = _with_tails(offsets, heights, bounds, discrete)
    heights -= heights.max()
    if discrete:
        return DiscreteLogConcave(summary.loc, offsets, heights, *rates).normalized()
    return LogConcave(summary.loc, scale, offsets, heights, *rates).normalized()


def finished(summary: Summary, rough: Refit, dispersion: Array, discrete: bool) -> Single:
    """The end of step 4: from a rough fit to the mean of its shapes, with tails."""
    curve = average_shapes(rough.data, rough.solution, dispersion, discrete)
    dist = to_distribution(summary, curve, rough.kept, discrete, tails=True)
    return _with_mean_of(summary, rough.kept, dist) if discrete else dist


def _with_mean_of(summary: Summary, kept: Blocks, dist: Single) -> Single:
    """Tilt a fit on the integers until it has the data's mean, which its tails have moved.

    Beside a few small counts, one tail weighs as much as all that is above 0. The factor exp(θk)
    keeps a fit log-concave, and its mean's derivative in θ is its variance.
    """
    target = summary.scale * (kept.counts * kept.mean).sum() / kept.counts.sum()

    def newton_step(_: int, dist: Single) -> Single:
        mean, variance = dist._moments()
        theta = jnp.clip((target - mean) / variance, -dist.left_rate / 2, dist.right_rate / 2)
        return dataclasses.replace(
            dist,
            log_heights=dist.log_heights + theta * (dist.offsets - target),
            left_rate=dist.left_rate + theta,
            right_rate=dist.right_rate - theta,
        )

    # One value alone has no fit with its mean but itself. After a transform, the mean is rough.
    low, high = _range_from_loc(summary, kept, True)
    applies = (high > low) & (kept.bins is None or kept.bins.max() == 0)
    return select(applies, lax.fori_loop(0, TILT_STEPS, newton_step, dist).normalized(), dist)


def within_support(summary: Summary, dist: Single) -> tuple[Single, Blocks]:
    """Cut a distribution without tails to the support. Also return the data that it covers."""
    scale = 1
    if isinstance(dist, LogConcave):
        scale = power_of_two(dist.scale)
        dist = dataclasses.replace(dist, scale=scale, offsets=dist.offsets * (dist.scale / scale))
    offsets = jnp.clip(dist.offsets, *(_bounds_from_loc(summary, dist.discrete) / scale))
    heights = jnp.interp(offsets, dist.offsets, dist.log_heights)
    ends = offsets[jnp.array([0, -1])] * scale / summary.scale
    dist = dataclasses.replace(dist, offsets=offsets, log_heights=heights).normalized()
    # A block is kept only if all its values have a density. They lie in the middle of their bins.
    blocks = summary.blocks
    ends += dist.discrete * blocks.step * jnp.array([-0.5, 0.5])
    bins = jnp.maximum(blocks.bin_widths, blocks.step)
    inset = jnp.where(blocks.in_lumps > 0, blocks.high - blocks.low, bins) / 2
    covered = (blocks.low + inset >= ends[0]) & (blocks.high - inset <= ends[1])
    return dist, blocks.with_counts(covered * blocks.counts)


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


def to_result(
    summary: Summary, dist: Single | LogConcaveMixture, kept: Blocks, pieces: PilotPieces | None
) -> FitResult:
    """Without `pieces`, the caller must fill in `pilot` and `misfit`."""
    pilot, misfit = None, 0 * summary.scale
    if pieces is not None:
        pilot = to_pilot(summary, pieces, dist.discrete)
        pilot, misfit = restore(summary, pilot), tv_distance(pilot, dist)
    dist = restore(summary, dist)
    summary, kept = restore_summary(summary), restore_blocks(summary, kept)
    return _result(summary, dist, pilot, misfit, kept, _to_screening(summary, kept, dist.discrete))


def to_wide_result(
    summary: Summary,
    dist: Transformed | LogConcaveMixture | WithAtoms,
    held: Array,
    pieces: PilotPieces | None,
    atoms: Array | None = None,
) -> FitResult:
    """The result from a wide summary, of whose blocks the curves have `held` these counts.

    Without `pieces`, the caller must fill in `pilot` and `misfit`.
    """
    pilot, misfit = None, 0 * summary.scale
    if pieces is not None:
        pilot = restore(summary, to_pilot(summary, pieces, dist.discrete))
        misfit = _misfit_of_masses(pilot, dist)
    held, atoms = jax.tree.map(lambda counts: restore_by_block(summary, counts), (held, atoms))
    summary = restore_summary(summary)
    blocks, discrete = summary.blocks, dist.discrete
    body = blocks.with_counts(held)
    if atoms is None:
        return _result(summary, dist, pilot, misfit, body, _to_screening(summary, body, discrete))
    kept = blocks.with_counts(held + atoms)
    screening = dataclasses.replace(
        _to_screening(summary, kept, discrete),
        count=held.sum(),
        spacings=_end_spacings(blocks._replace(counts=blocks.counts - atoms), body) * summary.scale,
        body_range=summary.loc + _range_from_loc(summary, body, discrete),
    )
    return _result(summary, dist, pilot, misfit, kept, screening)


def _misfit_of_masses(pilot: PiecewiseLinear, dist: Any) -> Array:
    """A line cannot follow an atom or a power law, so only the pieces' masses are compared."""
    inner = pilot.scale * pilot.edges[1:-1] - dist.discrete
    masses = jnp.diff(dist._cdf(Points(pilot.loc, inner)), prepend=0, append=1)
    return jnp.abs(masses - pilot.masses).sum() / 2


def wide_pilot(blocks: Blocks) -> PilotPieces:
    """A pilot with half as many pieces again, for several modes to share."""
    low, high, mean = (jnp.clip(field, -PILOT_FAR, PILOT_FAR) for field in blocks[:3])
    blocks = blocks._replace(low=low, high=high, mean=mean)
    return learn_pieces(blocks, 3 * pairs_to_keep(blocks) // 2, size_of(blocks.counts).wide_pairs)


def _result(
    summary: Summary,
    dist: Any,
    pilot: Any,
    misfit: Array,
    kept: Blocks,
    screening: Screening,
) -> FitResult:
    kept_share = jnp.minimum(kept.counts.sum() / summary.blocks.counts.sum(), 1)
    result = FitResult(
        dist=dist,
        status=summary.status,
        n=summary.n,
        outlier_share=1 - kept_share * (1 - summary.unusable_share),
        pilot=pilot,
        misfit=misfit,
        kept_range=summary.loc + _range_from_loc(summary, kept, dist.discrete),
        screening=screening,
    )
    return settled(_at_full_size(result, summary.blocks))


def _at_full_size(result: FitResult, blocks: Blocks) -> FitResult:
    """Fits have one shape whatever their size, so they stack, and share their methods' code."""
    if size_of(blocks.counts) != SMALL:
        return result
    wide = len(blocks.counts) == SMALL.wide_blocks
    cells, pairs = (LARGE.wide_blocks, LARGE.wide_pairs) if wide else (LARGE.blocks, LARGE.pairs)
    knots, edges = LARGE.knots + 2, 2 * most_pieces(pairs)
    return dataclasses.replace(
        result,
        dist=lengthened(result.dist, offsets=knots, log_heights=knots),
        pilot=lengthened(result.pilot, edges=edges, masses=edges - 1, tilts=edges - 1),
        screening=lengthened(result.screening, edges=cells - 1, levels=cells),
    )


def settled(result: FitResult) -> FitResult:
    """A result whose status is `OK` holds no NaN, and any other holds nothing else."""
    broken = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(result.dist)]).any()
    broken |= ~jnp.isfinite(result.misfit + result.outlier_share)
    status = jnp.where(broken & (result.status == Status.OK), Status.NOT_FINITE, result.status)
    return blank_failures(dataclasses.replace(result, status=status), status)


def blank_failures(tree: Tree, status: Array) -> Tree:
    def blank(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(status == Status.OK, leaf, jnp.nan) if is_float else leaf

    return jax.tree.map(blank, tree)


def _to_screening(summary: Summary, kept: Blocks, discrete: bool) -> Screening:
    blocks = summary.blocks
    empty = blocks.counts == 0
    levels = jnp.where(empty, 0, jnp.clip(1 - kept.counts / blocks.counts, 0, 1))
    levels = jnp.round(levels / LEVEL_UNIT) * LEVEL_UNIT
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
    # A row for each end, with the blocks from that end inwards and positions that rise outwards.
    counts = jnp.stack([kept.counts, kept.counts[::-1]])
    outer, inner = jnp.stack([-kept.low, kept.high[::-1]]), jnp.stack([-kept.high, kept.low[::-1]])
    surplus = jnp.cumsum(counts, axis=1) - (SPACINGS + 0.5)
    place = inner + (outer - inner) * jnp.minimum(surplus / counts, 1)
    spacings = outer[:, 0] - jnp.where(surplus > 0, place, inner[:, -1:]).max(axis=1)
    # A value set aside nearby may have been clean, and then the tail is longer than the rest show.
    gaps = jnp.stack([-blocks.high, blocks.low]) - outer[:, :1]
    nearest = jnp.where((gaps > 0) & (blocks.counts > 0), gaps, jnp.inf).min(axis=1)
    return jnp.maximum(spacings, jnp.where(nearest < outer[:, 0].sum(), nearest, 0))


def power_of_two(scale: Array) -> Array:
    """A scale near this one that divides exactly, which keeps a bound of 0 at 0."""
    return jnp.ldexp(jnp.ones_like(scale), jnp.frexp(scale)[1])


def _bounds_from_loc(summary: Summary, discrete: bool) -> Array:
    bounds = summary.support - summary.loc
    if not discrete or summary.blocks.bins is not None:  # a transform has placed them already
        return bounds
    return jnp.stack([jnp.ceil(bounds[0]), jnp.floor(bounds[1])])


def _range_from_loc(summary: Summary, kept: Blocks, discrete: bool) -> Array:
    reach, outwards = kept.ends * summary.scale, jnp.array([-1.0, 1.0])
    if discrete:
        # After a curved transform, the last value may lie anywhere in its cell.
        curved = kept.bins is not None and kept.bins.max() > 0
        reach = jnp.round(reach - jnp.where(curved, 0, outwards / 2))
    else:
        error = END_ULPS * jnp.abs(reach) + jnp.abs(summary.loc)
        reach += outwards * jnp.finfo(reach.dtype).eps * error
    return jnp.clip(reach, *_bounds_from_loc(summary, discrete))


def _concave_heights(curve: Curve, offsets: Array, stretch: Array) -> Array:
    """The curve at `offsets / stretch`, summed outwards from its peak to shed rounding drift."""
    x = offsets / stretch
    rises = lax.cummin(curve.slope_at((x[1:] + x[:-1]) / 2)) * (jnp.diff(offsets) / stretch)
    return curve.along(x).max() - depths(rises)


def _without_slivers(offsets: Array, width: Array, discrete: bool) -> Array:
    """Merge knots into an end that they nearly touch: a sliver's slope would be rounding noise."""
    low, high = offsets[0], offsets[-1]
    if not discrete:
        sliver = SLIVER * jnp.fmin(high - low, LONGEST_RANGE * width)
        offsets = jnp.where(offsets < low + sliver, low, offsets)
        offsets = jnp.where(offsets > high - sliver, high, offsets)
    return lax.cummax(offsets)


def _with_tails(
    offsets: Array, heights: Array, bounds: Array, discrete: bool
) -> tuple[Array, Array, Array]:
    """Go on past each end as an exponential that expects one value at most, and stays concave.

    `heights` are log counts. A tail that meets a bound becomes one more segment.
    """
    end_offsets, end_heights = offsets[jnp.array([0, -1])], heights[jnp.array([0, -1])]
    slopes = jnp.where(jnp.diff(offsets) > 0, jnp.diff(heights) / jnp.diff(offsets), 0)
    needed = jnp.exp(end_heights)
    if discrete:  # many values on the last integer and none beyond it suggest a true edge
        needed = jnp.log1p(needed * jnp.maximum(needed, 1))
    rates = jnp.maximum(needed, jnp.stack([slopes.max(), -slopes.min()]))
    fall = rates * jnp.abs(bounds - end_offsets)
    bounded = jnp.isfinite(fall)
    end_offsets = jnp.where(bounded, bounds, end_offsets)
    end_heights = jnp.where(bounded, end_heights - fall, end_heights)
    return (
        jnp.concatenate([end_offsets[:1], offsets, end_offsets[1:]]),
        jnp.concatenate([end_heights[:1], heights, end_heights[1:]]),
        jnp.where(bounded, jnp.inf, rates),
    )

"""Grow a mixture one component at a time."""

import dataclasses
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.compiling.efforts import LIGHT, MEDIUM
from lcjax.distributions import LogConcaveMixture, PiecewiseLinear
from lcjax.estimators.fit import SMALL_CHUNK, fit, to_result
from lcjax.estimators.mixture.em import Mixed, run_em
from lcjax.estimators.mixture.starts import PEELED, SHARED, SPLIT, centres, propose
from lcjax.estimators.transforms import learn_transformed, prepare
from lcjax.result import FitResult
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.status import report_failures
from lcjax.steps import assembly
from lcjax.steps.polish.components import LEAST_COUNT, LEAST_SHARE, holding
from lcjax.steps.polish.refit import Refit
from lcjax.steps.polish.shapes import average_shapes
from lcjax.steps.summary import Blocks, Summary

MAX_COMPONENTS = 4
# Twice the blocks of a single fit, as several modes share them.
BLOCKS = 256
# Under "auto", a split must raise the log likelihood by this many times log n: BIC's price for the
# four or so parameters that a component uses.
SPLIT_PRICE = 2.0
# Two components abut at hard edges only if that beats an overlap by this log likelihood.
EDGE_PRICE = 6.0


def fit_mixture(
    samples: Any,
    *,
    components: int | Literal["auto"],
    weights: Any = None,
    discrete: bool = False,
    transform: str | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit a mixture of log-concave distributions to each dataset, setting outliers aside.

    The method is a deterministic heuristic, and carries no proof.

    Args:
        samples, weights, discrete, transform, progress: As for `fit`. All the components of a
            dataset share one transform.
        components: A number from 1 to 4, or `"auto"` to choose one for each dataset.

    Returns:
        A result like that of `fit`, whose `dist` is a `LogConcaveMixture`. Its components are in
        order of their means. Unused ones come last, with weight 0.

    Example:
        >>> import numpy as np
        >>> values = np.random.default_rng(0).normal(size=1000) + np.repeat([0, 9], [700, 300])
        >>> weights = fit_mixture(values, components=2).dist.weights
        >>> [round(float(weight), 1) for weight in weights]
        [0.7, 0.3]
    """
    choose = isinstance(components, str) and components == "auto"
    whole = isinstance(components, numbers.Integral) and not isinstance(components, bool)
    if not (choose or (whole and 1 <= int(components) <= MAX_COMPONENTS)):
        raise ValueError(f"components must be 1 to {MAX_COMPONENTS} or 'auto', not {components!r}")
    if components == 1:
        result = fit(
            samples, weights=weights, discrete=discrete, transform=transform, progress=progress
        )
        axis = len(result.batch_shape)
        alone = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axis), result.dist)
        return dataclasses.replace(result, dist=LogConcaveMixture(1 + 0 * alone._origin, alone))
    options = (MAX_COMPONENTS if choose else int(components), choose)
    pipeline = Pipeline(_steps, bool(discrete), BLOCKS, options, cpu_chunk=2 * SMALL_CHUNK)
    data = read_datasets(samples, weights, None)
    result = run(*prepare(pipeline, data, transform), progress)
    report_failures(result.status, data.hint)
    return result


def _steps(
    summary: Summary, discrete: bool, transform: str | None, size: int, choose: bool
) -> FitResult:
    def learn(framed: Summary) -> tuple[LogConcaveMixture, Blocks]:
        return _learn(framed, discrete, size, choose)

    if transform is not None:
        return learn_transformed(learn, summary, transform, discrete)
    return to_result(summary, *learn(summary), _wide_pilot(summary, discrete))


@stage(1, effort=LIGHT)
def _wide_pilot(summary: Summary, discrete: bool) -> PiecewiseLinear:
    return assembly.to_pilot(summary, assembly.learn_wide_pieces(summary.blocks), discrete)


@stage(1, 2, 3, effort=MEDIUM)
def _learn(
    summary: Summary, discrete: bool, size: int, choose: bool
) -> tuple[LogConcaveMixture, Blocks]:
    blocks = summary.blocks
    mixed = _grow(blocks, size, choose, discrete)

    def finish(fit: Refit) -> assembly.Single:
        curve = average_shapes(fit.data, fit.solution, 1.0, discrete)
        return assembly.to_distribution(summary, curve, fit.kept, discrete, tails=True)

    totals = mixed.counts.sum(axis=1)
    means = summary.sign * centres(blocks, mixed.counts)
    order = jnp.argsort(jnp.where(totals > 0, means, jnp.inf))
    source = jnp.where(totals[order] > 0, order, order[0])
    parts = jax.vmap(finish)(jax.tree.map(lambda leaf: leaf[source], mixed.fits))
    dist = LogConcaveMixture(totals[order] / totals.sum(), parts)
    return dist, holding(blocks, mixed.counts.sum(axis=0))


def _grow(blocks: Blocks, size: int, choose: bool, discrete: bool) -> Mixed:
    def add_component(slot: Array, old: Mixed) -> Mixed:
        starts = propose(blocks, old.counts, old.misfits, slot, discrete)
        new = jax.vmap(lambda counts: run_em(blocks, counts, discrete))(starts)
        allowed = _allowed(blocks, old, new, slot, choose)
        best = jnp.argmin(jnp.where(allowed, jnp.nan_to_num(new.distance), jnp.inf))
        return jax.tree.map(lambda a, b: jnp.where(allowed.any(), a[best], b), new, old)

    no_counts = jnp.zeros_like(blocks.counts, shape=(size, len(blocks.counts)))
    shapes = jax.eval_shape(lambda: run_em(blocks, no_counts, discrete))
    empty = jax.tree.map(lambda leaf: jnp.zeros_like(blocks.step, shape=leaf.shape), shapes)
    return lax.fori_loop(0, size, add_component, empty)


def _allowed(blocks: Blocks, old: Mixed, new: Mixed, slot: Array, choose: bool) -> Array:
    """Which of the outcomes of `propose` may replace the `old` mixture."""
    n, added = blocks.counts.sum(), new.counts[:, slot].sum(axis=1)
    valid = jnp.isfinite(new.distance) & (added > 0)

    def gain(start: int, log_density: Array) -> Array:
        kept = new.counts[start].sum(axis=0)
        return jnp.where(kept > 0, kept * (new.log_density[start] - log_density), 0).sum()

    sizeable = added[PEELED] >= jnp.maximum(LEAST_SHARE * n, LEAST_COUNT)
    overlap = valid[SHARED] & (gain(SHARED, new.log_density[PEELED]) > -EDGE_PRICE)
    worth_splitting = gain(SPLIT, old.log_density) > SPLIT_PRICE * jnp.log(n)
    worthwhile = valid & jnp.stack([sizeable & ~overlap, sizeable & overlap, worth_splitting])
    allowed = worthwhile if choose else jnp.where(worthwhile.any(), worthwhile, valid)
    return jnp.where(slot == 0, jnp.arange(3) == jnp.where(valid[PEELED], PEELED, SPLIT), allowed)

"""The `transform` option: run an estimator's own steps on z, and answer in the data's units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.compiling.efforts import LIGHT, MEDIUM
from lcjax.distributions.arrays import Points
from lcjax.distributions.compiled import own_rules, rows_of
from lcjax.distributions.reading import is_traced
from lcjax.distributions.transform import Transform
from lcjax.results.fit_result import FitResult
from lcjax.runtime.inputs import Datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import InBlocks
from lcjax.steps import assembly
from lcjax.steps.choice import criterion, frames
from lcjax.steps.choice.survey import survey
from lcjax.steps.sizes import LARGE
from lcjax.steps.summary import Blocks, Summary

# Choosing a transform takes two fits and a survey, so its chunks are this many times shorter.
AUTO_COST = 4

# A recipe of stages, which gives a distribution and the data it kept.
Learner = Callable[[Summary], tuple[Any, Blocks]]


def check_transform(transform: Any) -> None:
    if transform is not None and not (isinstance(transform, str) and transform in ("log", "auto")):
        raise ValueError(f"transform must be None, 'log' or 'auto', not {transform!r}")


@own_rules()
def prepare(pipeline: Pipeline, data: Datasets, transform: Any) -> tuple[Pipeline, Datasets]:
    """Check the option, and make it the first that the pipeline's steps get."""
    check_transform(transform)
    summariser, chunk = pipeline.summarise, pipeline.cpu_chunk
    assert isinstance(summariser, InBlocks)
    if transform == "log":
        xp = jnp if data.traced else np
        least = 1 if summariser.discrete else jnp.finfo(jnp.result_type(float)).tiny
        data = dataclasses.replace(data, bounds=xp.maximum(data.bounds, np.array([least, -np.inf])))
    if transform is not None:
        size = max(summariser.size, LARGE.wide_blocks)
        summariser = dataclasses.replace(summariser, size=size, wide=True)
    if transform == "auto":
        chunk = max(chunk // AUTO_COST, 1)
    return Pipeline(summariser, pipeline.steps, (transform, *pipeline.options), chunk), data


def learn_transformed(
    learn: Learner, summary: Summary, transform: str, discrete: bool
) -> FitResult:
    """Under "auto", `learn` runs with no transform and with the likeliest; the criterion picks."""
    if transform == "log":
        frame = _log_frame(summary, discrete)
        return _in_data_units(summary, frame.transform, *learn(frame.summary))
    evidence, *pair = _two_frames(summary, discrete)
    fits = learn_each(learn, [frame.summary for frame in pair])
    return _better(summary, evidence, [frame.transform for frame in pair], fits)


def learn_each(learn: Callable[[Any], Any], summaries: list[Any]) -> list[Any]:
    if not is_traced(summaries):
        return [learn(summary) for summary in summaries]
    fits = jax.vmap(learn)(_stacked(summaries))  # or the caller's program would hold it twice
    return [rows_of(fits, row, 1) for row in range(len(summaries))]


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@stage(1, effort=LIGHT)
def _log_frame(summary: Summary, discrete: bool) -> frames.Frame:
    quantiles = frames.quantiles_of(summary.blocks)
    return frames.reframe(summary, frames.logarithm(summary, quantiles), quantiles, discrete)


@stage(effort=LIGHT)
def _in_data_units(summary: Summary, transform: Transform, dist: Any, kept: Blocks) -> FitResult:
    dist = assembly.to_transformed(dist, transform, summary.sign)
    return assembly.to_wide_result(summary, dist, kept.counts)


@stage(1, effort=MEDIUM)
def _two_frames(
    summary: Summary, discrete: bool
) -> tuple[criterion.Evidence, frames.Frame, frames.Frame]:
    seen = survey(summary, discrete)
    return seen.evidence, seen.plain, rows_of(seen.best_frames(summary, discrete)[0], 1, 1)


@stage(effort=LIGHT)
def _better(
    summary: Summary, evidence: criterion.Evidence, transforms: list[Transform], fits: list[Any]
) -> FitResult:
    def score(dist: Any, held: Array) -> Array:
        edges = Points(summary.true_loc, summary.sign * summary.scale * evidence.edges)
        below = jnp.where(summary.sign < 0, dist._sf(edges), dist._cdf(edges))
        expected = held.sum() * jnp.maximum(jnp.diff(below, prepend=0, append=1), 0)
        likelihood = evidence.log_likelihood(expected, held)
        return likelihood - evidence.priced(criterion.model_price(dist._transform, _size(dist)))

    dists, kept = _stacked(fits)
    in_data_units = jax.vmap(assembly.to_transformed, (0, 0, None))
    both = in_data_units(dists, _stacked(transforms), summary.sign), kept.counts
    plain_score, curved_score = jax.vmap(score)(*both)
    departs = curved_score - evidence.priced(criterion.DEPARTURE_PRICE) > plain_score
    dist, held = jax.tree.map(lambda leaf: jnp.where(departs, leaf[1], leaf[0]), both)
    return assembly.to_wide_result(summary, dist, held)


def _size(dist: Any) -> Array | int:
    return jnp.sum(dist.weights > 0) if hasattr(dist, "weights") else 1

"""The `transform` option: run an estimator's own steps on z, and answer in the data's units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import Points
from lcjax.distributions.compiled import own_rules
from lcjax.result import FitResult
from lcjax.runtime.batching import Pipeline
from lcjax.runtime.inputs import Datasets
from lcjax.steps import assembly
from lcjax.steps.choice import criterion, frames
from lcjax.steps.choice.survey import survey
from lcjax.steps.summary import Blocks, Summary

# A wide summary spends about a hundred cuts on orders of magnitude.
WIDE_BLOCKS = 256

Learner = Callable[[Summary], tuple[Any, Blocks]]  # gives a distribution, and the data it kept


def check_transform(transform: Any) -> None:
    if transform is not None and not (isinstance(transform, str) and transform in ("log", "auto")):
        raise ValueError(f"transform must be None, 'log' or 'auto', not {transform!r}")


@own_rules()
def prepare(pipeline: Pipeline, data: Datasets, transform: Any) -> tuple[Pipeline, Datasets]:
    """Check the option, and make it the first that the pipeline's steps get."""
    check_transform(transform)
    pipeline = dataclasses.replace(pipeline, options=(transform, *pipeline.options))
    if transform == "log":
        xp = jnp if data.traced else np
        least = 1 if pipeline.discrete else jnp.finfo(jnp.result_type(float)).tiny
        data = dataclasses.replace(data, bounds=xp.maximum(data.bounds, np.array([least, -np.inf])))
    if transform is not None:
        blocks = max(pipeline.blocks, WIDE_BLOCKS)
        chunk = max(pipeline.cpu_chunk // (4 if transform == "auto" else 1), 1)
        pipeline = dataclasses.replace(pipeline, blocks=blocks, cpu_chunk=chunk, wide=True)
    return pipeline, data


def learn_transformed(
    learn: Learner, summary: Summary, transform: str, discrete: bool
) -> FitResult:
    """Under "auto", `learn` runs with no transform and with the likeliest; the criterion picks."""

    def in_frame(frame: frames.Frame) -> tuple[Any, Array]:
        dist, kept = learn(frame.summary)
        return assembly.to_transformed(dist, frame.transform), kept.counts

    if transform == "log":
        quantiles = frames.quantiles_of(summary.blocks)
        log = frames.logarithm(summary, quantiles)
        dist, held = in_frame(frames.reframe(summary, log, quantiles, discrete))
        return assembly.to_wide_result(summary, dist, held)

    seen = survey(summary, discrete)
    evidence = seen.evidence

    def score(dist: Any, held: Array) -> Array:
        below = dist._cdf(Points(summary.loc, summary.scale * evidence.edges))
        expected = held.sum() * jnp.maximum(jnp.diff(below, prepend=0, append=1), 0)
        likelihood = evidence.log_likelihood(expected, held)
        return likelihood - evidence.priced(criterion.model_price(dist._transform, _size(dist)))

    curved = jax.tree.map(lambda leaf: leaf[1], seen.best_frames(summary, discrete)[0])
    both = jax.vmap(in_frame)(jax.tree.map(lambda *pair: jnp.stack(pair), seen.plain, curved))
    plain_score, curved_score = jax.vmap(score)(*both)
    departs = curved_score - evidence.priced(criterion.DEPARTURE_PRICE) > plain_score
    dist, held = jax.tree.map(lambda leaf: jnp.where(departs, leaf[1], leaf[0]), both)
    return assembly.to_wide_result(summary, dist, held)


def _size(dist: Any) -> Array | int:
    return jnp.sum(dist.weights > 0) if hasattr(dist, "weights") else 1

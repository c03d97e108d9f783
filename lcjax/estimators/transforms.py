"""The `transform` option: run an estimator's steps on z = transform(x), and answer in x."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.compiled import own_rules
from lcjax.distributions.reading import is_traced
from lcjax.results.fit_result import FitResult
from lcjax.runtime.inputs import Datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import InBlocks
from lcjax.steps.choice import transformed
from lcjax.steps.control import stacked, unstacked
from lcjax.steps.finish import Learned
from lcjax.steps.sizes import LARGE_WIDE, MOST_SMALL_WIDE
from lcjax.steps.summary import Summary

# Choosing a transform takes two fits and a search, so its chunks are this many times shorter.
AUTO_COST = 4

Learner = Callable[[Summary], Learned]  # a recipe of stages


def check_transform(transform: Any) -> None:
    if transform is not None and not (isinstance(transform, str) and transform in ("log", "auto")):
        raise ValueError(f"transform must be None, 'log' or 'auto', not {transform!r}")


@own_rules()
def prepare(pipeline: Pipeline, data: Datasets, transform: Any) -> tuple[Pipeline, Datasets]:
    """Check the option, and make it the first that the pipeline's steps get."""
    check_transform(transform)
    summariser, chunk = pipeline.summariser, pipeline.cpu_chunk
    assert isinstance(summariser, InBlocks)
    if transform == "log":
        xp = jnp if data.traced else np
        least = 1 if summariser.discrete else jnp.finfo(jnp.result_type(float)).tiny
        data = dataclasses.replace(data, bounds=xp.maximum(data.bounds, np.array([least, -np.inf])))
    if transform is not None:
        # The summary is made before the transform, so it must resolve the tails and what is near 0.
        size, most = (
            max(summariser.size, LARGE_WIDE.blocks),
            summariser.most_small and MOST_SMALL_WIDE,
        )
        summariser = dataclasses.replace(summariser, size=size, wide=True, most_small=most)
    if transform == "auto":
        chunk = max(chunk // AUTO_COST, 1)
    options = transform, *pipeline.options
    return Pipeline(summariser, pipeline.steps, options, chunk, pipeline.slopes_in), data


def learn_transformed(
    learn: Learner, summary: Summary, transform: str, discrete: bool
) -> FitResult:
    """Under "auto", `learn` runs with no transform and with the likeliest, and the better wins."""
    if transform == "log":
        frame = _log_frame(summary, discrete)
        return _in_data_units(summary, frame.transform, learn(frame.summary))
    binned, *pair = _two_frames(summary, discrete)
    fits = learn_each(learn, [frame.summary for frame in pair])
    return _better(summary, binned, [frame.transform for frame in pair], fits)


def learn_each(learn: Callable[[Any], Any], summaries: list[Any]) -> list[Any]:
    if not is_traced(summaries):
        return [learn(summary) for summary in summaries]
    # With a loop, the caller's program would hold `learn` twice.
    return unstacked(jax.vmap(learn)(stacked(summaries)))


_log_frame = stage("discrete")(transformed.log_frame)
_in_data_units = stage()(transformed.in_data_units)
_two_frames = stage("discrete")(transformed.two_frames)
_better = stage()(transformed.better)

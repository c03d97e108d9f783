"""Mixtures of log-concave distributions, with a given or a chosen number of components."""

import dataclasses
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp

from lcjax.distributions import LogConcaveMixture
from lcjax.estimators.auto import wide_pilot
from lcjax.estimators.fit import SMALL_CHUNK, fit, to_result
from lcjax.estimators.transforms import learn_transformed, prepare
from lcjax.results.fit_result import FitResult
from lcjax.results.status import report_failures
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import InBlocks
from lcjax.steps.choice.mixture import learn_mixture
from lcjax.steps.finish import Learned
from lcjax.steps.sizes import LARGE_WIDE, MAX_COMPONENTS
from lcjax.steps.summary import Summary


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

    Examples:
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
    data, discrete = read_datasets(samples, weights, None), bool(discrete)
    options = discrete, MAX_COMPONENTS if choose else int(components), choose
    summariser = InBlocks(LARGE_WIDE.blocks, discrete, modes=True)
    pipeline = Pipeline(summariser, _steps, options, SMALL_CHUNK)
    result = run(*prepare(pipeline, data, transform), progress)
    report_failures(result.status, data.hint)
    return result


def _steps(
    summary: Summary, transform: str | None, discrete: bool, size: int, choose: bool
) -> FitResult:
    def learn(framed: Summary) -> Learned:
        return _learn(framed, discrete, size, choose)

    if transform is not None:
        return learn_transformed(learn, summary, transform, discrete)
    return to_result(summary, learn(summary), wide_pilot(summary.blocks))


_learn = stage("discrete", "most", "choose")(learn_mixture)

"""A test of log-concavity: count in even cells, and look for dips."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.compiled import compiled
from lcjax.results.status import Status, report_failures
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import OnDomain
from lcjax.steps.log_concavity_p_value import p_value
from lcjax.steps.summary.histogram import CELLS, Histogram, count_in_cells

# Simulated histograms. The least p-value is then 0.001.
REPLICATES = 999
# Datasets in a chunk: each holds a table of windows by replicates.
_CHUNK = 5


def log_concavity_test(
    key: Array, samples: Any, *, weights: Any = None, discrete: bool = False
) -> Array:
    """For each dataset, a p-value for its having come from a log-concave distribution.

    A second mode, a spike and a heavy tail all give small ones. So do outliers: nothing is set
    aside. Values rounded to an even grid are tested as the bins that they stand for.

    Args:
        key: A JAX random key. A dataset's p-value does not depend on the rest of its batch.
        samples, weights, discrete: As for `fit`.

    Returns:
        Multiples of 0.001 from 0.001 to 1, of the batch's shape. They are NaN where a dataset has
        no usable values, which warns or raises as in `fit`.

    Examples:
        >>> import numpy as np
        >>> values = np.random.default_rng(0).normal(size=(2, 200))
        >>> values[1, :100] += 5
        >>> (log_concavity_test(jax.random.key(0), values) < 0.05).tolist()
        [False, True]
    """
    data, discrete = read_datasets(samples, weights, None), bool(discrete)
    pipeline = Pipeline(OnDomain(count_in_cells, discrete), _steps, cpu_chunk=_CHUNK)
    p_values, status = run(pipeline, data, shared=(_noise(key),))
    report_failures(status, data.hint)
    return p_values


@compiled()
def _noise(key: Array) -> Array:
    return jax.random.normal(key, (CELLS, REPLICATES))


@stage(shared="noise")
def _steps(histogram: Histogram, noise: Array) -> tuple[Array, Array]:
    p = jnp.where(histogram.has_infinite, 1 / (1 + REPLICATES), p_value(histogram.counts, noise))
    return jnp.where(histogram.status == Status.OK, p, jnp.nan), histogram.status

"""Standard errors for any smooth function of a fit, from its derivative in the weights."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lcjax.distributions.arrays import require
from lcjax.distributions.compiled import over_batch, own_rules
from lcjax.distributions.reading import is_traced
from lcjax.estimators.auto import auto_pipeline
from lcjax.estimators.fit import robust_pipeline
from lcjax.estimators.transforms import prepare
from lcjax.results.status import Status, held_here, report_failures, warn
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import Datasets, read_datasets
from lcjax.runtime.no_gradient import without_gradient
from lcjax.runtime.pipeline import SHORT_CHUNK, Pipeline
from lcjax.runtime.stages import stage
from lcjax.steps import jackknife
from lcjax.steps.summary import Summary

# The options with which `bootstrap` picks another estimator, and their values if it does not.
_OTHERS = {"method": "robust", "eps": None, "pool": False, "components": None}
_OTHERS |= {"high": None, "truncation": None}
_NO_GRADIENT = "a standard error has no gradient; wrap the data in jax.lax.stop_gradient"
# Where a fit is straight, concavity pins it, and its derivative misses how a fresh sample could
# bend it. So a standard error is withheld if it is under this share of that of a curve that is not
# pinned.
LEAST_SHARE = 0.6


@own_rules()
def standard_error(
    samples: Any,
    statistic: Callable[[Any], Any],
    *,
    weights: Any = None,
    discrete: bool = False,
    support: tuple[Any, Any] | None = None,
    transform: str | None = None,
    auto: bool = False,
    progress: bool = False,
    **others: Any,
) -> Any:
    """The standard error of `statistic(fit(samples).dist)`, for each dataset of a batch.

    This is the infinitesimal jackknife. If d is the derivative of the statistic in the count w of
    each value, less its mean, the variance is the sum of w d². The fit's choices are held fixed.

    Args:
        samples: As for `fit`.
        statistic: Takes one distribution, with no batch axes, and returns an array of floats or a
            pytree of them, such as `lambda dist: dist.icdf(0.9)`. JAX must be able to
            differentiate it.
        weights, discrete, support, transform, progress: As for `fit`.
        auto: Use `fit_auto`, with the model that it chose.
        **others: The other options of `bootstrap`, at their defaults only.

    Returns:
        The statistic's pytree, with the batch's axes in front of each leaf. It is NaN where a
        dataset cannot be fitted or the statistic is not finite; and, with a `FitWarning`, where the
        derivative cannot tell, as for the variance of uniform data.

    Raises:
        ValueError: If the options ask for a fit that has no gradient; use `bootstrap` for those.
        TypeError: If the statistic is not made of floats.

    Examples:
        >>> import numpy as np
        >>> values = np.random.default_rng(0).normal(size=400)
        >>> round(float(standard_error(values, lambda dist: dist.mean)), 2)
        0.05
    """
    asked = [name for name, usual in _OTHERS.items() if _differs(others.pop(name, usual), usual)]
    if others:
        raise TypeError(f"standard_error has no option {next(iter(others))!r}")
    require(not asked, f"with {', '.join(asked)} the fit has no gradient; use bootstrap")
    require(not (auto and transform), "auto=True makes its own choices, so it takes no transform")
    data, pipeline = read_datasets(samples, weights, support), auto_pipeline(bool(discrete))
    require(math.prod(data.batch_shape) > 0, "samples holds no dataset")
    data = Datasets.of(*without_gradient(data.tables, _NO_GRADIENT)) if data.traced else data
    if not auto:
        pipeline, data = prepare(robust_pipeline(bool(discrete)), data, transform)
    result = run(pipeline, data, progress)
    report_failures(result.status, data.hint)

    def flat(dist: Any) -> tuple[Array, Any]:
        estimate = jax.tree.map(jnp.asarray, statistic(dist))
        leaves = jax.tree.leaves(estimate)
        if not (leaves and all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)):
            raise TypeError("statistic must return floats; for a count or a test, use bootstrap")
        return jnp.concatenate([leaf.ravel() for leaf in leaves]), estimate

    def differentiated(dist: Any) -> tuple[Array, Any]:
        slopes, estimate = jax.jacrev(flat, has_aux=True)(dist)
        return jax.vmap(lambda slope: ravel_pytree(slope)[0])(slopes), estimate

    # The statistic stays out of the compiled part, so a new one costs no new compile of that.
    rank, fitted = len(result.batch_shape), result.status == Status.OK
    slopes, estimate = over_batch(differentiated, result.batch_shape)(result.dist)
    errors, least = _errors(pipeline, data, jnp.moveaxis(slopes, rank, 0))
    is_blind = errors < LEAST_SHARE * least
    is_blind &= fitted[..., None]
    errors = jnp.where(fitted[..., None] & ~is_blind, errors, jnp.nan)
    if not is_traced(is_blind) and (count := int(held_here(is_blind).sum())):
        warn(
            f"{count:,} of {is_blind.size:,} standard errors are NaN: the fit is straight where "
            "the statistic depends on its bending, so the derivative cannot tell; use bootstrap"
        )

    leaves, structure = jax.tree.flatten(estimate)
    cuts = np.cumsum([math.prod(leaf.shape[rank:]) for leaf in leaves])[:-1]
    return structure.unflatten(
        jnp.where(jnp.isfinite(leaf), part.reshape(leaf.shape), jnp.nan)
        for leaf, part in zip(leaves, jnp.split(errors, cuts, axis=-1), strict=True)
    )


def _differs(given: Any, usual: Any) -> bool:
    return given is not usual and not (np.isscalar(given) and given == usual)


def _errors(fitting: Pipeline, data: Datasets, slopes: Array) -> tuple[Array, Array]:
    """What `jackknife.errors` gives for each of the `slopes`, along a last axis."""
    around = _WithSlope(slopes.shape[-1])
    pipeline = Pipeline(fitting.summariser, _jackknife, (fitting,), SHORT_CHUNK, around=around)
    if not is_traced(slopes):
        found = [run(pipeline, Datasets.of(*data.tables, slope)) for slope in slopes]
        return jax.tree.map(lambda *parts: jnp.stack(parts, axis=-1), *found)
    tables = (
        data.rows(np.arange(len(data.values))) if isinstance(data.values, list) else data.tables
    )
    found = jax.lax.map(lambda slope: run(pipeline, Datasets.of(*tables, slope)), slopes)
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), found)


@dataclasses.dataclass(frozen=True)
class _WithSlope:
    """Carries each dataset's slope, which has this length, beside its data as one more column."""

    length: int

    def __call__(self, summarise: Any, *tables: Any) -> tuple[Summary, Any]:
        summary, slope = summarise(*tables[:-1]), tables[-1]
        # Cut off any padding. A blank that fills up a chunk has one entry, which is repeated.
        columns = np.arange(self.length) % slope.shape[1]
        return summary, slope[:, columns].astype(summary.scale.dtype)


@stage("fitting")
def _jackknife(given: tuple[Summary, Array], fitting: Pipeline) -> tuple[Array, Array]:
    return jackknife.errors(lambda summary: fitting.run(summary).dist, *given)

"""Standard errors for any smooth function of a fit, from its derivative in the weights."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions import Transformed
from lcjax.distributions.arrays import Points, require, safe_divide
from lcjax.distributions.compiled import compiled, own_rules
from lcjax.distributions.reading import is_traced
from lcjax.estimators.fit import fit
from lcjax.estimators.gradients import first_order_only, has_gradient, in_counts, over_batch
from lcjax.results.fit_result import FitResult
from lcjax.results.status import Status, held_here, warn
from lcjax.runtime.inputs import read_datasets
from lcjax.steps.response import follow
from lcjax.steps.response.free_curve import smooth_responses

# The options with which `bootstrap` picks another estimator, and their values if it does not.
_OTHERS = {"auto": False, "pool": False, "components": None, "high": None, "truncation": None}
# A standard error is withheld if it is under this share of that of a curve that can bend freely.
LEAST_SHARE = 0.65

_Errors = tuple[Array, Array]  # standard errors, and which of them the derivative cannot tell


@own_rules()
def standard_error(samples: Any, statistic: Callable[[Any], Any], **options: Any) -> Any:
    """The standard error of `statistic(fit(samples).dist)`, for each dataset of a batch.

    This is the infinitesimal jackknife. If d is the derivative of the statistic in the count w of
    each value, less its mean, the variance is the sum of w d². The outliers are held fixed.

    Args:
        samples: As for `fit`.
        statistic: Takes one distribution, with no batch axes, and returns an array of floats or a
            pytree of them, such as `lambda dist: dist.icdf(0.9)`. JAX must be able to
            differentiate it.
        **options: `weights`, `support`, `transform="log"` and `progress`, as for `fit`.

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
    asked = [name for name, usual in _OTHERS.items() if options.pop(name, usual) is not usual]
    kind = options.get("method", "robust"), options.get("discrete"), options.get("transform")
    require(
        has_gradient(*kind) and not asked,
        "standard_error needs a fit that has a gradient: method='robust', discrete=False, "
        f"transform=None or 'log', and none of {', '.join(_OTHERS)}; for others, use bootstrap",
    )
    data = read_datasets(samples, options.get("weights"), options.get("support"))
    require(math.prod(data.batch_shape) > 0, "samples holds no dataset")
    result = fit(samples, **options)
    ragged = isinstance(data.values, list)
    values, weights, _ = data.rows(np.arange(len(data.values))) if ragged else data.tables

    def flat(dist: Any) -> tuple[Array, Any]:
        estimate = jax.tree.map(jnp.asarray, statistic(dist))
        leaves = jax.tree.leaves(estimate)
        if not (leaves and all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)):
            raise TypeError("statistic must return floats; for a count or a test, use bootstrap")
        return jnp.concatenate([leaf.ravel() for leaf in leaves]), estimate

    # The statistic stays out of the compiled part, so a new one costs no new compile of that.
    rank, fitted = len(result.batch_shape), result.status == Status.OK
    slopes, estimate = over_batch(jax.jacrev(flat, has_aux=True), result.batch_shape)(result.dist)
    result, slopes = first_order_only((result, slopes))
    errors, is_blind = _errors(result, slopes, Points.of(values), weights)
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


def _law_of(dist: Any) -> Any:
    return dist.base if isinstance(dist, Transformed) else dist


def _length(vector: Array) -> Array:
    """The Euclidean norm, with no square that could leave the range of float32."""
    largest = jnp.abs(vector).max()
    return largest * jnp.sqrt((safe_divide(vector, largest) ** 2).sum())


@compiled()
def _errors(result: FitResult, slopes: Any, values: Points, weights: Any) -> _Errors:
    """`slopes` holds a derivative in the distribution's fields for each entry of the statistic."""

    def errors(result: FitResult, slopes: Any, values: Points, weights: Array) -> _Errors:
        weights = jnp.where(jnp.isnan(values.coarse), 0, weights)
        _, pull_back = jax.vjp(lambda weights: follow(result, values, weights).dist, weights)

        def error(slope: Any) -> _Errors:
            (influence,) = pull_back(slope)
            influence -= jnp.average(influence, weights=weights)
            found = _length(jnp.sqrt(weights) * influence)
            law, heights = _law_of(result.dist), _law_of(slope).log_heights
            count = weights.sum() * (1 - result.outlier_share)
            return found, found < LEAST_SHARE * _length(smooth_responses(law, heights, count))

        return jax.lax.map(error, slopes)  # one at a time, so that memory does not grow with them

    return over_batch(errors, result.batch_shape)(
        result, slopes, *in_counts(result, values, weights)[:2]
    )

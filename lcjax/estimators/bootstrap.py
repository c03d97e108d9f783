"""Bootstrap confidence intervals for any function of a fit."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import require
from lcjax.distributions.compiled import over_batch, own_rules
from lcjax.distributions.reading import is_traced
from lcjax.estimators.dispatch import fit_with
from lcjax.results.confidence_interval import Interval
from lcjax.results.fit_result import FitResult
from lcjax.results.status import warn, without_fit_warnings
from lcjax.runtime.inputs import Datasets, read_rows

# Replicates form one batch up to this many values (256 MB in float64), and several beyond it.
_VALUES_PER_BATCH = 2**25
_INTERVAL_OPTIONS = ("high", "truncation")


@own_rules()
def bootstrap(
    key: Array,
    samples: Any,
    statistic: Callable[[Any], Any],
    *,
    replicates: int = 500,
    level: float = 0.95,
    weights: Any = None,
    support: Any = None,
    **options: Any,
) -> Interval:
    """A percentile interval for `statistic(fit(samples).dist)`, for each dataset of a batch.

    Each resample draws as many values as the dataset has, with replacement, and all are fitted as
    one batch. Resamples that cannot be fitted are left out, with one `FitWarning`.

    Args:
        key: A JAX random key.
        samples: As for `fit`.
        statistic: Takes one distribution, with no batch axes, and returns an array or a pytree of
            them, such as `lambda dist: dist.icdf(0.9)`. It runs under `jax.vmap`.
        replicates: How many resamples to fit.
        level: The interval's nominal coverage.
        weights: Counts, which here must be whole numbers.
        support: As for `fit`.
        **options: The other options of `fit`. As in `fit_groups`, `auto=True` or `components`
            picks another estimator, which then makes its choices anew for each resample. With
            `high` or `truncation`, `samples` are low ends, and whole rows are resampled.

    Returns:
        A named tuple of `estimate`, `low`, `high` and `replicates`. Each has the statistic's
        structure behind the batch's axes, and `replicates` has the resamples' axis before those.
    """
    require(0 < level < 1, f"level must lie between 0 and 1, but it is {level}")
    require(replicates >= 2, f"replicates must be at least 2, but it is {replicates}")
    require(not options.get("pool"), "bootstrap takes no pool=True: it would pool the resamples")
    data = read_rows(samples, weights, support, *(options.pop(n, None) for n in _INTERVAL_OPTIONS))
    values, counts, bounds, *columns = _tables(data)
    if counts is not None:
        fractional = counts > (jnp if data.traced else np).floor(counts)
        require(~fractional, "weights count how often a value was seen, so they must be whole")

    def evaluate(dist: Any) -> Any:
        found, failed = over_batch(statistic, dist.batch_shape)(dist), jnp.isnan(dist.mean)
        # A statistic such as a comparison would hide the NaN of a failed fit.
        return jax.tree.map(lambda leaf: jnp.where(failed.T, jnp.nan, leaf.T).T, found)

    if support is not None or columns:
        options["support"] = bounds[..., 0], bounds[..., 1]

    def refit(weights: Any, values: Any, high: Any = None, *window: Any) -> FitResult:
        return fit_with(values, weights=weights, high=high, truncation=window or None, **options)

    original = refit(data.weights, data.values, *data.columns)
    keys, per_batch = jax.random.split(key, replicates), max(_VALUES_PER_BATCH // values.size, 1)
    parts, lost = [], 0
    for start in range(0, replicates, per_batch):
        drawn = _resample(keys[start : start + per_batch], counts, [values, *columns])
        with without_fit_warnings():
            result = refit(*drawn)
        lost += jnp.sum((result.status != 0) & (original.status == 0))
        parts.append(evaluate(result.dist))
    if not is_traced(lost) and lost:
        message = f"{lost} resamples could not be fitted and were left out of the intervals"
        warn(message)

    draws, estimate = jax.tree.map(lambda *p: jnp.concatenate(p), *parts), evaluate(original.dist)

    def end(share: float) -> Any:
        def quantile(leaf: Array, point: Array) -> Array:
            return jnp.where(jnp.isnan(point), jnp.nan, jnp.nanquantile(leaf, share, axis=0))

        return jax.tree.map(quantile, draws, estimate)

    return Interval(estimate, end((1 - level) / 2), end((1 + level) / 2), draws)


def _tables(data: Datasets) -> tuple[Any, ...]:
    """The data's tables as arrays: on the host in float64, unless they are traced."""
    if data.traced:
        return data.tables
    require(math.prod(data.batch_shape) > 0, "samples holds no dataset")
    tables = data.rows(np.arange(math.prod(data.batch_shape)))
    return jax.tree.map(lambda table: table.reshape(*data.batch_shape, -1), tables)


def _resample(keys: Array, counts: Any, columns: list[Any]) -> list[Any]:
    """For each key, counts and columns: copies of the rows, or new counts if they have counts."""
    xp: Any = jnp if is_traced((keys, counts, columns)) else np
    # An interval is missing only if both its ends are.
    values = xp.fmin(*columns[:2]) if len(columns) > 1 else columns[0]
    if counts is not None:
        counts = xp.where(xp.isnan(values) | ~xp.isfinite(counts), 0.0, xp.maximum(counts, 0.0))
        total = counts.sum(axis=-1)
        shares = counts / xp.maximum(total, 1)[..., None]
        drawn = jax.vmap(lambda key: jax.random.multinomial(key, total, shares))(keys)
        return [xp.asarray(drawn), *(xp.broadcast_to(column, drawn.shape) for column in columns)]
    order = xp.argsort(values, axis=-1)  # missing values go last
    present = xp.sum(~xp.isnan(values), axis=-1, keepdims=True)
    picks = jax.vmap(lambda key: jax.random.randint(key, values.shape, 0, present))(keys)
    rows = xp.take_along_axis(order[None], xp.asarray(picks), axis=-1)
    padding = xp.arange(values.shape[-1]) >= present
    return [
        None,
        *(xp.where(padding, np.nan, xp.take_along_axis(c[None], rows, axis=-1)) for c in columns),
    ]

"""The derivative of `fit`: a rule around the whole fit, from its result and its data alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from lcjax.distributions.arrays import Points
from lcjax.distributions.compiled import compiled
from lcjax.distributions.reading import is_traced
from lcjax.results.fit_result import FitResult
from lcjax.runtime.inputs import Datasets
from lcjax.runtime.no_gradient import without_gradient
from lcjax.steps.response import follow
from lcjax.steps.summary.rows import count_per_weight

_Tables = dict[str, Any]  # fields of `Datasets`, by name


def has_gradient(method: Any, discrete: Any, transform: Any) -> bool:
    is_fixed = transform is None or (isinstance(transform, str) and transform == "log")
    return method == "robust" and not discrete and is_fixed


def with_gradient(fit: Callable[[Datasets], FitResult], data: Datasets) -> FitResult:
    """`fit(data)`, for options of which `has_gradient` holds."""
    if not data.traced:
        return fit(data)
    # Only tracers go through JAX, which would round the host's float64. The rule keeps none.
    traced = {name: table for name, table in vars(data).items() if is_traced(table)}
    complete = functools.partial(
        dataclasses.replace, dataclasses.replace(data, **dict.fromkeys(traced))
    )

    @jax.custom_jvp
    def fitted(tables: _Tables) -> FitResult:
        return fit(complete(**tables))

    @functools.partial(fitted.defjvp, symbolic_zeros=True)
    def _(primals: tuple[_Tables], tangents: tuple[_Tables]) -> tuple[FitResult, FitResult]:
        moves = {name: t for name, t in tangents[0].items() if not isinstance(t, SymbolicZero)}
        if "bounds" in moves:
            raise TypeError(
                "a fit has no gradient in its support; wrap it in jax.lax.stop_gradient"
            )
        tables = first_order_only(primals[0])
        result, given = fitted(tables), complete(**tables)
        tangent = _tangent(result, Points.of(given.values), given.weights, moves)
        # Under `shard_map`, these must vary over the same devices as the integers do.
        status, n = zero_from_primal((result.status, result.n), symbolic_zeros=True)
        return result, dataclasses.replace(tangent, status=status, n=n)

    return fitted(traced)


def first_order_only(tree: Any) -> Any:
    """The rule takes the fit for a constant, so its own derivative would be wrong."""
    reason = "a fit has first derivatives only, and a standard error has none"
    return without_gradient(tree, f"{reason}; wrap the data in jax.lax.stop_gradient")


def over_batch(function: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Any]:
    for _ in shape:
        function = jax.vmap(function)
    return function


def in_counts(result: FitResult, values: Points, weights: Any) -> tuple[Points, jax.Array, Any]:
    """The values in the fit's own precision, the count of each, and that of a weight of 1."""
    values, weights = jax.tree.map(lambda x: x.astype(result.misfit.dtype), (values, weights))
    if weights is None:
        return values, jnp.ones_like(values.coarse), 1
    rows = (table.reshape(-1, weights.shape[-1]) for table in (values.coarse, weights))
    per_weight = count_per_weight(*rows).reshape(*result.batch_shape, 1)
    return values, weights * per_weight, per_weight


@compiled()
def _tangent(result: FitResult, values: Points, weights: Any, moves: _Tables) -> FitResult:
    """With None for the fields that are integers."""
    values, counts, per_weight = in_counts(result, values, weights)

    def moved(tables: _Tables) -> FitResult:
        points = values._replace(coarse=tables.get("values", values.coarse))
        followed = over_batch(follow, result.batch_shape)
        fields = followed(result, points, tables.get("weights", counts))
        return dataclasses.replace(fields, status=None, n=None)

    tables = {name: values.coarse if name == "values" else counts for name in moves}
    moves = {name: move.astype(counts.dtype) for name, move in moves.items()}
    if "weights" in moves:
        moves["weights"] *= per_weight
    return jax.jvp(moved, (tables,), (moves,))[1]

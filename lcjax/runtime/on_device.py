"""Run a pipeline on data that the host does not see: under tracing, or on an accelerator.

`tables` are the values, the weights, the support's bounds and any further columns, each with the
batch's axes first. `shared` are arrays that all datasets have in common.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.compiled import compiled
from lcjax.results.status import Status
from lcjax.runtime.no_gradient import first_order_only, without_gradient
from lcjax.runtime.pipeline import Pipeline
from lcjax.steps.derivatives import constant_if_failed

# Datasets are padded to a power of two in length, and to this length at least.
LEAST_LENGTH = 256
# Values summarised at once. This bounds the memory of the step that sees all the data.
MAX_VALUES = 2**24
# Reverse mode stores the work of this many chunks. With more it fits each again, to bound memory.
MOST_STORED = 2

_NO_GRADIENT = (
    "this fit has no gradient in its {}. Only fit with method='robust', and fit_auto, have one: "
    "in their weights, and unless discrete=True in their samples. To use a fit as a constant, wrap "
    "its inputs in jax.lax.stop_gradient"
)


def run_traced(pipeline: Pipeline, tables: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
    """As part of the caller's program, which is compiled for each shape in any case."""
    names = "samples", "weights", "support", *["data"] * len(tables[3:])
    tables = tuple(
        first_order_only(table)
        if name in pipeline.slopes_in
        else without_gradient(table, _NO_GRADIENT.format(name))
        for name, table in zip(names, tables, strict=True)
    )
    return _run_compiled(_least(pipeline, tables), shared, *tables)


def _least(pipeline: Pipeline, tables: tuple[Any, ...]) -> Pipeline:
    """With the smaller summary if the rows are short. Weights may make few values count as many."""
    small, most = pipeline.small() or (pipeline, 0)
    return small if tables[0].shape[-1] <= most and tables[1] is None else pipeline


def run_in_few_shapes(
    pipeline: Pipeline, tables: tuple[Any, ...], shared: tuple[Any, ...], platform: str
) -> Any:
    """The stages see chunks of a few sizes, and the summary also a few lengths."""
    pipeline, (*shape, length) = _least(pipeline, tables), tables[0].shape
    count, width = math.prod(shape), max(1 << (length - 1).bit_length(), LEAST_LENGTH)
    # The values that a pooled group borrows have a length of their own, and must keep it.
    can_pad = all(column.shape[-1] == length for column in tables[3:])
    size = pipeline.chunk_size(platform, count)
    at_once = math.gcd(size, max(MAX_VALUES // width, 1))

    def summary_from(start: int) -> Any:
        def rows(table: Any, pads: bool = can_pad) -> jax.Array:
            part = table.reshape(count, table.shape[-1])[start : start + at_once]
            padding = (0, at_once - len(part)), (0, pads * (width - length))
            return jnp.pad(jnp.asarray(part, float), padding, constant_values=np.nan)

        values, weights, *columns = jax.tree.map(rows, (*tables[:2], *tables[3:]))
        bounds = rows(tables[2], pads=False)
        return _summarise(pipeline, values, weights, bounds, *columns)

    def chunk_from(start: int) -> Any:
        parts = [summary_from(first) for first in range(start, min(start + size, count), at_once)]
        parts = parts or [summary_from(start)]
        parts += parts[-1:] * (size // at_once - len(parts))
        summaries = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        return pipeline.run(summaries, *shared)

    def joined(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate(parts)[:count].reshape((*shape, *parts[0].shape[1:]))

    return jax.tree.map(joined, *map(chunk_from, range(0, max(count, 1), size)))


@compiled("pipeline")
def _summarise(pipeline: Pipeline, *tables: Any) -> Any:
    return pipeline.summarise(*tables)


@compiled("pipeline")
def _run_compiled(pipeline: Pipeline, shared: tuple[Any, ...], values: Any, *others: Any) -> Any:
    shape = values.shape[:-1]
    count = math.prod(shape)
    longest = pipeline.longest_chunk(jax.default_backend())
    chunks = max(-(-count // longest), 1)
    size = -(-count // chunks)

    def in_chunks(table: jax.Array) -> jax.Array:
        rows = table.astype(float).reshape(count, table.shape[-1])
        rows = jnp.pad(rows, ((0, size * chunks - count), (0, 0)), constant_values=np.nan)
        # Every chunk draws on all parts of the batch, so that a sharded batch stays in place.
        return rows.reshape(size, chunks, table.shape[-1]).swapaxes(0, 1)

    def joined(leaf: jax.Array) -> jax.Array:
        rest = leaf.shape[2:]
        return leaf.swapaxes(0, 1).reshape(size * chunks, *rest)[:count].reshape(*shape, *rest)

    tables = jax.tree.map(in_chunks, (values, *others))
    steps = jax.vmap(lambda summary: pipeline.run(summary, *shared))

    def on_chunk(rows: tuple[Any, ...]) -> Any:
        return steps(pipeline.summarise(*rows))

    if pipeline.slopes_in:
        on_chunk = constant_if_failed(on_chunk, lambda result: result.status == Status.OK)
    if chunks > MOST_STORED:
        on_chunk = jax.checkpoint(on_chunk, prevent_cse=False)
    return jax.tree.map(joined, jax.lax.map(on_chunk, tables))

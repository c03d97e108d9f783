"""Run one dataset's pipeline over a batch: in chunks, on every core, where the data lies."""

import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lcjax.compiling.programs import runs_on_default_cpu
from lcjax.compiling.settings import Settings
from lcjax.distributions.compiled import compiled, own_rules, rows_of
from lcjax.distributions.reading import is_traced
from lcjax.runtime.inputs import Datasets
from lcjax.runtime.stages import stage
from lcjax.steps.summary import summarise

# Datasets in one compiled call on a CPU: enough to spread the cost of each small kernel. An
# accelerator wants this many times more.
CPU_CHUNK, ACCELERATOR_FACTOR = 256, 16
# One dataset at a time is quicker for a batch that would fill less than this share of a chunk.
LONE_SHARE = 1 / 16
# Values summarised at once. This bounds the memory of the step that sees all the data.
MAX_VALUES = 2**17
# Threads beyond one a core. They keep the cores busy while others wait for Python's lock.
SPARE_THREADS = 2
PROGRESS_WIDTH = 30
_PREPARING = threading.Lock()


@dataclass(frozen=True)
class Pipeline:
    """What to do with each dataset. Equal pipelines share their compiled code."""

    steps: Callable[..., Any]  # a recipe of stages: (summary, discrete, *options) -> a pytree
    discrete: bool
    blocks: int
    options: tuple[Any, ...] = ()
    robust: bool = True
    cpu_chunk: int = CPU_CHUNK  # less for costlier steps
    wide: bool = False  # these two as for `summarise`
    atoms: bool = False
    summariser: Callable[..., Any] | None = None  # in place of `summarise`
    brief: bool = False  # so quick that, for one dataset, the calls between stages would count

    def longest_chunk(self, platform: str) -> int:
        return self.cpu_chunk * (1 if platform == "cpu" else ACCELERATOR_FACTOR)

    def chunk(self, platform: str, count: int) -> int:
        is_few = platform == "cpu" and count <= LONE_SHARE * self.cpu_chunk
        return 1 if is_few else self.longest_chunk(platform)

    def run(self, summaries: Any, *shared: Any) -> Any:
        return self.steps(summaries, self.discrete, *self.options, *shared)

    def run_chunk(self, summaries: Any, *shared: Any) -> Any:
        if self.brief and jax.tree.leaves(summaries)[0].shape[0] == 1:
            return _as_one_stage(summaries, self)
        return self.run(summaries, *shared)

    def summarise(self, values: Any, weights: Any, bounds: Any, *columns: Any) -> Any:
        if self.summariser is not None:
            return self.summariser(values, weights, bounds, *columns)
        return summarise(
            values,
            weights,
            bounds,
            discrete=self.discrete,
            size=self.blocks,
            robust=self.robust,
            wide=self.wide,
            atoms=self.atoms,
        )


@stage(1)
def _as_one_stage(summary: Any, pipeline: Pipeline) -> Any:
    return pipeline.run(summary)


@own_rules()
def run(
    pipeline: Pipeline, data: Datasets, progress: bool = False, shared: tuple[Any, ...] = ()
) -> Any:
    """The pipeline's pytree for each dataset, stacked to the batch's shape.

    The `shared` arrays are the last arguments of the steps, the same for all datasets.
    """
    if is_traced(shared) and isinstance(data.values, list):
        data = Datasets.of(*data.rows(np.arange(len(data.values))))
    if data.traced or is_traced(shared):
        return _run_compiled(pipeline, shared, *_refuse_gradient(data.tables))
    if not isinstance(data.values, jax.Array):
        return _run_from_host(pipeline, data, None, progress, shared)
    if len(data.values.sharding.device_set) > 1:
        return _run_sharded(pipeline, data, progress, shared)
    (device,) = data.values.devices()
    if device.platform != "cpu":
        return _run_compiled(pipeline, shared, *data.tables)
    target = device if data.values.committed else None
    return _run_from_host(pipeline, data, target, progress, shared)


@compiled(0)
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
    results = jax.lax.map(lambda rows: steps(pipeline.summarise(*rows)), tables)
    return jax.tree.map(joined, results)


def _run_from_host(
    pipeline: Pipeline, data: Datasets, target: Any, progress: bool, shared: tuple[Any, ...]
) -> Any:
    """Summarise with NumPy, whose sort is far quicker on a CPU, then run chunks of one shape."""
    if not isinstance(data.values, list):
        data = Datasets.of(*jax.device_get(data.tables))
    device = target or jax.default_device.value
    platform = getattr(device, "platform", device) or jax.default_backend()
    # All CPU devices share the first one's programs.
    device = None if platform == jax.default_backend() == "cpu" else device
    lengths, shared = data.lengths(), jax.device_get(shared)
    size, order = pipeline.chunk(platform, len(lengths)), np.argsort(lengths, kind="stable")
    with jax.default_device(device), jax.transfer_guard("allow"):
        settings = Settings.current()
    inputs = len(data.columns), tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shared)

    def run_chunk(which: np.ndarray) -> Any:
        with settings.applied():
            with _PREPARING:
                blank = _prepare(pipeline, size, *inputs, settings)
            parts = [pipeline.summarise(*data.rows(part)) for part in _similar(which, lengths)]
            if len(which) < size:
                parts.append(rows_of(blank, np.zeros(size - len(which), int), 1))
            if len(parts) > 1:
                parts = [jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)]
            return pipeline.run_chunk(parts[0], *shared)

    if len(order) == size == 1 and not (progress or target) and runs_on_default_cpu([]):
        return _reshaped(run_chunk(order), data.batch_shape)  # with no trip by the host
    chunks = [order[start : start + size] for start in range(0, max(len(order), 1), size)]
    leaves, structure = [], jax.tree.structure(None)
    pool = ThreadPoolExecutor(_usable_cores() + SPARE_THREADS)
    results = pool.map(lambda which: jax.tree.map(np.asarray, run_chunk(which)), chunks)
    try:
        for done, (which, result) in enumerate(zip(chunks, results, strict=True)):
            parts, structure = jax.tree.flatten(result)
            leaves = leaves or [np.empty((len(order), *p.shape[1:]), p.dtype) for p in parts]
            for whole, part in zip(leaves, parts, strict=True):
                whole[which] = part[: len(which)]
            if progress:
                _show_progress(done * size, done * size + len(which), len(order))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.device_put(_in_shape(structure.unflatten(leaves), data.batch_shape), target)


def _in_shape(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


_reshaped = compiled(1)(_in_shape)


def _run_sharded(
    pipeline: Pipeline, data: Datasets, progress: bool, shared: tuple[Any, ...]
) -> Any:
    """Fit each shard on its own device. A process touches only the shards that it holds."""
    values: Any = data.values
    sharding, axes = values.sharding, len(data.batch_shape)
    if not isinstance(sharding, NamedSharding) or any(sharding.spec[axes:]):
        raise ValueError("samples may be sharded along batch axes only, with a NamedSharding")
    others = jax.device_put((data.weights, *data.columns), sharding)

    def run_shard(shard: Any) -> Any:
        def held(table: jax.Array) -> jax.Array:
            return next(s.data for s in table.addressable_shards if s.device == shard.device)

        weights, *columns = jax.tree.map(held, others)
        local = Datasets.of(shard.data, weights, data.bounds[shard.index[:axes]], *columns)
        with settings.applied():
            return jax.device_put(run(pipeline, local, progress, shared), shard.device)

    settings = Settings.current()
    with ThreadPoolExecutor(len(values.addressable_shards)) as pool:
        results = list(pool.map(run_shard, values.addressable_shards))
    placement = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:axes]))

    def joined(*parts: jax.Array) -> jax.Array:
        shape = data.batch_shape + parts[0].shape[axes:]
        return jax.make_array_from_single_device_arrays(shape, placement, list(parts))

    return jax.tree.map(joined, *results)


@functools.lru_cache
def _prepare(pipeline: Pipeline, size: int, columns: int, shared: Any, _settings: Settings) -> Any:
    """Start to compile all the stages at once. Returns the summary of no values, to pad a chunk."""
    values = np.full((1, 1), np.nan)
    blank = pipeline.summarise(values, None, np.zeros((1, 2)), *[values] * columns)
    if runs_on_default_cpu([]):
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), blank)
        pipeline.run_chunk(shapes, *shared)
    return blank


def _similar(which: np.ndarray, lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Split datasets, sorted by length, so that padding them to the longest takes little memory."""
    while len(which):
        padded = lengths[which] * np.arange(1, len(which) + 1)
        count = max(int(np.searchsorted(padded, MAX_VALUES, side="right")), 1)
        yield which[:count]
        which = which[count:]


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _show_progress(before: int, done: int, total: int) -> None:
    # At most a hundred updates, so that a log file stays short.
    if total and 100 * done // total > 100 * before // total:
        bar = "#" * (PROGRESS_WIDTH * done // total)
        line = f"\rfitting [{bar:{PROGRESS_WIDTH}}] {done:,}/{total:,}"
        print(line, end="\n" if done == total else "", file=sys.stderr, flush=True)


@jax.custom_jvp
def _refuse_gradient(inputs: Any) -> Any:
    return inputs


@_refuse_gradient.defjvp
def _(_primals: Any, _tangents: Any) -> Any:
    raise TypeError(
        "a fit has no gradient in its data: it sorts, and chooses among discrete paths. Wrap the "
        "inputs in jax.lax.stop_gradient, or train a distribution with lcjax.training"
    )

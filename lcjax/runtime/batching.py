"""Run one dataset's pipeline over a batch: in chunks, on every core, on the data's own device.

A pipeline first reduces a dataset to a *summary* of fixed shape, so that one compiled program fits
any length. A *chunk* is a fixed number of summaries, which that program fits side by side.
"""

import functools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lcjax.compiling.programs import runs_on_default_cpu
from lcjax.compiling.threads import jax_settings, result_of, workers
from lcjax.distributions.compiled import compiled, own_rules, rows_of
from lcjax.distributions.reading import is_traced
from lcjax.runtime.inputs import Datasets
from lcjax.runtime.on_device import run_in_few_shapes, run_traced
from lcjax.runtime.pipeline import Pipeline
from lcjax.steps.summary.rows import sort_rows

# Values that a thread summarises at once, unless one dataset has more. In float64 they take 1 MB.
MAX_VALUES = 2**17
# Threads beyond one a core. They keep the cores busy while others wait for Python's lock. A
# lone core is never idle for that, and its threads would only spoil each other's cache.
SPARE_THREADS = 2
PROGRESS_WIDTH = 30


class _Job(NamedTuple):
    pipeline: Pipeline
    size: int  # of the chunk
    which: np.ndarray  # its datasets, in order of length
    blank: Any  # a summary, to fill the rest of the chunk


@own_rules()
def run(
    pipeline: Pipeline, data: Datasets, progress: bool = False, shared: tuple[Any, ...] = ()
) -> Any:
    """The pipeline's pytree for each dataset, stacked to the batch's shape.

    The `shared` arrays are the last arguments of the steps, the same for all datasets. Only
    data on the host, or on several devices, can show its `progress`.
    """
    if is_traced(shared) and isinstance(data.values, list):  # pad ragged data into one array
        data = Datasets.of(*data.rows(np.arange(len(data.values))))
    if data.traced or is_traced(shared):
        return run_traced(pipeline, data.tables, shared)
    if not isinstance(data.values, jax.Array):
        return _run_from_host(pipeline, data, None, progress, shared)
    if device := data.accelerator:
        with jax.default_device(device):
            return run_in_few_shapes(pipeline, data.tables, shared, device.platform)
    if len(data.values.sharding.device_set) > 1:
        return _run_sharded(pipeline, data, progress, shared)
    target = data.values.device if data.values.committed else None
    return _run_from_host(pipeline, data, target, progress, shared)


def _run_from_host(
    pipeline: Pipeline, data: Datasets, target: Any, progress: bool, shared: tuple[Any, ...]
) -> Any:
    """Summarise with NumPy, whose sort is far quicker on a CPU, then run chunks of one shape.

    The result goes to the device `target`, or with None is left uncommitted.
    """
    if not isinstance(data.values, list):
        data = Datasets.of(*jax.device_get(data.tables))
    device = target or jax.default_device.value
    # JAX's default device may be a device, the name of a platform, or None.
    platform = getattr(device, "platform", device) or jax.default_backend()
    # All CPU devices compute on the first, so that none compiles again.
    device = None if platform == jax.default_backend() == "cpu" else device
    lengths, shared = data.lengths(), jax.device_get(shared)
    inputs = len(data.columns), jax.tree.map(_shape_of, shared)

    def jobs_for(pipeline: Pipeline, which: np.ndarray) -> list[_Job]:
        size = pipeline.chunk_size(platform, len(which))
        blank = _start_compiling(pipeline, size, *inputs, jax_settings())
        starts = range(0, max(len(which), 1), size)  # an empty batch needs a chunk for its shapes
        return [_Job(pipeline, size, which[i : i + size], blank) for i in starts]

    def run_job(job: _Job) -> Any:
        parts = [
            job.pipeline.summarise(*data.rows(part)) for part in _within_memory(job.which, lengths)
        ]
        if spare := job.size - len(job.which):
            # Repeat the blank's one row.
            parts.append(rows_of(job.blank, np.zeros(spare, int), 1))
        if len(parts) > 1:
            parts = [jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)]
        return job.pipeline.run(parts[0], *shared)

    with jax.default_device(device), jax.transfer_guard("allow"):
        jobs = [job for part in _by_length(pipeline, data, lengths) for job in jobs_for(*part)]
        is_one_call = len(lengths) == 1 and jobs[0].size == 1
        if is_one_call and not (progress or target) and runs_on_default_cpu([]):
            # One dataset with no padding needs no thread, and its result no copy to NumPy.
            return _reshaped(run_job(jobs[0]), data.batch_shape)
        results = _on_every_core(run_job, jobs, len(lengths), progress)
    return jax.device_put(_in_shape(results, data.batch_shape), target)


def _by_length(
    pipeline: Pipeline, data: Datasets, lengths: np.ndarray
) -> list[tuple[Pipeline, np.ndarray]]:
    """Send datasets of few values to the pipeline's cheaper form, if it has one.

    Returns each form that is needed, with its datasets in order of length.
    """
    order = np.argsort(lengths, kind="stable")
    small, most = pipeline.small() or (None, 0)
    if small is None or not len(order):
        return [(pipeline, order)]
    is_small = lengths <= most
    # A long row may be mostly NaN padding.
    is_small[~is_small] = data.count_present(np.flatnonzero(~is_small)) <= most
    if data.weights is not None:  # a few rows with large weights stand for many values
        for part in _within_memory(order[is_small[order]], lengths):
            values, weights, bounds, *_ = data.rows(part)
            with np.errstate(all="ignore"):
                is_small[part] = sort_rows(values, weights, bounds).has_at_most(most)[:, 0]
    parts = (pipeline, order[~is_small[order]]), (small, order[is_small[order]])
    return [part for part in parts if len(part[1])]


def _on_every_core(
    run_job: Callable[[_Job], Any], jobs: list[_Job], count: int, progress: bool
) -> Any:
    """The results of all `count` datasets, in the batch's own order."""
    leaves, structure, cores = [], jax.tree.structure(None), _usable_cores()
    threads = cores + SPARE_THREADS * (cores > 1)

    def on_host(job: _Job) -> Any:
        return jax.tree.map(np.asarray, run_job(job))

    with workers(threads) as start:
        results, done = deque(start(on_host, job) for job in jobs), 0
        for which in (job.which for job in jobs):
            parts, structure = jax.tree.flatten(result_of(results.popleft()))
            leaves = leaves or [np.empty((count, *p.shape[1:]), p.dtype) for p in parts]
            for whole, part in zip(leaves, parts, strict=True):
                whole[which] = part[: len(which)]
            if progress:
                _show_progress(done, done + len(which), count)
            done += len(which)
    return structure.unflatten(leaves)


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _in_shape(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


_reshaped = compiled("shape")(_in_shape)


def _run_sharded(
    pipeline: Pipeline, data: Datasets, progress: bool, shared: tuple[Any, ...]
) -> Any:
    """Fit each shard, and leave its result on its device. A process touches only its own shards."""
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
        return jax.device_put(run(pipeline, local, progress, shared), shard.device)

    with workers(len(values.addressable_shards)) as start:
        started = [start(run_shard, shard) for shard in values.addressable_shards]
        results = list(map(result_of, started))
    placement = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:axes]))

    def joined(*parts: jax.Array) -> jax.Array:
        shape = data.batch_shape + parts[0].shape[axes:]
        return jax.make_array_from_single_device_arrays(shape, placement, list(parts))

    return jax.tree.map(joined, *results)


@functools.lru_cache
def _start_compiling(
    pipeline: Pipeline, size: int, n_columns: int, shared_shapes: Any, _settings: Any
) -> Any:
    """Run the pipeline on mere shapes, which starts to compile each stage in the background.

    Returns the summary of no values, to pad a chunk. `n_columns` counts the arrays that go with the
    values, such as the upper ends of intervals. `_settings` is only a part of the cache's key.
    """
    values, bounds = np.full((1, 1), np.nan), np.zeros((1, 2))
    blank = pipeline.summarise(values, None, bounds, *[values] * n_columns)
    if runs_on_default_cpu([]):
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), blank)
        # Not on this thread: while JAX traces, it can swallow a Ctrl-C.
        with workers(1) as start:
            result_of(start(pipeline.run, shapes, *shared_shapes))
    return blank


def _within_memory(which: np.ndarray, lengths: np.ndarray) -> Iterator[np.ndarray]:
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

import dataclasses
import os
import subprocess
import sys
import tracemalloc
import types
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from scipy import stats

import lcjax
from lcjax.compiling import programs
from lcjax.runtime import on_device
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import Datasets, read_datasets
from lcjax.runtime.pipeline import CPU_CHUNK, Pipeline
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import InBlocks
from tests.handmade import handmade
from tests.truth import draw

SAMPLES = draw(stats.gamma(3), (8, 200)).astype(np.float32)
SAMPLES[::2, :10] += 50
SAMPLES[1, :30] = np.nan
SAMPLES[3] = SAMPLES[3].round()
ROOT = Path(__file__).parents[2]


def totals(summary):
    """Steps that are quick to compile, for testing what surrounds them."""
    blocks = summary.blocks
    total = summary.loc * blocks.counts.sum() + summary.scale * (blocks.counts @ blocks.mean)
    return blocks.counts.sum(), summary.sign * total


BLOCKS = InBlocks(128, discrete=False)
TOTALS = Pipeline(BLOCKS, stage()(totals))


@pytest.mark.slow
def test_fit_and_its_gradient_under_jit_and_vmap():
    def mean(samples):
        result = lcjax.fit(samples)
        return result.dist.mean.sum(), result

    gradient, result = jax.jit(jax.vmap(jax.grad(mean, has_aux=True)))(SAMPLES[:, None])
    expected = lcjax.fit(SAMPLES)
    np.testing.assert_allclose(gradient.sum(axis=-1), 1, rtol=1e-5)
    assert not np.asarray(gradient)[::2, 0, :10].any()
    chex.assert_shape([result.status, result.dist.mean, result.misfit], (8, 1))
    chex.assert_trees_all_equal(result.n[:, 0], expected.n)
    assert lcjax.tv_distance(result.dist[:, 0], expected.dist).max() < 1e-3


def test_a_pipeline_runs_under_vmap_alone():
    counts, sums = jax.vmap(lambda row: run(TOTALS, read_datasets(row, None, None)))(SAMPLES)
    np.testing.assert_allclose(counts, np.isfinite(SAMPLES).sum(axis=1))
    np.testing.assert_allclose(sums, np.nansum(SAMPLES, axis=1), rtol=1e-4)


def test_steps_are_traced_once_for_all_lengths():
    chex.clear_trace_counter()
    pipeline = Pipeline(BLOCKS, stage()(chex.assert_max_traces(totals, n=1)))
    for samples in (SAMPLES, SAMPLES[0], SAMPLES[:3, :77], [[1.0, 2.0], np.arange(5000.0)]):
        run(pipeline, read_datasets(samples, None, None))


@pytest.mark.parametrize("traced", [False, True])
def test_chunks_come_back_in_order(traced):
    samples = draw(stats.expon(), (3, CPU_CHUNK - 9, 20))
    weights = np.random.default_rng(0).integers(1, 5, samples.shape)

    def go(samples, weights):
        return run(TOTALS, read_datasets(samples, weights, None))

    counts, sums = (jax.jit(go) if traced else go)(samples, weights)
    np.testing.assert_allclose(counts, weights.sum(axis=-1))
    np.testing.assert_allclose(sums, (weights * samples).sum(axis=-1), rtol=1e-4)


def test_an_accelerator_gets_a_few_sizes_of_chunk():
    sizes = [TOTALS.chunk_size("gpu", count) for count in (1, 2, 256, 257, 10**6)]
    assert sizes == [1, 256, 256, 4096, 4096]


def test_device_arrays_of_many_shapes_share_their_programs(monkeypatch, lenient):
    chex.clear_trace_counter()
    steps, summaries = stage()(chex.assert_max_traces(totals, n=3)), []

    def summariser(*tables):
        summaries.append(tables[0].shape)
        return TOTALS.summarise(*tables)

    pipeline = Pipeline(summariser, steps, cpu_chunk=4)
    monkeypatch.setattr("lcjax.runtime.pipeline.ACCELERATOR_FACTOR", 2)
    monkeypatch.setattr(on_device, "MAX_VALUES", 4 * 256)
    for shape in (2, 30), (3, 200), (2, 2, 256), (11, 50), (0, 9):
        samples = draw(stats.expon(), shape)
        tables = read_datasets(jax.device_put(samples), None, None).tables
        counts, sums = on_device.run_in_few_shapes(pipeline, tables, (), "gpu")
        np.testing.assert_array_equal(counts, np.full(shape[:-1], shape[-1]))
        np.testing.assert_allclose(sums, samples.sum(axis=-1), rtol=1e-4)
    assert summaries == [(4, 256), (1, 256)]


def censored_at_five(samples):
    """The last dataset has exact values alone."""
    low = samples.clip(max=np.float32([5] * (len(samples) - 1) + [np.inf])[:, None])
    return lcjax.fit_intervals(low, jnp.where(low == samples, samples, np.inf))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [lcjax.fit_pooled, censored_at_five])
def test_data_on_an_accelerator_stays_there(estimator, monkeypatch):
    """The CPU stands in for one. The host may read a number or a mask for each dataset."""
    samples, read = jnp.asarray(draw(stats.lognorm(1), (8, 300)), jnp.float32), []
    expected, to_numpy = estimator(samples), type(samples).__array__

    def noted(array, *arguments, **options):
        read.append(array.size)
        return to_numpy(array, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Datasets, "accelerator", jax.devices()[0])
        for module in "runtime.control_flow", "results.joining":
            patch.setattr(f"lcjax.{module}.is_on_host", lambda _: False)
        patch.setattr(type(samples), "__array__", noted)
        patch.delattr(Datasets, "rows")  # by which the host would summarise them
        found = estimator(samples)
    assert 0 < max(read) <= len(samples)
    np.testing.assert_allclose(found.dist.cdf(samples.T), expected.dist.cdf(samples.T), atol=0.02)


def test_ragged_memory_follows_the_total_size():
    rng = np.random.default_rng(0)
    data = read_datasets([rng.random(10**6), *rng.random((2000, 20))], None, None)
    tracemalloc.start()
    counts, _ = run(TOTALS, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts.tolist() == [10**6] + [20] * 2000
    assert peak < 100e6  # one padded chunk would take 2,000 MB


@pytest.mark.optimised
def test_progress_goes_to_standard_error(capsys):
    lcjax.fit(np.tile(SAMPLES, (40, 1)), progress=True)
    out, err = capsys.readouterr()
    assert not out and "256/320" in err and err.endswith("320/320\n")


@pytest.mark.slow
@pytest.mark.optimised
def test_a_dataset_gets_the_same_fit_alone_and_in_a_chunk():
    batch = lcjax.fit(np.tile(SAMPLES, (40, 1)))[: len(SAMPLES)]
    alone = lcjax.concatenate(map(lcjax.fit, SAMPLES))
    assert lcjax.tv_distance(alone.dist, batch.dist).max() < 1e-3


@pytest.mark.slow
def test_one_concrete_dataset_can_be_fitted_inside_a_trace():
    def scaled_mean(by):
        return by * lcjax.fit(SAMPLES[0]).dist.mean

    assert jax.jit(scaled_mean)(1.0) == jax.grad(scaled_mean)(2.0) == scaled_mean(1.0)


def test_a_summary_compiles_once_for_like_sizes():
    first, *others = (handmade(np.arange(float(size))) for size in (200, 333, 600))
    first.summary()
    before = set(programs._HELD)
    assert [len(result.summary()["mean"]) for result in others] == [333, 600]
    assert set(programs._HELD) <= before


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_fit_lowers_for_cuda_with_no_callback_and_no_float64(discrete, x32):
    def fit(samples, weights):
        return jax.tree.leaves(lcjax.fit(samples, weights=weights, discrete=discrete))

    text = export.export(jax.jit(fit), platforms=["cuda"])(SAMPLES, SAMPLES).mlir_module()
    text = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
    assert "stablehlo.sort" in text and "callback" not in text and "f64" not in text
    products = [
        line for line in text.splitlines() if "dot_general" in line and "= stablehlo" in line
    ]
    assert products and all("HIGHEST" in line for line in products)


def test_importing_changes_no_setting():
    code = "import jax; s = dict(jax.config.values); from lcjax import *; "
    code += "assert all(jax.config.values[k] == v for k, v in s.items())"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_several_devices():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, ROOT / "tests/on_two_devices.py"], env=environment, check=True)


def test_fits_that_other_processes_hold_must_be_gathered_first(tmp_path):
    elsewhere = types.SimpleNamespace(is_fully_addressable=False, is_fully_replicated=False)
    result = dataclasses.replace(handmade([1, 2]), misfit=elsewhere)
    for use in result.summary, lambda: lcjax.save(tmp_path / "fits", result):
        with pytest.raises(ValueError, match="process_allgather"):
            use()


@pytest.mark.slow
def test_two_hosts():
    command = [sys.executable, ROOT / "examples/several_hosts.py"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout
    assert "process 0 fitted datasets 0 to 31" in lines
    assert "process 1 fitted datasets 32 to 63" in lines
    assert lines.count("batch_shape=(64,), 32 in this process, 32 OK") == 2
    assert float(lines.split("largest error of a mean: ")[1].split()[0]) < 0.2


def test_the_size_follows_each_dataset_and_not_its_neighbours():
    def count_blocks(summary):
        return summary.blocks.size.blocks + 0 * summary.n

    def sizes(samples, weights=None):
        pipeline = Pipeline(InBlocks(128, discrete=False, most_small=128), stage()(count_blocks))
        return run(pipeline, read_datasets(samples, weights, None))

    values = np.random.default_rng(0).normal(size=(3, 200))
    values[0, 128:] = values[1, 129:] = np.nan
    assert sizes(values).tolist() == sizes(list(values)).tolist() == [32, 128, 128]
    assert jax.jit(sizes)(values).tolist() == [32, 128, 128]
    short, weights = values[:, :50], np.array([[1.0], [2.0], [3.0]]) * np.ones(50)
    assert jax.jit(sizes)(short).tolist() == [32] * 3
    assert (
        sizes(short, weights).tolist() == jax.jit(sizes)(short, weights).tolist() == [32, 32, 128]
    )

"""The forms that an accelerator gets, run on the CPU beside the CPU's own."""

import jax
import numpy as np
import pytest

import lcjax
from lcjax.steps.projection.shortest_path import shortest_path
from lcjax.steps.summary.tables import sum_between

pytestmark = pytest.mark.slow


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Run a function with the default branch of each choice by platform."""

    def run(function, *arguments):
        taken = []

        def default_branch(*inputs, cpu, default):
            taken.append(default)
            return default(*inputs)

        jax.clear_caches()  # traces from before and from now must not mix
        with monkeypatch.context() as patch:
            patch.setattr(jax.lax, "platform_dependent", default_branch)
            found = jax.jit(function)(*arguments)
        jax.clear_caches()
        assert taken
        return found

    return run


def test_whole_layers_give_the_same_paths(as_on_a_gpu):
    rng = np.random.default_rng(0)
    tables = rng.integers(-9, 8, (100, 2, 16, 6, 9)).astype(np.float32)
    rises = (rng.integers(0, 10, (100, 2, 16, 6)) * (np.arange(6) > 0)).astype(np.int32)
    paths = jax.vmap(lambda table, rises: shortest_path(lambda c, row: c[row], table, rises, 9))
    jax.tree.map(
        np.testing.assert_array_equal, as_on_a_gpu(paths, tables, rises), paths(tables, rises)
    )


def test_the_default_fit_is_the_same(as_on_a_gpu):
    samples = np.random.default_rng(0).gamma(3, size=(8, 1000)).astype(np.float32)
    samples[::2, :100] += 30
    result, expected = as_on_a_gpu(lcjax.fit, samples), lcjax.fit(samples)
    assert lcjax.tv_distance(result.dist, expected.dist).max() < 1e-3
    assert lcjax.tv_distance(result.pilot, expected.pilot).max() < 1e-3


def test_traced_sums_match_numpy_beside_huge_and_missing_values():
    rng = np.random.default_rng(0)
    table = np.sort(rng.normal(size=(5, 300))).astype(np.float32)
    table[:, 0], table[:, -2:] = -1e30, (1e30, np.nan)
    cuts = np.pad(np.sort(rng.integers(1, 299, (5, 40))), ((0, 0), (0, 2)), constant_values=299)
    found = jax.jit(sum_between)(table, cuts)
    np.testing.assert_allclose(found, sum_between(table, cuts), rtol=1e-5, atol=1e-5)

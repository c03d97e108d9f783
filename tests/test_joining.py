"""`concatenate`, and the examples that go beyond one machine."""

import dataclasses

import jax
import numpy as np
import polars as pl
import pytest
from scipy import stats

import lcjax
from examples import dask_cluster, sql_buckets
from tests.handmade import handmade


def test_batches_of_any_size_and_lone_results_are_joined():
    whole = handmade([0, 1, np.nan, 3, 4])
    joined = lcjax.concatenate(iter([whole[:2], whole[:0], whole[2], whole[3:]]))
    for ours, theirs in zip(jax.tree.leaves(joined), jax.tree.leaves(whole), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert jax.jit(lcjax.concatenate)([whole, whole]).batch_shape == (10,)


def test_padding_changes_no_answer():
    short, knots = handmade([0, 1]), np.linspace(-3, 3, 41)[None]
    long = dataclasses.replace(
        handmade([0]),
        dist=lcjax.LogConcave.from_knots(knots, -(knots**2)),
        pilot=lcjax.PiecewiseLinear.from_histogram(knots, np.ones((1, 40))),
    )
    joined, x = lcjax.concatenate([short, long]), np.linspace(-5, 5, 21)[:, None]
    for name in ("dist", "pilot"):
        parts = [getattr(result, name).cdf(x) for result in (short, long)]
        np.testing.assert_allclose(getattr(joined, name).cdf(x), np.hstack(parts), atol=1e-6)


def test_what_cannot_be_joined_is_refused():
    with pytest.raises(ValueError, match="no results"):
        lcjax.concatenate([])
    with pytest.raises(ValueError, match=r"reals.* and DiscreteLogConcave on the integers"):
        lcjax.concatenate([handmade([0]), handmade([0], discrete=True)])
    with pytest.raises(ValueError, match="first axis only"):
        lcjax.concatenate([handmade([[0, 1]]), handmade([0, 1])])
    with pytest.raises(TypeError, match="not LogConcave"):
        lcjax.concatenate([handmade([0]).dist])


@pytest.mark.slow
def test_counts_from_duckdb_give_the_true_tail():
    for service, slow in sql_buckets.main().items():
        law = stats.lognorm(sql_buckets.SIGMA, scale=sql_buckets.MEDIANS[service])
        assert slow == pytest.approx(law.ppf(0.99), rel=0.03)


def test_whole_milliseconds_from_duckdb_are_read_as_rounded(tmp_path):
    medians = np.array([[1.0], [10.0]])  # an eighth of the first are 0 ms
    ms = np.rint(medians * np.random.default_rng(0).lognormal(0, sql_buckets.SIGMA, (2, 100_000)))
    table = pl.DataFrame({"service": np.repeat(["a", "b"], 100_000), "ms": ms.ravel().astype(int)})
    table.write_parquet(tmp_path / "day.parquet")
    _, result = sql_buckets.fit_files(str(tmp_path / "day.parquet"))
    law, levels = stats.lognorm(sql_buckets.SIGMA, scale=medians.T), np.array([[0.5], [0.99]])
    np.testing.assert_allclose(result.dist.icdf(levels), law.ppf(levels), rtol=0.03)
    assert np.max(result.outlier_share) < 0.001


@pytest.mark.slow
def test_two_dask_workers_agree_with_one_call():
    table = dask_cluster.sensor_readings()
    labels, result = lcjax.fit_groups(table.reading, table.sensor)
    their_labels, theirs = dask_cluster.main()
    np.testing.assert_array_equal(their_labels, labels)
    np.testing.assert_array_equal(theirs.n, result.n)
    assert lcjax.tv_distance(theirs.dist, result.dist).max() < 1e-4

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from tests.handmade import handmade, rainfall

COLUMNS = ["n", "status", "mean", "sd", "q05", "median", "q95", "outlier_share", "misfit"]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_summary_has_a_row_per_dataset(frame):
    table = frame(handmade([[1, 2], [np.nan, 4]]).summary())
    truth = stats.laplace([1, 2, np.nan, 4])
    assert list(table.columns) == COLUMNS
    assert list(table["status"]) == ["OK", "OK", "NO_DATA", "OK"]
    np.testing.assert_allclose(table["mean"], truth.mean(), rtol=1e-5)
    np.testing.assert_allclose(table["sd"], truth.std(), rtol=1e-5)
    for name, level in (("q05", 0.05), ("median", 0.5), ("q95", 0.95)):
        np.testing.assert_allclose(table[name], truth.ppf(level), rtol=1e-5)


def test_summary_of_a_lone_mixture_counts_its_components():
    summary = handmade(0, mixture=True).summary()
    assert summary["components"].tolist() == [2]
    np.testing.assert_allclose(summary["mean"], [0.3 * 12], rtol=1e-5)


def test_summary_says_what_was_chosen_and_then_gives_the_quantiles_asked_for():
    summary = rainfall([1, 20]).summary(quantiles=(0.025, 0.975))
    chosen = ["components", "transform", "atoms", "atom_share"]
    assert list(summary) == [*COLUMNS, *chosen, "q2.5", "q97.5"]
    assert [summary[name][1] for name in chosen] == [1, "log", 1, pytest.approx(0.4)]
    assert summary["q2.5"].tolist() == [0, 0]
    expected = stats.loglaplace(2, scale=[1, 20]).isf(0.025 / 0.6)
    np.testing.assert_allclose(summary["q97.5"], expected, rtol=1e-5)
    with pytest.raises(ValueError, match="between 0 and 1"):
        handmade(0).summary(quantiles=[97.5])


@pytest.mark.parametrize("index", [1, (0, 2), (..., 1), (slice(None), [2, 0]), None])
def test_indexing_follows_numpy(index):
    centers = np.arange(6.0).reshape(2, 3)
    picked = handmade(centers)[index]
    assert picked.batch_shape == centers[index].shape
    np.testing.assert_array_equal(picked.dist.loc, centers[index])
    np.testing.assert_array_equal(picked.kept_range[..., 1], centers[index] + 8)


def test_indexing_stops_at_the_end_and_works_under_jit():
    result = handmade([1, 2])
    assert [float(one.dist.loc) for one in result] == [1, 2]
    assert jax.jit(lambda result, i: result[i].dist.loc)(result, 1) == 2
    with pytest.raises(IndexError):
        result[2]
    with pytest.raises(TypeError, match="not iterable"):
        iter(result[0])


def test_repr_is_short():
    result = handmade([1, np.nan, 3])
    expected = "FitResult(LogConcave, batch_shape=(3,), 2 OK, 1 NO_DATA, median misfit=0.02)"
    assert repr(result) == expected
    assert repr(result[0]).endswith("status=OK, n=100, outlier_share=0.02, misfit=0.01)")
    assert "abstract" in repr(jax.eval_shape(lambda: result))

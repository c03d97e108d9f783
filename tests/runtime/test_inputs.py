"""Numbers, masks and keys mean the same wherever they come in."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import lcjax
from lcjax.runtime.inputs import read_datasets
from lcjax.tables.keys import split_by_key
from tests.handmade import handmade

MASKED = np.ma.array([1.0, 99.0, 3.0], mask=[0, 1, 0])
BIG = 2**60


@pytest.mark.parametrize(
    "values",
    [MASKED, [1, None, 3], pd.Series([1, None, 3], dtype="Int64"), pl.Series([1, None, 3])],
)
def test_a_missing_value_is_nan_everywhere(values):
    result = handmade(0.0)
    for method in (result.dist.cdf, result.dist.log_prob, result.outlier_probability):
        assert_array_equal(method(values), method([1, np.nan, 3]))
    assert_array_equal(read_datasets([values, values], None, None).values[1], [1, np.nan, 3])


@pytest.mark.parametrize(
    "values", [np.arange(3).astype("m8[s]"), pd.Series(pd.to_timedelta([1, 2], unit="s"))]
)
def test_durations_need_a_unit_everywhere(values):
    result = handmade(0.0)
    for use in (lcjax.fit, result.dist.cdf, lambda x: lcjax.plot(result, x)):
        with pytest.raises(TypeError, match="timedelta64"):
            use(values)


def test_a_plot_leaves_masked_values_out():
    def bars(values):
        return lcjax.plot(handmade(0.0), values).axes[0].get_xlim()

    assert bars(np.ma.array([1.0, 7.5, 3.0], mask=[0, 1, 0])) == bars(np.array([1.0, 3.0]))


def groups(keys):
    labels, (values,) = split_by_key(keys, values=np.arange(len(keys)))
    return labels.tolist(), [group.tolist() for group in values]


@pytest.mark.parametrize("column", [list, pl.Series, lambda keys: pd.Series(keys, dtype="Int64")])
def test_a_null_among_large_integer_keys_merges_none(column):
    keys = column([BIG + 1, None, BIG, None, BIG + 1])
    assert groups(keys) == ([BIG, BIG + 1, None], [[2], [0, 4], [1, 3]])


def test_missing_keys_are_one_group():
    assert groups(np.array([np.nan, 1, np.nan]))[1] == [[1], [0, 2]]
    assert groups(pd.Series(["a", float("nan"), None, float("nan")]))[1] == [[0], [1, 2, 3]]


def test_a_number_and_its_text_are_not_one_key():
    with pytest.raises(ValueError, match="use one type"):
        groups([1, "1", 1])


@pytest.mark.parametrize("series", [pd.Series, pl.Series])
def test_a_series_indexes_a_result(series):
    result = handmade([1, 2, 3])
    assert result[series([True, False, True])].dist.loc.tolist() == [1, 3]
    assert result.dist[series([2, 0])].loc.tolist() == [3, 1]
    with pytest.raises(ValueError, match="missing entries"):
        result[series([True, None, True])]


def test_a_list_column_is_a_ragged_batch():
    column = pl.Series([[1.0, 2.0, 4.0], None, [3.0, None]])
    assert read_datasets(column, None, None).lengths().tolist() == [3, 0, 2]
    assert len(lcjax.plot(handmade([2, np.nan, 3]), column).axes) >= 2


@pytest.mark.slow
def test_a_column_vector_gets_a_hint():
    with pytest.warns(lcjax.FitWarning, match=r"pass samples\[:, 0\]"):
        lcjax.fit(np.arange(5.0)[:, None])

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import lcjax
from lcjax.tables.keys import split_by_key
from tests.handmade import handmade

FITS, NAN = handmade([10, 20, 30]), np.nan
DAYS = np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "datetime64[D]")


@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        (np.array(["c", "a", "d"]), ["d", "b", "c"]),
        (["c", "a", None], pd.Series([NAN, "b", "c"], dtype="category")),
        (np.array([1.0, 2, NAN]), pl.Series([None, 7, 1])),
        (np.array([2**60, 5, 2**60 + 1]), [2**60 + 1, 2**60 + 2, 2**60]),
        (DAYS, pd.Series(pd.to_datetime(["2020-01-03", "2021-01-01", "2020-01-01"]))),
        (DAYS.astype("datetime64[ns]"), [DAYS[2].item(), datetime.date.max, DAYS[0].item()]),
        ([("a", 1), ("a", 2), ("b", 1)], (["b", "b", "a"], [1, 2, 1])),
    ],
)
def test_each_row_gets_its_own_fit_or_none(labels, keys):
    found = lcjax.lookup(labels, FITS, keys)
    assert_array_equal(found.dist.loc, [30, NAN, 10])
    assert found.status.tolist() == [0, lcjax.Status.NO_DATA, 0] and found.n[1] == 0


def test_a_frame_goes_by_its_names_and_one_key_gives_one_fit():
    labels, _ = split_by_key(pd.DataFrame({"site": ["a", "a", "b"], "month": [1, 2, 1]}))
    rows = pd.DataFrame({"month": [2, 2], "other": 0, "site": ["a", "b"]})
    found = lcjax.lookup(labels, FITS, rows)
    assert_array_equal(found.tail_probability(20.0), [1, NAN])
    assert lcjax.lookup(labels, FITS, ("b", 1)).dist.loc == 30
    assert_array_equal(lcjax.lookup(labels, FITS, labels[::-1]).dist.loc, [30, 20, 10])
    assert lcjax.lookup(["x", "y", "z"], FITS, "w").status == lcjax.Status.NO_DATA
    assert lcjax.lookup(["x", "y", "z"], FITS, []).batch_shape == (0,)


@pytest.mark.parametrize(
    ("labels", "keys", "error", "message"),
    [
        ([1, 2], [1], ValueError, "2 labels"),
        ([1, 2, 2], [1], ValueError, "must all differ"),
        ([1, 2, 3], ([1], [2]), ValueError, "keys has 2"),
        (["1", "2", "3"], [1], TypeError, "labels are text, but keys holds numbers"),
    ],
)
def test_what_cannot_match_is_refused(labels, keys, error, message):
    with pytest.raises(error, match=message):
        lcjax.lookup(labels, FITS, keys)

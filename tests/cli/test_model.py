"""`lcjax model`, and predictions by `lcjax score`."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lcjax
from tests.handmade import handmade
from tests.shops import shops

pytestmark = pytest.mark.slow

FIT = "model", "shops.csv", "--value", "sales", "--by", "shop", "--by", "day", "--given", "size"


@pytest.fixture
def saved(run):
    shops(600).to_csv("shops.csv", index=False)
    return run(*FIT, "--out", "model.npz")


def test_the_command_agrees_with_the_library(run, saved, x64):
    rows = shops(600)
    model = lcjax.fit_table(rows, "sales", by=["shop", "day"], given="size")
    assert (saved.code, saved.err, saved.column("term")) == (0, "", ["shop", "day", "size"])
    assert_allclose(saved.numbers("level"), model.summary()["level"], rtol=1e-3)
    lcjax.save("library.npz", model)  # whose days are numbers, and not text
    expected = model.score(rows)
    ends = jax.device_get(model.predict(rows).icdf(np.array([[0.5], [0.05], [0.95]])))
    expected |= dict(zip(["q50", "interval_low", "interval_high"], ends, strict=True))
    for path in "model.npz", "library.npz":
        done = run("score", path, "shops.csv", "--interval", 0.9, "--quantile", 0.5)
        assert list(done.rows[0]) == [*rows, *expected] and not done.err
        for name, column in expected.items():
            assert_allclose(done.numbers(name), column, rtol=0.01, atol=0.01)


def test_predictions_need_no_value_and_new_labels_get_a_note(run, saved):
    table = "Size;Day;Shop\n5,5;1;shop 20\n5,5;1;=new\n;1;shop 20\n"
    done = run("score", "model.npz", "-", "--interval", 0.9, stdin=table)
    assert list(done.rows[0]) == ["Size", "Day", "Shop", "interval_low", "interval_high"]
    known, new, missing = np.subtract(done.numbers("interval_high"), done.numbers("interval_low"))
    assert known < min(new, missing) and done.column("Shop")[1] == "'=new"
    assert "1 row with a new label in 'shop'; the first is row 3" in done.err
    assert "no column 'sales'" in run("score", "model.npz", "-", stdin=table).err


def test_a_model_is_shown_and_plotted_with_text_as_text(run):
    rows = shops(600).rename(columns={"size": "=$size$"})
    rows.loc[0, "sales"] = 1e9
    rows.to_csv("shops.csv", index=False)
    done = run(*FIT[:-1], "=$size$", "--out", "model.npz", "--plot", "a.svg", terminal=True)
    assert "covariate" in done.out and "," not in done.out and "=$size$" in done.out
    assert "left out 1 of 600 rows" in done.err
    assert run("plot", "model.npz", "--out", "b.svg").code == 0
    assert all("=$size$" in Path(name).read_text() for name in ("a.svg", "b.svg"))


@pytest.mark.parametrize(
    ("arguments", "table", "message"),
    [
        (("model", "-", "--given", "z"), "x,y\n1,2\n", "no column 'z' for --given"),
        (("model", "-", "--given", "x"), "x,y\n1,2\n3,4\n", "too few rows"),
        (("model", "-", "--given", "x"), "x,y\n1,2\nbig,4\n", "row 3 of column 'x' holds 'big'"),
        (("model", "-", "--value", "x", "--by", "x"), "x,y\n1,2\n", "given twice"),
        (("model", "-", "--discrete"), "y\n0.5\n", "--discrete needs integers"),
        ((*FIT, "--out", "shops.csv"), "", "already in use"),
        (("score", "model.npz", "-"), "shop,day,size,sales\na,1,2,3\na,1,x,3\n", "row 3"),
        (("score", "model.npz", "shops.csv", "--event", "day"), "", "exact values"),
        (("score", "model.npz", "shops.csv", "--by", "day"), "", "has 2 keys"),
        (("sample", "model.npz"), "", "holds a model"),
    ],
)
def test_bad_input_prints_only_its_cause(run, saved, arguments, table, message):
    done = run(*arguments, stdin=table)
    assert (done.code, done.out) == (1, "") and message in done.err


def test_saved_fits_predict_too(run):
    lcjax.save("fits.npz", handmade([10, 20]), labels=["a", "b"])
    arguments = "score", "fits.npz", "-", "--by", "site", "--quantile", 0.9, "--interval", 0.5
    done = run(*arguments, stdin="site,x\nb,20\nnew,1\na,10\n")
    assert list(done.rows[0]) == ["site", "x", "q90", "interval_low", "interval_high"]
    assert_allclose(done.numbers("q90"), stats.laplace([20, np.nan, 10]).ppf(0.9))
    assert_allclose(done.numbers("interval_low"), np.array([20, np.nan, 10]) - np.log(2), atol=0.05)
    done = run(*arguments, "--value", "x", stdin="site,x\nb,20\n")
    assert list(done.rows[0])[2:6] == [
        "log_density",
        "tail_probability",
        "outlier_probability",
        "q90",
    ]


def test_fit_points_to_model_when_keys_leave_tiny_groups(run):
    shops(12).to_csv("shops.csv", index=False)
    arguments = "fit", "shops.csv", "--value", "sales", "--by", "shop"
    assert "'lcjax model'" in run(*arguments, "--by", "day").err
    assert "'lcjax model'" not in run(*arguments).err

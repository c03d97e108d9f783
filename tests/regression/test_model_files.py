"""Saved models, and their plots."""

import datetime
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import lcjax
from tests.shops import shops

pytestmark = pytest.mark.slow

FRESH = shops(1000, seed=1)


def test_a_model_comes_back_whole(tmp_path):
    def odd(rows):
        days = [None, datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)]
        sales = rows.sales * (rows.noise < 1)
        return rows.assign(day=[days[day] for day in rows.day], sales=sales)

    model = lcjax.fit_table(odd(shops()), "sales", by=["day", "shop"], given="size")
    lcjax.save(tmp_path / "model", model)
    labels, loaded = lcjax.load(tmp_path / "model", with_labels=True)
    assert labels is None and repr(loaded) == repr(model)
    for found, expected in zip(
        *(m.score(odd(FRESH)).values() for m in (loaded, model)), strict=True
    ):
        assert_array_equal(found, expected)
    assert_array_equal(loaded.summary()["zero"], model.summary()["zero"])
    with pytest.raises(TypeError, match="its own labels"):
        lcjax.save(tmp_path / "model", model, labels=["a"])


def test_an_unpickled_model_is_whole(model):
    copy = pickle.loads(pickle.dumps(model))
    assert model.transform != "identity"
    assert_array_equal(copy.summary()["level"], model.summary()["level"])
    for name, scores in model.score(FRESH).items():
        assert_array_equal(copy.score(FRESH)[name], scores)


def test_the_plot_shows_each_term_and_the_residuals(model):
    figure = lcjax.plot(model, figure=Figure())
    titles = [axes.get_title().split("\n")[0] for axes in figure.axes]
    assert titles == ["shop", "day", "size", "noise", "residuals"]
    size, median = figure.axes[2].lines[0].get_data()
    assert_allclose(median / median[100], np.sqrt(size / size[100]), rtol=0.08)
    assert len(lcjax.plot(model, max_panels=3, figure=Figure()).axes) == 3
    with pytest.raises(ValueError, match="on its own"):
        lcjax.plot(model, FRESH.sales)

"""Saved models, and their plots."""

import datetime
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import lcjax
from tests.shops import shops, truth
from tests.test_saved_files import FIXTURES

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


def test_version_3_files_stay_readable():
    """This one must never be written again. It is a model of `shops()`."""
    medians = lcjax.load(FIXTURES / "model-v3.npz").predict(FRESH).icdf(0.5)
    assert np.abs(np.log(np.asarray(medians) / truth(FRESH).median())).mean() < 0.04


@pytest.mark.parametrize("name", ["model-v3.pickle", "model-missing-v3.npz"])
def test_a_stored_model_answers_as_it_did_in_release_0_4(name, tmp_path):
    """These must never be written again. Of the model's 120 rows, 20 lacked x."""
    path, rows = FIXTURES / name, {"x": [np.nan, 2, 30], "k": ["a", "b", "new"], "y": [3, 3, 3]}
    stored = lcjax.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    lcjax.save(tmp_path / "model", stored)
    for model in stored, pickle.loads(pickle.dumps(stored)), lcjax.load(tmp_path / "model"):
        assert_allclose(model.predict(rows).icdf(0.95), [10.6105, 4.0414, 318.577], rtol=1e-4)
        assert_allclose(model.score(rows)["tail_probability"], [0.8478, 0.3026, 0.796], atol=2e-4)
        assert_allclose(model.summary()["level"], [0.735103, 2.227853], rtol=1e-6)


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

"""`fit_table` on simulated tables, against the distributions that they were drawn from."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import expit

import lcjax
from lcjax.numpyro import to_numpyro
from tests.shops import shops, truth

COLUMNS = {"by": ["shop", "day"], "given": ["size", "noise"]}
FRESH, LEVELS = shops(1000, seed=1), np.array([0.05, 0.5, 0.95])[:, None]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


def quantiles(model, rows=FRESH):
    return np.asarray(model.predict(rows).icdf(LEVELS), float)


def apart(a, b):
    return np.abs(np.log(a / b)).mean()


def test_each_row_gets_its_own_level_and_spread(model):
    assert model.predict(FRESH.drop(columns="sales")).batch_shape == (1000,)
    assert apart(quantiles(model), truth(FRESH).ppf(LEVELS)) < 0.05
    assert (model.n, model.left_out, len(model.atoms)) == (2000, 0, 0)


def test_scores_are_calibrated_and_find_typos(model):
    scores = pd.DataFrame(model.score(FRESH))
    assert list(scores) == ["log_density", "tail_probability", "outlier_probability"]
    assert stats.kstest(scores.tail_probability, "uniform").statistic < 0.07
    assert scores.log_density.mean() > truth(FRESH).logpdf(FRESH.sales).mean() - 0.05
    assert scores.outlier_probability.max() < 0.5
    odd = FRESH[:5].assign(sales=FRESH.sales[:5] * [100, 0.001, -1, np.inf, np.nan])
    scores = pd.DataFrame(model.score(odd))
    assert (scores.outlier_probability[:4] > 0.99).all() and scores.iloc[4].isna().all()
    assert (scores.tail_probability[:4] < 1e-4).all()


def test_the_summary_ranks_the_terms(model):
    summary = pd.DataFrame(model.summary()).set_index("term")
    assert summary.kind.tolist() == ["key", "key", "covariate", "covariate"]
    sizes = [0.4, 0.2 * np.sqrt(2 / 9), 0.5 * np.log(FRESH["size"]).std(), 0]
    assert_allclose(summary.level / FRESH.sales.median(), sizes, atol=0.04)
    assert summary.spread.idxmax() == "size" and summary.spread.noise < 0.05


@pytest.mark.parametrize(
    "change", [{"shop": "new"}, {"shop": None}, {"size": np.nan}, {"size": 14.0}, {"size": -1e9}]
)
def test_what_is_new_missing_or_out_of_range_widens_the_answer(model, change):
    row = {"shop": "shop 20", "day": 1, "size": 8.0, "noise": 0.0}
    (low, median, high), changed = quantiles(model, pd.DataFrame([row, row | change]))[:, :2].T
    assert changed[0] / changed[2] < low / high / 1.15
    assert 0 <= changed[0] < median < changed[2] < np.inf


def test_new_labels_are_covered(model):
    low, _, high = quantiles(model, FRESH.assign(shop="new"))
    assert np.mean((low < FRESH.sales) & (high > FRESH.sales)) == pytest.approx(0.9, abs=0.04)


def test_a_missing_covariate_and_a_missing_label_are_learned():
    rows = shops()
    rows.loc[rows["size"] > 8, "size"], rows.loc[rows.shop == "shop 39", "shop"] = np.nan, None
    fresh = FRESH[(FRESH["size"] > 8) & (FRESH.shop == "shop 39")]
    model = lcjax.fit_table(rows, "sales", **COLUMNS)
    found = quantiles(model, fresh.assign(size=np.nan, shop=np.nan))
    assert apart(found[1], truth(fresh).median()) < 0.1


@pytest.mark.parametrize(
    ("column", "factor", "left_out"), [("sales", 1e3, 20), ("sales", 10, 0), ("size", 1e3, 0)]
)
def test_typos_move_nothing(model, column, factor, left_out):
    """A row with a typo in a covariate stays, without that covariate."""
    rows = shops()
    typos = rows[:20].assign(**{column: factor * rows[column][:20]})
    dirty = lcjax.fit_table(pd.concat([rows, typos]), "sales", **COLUMNS)
    assert apart(quantiles(dirty), quantiles(model)) < (1e-6 if left_out == 20 else 0.03)
    assert dirty.left_out == left_out


def test_every_kind_of_table_gives_one_model(model):
    rows = shops()
    lists = {name: rows[name].tolist() for name in rows}
    typed = rows.astype({"shop": "category", "day": "Int64", "size": "Float64"})
    for table in lists, pl.DataFrame(lists), typed, rows.to_records():
        other = lcjax.fit_table(table, "sales", **COLUMNS)
        assert_allclose(quantiles(other, table), quantiles(model, rows), rtol=1e-5)
    assert_array_equal(quantiles(pickle.loads(pickle.dumps(model))), quantiles(model))


@pytest.mark.parametrize("columns", [{}, {"by": "shop"}, {"given": "size"}])
def test_keys_and_covariates_may_be_left_out(columns):
    low, _, high = quantiles(lcjax.fit_table(shops(), "sales", **columns))
    assert np.mean((low < FRESH.sales) & (high > FRESH.sales)) == pytest.approx(0.9, abs=0.035)


def test_weights_are_frequencies():
    rows = shops(600).assign(count=np.arange(600) % 4)
    weighted = lcjax.fit_table(rows, "sales", weights="count", **COLUMNS)
    repeated = lcjax.fit_table(rows.loc[rows.index.repeat(rows["count"])], "sales", **COLUMNS)
    assert weighted.n == 450 and apart(quantiles(weighted), quantiles(repeated)) < 0.005
    shares, plain = (lcjax.fit_table(rows, "sales", weights=w, **COLUMNS) for w in (1 / 600, None))
    assert apart(quantiles(shares), quantiles(plain)) < 1e-4


def test_the_chance_of_zero_depends_on_the_row():
    rows, rng = shops(), np.random.default_rng(2)
    rows["sales"] *= rng.random(2000) > expit(3 - 0.7 * rows["size"])
    model, chance = lcjax.fit_table(rows, "sales", **COLUMNS), expit(3 - 0.7 * FRESH["size"])
    dist = model.predict(FRESH)
    assert np.abs(np.asarray(dist.prob(0.0)) - chance).mean() < 0.04
    assert not np.any(dist.cdf(-1e-6))
    assert apart(np.asarray(dist.mean), (1 - chance.to_numpy()) * truth(FRESH).mean()) < 0.12
    assert model.summary()["zero"].argmax() == 2
    scores = model.score(FRESH.assign(sales=0.0))
    assert_allclose(scores["tail_probability"], np.minimum(2 * dist.prob(0.0), 1), rtol=1e-4)
    assert not scores["outlier_probability"].any()


def test_counts_get_probabilities():
    rng = np.random.default_rng(3)
    x, k = rng.uniform(0, 3, 4000), np.arange(-1.0, 60)[:, None]
    model = lcjax.fit_table({"x": x, "k": rng.poisson(np.exp(x))}, "k", given="x", discrete=True)
    at = np.array([0.3, 1.5, 2.7])
    found = np.asarray(model.predict({"x": at}).prob(k))
    assert_allclose(found.sum(axis=0), 1, atol=1e-3)
    assert not found[0].any()
    assert np.abs(found - stats.poisson(np.exp(at)).pmf(k)).sum(axis=0).max() / 2 < 0.08


def test_rare_counts_beside_a_common_one_are_no_noise():
    k = np.repeat([1, 2, 3, 4], [970, 10, 10, 10])
    scores = lcjax.fit_table({"k": k}, "k", discrete=True).score({"k": k})
    assert_allclose(np.exp(scores["log_density"]), np.where(k == 1, 0.97, 0.01), rtol=0.35)
    assert scores["outlier_probability"].max() < 0.5


def test_a_rare_flag_that_only_zeros_had_leaves_the_other_values_in_reach():
    rows = shops().assign(flag=np.arange(2000) < 2)
    rows.loc[:1000, "sales"] = 0
    flagged = lcjax.fit_table(rows, "sales", given="flag").predict({"flag": [True] * 1000})
    assert flagged.icdf(0.99)[0] < 3 * rows.sales.max()


def test_a_table_of_frequencies_keeps_its_shape():
    k = np.arange(1, 12)
    counts = np.round(5000 * stats.binom(12, 0.5).pmf(k))
    model = lcjax.fit_table({"k": k}, "k", weights=counts, discrete=True)
    assert_allclose(model.predict({"k": k}).prob(k), counts / counts.sum(), atol=0.015)


def test_bounds_hold_and_a_heap_on_one_is_an_atom():
    rng = np.random.default_rng(4)
    x = rng.uniform(0, 1, 2000)
    marks = np.minimum(60 + 40 * x + 8 * rng.normal(size=2000), 100)
    table = {"x": np.append(x, 0.5), "mark": np.append(marks, 130)}
    model = lcjax.fit_table(table, "mark", given="x", support=(0, 100))
    at = np.array([0.1, 0.9, 50])
    dist = model.predict({"x": at})
    assert model.left_out == 1 and model.atoms.tolist() == [100]
    assert_array_equal(dist.icdf(np.array([[0.0], [1]])), [[0] * 3, [100] * 3])
    assert_allclose(dist.prob(100.0)[:2], stats.norm(60 + 40 * at[:2], 8).sf(100), atol=0.06)


def test_weights_and_bounds_are_read_as_fit_reads_them():
    values = np.r_[np.linspace(0.1, 1.1, 40) ** 2 / 1.1, [3 * 0.4] * 10, -5]
    weights = np.append(np.full(50, 1.5), 60.5)
    model = lcjax.fit_table({"y": values}, "y", weights=weights, support=(0, 1.2))
    assert (model.left_out, model.atoms.tolist(), int(model.errors.n)) == (1, [1.2], 40)


def test_a_large_table_may_have_many_labels_of_zeros_alone():
    labels = np.append(np.zeros(12_000), np.arange(1, 5000))
    values = np.random.default_rng(5).lognormal(size=len(labels)) * (labels == 0)
    model = lcjax.fit_table({"k": labels, "y": values}, "y", by="k")
    assert_allclose(model.predict({"k": [0]}).icdf(0.5), 1, rtol=0.05)


def test_an_exact_formula_and_a_far_offset_are_no_trouble(x32):
    x = np.arange(200.0)
    model = lcjax.fit_table({"x": x, "y": 5000 + x / 10}, "y", given="x")
    assert_allclose(quantiles(model, {"x": [50.5]}), 5005.05, atol=0.1)
    times = lcjax.fit_table({"x": x, "y": 1.7e9 + x}, "y", given="x")
    with pytest.raises(ValueError, match="jax_enable_x64"):
        times.predict({"x": [50.0]})


def test_a_large_table_chooses_its_transform_on_some_rows():
    model = lcjax.fit_table(shops(25_000), "sales", **COLUMNS)
    assert apart(quantiles(model), truth(FRESH).ppf(LEVELS)) < 0.025


def test_predictions_work_in_jit_grad_and_numpyro(model, lenient):
    import numpyro

    dist, values = model.predict(FRESH[:16]), FRESH.sales[:16].to_numpy()
    expected = model.score(FRESH[:16])["log_density"].sum()

    def observed(dist):
        numpyro.sample("sales", to_numpyro(dist), obs=values)

    total, slopes = jax.jit(jax.value_and_grad(lambda d: log_density(observed, (d,), {}, {})[0]))(
        dist
    )
    assert float(total) == pytest.approx(expected, rel=1e-4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    far = np.abs(truth(FRESH[:16]).cdf(values) - 0.5) > 0.35
    assert_array_equal(
        (np.asarray(slopes.transform.level) > 0)[far], (values > truth(FRESH[:16]).median())[far]
    )


def test_a_new_shape_of_table_compiles_nothing(model, monkeypatch):
    quantiles(lcjax.fit_table(shops(), "sales", **COLUMNS))
    monkeypatch.setattr("lcjax.compiling.programs._lower", None)
    other = lcjax.fit_table(shops(5555), "sales", by="day", given="size")
    assert quantiles(other, FRESH[:987]).shape == (3, 987)


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({}, {"given": "sise"}, ValueError, "no column 'sise' .did you mean 'size'"),
        ({}, {"given": "shop"}, TypeError, "'shop' must hold numbers.*name it in `by`"),
        ({"sales": [1.0, "2", "n/a", *[3] * 17]}, {}, TypeError, "'sales'.*such as 'n/a'"),
        ({"sales": [1, 2, *[np.nan] * 18]}, {}, ValueError, "too few rows.*has 2 usable"),
        ({"sales": [7] * 20}, {}, ValueError, "always 7"),
        ({"size": [1, 2]}, {"given": "size"}, ValueError, "'size' has 2 rows"),
        ({}, {"by": "sales"}, ValueError, "named twice"),
        ({}, {"discrete": True}, ValueError, "needs integers"),
        ({}, {"weights": "noise"}, ValueError, "not negative, but that of row"),
        ({}, {"weights": [1, 2]}, ValueError, "weights has shape"),
        ({}, {"support": (0, 1)}, ValueError, "outside `support`"),
        ({}, {"support": (1, 0)}, ValueError, "lo < hi"),
    ],
)
def test_bad_input_is_refused_by_its_cause(change, options, error, message):
    with pytest.raises(error, match=message):
        lcjax.fit_table(dict(shops(20)) | change, "sales", **options)


def test_rows_need_the_columns_and_labels_of_the_same_kind(model):
    with pytest.raises(ValueError, match="no column 'size'"):
        model.predict(FRESH.drop(columns="size"))
    with pytest.raises(TypeError, match="labels are numbers, but column 'day' holds text"):
        model.predict(FRESH.astype({"day": str}))
    assert model.predict(FRESH[:0]).batch_shape == (0,)

import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from threadpoolctl import threadpool_limits

import lcjax
from lcjax.sklearn import DistributionTransformer

pytestmark = pytest.mark.slow

ROWS = 2000
# Exact quantiles, so that what differs from SciPy's law is the transformer's own error.
LEVELS = np.random.default_rng(0).permutation((np.arange(ROWS) + 0.5) / ROWS)
NORMAL = stats.norm.ppf(LEVELS)
LAWS = {
    "normal": stats.norm(),
    "skewed": stats.lognorm(1.5),
    "flat": stats.uniform(),
    "timestamps": stats.norm(1.7e18, 1e9),
    "offset": stats.norm(1e9, 1e-3),
    "tiny": stats.lognorm(1, scale=1e-40),
    "huge": stats.norm(0, 1e200),
}
TABLE = pd.DataFrame(
    {name: law.ppf(LEVELS) for name, law in LAWS.items()}
    | {
        "constant": np.full(ROWS, 0.1),
        "zero": np.zeros(ROWS),
        "binary": np.where(LEVELS < 0.7, 0.1, 0.7),
        "rain": np.nan_to_num(stats.lognorm(1).ppf((LEVELS - 0.4) / 0.6)),
        "capped": np.minimum(NORMAL, stats.norm.ppf(0.8)),
        "modes": NORMAL + 100 * (np.arange(ROWS) % 2),
        "junk": np.where(np.arange(ROWS) % 50, NORMAL, 1e300),
    }
)


@pytest.fixture(scope="module")
def fitted():
    return DistributionTransformer().set_output(transform="pandas").fit(TABLE)


def in_every_column(values):
    return pd.DataFrame(dict.fromkeys(TABLE, values))


def inverted(transformer, scores):
    return pd.DataFrame(transformer.inverse_transform(scores), columns=TABLE.columns)


def test_scores_are_those_of_the_true_law(fitted):
    scores, bulk = fitted.transform(TABLE), np.abs(NORMAL) < 2.5
    for name in LAWS:
        assert_allclose(scores[name][bulk], NORMAL[bulk], atol=0.06, err_msg=name)


def test_the_slope_gives_the_true_density(fitted):
    x = np.linspace(0.2, 5, 2000)
    cdf = stats.norm.cdf(fitted.transform(in_every_column(x))["skewed"])
    assert_allclose(np.gradient(cdf, x), LAWS["skewed"].pdf(x), rtol=0.12)


def test_junk_is_set_aside(fitted):
    scores, junk = fitted.transform(TABLE)["junk"], TABLE["junk"] == 1e300
    assert_allclose(stats.norm.cdf(scores[~junk]), LEVELS[~junk], atol=0.01)
    assert scores[junk].min() > 6
    assert fitted.outlier_share_[-1] == pytest.approx(0.02, abs=0.002)


def test_an_atom_is_the_middle_of_its_step_and_comes_back_exactly(fitted):
    levels = np.linspace(0.001, 0.999, 500)
    back = inverted(fitted, in_every_column(stats.norm.ppf(levels)))
    for name, atom, low, high in [
        ("constant", 0.1, 0, 1),
        ("binary", 0.1, 0, 0.7),
        ("binary", 0.7, 0.7, 1),
        ("rain", 0.0, 0, 0.4),
        ("capped", stats.norm.ppf(0.8), 0.8, 1),
    ]:
        score = fitted.transform(in_every_column([atom]))[name].item()
        assert stats.norm.cdf(score) == pytest.approx((low + high) / 2, abs=0.002), name
        assert_array_equal(back[name] == atom, (low < levels) & (levels < high), name)


def test_the_inverse_undoes_the_transform(fitted):
    assert_allclose(inverted(fitted, fitted.transform(TABLE)), TABLE, rtol=1e-11)
    far = in_every_column([-1e300, -1e250, 1e250, 1e300])
    assert_allclose(inverted(fitted, fitted.transform(far)), far, rtol=1e-9)
    assert np.isfinite(fitted.inverse_transform(in_every_column([-1e300, 99.0]))).all()


def test_scores_keep_growing_past_the_data(fitted):
    reach = np.maximum(np.ptp(TABLE.to_numpy(), axis=0), 0.1) * np.logspace(-2, 6, 30)[:, None]
    ends = np.array([[1e307], [np.finfo(float).max]]) + 0 * reach[0]
    for edge, sign in (TABLE.min(), -1), (TABLE.max(), 1):
        values = np.vstack([edge, edge.to_numpy() + sign * reach, sign * ends])
        scores = fitted.transform(pd.DataFrame(values, columns=TABLE.columns)).to_numpy()
        assert (sign * np.diff(scores, axis=0) > 0).all()
        assert np.abs(scores).max() < 55


def test_scores_rise_through_a_gap(fitted):
    scores = fitted.transform(in_every_column(np.linspace(-10, 110, 2000)))
    assert (np.diff(scores[["modes", "binary"]], axis=0) > 0).all()


def test_uniform_scores():
    table = TABLE[["skewed", "binary"]].to_numpy()
    transformer = DistributionTransformer("uniform").fit(table)
    scores = transformer.transform(table)
    assert_allclose(scores, np.c_[LEVELS, np.where(LEVELS < 0.7, 0.35, 0.85)], atol=0.01)
    assert_allclose(transformer.inverse_transform(scores), table, rtol=1e-9)
    ends = transformer.inverse_transform([[0, 0], [1, 1]])
    assert_array_equal(ends[:, 1], [0.1, 0.7])
    assert 0 < ends[0, 0] < table[:, 0].min() < table[:, 0].max() < ends[1, 0] < 1e7


def test_weights_tilt_the_law():
    weights = np.exp(0.5 * NORMAL)  # which moves a normal law by 0.5
    transformer = DistributionTransformer().fit(NORMAL[:, None], sample_weight=weights)
    assert_allclose(transformer.transform([[-1], [0.5], [2]]).ravel(), [-1.5, 0, 1.5], atol=0.05)


@pytest.mark.parametrize("weights", [[1, -1, 1], [1, np.nan, 1], [0, 0, 0], [1, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        DistributionTransformer().fit([[1], [2], [3]], sample_weight=weights)


def test_an_unknown_output_is_refused():
    with pytest.raises(ValueError, match="'normal' or 'uniform'"):
        DistributionTransformer("gaussian").fit([[1], [2], [3]])


def test_nan_passes_through_and_a_column_with_no_fit_is_named():
    missing = np.arange(ROWS) % 10 == 0
    table = pd.DataFrame({"gaps": np.where(missing, np.nan, LEVELS), "empty": np.nan})
    with pytest.warns(lcjax.FitWarning, match=r"\['empty'\].*NO_DATA") as caught:
        transformer = DistributionTransformer("uniform").fit(table)
    assert len(caught) == 1
    scores = transformer.transform(table.assign(empty=1.0))
    assert_allclose(scores, table, atol=0.02)
    assert_allclose(transformer.inverse_transform(scores), table)


@pytest.mark.parametrize(
    "column",
    [np.where(LEVELS < 0.3, 0, 1e9 + 2e3 * NORMAL), NORMAL + 1e9 * (np.arange(ROWS) % 5 < 2)],
    ids=["timestamps among zeros", "a tight and far mode"],
)
def test_what_float32_would_merge_keeps_its_ranks_and_the_setting_returns(column, x32):
    scores = DistributionTransformer("uniform").fit_transform(column[:, None])
    # A mode that merged into one value would be off by 0.2.
    assert_allclose(scores.ravel(), stats.rankdata(column) / ROWS, atol=0.1)
    assert not jax.enable_x64.value


def test_a_search_over_a_pipeline_finds_the_normal_scores():
    columns = make_column_transformer((DistributionTransformer("uniform"), ["skewed"]))
    model = make_pipeline(columns, LinearRegression()).set_output(transform="pandas")
    option = "columntransformer__distributiontransformer__output_distribution"
    search = GridSearchCV(model, {option: ["uniform", "normal"]}, cv=2).fit(TABLE, NORMAL)
    assert search.best_params_[option] == "normal" and search.best_score_ > 0.99
    assert list(search.best_estimator_[-1].feature_names_in_) == ["distributiontransformer__skewed"]


def test_columns_in_another_order_are_refused(fitted):
    for method in fitted.transform, fitted.inverse_transform:
        with pytest.raises(ValueError, match="feature names"):
            method(TABLE.iloc[:, ::-1])


def test_a_fresh_process_imports_it_on_demand_and_reads_a_pickle(fitted):
    script = """
import pickle, sys, lcjax
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None
try:
    lcjax.sklearn
except ImportError as error:
    assert "lcjax[sklearn]" in str(error)
else:
    sys.exit("no ImportError")
del sys.modules["sklearn"]
transformer, table = pickle.load(sys.stdin.buffer)
pickle.dump(transformer.transform(table), sys.stdout.buffer)
"""
    given = pickle.dumps((fitted, TABLE))
    run = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    assert_array_equal(pickle.loads(run.stdout), fitted.transform(TABLE))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_the_estimator_checks_pass(monkeypatch, x32):
    """Most checks fit the same few tables, so each table's fit is kept."""
    known = {}

    def fit_once(samples, weights):
        key = pickle.dumps((samples, weights))
        if key not in known:
            known[key] = lcjax.fit_auto(samples, weights=weights)
        return known[key]

    monkeypatch.setattr("lcjax.sklearn.fit_auto", fit_once)
    check_estimator(DistributionTransformer())


def test_the_example_survives_dirty_training_data():
    path = Path(__file__).parents[1] / "examples/joint_density.py"
    main = runpy.run_path(str(path))["main"]
    with threadpool_limits(1):  # on busy cores, the mixture's threads wait for each other
        scores = main()
    assert scores["lcjax, clean"] > scores["scaled, clean"] - 0.3
    assert scores["lcjax, dirty"] > scores["scaled, dirty"] + 0.3


def test_amounts_of_one_sign_are_drawn_with_that_sign():
    rng = np.random.default_rng(0)
    amounts = rng.gamma(1.5, 40, (25, 4))
    amounts[:, 1] *= -1
    amounts[0, 2], amounts[:, 3] = -99_999, rng.poisson(2, 25)
    model, signs = DistributionTransformer().fit(amounts), np.array([1, -1, 1, 1])
    drawn = model.inverse_transform(np.linspace(-5, 5, 1001)[:, None] * np.ones(4))
    assert (drawn * signs >= 0).all() and (drawn[:, 0] > 0).all() and (drawn[:, 3] == 0).any()
    fresh = np.vstack([amounts, -3 * signs])
    assert_allclose(model.inverse_transform(model.transform(fresh)), fresh, rtol=1e-6, atol=1e-9)

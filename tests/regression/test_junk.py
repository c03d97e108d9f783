"""`fit_table` leaves out what its model cannot explain, and nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lcjax

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]

RNG, N = np.random.default_rng(0), 600
NOISE, X, SHOP = RNG.normal(size=N), RNG.uniform(0, 10, N), RNG.integers(20, size=N)
TYPOS = 10 ** RNG.uniform(4, 6, N)
LEVELS = np.array([0.05, 0.5, 0.95])[:, None]


def first(count):
    return np.arange(N) < count


def fitted(y, **columns):
    by = [name for name in columns if name == "shop"]
    return lcjax.fit_table(
        columns | {"y": y}, "y", by=by, given=[c for c in columns if c not in by]
    )


def quantiles(model, **columns):
    return np.asarray(model.predict(columns).icdf(LEVELS), float)


@pytest.mark.parametrize("count", [2, 6, 30])
@pytest.mark.parametrize("effect", [50, -50, 1e4])
@pytest.mark.parametrize("kind", ["flag", "shop"])
def test_rare_rows_with_a_large_effect_are_kept(kind, effect, count):
    column = first(count) if kind == "flag" else np.where(first(count), 99, SHOP)
    model = fitted(100 + effect * first(count) + X + NOISE, x=X, **{kind: column})
    medians = quantiles(model, x=[5, 5], **{kind: column[[0, -1]]})[1]
    assert model.left_out == 0
    assert_allclose(medians, [105 + effect, 105], atol=2.5)


@pytest.mark.parametrize("drizzle", [0, 0.01])
@pytest.mark.parametrize("slope", [0.3, 4])
def test_a_sparse_covariate_keeps_its_slope(drizzle, slope):
    rain = np.where(first(24), 20 + X, drizzle * X)
    model, at = fitted(10 + slope * rain + NOISE, rain=rain), np.array([0, 22, 28])
    assert model.left_out == 0
    assert_allclose(quantiles(model, rain=at)[1], 10 + slope * at, atol=0.8)


def test_a_small_table_keeps_a_sparse_covariate_of_either_sign():
    change = np.append([-20, -9, 8, 14, 25], np.zeros(25))
    model = fitted(100 + 5 * change + NOISE[:30], change=change)
    assert model.left_out == 0
    assert_allclose(quantiles(model, change=[-10, 0, 20])[1], [50, 100, 200], atol=3)


def test_typos_go_and_a_rare_flag_stays_with_its_own_typo_gone():
    is_typo = np.arange(N) % 50 == 0
    model = fitted(np.where(is_typo, TYPOS, 10 + 500 * first(24) + NOISE), flag=first(24))
    assert model.left_out == is_typo.sum()
    assert_allclose(quantiles(model, flag=[1, 0]), [510, 10] + 1.645 * np.c_[[-1, 0, 1]], atol=1)


def test_junk_is_found_inside_the_range_of_the_values():
    model = fitted(100 * np.where(first(12), (SHOP + 10) % 20, SHOP) + NOISE, shop=SHOP)
    assert model.left_out == 12


@pytest.mark.parametrize("share", [0.07, 0.1, 0.2])
def test_a_far_mode_is_kept_as_fit_auto_keeps_it(share):
    times = np.where(first(share * N), 600 + 20 * NOISE, 100 + 5 * NOISE)
    model = fitted(times, x=X)
    assert model.left_out == 0
    assert_allclose(model.predict({"x": [2, 8]}).sf(300.0), share, atol=0.015)


def test_a_far_mode_leaves_each_shop_its_own_level():
    times = 3 * SHOP + np.where(first(N // 5), 600 + 20 * NOISE, 100 + NOISE)
    dist = fitted(times, shop=SHOP).predict({"shop": [0, 19]})
    assert_allclose(dist.icdf(0.4), [100, 157], atol=0.7)
    assert_allclose(dist.sf(300.0), 0.2, atol=0.015)


def test_a_shop_with_a_far_wider_spread_is_no_junk():
    model = fitted(100 + NOISE * np.where(SHOP == 0, 100, 1), shop=SHOP)
    low, _, high = quantiles(model, shop=[0, 1])
    assert model.left_out == 0 and high[0] - low[0] > 150 and high[1] - low[1] < 4


def test_a_value_that_most_rows_share_does_not_make_junk_of_the_rest():
    hours = np.where(first(90), 40 + np.sign(NOISE) * (5 + X), 40)
    model = fitted(hours, shop=SHOP)
    assert model.left_out == 0
    assert_allclose(model.predict({"shop": [3]}).prob(40.0), 0.85, atol=0.05)


@pytest.mark.parametrize(("code", "count"), [(-9999, 1), (-9999, 30), (999.9, 200), (1e308, 30)])
def test_a_covariates_code_is_missing_in_the_fit_and_after_it(code, count, tmp_path):
    y = 6 * X + NOISE
    coded, blank = (fitted(y, x=np.where(first(count), gap, X)) for gap in (code, np.nan))
    lcjax.save(tmp_path / "model", coded)
    expected = quantiles(blank, x=[np.nan, 1])
    assert coded.left_out == 0
    assert_allclose(expected[:, 0], [3, 30, 57], atol=7)
    assert_allclose(expected[:, 1], [4.4, 6, 7.6], atol=0.5)
    with np.errstate(over="ignore"):
        rounded = np.float32([code, 1])
    for model in coded, lcjax.load(tmp_path / "model"):
        assert_array_equal(quantiles(model, x=[code, 1]), expected)
        assert_array_equal(quantiles(model, x=rounded), expected)
        scores = model.score({"x": [code, np.nan], "y": [50, 50]})
        assert all(score[0] == score[1] for score in scores.values())


def test_several_codes_on_one_side_are_all_missing():
    codes = np.select([first(10), first(100), first(190)], [-9999, -999, -998], X)
    medians = quantiles(fitted(6 * X + NOISE, x=codes), x=[-9999, -999, -998, 1])[1]
    assert_allclose(medians, [30, 30, 30, 6], atol=3)


def test_a_typo_beside_a_large_offset_leaves_the_other_numbers_known():
    model = fitted(6 * X + NOISE, time=1.7e9 + np.where(first(1), 500, X))
    assert_allclose(quantiles(model, time=1.7e9 + np.array([1, 9]))[1], [6, 54], atol=0.5)


def test_a_code_among_ratings_is_missing():
    rating = 1 + SHOP % 5
    model = fitted(6 * rating + NOISE, rating=np.where(first(120), 99, rating))
    assert_allclose(quantiles(model, rating=[99, 1, 5])[1], [18, 6, 30], atol=2)


@pytest.mark.parametrize(
    ("x", "y", "count"), [(-9999, -9999, 1), (-9999, -9999, 90), (1e3, 1e5, 1)]
)
def test_junk_in_the_value_and_in_a_covariate_do_not_explain_each_other(x, y, count):
    model = fitted(np.where(first(count), y, 6 * X + NOISE), x=np.where(first(count), x, X))
    assert model.left_out == count
    assert_allclose(quantiles(model, x=[1, 9, x])[1], [6, 54, 30], rtol=0.05)


def test_one_giant_on_the_trend_is_real():
    size = np.where(first(1), 1000, 1 + X)
    model = fitted(5 * size + NOISE, size=size)
    assert model.left_out == 0
    assert_allclose(quantiles(model, size=[1000, 5])[1], [5000, 25], rtol=0.01)


def test_far_junk_is_found_but_no_long_tail():
    values = np.append([1e9, 1.1e9, -1e9], np.exp(2 * NOISE))
    assert lcjax.fit_table({"y": values}, "y").left_out == 3

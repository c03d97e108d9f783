"""Whole numbers and a histogram's weights are counts. No others count for more than their rows."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lcjax

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
AGES = np.sort(RNG.choice(np.arange(20.0, 62), 25, replace=False))
RAKED = RNG.uniform(1.1, 1.6, 25)
RATINGS, SHARES = np.arange(1.0, 6), np.array([0.05, 0.1, 0.2, 0.4, 0.25])


def kish(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def counted(result):
    return np.asarray(result.screening.count) / (1 - np.asarray(result.outlier_share))


@pytest.mark.parametrize("total", [1, 100, RAKED.sum(), 5e4, 1e30])
@pytest.mark.parametrize("estimator", [lcjax.fit, lcjax.fit_auto])
def test_survey_weights_on_any_scale_are_no_surer_than_the_rows(estimator, total):
    weighted = estimator(AGES, weights=RAKED * total / RAKED.sum())
    assert_allclose(counted(weighted), kish(RAKED), rtol=1e-4)
    assert 0.5 < weighted.tail_probability(70) / estimator(AGES).tail_probability(70) < 2


def test_survey_weights_leave_pooled_and_censored_fits_as_wide_as_they_were():
    rng = np.random.default_rng(1)
    groups = rng.normal(rng.uniform(40, 90, (40, 1)), 2, (40, 6))
    weights = rng.uniform(1800, 2200, groups.shape)
    plain, weighted = (
        np.diff(lcjax.fit_pooled(groups, weights=w).prediction_interval(), axis=0)
        for w in (None, weights)
    )
    assert_allclose(np.median(weighted / plain), 1, atol=0.05)

    brackets = 10 * (AGES // 10)  # many rows share each
    weighted = lcjax.fit_intervals(brackets, brackets + 10, weights=2000 * RAKED)
    assert_allclose(counted(weighted), kish(RAKED), rtol=1e-3)


def test_the_fit_is_continuous_in_weights_near_one():
    plain = lcjax.fit(AGES).prediction_interval()
    for step in 1e-5, -1e-3, 1e-3:
        nudged = lcjax.fit(AGES, weights=1 + step * RAKED).prediction_interval()
        assert_allclose(nudged, plain, rtol=2e-3)


def test_counts_that_went_through_float32_are_whole():
    counts = 100 * np.float32([0.07, 0.29, 0.57, 0.07]).astype(float)
    assert (counts % 1).any()
    assert_allclose(counted(lcjax.fit(RATINGS[:4], weights=counts, discrete=True)), 100, rtol=1e-5)


def test_shares_count_once_they_are_multiplied_by_their_number():
    result = lcjax.fit([RATINGS] * 2, weights=[SHARES, 9371 * SHARES], discrete=True)
    assert_allclose(counted(result), [kish(SHARES), 9371], rtol=1e-4)
    assert_allclose(result[1].dist.prob(RATINGS), SHARES, atol=0.01)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_histograms_fractional_counts_stay_counts(order):
    edges, law = np.array([0, 1, 2, 4, 8, 16, np.inf]), stats.gamma(3, scale=1.5)
    counts = 3000 * np.diff(law.cdf(edges))
    binned = lcjax.fit_intervals(edges[:-1][order], edges[1:][order], weights=counts[order])
    assert_allclose(counted(binned), 3000, rtol=1e-3)
    assert_allclose(binned.dist.cdf(edges), law.cdf(edges), atol=0.005)

    # Empty bins are left out, and one far bin is junk.
    middles = np.append(np.arange(0.25, 20, 0.5), 999.25)[order]
    counts = np.where(middles < 20, 1500 * law.pdf(middles), 300.5)
    result = lcjax.fit(middles, weights=counts)
    assert_allclose(counted(result), counts.sum(), rtol=1e-3)
    assert_allclose(result.dist.mean, law.mean(), rtol=0.02)


def test_samples_hardly_ever_pass_for_histograms():
    rng = np.random.default_rng(2)
    values = np.where(np.arange(12) < rng.integers(3, 13, (400, 1)), 1, np.nan)
    values *= rng.normal(40, 2, values.shape).round()
    result = lcjax.fit_auto(values, weights=rng.uniform(1500, 2500, values.shape))
    assert np.mean(np.asarray(result.screening.total) > np.asarray(result.n)) < 0.02


def test_standard_errors_and_the_test_count_weights_as_the_fit_does():
    rng = np.random.default_rng(3)
    values, weights = rng.normal(size=(12, 600)), rng.uniform(1, 3, (12, 600))
    for scale in 1e-3, 1e3:
        errors = lcjax.standard_error(values, lambda dist: dist.mean, weights=scale * weights)
        assert_allclose(np.mean(errors), kish(weights[0]) ** -0.5, rtol=0.1)
    assert (
        np.median(lcjax.log_concavity_test(jax.random.key(0), values, weights=1e3 * weights)) > 0.1
    )

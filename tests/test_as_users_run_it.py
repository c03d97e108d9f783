"""The larger estimators as users get them: optimised, and in a chunk with unlike neighbours.

Each is checked against the laws that its data was drawn from.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lcjax
from tests.truth import distance, draw

pytestmark = pytest.mark.optimised

MODES = stats.norm(), stats.norm(9, 1.5)


def two_modes(datasets):
    return np.hstack([draw(law, (datasets, 500), seed) for seed, law in enumerate(MODES)])


def test_fit_auto():
    laws = stats.gamma(3), stats.lognorm(1.2)
    values = np.stack([*(draw(law, (100, 1000)) for law in laws), two_modes(100)], axis=1)
    values[:, :, 0] = -1e6
    result = lcjax.fit_auto(values)
    for column, law in enumerate(laws):
        assert distance(result.dist[:, column], law).mean() < 0.035
    assert distance(result.dist[:, 2], *MODES, shares=(0.5, 0.5)).mean() < 0.05
    assert np.min(result.outlier_probability(-1e6)) > 0.99
    assert np.median(result.outlier_share) < 0.002


def test_fit_pooled():
    """With the spread known, a fresh value is normal about the mean, with variance 1 + 1/n."""
    values = np.linspace(100, 5000, 300)[:, None] + draw(stats.norm(0, 2), (300, 6))
    result = lcjax.fit_pooled(values)
    grid = values.mean(axis=1) + np.linspace(-6, 6, 25)[:, None]
    exact = stats.norm(values.mean(axis=1), 2 * np.sqrt(1 + 1 / 6)).cdf(grid)
    assert np.abs(result.dist.cdf(grid) - exact).max(axis=0).mean() < 0.06
    assert_array_equal(result.n, 6)


def test_fit_intervals():
    law = stats.weibull_min(2)
    lives, limits = draw(law, (300, 1000)), draw(stats.uniform(0, 3), (300, 1000), seed=1)
    low, high = np.minimum(lives, limits), np.where(lives < limits, lives, np.inf)
    low[::2, :5] = high[::2, :5] = 1e3
    result = lcjax.fit_intervals(low, high)
    assert distance(result.dist, law).mean() < 0.035
    assert_allclose(np.median(np.reshape(result.outlier_share, (-1, 2)), 0), [0.005, 0], atol=1e-3)


def test_fit_mixture():
    values = two_modes(40)
    values[:, :5] = 1e4
    result = lcjax.fit_mixture(values, components=2)
    assert distance(result.dist, *MODES, shares=(0.5, 0.5)).mean() < 0.05
    assert_allclose(result.dist.weights, 0.5, atol=0.02)

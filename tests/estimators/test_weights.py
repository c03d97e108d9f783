"""Weights for a sample are told from a table of shares, which stands for far more values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lcjax
from lcjax.steps.summary.rows import sort_rows

pytestmark = pytest.mark.slow

RATINGS = np.arange(1.0, 6)


def are_tables(values, weights):
    values, weights = np.atleast_2d(*np.broadcast_arrays(values, weights))
    with np.errstate(all="ignore"):
        bounds = np.tile([-np.inf, np.inf], (len(values), 1))
        return sort_rows(values.astype(float), weights.astype(float), bounds).is_table[:, 0]


@pytest.mark.parametrize("rate", [0.999, 0.9, 0.7])
@pytest.mark.parametrize("n", [2, 3, 5, 12])
@pytest.mark.parametrize("total", [None, 1, 100])
def test_recency_weights_are_no_table_even_on_consecutive_numbers(rate, n, total):
    weights = rate ** np.arange(n)
    weights *= 1 if total is None else total / weights.sum()
    assert not are_tables([np.arange(n), np.random.default_rng(0).permutation(n)], weights).any()


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 20])
def test_survey_weights_are_no_table(n):
    rng = np.random.default_rng(n)
    values, weights = rng.normal(40, 3, (5000, n)).round(), rng.lognormal(0, 0.5, (5000, n))
    assert not are_tables(values, weights).any()
    assert are_tables(values, weights / weights.sum(axis=1, keepdims=True)).mean() < 0.002


@pytest.mark.parametrize(
    ("values", "shares"),
    [
        (RATINGS, [0.18, 0.22, 0.2, 0.21, 0.19]),
        (RATINGS[::-1], [5.5, 10, 20, 39.5, 25]),
        (RATINGS, np.array([77, 31, 60, 190, 579]) / 937),
        (RATINGS, [0.3, 0.25, 0, 0.25, 0.19]),
        ([0, 1], [0.7, 0.3]),
        (np.arange(4), stats.binom(3, 0.3).pmf(np.arange(4))),
        (np.arange(1, 30), stats.geom(0.3).pmf(np.arange(1, 30))),
        (np.linspace(-3, 3, 61), stats.norm.pdf(np.linspace(-3, 3, 61))),
    ],
)
def test_shares_are_a_table(values, shares):
    assert are_tables(values, shares).all()


def test_fading_weights_leave_the_tails_as_they_were():
    values = [np.array([47.0, 45, 48, 46, 49]), RATINGS, RATINGS[:3]]
    plain = lcjax.fit(values)
    faded = lcjax.fit(values, weights=[0.999 ** np.arange(len(row)) for row in values])
    fresh = np.array([51, 7, 5])
    assert_allclose(faded.tail_probability(fresh), plain.tail_probability(fresh), rtol=0.05)
    assert "shares" not in repr(faded)


def test_a_table_of_shares_is_followed_and_announced(tmp_path):
    shares = np.array([0.05, 0.1, 0.2, 0.4, 0.25])
    result = lcjax.fit([RATINGS] * 2, weights=[shares, 10_000 * shares], discrete=True)
    assert_allclose(result.dist.prob(RATINGS[:, None]).T, [shares] * 2, atol=0.01)
    lcjax.save(tmp_path / "fits.npz", result)
    for copy in result, lcjax.load(tmp_path / "fits.npz"):
        assert "the weights of 1 dataset were read as a table of shares" in repr(copy)

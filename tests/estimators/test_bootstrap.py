import threading
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lcjax
from lcjax.estimators import bootstrap

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
VALUES = np.random.default_rng(0).normal(size=1000)


def mean(dist):
    return dist.mean


def test_intervals_for_the_mean_match_normal_theory_on_a_ragged_batch():
    datasets = [VALUES, 50 + 10 * VALUES[:600]]
    # The maximum-likelihood fit keeps the mean of its data, so theory knows the answer.
    interval = lcjax.bootstrap(KEY, datasets, mean, replicates=400, level=0.9, method="mle")
    errors = np.array([data.std() / np.sqrt(len(data)) for data in datasets])
    assert interval.replicates.shape == (400, 2)
    assert_allclose(
        (interval.estimate - np.array([data.mean() for data in datasets])) / errors, 0, atol=0.1
    )
    assert_allclose(interval.high - interval.low, 2 * 1.645 * errors, rtol=0.2)
    assert np.all(np.abs((interval.low + interval.high) / 2 - interval.estimate) < errors / 2)


def test_weights_are_resampled_as_frequencies():
    seen = np.random.default_rng(0).normal(size=3000).round(1)
    values, counts = np.unique(seen, return_counts=True)
    interval = lcjax.bootstrap(KEY, values, mean, weights=counts, replicates=200)
    assert_allclose(interval.replicates.std(), seen.std() / np.sqrt(len(seen)), rtol=0.2)


def test_a_statistic_may_be_a_pytree_and_a_failed_dataset_gives_nan():
    def statistic(dist):
        return {"quartiles": dist.icdf(np.array([0.25, 0.5, 0.75])), "positive": dist.mean > 0}

    with pytest.warns(lcjax.FitWarning) as caught:
        interval = lcjax.bootstrap(KEY, [VALUES + 5, np.array([])], statistic, replicates=8)
    assert len(caught) == 1
    assert interval.low["quartiles"].shape == (2, 3)
    assert np.isfinite(interval.low["quartiles"][0]).all()
    assert_array_equal(interval.low["positive"], [1, np.nan])


def test_resamples_that_fail_are_counted_and_left_out():
    with pytest.warns(lcjax.FitWarning, match="resamples could not be fitted"):
        interval = lcjax.bootstrap(KEY, [0.13, 1.71, 2.97], mean, replicates=100)
    assert np.isnan(interval.replicates).any() and interval.low < interval.high


def test_a_bootstrap_silences_no_other_thread(monkeypatch):
    caught, fit_with = [], bootstrap.fit_with

    def fit_beside_another_thread(*arguments, **options):
        assert warnings.filters == filters
        other = threading.Thread(target=lcjax.fit, args=([VALUES, []],))
        other.start(), other.join()
        caught.append(len(record))
        return fit_with(*arguments, **options)

    monkeypatch.setattr(bootstrap, "fit_with", fit_beside_another_thread)
    with pytest.warns(lcjax.FitWarning, match="NO_DATA") as record:
        filters = list(warnings.filters)
        lcjax.bootstrap(KEY, VALUES, mean, replicates=8)
    assert caught == [1, 2]  # beside the original fit, and beside those of the resamples


def test_splitting_a_large_batch_changes_nothing(monkeypatch):
    whole = lcjax.bootstrap(KEY, VALUES, mean, replicates=8)
    monkeypatch.setattr(bootstrap, "_VALUES_PER_BATCH", 4 * len(VALUES))
    split = lcjax.bootstrap(KEY, VALUES, mean, replicates=8)
    assert_allclose(split.replicates, whole.replicates, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [({"level": 95}, "level"), ({"replicates": 1}, "replicates"), ({"weights": 0.5}, "whole")],
)
def test_bad_options_are_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        lcjax.bootstrap(KEY, VALUES, mean, **options)

"""The examples of fits inside larger models each make the point that they claim."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

# Lenient, as a user's own code would run.
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient")]


def load(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def run(name):
    return load(name)["main"]()


def test_naive_bayes_survives_dirty_training_data():
    accuracy = run("naive_bayes")
    assert accuracy["log-concave, dirty"] > accuracy["Gaussian, clean"] - 0.04
    assert accuracy["log-concave, dirty"] > accuracy["Gaussian, dirty"] + 0.1


def test_the_papers_method_fits_a_contaminated_batch():
    errors = load("contaminated_batch")["main"](200)
    assert errors["tv"].mean() < 0.06 and errors["mle"].mean() > 0.3


def test_intervals_remove_the_bias_of_censoring():
    medians = run("censored_lifetimes")
    assert all(medians["ignoring censoring"] < 0.92 * medians["true"])
    assert_allclose(medians["as intervals"], medians["true"], rtol=0.07)


def test_the_network_beats_every_gaussian_and_nears_the_truth():
    scores = run("density_network")
    assert scores["the network"] > scores["the best Gaussian"] + 0.1
    assert scores["the network"] > scores["the truth"] - 0.06


def test_a_network_trained_through_fits_survives_junk():
    example = load("network_through_fits")
    (clean, _), (junk, variance) = np.reshape(list(example["main"](150).values()), (2, 2, 3))
    assert_allclose(junk, clean, rtol=0.06)
    assert junk[0] < 0.9 * variance[0] and junk[1] < variance[1] / 3 and 0.85 < junk[2] < 0.95


def test_the_fitted_prior_gives_nearly_the_true_posterior():
    posteriors = run("fitted_prior")
    assert_allclose(posteriors["fitted prior"], posteriors["true prior"], atol=0.4)


def test_entropy_descent_unmixes_sources_among_junk():
    example, rng = load("independent_components"), np.random.default_rng(0)
    mixing = np.array([[1.0, 0.8], [-0.3, 1.0]])
    laws = stats.uniform(0, 3), stats.expon()
    sources = np.stack([law.rvs(5000, random_state=rng) for law in laws], axis=1)
    rows, fresh = np.split(sources @ mixing.T, [1000])
    rows[:100] = rng.normal(0, 15, (100, 2))
    truth = sum(law.logpdf(column) for law, column in zip(laws, sources[1000:].T, strict=True))
    truth -= np.linalg.slogdet(mixing)[1]

    def distance(steps):
        found = example["descend_entropy"](rows, steps)(fresh)
        return np.mean(-np.expm1(np.minimum(found - truth, 0)))

    assert distance(60) < 0.06 and distance(1) > 0.15

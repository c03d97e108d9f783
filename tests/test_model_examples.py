"""The examples of fits inside larger models each make the point that they claim."""

import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.usefixtures("lenient")  # as a user's own code would run


def run(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))["main"]()


def test_naive_bayes_survives_dirty_training_data():
    accuracy = run("naive_bayes")
    assert accuracy["log-concave, dirty"] > accuracy["Gaussian, clean"] - 0.04
    assert accuracy["log-concave, dirty"] > accuracy["Gaussian, dirty"] + 0.1


def test_intervals_remove_the_bias_of_censoring():
    medians = run("censored_lifetimes")
    assert all(medians["ignoring censoring"] < 0.92 * medians["true"])
    assert_allclose(medians["as intervals"], medians["true"], rtol=0.07)


def test_the_network_beats_every_gaussian_and_nears_the_truth():
    scores = run("density_network")
    assert scores["the network"] > scores["the best Gaussian"] + 0.1
    assert scores["the network"] > scores["the truth"] - 0.06


def test_the_fitted_prior_gives_nearly_the_true_posterior():
    posteriors = run("fitted_prior")
    assert_allclose(posteriors["fitted prior"], posteriors["true prior"], atol=0.4)

"""The sparse solver, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lcjax import FitWarning
from lcjax.regression.additive import fit_log_odds, fit_robust
from lcjax.regression.ridge import NormalEquations
from lcjax.regression.samples import even_sample
from lcjax.regression.terms import Covariate, Key, design_of

ROWS = 300


def design_with(codes, numbers=(), rows=ROWS):
    keys = [Key("key", np.arange(code.max() + 1)) for code in codes]
    covariates = [Covariate.of("x", column, np.ones(rows)) for column in numbers]
    return design_of(keys, codes, covariates, numbers, rows)


def solved(design, rng):
    """The posterior; and by brute force, the design, the coefficients and their covariance."""
    target, weights = rng.normal(size=ROWS), rng.uniform(0.5, 2, ROWS)
    priors = rng.uniform(0.1, 1, design.blocks.max() + 1)
    x = np.hstack([design.absorbed.toarray(), design.others.toarray(), design.dense])
    precisions = np.where(design.blocks < 0, 0.01, 1 / np.append(priors, 1)[design.blocks])
    covariance = np.linalg.inv(x.T @ (weights[:, None] * x) + np.diag(precisions))
    posterior = NormalEquations(design, target, weights).solve(priors, None)
    return posterior, x, covariance @ x.T @ (weights * target), covariance


@pytest.mark.parametrize("sizes", [(), (40,), (5, 40), (30, 3, 40)])
def test_the_coefficients_are_those_of_a_dense_solve(sizes):
    rng = np.random.default_rng(0)
    design = design_with([rng.integers(size, size=ROWS) for size in sizes], [rng.random(ROWS)])
    posterior, x, coefficients, covariance = solved(design, rng)
    assert_allclose(posterior.coefficients, coefficients, atol=2e-3)
    # Variances are exact with one key at most.
    exact = np.einsum("ij,jk,ik->i", x, covariance, x)
    assert_allclose(posterior.row_variances(design), exact, rtol=0.3 if len(sizes) > 1 else 1e-6)


def test_variances_stay_close_when_keys_are_nested():
    rng = np.random.default_rng(1)
    streets = rng.integers(60, size=ROWS)
    design = design_with([streets // 3, streets])
    posterior, x, _, covariance = solved(design, rng)
    exact = np.einsum("ij,jk,ik->i", x, covariance, x)
    assert_allclose(posterior.row_variances(design), exact, rtol=0.05)


def test_a_key_gets_its_variance_and_rows_are_judged_as_if_left_out():
    rng = np.random.default_rng(2)
    codes, effects = np.arange(3000) // 3, 0.8 * rng.normal(size=1000)
    target = effects[codes] + 0.5 * rng.standard_t(10, 3000)
    fit = fit_robust(design_with([codes], rows=3000), target, np.ones(3000))
    assert fit.additive.term_variances[0] == pytest.approx(0.64, rel=0.15)
    assert fit.scale == pytest.approx(0.5, rel=0.15)
    # A row's own error is no part of what the other rows predict for it.
    assert abs(np.corrcoef(fit.mean - effects[codes], target - effects[codes])[0, 1]) < 0.15


def test_log_odds_are_recovered():
    rng = np.random.default_rng(3)
    x = rng.uniform(-2, 2, 5000)
    design = design_with([], [x], 5000)
    found = fit_log_odds(design, rng.logistic(size=5000) < 1.5 * x - 1, np.ones(5000))
    assert np.abs(found.mean(design) - (1.5 * x - 1)).mean() < 0.15


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_log_odds_settle_where_a_term_nearly_separates_the_rows(seed):
    rng = np.random.default_rng(seed)
    loans = rng.poisson(4 * rng.gamma(3, 1 / 3, 2000))
    numbers = np.array([loans, loans + rng.poisson(2 * loans), rng.binomial(loans, 0.5)], float)
    owes_nothing = (loans == 0) ^ (rng.random(2000) < 0.01)
    design = design_with([], numbers, 2000)
    odds = fit_log_odds(design, owes_nothing, np.ones(2000)).mean(design)
    # The true chances have a log loss of 0.056.
    assert np.mean(np.logaddexp(0, odds) - owes_nothing * odds) < 0.09


def test_a_regression_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("lcjax.regression.additive._MOST_STEPS", 1)
    x = np.linspace(-2, 2, ROWS)
    with pytest.warns(FitWarning, match="did not converge"):
        fit_log_odds(design_with([], [x]), x > 0, np.ones(ROWS))


def test_an_even_sample_fills_each_cell_by_its_weight():
    sample = even_sample(np.array([2.0, 0]), np.array([4.0, 1]), np.array([300, 100]))
    assert_allclose(np.histogram(sample, [0, 0.5, 1, 2, 3, 4])[0], [50, 50, 0, 150, 150], atol=2)

"""The constructors, input types, indexing, and agreement with SciPy's families."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lcjax import DiscreteLogConcave, LogConcave, PiecewiseLinear
from tests.distributions.reference import build, density


def test_laplace_far_into_the_tails():
    dist = LogConcave.from_knots([1, 1], [0, 0], left_rate=0.5, right_rate=0.5)
    x = np.array([-1e6, -150, 0, 1, 150, 1e6, 1e20])
    assert_allclose(dist.log_heights, np.log(0.25), rtol=1e-6)
    assert_allclose(dist.log_prob(x), -np.abs(x - 1) / 2 - np.log(4), rtol=1e-6)
    assert_allclose(dist.sf(x), stats.laplace(1, 2).sf(x), rtol=2e-5)
    assert_allclose(dist.log_sf(x)[3:], -(x[3:] - 1) / 2 - np.log(2), rtol=1e-6)
    assert_allclose(dist.hazard(x)[3:], 0.5, rtol=1e-6)
    q = np.array([0, 1e-35, 0.1, 0.5, 0.8, 1 - 1e-12, 1])
    assert_allclose(dist.icdf(q), stats.laplace(1, 2).ppf(q), rtol=1e-6)
    assert_array_equal(dist.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])


@pytest.mark.filterwarnings("ignore:divide by zero")  # SciPy, at the point mass
def test_geometric_laws_of_any_width_and_a_point_mass():
    rates = np.array([1e-6, 0.7, np.inf])
    dist = DiscreteLogConcave.from_knots([1, 1], [0, 0], right_rate=rates)
    truth, k = stats.geom(-np.expm1(-rates)), np.array([[0], [1], [2], [40], [3_000_000]])
    assert_allclose(dist.prob(k), truth.pmf(k), rtol=1e-5)
    assert_allclose(dist.cdf(k + 0.5), truth.cdf(k), rtol=1e-5)
    assert_array_equal(dist.prob(k + 0.25), 0)
    with np.errstate(all="ignore"):  # SciPy's formulas divide by zero at the point mass
        assert_allclose(dist.mean, truth.mean(), rtol=1e-5)
        assert_allclose(dist.variance, truth.var(), rtol=1e-5, atol=1e-7)
        assert_allclose(dist.icdf(0.9), [*truth.ppf(0.9)[:2], 1], rtol=1e-6)
    assert_allclose(dist.entropy()[2], 0, atol=1e-7)


def test_float64_input_keeps_its_digits_without_x64():
    start = 1.7e9 + 0.25  # float32 has steps of 128 here
    with jax.enable_x64(False):
        dist = LogConcave.from_knots(start + np.array([0, 10]), [0, 0])
        values = start + np.array([1, 2.5, 9])
        for column in (values, list(values), pd.Series(values)):
            assert_allclose(dist.cdf(column), [0.1, 0.25, 0.9], rtol=1e-5)


def test_the_ends_of_the_support_are_inside_it_after_rounding():
    rng = np.random.default_rng(0)
    loc, scale, start = rng.normal(size=500) * 100, rng.lognormal(size=500), rng.normal(size=500)
    no_tail = np.full(500, np.inf)
    dist = LogConcave(loc, scale, np.c_[start, start + 1], np.zeros((500, 2)), no_tail, no_tail)
    assert np.isfinite(dist.log_prob(dist.knots.T)).all()
    assert np.isneginf(dist.log_prob(dist.knots.T + np.array([[-1e-3], [1e-3]]))).all()


def test_memory_does_not_grow_with_the_number_of_knots():
    z = np.linspace(-3, 3, 200)
    dist = LogConcave.from_knots(z + np.arange(100)[:, None], -(z**2))
    program = jax.jit(lambda d, x: (d.log_prob(x), d.cdf(x))).lower(dist, jnp.zeros((4000, 1)))
    assert program.compile().memory_analysis().temp_size_in_bytes < 16 * 8 * 4000 * 100


@pytest.mark.parametrize("family", ["concave", "linear", "mixture"])
def test_indexing_follows_numpy(family):
    dist = jax.tree.map(jnp.asarray, build(family, False)[np.array([[0, 1, 2], [2, 0, 1]])])
    leaf = np.asarray(jax.tree.leaves(dist)[0])
    table = np.arange(6).reshape(2, 3)
    for index in [1, (0, -1), slice(1), (..., 1), (None, 0), table % 2 == 0, [1, 1], (0, [2, 0])]:
        assert dist[index].batch_shape == table[index].shape
        expected = leaf.reshape(6, *leaf.shape[2:])[table[index]]
        assert_array_equal(jax.tree.leaves(dist[index])[0], expected)
    assert_array_equal(jax.tree.leaves(jax.jit(lambda i: dist[i])(1))[0], leaf[1])
    assert [row.batch_shape for row in dist] == [(3,), (3,)]
    assert "batch_shape=(2, 3)" in repr(dist)
    for index in [2, (0, 3), (0, 0, 0), jnp.array([5])]:
        with pytest.raises(IndexError):
            dist[index]
    with pytest.raises(ValueError, match="batch axes come last"):
        dist.cdf(np.zeros(5))


def test_responsibilities_follow_bayes_rule():
    mixture, x = build("mixture", False)[0], np.array([-3.3, 0.1, 2.2])
    joint = mixture.weights * np.stack([density(part, x) for part in mixture.components], axis=-1)
    assert_allclose(mixture.responsibilities(x), joint / joint.sum(-1, keepdims=True), atol=1e-6)


def test_from_histogram_matches_scipy():
    edges, counts, x = [0, 1, 3, 3.5, 10], [2, 0, 7, 1], np.linspace(-0.9, 11, 30)
    truth = stats.rv_histogram((counts, edges), density=False)
    dist = PiecewiseLinear.from_histogram(edges, [counts, counts])
    assert dist.batch_shape == (2,)
    assert_allclose(dist.prob(x[:, None])[:, 1], truth.pdf(x), rtol=1e-6)


def test_from_cdf_resolves_narrow_peaks_in_wide_ranges():
    truth = stats.norm([0, 500], [0.01, 30])
    x = truth.ppf(np.linspace(0.01, 0.99, 50)[:, None])
    dist = PiecewiseLinear.from_cdf(truth.cdf, -1e4, 1e4)
    assert dist.masses.shape == (2, 256)
    assert_allclose(dist.prob(x), truth.pdf(x), rtol=3e-3)


def test_from_cdf_on_the_integers_includes_both_ends():
    truth, k = stats.binom(10, 0.4), np.arange(-1, 12)
    dist = PiecewiseLinear.from_cdf(truth.cdf, 0, 10, discrete=True)
    assert_allclose(dist.prob(k), truth.pmf(k), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: LogConcave.from_knots([0], [0]), "at least 2"),
        (lambda: LogConcave.from_knots([0, 1, 2], [0, -np.inf, 0]), "finite"),
        (lambda: LogConcave.from_knots([0, 2, 1], [0, 0, 0]), "must not decrease"),
        (lambda: LogConcave.from_knots([0, 1, 1], [0, 0, -1]), "equal log_heights"),
        (lambda: LogConcave.from_knots([0, 1, 2], [0, -1, 0]), "concave"),
        (lambda: LogConcave.from_knots([0, 1, 2], [0, -1, -3], right_rate=1), "as steeply"),
        (lambda: LogConcave.from_knots([0, 1, 2], [0, 0, 0], left_rate=0), "positive"),
        (lambda: LogConcave.from_knots([1, 1, 1], [0, 0, 0]), "no density"),
        (lambda: DiscreteLogConcave.from_knots([0, 1.5], [0, 0]), "integers"),
        (lambda: PiecewiseLinear.from_histogram([0, 1], [1, 1]), "one longer"),
        (lambda: PiecewiseLinear.from_histogram([0, 1, 1], [1, 1]), "no width"),
        (lambda: PiecewiseLinear.from_histogram([0, 2, 1], [1, 1]), "must not decrease"),
        (lambda: PiecewiseLinear.from_pmf([1, -1]), "not negative"),
        (lambda: PiecewiseLinear.from_pmf([0, 0]), "all be zero"),
        (lambda: PiecewiseLinear.from_pmf([1, 1], 0.5), "integer"),
        (lambda: PiecewiseLinear.from_cdf(stats.norm.cdf, 0, np.inf), "finite"),
        (lambda: PiecewiseLinear.from_cdf(stats.norm.sf, 0, 1), "must increase"),
        (lambda: PiecewiseLinear.from_cdf(np.sin, 0, 7), "must not decrease"),
    ],
)
def test_bad_input_is_named(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make()

"""The level and the power of `log_concavity_test`, and its statistic against SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import lcjax
from benchmarks.log_concavity import LOG_CONCAVE, OTHERS, rejected
from lcjax.steps.log_concavity_p_value import CONTINUITY, _dips

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
KEY = jax.random.key(0)


@pytest.mark.parametrize("name", LOG_CONCAVE)
def test_it_keeps_its_level(name):
    assert np.mean([rejected(LOG_CONCAVE[name], 250, n, seed=n) for n in (100, 2000)]) < 0.07


def test_it_finds_two_modes_a_heavy_tail_and_a_typo():
    assert rejected(OTHERS["two normals, 5 sd apart"], 100, 100) > 0.9
    assert rejected(OTHERS["Cauchy"], 100, 100) > 0.9
    assert rejected(OTHERS["normal, one typo at 20 sd"], 20, 100) == 1
    assert rejected(OTHERS["Poisson(5) counts, 10% zeros"], 20, 1000) == 1


def test_a_fine_grid_is_no_comb_however_large_the_sample():
    samples = np.float32(100 + np.random.default_rng(0).exponential(size=(12, 200_000)).round(2))
    assert np.median(lcjax.log_concavity_test(KEY, samples)) > 0.1


def test_a_dip_is_the_root_of_the_likelihood_ratio(lenient):
    counts, lean = np.array([[40.0, 9, 20, 5], [10, 0, 0, 9], [30, 1, 1, 5]]), [0.5, 0.75, 0.9, 0.5]
    found = _dips(jax.numpy.asarray(counts), jax.numpy.asarray(lean))
    for seen, weight, dip in zip(counts.T[:3], lean, found, strict=False):
        seen = seen + CONTINUITY * np.array([-weight, 1, weight - 1])

        def loss(tilt, seen=seen, places=(0, 1 - weight, 1)):
            shares = np.exp(tilt * np.array(places))
            return 2 * seen.sum() * stats.entropy(seen, shares)

        assert float(dip) == pytest.approx(optimize.minimize_scalar(loss).fun ** 0.5, rel=1e-3)
    assert found[3] == 0


def test_weights_batches_and_jit_give_one_answer():
    rng = np.random.default_rng(0)
    values, counts = np.float32(rng.exponential(size=(3, 60)).round(1)), rng.integers(1, 3, (3, 60))
    rows = [np.repeat(*pair) for pair in zip(values, counts, strict=True)]
    p_values = lcjax.log_concavity_test(KEY, rows)
    assert lcjax.log_concavity_test(KEY, rows[2]) == p_values[2]
    np.testing.assert_array_equal(lcjax.log_concavity_test(KEY, values, weights=counts), p_values)
    traced = jax.jit(lcjax.log_concavity_test)(KEY, values, weights=counts)
    np.testing.assert_allclose(traced, p_values, atol=0.003)


def test_awkward_datasets():
    rows = [[], [3, 3], [1, 2], [1, 2, 3, np.inf], [-1e308, 0, 1e308], [1e12, 1e12 + 1, np.nan]]
    with pytest.warns(lcjax.FitWarning, match="1 NO_DATA.* 1 POINT_MASS"):
        p_values = lcjax.log_concavity_test(KEY, rows)
    np.testing.assert_allclose(p_values, [np.nan, np.nan, 1, 0.001, 1, 1])
    assert lcjax.log_concavity_test(KEY, [3, 3], discrete=True) == 1
    assert lcjax.log_concavity_test(KEY, [0, 2, 4], weights=[50, 70, 50], discrete=True) < 0.01
    with pytest.raises(ValueError, match="NOT_INTEGER"):
        lcjax.log_concavity_test(KEY, [0.5, 2], discrete=True)

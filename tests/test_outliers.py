import dataclasses
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import lcjax
from tests.handmade import handmade, with_spike

pytestmark = pytest.mark.slow

CLEAN = stats.norm.ppf((np.arange(900) + 0.5) / 900)
SPIKE = 0.7312


def assert_mean_is_the_share(result, values, weights=None):
    mean = np.average(result.outlier_probability(values), weights=weights)
    assert mean == pytest.approx(float(result.outlier_share), abs=0.005)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (0.3, 1e-3), (-2e4, 1), (1e9, 1e7)])
def test_a_spike_inside_the_range_is_found_in_either_precision(offset, unit):
    places = np.linspace(-1.5, 1.5, 16)[:, None] + 0.01
    values = offset + unit * np.hstack([np.tile(CLEAN, (16, 1)), np.tile(places, 200)])
    result = lcjax.fit(values)
    for x in (values.T, values.T.astype(np.float32)):
        chance = np.asarray(result.outlier_probability(x))
        assert chance[900:].min() > 0.8
        assert chance[:900].mean(axis=0).max() < 0.06
        np.testing.assert_allclose(chance.mean(axis=0), result.outlier_share, atol=0.005)


def test_background_is_doubtful_in_the_body_and_certain_outside_it():
    values = np.append(CLEAN, np.random.default_rng(0).uniform(-10, 10, 300))
    result = lcjax.fit(values)
    assert_mean_is_the_share(result, values)
    assert result.outlier_probability(np.linspace(-1, 1, 50)).max() < 0.15
    assert result.outlier_probability(np.linspace(4.5, 20, 50)).min() > 0.9


def test_weights_infinities_and_the_support():
    values = np.append(CLEAN, [SPIKE, 50, np.inf, -4.1, -4])
    weights = np.append(np.ones(900), [200, 5, 10, 20, 0])
    result = lcjax.fit(values, weights=weights, support=(-4, None))
    assert_mean_is_the_share(result, values, weights)
    chance = result.outlier_probability(values[900:])
    assert chance[0] > 0.8
    assert chance[1:4].tolist() == [1, 1, 1]
    assert chance[4] < 0.5


def test_a_value_on_a_bound_is_inside():
    values = np.append(np.linspace(0.1, 1.2, 200), 3 * 0.4)
    assert not lcjax.fit(values, support=(0.1, 1.2)).outlier_probability(values).any()


@pytest.mark.parametrize("junk", [[], [30], [-1e300, 1e6, 1e6]])
def test_the_chance_rises_past_the_last_value_kept(junk):
    result = lcjax.fit(np.append(CLEAN, junk))
    assert not result.outlier_probability(CLEAN).any()
    assert (result.outlier_probability(junk) == 1).all()
    for side in (-1, 1):
        chance = result.outlier_probability(side * np.linspace(CLEAN[-1] + 0.1, 15, 200))
        assert 0 < chance[0] < 0.01
        assert chance[-1] > 0.999
        assert np.diff(chance).min() >= 0


def test_a_spike_on_the_last_value_does_not_spread_past_it():
    values = np.append(np.linspace(0, 1, 500), [0] * 150 + [-40])
    chance = lcjax.fit(values).outlier_probability([-40, -0.005, 0, 0.5])
    assert chance[0] == 1
    assert max(chance[1], chance[3]) < 0.01


@pytest.mark.parametrize("offset", [0, 2**24 - 2000])
def test_integers(offset):
    counts = stats.poisson.ppf((np.arange(900) + 0.5) / 900, 20)
    values = offset + np.append(counts, [17] * 300 + [999])
    result = lcjax.fit(values, discrete=True)
    assert_mean_is_the_share(result, values)
    x = np.array([16, 18, counts[-1] + 1, 17, 20.5, 200, 999])
    assert np.round(result.outlier_probability(offset + x)).tolist() == [0, 0, 0, 1, 1, 1, 1]


def test_the_empty_valley_of_a_mixture_is_noise():
    result = with_spike(handmade(0, mixture=True), 0)
    apart = dataclasses.replace(result.dist.components, loc=np.array([0.0, 100, 5]))
    dist = dataclasses.replace(result.dist, components=apart)
    result = dataclasses.replace(result, dist=dist, kept_range=np.array([-5.0, 105]))
    np.testing.assert_allclose(result.outlier_probability([4, 50, 97]), [0, 1, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["outlier_probability", "tail_probability"])
def test_values_broadcast_and_trace(name):
    method = getattr(lcjax.FitResult, name)
    result = with_spike(handmade([[0, 2], [np.nan, 4]]), 0.5)
    x = np.array([1, 3, 5, 40, np.nan, -np.inf])
    found = method(result, x[:, None, None])
    failed = np.isnan(x)[:, None, None] | (np.asarray(result.status) != lcjax.Status.OK)
    np.testing.assert_array_equal(np.isnan(found), failed)
    np.testing.assert_allclose(found[:, 1, 1], method(result[1, 1], x), rtol=1e-5)
    mapped = jax.jit(jax.vmap(method, (0, None), 1))(result, x[:, None])
    np.testing.assert_allclose(mapped, found, rtol=1e-5)
    with pytest.raises(ValueError, match="batch axes come last"):
        method(result, x)


def test_a_pickle_with_no_screening_goes_by_the_kept_range():
    result = handmade(0)
    del vars(result)["screening"]
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.outlier_probability([-8.1, -8, 8, 8.1]).tolist() == [1, 0, 0, 1]
    assert loaded.tail_probability(8) == pytest.approx(2 / 101)


def test_a_clean_fit_saves_no_values(tmp_path):
    lcjax.save(tmp_path / "fit", lcjax.fit(CLEAN))
    with np.load(tmp_path / "fit") as entries:
        assert np.isinf(entries["screening.edges"]).all()

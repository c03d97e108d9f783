import dataclasses

import numpy as np
import pytest
from scipy import stats

import lcjax
from benchmarks.tails import HIGHEST, LAWS, LOWEST, false_alarms, plain_tail
from tests.handmade import handmade

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def draw(law, datasets, size):
    return law.rvs((datasets, size), random_state=np.random.default_rng(0))


@pytest.mark.parametrize("size", [20, 100])
@pytest.mark.parametrize("name", ["normal", "Laplace", "exponential", "uniform"])
def test_fresh_values_are_flagged_about_as_often_as_claimed(name, size):
    rates = false_alarms(LAWS[name], lcjax.fit(draw(LAWS[name], 4096, size))).mean(axis=1)
    assert ((rates > LOWEST) & (rates < HIGHEST)).all(), rates


@pytest.mark.parametrize("law", [stats.poisson(0.5), stats.geom(0.2), stats.norm(0, 2)])
def test_integers_and_rounded_values_err_on_the_safe_side(law):
    result = lcjax.fit(np.round(draw(law, 1024, 50)), discrete=hasattr(law, "pmf"))
    assert (false_alarms(law, result, rounded=True).mean(axis=1) < 1).all()


@pytest.mark.parametrize("name", ["normal", "exponential", "uniform"])
def test_it_falls_from_the_median_and_flags_gross_junk(name):
    values = draw(LAWS[name], 4096, 20)
    result, span = lcjax.fit(values), np.ptp(values, axis=1)
    distances = np.append(0, np.geomspace(1e-3, 30, 60))[:, None] * span
    for side, last in ((-1, values.min(axis=1)), (1, values.max(axis=1))):
        tail = result.tail_probability(np.asarray(result.dist.icdf(0.5)) + side * distances)
        np.testing.assert_allclose(tail[0], 1, atol=1e-4)
        assert np.diff(tail, axis=0).max() < 1e-6
        assert result.tail_probability(last + side * 10 * span).max() < 0.001


@pytest.mark.unoptimised
@pytest.mark.parametrize("kind", [{}, {"discrete": True}, {"mixture": True}])
def test_it_tends_to_the_plain_tail(kind):
    result, x = handmade(0, **kind), np.arange(-6.0, 7)
    plain = np.minimum(plain_tail(result, x), 1)
    assert result.tail_probability(-6) > 3 * plain[0]
    large = dataclasses.replace(result, n=np.int32(10**7))
    np.testing.assert_allclose(large.tail_probability(x), plain, rtol=1e-4)


def test_weights_count_as_the_fit_counted_them():
    values = stats.norm.ppf((np.arange(50) + 0.5) / 50)
    for weight, count in ((1 / 50, 50), (1, 50), (2, 100)):
        result = lcjax.fit(values, weights=np.full(50, weight))
        assert result.tail_probability(result.kept_range[1]) == pytest.approx(2 / (count + 1), 0.02)


def test_a_bound_cuts_the_tail_but_spares_the_values_on_it():
    waits = np.round(draw(stats.expon(0, 3), 1, 500)[0])
    tail = lcjax.fit(waits, support=(0, None)).tail_probability([-0.01, 0, np.inf])
    assert tail[0] == tail[2] == 0
    assert tail[1] == pytest.approx(2 * np.mean(waits == 0), rel=0.3)


def test_a_fit_with_no_tails_gets_some():
    law = stats.norm()
    result = lcjax.fit(draw(law, 256, 50), method="mle")
    assert result.tail_probability(result.kept_range[:, 1] + 0.01).min() > 0
    assert LOWEST < false_alarms(law, result)[0].mean() < HIGHEST


def test_ties_at_an_end_are_no_wall():
    values = np.append(stats.norm.ppf((np.arange(50) + 0.5) / 60), [1.1] * 3)
    assert lcjax.fit(values).tail_probability(1.15) > 0.01


@pytest.mark.parametrize("size", [5, 8, 20, 200])
def test_a_95_percent_interval_misses_about_one_fresh_value_in_twenty(size):
    for name in "normal", "Laplace", "exponential", "uniform":
        law = LAWS[name]
        low, high = lcjax.fit(draw(law, 2048 if size < 20 else 512, size)).prediction_interval()
        assert 0.03 < np.mean(law.cdf(low) + law.sf(high)) < 0.07, name


@pytest.mark.unoptimised
@pytest.mark.parametrize("kind", [{}, {"discrete": True}, {"mixture": True}])
def test_an_interval_holds_just_the_values_that_are_not_too_rare(kind):
    result, levels = handmade([0, 40, np.nan], **kind), np.array([[0.5], [0.95], [0.999]])
    ends = np.array(result.prediction_interval(levels), float)
    assert np.isnan(ends[..., 2]).all()
    step = 1 if result.dist.discrete else 0.01
    for end, outwards in zip(ends, (-1, 1), strict=True):
        inside, outside = (result.tail_probability(x)[:, :2] for x in (end, end + outwards * step))
        assert (inside >= 0.999 * (1 - levels)).all() and (outside < 1 - levels).all()
    assert not result.dist.discrete or (ends[..., :2] % 1 == 0).all()
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.prediction_interval(95)

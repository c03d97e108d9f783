"""Each kind gives a right fit, or a status and a message that name the cause."""

import jax.flatten_util
import numpy as np
import pytest
from scipy import stats

import lcjax
from lcjax import Status
from tests.truth import distance, draw

pytestmark = pytest.mark.optimised

NORMAL = draw(stats.norm(), 1000)
ONES = np.ones(1000)
FAILURES = {
    "no values": ([], {}, Status.NO_DATA),
    "all NaN": ([np.nan] * 4, {}, Status.NO_DATA),
    "one value": ([3.0], {}, Status.POINT_MASS),
    "all equal": ([2.5] * 50, {}, Status.POINT_MASS),
    "mostly zeros": (np.r_[np.zeros(800), np.abs(NORMAL[:200])], {}, Status.POINT_MASS),
    "all infinite": ([np.inf, -np.inf], {}, Status.OUTSIDE_SUPPORT),
    "outside the support": (NORMAL, {"support": (5, 6)}, Status.OUTSIDE_SUPPORT),
    "zero weights": (NORMAL, {"weights": 0 * ONES}, Status.NO_DATA),
    "a negative weight": (NORMAL, {"weights": np.r_[-1, ONES[1:]]}, Status.BAD_WEIGHTS),
    "a NaN weight": (NORMAL, {"weights": np.r_[np.nan, ONES[1:]]}, Status.BAD_WEIGHTS),
    "one huge weight": (NORMAL, {"weights": np.r_[1e9, ONES[1:]]}, Status.POINT_MASS),
    "fractions": ([1, 2, 2.5], {"discrete": True}, Status.NOT_INTEGER),
    "Unix times": (1.7e9 + 5 * NORMAL, {}, Status.NEEDS_X64),
    "large integers": (np.round(3e9 + 5 * NORMAL), {"discrete": True}, Status.NEEDS_X64),
    "a huge scale": (1e30 * NORMAL, {}, Status.NEEDS_X64),
}


@pytest.mark.parametrize("name", FAILURES)
def test_a_lone_failure_raises_with_its_cause(name, x32):
    samples, options, status = FAILURES[name]
    with pytest.raises(ValueError, match=status.name) as raised:
        lcjax.fit(samples, **options)
    assert status.message in str(raised.value)


def test_failures_warn_once_and_spoil_nothing():
    with pytest.warns(lcjax.FitWarning, match="3 of 4 .* 1 NO_DATA .* 2 POINT_MASS") as caught:
        result = lcjax.fit([[], NORMAL, [1.0], [4.0, 4.0]])
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.n.tolist() == [0, 1000, 1, 2]
    assert np.isnan(result.dist.mean).tolist() == [True, False, True, True]
    assert result.dist.mean[1] == pytest.approx(float(lcjax.fit(NORMAL).dist.mean), abs=1e-6)


@pytest.mark.parametrize(
    "junk",
    [[np.inf, -np.inf], [1e300, -1e300, 1.7e308, 1.7e308], [-999] * 300, [0.7] * 300, [1e4]],
    ids=["infinities", "1e300", "sentinels", "stuck", "typo"],
)
def test_junk_is_set_aside_and_counted(junk):
    result = lcjax.fit(np.r_[NORMAL, junk])
    assert lcjax.tv_distance(result.dist, lcjax.fit(NORMAL).dist) < 0.01
    assert result.outlier_share == pytest.approx(len(junk) / (1000 + len(junk)), rel=0.05)
    assert np.isfinite(jax.flatten_util.ravel_pytree(result.pilot)[0]).all()


def test_a_typo_among_five():
    result = lcjax.fit([1, 2.1, 2.5, 3.3, 1000])
    np.testing.assert_allclose(result.kept_range, [1, 3.3], rtol=1e-5)


@pytest.mark.parametrize("weight", [1e-300, 1e-3, 0.5, 1e6, 1e300])
def test_equal_weights_of_any_size(weight):
    result = lcjax.fit(NORMAL, weights=weight * ONES)
    assert distance(result.dist, stats.norm()) < 0.05 and result.outlier_share < 0.02


def test_a_histogram_as_weights():
    centres = np.arange(-4, 4.1, 0.5)
    counts = 1e5 * (stats.norm.cdf(centres + 0.25) - stats.norm.cdf(centres - 0.25))
    assert distance(lcjax.fit(centres, weights=counts).dist, stats.norm()) < 0.005


def test_repeated_values_are_not_spikes():
    result = lcjax.fit(np.repeat(NORMAL.reshape(10, 100), 50, axis=1))
    assert np.mean(result.outlier_share) < 0.02
    assert distance(result.dist, stats.norm()).mean() < 0.1


def test_two_distinct_values():
    dist = lcjax.fit([1.0] * 30 + [2.0] * 20).dist
    assert dist.cdf(1.5) == pytest.approx(0.6, abs=0.05)
    assert lcjax.fit([1.0, 2.0]).dist.icdf(0.5) == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize("ones", [0, 3, 300, 1000])
def test_a_binary_variable(ones):
    samples = np.arange(1000) < ones
    dist = lcjax.fit(samples, discrete=True).dist
    np.testing.assert_allclose(dist.prob(np.arange(2)), [1 - ones / 1000, ones / 1000], atol=2e-3)


def test_mostly_zeros_on_the_integers():
    result = lcjax.fit(np.r_[np.zeros(800), draw(stats.poisson(30), 200)], discrete=True)
    assert result.dist.prob(0) > 0.99 and result.outlier_share == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("step", [0.4, 0.2, 0.1])
@pytest.mark.parametrize("law", [stats.truncnorm(0, 1.2), stats.truncexpon(1.2)])
def test_rounded_values_on_a_bound(law, step):
    result = lcjax.fit(np.round(draw(law, (16, 2000)) / step) * step, support=(0, 1.2))
    assert distance(result.dist, law).mean() < 0.02 and result.outlier_share.max() < 0.001
    for bound in (0, 1.2):
        assert result.dist.prob(bound).mean() == pytest.approx(law.pdf(bound), rel=0.25)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_large_offsets_are_right_under_x64(x64):
    assert distance(lcjax.fit(1.7e9 + 5 * NORMAL).dist, stats.norm(1.7e9, 5)) < 0.04
    law = stats.poisson(20, loc=2**40)
    assert distance(lcjax.fit(draw(law, 1000).astype(np.int64), discrete=True).dist, law) < 0.05
    with pytest.raises(ValueError, match="OUT_OF_RANGE"):
        lcjax.fit(1e200 * NORMAL)


def test_a_code_past_the_end_of_a_rating_scale_is_set_aside():
    ratings = np.repeat([1, 2, 3, 4, 5, 8], [50, 100, 150, 100, 50, 50])
    assert lcjax.fit(ratings, discrete=True).outlier_share == pytest.approx(0.1, abs=0.005)

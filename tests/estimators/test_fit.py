import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import lcjax
from tests.truth import assert_log_concave_and_normalised, distance, draw

pytestmark = pytest.mark.optimised

GAMMA = draw(stats.gamma(3), (12, 300))
GAMMA[::2, :15] += 40


def assorted(discrete):
    """Datasets of many sizes, shapes, roundings and contaminations."""
    rng = np.random.default_rng(5)
    for _ in range(256):
        n = int(10 ** rng.uniform(0.4, 3.5))
        x = rng.choice([rng.normal, rng.exponential, rng.uniform, rng.standard_cauchy])(size=n)
        x = x + (rng.random(n) < rng.choice([0, 0.1, 0.4])) * rng.normal(0, 10)
        x[rng.random(n) < rng.choice([0, 0, 0.3])] = rng.normal()
        x *= 10 ** rng.uniform(-0.5, 3)
        yield np.round(x) if discrete or rng.random() < 0.3 else x


def assert_same(first, second, tolerance=1e-3):
    assert np.max(lcjax.tv_distance(first.dist, second.dist)) <= tolerance
    np.testing.assert_allclose(first.outlier_share, second.outlier_share, atol=tolerance)


@pytest.mark.filterwarnings("ignore::lcjax.FitWarning")
@pytest.mark.parametrize("method", ["robust", "mle"])
@pytest.mark.parametrize("discrete", [False, True])
def test_every_ok_result_is_a_log_concave_distribution(discrete, method):
    result = lcjax.fit(list(assorted(discrete)), discrete=discrete, method=method)
    fitted = result[np.asarray(result.status) == lcjax.Status.OK]
    assert len(fitted.status) > 230
    assert_log_concave_and_normalised(fitted.dist)
    assert np.all((fitted.misfit >= 0) & (fitted.misfit <= 1))
    assert np.all((fitted.outlier_share >= 0) & (fitted.outlier_share < 1))


@pytest.mark.parametrize(("shift", "factor"), [(1000, 1), (0, 1e-12), (-5e12, 1e12)])
def test_a_fit_follows_shifts_and_scalings(shift, factor):
    levels = np.array([0.01, 0.3, 0.5, 0.9, 0.99])[:, None]
    moved = np.asarray(lcjax.fit(shift + factor * GAMMA).dist.icdf(levels), float)
    expected = lcjax.fit(GAMMA).dist.icdf(levels)
    np.testing.assert_allclose((moved - shift) / factor, expected, atol=2e-3)


def test_order_and_company_do_not_matter():
    batch = lcjax.fit(GAMMA)
    assert_same(batch, lcjax.fit(np.random.default_rng(0).permuted(GAMMA, axis=1)), 1e-6)
    assert_same(batch[4], lcjax.fit(GAMMA[[4] * len(GAMMA)]), 1e-6)
    alone = lcjax.fit(GAMMA[4])
    assert_same(alone, lcjax.fit([np.arange(9000.0), GAMMA[4], [1, 2, 4]])[1], 1e-6)
    assert_same(alone, batch[4], 1e-4)  # two programs, which round differently


def test_nan_is_missing():
    padded = np.insert(GAMMA, [0, 7, 300], np.nan, axis=1)
    assert_same(lcjax.fit(padded), lcjax.fit(GAMMA), 1e-6)
    assert (lcjax.fit(padded).n == 300).all()


@pytest.mark.parametrize("discrete", [False, True])
def test_weights_are_copies(discrete):
    values = np.round(GAMMA * 3) if discrete else GAMMA
    weights = np.random.default_rng(0).integers(0, 4, values.shape)
    copies = [np.repeat(row, counts) for row, counts in zip(values, weights, strict=True)]
    assert_same(
        lcjax.fit(values, weights=weights, discrete=discrete), lcjax.fit(copies, discrete=discrete)
    )


def test_batch_axes_and_kinds_of_input():
    assert lcjax.fit(GAMMA.reshape(3, 4, 300)).dist.batch_shape == (3, 4)
    assert lcjax.fit(np.empty((0, 5))).status.shape == (0,)
    row, expected = [*GAMMA[0], None], lcjax.fit(GAMMA[0])
    masked = np.ma.masked_equal([*GAMMA[0], -1], -1)
    for kind in (row, pd.Series(row, dtype="Float64"), pl.Series(row), masked):
        assert_same(lcjax.fit(kind), expected, 1e-6)
    assert_same(lcjax.fit(jax.numpy.asarray(GAMMA[0])), expected)


@pytest.mark.parametrize("discrete", [False, True])
def test_tails_are_light_but_never_zero(discrete):
    samples = draw(stats.randint(0, 1000), (8, 200)) + (0 if discrete else GAMMA[:8, :200] / 20)
    dist = lcjax.fit(samples, discrete=discrete).dist
    for tail in (dist.cdf(samples.min(axis=1) - discrete), dist.sf(samples.max(axis=1))):
        assert np.all((tail > 0) & (tail < 1.1 / 201))
    assert np.isfinite(dist.log_prob(np.array([[-1e6], [1e6]]))).all()


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("method", ["robust", "mle", "tv"])
def test_support_bounds_the_fit_and_sets_the_rest_aside(method):
    samples = np.append(draw(stats.expon(), 198), [-3, -0.01])
    result = lcjax.fit(samples, support=(0, 50), method=method)
    assert result.dist.cdf(0.0) == 0 and result.dist.sf(50.0) == 0
    assert result.dist.log_prob(-1e-3) == -np.inf and 0.0099 < result.outlier_share < 0.06
    assert distance(result.dist, stats.expon()) < 0.15
    if method == "robust":
        assert np.isfinite(result.dist.log_prob(np.array([0.0, 50.0]))).all()


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "law",
    [stats.norm(), pytest.param(stats.poisson(9), marks=pytest.mark.slow)],
    ids=["reals", "integers"],
)
def test_the_papers_method_ignores_a_cluster(law):
    samples = draw(law, (2, 20_000))
    samples[:, :2000] = 100
    result = lcjax.fit(samples, discrete=hasattr(law, "pmf"), method="tv", eps=0.1)
    assert distance(result.dist, law).max() < 0.07
    np.testing.assert_allclose(result.outlier_share, 0.1, atol=0.02)


@pytest.mark.slow
def test_the_papers_method_is_not_stretched_over_a_block_of_junk_but_bridges_a_gap():
    # A broad law is 0.34 from the first kind of data, and the truth 0.40.
    law, rng = stats.nbinom(9, 0.03), np.random.default_rng(0)
    samples = draw(law, (8, 4000)).astype(float)
    samples[:4, :1600] = rng.integers(1000, 2000, (4, 1600))
    samples[4:][(samples[4:] > law.ppf(0.35)) & (samples[4:] < law.ppf(0.6))] = np.nan
    result = lcjax.fit(samples, discrete=True, method="tv", eps=0.05)
    assert distance(result.dist, law).max() < 0.15


@pytest.mark.slow
def test_the_papers_method_goes_on_gaining_from_more_values():
    law = stats.gamma(3)
    few, many = (lcjax.fit(draw(law, n), method="tv").dist for n in (10**4, 10**6))
    assert distance(many, law) < min(distance(few, law) / 2, 0.005)


@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore::lcjax.FitWarning")
def test_no_value_that_the_papers_method_keeps_is_impossible():
    samples = np.array(
        [np.resize(x, 200) for x, _ in zip(assorted(False), range(16), strict=False)]
    )
    result = lcjax.fit(samples, method="tv", eps=0.1)
    kept = np.asarray(result.outlier_probability(samples.T)) < 0.5
    assert (
        kept.mean() > 0.7 and np.isfinite(np.asarray(result.dist.log_prob(samples.T))[kept]).all()
    )


def test_groups_come_back_in_sorted_order():
    keys = np.random.default_rng(0).choice(["b", "007", "a"], 900)
    months, values = np.arange(900) % 2, GAMMA[1::2].ravel()[:900]
    labels, result = lcjax.fit_groups(pd.Series(values), pd.Series(keys))
    assert labels.tolist() == ["007", "a", "b"]
    assert_same(result[1], lcjax.fit(values[keys == "a"]), 1e-6)

    table = pl.DataFrame({"key": keys, "month": months})
    labels, result = lcjax.fit_groups(values, table, weights=months + 1)
    assert labels.tolist()[:3] == [("007", 0), ("007", 1), ("a", 0)] and labels.month[5] == 1
    assert_same(result[5], lcjax.fit(np.repeat(values[(keys == "b") & (months == 1)], 2)))


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"samples": 3.0}, ValueError, "scalar"),
        ({"samples": ["1", "x"]}, TypeError, "real numbers"),
        ({"samples": pd.Series(["1", "2"], dtype=object)}, TypeError, "text"),
        ({"samples": np.array([1j, 2])}, TypeError, "complex"),
        ({"samples": pd.DataFrame(GAMMA)}, TypeError, "fit_groups"),
        ({"weights": np.ones(7)}, ValueError, "weights"),
        ({"samples": [[1, 2], [3]], "weights": [[1], [1]]}, ValueError, "same length"),
        ({"support": (2, 1)}, ValueError, "lo < hi"),
        ({"support": 3}, ValueError, "pair"),
        ({"method": "best"}, ValueError, "robust"),
        ({"eps": 0.1}, ValueError, "method='tv'"),
        ({"method": "tv", "eps": 1e-4}, ValueError, "smallest eps"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        lcjax.fit(**{"samples": GAMMA, **arguments})


def test_bad_keys_name_their_cause():
    with pytest.raises(ValueError, match="3 keys"):
        lcjax.fit_groups([1.0, 2.0], [1, 1, 2])
    with pytest.raises(ValueError, match="use one type"):
        lcjax.fit_groups([1.0, 2.0], ["a", 1])


def test_fits_of_both_sizes_have_one_shape():
    small, large = (lcjax.fit(draw(stats.gamma(3), n)) for n in (20, 500))
    assert jax.tree.map(np.shape, jax.tree.leaves(small)) == jax.tree.map(
        np.shape, jax.tree.leaves(large)
    )


def test_a_dominant_value_among_few_does_not_leave_the_fit_without_width():
    rng = np.random.default_rng(0)
    earnings = np.where(rng.random((64, 126)) < 0.7, 0, 98.0 * rng.integers(8, 50, (64, 126)))
    with warnings.catch_warnings(action="ignore"):
        status = np.asarray(lcjax.fit(earnings).status)
    assert (status == lcjax.Status.OK).any() and (status != lcjax.Status.NOT_FINITE).all()


@pytest.mark.unoptimised
@pytest.mark.parametrize("estimator", [lcjax.fit, lcjax.fit_auto])
def test_misfit_compares_masses_on_the_pilots_pieces(estimator):
    result = estimator(GAMMA)
    pilot = jax.device_get(result.pilot)
    edges = pilot.loc + pilot.scale * pilot.edges.T[1:-1].astype(float)
    masses = np.diff(result.dist.cdf(edges), axis=0, prepend=0, append=1)
    expected = np.abs(masses.T - pilot.masses).sum(axis=1) / 2
    np.testing.assert_allclose(result.misfit, expected, atol=1e-4)

"""Derivatives through `fit`, and standard errors. Tests share shapes, and so their programs."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lcjax
from lcjax.estimators.gradients import with_gradient
from lcjax.runtime.inputs import read_datasets
from tests.truth import draw

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x32")]

CLEAN = draw(stats.gamma(3), (12, 600)).astype(np.float32)
ONES, ZEROS = np.ones_like(CLEAN), np.zeros_like(CLEAN)
WAVE = np.sin(CLEAN / 2 + np.arange(len(CLEAN), dtype=np.float32)[:, None])


@jax.jit
def describe(dist):
    return jnp.stack([dist.mean, dist.icdf(0.9), dist.entropy(), dist.log_prob(2.0)])


def described(values, weights, **options):
    return describe(lcjax.fit(values, weights=weights, **options).dist)


def derivative(function, data, direction):
    return jax.jvp(function, data, direction)[1]


def upper_quantiles(values, weights):
    return jnp.nansum(lcjax.fit(values, weights=weights).dist.icdf(0.9))


@pytest.mark.parametrize("options", [{}, {"support": (0, 40)}, {"transform": "log"}], ids=str)
@pytest.mark.parametrize("direction", [(WAVE * np.tanh(CLEAN), ZEROS), (ZEROS, WAVE)], ids="xw")
def test_derivatives_agree_with_central_differences(options, direction):
    function, data, step = functools.partial(described, **options), (CLEAN, ONES), 0.01
    value, slope = jax.jvp(function, data, direction)
    up, down = ([x + h * d for x, d in zip(data, direction, strict=True)] for h in (step, -step))
    expected = np.asarray(function(*up) - function(*down)) / (2 * step)
    assert_allclose(value, function(*data), rtol=1e-6)  # `describe` itself compiles differently
    *others, log_prob = np.median(np.abs(slope / expected - 1), axis=1)
    # The rule holds what a weight of 1 counts for, whereas the fit scales it to Kish's size.
    assert max(others) < (0.07 if direction[1].any() else 0.05)
    # The rule leaves out how weights shift the average over shapes, which shows most at one point.
    assert log_prob < (0.15 if direction[1].any() else 0.05)


@pytest.mark.parametrize("values", [CLEAN, CLEAN.round(), np.repeat(CLEAN[:, :200], 3, axis=1)])
def test_a_shift_and_a_stretch_are_exact(values):
    weights = 1 + WAVE / 2
    mean, quantile, *_ = described(values, weights)
    shifted = derivative(described, (values, weights), (ONES, ZEROS))
    stretched = derivative(described, (values, weights), (values, ZEROS))
    assert_allclose(shifted[:3], [[1], [1], [0]] * ONES[:, 0], atol=1e-5)
    assert_allclose(stretched[:3], [mean, quantile, ONES[:, 0]], rtol=1e-4)


def test_the_other_fields_follow_the_data():
    values = np.where(np.arange(600) < 30, 100, CLEAN)
    is_junk = (values == 100).astype(np.float32)
    result, moves = jax.jvp(lambda x, w: lcjax.fit(x, weights=w), (values, ONES), (WAVE, is_junk))
    share, inside = np.asarray(result.outlier_share), values <= result.kept_range[:, 1:]
    last = np.where(inside, values, 0).argmax(axis=1, keepdims=True)
    assert_allclose(moves.kept_range[:, 1:], np.take_along_axis(WAVE, last, 1), atol=1e-3)
    assert_allclose(moves.outlier_share, 0.05 * (1 - share), rtol=1e-3)
    assert not np.any(moves.misfit)
    jax.tree.map(assert_array_equal, result, lcjax.fit(values, weights=ONES))


@pytest.mark.filterwarnings("ignore::lcjax.FitWarning")
def test_outliers_missing_values_and_failures_get_zero():
    values = CLEAN.copy()
    values[:, :4] = 100, np.nan, np.inf, -1e30
    values[0], values[1] = np.nan, 3
    in_values, in_weights = jax.grad(upper_quantiles, (0, 1))(values, ONES)
    for gradient in map(np.asarray, (in_values, in_weights)):
        assert not gradient[:2].any() and not gradient[:, :4].any()
    assert_allclose(in_values[2:].sum(axis=1), 1, rtol=1e-5)
    forward = derivative(described, (values, ONES), (WAVE, WAVE))[1]
    assert_allclose(((in_values + in_weights) * WAVE).sum(axis=1)[2:], forward[2:], atol=1e-3)


def test_repeated_knots_change_no_derivative():
    result = lcjax.fit(CLEAN)
    fields = {
        name: np.pad(getattr(result.dist, name), ((0, 0), (0, 5)), mode="edge")
        for name in ("offsets", "log_heights")
    }
    padded = dataclasses.replace(result, dist=dataclasses.replace(result.dist, **fields))

    def from_padded(values, weights):
        return describe(with_gradient(lambda _: padded, read_datasets(values, weights, None)).dist)

    slopes = (derivative(f, (CLEAN, ONES), (WAVE, WAVE)) for f in (from_padded, described))
    assert_allclose(*slopes, atol=1e-3)


def mean_of_fit(values):
    return lcjax.fit(values).dist.mean


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s: lcjax.fit(CLEAN[0] * s, method="mle").dist.mean, "method='robust'"),
        (lambda s: lcjax.fit(CLEAN[0] * s, transform="auto").dist.mean, "method='robust'"),
        (lambda s: lcjax.fit(CLEAN[0], support=(-s, None)).dist.mean, "support"),
        (jax.grad(lambda s: lcjax.fit(CLEAN[0] * s).dist.mean), "first derivatives only"),
        (jax.grad(lambda s: jax.lax.map(mean_of_fit, CLEAN * s).sum()), "first derivatives only"),
    ],
)
def test_what_has_no_gradient_is_refused(function, message):
    with pytest.raises(TypeError, match=message):
        jax.grad(function)(1.0)


def mean_and_quantiles(dist):
    return {"mean": dist.mean, "quantiles": dist.icdf(np.array([0.5, 0.9]))}


def test_standard_errors_match_closed_forms():
    values = draw(stats.norm(5, 2), CLEAN.shape)
    values[:, :24] = 100
    errors = lcjax.standard_error(values, mean_and_quantiles, weights=ONES)
    assert_allclose(errors["mean"], values[:, 24:].std(axis=1) / 24, rtol=0.05)
    # A quantile is less sure than under a known normal shape, and surer than the sample's own.
    levels = np.array([0.5, 0.9])
    z, found = stats.norm.ppf(levels), np.mean(errors["quantiles"], axis=0) * 24 / 2
    assert np.all(found > np.sqrt(1 + z**2 / 2))
    assert np.all(found < np.sqrt(levels * (1 - levels)) / stats.norm.pdf(z))


@pytest.mark.filterwarnings("ignore::lcjax.FitWarning")
def test_standard_errors_count_weights_as_copies_in_a_ragged_list():
    rows = [CLEAN[0, :300], np.repeat(CLEAN[0, :300], 2), np.ones(5), *CLEAN[3:]]
    weights = [np.full(300, 2.0), *map(np.ones_like, rows[1:])]
    errors = np.asarray(lcjax.standard_error(rows, mean_and_quantiles, weights=weights)["mean"])
    assert_allclose(errors[:2], rows[0].std() / np.sqrt(600), rtol=0.1)
    assert_allclose(errors[0], errors[1], rtol=1e-3)
    assert np.isnan(errors).tolist() == [i == 2 for i in range(len(rows))]


@pytest.mark.parametrize(
    "options",
    [{"auto": True}, {"components": 2}, {"discrete": True}, {"method": "tv"}, {"high": CLEAN}],
    ids=lambda options: next(iter(options)),
)
def test_standard_error_sends_other_estimators_to_the_bootstrap(options):
    with pytest.raises(ValueError, match="use bootstrap"):
        lcjax.standard_error(CLEAN, mean_and_quantiles, **options)


def test_standard_error_refuses_a_statistic_with_no_derivative():
    with pytest.raises(TypeError, match="floats"):
        lcjax.standard_error(CLEAN, lambda dist: dist.loc > 3)


def variance_and_top(dist):
    return jnp.stack([dist.variance, dist.icdf(0.95)])


def test_a_standard_error_is_withheld_where_the_fit_is_straight():
    """Exact quantiles of a uniform law, and ratings that rise steeply to the top one."""
    values = CLEAN.copy()
    values[0] = np.linspace(0, 1, 600)
    values[1] = np.repeat([1, 2, 3, 4, 5], [60, 30, 60, 150, 300])
    with pytest.warns(lcjax.FitWarning, match="cannot tell; use bootstrap"):
        errors = lcjax.standard_error(values, variance_and_top, weights=ONES)
    assert np.isnan(errors[0, 0]) and np.isnan(errors[1, 1]) and np.isfinite(errors[2:]).all()


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**50])
def test_standard_errors_hold_at_extreme_scales_in_float32(scale):
    plain, scaled = (
        lcjax.standard_error(values, variance_and_top, weights=ONES)
        for values in (CLEAN, CLEAN * np.float32(scale))
    )
    assert_allclose(np.asarray(scaled, float) / np.array([[scale**2, scale]]), plain, rtol=0.05)

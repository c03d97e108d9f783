"""A dataset gets the same fit eagerly, under `jit`, and however much NaN pads it."""

from functools import partial

import jax
import numpy as np
import pytest

import lcjax

pytestmark = pytest.mark.slow

LEVELS = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])[:, None] + 0.0013
# Each estimator, and a length past which a dataset has the large size.
ESTIMATORS = {
    "fit": (lcjax.fit, 200),
    "discrete": (partial(lcjax.fit, discrete=True), 200),
    "log": (partial(lcjax.fit, transform="log"), 200),
    "pooled": (lcjax.fit_pooled, 4100),
}


def padded_datasets(length, whole):
    """Of both sizes: skewed either way, in two modes, rounded, and with junk."""
    rng, table = np.random.default_rng(0), np.full((16, length), np.nan, np.float32)
    for i, n in enumerate([5, 12, 31, 60, 64, 100, 128, length] * 2):
        x = [rng.gamma(2, 4, n), 90 - rng.gamma(2, 4, n), rng.normal(30, 3, n)][i % 3]
        x += (i % 4 == 0) * 20 * (rng.random(n) < 0.3) + (i > 9) * 500 * (rng.random(n) < 0.05)
        table[i, rng.permutation(length)[:n]] = np.ceil(x) if whole or i % 5 == 0 else x
    return table


def assert_same(found, expected):
    assert found.status.tolist() == expected.status.tolist() == [0] * len(found.status)
    ours, theirs = (np.asarray(result.dist.icdf(LEVELS)) for result in (found, expected))
    assert (np.abs(ours - theirs) / (theirs[-1] - theirs[0])).max() < 2e-3
    np.testing.assert_allclose(found.outlier_share, expected.outlier_share, atol=2e-3)
    # On a grid, rounding may decide which of two equally bad pairs the pilot keeps split.
    assert (np.abs(np.asarray(found.misfit - expected.misfit)) > 2e-3).sum() <= 1


@pytest.mark.parametrize("name", ESTIMATORS)
def test_padding_under_jit_changes_nothing(name):
    estimator, length = ESTIMATORS[name]
    table = padded_datasets(length, whole=name == "discrete")
    # The host summarises in float64. In float32, that may tip a close choice between two models.
    with jax.enable_x64(name == "pooled"):
        assert_same(jax.jit(estimator)(table), estimator([row[~np.isnan(row)] for row in table]))


def test_weights_set_the_size_under_jit_as_they_do_eagerly():
    table = padded_datasets(200, whole=False)[:, :100]
    table = table[np.isfinite(table).sum(axis=1) > 9]
    weights = np.random.default_rng(1).integers(0, 6, table.shape).astype(np.float32)
    assert_same(jax.jit(lcjax.fit)(table, weights=weights), lcjax.fit(table, weights=weights))

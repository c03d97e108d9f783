"""A range of `fit_table` holds the share of fresh rows that it says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lcjax

pytestmark = pytest.mark.slow

FRESH = 256


def coverage(model, table, levels):
    ranks = np.asarray(model.predict(table).cdf(table["y"]))
    return np.mean(np.abs(ranks[:, None] - 0.5) < np.array(levels) / 2, axis=0)


@pytest.mark.parametrize(
    ("rows", "covariates", "tables"), [(8, 1, 40), (8, 4, 40), (20, 10, 25), (80, 25, 10)]
)
def test_small_and_wide_tables(rows, covariates, tables):
    rng, found = np.random.default_rng(rows + covariates), []
    for _ in range(tables):
        x = rng.normal(size=(covariates, rows + FRESH))
        table = {f"x{j}": column for j, column in enumerate(x)}
        given, table["y"] = list(table), x.sum(axis=0) / 2 + rng.normal(size=rows + FRESH)
        model = lcjax.fit_table({name: c[:rows] for name, c in table.items()}, "y", given=given)
        found.append(coverage(model, {name: c[rows:] for name, c in table.items()}, [0.9, 0.95]))
    # Three standard errors of the mean over the tables.
    errors = 3 * np.std(found, axis=0) / np.sqrt(tables)
    assert (np.abs(np.mean(found, axis=0) - [0.9, 0.95]) < errors).all() and errors.max() < 0.08


@pytest.mark.parametrize("count", [10, 60, 300])
def test_rows_that_lack_a_covariate(count):
    rng = np.random.default_rng(count)
    x, noise = rng.normal(size=(2, 1000))
    table = {"x": np.where(np.arange(1000) < count, np.nan, x), "y": 20 * x + noise}
    fresh = {"x": np.full(FRESH, np.nan), "y": table["y"][-FRESH:]}
    assert_allclose(coverage(lcjax.fit_table(table, "y", given="x"), fresh, [0.9]), 0.9, atol=0.08)


@pytest.mark.parametrize("scale", [1e-3, 2000])
def test_survey_weights_leave_the_ranges_as_wide_as_they_were(scale):
    rng = np.random.default_rng(0)
    table = {"k": np.arange(90) // 3, "y": rng.normal(size=90) + rng.normal(size=30).repeat(3)}
    plain, weighted = (
        np.ptp(
            lcjax.fit_table(table, "y", by="k", weights=w).predict(table).icdf([[0.05], [0.95]]), 0
        )
        for w in (None, scale * rng.uniform(0.75, 1.25, 90))
    )
    assert_allclose(np.mean(weighted / plain), 1, atol=0.08)

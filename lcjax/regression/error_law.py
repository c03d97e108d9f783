"""The law of a fresh row's error, from the standardised residuals.

A spread that was learned from n rows is itself in doubt, so a fresh error is a residual times
sqrt(df / chi-square(df)). For normal residuals, that gives Student's t.
"""

import dataclasses
from typing import cast

import numpy as np
import scipy

from lcjax.distributions import WithAtoms
from lcjax.estimators.auto import fit_auto
from lcjax.regression.samples import SAMPLE_SIZE, even_sample, scattered
from lcjax.results.fit_result import FitResult

# df = n / (1 + this * sqrt(terms)), since the terms' prior variances have seen every row. In
# simulations from 8 rows on, that calibrates the ranges from 50% to 99%.
_TERM_COST = 1.4
# With fewer, the tails would be heavier than those that `fit_auto` extrapolates.
_LEAST_DF = 2.0
# With more, the factor hardly changes the shape. It only widens the tails, by about 1 / df.
_LARGE_DF = 30.0


def fit_error_law(residuals: np.ndarray, rows: float, terms: int) -> FitResult:
    """The `fit_auto` of a sample of the residuals, with a `dist` that is widened for fresh rows."""
    df = max(rows / (1 + _TERM_COST * terms**0.5), _LEAST_DF)
    if df > _LARGE_DF:
        return _fit(residuals * (1 + 1 / df))
    fitted, levels = _fit(residuals), (np.arange(SAMPLE_SIZE) + 0.5) / SAMPLE_SIZE
    # The components have quantiles in closed form, and their mixture does not.
    law = cast(WithAtoms, fitted.dist)
    points = np.asarray(law.components.icdf(levels[:, None]), float).ravel()
    errors = even_sample(points, points, np.tile(np.asarray(law.weights, float), SAMPLE_SIZE))
    factors = np.sqrt(df / scipy.special.chdtri(df, scattered(len(errors))))
    median = np.median(errors)
    return dataclasses.replace(fitted, dist=_fit(median + factors * (errors - median)).dist)


def _fit(sample: np.ndarray) -> FitResult:
    return fit_auto(np.append(sample, np.full(SAMPLE_SIZE - len(sample), np.nan)))

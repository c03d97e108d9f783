"""z = level + spread * error, where the level and the log of the spread are both additive."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lcjax.regression.additive import LEAST_SCALE, Additive, fit_robust
from lcjax.regression.ridge import Design

# The spread is fitted to log(|residual| / scale + this), so that a residual of 0 has no pull.
_OFFSET = 0.2
# That offset and the shrinkage both flatten the terms, which are stretched by this to make up.
STRETCH = 1.3
# Doubt in those terms counts up to this variance, at which it doubles the spread.
_MOST_DOUBT = 0.4
# A covariate is taken to be missing at random, as firmly as if this many rows had shown it.
_PRIOR_ROWS = 3.0
# There, a squared residual counts up to this many variances, so that a typo tells little.
_MOST_SQUARE = 9.0


class LevelSpread(NamedTuple):
    """The spread is `scale` * exp(STRETCH * `log_spread`), with the latter kept within `limits`."""

    level: Additive
    log_spread: Additive
    scale: float
    limits: np.ndarray

    def own_spread(self, design: Design) -> np.ndarray:
        """Each row's spread, were there no doubt in any term."""
        return self.scale * np.exp(STRETCH * np.clip(self.log_spread.mean(design), *self.limits))

    def predict(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """Each row's level, and its spread with the doubt in that level."""
        # The spread is itself in doubt, and a lognormal's root mean square is exp(mean + variance).
        doubt = np.minimum(design.unknown, 1) @ self.log_spread.term_variances / 2
        doubt += self.log_spread.posterior.row_variances(design)
        spread = self.own_spread(design) * np.exp(STRETCH**2 * np.minimum(doubt, _MOST_DOUBT))
        return self.level.mean(design), _with_doubt(spread, self.level.variance(design))


class LevelSpreadFit(NamedTuple):
    model: LevelSpread
    missing_factors: np.ndarray  # for each term, as in `Covariate`
    level: np.ndarray  # for each row, from the other rows
    spread: np.ndarray


def fit_level_spread(
    design: Design, low: np.ndarray, high: np.ndarray, counts: np.ndarray
) -> LevelSpreadFit:
    """For z known to lie from `low` to `high`. In `design`, each `missing_factor` is 1."""
    z, rounding = (low + high) / 2, (high - low) ** 2 / 12
    first = fit_robust(design, z, counts, rounding)
    if design.unknown.any():  # the rows that lack a covariate have swollen the scale
        unknown = first.additive.unknown_variance(design)
        first = fit_robust(design, z, counts, rounding, unknown=unknown, start=first)
    squares, variance = (z - first.mean) ** 2 + rounding, first.scale**2 + first.variance
    factors = _missing_factors(design, first.additive, squares, variance, counts)
    design = dataclasses.replace(design, unknown=design.unknown * factors.astype(np.float32))
    unknown = first.additive.unknown_variance(design)

    spread = fit_robust(design, np.log(np.sqrt(squares / (variance + unknown)) + _OFFSET), counts)
    middle = np.average(spread.mean, weights=counts)
    spreads = np.exp(STRETCH * (spread.mean - middle))
    final = fit_robust(design, z, counts, rounding, spreads, unknown, start=first)
    scale = float(final.scale * np.exp(-STRETCH * middle))
    limits = np.array([spread.mean.min(), spread.mean.max()])
    model = LevelSpread(final.additive, spread.additive, scale, limits)
    doubt = final.variance + final.additive.unknown_variance(design)
    return LevelSpreadFit(model, factors, final.mean, _with_doubt(final.scale * spreads, doubt))


def _missing_factors(
    design: Design, level: Additive, squares: np.ndarray, variance: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """For each covariate, how much of its term's variance the rows that lack it show as an excess.

    That is 1 if it is missing at random, and 0 if those rows are all alike.
    """
    lacks, unknown = design.unknown, level.unknown_variance(design)
    excess = np.minimum(squares, _MOST_SQUARE * (variance + unknown)) - variance
    # Each row's ratio has the weight 1 / its variance, taking the factor to be 1.
    weights = counts * unknown / (variance + unknown) ** 2
    found, expected = (weights * excess) @ lacks, (weights * unknown) @ lacks
    return (np.maximum(found, 0) + _PRIOR_ROWS) / (expected + _PRIOR_ROWS)


def _with_doubt(spread: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(spread**2 + variance), LEAST_SCALE)

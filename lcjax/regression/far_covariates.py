"""Whether a covariate's far numbers are real, or stand for a missing one, as -9999 and a typo do.

Numbers are *far* if they lie past the fence of `fit_auto`, beyond so wide a gap that they alone
would set the covariate's slope. They are real if the values went along with them, and if the model
can follow them there at no cost to the other rows. Rough regressions tell both.

Here a row's *value* is the response, and its *numbers* are its covariates.
"""

import numpy as np

from lcjax.estimators.one_column import examine
from lcjax.regression.additive import fit_robust
from lcjax.regression.rows import Rows
from lcjax.regression.samples import Frequencies

# Such a gap is this many times the range of the numbers inside it.
_GAP = 5.0
# The fits take at most this many rows of each far end, and as many of the others.
_JUDGED_ROWS = 5000
# Where the far rows are judged, they count this much, so that they hardly move the fit.
_SUSPECT_WEIGHT = 0.01
# The values of k rows went along if their median |residual| is over this * (1 + 1 / sqrt(k)).
_UNUSUAL = 2.0
# Following them may widen the other rows' residuals by this factor.
_MOST_WIDENING = 1.05


def far_sides(column: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which numbers are far below, and which far above."""
    known = np.isfinite(column)
    if not known.any():
        return np.array([known, known])
    least, most = examine(column[known], counts[known]).main_mode
    return known & beyond_gap(column, column[(column > least) & (column < most)])


def beyond_gap(column: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Which numbers lie far below all those `inside`, and which far above."""
    low, high = inside.min(), inside.max()
    reach = _GAP * (high - low) or np.inf  # a constant says nothing of how far the others reach
    return np.array([column < low - reach, column > high + reach])


def are_real(rows: Rows, far: np.ndarray, far_values: np.ndarray) -> np.ndarray:
    """For each covariate and side. `far` has those two axes, and then one for the rows.

    `far_values` marks the rows whose value is an outlier too.
    """
    real, suspect, rng = np.zeros(far.shape[:2], bool), far.any((0, 1)), np.random.default_rng(0)
    if not np.any(suspect):
        return real
    parts = [*far.reshape(-1, len(far_values)), ~suspect & ~far_values]
    picks = [rng.permutation(np.flatnonzero(part))[:_JUDGED_ROWS] for part in parts]
    judged = np.unique(np.concatenate(picks))
    if np.ptp(rows.values[judged]) == 0:
        return real
    rows, far, far_values = rows.pick(judged), far[..., judged], far_values[judged]
    either = far[:, 0] | far[:, 1]
    blanked = rows.with_missing(either)
    sizes = _residual_sizes(blanked, np.asarray(either.any(axis=0)))
    for j, side in np.argwhere(far.any(axis=2)):
        own, others = far[j, side], either.copy()
        if np.median(sizes[own]) > _UNUSUAL * (1 + own.sum() ** -0.5):
            others[j] &= ~own
            rest = ~own & ~far_values
            with_them = _typical_error(rows.with_missing(others), rest | own, rest)
            real[j, side] = with_them < _MOST_WIDENING * _typical_error(blanked, rest, rest)
    return real


def _residual_sizes(rows: Rows, suspect: np.ndarray) -> np.ndarray:
    """In standard deviations, where a missing covariate is taken for an average one."""
    rows = rows._replace(counts=rows.counts * np.where(suspect, _SUSPECT_WEIGHT, 1))
    terms = rows.terms()
    covariates = tuple(covariate.with_no_level_for_missing() for covariate in terms.covariates)
    design = terms._replace(covariates=covariates).design(rows)
    # An asinh keeps typos in the value from masking the rest.
    offsets = rows.values - Frequencies.of(rows.values, rows.counts).quantiles([0.5])
    target = np.arcsinh(offsets / np.median(np.abs(offsets[offsets != 0])))
    fit = fit_robust(design, target, rows.counts)
    variance = fit.scale**2 + fit.variance + fit.additive.unknown_variance(design)
    return np.abs(target - fit.mean) / np.sqrt(variance)


def _typical_error(rows: Rows, fitted: np.ndarray, among: np.ndarray) -> float:
    """The mean |residual| `among` some of the `fitted` rows, in the value's units."""
    rows = rows.pick(fitted)
    size = rows.values.std() or 1.0
    target = (rows.values - np.median(rows.values)) / size
    errors = np.abs(target - fit_robust(rows.terms().design(rows), target, rows.counts).mean)
    return size * np.average(errors, weights=rows.counts * among[fitted])

"""Whether a covariate's far numbers are real, or stand for a missing one, as -9999 and a typo do.

Numbers are *far* if they lie beyond so wide a gap that they alone would set the covariate's slope.
They are real if the values went along with them, and if the model can follow them there at no cost
to the other rows. Rough fits of the level alone tell both.
"""

import numpy as np

from lcjax.regression.additive import fit_robust
from lcjax.regression.rows import Rows
from lcjax.regression.samples import Frequencies

# Such a gap is this many times the range of the numbers inside it.
GAP = 5.0
# It is sought in this share of the weight at each end.
_SHARE = 0.1
# The fits take at most this many rows with a far covariate, and as many without.
_JUDGED_ROWS = 5000
# Where the former are judged, they count this much, so that they hardly move the fit.
_SUSPECT_WEIGHT = 0.01
# The values of k rows went along if their median |residual| is over this * (1 + 1 / sqrt(k)).
_UNUSUAL = 2.0
# Following them may widen the other rows' residuals by this factor.
_MOST_COST = 1.05


def far_sides(column: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which numbers are far below, and which far above."""
    values, weights = Frequencies.of(column, counts)
    if len(values) < 3:
        return np.zeros((2, len(column)), bool)
    # A number that is nearly all, as 0 may be, says nothing of how far the others reach.
    weights = np.minimum(weights, weights.sum() - weights.max()).astype(float)
    # Any other end may be a code for "missing", whatever its share.
    ends = [end for end in (0, -1) if values[end] != 0]
    weights[ends] = np.minimum(weights[ends], _SHARE / 2 * weights[1:-1].sum())
    first, last = Frequencies(values, weights).positions([_SHARE, 1 - _SHARE])
    low = -_last_before_gap(-values[first::-1], -values[max(last, 2)])
    high = _last_before_gap(values[last:], values[min(first, len(values) - 3)])
    return np.isfinite(column) & np.array([column < low, column > high])


def _last_before_gap(tail: np.ndarray, start: float) -> float:
    """Among the numbers of an upper `tail`, in order. Ranges are measured from `start`."""
    reaches = np.where(tail > start, tail + GAP * (tail - start), np.inf)
    return tail[np.argmax(np.append(tail[1:], np.inf) >= reaches)]


def are_real(rows: Rows, far: np.ndarray, far_values: np.ndarray) -> np.ndarray:
    """For each covariate and side. `far` has those two axes, and then one for the rows."""
    real, suspect, rng = np.zeros(far.shape[:2], bool), far.any((0, 1)), np.random.default_rng(0)
    parts = (np.flatnonzero(part) for part in (suspect, ~suspect & ~far_values))
    judged = np.sort(np.concatenate([rng.permutation(part)[:_JUDGED_ROWS] for part in parts]))
    if not suspect.any() or np.ptp(rows.values[judged]) == 0:
        return real
    rows, far, far_values = rows.pick(judged), far[..., judged], far_values[judged]
    blanked = rows.with_missing(far.any(axis=1))
    sizes = _residual_sizes(blanked, suspect[judged])
    for j, side in np.argwhere(far.any(axis=2)):
        own, others = far[j, side], far.any(axis=1)
        if np.median(sizes[own]) > _UNUSUAL * (1 + own.sum() ** -0.5):
            others[j] &= ~own
            rest = ~own & ~far_values
            with_them = _typical_error(rows.with_missing(others), rest | own, rest)
            real[j, side] = with_them < _MOST_COST * _typical_error(blanked, rest, rest)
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

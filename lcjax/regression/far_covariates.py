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
# A column may have this many codes at one end, as a survey has 97, 98 and 99.
_MOST_CODES = 3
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
    values, weights = Frequencies.of(column, counts)
    limits = {-1: np.inf, 1: np.inf}
    for sign in -1, 1, -1:  # far numbers on one side can hide those on the other
        inside = -sign * values <= limits[-sign]
        limits[sign] = _last_before_gap(sign * values[inside][::sign], weights[inside][::sign])
    return np.isfinite(column) & np.array([column < -limits[-1], column > limits[1]])


def _last_before_gap(values: np.ndarray, weights: np.ndarray) -> float:
    """At the upper end of distinct numbers, in order. Of two numbers, neither is far."""
    if len(values) < 3:
        return np.inf
    # A number that is nearly all, as 0 may be, says nothing of how far the others reach.
    weights = np.minimum(weights, weights.sum() - weights.max()).astype(float)
    start = min(Frequencies(values, weights).quantiles([_SHARE])[0], values[-3])
    # The last few may be codes for "missing", whatever their share, so they count for little.
    may_be_code = np.arange(len(values))[::-1] < min(_MOST_CODES, (len(values) - 1) // 2)
    may_be_code &= values != 0
    little = _SHARE / (_MOST_CODES + 1) * weights[~may_be_code].sum()
    weights[may_be_code] = np.minimum(weights[may_be_code], little)
    tail = values[values >= Frequencies(values, weights).quantiles([1 - _SHARE])]
    reaches = np.where(tail > start, tail + GAP * (tail - start), np.inf)
    return tail[np.argmax(np.append(tail[1:], np.inf) >= reaches)]


def are_real(rows: Rows, far: np.ndarray, far_values: np.ndarray) -> np.ndarray:
    """For each covariate and side. `far` has those two axes, and then one for the rows."""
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

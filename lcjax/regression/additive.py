"""Additive models, by iteratively reweighted ridge regression: with t errors, and logistic.

A *term* is the effect of one key (a factor, whose levels are its labels) or of one covariate. Its
coefficients form one or more *blocks*. Each block has a normal prior with a variance of its own,
which MacKay's update estimates. Like blocks of different covariates, such as their linear parts,
are of one *kind*. Targets are standardised, so the constants here have no unit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from lcjax.regression.ridge import Design, NormalEquations, Posterior
from lcjax.regression.samples import Frequencies
from lcjax.results.status import warn

# The degrees of freedom of the t errors. With the usual 4, a label with few rows would fit some of
# them closely and treat the rest as outliers, and its prediction interval would be too narrow.
_ERROR_DF = 10.0
# At first no row counts as further off than this many scales. Otherwise a few rows with a large
# effect would start with no weight, and so stay outliers.
_FIRST_REACH = 2.0
# The weights are renewed until the fit moves by less than this share of the errors' scale.
_SETTLED = 0.02
# They are renewed this many times at most.
_MOST_STEPS = 40
# A fit that then still moves by this share has not converged. Less is within its sampling error.
_UNSETTLED = 0.25
# A step for log odds may raise the loss by this many nats, as the prior variances change with it.
_SLACK = 1.0
# Updates of the prior variances in each step. They take no pass over the rows.
_UPDATES = 2
# Each prior variance starts here, for a target of unit size.
_FIRST_VARIANCE = 0.3
# As if each block had this many more coefficients of a small size, so that no variance reaches 0.
_PRIOR_COUNT = 0.1
# That size, as a share of the errors' scale.
_PRIOR_SIZE = 0.1
# A block also gets this * (other covariates) / rows coefficients of the size that is usual for its
# kind. Otherwise, in a small and wide table, some would fit the noise and all others be dropped.
_BORROWED = 20.0
# A block with fewer effective coefficients has columns that never vary, and says nothing.
_NO_EFFECT = 1e-9
# Each prior variance in use costs this much of a degree of freedom, since it was fitted too. With
# 0, the fit of a small and wide table may pass through all its rows.
_VARIANCE_DF = 0.3
# The least scale of the errors. Below it, float32 could not tell a row's quantiles apart.
LEAST_SCALE = 1e-4
# The greatest prior variance of log odds after each step. Where a term separates, it has no end.
_MOST_ODDS_VARIANCE = 25.0
# The least weight of a row in Newton's method for log odds. It damps the steps.
_LEAST_CURVATURE = 1e-3
# No row's leverage is taken to be higher, since leaving it out divides by 1 - leverage.
_MOST_LEVERAGE = 0.999


class Additive(NamedTuple):
    """A sum of an intercept, and a term for each key and each covariate."""

    posterior: Posterior
    # For each term, the variance to add where a row's label is new or its covariate is unknown.
    term_variances: np.ndarray
    term_sizes: np.ndarray  # the standard deviation of each term over the rows that were fitted

    @classmethod
    def of(cls, design: Design, posterior: Posterior, counts: np.ndarray) -> Self:
        """The coefficients of the labels come first, and then those of the dense columns."""
        shares, n_labels = counts / counts.sum(), len(design.terms) - design.dense.shape[1]
        variances, coefficients = posterior.coefficient_variances(), posterior.coefficients
        label_shares = np.append(design.absorbed.T @ shares, design.others.T @ shares)
        term_variances, over_rows = np.zeros((2, design.n_terms))
        for term in range(design.n_terms):
            own = np.flatnonzero(design.terms == term)
            if own[0] < n_labels:
                # A new label is one more draw from the labels, so each counts once: mean E[b^2].
                over_rows[term] = np.cov(coefficients[own], aweights=label_shares[own], ddof=0)
                term_variances[term] = np.mean(coefficients[own] ** 2 + variances[own])
            else:
                # An unknown covariate is like that of any row. Its columns have unit variance.
                columns = slice(own[0] - n_labels, own[-1] + 1 - n_labels)
                effects = design.dense[:, columns] @ coefficients[own]
                over_rows[term] = shares @ (effects - shares @ effects) ** 2
                term_variances[term] = over_rows[term] + variances[own].mean()
        return cls(posterior, term_variances, np.sqrt(over_rows))

    def mean(self, design: Design) -> np.ndarray:
        return design.times(self.posterior.coefficients)

    def unknown_variance(self, design: Design) -> np.ndarray:
        """The variance from new labels, and from covariates that are missing or out of range."""
        return design.unknown @ self.term_variances

    def variance(self, design: Design) -> np.ndarray:
        """The posterior variance of `mean`, plus `unknown_variance`."""
        return self.posterior.row_variances(design) + self.unknown_variance(design)


class RobustFit(NamedTuple):
    """A fit with t errors. `mean` is each row's leave-one-out fit, and `variance` is that fit's."""

    additive: Additive
    prior_variances: np.ndarray
    scale: float
    mean: np.ndarray
    variance: np.ndarray


class _Iterate(NamedTuple):
    """Where reweighting has got to."""

    fitted: np.ndarray
    prior_variances: np.ndarray
    scale: float  # of the errors; 1 for log odds
    coefficients: Any = None  # before the first step
    posterior: Posterior | None = None
    precisions: np.ndarray | float = 1.0  # of each row, in the step that led here


def _converged(step: Callable[[_Iterate], tuple[_Iterate, float]], last: _Iterate) -> _Iterate:
    """Repeat a `step`, which also says how far it moved the fit. Warn if that does not settle."""
    moved = np.inf
    for _ in range(_MOST_STEPS):
        last, moved = step(last)
        if moved < _SETTLED:
            break
    if not moved < _UNSETTLED:
        warn("a regression did not converge, so the model may be poor; try fewer terms")
    return last


def fit_robust(
    design: Design,
    target: np.ndarray,
    counts: np.ndarray,
    rounding: np.ndarray | float = 0.0,
    spreads: np.ndarray | float = 1.0,
    unknown: np.ndarray | float = 0.0,
    start: RobustFit | None = None,
) -> RobustFit:
    """Fit target = the sum of the terms + scale * spreads * e, where e follows Student's t.

    Args:
        counts: Each row's frequency weight, which may be fractional.
        rounding: The variance from rounding the target. It is added to each squared residual.
        spreads: Each row's known relative scale.
        unknown: The variance that each row has besides, from the covariates that it lacks.
        start: An earlier fit to the same rows.
    """
    if start is None:
        median = Frequencies.of(target, counts).quantiles([0.5])
        scale = max(np.average(np.abs(target - median), weights=counts), LEAST_SCALE)
        first = _Iterate(median, _first_variances(design), scale)
    else:
        coefficients = start.additive.posterior.coefficients
        first = _Iterate(start.mean, start.prior_variances, start.scale, coefficients)

    def step(last: _Iterate) -> tuple[_Iterate, float]:
        squares = (target - last.fitted) ** 2 + rounding
        if last.coefficients is None:
            squares = np.minimum(squares, (_FIRST_REACH * last.scale) ** 2)
        variances = (last.scale * spreads) ** 2 + unknown
        t_weights = (_ERROR_DF + 1) / (_ERROR_DF + squares / variances)
        new, effective_df, moved = _ridge_step(design, target, counts, t_weights / variances, last)
        # The total weight is about n at the fixed point, and dividing by it gets there sooner.
        residual_share = max(1 - effective_df / counts.sum(), 1 / counts.sum())
        # A row tells of the scale as far as that makes up its variance.
        telling = counts * t_weights * (1 - unknown / variances)
        squares = (target - new.fitted) ** 2 + rounding
        growth = np.average(squares / variances, weights=telling) / residual_share
        return new._replace(scale=max(last.scale * np.sqrt(growth), LEAST_SCALE)), moved

    fitted, prior_variances, scale, _, posterior, precisions = _converged(step, first)
    assert posterior is not None
    additive, variance = Additive.of(design, posterior, counts), posterior.row_variances(design)
    # Of a whole count, only one copy is left out. Any other weight is that of one row.
    leverage = np.minimum(
        np.where(counts % 1 == 0, 1, counts) * precisions * variance, _MOST_LEVERAGE
    )
    mean = target - (target - fitted) / (1 - leverage)
    return RobustFit(additive, prior_variances, scale, mean, variance / (1 - leverage))


def fit_log_odds(design: Design, happened: np.ndarray, counts: np.ndarray) -> Additive:
    """A logistic regression of the Boolean `happened`, by penalised quasi-likelihood."""
    share = (counts @ happened + 0.5) / (counts.sum() + 1)

    def step(last: _Iterate) -> tuple[_Iterate, float]:
        chances = scipy.special.expit(last.fitted)
        curvature = np.maximum(chances * (1 - chances), _LEAST_CURVATURE)
        working = last.fitted + (happened - chances) / curvature
        new, _, moved = _ridge_step(design, working, counts, curvature, last)
        variances = np.minimum(new.prior_variances, _MOST_ODDS_VARIANCE)

        def loss(fit: _Iterate) -> float:
            penalty = fit.coefficients**2 @ np.append(1 / variances, 0)[design.blocks] / 2
            return counts @ (np.logaddexp(0, fit.fitted) - happened * fit.fitted) + penalty

        # Where a term nearly separates the rows, full Newton steps swing ever wider.
        most = loss(last) + _SLACK
        while loss(new) > most:
            middle = (new.coefficients + last.coefficients) / 2
            new = new._replace(coefficients=middle, fitted=(new.fitted + last.fitted) / 2)
        # The curvature is about share * (1 - share), so this is how far the log odds moved.
        return new._replace(prior_variances=variances), moved / np.sqrt(share * (1 - share))

    start = np.where(design.blocks < 0, scipy.special.logit(share), 0)  # the intercept alone
    last = _converged(step, _Iterate(design.times(start), _first_variances(design), 1.0, start))
    assert last.posterior is not None
    return Additive.of(design, last.posterior._replace(coefficients=last.coefficients), counts)


def _first_variances(design: Design) -> np.ndarray:
    return np.full(design.blocks.max() + 1, _FIRST_VARIANCE)


def _ridge_step(
    design: Design, target: np.ndarray, counts: np.ndarray, precisions: np.ndarray, last: _Iterate
) -> tuple[_Iterate, float, float]:
    """One weighted ridge regression, with better prior variances. Also the degrees of freedom that
    it uses, and how far it moved the fit, as a root mean square in standard deviations.

    A block's new variance is sum(b^2) / sum(1 - posterior variance / prior variance). Both sums
    also get `_PRIOR_COUNT` small coefficients, and some `_BORROWED` ones.
    """
    equations = NormalEquations(design, target, counts * precisions)
    penalised, kinds = design.blocks >= 0, design.kinds  # all but the intercept
    blocks, posterior, effective = design.blocks[penalised], None, np.zeros(0)
    guess, prior_variances = last.coefficients, last.prior_variances
    small = _PRIOR_COUNT * (_PRIOR_SIZE * last.scale) ** 2
    borrowed = _BORROWED * (np.bincount(kinds)[kinds] - 1) / counts.sum()
    for _ in range(_UPDATES):
        posterior = equations.solve(prior_variances, guess)
        guess = posterior.coefficients
        shares = 1 - posterior.coefficient_variances()[penalised] / prior_variances[blocks]
        effective = np.bincount(blocks, np.maximum(shares, 0))
        squares = np.bincount(blocks, guess[penalised] ** 2)
        usual = _usual_variances(kinds, prior_variances, squares, effective, small)
        sizes = effective + _PRIOR_COUNT + borrowed
        prior_variances = (squares + small + borrowed * usual) / sizes
    assert guess is not None
    new = _Iterate(design.times(guess), prior_variances, last.scale, guess, posterior, precisions)
    effective_df = 1 + effective.sum() + _VARIANCE_DF * np.minimum(effective, 1).sum()
    moved = np.average((new.fitted - last.fitted) ** 2 * precisions, weights=counts) ** 0.5
    return new, effective_df, moved


def _usual_variances(
    kinds: np.ndarray,
    prior_variances: np.ndarray,
    squares: np.ndarray,
    effective: np.ndarray,
    small: float,
) -> np.ndarray:
    """For each block, the variance that is usual for its kind: h * sum(b^2 / v) / sum(effective).

    The sums are over that kind's blocks, with prior variances v. Their harmonic mean h is little
    moved by one covariate with a huge effect.
    """
    weights = np.where(effective > _NO_EFFECT, 1, _NO_EFFECT)
    harmonic = np.bincount(kinds, weights) / np.bincount(kinds, weights / prior_variances)
    total = harmonic * np.bincount(kinds, squares / prior_variances) + small
    return (total / (np.bincount(kinds, effective) + _PRIOR_COUNT))[kinds]

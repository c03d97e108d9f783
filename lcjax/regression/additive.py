"""Additive models, by iteratively reweighted ridge regression: with t errors, and logistic.

A *term* is the effect of one key (a factor, whose levels are its labels) or of one covariate. Its
coefficients form one or more *blocks*. Each block has a normal prior with a variance of its own,
which MacKay's update estimates. Targets are standardised, so the constants here have no unit.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from lcjax.regression.ridge import Design, NormalEquations, Posterior
from lcjax.regression.samples import Frequencies

# The degrees of freedom of the t errors. With the usual 4, a label with few rows would fit some of
# them closely and treat the rest as outliers, and its prediction interval would be too narrow.
_ERROR_DF = 10.0
# At first no row counts as further off than this many scales. Otherwise a few rows with a large
# effect would start with no weight, and so stay outliers.
_FIRST_REACH = 2.0
# The weights are renewed until the fit moves by less than this share of the errors' scale.
_SETTLED = 0.02
# They are renewed this many times at most.
_MOST_STEPS = 15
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
        fitted = Frequencies.of(target, counts).quantiles([0.5])
        prior_variances, coefficients = _first_variances(design), None
        scale = max(np.average(np.abs(target - fitted), weights=counts), LEAST_SCALE)
        squares = np.minimum((target - fitted) ** 2 + rounding, (_FIRST_REACH * scale) ** 2)
    else:
        fitted, prior_variances, scale = start.mean, start.prior_variances, start.scale
        coefficients = start.additive.posterior.coefficients
        squares = (target - fitted) ** 2 + rounding
    step = 0
    while True:
        variances = (scale * spreads) ** 2 + unknown
        t_weights = (_ERROR_DF + 1) / (_ERROR_DF + squares / variances)
        precisions = t_weights / variances
        equations = NormalEquations(design, target, counts * precisions)
        posterior, prior_variances, effective_df = _solve(
            equations, prior_variances, coefficients, scale, counts.sum()
        )
        coefficients, before, step = posterior.coefficients, fitted, step + 1
        fitted = design.times(coefficients)
        squares = (target - fitted) ** 2 + rounding
        moved = np.average((fitted - before) ** 2 * precisions, weights=counts)
        # The total weight is about n at the fixed point, and dividing by it gets there sooner.
        residual_share = max(1 - effective_df / counts.sum(), 1 / counts.sum())
        # A row tells of the scale as far as that makes up its variance.
        telling = counts * t_weights * (1 - unknown / variances)
        growth = np.average(squares / variances, weights=telling) / residual_share
        scale = max(scale * np.sqrt(growth), LEAST_SCALE)
        if moved < _SETTLED**2 or step == _MOST_STEPS:
            break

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
    log_odds = np.full(len(counts), scipy.special.logit(share))
    prior_variances, coefficients, step = _first_variances(design), None, 0
    while True:
        chances = scipy.special.expit(log_odds)
        curvature = np.maximum(chances * (1 - chances), _LEAST_CURVATURE)
        working = log_odds + (happened - chances) / curvature
        equations = NormalEquations(design, working, counts * curvature)
        posterior, prior_variances, _ = _solve(
            equations, prior_variances, coefficients, 1.0, counts.sum()
        )
        prior_variances = np.minimum(prior_variances, _MOST_ODDS_VARIANCE)
        coefficients, before, step = posterior.coefficients, log_odds, step + 1
        log_odds = design.times(coefficients)
        moved = np.average((log_odds - before) ** 2 * curvature, weights=counts)
        # The curvature is about share * (1 - share), so this asks that the log odds hardly moved.
        if moved < _SETTLED**2 * share * (1 - share) or step == _MOST_STEPS:
            return Additive.of(design, posterior, counts)


def _first_variances(design: Design) -> np.ndarray:
    return np.full(design.blocks.max() + 1, _FIRST_VARIANCE)


def _solve(
    equations: NormalEquations,
    prior_variances: np.ndarray,
    guess: np.ndarray | None,
    scale: float,
    rows: float,
) -> tuple[Posterior, np.ndarray, float]:
    """The posterior, better prior variances, and the degrees of freedom that they use.

    A block's new variance is sum(b^2) / sum(1 - posterior variance / prior variance). Both sums
    also get `_PRIOR_COUNT` small coefficients, and some `_BORROWED` ones.
    """
    penalised, kinds = equations.design.blocks >= 0, equations.design.kinds  # not the intercept
    blocks, posterior, effective = equations.design.blocks[penalised], None, np.zeros(0)
    small = _PRIOR_COUNT * (_PRIOR_SIZE * scale) ** 2
    borrowed = _BORROWED * (np.bincount(kinds)[kinds] - 1) / rows
    for _ in range(_UPDATES):
        posterior = equations.solve(prior_variances, guess)
        guess = posterior.coefficients
        shares = 1 - posterior.coefficient_variances()[penalised] / prior_variances[blocks]
        effective = np.bincount(blocks, np.maximum(shares, 0))
        squares = np.bincount(blocks, guess[penalised] ** 2)
        usual = _usual_variances(kinds, prior_variances, squares, effective, small)
        counts = effective + _PRIOR_COUNT + borrowed
        prior_variances = (squares + small + borrowed * usual) / counts
    assert posterior is not None
    return (
        posterior,
        prior_variances,
        1 + float(effective.sum() + _VARIANCE_DF * np.minimum(effective, 1).sum()),
    )


def _usual_variances(
    kinds: np.ndarray,
    prior_variances: np.ndarray,
    squares: np.ndarray,
    effective: np.ndarray,
    small: float,
) -> np.ndarray:
    """For each block, the same update of the harmonic mean of the variances of its kind.

    That mean is little moved by one covariate with a huge effect.
    """
    weights = np.where(effective > _NO_EFFECT, 1, _NO_EFFECT)
    harmonic = np.bincount(kinds, weights) / np.bincount(kinds, weights / prior_variances)
    total = harmonic * np.bincount(kinds, squares / prior_variances) + small
    return (total / (np.bincount(kinds, effective) + _PRIOR_COUNT))[kinds]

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
    start: RobustFit | None = None,
) -> RobustFit:
    """Fit target = the sum of the terms + scale * spreads * e, where e follows Student's t.

    Args:
        counts: Each row's frequency weight, which may be fractional.
        rounding: The variance from rounding the target. It is added to each squared residual.
        spreads: Each row's known relative scale.
        start: An earlier fit to the same rows.
    """
    if start is None:
        fitted = Frequencies.of(target, counts).quantiles([0.5])
        prior_variances, coefficients = _first_variances(design), None
        scale = max(np.average(np.abs(target - fitted), weights=counts), LEAST_SCALE)
    else:
        fitted, prior_variances, scale = start.mean, start.prior_variances, start.scale
        coefficients = start.additive.posterior.coefficients
    squares, step = ((target - fitted) ** 2 + rounding) / spreads**2, 0
    while True:
        t_weights = (_ERROR_DF + 1) / (_ERROR_DF + squares / scale**2)
        precisions = t_weights / (scale * spreads) ** 2
        equations = NormalEquations(design, target, counts * precisions)
        posterior, prior_variances, effective_df = _solve(
            equations, prior_variances, coefficients, scale
        )
        coefficients, before, step = posterior.coefficients, fitted, step + 1
        fitted = design.times(coefficients)
        squares = ((target - fitted) ** 2 + rounding) / spreads**2
        moved = np.average((fitted - before) ** 2 * precisions, weights=counts)
        # The total weight is about n at the fixed point, and dividing by it gets there sooner.
        residual_share = max(1 - effective_df / counts.sum(), 1 / counts.sum())
        residual_df = (counts @ t_weights) * residual_share
        scale = max(np.sqrt((counts * t_weights) @ squares / residual_df), LEAST_SCALE)
        if moved < _SETTLED**2 or step == _MOST_STEPS:
            break

    additive, variance = Additive.of(design, posterior, counts), posterior.row_variances(design)
    # Of a row that counts several times, only one copy is left out.
    leverage = np.minimum(np.minimum(counts, 1) * precisions * variance, _MOST_LEVERAGE)
    mean = target - (target - fitted) / (1 - leverage)
    variance = variance / (1 - leverage) + additive.unknown_variance(design)
    return RobustFit(additive, prior_variances, scale, mean, variance)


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
        posterior, prior_variances, _ = _solve(equations, prior_variances, coefficients, 1.0)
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
    equations: NormalEquations, prior_variances: np.ndarray, guess: np.ndarray | None, scale: float
) -> tuple[Posterior, np.ndarray, float]:
    """The posterior, better prior variances, and the effective number of coefficients.

    A block's new variance is sum(b^2) / sum(1 - posterior variance / prior variance). Both sums
    also get `_PRIOR_COUNT` small coefficients.
    """
    penalised = equations.design.blocks >= 0  # all but the intercept
    blocks, posterior, effective = equations.design.blocks[penalised], None, np.zeros(0)
    for _ in range(_UPDATES):
        posterior = equations.solve(prior_variances, guess)
        guess = posterior.coefficients
        shares = 1 - posterior.coefficient_variances()[penalised] / prior_variances[blocks]
        effective = np.bincount(blocks, np.maximum(shares, 0))
        squares = np.bincount(blocks, guess[penalised] ** 2)
        added = _PRIOR_COUNT * (_PRIOR_SIZE * scale) ** 2
        prior_variances = (squares + added) / (effective + _PRIOR_COUNT)
    assert posterior is not None
    return posterior, prior_variances, 1 + float(effective.sum())

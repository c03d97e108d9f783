"""Additive models, by reweighted ridge regression: for Student's t errors, and for a chance.

Each block of coefficients has a prior variance of its own, found by MacKay's update.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from lcjax.regression.ridge import Design, NormalEquations, Posterior
from lcjax.regression.samples import Frequencies

# The degrees of freedom of the errors that the weights assume. With 4, a small group's fit
# clings to some of its rows and calls the others outliers, and its range is too narrow.
_FREEDOM = 10.0
# The weights are renewed until the fit moves by this share of the errors' scale, or so many times.
_SETTLED = 0.02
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
# The greatest prior variance of log odds, which would grow without end where a term separates.
_MOST_ODDS_VARIANCE = 25.0
# The least weight of a row in Newton's method for log odds. It damps the steps.
_LEAST_CURVATURE = 1e-3
# No row's leverage is taken to be higher, since leaving it out divides by 1 - leverage.
_MOST_LEVERAGE = 0.999


class Additive(NamedTuple):
    """A sum of an intercept, and a term for each key and each covariate."""

    posterior: Posterior
    term_variances: np.ndarray  # of each term, for a row of which it knows nothing
    term_sizes: np.ndarray  # the standard deviation of each term over the rows that were fitted

    @classmethod
    def of(cls, design: Design, posterior: Posterior, counts: np.ndarray) -> Self:
        shares, labels = counts / counts.sum(), len(design.terms) - design.dense.shape[1]
        variances, coefficients = posterior.coefficient_variances(), posterior.coefficients
        label_shares = np.append(design.absorbed.T @ shares, design.others.T @ shares)
        found = np.zeros((2, design.unknown.shape[1]))
        for term in range(found.shape[1]):
            own = np.flatnonzero(design.terms == term)
            if own[0] < labels:
                size = np.cov(coefficients[own], aweights=label_shares[own], ddof=0)
                found[:, term] = np.mean(coefficients[own] ** 2 + variances[own]), size
            else:
                columns = slice(own[0] - labels, own[-1] + 1 - labels)
                effects = design.dense[:, columns] @ coefficients[own]
                size = shares @ (effects - shares @ effects) ** 2
                found[:, term] = size + variances[own].mean(), size
        return cls(posterior, found[0], np.sqrt(found[1]))

    def mean(self, design: Design) -> np.ndarray:
        return design.times(self.posterior.coefficients)

    def unknown_variance(self, design: Design) -> np.ndarray:
        """What new labels, and covariates that are missing or out of range, leave open."""
        return design.unknown @ self.term_variances

    def variance(self, design: Design) -> np.ndarray:
        """The doubt in `mean`."""
        return self.posterior.row_variances(design) + self.unknown_variance(design)


class RobustFit(NamedTuple):
    """With each row's `mean` and `variance` as they would be had the row been left out."""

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
    """For target = sum of terms + scale * spreads * t. `rounding` is a variance in the target."""
    if start is None:
        fitted, priors, coefficients = (
            Frequencies.of(target, counts).quantiles([0.5]),
            _first(design),
            None,
        )
        scale = max(np.average(np.abs(target - fitted), weights=counts), LEAST_SCALE)
    else:
        fitted, priors, scale = start.mean, start.prior_variances, start.scale
        coefficients = start.additive.posterior.coefficients
    squares, step = ((target - fitted) ** 2 + rounding) / spreads**2, 0
    while True:
        trust = (_FREEDOM + 1) / (_FREEDOM + squares / scale**2)
        precisions = trust / (scale * spreads) ** 2
        equations = NormalEquations(design, target, counts * precisions)
        posterior, priors, used = _solve(equations, priors, coefficients, scale)
        coefficients, before, step = posterior.coefficients, fitted, step + 1
        fitted = design.times(coefficients)
        squares = ((target - fitted) ** 2 + rounding) / spreads**2
        moved = np.average((fitted - before) ** 2 * precisions, weights=counts)
        # Dividing by the total weight has the same fixed point as by n, and gets there sooner.
        left = (counts @ trust) * max(1 - used / counts.sum(), 1 / counts.sum())
        scale = max(np.sqrt((counts * trust) @ squares / left), LEAST_SCALE)
        if moved < _SETTLED**2 or step == _MOST_STEPS:
            break

    # A row that counts several times is left out once.
    additive, variance = Additive.of(design, posterior, counts), posterior.row_variances(design)
    kept = 1 - np.minimum(np.minimum(counts, 1) * precisions * variance, _MOST_LEVERAGE)
    variance = variance / kept + additive.unknown_variance(design)
    return RobustFit(additive, priors, scale, target - (target - fitted) / kept, variance)


def fit_log_odds(design: Design, happened: np.ndarray, counts: np.ndarray) -> Additive:
    """A logistic regression, by penalised quasi-likelihood."""
    share = (counts @ happened + 0.5) / (counts.sum() + 1)
    odds = np.full(len(counts), scipy.special.logit(share))
    priors, coefficients, step = _first(design), None, 0
    while True:
        chances = scipy.special.expit(odds)
        curvature = np.maximum(chances * (1 - chances), _LEAST_CURVATURE)
        working = odds + (happened - chances) / curvature
        equations = NormalEquations(design, working, counts * curvature)
        posterior, priors, _ = _solve(equations, priors, coefficients, 1.0)
        priors = np.minimum(priors, _MOST_ODDS_VARIANCE)
        coefficients, before, step = posterior.coefficients, odds, step + 1
        odds = design.times(coefficients)
        moved = np.average((odds - before) ** 2 * curvature, weights=counts)
        if moved < _SETTLED**2 * share * (1 - share) or step == _MOST_STEPS:
            return Additive.of(design, posterior, counts)


def _first(design: Design) -> np.ndarray:
    return np.full(design.blocks.max() + 1, _FIRST_VARIANCE)


def _solve(
    equations: NormalEquations, priors: np.ndarray, guess: np.ndarray | None, scale: float
) -> tuple[Posterior, np.ndarray, float]:
    """The posterior, better prior variances, and the effective number of coefficients.

    A block's new variance is sum(b^2) / sum(1 - posterior variance / prior variance).
    """
    penalised = equations.design.blocks >= 0
    blocks, posterior, used = equations.design.blocks[penalised], None, np.zeros(0)
    for _ in range(_UPDATES):
        posterior = equations.solve(priors, guess)
        guess = posterior.coefficients
        shares = 1 - posterior.coefficient_variances()[penalised] / priors[blocks]
        used = np.bincount(blocks, np.maximum(shares, 0))
        squares = np.bincount(blocks, guess[penalised] ** 2)
        priors = (squares + _PRIOR_COUNT * (_PRIOR_SIZE * scale) ** 2) / (used + _PRIOR_COUNT)
    assert posterior is not None
    return posterior, priors, 1 + float(used.sum())

"""Signs that a fit which succeeded should not be trusted, and readings that may surprise."""

from typing import Any

import numpy as np

from lcjax.distributions import LogConcaveMixture, WithAtoms
from lcjax.results.status import Status, held_here

# Setting aside more than this share suggests that the model is wrong, and not the data dirty.
MUCH_ASIDE = 0.05
# A censored row is seldom a typo, so this share of the rows is much already.
_MUCH_CENSORED = 0.005
# In simulations of five log-concave laws, under 1% of misfits passed
# _CHANCE_MISFIT * n^(-1/3) + _KNOT_MISFIT.
_CHANCE_MISFIT = 1.2
# What a curve's few knots cost, however long the data is.
_KNOT_MISFIT = 0.02
# With fewer values than this, a pilot is mostly chance.
_FEWEST_JUDGED = 10
# A coarse grid adds up to this times the fullest bin's mass, since a fit's tails pass the bins.
_BIN_MISFIT = 0.1


def doubts(result: Any, noun: str) -> list[str]:
    """What the user should know before trusting a `FitResult`. Each fit is of a `noun`."""
    status, chose = held_here(result.status), isinstance(result.dist, LogConcaveMixture | WithAtoms)
    has_intervals = result.departure is not None
    remedy = "plot it" if chose else "try auto=True" if has_intervals else "try fit_auto"
    much, strays = _over(result.outlier_share, MUCH_ASIDE), "strays from the data"
    if has_intervals:
        lost_censored = held_here(result.outlier_share) - held_here(result.events_aside)
        found = {
            f"the fit{{of}} {strays} by more than chance: {remedy}": _over(result.departure, 1),
            f"over {MUCH_ASIDE:.0%} of the events or rows{{of}} were set aside: if they are not "
            f"junk, {remedy}": much | _over(result.events_aside, MUCH_ASIDE),
            f"censored rows{{of}} were set aside: if they are not junk, {remedy}": (
                _over(lost_censored, _MUCH_CENSORED) & ~much
            ),
        }
    else:
        found = {
            f"over {MUCH_ASIDE:.0%}{{of}} was set aside: if that is not junk, {remedy}": much,
            f"the fit{{of}} {strays} by more than chance: {remedy}": _misses(result),
        }
    if result.borrowed is not None:
        told = "the fit{of} is that of fit_auto, since there was too little to pool"
        found[told] = held_here(result.borrowed) == 0

    counts = {told: int(np.sum(these & (status == Status.OK))) for told, these in found.items()}
    return [
        told.format(of=f" of {count:,} {noun}{'s' * (count > 1)}" * (status.ndim > 0))
        for told, count in counts.items()
        if count
    ]


def chance_misfit(n: Any) -> np.ndarray:
    """The `misfit` that a fit to `n` clean, log-concave values seldom passes."""
    return _CHANCE_MISFIT / np.cbrt(np.fmax(n, 1)) + _KNOT_MISFIT


def _over(figure: Any, limit: float) -> np.ndarray:
    # Exactly the limit is not over it, however the figure was rounded.
    return held_here(figure) > limit * (1 + 1e-4)


def _misses(result: Any) -> np.ndarray:
    """Whether `misfit` is more than chance and what was set aside would explain."""
    n, screening, allowed = held_here(result.n), result.screening, held_here(result.outlier_share)
    if screening is not None:
        step, total = held_here(screening.step), held_here(screening.total)
        # On a grid, heavy weights may count values. Elsewhere, each row is one at most.
        are_counts = (step > 0) & np.isfinite(total) & (result.borrowed is None)
        n = np.where(are_counts, total, np.fmin(n, total))
        if not result.dist.discrete:
            fullest = np.fmin(step * _peak_density(result.pilot, step.shape), 1)
            allowed = allowed + _BIN_MISFIT * fullest
    return (n >= _FEWEST_JUDGED) & (held_here(result.misfit) > allowed + chance_misfit(n))


def _peak_density(pilot: Any, shape: tuple[int, ...]) -> np.ndarray:
    edges, masses = (
        held_here(field).reshape(*shape, field.shape[-1]) for field in (pilot.edges, pilot.masses)
    )
    with np.errstate(all="ignore"):
        return np.where(masses > 0, masses / np.diff(edges), 0).max(-1) / held_here(pilot.scale)

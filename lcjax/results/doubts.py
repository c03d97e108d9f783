"""Signs that a fit which succeeded should not be trusted."""

from typing import Any

import numpy as np

from lcjax.distributions import LogConcaveMixture, WithAtoms
from lcjax.results.status import Status, held_here

# Setting aside more than this share suggests that the data is not log-concave, and not dirty.
_MUCH_ASIDE = 0.1
# The same for the events of censored data, of which fewer are lost before the curve is far off.
_MANY_EVENTS = 0.05


def doubts(result: Any, noun: str) -> list[str]:
    """What the user should know before trusting a `FitResult`. Each fit is of a `noun`."""
    status, chose = held_here(result.status), isinstance(result.dist, LogConcaveMixture | WithAtoms)

    def naming(these: np.ndarray, lead: str) -> str:
        count = int(np.sum(these))
        return f" {lead} {count:,} {noun}{'s' * (count > 1)}" * (status.ndim > 0)

    def over(share: Any, limit: float) -> np.ndarray:
        # Exactly a tenth is not over it, however the share was rounded.
        return held_here(share) > limit * (1 + 1e-4)

    if result.departure is None:
        much = over(result.outlier_share, _MUCH_ASIDE) & (not chose)
        told = f"over a tenth{naming(much, 'of')} was set aside: if that is not junk, try fit_auto"
        return [told] if much.any() else []
    strays = (held_here(result.departure) > 1) & (status == Status.OK)
    many = over(result.events_aside, _MANY_EVENTS) | over(result.outlier_share, _MANY_EVENTS)
    remedy = "plot it" if chose else "try auto=True"
    found = {
        f"the fit{naming(strays, 'of')} strays from the data by more than chance: {remedy}": strays,
        f"over {_MANY_EVENTS:.0%} of the events or rows{naming(many, 'of')} were set aside: if "
        f"they are not junk, {remedy}": many,
    }
    return [told for told, these in found.items() if these.any()]

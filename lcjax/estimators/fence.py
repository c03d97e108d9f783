"""The fence of `fit_auto` alone, for one column on the host."""

import jax
import numpy as np
from jax import Array

from lcjax.results.status import Status
from lcjax.runtime.stages import stage
from lcjax.steps.choice.exploration import explore
from lcjax.steps.sizes import LARGE
from lcjax.steps.summary import Summary, summarise


def fence(values: np.ndarray, counts: np.ndarray | None = None) -> tuple[float, float]:
    """The limits at and past which `fit_auto` takes values for far junk; infinite if none is.

    Each lies in the middle of the gap before that junk. The work is in float64.
    """
    finite = np.isfinite(values)
    values = values[finite]
    weights = None if counts is None or np.all(counts == 1) else counts[finite][None]
    if len(values) == 0:
        return -np.inf, np.inf
    options = {"discrete": bool(np.all(values % 1 == 0)), "wide": True, "atoms": True}
    with jax.enable_x64(True):
        bounds = np.array([[-np.inf, np.inf]])
        summary = summarise(
            values[None], weights, bounds, size=LARGE.wide_blocks, counted=True, **options
        )
        kept = np.flatnonzero(jax.device_get(_kept_counts(summary))[0])
    if summary.status != Status.OK or len(kept) == 0:
        return -np.inf, np.inf
    low, high, used = summary.blocks.low[0], summary.blocks.high[0], summary.blocks.counts[0] > 0
    gaps = np.r_[-np.inf, np.where(used[1:], high[:-1] / 2 + low[1:] / 2, np.inf), np.inf]
    limits = summary.sign * (summary.loc + summary.scale * gaps[[kept[0], kept[-1] + 1]])
    return float(limits.min()), float(limits.max())


@stage()
def _kept_counts(summary: Summary) -> Array:
    """In each block. The compiler drops all else that `explore` would work out."""
    return explore(summary, discrete=False)[0].binned.counts

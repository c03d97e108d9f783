"""What `fit_auto` finds in one column before it fits anything: its fence, and its atoms.

The column is summarised as *blocks*, which are runs of sorted values. It is standardised, and
mirrored if it leans to the left, so the findings are carried back by its `loc`, `scale` and `sign`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.compiled import own_rules
from lcjax.estimators.auto import auto_summariser
from lcjax.results.status import Status
from lcjax.runtime.stages import stage
from lcjax.steps.choice.exploration import explore
from lcjax.steps.choice.fence import is_junk
from lcjax.steps.choice.frames import centre_and_scale, quantiles_of
from lcjax.steps.summary import Summary

_OPEN = (-np.inf, np.inf)


class Findings(NamedTuple):
    """Each limit lies midway in a gap that no tail would leave, or is infinite."""

    fence: tuple[float, float]  # at and past these limits, values are far junk
    main_mode: tuple[float, float]  # past these lies that junk, and any far mode
    atoms: np.ndarray  # the values that repeat far more often than their neighbours


@own_rules()
def examine(values: np.ndarray, counts: np.ndarray | None = None) -> Findings:
    """Of finite values, with `counts` that need not be whole. The work is always in float64."""
    weights = None if counts is None or np.all(counts == 1) else counts[None]
    summarise = auto_summariser(discrete=bool(np.all(values % 1 == 0)))
    with jax.enable_x64(True), jax.transfer_guard("allow"):
        summary = summarise(values[None], weights, np.array([_OPEN]), counted=True, modes=False)
        in_fence, in_main_mode, is_atom = jax.device_get(_marked_blocks(summary))[0]
    if summary.status != Status.OK or summary.ties is None:
        return Findings(_OPEN, _OPEN, np.zeros(0))
    low, high, used = summary.blocks.low[0], summary.blocks.high[0], summary.blocks.counts[0] > 0
    gaps = np.r_[-np.inf, np.where(used[1:], high[:-1] / 2 + low[1:] / 2, np.inf), np.inf]
    gaps = summary.sign * (summary.loc + summary.scale * gaps)

    def limits(inside: np.ndarray) -> tuple[float, float]:
        blocks = np.flatnonzero(inside)
        ends = gaps[[blocks[0], blocks[-1] + 1]] if len(blocks) else np.array(_OPEN)
        return float(ends.min()), float(ends.max())

    atoms = np.asarray(summary.sign * summary.ties.values[0])[is_atom]
    return Findings(limits(in_fence), limits(in_main_mode), atoms)


@stage()
def _marked_blocks(summary: Summary) -> Array:
    """A row of marks for each finding. The compiler drops all else that `explore` works out."""
    blocks, explored = summary.blocks, explore(summary, discrete=False)[0]
    centre, scale = centre_and_scale(quantiles_of(blocks))
    # The fence spares a cluster whose counts make a mode. Given no such counts, it spares none.
    is_far = is_junk(blocks, 0 * blocks.counts, centre, scale, explored.binned.dispersion)
    in_fence = explored.binned.counts > 0
    return jnp.stack([in_fence, in_fence & ~is_far, explored.atoms > 0])

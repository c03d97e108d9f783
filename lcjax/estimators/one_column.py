"""The fence of `fit_auto` alone, for one column on the host."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.compiled import own_rules
from lcjax.results.status import Status
from lcjax.runtime.stages import stage
from lcjax.steps.choice.exploration import explore
from lcjax.steps.choice.fence import is_junk
from lcjax.steps.choice.frames import centre_and_scale, quantiles_of
from lcjax.steps.sizes import LARGE_WIDE
from lcjax.steps.summary import Summary, summarise

_OPEN = (-np.inf, np.inf)


class Fence(NamedTuple):
    """Pairs of limits. Each lies midway in a gap that no tail would leave, or is infinite."""

    junk: tuple[float, float]  # at and past these, `fit_auto` takes values for far junk
    main_mode: tuple[float, float]  # past these lies that junk, and any far mode


@own_rules()
def fence(values: np.ndarray, counts: np.ndarray | None = None) -> Fence:
    """Of finite values. The work is in float64, whatever JAX's setting."""
    weights = None if counts is None or np.all(counts == 1) else counts[None]
    options = {"discrete": bool(np.all(values % 1 == 0)), "wide": True, "atoms": True}
    with jax.enable_x64(True), jax.transfer_guard("allow"):
        summary = summarise(
            values[None],
            weights,
            np.array([_OPEN]),
            size=LARGE_WIDE.blocks,
            counted=True,
            **options,
        )
        insides = jax.device_get(_inside(summary))[0]
    low, high, used = summary.blocks.low[0], summary.blocks.high[0], summary.blocks.counts[0] > 0
    gaps = np.r_[-np.inf, np.where(used[1:], high[:-1] / 2 + low[1:] / 2, np.inf), np.inf]
    gaps = summary.sign * (summary.loc + summary.scale * gaps)

    def limits(blocks: np.ndarray) -> tuple[float, float]:
        if summary.status != Status.OK or len(blocks) == 0:
            return _OPEN
        ends = gaps[[blocks[0], blocks[-1] + 1]]
        return float(ends.min()), float(ends.max())

    return Fence(*(limits(np.flatnonzero(inside)) for inside in insides))


@stage()
def _inside(summary: Summary) -> Array:
    """Which blocks lie within each pair. The compiler drops all else that `explore` works out."""
    blocks, binned = summary.blocks, explore(summary, discrete=False)[0].binned
    centre, scale = centre_and_scale(quantiles_of(blocks))
    # With no counts that could make a mode, all that lies past a gap is junk.
    is_far = is_junk(blocks, 0 * blocks.counts, centre, scale, binned.dispersion)
    return (binned.counts > 0) & jnp.stack([jnp.ones_like(is_far), ~is_far])

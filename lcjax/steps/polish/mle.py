"""The plain maximum-likelihood fit: the same solver, with a prior that fades away."""

import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import segment_data
from lcjax.steps.polish.newton import Prior, Solution, solve
from lcjax.steps.summary import Blocks

# The prior acts as the barrier of an interior-point method, weakened stage by stage.
PRECISIONS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
STEPS_PER_STAGE = 15


def maximum_likelihood(blocks: Blocks, discrete: bool) -> Curve:
    """The log-concave MLE, with a knot at every block."""
    inner = blocks.mean - blocks.step / 2
    knots = jnp.concatenate([blocks.low[:1], inner, blocks.high[-1:]])
    data = segment_data(blocks, knots, discrete)
    zeros = jnp.zeros_like(data.counts)
    bends = data.tent_bends

    def stage(fit: Solution, precision: Array) -> tuple[Solution, None]:
        prior = Prior(bends, zeros, zeros + precision)
        return solve(
            data, prior, fit.bends, fit.curve, steps=STEPS_PER_STAGE, discrete=discrete
        ), None

    return lax.scan(stage, Solution(data.tent, bends, zeros[0], zeros[0]), jnp.array(PRECISIONS))[
        0
    ].curve

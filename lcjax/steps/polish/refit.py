"""One smooth fit to the data that screening kept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.steps.control import select
from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import Segments, place_knots, segment_data
from lcjax.steps.polish.newton import FRESH_STEPS, WARM_STEPS, Solution, solve
from lcjax.steps.polish.shapes import ROUGH, SMOOTH, smooth_prior
from lcjax.steps.sizes import size_of
from lcjax.steps.summary import Blocks

# The weight taken off the least and the greatest value: they chose the range, so they say less
# about the density at its ends.
END_DISCOUNT = 0.5


class Refit(NamedTuple):
    kept: Blocks
    data: Segments
    solution: Solution

    @classmethod
    def before_any(cls, blocks: Blocks, curve: Curve) -> "Refit":
        """What the first refit follows: a curve, with nothing else to carry over."""
        zeros, zero = jnp.zeros_like(curve.slopes), jnp.zeros_like(blocks.step)
        return cls(
            blocks, Segments(curve.knots, zeros, zeros, zero), Solution(curve, zeros, zero, zero)
        )

    @classmethod
    def blank(cls, blocks: Blocks) -> "Refit":
        """The same, where there is no curve either."""
        zeros = jnp.zeros_like(blocks.step, shape=size_of(blocks.counts).knots)
        return cls.before_any(blocks, Curve(zeros, zeros, zeros[1:]))

    @property
    def curve(self) -> Curve:
        return self.solution.curve


def refit(kept: Blocks, last: Refit, fresh: Array, discrete: bool) -> Refit:
    """Fit `kept` on new knots, starting from `last` unless `fresh` is set."""
    blocks = _debiased(kept, last.curve, discrete)
    data = segment_data(blocks, place_knots(blocks, len(last.data.knots)), discrete)
    # Knots keep their place in the data, so a curvature times its squared span carries over.
    carried = last.solution.bends + 2 * jnp.log(last.data.local_widths / data.local_widths)
    starts = (data.tent_bends, data.tent), (carried, last.curve)
    bends, near = select(fresh, *starts)
    steps = jnp.where(fresh, FRESH_STEPS, WARM_STEPS)
    # Between the final fit's two priors: supple, yet its ends extrapolate well.
    prior = smooth_prior(data, (SMOOTH * ROUGH) ** 0.5)
    return Refit(kept, data, solve(data, prior, bends, near, steps=steps, discrete=discrete))


def _debiased(kept: Blocks, curve: Curve, discrete: bool) -> Blocks:
    if discrete and kept.bins is None:
        return kept
    # A rounded value more likely lay on the denser side of its bin, as far as a line can tilt.
    width = jnp.minimum(kept.bin_widths, kept.high - kept.low)  # a bound may have cut the bin short
    rise = curve.along(kept.mean + width / 2) - curve.along(kept.mean - width / 2)
    rise = jnp.fmin(jnp.fmax(rise, -2), 2)
    at_end = ((kept.low == kept.low[0]) | (kept.high == kept.high[-1])) & (kept.bin_widths == 0)
    at_end &= not discrete
    return kept._replace(
        mean=kept.mean + width * rise / 12,
        counts=kept.counts - jnp.where(at_end, END_DISCOUNT * jnp.minimum(kept.counts, 1), 0),
    )

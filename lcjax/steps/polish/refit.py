"""One smooth fit to the data that screening kept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import once
from lcjax.distributions.entrywise import log
from lcjax.steps.control import once_if, select
from lcjax.steps.curve import Curve
from lcjax.steps.polish.knots import Segments, place_knots, segment_data
from lcjax.steps.polish.shapes import ROUGH, SMOOTH, smooth_prior
from lcjax.steps.polish.solver import solve, usual_steps
from lcjax.steps.summary import Blocks

# The weight taken off the least and the greatest value: they chose the range, so they say less
# about the density at its ends.
END_DISCOUNT = 0.5
# A value lighter than this loses in proportion. It is under 1, so that the fit is smooth at 1.
FULL_WEIGHT = 0.98


class Refit(NamedTuple):
    """A rough curve, and the data that it was fitted to."""

    counts: Array  # what it holds of each block
    # All else is one array, since each that a loop carries costs a kernel. It has a column for each
    # knot. Its rows are knots, heights, slopes, bends, and the segments' counts, moment and step.
    table: Array

    @classmethod
    def of(cls, counts: Array, data: Segments, curve: Curve, bends: Array) -> "Refit":
        by_segment = (jnp.append(row, 0) for row in (curve.slopes, bends, data.counts, data.moment))
        step = jnp.broadcast_to(data.step, data.knots.shape)
        return cls(counts, jnp.stack([curve.knots, curve.heights, *by_segment, step]))

    @classmethod
    def blank(cls, blocks: Blocks) -> "Refit":
        """What the first refit follows, where there is no curve yet."""
        return cls(blocks.counts, jnp.zeros_like(blocks.step, shape=(7, blocks.room.knots)))

    @property
    def curve(self) -> Curve:
        return Curve(self.table[0], self.table[1], self.table[2, :-1])

    @property
    def bends(self) -> Array:
        return self.table[3, :-1]

    @property
    def data(self) -> Segments:
        return Segments(self.table[0], self.table[4, :-1], self.table[5, :-1], self.table[6, 0])


def refit(kept: Blocks, last: Refit, fresh: Array | bool, discrete: bool) -> Refit:
    """Fit `kept` on new knots, starting from `last` unless `fresh` is set."""
    blocks = _debiased(kept, last.curve, discrete)
    data = segment_data(blocks, once(place_knots(blocks)), discrete)
    data = data._replace(counts=once(data.counts), moment=once(data.moment))
    start = data.tent
    if fresh is not True:
        # Knots keep their place in the data, so a curvature times its squared span carries over.
        carried = last.bends + 2 * log(last.data.local_widths / data.local_widths)
        start = select(fresh, start, (carried, last.curve.slopes))
    # Between the final fit's two priors: supple, yet its ends extrapolate well.
    prior = smooth_prior(data, (SMOOTH * ROUGH) ** 0.5)
    fit = solve(data, prior, *start, usual_steps(data, fresh), 0, discrete)
    return Refit.of(kept.counts, data, fit.curve, fit.bends)


def _debiased(kept: Blocks, curve: Curve, discrete: bool) -> Blocks:
    if discrete and kept.bins is None:
        return kept
    # A rounded value more likely lay on the denser side of its bin, as far as a line can tilt.
    width = jnp.minimum(kept.bin_widths, kept.high - kept.low)  # a bound may have cut the bin short

    def tilted(mean: Array) -> Array:
        at_low, at_high = curve.along(mean - width / 2, mean + width / 2)
        return mean + width * jnp.fmin(jnp.fmax(at_high - at_low, -2), 2) / 12

    mean = once_if(jnp.any(kept.bin_widths > 0), tilted, kept.mean)
    at_end = ((kept.low == kept.low[0]) | (kept.high == kept.high[-1])) & (kept.bin_widths == 0)
    at_end &= not discrete
    counts = kept.counts - jnp.where(
        at_end, END_DISCOUNT * jnp.minimum(kept.counts / FULL_WEIGHT, 1), 0
    )
    return kept._replace(mean=mean, counts=once(counts))

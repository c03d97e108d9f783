"""Fence off the values that no tail could reach, however heavy.

A power-law tail is exponential in y, the log of the distance from the centre. If its mean there is
m, the gap before the k-th furthest value is m / k times a standard exponential variable. What lies
past a gap far wider than that is junk, unless it is large enough to be a mode.

A few values say little of m, or of the scale. So a heavy tail stands in for the values that are
lacking, and the gap must also be too wide for those inside it to lie so close by chance.

In a coarse column, m cannot be seen between the values that repeat. There the gap must also be far
wider than the one before it, in y and in the log of the value. That of a code for "missing" is, and
that of a price tier or a power of ten is not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from lcjax.steps.mixture.components import FEWEST_FOR_CURVE
from lcjax.steps.polish.rounds import CHANCE
from lcjax.steps.short_arrays import count_less, pick, running_sum, shift
from lcjax.steps.sizes import MODE_COUNT, MODE_SHARE
from lcjax.steps.summary import Blocks
from lcjax.steps.summary.rounding import GAP_GROWTH
from lcjax.steps.summary.ties import Ties

# A gap counts if its chance under a power law is below exp(-GAP_PENALTY).
GAP_PENALTY = 8.0
# The distance from the centre must also grow by this factor across it.
LEAST_RATIO = 2.0
# m is judged from this many values inside the gap.
TAIL_VALUES = 10
# Where there are none, m is that of a density that falls as the power -3.
HEAVY_MEAN = 0.5
# A mode has a mean absolute deviation in y under this. Junk around it would swell a variance.
MODE_SPREAD = 0.2
# A part with this share of the data is a mode however scattered it is.
LARGE_SHARE = 0.25
# Past more gaps than this on one side, all is junk.
MOST_GAPS = 3


def is_junk(
    blocks: Blocks,
    loose: Array,
    centre: Array,
    scale: Array,
    dispersion: Array,
    scattered_share: float = LARGE_SHARE,
    ties: Ties | None = None,
) -> Array:
    """Whether each block is junk. Only the `loose` counts, those not in atoms, can make a mode.

    With `scattered_share` of the data, they make one however scattered they are.
    """
    n, used = blocks.counts.sum(), blocks.counts > 0

    repeats, telling, logs = blocks.counts < 0, blocks.counts, 0 * blocks.counts
    if ties is not None:
        repeats = (ties.counts >= blocks.counts) & (ties.counts >= 2)
        logs = jnp.log(jnp.abs(ties.values))
        # Zeros are equal for a reason, so they say nothing of how close values lie by chance.
        telling = jnp.where(repeats & (ties.values == 0), 1, telling)

    def on_side(near: Array, far: Array, *fields: Array) -> Array:
        """The blocks run outwards, and `near` and `far` are their edges, from the centre."""
        counts, loose, repeats, telling, logs = fields
        middle = jnp.sign(near + far) * jnp.log1p(jnp.abs(near + far) / (2 * scale))
        near, far = (jnp.log1p(jnp.maximum(edge, 0) / scale) for edge in (near, far))
        below = running_sum(counts) - counts
        inner = shift(far, 1)
        deeper = count_less(below, below - TAIL_VALUES * dispersion) - 1
        harmonic = np.log(TAIL_VALUES) + np.euler_gamma
        mean = (inner - pick((near + far) / 2, jnp.maximum(deeper, 0))) / harmonic
        on_this_side = running_sum(counts * (far > 0)) - counts
        mean = jnp.maximum(mean, HEAVY_MEAN * (1 - on_this_side / TAIL_VALUES))
        beyond, gap = jnp.maximum((n - below) / dispersion, 1), near - inner
        breaks = (counts > 0) & (gap > np.log(LEAST_RATIO)) & (beyond * gap > GAP_PENALTY * mean)
        # Any j of n values lie within a share r of the range with a chance near r^(j - 1).
        j, total = running_sum(telling) - telling, telling.sum()
        choices = xlogy(j, total / j) + xlogy(total - j, total / (total - j))
        breaks &= (j - 1) * gap > choices - np.log(CHANCE)
        is_coarse = repeats & shift(repeats, 1) & shift(repeats, 2)
        breaks &= ~(is_coarse & (_keeps_pace(middle) | _keeps_pace(logs)))
        part = running_sum(breaks)
        parts = (part == jnp.arange(1, MOST_GAPS + 1)[:, None]) * loose
        sizes = parts.sum(axis=1)
        means = (parts * far).sum(axis=1) / sizes
        spreads = (parts * jnp.abs(far - means[:, None])).sum(axis=1) / sizes
        sizeable = sizes >= jnp.maximum(MODE_SHARE * n, MODE_COUNT)
        large = sizes >= jnp.maximum(scattered_share * n, FEWEST_FOR_CURVE)
        modes = (sizeable & (spreads < MODE_SPREAD)) | large
        return ~pick(jnp.hstack([True, modes, False]), part.astype(jnp.int32))

    low, high = blocks.low - centre, blocks.high - centre
    fields = blocks.counts, loose, repeats, telling, logs
    sides = [(low, -high), (high, -low), *zip(fields, fields, strict=True)]
    upper, lower = jax.vmap(on_side)(*(jnp.stack([up, down[::-1]]) for up, down in sides))
    return used & (upper | lower[::-1])


def _keeps_pace(logs: Array) -> Array:
    """Whether each step is like the one before, both as a multiple of it and as a factor."""
    steps = logs - shift(logs, 1)
    last = shift(steps, 1)
    longest = jnp.minimum(GAP_GROWTH * last, last + np.log(GAP_GROWTH))
    return (steps > 0) & (steps <= longest) & jnp.isfinite(last)

"""Decide, given a fit, how much of each block to keep."""

import jax.numpy as jnp
from jax import Array

from lcjax.steps.polish.background import background
from lcjax.steps.polish.comparison import Comparison, compare, deviance, dispersion
from lcjax.steps.polish.curve import Curve
from lcjax.steps.polish.ends import trim
from lcjax.steps.short_arrays import first_max, window_sums
from lcjax.steps.summary import Blocks

# Spikes are sought in windows of these many blocks. Narrow ones go first, so that a spike does not
# condemn the wide windows around it.
WINDOWS = (1, 3, 8, 16)
# The log likelihood ratio at which a window's count is too high. Several hundred are tested.
EXCESS_EVIDENCE = 6.0
# Every window is allowed this count, so that lone values are left to the rule for tails.
FREE_COUNT = 0.1
# A block can claim at most this many expected values from the gap on each side.
GAP_CLAIM = 3.0
# In or beside a spike's window, blocks over this share of their allowance belong to the spike.
SPIKE_FRINGE = 0.7


def screen(
    blocks: Blocks, curve: Curve, body: Array, ratio: Array, *, impute: Array
) -> tuple[Blocks, Array]:
    """Take out flat noise, spikes over `ratio` times the fit, and all that lies past the ends.

    `body` is the range in which most values were kept so far; its update is returned too. A spike's
    count is replaced by the fit's, which treats it as missing. See `trim` for `impute`.
    """
    fit = compare(blocks, curve)
    inside = (blocks.counts > 0) & (blocks.high >= body[0]) & (blocks.low <= body[1])
    _, unit = dispersion(blocks, fit, inside)
    mode = first_max(jnp.where(inside, fit.density, -1))
    noise = background(blocks, curve, body, fit.density[mode], unit)
    noise = jnp.where(jnp.arange(len(inside)) > mode, noise[1], noise[0])
    signal_share = jnp.where(noise > 0, fit.density / (fit.density + noise), 1)

    # From here on, counts are in units of values that act as one.
    count = blocks.counts / unit
    fit = Comparison(fit.density / unit, fit.slope, fit.within / unit, fit.before / unit)
    expected = fit.within + sum(jnp.minimum(gap / 2, GAP_CLAIM) for gap in (fit.before, fit.after))
    with_noise = jnp.where(signal_share > 0, expected / signal_share, count)
    foreign = _excess(count, ratio * with_noise, blocks.high - blocks.low > 1.5 * blocks.step)
    kept = jnp.where(foreign, jnp.minimum(count, expected), count * signal_share)
    trusted = (count > 0) & ~foreign & (signal_share > 0.5)
    kept, body = trim(blocks._replace(counts=kept), fit, trusted, inside, impute)
    return kept._replace(counts=kept.counts * unit), body


def _excess(count: Array, allowed: Array, divisible: Array) -> Array:
    """Mark the blocks in windows whose count is above what is `allowed` by more than chance.

    A spike may spill into the next block, if that is `divisible`: more than a single value or bin.
    """
    allowed = jnp.minimum(allowed, count.sum())  # finite, even where the fit has underflowed
    raised = count > allowed * SPIKE_FRINGE
    hits = jnp.zeros_like(count)
    for size in WINDOWS:
        free = ~(raised & (hits > 0))
        observed, limit = (window_sums(free * x, 0, size - 1) for x in (count, allowed))
        found = deviance(observed, limit + FREE_COUNT) > EXCESS_EVIDENCE
        hits += jnp.where(divisible | (size > 1), window_sums(found, size, 1), found)
    return raised & (hits > 0)

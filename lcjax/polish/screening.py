"""Decide, given a fit, how much of each block to keep."""

import jax.numpy as jnp
from jax import Array

from lcjax.polish.background import background
from lcjax.polish.comparison import Comparison, compare, deviance, dispersion, shift
from lcjax.polish.curve import Curve
from lcjax.polish.ends import trim
from lcjax.summary import Blocks

# Spikes are sought in windows of 1, 2, 4, 8 and 16 blocks.
WINDOW_SIZES = 5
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
    inside = (blocks.count > 0) & (blocks.high >= body[0]) & (blocks.low <= body[1])
    _, unit = dispersion(blocks, fit, inside)
    mode = jnp.argmax(jnp.where(inside, fit.density, -1))
    noise = background(blocks, curve, body, fit.density[mode], unit)
    noise = jnp.where(jnp.arange(len(inside)) > mode, noise[1], noise[0])
    signal_share = jnp.where(noise > 0, fit.density / (fit.density + noise), 1)

    # From here on, counts are in units of values that act as one.
    count = blocks.count / unit
    fit = Comparison(fit.density / unit, fit.slope, fit.within / unit, fit.before / unit)
    expected = fit.within + sum(jnp.minimum(gap / 2, GAP_CLAIM) for gap in (fit.before, fit.after))
    with_noise = jnp.where(signal_share > 0, expected / signal_share, count)
    foreign = _excess(count, ratio * with_noise)
    kept = jnp.where(foreign, jnp.minimum(count, expected), count * signal_share)
    trusted = (count > 0) & ~foreign & (signal_share > 0.5)
    kept, body = trim(blocks._replace(count=kept), fit, trusted, inside, impute)
    return kept._replace(count=kept.count * unit), body


def _excess(count: Array, allowed: Array) -> Array:
    """Mark the blocks in windows whose count is above what is `allowed` by more than chance."""
    foreign = jnp.zeros(count.shape, bool)
    # Narrow windows go first, so that a spike does not condemn the wide windows around it.
    for doublings in range(WINDOW_SIZES):
        observed, limit = jnp.where(foreign, 0, count), jnp.where(foreign, 0, allowed)
        for k in range(doublings):
            observed, limit = (x + shift(x, -(2**k)) for x in (observed, limit))
        found = deviance(observed, limit + FREE_COUNT) > EXCESS_EVIDENCE
        for k in range(doublings):
            found |= shift(found, 2**k)
        foreign |= found & (count > allowed * SPIKE_FRINGE)
    return foreign | ((shift(foreign, 1) | shift(foreign, -1)) & (count > allowed * SPIKE_FRINGE))

"""Values are set aside only if that explains the data clearly better than a fit to all of it."""

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.steps.polish.comparison import compare, dispersion
from lcjax.steps.polish.refit import Refit, with_counts
from lcjax.steps.short_arrays import running_sum, shift
from lcjax.steps.summary import Blocks

# The rival keeps all values within this many kept ranges, plus the second figure over the square
# of the kept count: a few values say little about how far the next may lie.
REACH, REACH_FEW = 2.0, 100.0
# It also stops at an empty gap that is this unlikely under the fit, in logs. Otherwise one typo
# past a hard edge would spoil the rival, and excuse whatever screening did at the other end.
VOID_EVIDENCE = 35.0
# Over this share of the kept count, what lies past such a gap is a second mode, and stays in.
STRAY_SHARE = 0.25
# The log likelihood ratio over the rival must pass this, plus the second figure over n...
NEEDED_EVIDENCE, NEEDED_EVIDENCE_FEW = 5.7, 60.0
# ...plus this for each block set aside, about what a free parameter gains by chance...
BLOCK_PRICE = 0.4
# ...plus this for each value, so that a large sample does not lose values to a mild misfit.
VALUE_PRICE = 0.11
# Evidence that falls short by less than this still takes weight off the suspect values, from
# nothing up to the second figure's share. In doubt, a fit between the two errs less than either.
DOUBT_RANGE, MOST_DOUBT = 5.0, 0.8


def all_in_reach(blocks: Blocks, screened: Refit) -> Blocks:
    """The rival's data: all but what lies so far from the kept data that no test is needed."""
    low, high = screened.kept.ends
    count = jnp.fmax(screened.kept.counts.sum(), 1)
    reach = jnp.maximum(high - low, 1) * (REACH + REACH_FEW / count**2)
    gap_start = shift(blocks.high, 1)
    void = _follows_void(blocks, screened, count)
    return blocks.between(
        jnp.where(void & (blocks.low <= low), blocks.low, -jnp.inf).max(initial=low - reach),
        jnp.where(void & (gap_start >= high), gap_start, jnp.inf).min(initial=high + reach),
    )


def _follows_void(blocks: Blocks, screened: Refit, count: Array) -> Array:
    """Mark the blocks after a gap that parts a few values from the rest, beyond all doubt."""
    fit, inside = compare(blocks, screened.curve), screened.kept.counts > 0
    _, unit = dispersion(blocks, fit, inside)
    missing = jnp.minimum(fit.before, blocks.gaps * jnp.where(inside, fit.density, 0).max())
    below = running_sum(blocks.counts) - blocks.counts
    few = jnp.minimum(below, blocks.counts.sum() - below) < STRAY_SHARE * count
    return few & (count * jnp.log1p(missing / count) > VOID_EVIDENCE * unit)


def choose(screened: Refit, rival: Refit, least_kept: float, discrete: bool) -> tuple[Refit, Array]:
    """The better explanation, and the dispersion of the counts about it.

    `screened` is ruled out if it keeps less than the share `least_kept` of the rival's data.
    """
    everything, kept = rival.kept, screened.kept
    curves = jax.tree.map(lambda *fields: jnp.stack(fields), screened.curve, rival.curve)
    fits = jax.vmap(compare, (None, 0))(everything, curves)
    inside = jnp.stack([kept.counts, everything.counts]) > 0
    dispersions, units = jax.vmap(dispersion, (None, 0, 0))(everything, fits, inside)
    unit = jnp.fmin(units[0], units[1])

    # The screened fit explains each block's outliers by their own count. Both explanations expect
    # the same total, so only the log terms of the Poisson likelihoods differ.
    aside = jnp.maximum(everything.counts - kept.counts, 0)
    rival_fit = jax.tree.map(lambda field: field[1], fits)
    ratio = jnp.where(inside[0], fits.density[0] / rival_fit.density, 0) + aside / rival_fit.around
    count, aside = everything.counts / unit, aside / unit
    price = BLOCK_PRICE * jnp.minimum(aside, 1) * aside / count + VALUE_PRICE * aside
    evidence = jnp.where(inside[1], count * jnp.log(ratio) - price, 0).sum()

    # A rival so far off that its density underflows gives NaN evidence, and loses.
    shortfall = NEEDED_EVIDENCE + NEEDED_EVIDENCE_FEW / count.sum() - evidence
    too_few = kept.counts.sum() < least_kept * everything.counts.sum()
    unproven = (shortfall >= 0) | too_few
    sound, rival_sound = (jnp.isfinite(fit.solution.evidence) for fit in (screened, rival))
    justified = sound & ~(unproven & rival_sound)
    doubtful = sound & ~too_few & (shortfall < DOUBT_RANGE)
    doubt = jnp.where(doubtful, MOST_DOUBT * jnp.minimum(1 - shortfall / DOUBT_RANGE, 1), 0)
    rival = with_counts(rival, everything.counts - doubt * aside * unit, discrete)
    candidates = (screened, dispersions[0]), (rival, dispersions[1])
    return jax.tree.map(lambda a, b: jnp.where(justified, a, b), *candidates)

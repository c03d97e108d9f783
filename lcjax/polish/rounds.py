"""Alternate between screening the data and refitting it; then ask whether that was called for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.segment import tilted_mean
from lcjax.polish.comparison import compare, dispersion
from lcjax.polish.curve import Curve
from lcjax.polish.knots import Segments, place_knots, segment_data
from lcjax.polish.newton import Solution, solve
from lcjax.polish.screening import screen
from lcjax.polish.shapes import average_shapes, smooth_prior
from lcjax.summary import Blocks

# For each round, how many times the fit's density the data may reach before it is a spike. The
# first round judges by the coarse path, so it allows more. Real data often wobbles by a half.
SPIKE_RATIOS = (2.1, 1.7, 1.7, 1.7)
FRESH_STEPS, ROUND_STEPS = 7, 4
ROUND_ROUGHNESS = 2.5
# The weight taken off the least and the greatest value: they chose the range, so they say less
# about the density at its ends.
END_DISCOUNT = 0.5
# The rival fit keeps all values within this many kept ranges, plus the second figure over the
# square of the kept count: a few values say little about how far the next may lie.
RIVAL_REACH, RIVAL_REACH_FEW = 2.0, 100.0
# To set values aside, the log likelihood ratio over the rival must pass this, plus the second
# figure over n...
NEEDED_EVIDENCE, NEEDED_EVIDENCE_FEW = 5.0, 60.0
# ...plus this for each block that gives some up, as each is a free parameter...
BLOCK_PRICE = 0.4
# ...plus this for each value, so that a large sample does not lose values to a mild misfit.
VALUE_PRICE = 0.15
# Outliers are the minority, give or take the error in counting them.
LEAST_KEPT = 0.45


class Polished(NamedTuple):
    curve: Curve
    kept: Blocks


class _Round(NamedTuple):
    kept: Blocks
    data: Segments
    fit: Solution


def refine(blocks: Blocks, path: Curve, discrete: bool) -> Polished:
    """Refine `path`, on as many knots as it has."""
    ratios = jnp.array(SPIKE_RATIOS)
    rounds = len(SPIKE_RATIOS)

    # The rival is fitted as one more round, so that the solver is compiled once for both.
    def advance(turn: Array, state: tuple[_Round, _Round, Array]) -> tuple[_Round, _Round, Array]:
        _, last, body = state
        kept, body = lax.cond(
            turn < rounds,
            lambda: tuple(screen(blocks, last.fit.curve, body, ratios[turn], turn == rounds - 1)),
            lambda: (_all_in_reach(blocks, last.kept), body),
        )
        return last, _refit(kept, last, (turn == 0) | (turn == rounds), discrete), body

    zeros, zero = jnp.zeros_like(path.slopes), jnp.zeros_like(blocks.step)
    start = _Round(blocks, Segments(path.knots, zeros, zeros, zero), Solution(path, zeros, zero))
    state = (start, start, jnp.stack([path.knots[0], path.knots[-1]]))
    screened, rival, _ = lax.fori_loop(0, rounds + 1, advance, state)

    justified, noisiness = _judge(blocks, screened, rival)
    kept, data, fit = jax.tree.map(lambda a, b: jnp.where(justified, a, b), screened, rival)
    data = data._replace(count=data.count / noisiness, moment=data.moment / noisiness)
    curve = average_shapes(data, fit, discrete)
    return Polished(curve._replace(heights=curve.heights + jnp.log(noisiness)), kept)


def _refit(kept: Blocks, last: _Round, fresh: Array, discrete: bool) -> _Round:
    blocks = kept
    if not discrete:
        # A rounded value more likely lay on the denser side of its bin.
        rise = last.fit.curve.slope_at(kept.mean) * kept.step
        at_end = ((kept.low == kept.low[0]) | (kept.high == kept.high[-1])) & (kept.step == 0)
        blocks = kept._replace(
            mean=kept.mean + kept.step * (tilted_mean(rise) - 0.5),
            count=kept.count - jnp.where(at_end, END_DISCOUNT * jnp.minimum(kept.count, 1), 0),
        )
    data = segment_data(blocks, place_knots(blocks, len(last.data.knots)), discrete)
    # Knots keep their place in the data, so a bend times its squared span carries over.
    carried = last.fit.bends + 2 * jnp.log(last.data.local_widths / data.local_widths)
    warm = (carried, last.fit.curve)
    bends, near = jax.tree.map(
        lambda a, b: jnp.where(fresh, a, b), (data.tent_bends, data.tent), warm
    )
    steps = jnp.where(fresh, FRESH_STEPS, ROUND_STEPS)
    prior = smooth_prior(data, ROUND_ROUGHNESS)
    return _Round(kept, data, solve(data, prior, bends, near, steps=steps, discrete=discrete))


def _all_in_reach(blocks: Blocks, kept: Blocks) -> Blocks:
    """All blocks but those so far from the kept ones that no test is needed."""
    count = jnp.fmax(kept.count.sum(), 1)
    length = jnp.maximum(kept.high[-1] - kept.low[0], 1)
    reach = length * (RIVAL_REACH + RIVAL_REACH_FEW / count**2)
    return blocks.between(kept.low[0] - reach, kept.high[-1] + reach)


def _judge(blocks: Blocks, screened: _Round, rival: _Round) -> tuple[Array, Array]:
    """Whether "a fit plus outliers" explains the data clearly better than the rival fit alone.

    Also the dispersion of the counts about the winner.
    """
    everything, kept = rival.kept, screened.kept
    curves = jax.tree.map(lambda *fields: jnp.stack(fields), screened.fit.curve, rival.fit.curve)
    fits = jax.vmap(compare, (None, 0))(everything, curves)
    inside = jnp.stack([kept.count, everything.count]) > 0
    noisiness, units = jax.vmap(dispersion, (None, 0, 0))(everything, fits, inside)
    unit = units.min()
    count, aside = everything.count / unit, jnp.maximum(everything.count - kept.count, 0) / unit
    expected = jax.vmap(lambda fit: fit.around)(fits) / unit
    # Both explanations expect the same total, so only the log terms differ.
    density_ratio = fits.density[0] / fits.density[1]
    ratio = jnp.where(kept.count > 0, density_ratio, 0) + aside / expected[1]
    evidence = jnp.where(count > 0, count * jnp.log(ratio), 0).sum()
    price = (
        BLOCK_PRICE * jnp.minimum(aside, 1) * aside / (count + 1e-9) + VALUE_PRICE * aside
    ).sum()
    needed = NEEDED_EVIDENCE + NEEDED_EVIDENCE_FEW / count.sum() + price
    sound = jnp.isfinite(jnp.stack([screened.fit.evidence, rival.fit.evidence]))
    majority = kept.count.sum() >= LEAST_KEPT * everything.count.sum()
    justified = sound[0] & (~sound[1] | (majority & ~(evidence <= needed)))
    return justified, jnp.where(justified, noisiness[0], noisiness[1])

"""Alternate between screening the data and refitting it."""

import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.polish.curve import path_curve
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.polish.rival import all_in_reach, choose
from lcjax.steps.polish.screening import screen
from lcjax.steps.projection.basin import Basin
from lcjax.steps.summary import Blocks

# For each round, how many times the fit's density the data may reach before it is a spike. Real
# data often wobbles by a half. The first round judges by the coarse path, so it allows more.
SPIKE_RATIOS = (1.9, 1.7, 1.7)
# The rival starts from the last fit if their data differ by well under this share, and one range.
SMALL_SHARE = 0.05


def screen_and_refit(
    blocks: Blocks, basin: Basin, least_kept: float, discrete: bool
) -> tuple[Refit, Array]:
    """Return the last fit or its rival, and the dispersion of the counts; see `choose`."""
    ratios, rounds = jnp.array(SPIKE_RATIOS), len(SPIKE_RATIOS)

    # The rival is fitted as one more round, so that the solver is compiled once for both.
    def advance(turn: Array, state: tuple[Refit, Refit, Array]) -> tuple[Refit, Refit, Array]:
        _, last, body = state
        kept, body = lax.cond(
            turn < rounds,
            lambda: screen(blocks, last.curve, body, ratios[turn], impute=turn == rounds - 1),
            lambda: (all_in_reach(blocks, last), body),
        )
        change = jnp.abs(kept.ends - last.kept.ends).sum() / (kept.high[-1] - kept.low[0])
        change += jnp.abs(kept.counts - last.kept.counts).sum() / kept.counts.sum() / SMALL_SHARE
        fresh = (turn == 0) | ((turn == rounds) & ~(change < 0.5))
        return last, refit(kept, last, fresh, discrete), body

    path = path_curve(basin, blocks.counts.sum(), inner=True)
    start = Refit.before_any(blocks, path)
    state = (start, start, jnp.stack([path.knots[0], path.knots[-1]]))
    screened, rival, _ = lax.fori_loop(0, rounds + 1, advance, state)
    return choose(screened, rival, least_kept, discrete)

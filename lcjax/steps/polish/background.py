"""Measure flat noise where the fit has ended, so that it can be taken out where it has not."""

import jax.numpy as jnp
from jax import Array

from lcjax.steps.polish.curve import Curve, integrate
from lcjax.steps.polish.knots import count_below
from lcjax.steps.summary import Blocks

# Lengths here are in widths of the fit: its count over its peak density, 2.5 sd if it is normal.
# Noise is measured from each end of the fit to the end of the data, or for this length at most.
LONGEST = 4.0
# Noise on both sides must stretch this far. On one side only it must stretch further, since a
# short shelf may as well be a neighbouring cluster.
SHORTEST_SHARED, SHORTEST_ALONE = 0.6, 2.0
# A valley just inside the end shows that the noise stops short of the fit.
INNER_ZONE = 0.3
# One-sided noise may stop at a hard edge, so it counts only if the fit falls below this share of
# its peak there. Denser noise than this would not be background either.
SOFT_EDGE = 0.2
# A heavy tail looks flat from near by, but thins out. So one-sided noise must keep this share of
# its level, on average, to the end of the data.
EVENNESS = 0.7
# Values this far past the fit are typos or sentinels, and say nothing of where the noise ends.
HORIZON = 30.0


def background(blocks: Blocks, curve: Curve, ends: Array, peak: Array, unit: Array) -> Array:
    """The density of the noise to the left and to the right of the mode.

    It is the level that the data keeps up all the way, so a tail that decays counts for little.
    """
    width = integrate(curve.knots, curve.heights).sum() / peak
    past = jnp.stack([ends[0] - blocks.low, blocks.high - ends[1]])
    in_sight = (past > 0) & (past < HORIZON * width)
    room = jnp.where(in_sight, past, 0).max(axis=1)
    length = jnp.minimum(room, LONGEST * width)
    quarters = length[:, None] * jnp.linspace(0, 1, 5)
    distances = jnp.concatenate([jnp.full((2, 1), -INNER_ZONE * width), quarters], axis=1)
    x = ends[:, None] + jnp.array([[-1.0], [1.0]]) * distances
    x = jnp.where(blocks.step > 0, (jnp.floor(x / blocks.step + 0.01) + 0.5) * blocks.step, x)

    counts = jnp.abs(jnp.diff(count_below(blocks, x.ravel())[0].reshape(x.shape)))
    widths = jnp.abs(jnp.diff(x))
    heights = curve.at(x.ravel()).reshape(x.shape)
    explained = integrate(x, heights)
    at_most = counts + 2 * jnp.sqrt(counts * unit) + 2 * unit
    # Past a hard edge the curve's continuation explains nothing. Inside, it may be fitting noise.
    explained = jnp.where(explained > at_most, 0, explained).at[:, 0].set(0)
    spare, at_most = counts - explained, at_most - explained

    def halves(zones: Array) -> Array:
        return zones[:, 1:].reshape(2, 2, 2).sum(axis=2)

    level = ((halves(spare) - unit / 2) / halves(widths)).min(axis=1)
    level = jnp.minimum(level, jnp.where(widths > 0, at_most / widths, jnp.inf).min(axis=1))
    real = (level > 0) & (level < SOFT_EDGE * peak) & (length > SHORTEST_SHARED * width)
    level = jnp.where(real, level, 0)
    alone = (jnp.exp(heights[:, 1]) < SOFT_EDGE * peak) & (length > SHORTEST_ALONE * width)
    alone &= (in_sight * blocks.counts).sum(axis=1) >= EVENNESS * level * room
    return jnp.where(alone, level, level.min())

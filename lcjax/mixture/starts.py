"""Two ways to add a component: peel one off the data left over, or split one in two.

A mixture's state is a table of counts, one row a component: how much of each block it holds.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.fitting import ROBUST_PAIRS
from lcjax.pilot import learn_pieces, pairs_to_keep
from lcjax.polish.rounds import screen_and_refit
from lcjax.projection.basin import find_basin
from lcjax.summary import Blocks

# The window is set by the shortest interval with this share of what is left: the heaviest of four
# modes has at least that much. For a normal mode, the shortest half is the second figure as long.
DENSEST_SHARE, TO_SHORTEST_HALF = 0.23, 3.0
# Less than this count at either end of a row, or than this share of a block, is dust: it does not
# widen the row's range.
DUST, DUST_SHARE = 0.3, 0.03
# A split starts from two normal densities, fitted by this many EM steps.
NORMAL_STEPS = 40


def holding(blocks: Blocks, counts: Array) -> Blocks:
    """The blocks with these counts, cut to the range that they occupy."""
    below = jnp.cumsum(counts)
    occupied = (
        (counts > DUST_SHARE * blocks.count) & (below > DUST) & (below[-1] - below + counts > DUST)
    )
    low = jnp.where(occupied, blocks.mean, jnp.inf).min()
    return blocks._replace(count=counts).between(low, jnp.where(occupied, blocks.mean, low).max())


def peel(blocks: Blocks, left_over: Array, discrete: bool) -> Array:
    """The counts of the heaviest log-concave part of `left_over`: steps 2 to 4, in its own units."""
    blocks = holding(blocks, left_over)
    below = jnp.cumsum(blocks.count)
    targets = below - blocks.count + jnp.maximum(DENSEST_SHARE * below[-1], 2)
    last = (below[:, None] < targets).sum(axis=0)
    lengths = jnp.where(
        (last < len(last)) & (blocks.count > 0), blocks.high[last] - blocks.low, jnp.inf
    )
    first = jnp.argmin(jnp.where(lengths > 0, lengths, jnp.inf))
    scale, origin = TO_SHORTEST_HALF * lengths[first], blocks.low[first] + lengths[first] / 2
    origin = jnp.where(blocks.step > 0, jnp.round(origin / blocks.step) * blocks.step, origin)

    low, high, mean, bounds = ((x - origin) / scale for x in (*blocks[:3], blocks.bounds))
    local = Blocks(low, high, mean, blocks.count, blocks.step / scale, bounds)
    # The pilot and the screens take neighbouring blocks to be occupied, so the empty ones go last.
    place = jnp.where(local.count > 0, jnp.cumsum(local.count > 0) - 1, len(last))

    def packed(field: Array, fill: Array | float) -> Array:
        return jnp.full_like(field, fill).at[place].set(field, mode="drop")

    low, high, mean = (packed(field, high[-1]) for field in local[:3])
    local = local._replace(low=low, high=high, mean=mean, count=packed(local.count, 0))
    basin = find_basin(local, learn_pieces(local, pairs_to_keep(local), ROBUST_PAIRS))
    fit, _ = screen_and_refit(local, basin, 0.0, discrete)
    kept = jnp.nan_to_num(fit.kept.count.at[place].get(mode="fill", fill_value=0))
    return jnp.where(jnp.isfinite(scale), jnp.minimum(kept, blocks.count), 0)


def split(blocks: Blocks, counts: Array) -> Array:
    """The part of `counts` that goes to the upper of two normal densities fitted to them."""
    blocks = holding(blocks, counts)
    weights = blocks.count / blocks.count.sum()
    centre = (weights * blocks.mean).sum()
    x = blocks.mean - centre
    # A floor under each variance keeps a component from collapsing onto one value.
    spread = (blocks.high - blocks.low) ** 2 / 12 + 0.01 * (weights * x**2).sum()

    def improve(_: int, upper: Array) -> Array:
        parts = weights * jnp.stack([1 - upper, upper])
        shares = parts.sum(axis=1, keepdims=True)
        squares = (x - (parts * x).sum(axis=1, keepdims=True) / shares) ** 2
        variances = (parts * (squares + spread)).sum(axis=1, keepdims=True) / shares
        scores = jnp.log(shares) - (jnp.log(variances) + squares / variances) / 2
        return jax.nn.sigmoid(scores[1] - scores[0])

    return counts * lax.fori_loop(0, NORMAL_STEPS, improve, (x > 0).astype(x.dtype))

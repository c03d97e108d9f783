"""Ways to add a component: peel one off the data left over, or split one in two.

A mixture's state is a table of counts, one row a component: how much of each block it holds.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.estimators.fit import ROBUST_PAIRS
from lcjax.steps.pilot import learn_pieces, pairs_to_keep
from lcjax.steps.polish import separate
from lcjax.steps.polish.components import DUST_SHARE, holding
from lcjax.steps.projection.basin import find_basin
from lcjax.steps.summary import Blocks

# The window is set by the shortest interval with this share of what is left: the heaviest of four
# modes has at least that much. For a normal mode, the shortest half is the second figure as long.
DENSEST_SHARE, TO_SHORTEST_HALF = 0.23, 3.0
# A split starts from two normal densities, fitted by this many EM steps.
NORMAL_STEPS = 40

PEELED, SHARED, SPLIT = range(3)


def propose(blocks: Blocks, counts: Array, misfits: Array, slot: Array, discrete: bool) -> Array:
    """Three tables that fill the row `slot` of `counts`.

    `PEELED` takes it from the data left over. `SHARED` then divides that and its nearest neighbour
    anew, since a peel cuts overlapping modes apart. `SPLIT` divides the row that fits worst; for
    the first row, in case the peel fails, it takes all the data.
    """
    left_over = blocks.counts - counts.sum(axis=0)
    peeled = peel(blocks, jnp.where(left_over > DUST_SHARE * blocks.counts, left_over, 0), discrete)
    distances = jnp.abs(centres(blocks, counts) - centres(blocks, peeled))
    nearest, worst = jnp.argmin(distances), jnp.argmax(misfits)
    rows, pools = jnp.stack([nearest, worst]), jnp.stack([counts[nearest] + peeled, counts[worst]])

    def divided(row: Array, pool: Array) -> Array:
        upper = split(blocks, pool)
        return counts.at[row].set(pool - upper).at[slot].set(upper)

    shared, parted = jax.vmap(divided)(rows, pools)
    parted = jnp.where(slot == 0, counts.at[0].set(blocks.counts), parted)
    return jnp.stack([counts.at[slot].set(peeled), shared, parted])


def centres(blocks: Blocks, counts: Array) -> Array:
    """The mean of each row; infinite if it is empty."""
    totals = counts.sum(axis=-1)
    return jnp.where(totals > 0, (counts * blocks.mean).sum(axis=-1) / totals, jnp.inf)


def peel(blocks: Blocks, left_over: Array, discrete: bool) -> Array:
    """The counts of the heaviest log-concave part of `left_over`, by steps 2 to 4."""
    blocks = holding(blocks, left_over)
    below = jnp.cumsum(blocks.counts)
    targets = below - blocks.counts + jnp.maximum(DENSEST_SHARE * below[-1], 2)
    last = (below[:, None] < targets).sum(axis=0)
    lengths = jnp.where(
        (last < len(last)) & (blocks.counts > 0), blocks.high[last] - blocks.low, jnp.inf
    )
    first = jnp.argmin(jnp.where(lengths > 0, lengths, jnp.inf))
    scale, origin = TO_SHORTEST_HALF * lengths[first], blocks.low[first] + lengths[first] / 2
    origin = jnp.where(blocks.step > 0, jnp.round(origin / blocks.step) * blocks.step, origin)

    low, high, mean, bounds = ((x - origin) / scale for x in (*blocks[:3], blocks.bounds))
    local = blocks._replace(low=low, high=high, mean=mean, step=blocks.step / scale, bounds=bounds)
    # The pilot and the noise model take neighbouring blocks to be occupied, so empty ones go last.
    place = jnp.where(local.counts > 0, jnp.cumsum(local.counts > 0) - 1, len(last))

    def packed(field: Array, fill: Array | float) -> Array:
        return jnp.full_like(field, fill).at[place].set(field, mode="drop")

    low, high, mean = (packed(field, high[-1]) for field in local[:3])
    local = local._replace(low=low, high=high, mean=mean, counts=packed(local.counts, 0))
    if blocks.bins is not None:
        local = local._replace(bins=packed(blocks.bins / scale, 0))
    basin = find_basin(local, learn_pieces(local, pairs_to_keep(local), ROBUST_PAIRS))
    fit, _ = separate(local, basin, jnp.zeros_like(scale), discrete)
    kept = jnp.nan_to_num(fit.kept.counts.at[place].get(mode="fill", fill_value=0))
    return jnp.where(jnp.isfinite(scale), jnp.minimum(kept, blocks.counts), 0)


def split(blocks: Blocks, counts: Array) -> Array:
    """The part of `counts` that goes to the upper of two normal densities fitted to them."""
    blocks = holding(blocks, counts)
    weights = blocks.counts / blocks.counts.sum()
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

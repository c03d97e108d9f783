"""Data is a log-concave curve f and a few flat *slabs* of noise.

1. A typo, a sentinel, a spike, a cluster, a shelf and a background are all slabs.
2. A value under a slab of density λ earns log(f + trust * λ), with f = 0 outside its support.
3. Every stretch costs the count that f and λ expect in it.
4. Each slab has a penalty, and so has an end of f's support beside one.
5. The cheapest slabs are the noise, and a block keeps the share f / (f + λ) of its count.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from lcjax.distributions.entrywise import divide
from lcjax.steps.curve import Curve
from lcjax.steps.noise.background import background
from lcjax.steps.noise.cells import Cells
from lcjax.steps.noise.expected import Expected, expect
from lcjax.steps.noise.scan import BlockCosts, Gaps, cheapest_states
from lcjax.steps.short_arrays import pick, shift
from lcjax.steps.summary import Blocks

# In log likelihood, for each edge of a slab. Among the thousands of slabs that clean data offers,
# few gain twice this by chance.
EDGE_PENALTY = 4.5
# The penalty of an edge that had no place to choose: a slab's at the end of the data, and the
# support's beside a slab.
PLACED_PENALTY = 2.25
# Penalties are multiplied by 1 + FEW / n, since a curve that was fitted to few values is unsure.
FEW = 10.0
# The least density of a slab, in values for each shortest half. The `ladder` of densities has even
# steps in log from here up to n.
THINNEST = 0.1


class Noise(NamedTuple):
    shares: Array  # of each block, the share that belongs to the curve
    rough_shares: Array  # the same, if a slab that is thinner than the curve takes nothing from it
    cost: Array  # the penalised negative log likelihood of all the data, up to a constant
    gap_counts: Array  # the count that the curve expects in the gap before each block


def find_noise(
    blocks: Blocks,
    cells: Cells,
    curve: Curve,
    centre: Array,
    trust: Array,
    discrete: bool,
) -> Noise:
    """The cheapest slabs beside a `curve`. Its support holds the block at or after `centre`.

    A `trust` below 1 ignores an excess of less than 1 / trust over the curve, however large the
    sample.
    """
    fit = expect(blocks, curve, discrete)
    counts, density, n = blocks.counts, fit.density, blocks.counts.sum()
    # Rungs past the dataset's own repeat its top one.
    top = blocks.size.levels - 1
    rungs = jnp.minimum(np.arange(blocks.room.levels - 1) / (top - 1), 1).astype(n.dtype)
    ladder = THINNEST * (n / THINNEST) ** rungs
    is_past = blocks.high >= jnp.minimum(centre, blocks.high[-1])
    is_centre = is_past & ~shift(is_past, 1)
    values, gaps = _costs(blocks, cells, fit, is_centre, is_past)
    inside, levels, cost = cheapest_states(*stop_gradient((values, gaps, ladder, trust)))

    # The ladder is coarse. It weighs as much as a slab's penalty in values, beside a block's own.
    slabs = pick(ladder, jnp.maximum(levels - 1, 0))
    excess = jnp.maximum(counts - density * cells.width, 0)
    weight = jnp.where(levels >= top, 0, 2 * EDGE_PENALTY * cells.dispersion)
    slabs = jnp.where(levels > 0, (excess + weight) / (cells.width + weight / slabs), 0)
    spread = jnp.where(levels > 1, slabs, 0)  # the lowest level is for lone values
    lone = (levels == 1) & (slabs > density)
    floor = background(blocks, fit, is_centre, inside & ~lone, spread, 2 * gaps.edge[:-1])

    def shares(thin: Array | int) -> Array:
        noise = jnp.maximum(jnp.where(slabs > density, slabs, thin), floor)
        return jnp.where(inside, jnp.where(noise > 0, divide(density, density + noise), 1), 0)

    return Noise(shares(spread), shares(0), cost, fit.before)


def _costs(
    blocks: Blocks, cells: Cells, fit: Expected, is_centre: Array, is_past: Array
) -> tuple[BlockCosts, Gaps]:
    """`is_past` marks the blocks from the centre on."""
    counts, after_centre = blocks.counts, jnp.append(False, is_past)
    # A value far from all others is a slab of its own, which need not cover all the room it has.
    width = jnp.minimum(cells.width, counts / THINNEST)
    log_density = fit.log_density - jnp.log(counts / width)

    def padded(field: Array, empty: float = 0) -> Array:
        return jnp.append(jnp.where(counts > 0, field, empty), empty)

    unit = padded(cells.unit)
    inner = (unit > 0) & (shift(unit, 1) > 0)
    penalty = jnp.where(inner, EDGE_PENALTY, PLACED_PENALTY) * (
        1 + FEW * cells.dispersion / counts.sum()
    )
    end = PLACED_PENALTY * jnp.minimum(unit, shift(unit, 1))
    values = BlockCosts(
        counts=padded(counts),
        spacing=padded(width / counts, 1),
        log_density=padded(log_density),
        inside=padded(fit.within - counts),
        outside=padded(jnp.where(is_centre, jnp.inf, -counts)),
    )
    return values, Gaps(
        curve=padded(fit.before),
        length=padded(cells.between),
        edge=penalty * jnp.maximum(unit, shift(unit, 1)),
        enter=jnp.where(after_centre, jnp.inf, end),
        leave=jnp.where(after_centre, end, jnp.inf),
    )

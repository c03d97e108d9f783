"""The EM algorithm for components and flat noise: with normal densities, or log-concave ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.entrywise import divide
from lcjax.steps.control import at_most, select
from lcjax.steps.derivatives import constant_unless
from lcjax.steps.mixture.components import Curves, holding
from lcjax.steps.polish.refit import refit
from lcjax.steps.summary import Blocks

# Log-concave fits in one run. It takes two E steps to shed flat noise, and further ones only
# trade mass that either component explains.
EM_STEPS = 3
# A normal density is as wide as one cell at least, or as this many shortest halves if that is less.
# So it cannot collapse onto one value.
LEAST_WIDTH = 0.1


class Sample(NamedTuple):
    """What a mixture is fitted to. A cell is a block with the nearer half of both its gaps."""

    blocks: Blocks
    edges: Array  # where the cells meet
    noise: Array  # the chance that a value of noise falls in each cell


class Scored(NamedTuple):
    curves: Curves
    score: Array


class _State(NamedTuple):
    turn: Array
    held: Array  # what each component holds of each block
    last: Curves
    best: Scored


def run_em(
    sample: Sample,
    shared: Array,
    starts: Array,
    steps: Array | int,
    score: Callable[[Curves], Array],
    discrete: bool,
) -> Scored:
    """Components and noise divide the counts `shared`, of which the components first hold `starts`.

    The M step is the polish's refit. The step with the best `score` is returned, since an E step
    may hand a hard edge to its neighbour, or a long tail to the noise.
    """

    @jax.checkpoint  # reverse mode would otherwise store some fifty refits
    def refit_one(kept: Blocks, last: Curves, edges: Array, fresh: Array) -> Curves:
        has_data = (kept.counts.sum() > 0) & (kept.high[-1] > kept.low[0])
        kept, last, edges = constant_unless(has_data, (kept, last, edges))
        return Curves.of(refit(kept, last.fit, fresh, discrete), edges)

    def step(state: _State, sample: Sample, shared: Array) -> _State:
        turn, held, last, best = state
        kept = holding(sample.blocks, held)
        curves = jax.vmap(refit_one, (0, 0, None, None))(kept, last, sample.edges, turn == 0)
        found = Scored(curves, score(curves))
        best = select((found.score > best.score) | (turn == 0), found, best)
        held = e_step(shared, jnp.nan_to_num(curves.expected), held, sample.noise)
        return _State(turn + 1, held, curves, best)

    blank = Curves.blank(sample.blocks, len(starts))
    first = _State(jnp.zeros_like(shared[0]), starts, blank, Scored(blank, shared[0]))
    return at_most(EM_STEPS, lambda state: state.turn < steps, step, first, sample, shared).best


def run_normal_em(blocks: Blocks, noise: Array, starts: Array, steps: Array | int) -> Array:
    """What normal components hold of each block, after these steps from `starts`.

    Log-concave components that overlap can trade mass freely, so EM leaves them near where they
    start. Normal ones cannot, and so make a good start.
    """

    def step(_: int, held: Array) -> Array:
        return e_step(blocks.counts, expect_normals(blocks, held), held, noise)

    return lax.fori_loop(0, steps, step, starts)


def expect_normals(blocks: Blocks, held: Array) -> Array:
    """The counts in each cell, under the normal density with the moments of each row of `held`."""
    x, widths, totals = blocks.mean, blocks.cell_widths, held.sum(axis=1, keepdims=True)
    used, totals = totals > 0, jnp.where(totals > 0, totals, 1)
    blur = jnp.maximum(blocks.high - blocks.low, jnp.minimum(widths, LEAST_WIDTH)) ** 2 / 12
    squares = (x - (held * x).sum(axis=1, keepdims=True) / totals) ** 2
    variances = (held * (squares + blur)).sum(axis=1, keepdims=True) / totals
    variances = jnp.where(used, variances, 1)
    heights = totals * lax.rsqrt(2 * jnp.pi * variances) * jnp.exp(-squares / variances / 2)
    return jnp.where(used, heights * widths, 0)


def e_step(counts: Array, expected: Array, held: Array, noise: Array) -> Array:
    """Share the counts as the components expect them. Noise expects what they had not `held`."""
    aside, totals = counts.sum() - held.sum(), expected.sum(axis=0)
    # With no noise so far, it may begin in a cell where one value of it is likelier than the rest.
    totals += jnp.where(aside >= 1, aside * noise, jnp.where(noise > totals, noise, 0))
    return jnp.where(totals > 0, divide(counts * expected, totals), 0)
